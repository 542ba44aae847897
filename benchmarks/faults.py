"""Plants mishaps in public data, and measures how many are named and what they do to the forecast.

Run `python -m benchmarks.faults DATA/cambridge DATA/cambridge:gas DATA/homes`. benchmarks/quality.md has the results.

At each of some random issue times, a third of a set's series get a mishap of random kind, size and length that lasts up
to the issue time. The starter model forecasts 48 hours with no fine-tuning and no donors. An unguarded forecast takes
the false readings for load and does not hedge. Apart from that, every eighth series is given a modest, lasting rise.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import DataSet, hourly, read_set
from loadkin.api.frames import Frames
from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.evaluation.metrics import pinball_by_hour
from loadkin.events.schedule import Schedule
from loadkin.forecasting.hedging import Hedge
from loadkin.forecasting.isolation import forecast_with_mean
from loadkin.forecasting.steps import Prepared, prepare
from loadkin.methods.auto.checkpoints import starter
from loadkin.methods.protocol import Task
from loadkin.methods.registry import get_method
from loadkin.quality.departures import EXCESS_USE
from loadkin.quantiles import MEDIAN
from loadkin.schemas.similarity import DONORS
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, months_between

SETTINGS = Settings(timezone="UTC")
MOST_SERIES, HISTORY_DAYS, FORECAST_DAYS, HORIZON = 60, 400, 90, 48
LONGEST_MISHAP = 240
WASTE_FACTOR, WASTE_EVERY = 1.4, 8
FALSE_READINGS = ("zeros", "marker", "lump", "copied day")
MAY_BE_REAL = ("scaled", "swapped", "clock")
ANOMALY_CHECKS = ["no_level_shift", "usual_pattern", "no_false_readings"]


@dataclass(frozen=True)
class Mishap:
    kind: str = ""
    hours: int = 0
    factor: float = np.nan
    """By which the load ahead is scaled if the change is real."""


def plant(load: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> Mishap:
    """Spoils the last hours of `load`."""

    def log_uniform(least: float, most: float) -> float:
        return float(np.exp(rng.uniform(np.log(least), np.log(most))))

    kind = str(rng.choice([*FALSE_READINGS, *MAY_BE_REAL, "scaled", "scaled"]))
    hours = round(log_uniform(12, {"zeros": 96, "marker": 96, "lump": 48}.get(kind, LONGEST_MISHAP)))
    factor = {"scaled": log_uniform(1.3, 12) ** rng.choice([-1, 1]), "zeros": 0.0}.get(kind, np.nan)
    last, shift = load[-hours:].copy(), int(rng.integers(3, 13))
    spoilt: dict[str, Callable[[], np.ndarray]] = {
        "marker": lambda: np.full(hours, rng.choice([-1, -99, 9999])),
        "lump": lambda: np.append(np.full(hours - 1, np.nan), np.nansum(last)),
        "copied day": lambda: np.resize(load[-hours - 24 : -hours], hours),
        "swapped": lambda: other[-hours:],
        "clock": lambda: load[-hours - shift : -shift].copy(),
    }
    load[-hours:] = spoilt[kind]() if kind in spoilt else last * factor
    return Mishap(kind, hours, factor)


def validated(data: DataSet, past: pd.DataFrame, time: pd.Timestamp) -> Prepared:
    """`past` has a column for each meter."""
    rows = past.melt(var_name="meter_id", value_name="kwh", ignore_index=False).dropna().reset_index()
    weather = data.weather
    if weather is not None:
        weather = weather[weather.timestamp.between(time - FORECAST_DAYS * DAY, time + HORIZON * HOUR)]
        weather = weather if len(weather) else None
    register = data.meters.loc[data.meters.meter_id.isin(past.columns), ["meter_id", "site_id", "timezone", "country"]]
    frames = Frames.of(rows.assign(carrier=data.loads.carrier.iloc[0]), weather, register)
    return prepare(Sources.of(frames, SETTINGS, pd.Timestamp.now("UTC")).inputs(), time, time, InProcess())


def forecasts(prepared: Prepared) -> dict[str, np.ndarray]:
    """Returns the guarded and the unguarded quantiles, each [series, horizon, quantiles]."""
    dataset, method = prepared.dataset, get_method("auto")
    portfolio = dataset.history(FORECAST_DAYS).at(dataset.issue_time, HORIZON)
    rows, load, measured = np.arange(len(portfolio.keys)), portfolio.load.copy(), portfolio.measured.copy()
    for month in months_between(dataset.issue_time - 11 * DAY, dataset.issue_time):
        hours = dataset.load.read(month, ["meter_id", "interval_start", "flag", "measured_kwh"]).to_pandas()
        hours = hours[hours.flag.isin(["zero", "marker", "lump", "copy"])]
        series = pd.Index(portfolio.series.meter_id).get_indexer(hours.meter_id)
        cells = series, portfolio.times.get_indexer(hours.interval_start)
        load[cells], measured[cells] = hours.measured_kwh, True
    weights = replace(starter(), metadata={**starter().metadata, "neighbours": False})
    hedge, quantiles = Hedge.of(portfolio, rows, Schedule(), SETTINGS.quality), {}
    for name, seen in {
        "guarded": hedge.portfolio,
        "unguarded": replace(portfolio, load=load, measured=measured),
    }.items():
        task = Task(seen, DONORS.empty_frame(), SETTINGS, HORIZON)
        values, failures = forecast_with_mean(method, task, weights, {}, rows.tolist())
        if failures:
            raise RuntimeError(f"The starter model failed: {set(failures.values())}")
        values = hedge.widened(rows, values) if name == "guarded" else values
        quantiles[name] = np.clip(values[..., :-1], *seen.bounds(rows)[..., None, None])
    return quantiles


def errors(quantiles: dict[str, np.ndarray], truth: np.ndarray, size: np.ndarray, label: str) -> dict[str, np.ndarray]:
    """Returns each series' MAE and pinball loss as per cent of its `size`, and its interval's coverage."""
    columns = {}
    for name, values in quantiles.items():
        loss = pinball_by_hour(truth.ravel(), values.reshape(truth.size, -1)).reshape(truth.shape)
        columns[f"{label}_{name}"] = 100 * np.abs(values[..., MEDIAN] - truth).mean(axis=1) / size
        columns[f"{label}_{name}_loss"] = 100 * loss.mean(axis=1) / size
        columns[f"{label}_{name}_held"] = 100 * ((values[..., 0] <= truth) & (truth <= values[..., -1])).mean(axis=1)
    return columns


def waste_found(data: DataSet, past: pd.DataFrame, time: pd.Timestamp) -> dict[str, np.ndarray]:
    """Returns whether each series' planted rise is listed as excess use, and is warned of; NaN where it has none."""
    wasting, past = np.arange(past.shape[1]) % WASTE_EVERY == 0, past.copy()
    past.iloc[-LONGEST_MISHAP:, wasting] *= WASTE_FACTOR
    rows = validated(data, past, time).validation.anomalies
    rows = rows[(rows.kind == EXCESS_USE) & (rows.end > time - (LONGEST_MISHAP - 48) * HOUR)]
    found = {"waste_listed": rows, "waste_warned": rows[rows.warned_until.notna()]}
    return {name: np.where(wasting, past.columns.isin(rows.meter_id), np.nan) for name, rows in found.items()}


