"""Loadkin beside Chronos-2 and mlforecast for accuracy and time. accuracy.md has the protocol."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import Case, read_case, read_targets, score
from benchmarks.data import lay
from benchmarks.peer import chronos_backtest, mlforecast_backtest
from benchmarks.tables import print_table

YARDSTICK = "chronos-2"
PEERS = {YARDSTICK: chronos_backtest, "mlforecast-lightgbm": mlforecast_backtest}
_UNADAPTED = "[training]\ntarget_under_days = 0\n[methods.auto]\n"
ABLATIONS = {
    "starter": _UNADAPTED + "steps = 0\nneighbours = false\n",
    "starter+donors": _UNADAPTED + "steps = 0\n",
    "starter+donors+tuning": _UNADAPTED,
    "no-donors": "[methods.auto]\nneighbours = false\n",
    "from-scratch": "[methods.auto]\nstarter = false\n",
}
ALONE, LONE_TARGETS = "alone", 6
VARIANTS = [*PEERS, "starter", "starter+donors", "starter+donors+tuning", "auto", "ensemble", ALONE]
_KEY = ["set", "cutoff", "meter_id"]


def run_variant(case: Case, variant: str) -> tuple[pd.DataFrame, float]:
    """The forecasts, and the seconds that they took."""
    if variant == ALONE:
        runs = [run_loadkin(case.alone(meter_id), "auto") for meter_id in case.targets[:LONE_TARGETS]]
        return pd.concat([forecasts for forecasts, _ in runs]), float(np.mean([seconds for _, seconds in runs]))
    return run_peer(case, variant) if variant in PEERS else run_loadkin(case, variant)


def run_loadkin(case: Case, variant: str) -> tuple[pd.DataFrame, float]:
    with tempfile.TemporaryDirectory() as folder:
        lake, out = Path(folder, "lake"), Path(folder, "forecasts.parquet")
        lay(case.data, lake)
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


def run_peer(case: Case, peer: str) -> tuple[pd.DataFrame, float]:
    """Its clock starts with the data in memory, whereas Loadkin's starts with a cold process and CSV files."""
    started = time.perf_counter()
    forecasts = PEERS[peer](case.data, case.targets, case.cutoff, case.days)
    seconds = time.perf_counter() - started
    zones = forecasts.meter_id.map(case.data.meters.set_index("meter_id").timezone)
    times = [
        local.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").dt.tz_convert("UTC")
        for zone, local in forecasts.local_time.groupby(zones)
    ]
    return forecasts.assign(interval_start=pd.concat(times)).dropna(subset="interval_start"), seconds


def against(scores: pd.DataFrame, peer: str) -> pd.DataFrame:
    """With the logarithm of each target's loss over the peer's."""
    theirs = scores.loc[scores.variant == peer, [*_KEY, "pinball_pct"]]
    both = scores.merge(theirs, on=_KEY, suffixes=("", "_peer"))
    return both.assign(log_ratio=np.log(both.pinball_pct / both.pinball_pct_peer))


def report(scores: pd.DataFrame) -> None:
    """Ratios are geometric means over targets."""

    def table(title: str, figures: pd.Series, digits: int) -> None:
        # Given sort=False, pandas 2 puts figures under the wrong labels.
        wide = figures.unstack("set").reindex(figures.index.droplevel("set").unique(), columns=scores.set.unique())
        cells = wide.map(lambda figure: "" if pd.isna(figure) else f"{figure:.{digits}f}")
        labels = [", ".join(map(str, label)) if isinstance(label, tuple) else label for label in wide.index]
        print_table([title, *wide.columns], *([label, *row] for label, row in zip(labels, cells.values, strict=True)))

    by = ["variant", "set"]
    for peer in scores.variant[scores.variant.isin([*PEERS, "no-donors"]) | scores.seconds.isna()].unique():
        both = against(scores, peer)
        if len(both):
            table(f"Loss over {peer}'s", np.exp(both.groupby(by, sort=False).log_ratio.mean()), 3)
            ours = both[both.variant.isin(["auto", "ensemble", ALONE])]
            if len(ours):
                table(
                    "By days of history", np.exp(ours.groupby(["variant", "history_days", "set"]).log_ratio.mean()), 3
                )
                lost = (ours.log_ratio > 0).groupby([ours.variant, ours.set], sort=False).mean()
                table(f"Targets lost to {peer}, %", 100 * lost, 0)
                cases = np.exp(ours.groupby([*by, "cutoff"]).log_ratio.mean())
                print_table(
                    ["Cases lost", "Ratio"],
                    *([" ".join(key), f"{ratio:.3f}"] for key, ratio in cases[cases > 1].items()),
                )
    table("In the 90% interval, %", scores.groupby(by, sort=False).coverage_pct.mean(), 1)
    table("Seconds a case", scores.drop_duplicates([*by, "cutoff"]).groupby(by, sort=False).seconds.mean(), 0)


