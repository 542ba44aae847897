"""Loadkin beside mlforecast on new meters, for accuracy and time. docs/accuracy.md has the protocol."""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import DataSet, lay, read_set
from benchmarks.peer import mlforecast_backtest
from loadkin.evaluation.metrics import coverage, pinball
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.times import local_midnight

PEER = "mlforecast"
HISTORY_DAYS = (3, 14, 42)
_UNADAPTED = "[training]\ntarget_under_days = 0\n"
ABLATIONS = {
    "no-donors": _UNADAPTED,  # The other meters are left out of the lake.
    "shared-only": _UNADAPTED + "[methods.auto]\nneighbours = false\n",
    "donor-features": _UNADAPTED,
}
Targets = dict[tuple[str, ...], pd.DataFrame]
"""By set and cut-off."""


@dataclass(frozen=True)
class Case:
    name: str
    cutoff: date
    days: int
    history_days: pd.Series
    """By target."""
    data: DataSet

    @classmethod
    def of(cls, name: str, cutoff: date, days: int, history_days: pd.Series, whole: DataSet) -> "Case":
        zones = whole.meters.set_index("meter_id").timezone
        shown = history_days.reindex(zones.index, fill_value=36_500)
        first = {meter: local_midnight(cutoff - timedelta(int(shown[meter])), zone) for meter, zone in zones.items()}
        end = {meter: local_midnight(cutoff + timedelta(days), zone) for meter, zone in zones.items()}
        loads = whole.loads
        loads = loads[loads.timestamp.between(loads.meter_id.map(first), loads.meter_id.map(end), "left")]
        weather = whole.weather
        if weather is not None:
            weather = weather[weather.timestamp <= loads.timestamp.max() + timedelta(2)]
        return cls(name, cutoff, days, history_days, DataSet(whole.meters, loads, weather))

    @property
    def targets(self) -> list[str]:
        return list(self.history_days.index)


def run_loadkin(case: Case, variant: str) -> tuple[pd.DataFrame, float]:
    data = case.data
    if variant == "no-donors":
        data = replace(data, loads=data.loads[data.loads.meter_id.isin(case.targets)])
    with tempfile.TemporaryDirectory() as folder:
        lake, out = Path(folder, "lake"), Path(folder, "forecasts.parquet")
        lay(data, lake)
        (lake / "loadkin.toml").write_text(ABLATIONS.get(variant, ""))
        options = {"lake": lake, "start": case.cutoff, "days": case.days, "horizon": 24, "out": out}
        options |= {"meters": ",".join(case.targets), "method": "auto" if variant in ABLATIONS else variant}
        command = [str(Path(sys.executable).with_name("loadkin")), "backtest"]
        started = time.perf_counter()
        subprocess.run(
            [*command, *(f"--{key}={value}" for key, value in options.items())], check=True, stdout=sys.stderr
        )
        seconds = time.perf_counter() - started
        return pd.read_parquet(out).drop_duplicates(["meter_id", "interval_start"], keep="last"), seconds


def run_peer(case: Case) -> tuple[pd.DataFrame, float]:
    """Its clock starts with the data in memory, whereas Loadkin's starts with a cold process and CSV files."""
    started = time.perf_counter()
    forecasts = mlforecast_backtest(case.data, case.targets, case.cutoff, case.days)
    seconds = time.perf_counter() - started
    zones = forecasts.meter_id.map(case.data.meters.set_index("meter_id").timezone)
    times = [
        local.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").dt.tz_convert("UTC")
        for zone, local in forecasts.local_time.groupby(zones)
    ]
    return forecasts.assign(interval_start=pd.concat(times)).dropna(subset="interval_start"), seconds


def score(case: Case, forecasts: pd.DataFrame) -> pd.DataFrame:
    """For each target, the pinball loss as a share of its mean load."""
    hours = forecasts.merge(case.data.loads, left_on=["meter_id", "interval_start"], right_on=["meter_id", "timestamp"])
    rows = []
    for meter_id, own in hours.groupby("meter_id"):
        actual, quantiles = own.kwh.to_numpy(), own[QUANTILE_NAMES].to_numpy()
        if actual.any():
            share = 100 * pinball(actual, quantiles) / np.abs(actual).mean()
            rows.append((meter_id, case.history_days[meter_id], share, coverage(actual, quantiles)))
    scores = pd.DataFrame(rows, columns=["meter_id", "history_days", "pinball_pct", "coverage_pct"])
    return scores.assign(set=case.name, cutoff=str(case.cutoff))


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """Ratios are geometric means over the targets that the peer was run on too."""
    key = ["set", "cutoff", "meter_id"]
    both = scores.merge(scores.loc[scores.variant == PEER, [*key, "pinball_pct"]], on=key, suffixes=("", "_peer"))
    both["log_ratio"] = np.log(both.pinball_pct / both.pinball_pct_peer)
    groups = both.groupby(["set", "variant"])
    by_history = both.pivot_table("log_ratio", ["set", "variant"], "history_days").add_suffix(" days")
    table = np.exp(pd.concat([groups.log_ratio.mean().rename("ratio"), by_history], axis=1))
    seconds = both.drop_duplicates(["set", "cutoff", "variant"]).groupby(["set", "variant"]).seconds
    return table.assign(coverage_pct=groups.coverage_pct.mean(), cases=seconds.size(), seconds=seconds.mean())