def trials(folder: str, count: int, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Yields a row for each series at each issue time."""
    path, _, carrier = folder.partition(":")
    data = hourly(read_set(Path(path)), carrier or "electricity")
    whole = data.loads.pivot_table("kwh", "timestamp", "meter_id").asfreq("h")
    for time in whole.index[rng.integers(FORECAST_DAYS * 24, len(whole) - HORIZON, count)]:
        ahead, past = whole[time : time + (HORIZON - 1) * HOUR], whole[time - HISTORY_DAYS * DAY : time - HOUR]
        live = whole.columns[ahead.notna().all() & past[-24:].notna().all() & (past[-14 * 24 :].abs().mean() > 0)]
        live = live[past[live][:-LONGEST_MISHAP].notna().any()]  # Else a mishap could leave it no reading.
        names = sorted(rng.permutation(live)[:MOST_SERIES])
        if len(names) < 3:
            continue
        past, truth = past[names], ahead[names].to_numpy().T
        size, load = past[-28 * 24 :].abs().mean().to_numpy(), past.to_numpy(copy=True).T
        mishaps = [Mishap()] * len(names)
        for row in rng.permutation(len(names))[: len(names) // 3]:
            mishaps[row] = plant(load[row], past.iloc[:, row - 1].to_numpy(), rng)
        clean, spoilt = (validated(data, rows, time) for rows in (past, pd.DataFrame(load.T, past.index, names)))
        rows, quantiles, profiles = pd.DataFrame(mishaps), forecasts(spoilt), clean.validation.profiles
        known = spoilt.validation.profiles.doubts.map(len) > 0
        anomalies, last_day = spoilt.validation.anomalies, past[-24:].to_numpy()
        failed = {check: [row[0] for row in failures] for check, failures in clean.validation.failures.items()}
        yield rows.assign(
            set=Path(folder).name,
            meter_id=names,
            time=time,
            warned=profiles.verdict != "fine",
            failed=[[check for check, meter_ids in failed.items() if name in meter_ids] for name in names],
            doubted=profiles.doubts.map(len) > 0,
            dead=(last_day == last_day[0]).all(axis=0) & (last_day[0] != 0),
            **waste_found(data, past, time),
            named=known & (spoilt.validation.profiles.doubts.map(str) != profiles.doubts.map(str)),
            left_out=pd.Index(names).isin(anomalies.meter_id[anomalies.used.eq(False) & anomalies.ongoing.eq(True)]),
            **errors(forecasts(clean), truth, size, "clean"),
            **errors(quantiles, truth, size, "spoilt"),
            **errors(
                quantiles, truth * rows[["factor"]].to_numpy(), size * rows.factor.clip(lower=1).to_numpy(), "real"
            ),
        )


def report(rows: pd.DataFrame) -> None:
    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.round(1).to_string()}")

    def of_untouched(group: pd.DataFrame) -> pd.Series:
        return pd.Series(
            {
                "series": len(group),
                "warned %": 100 * group.warned.mean(),
                "of an anomaly %": 100 * (~group.failed.map(set(ANOMALY_CHECKS).isdisjoint)).mean(),
                "in the run's output %": 100 * group.doubted.mean(),
                "one value for a day %": 100 * group.dead.mean(),
                "warned, of the rest %": 100 * group.warned[~group.dead].mean(),
                "loss rise %": 100 * (group.clean_guarded_loss.mean() / group.clean_unguarded_loss.mean() - 1),
                "planted rise listed %": 100 * group.waste_listed.mean(),
                "and warned of %": 100 * group.waste_warned.mean(),
            }
        )

    def of_mishaps(group: pd.DataFrame) -> pd.Series:
        harmful, named = group[group.spoilt_unguarded >= 2 * group.clean_unguarded], group[group.named]
        counts = {"planted": len(group), "doubling": len(harmful), "of them named %": 100 * harmful.named.mean()}
        shown = ["clean_guarded", "spoilt_unguarded", "spoilt_guarded", "spoilt_unguarded_held", "spoilt_guarded_held"]
        means = named[shown].mean()
        return pd.concat([pd.Series(counts), means, pd.Series({"% of clean": 100 * means.iloc[2] / means.iloc[0]})])

    def by(column: str, chosen: pd.DataFrame, summary: Callable[[pd.DataFrame], pd.Series]) -> pd.DataFrame:
        return pd.DataFrame({name: summary(group) for name, group in [*chosen.groupby(column), ("all", chosen)]}).T

    planted, real = rows[rows.kind != ""], rows[rows.factor.notna()]
    show("Untouched series", by("set", rows, of_untouched))
    checks = rows[rows.warned].explode("failed", ignore_index=True)
    show("The checks that they failed", pd.crosstab(checks.failed, checks.set))
    show("Mishaps, and the MAE in % where they were named", by("kind", planted, of_mishaps))
    show("The same by set", by("set", planted, of_mishaps))
    show("All false readings", by("set", planted[planted.kind.isin(FALSE_READINGS)], of_mishaps))
    show("False readings that were left out", by("set", planted[planted.left_out], of_mishaps))
    show(
        "Zeros that were taken for a shutdown",
        by("set", planted[(planted.kind == "zeros") & ~planted.left_out], of_mishaps),
    )
    age = pd.cut(real.hours, [0, 24, 48, 240])
    shown = ["real_unguarded", "real_guarded", "real_unguarded_held", "real_guarded_held"]
    show("If the change is real and goes on, by its hours so far", real.groupby(["kind", age])[shown].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", help="each a data set, with :carrier for another than electricity")
    parser.add_argument("--times", type=int, default=6, help="issue times for each set")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a Parquet file for the rows behind the tables")
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    rows = pd.concat([trial for folder in args.folders for trial in trials(folder, args.times, rng)], ignore_index=True)
    if args.out:
        rows.to_parquet(args.out)
    report(rows)


if __name__ == "__main__":
    main()