def plot(scores: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    scores = scores[~scores.variant.isin([*ABLATIONS, ALONE])]
    means = np.exp(
        np.log(scores.set_index(["set", "variant", "history_days"]).pinball_pct).groupby(level=[0, 1, 2]).mean()
    )
    figure = Figure(figsize=(2.4 * scores.set.nunique(), 3), layout="constrained")
    for axes, name in zip(
        figure.subplots(1, scores.set.nunique(), squeeze=False)[0], means.index.levels[0], strict=True
    ):
        for variant, line in means[name].groupby("variant"):
            axes.plot(line.droplevel(0).rename(str), marker="o", label=variant, lw=2.5 if variant == "auto" else 1)
        axes.set(title=name, xlabel="Days of history", ylabel="Pinball loss, % of mean load", ylim=0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("cases", nargs="*", metavar="SET[:DATE]", help="by default, all those in --targets")
    parser.add_argument("--targets", type=Path, help="CSV of set, cutoff, meter_id, history_days; else they are drawn")
    parser.add_argument("--days", type=int, default=7, help="days forecast from each cut-off")
    parser.add_argument(
        "--variants", default=",".join(VARIANTS), help=f"methods, peers, {ALONE}, or {', '.join(ABLATIONS)}"
    )
    parser.add_argument(
        "--recorded", type=Path, help="CSV of set, cutoff, meter_id, peer, pinball, coverage90: what it has is not run"
    )
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/accuracy"), help="a rerun resumes here")
    args = parser.parse_args()
    given = read_targets(args.targets)
    wanted = [key for key in given if key[0] in args.cases or not args.cases]
    wanted += [tuple(case.split(":")) for case in args.cases if ":" in case]
    if not wanted:
        parser.error("name a case, such as homes:2013-04-17, or give --targets")
    args.out.mkdir(parents=True, exist_ok=True)
    recorded = args.recorded and pd.read_csv(args.recorded).rename(
        columns={"peer": "variant", "pinball": "pinball_pct", "coverage90": "coverage_pct"}
    )
    scores = []
    for name, cutoff in wanted:
        case = read_case(args.data / name, cutoff, args.days, given)
        for variant in args.variants.split(","):
            if args.recorded and len(rows := recorded.query("set == @name & cutoff == @cutoff & variant == @variant")):
                scores.append(rows.assign(history_days=rows.meter_id.map(case.history_days), seconds=np.nan))
                continue
            path = args.out / f"{name}_{cutoff}_{args.days}_{variant}.parquet"
            if not path.exists():
                forecasts, seconds = run_variant(case, variant)
                forecasts.assign(seconds=seconds).to_parquet(path)
            forecasts = pd.read_parquet(path)
            scores.append(score(case, forecasts).assign(variant=variant, seconds=forecasts.seconds.iloc[0]))
    every = pd.concat(scores, ignore_index=True)
    every.to_csv(args.out / "scores.csv", index=False)
    plot(every, args.out / "error-by-history.png")
    report(every)


if __name__ == "__main__":
    main()