def plot(scores: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    scores = scores[~scores.variant.isin(ABLATIONS)]
    means = np.exp(
        np.log(scores.set_index(["set", "variant", "history_days"]).pinball_pct).groupby(level=[0, 1, 2]).mean()
    )
    figure = Figure(figsize=(3.2 * scores.set.nunique(), 3), layout="constrained")
    for axes, name in zip(
        figure.subplots(1, scores.set.nunique(), squeeze=False)[0], means.index.levels[0], strict=True
    ):
        for variant, line in means[name].groupby("variant"):
            axes.plot(line.droplevel(0).rename(str), marker="o", label=variant, lw=2.5 if variant == "auto" else 1)
        axes.set(title=name, xlabel="Days of history", ylabel="Pinball loss, % of mean load", ylim=0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)


def draw_targets(whole: DataSet, cutoff: date, days: int) -> pd.Series:
    """A seeded third of the meters that have readings throughout, at least nine."""
    start = pd.Timestamp(cutoff, tz="UTC")
    around = whole.loads[whole.loads.timestamp.between(start - timedelta(max(HISTORY_DAYS)), start + timedelta(days))]
    hours = around.groupby("meter_id").size()
    full = hours[hours > 0.95 * hours.max()]
    chosen = full.sample(min(len(full), max(9, len(full) // 3)), random_state=cutoff.toordinal()).index
    return pd.Series(np.resize(HISTORY_DAYS, len(chosen)), chosen)


def read_targets(file: Path | None) -> Targets:
    return dict(list(pd.read_csv(file, dtype=str).groupby(["set", "cutoff"]))) if file else {}


def read_case(folder: Path, cutoff: str, days: int, given: Targets) -> Case:
    whole, day = read_set(folder), date.fromisoformat(cutoff)
    if (listed := given.get((folder.name, cutoff))) is not None:
        return Case.of(folder.name, day, days, listed.set_index("meter_id").history_days.astype(int), whole)
    return Case.of(folder.name, day, days, draw_targets(whole, day, days), whole)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("cases", nargs="*", metavar="SET:DATE", help="by default, all those in --targets")
    parser.add_argument("--targets", type=Path, help="CSV of set, cutoff, meter_id, history_days; else they are drawn")
    parser.add_argument("--days", type=int, default=7, help="days forecast from each cut-off")
    parser.add_argument("--variants", default=f"auto,{PEER}", help=f"methods, {PEER}, or {', '.join(ABLATIONS)}")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/accuracy"), help="a rerun resumes here")
    args = parser.parse_args()
    given = read_targets(args.targets)
    wanted = [tuple(case.split(":")) for case in args.cases] or list(given)
    if not wanted:
        parser.error("name a case, such as buildings:2015-05-20, or give --targets")
    args.out.mkdir(parents=True, exist_ok=True)
    scores = []
    for name, cutoff in wanted:
        case = read_case(args.data / name, cutoff, args.days, given)
        for variant in args.variants.split(","):
            path = args.out / f"{name}_{cutoff}_{args.days}_{variant}.parquet"
            if not path.exists():
                forecasts, seconds = run_peer(case) if variant == PEER else run_loadkin(case, variant)
                forecasts.assign(seconds=seconds).to_parquet(path)
            forecasts = pd.read_parquet(path)
            scores.append(score(case, forecasts).assign(variant=variant, seconds=forecasts.seconds.iloc[0]))
    every = pd.concat(scores, ignore_index=True)
    every.to_csv(args.out / "scores.csv", index=False)
    plot(every, args.out / "error-by-history.png")
    means = every.groupby(["set", "variant"])[["pinball_pct", "coverage_pct", "seconds"]].mean()
    print((summarise(every) if PEER in set(every.variant) else means).round(3).to_string())


if __name__ == "__main__":
    main()
