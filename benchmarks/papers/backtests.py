"""Each method against `last-week` a day ahead, on meters and weeks drawn by seed, with the default settings."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import loadkin
from benchmarks.data import DataSet, read_set
from benchmarks.papers.bench import Bench
from benchmarks.tables import print_table
from loadkin.times import DAY

# After changing a method for what these backtests showed, take another seed.
_SEED = 0
_DESIGNED_ON = {"MAC000002", "MAC000006", *(f"Building_b{number}" for number in range(40))}
_HISTORY_DAYS, _DAYS = 42, 28
_DONOR_DAYS, _LEAST_DONOR_DAYS = 365, 120
_LEAST_SHARE_OF_HOURS = 0.95
_FOR_ONE_CARRIER = ("fusion-adversarial", "tcn-bigru", "quantile-seq2seq", "kshape-datn")
_FOR_SEVERAL = ("multi-energy-mmd",)


@dataclass(frozen=True)
class Backtest:
    name: str
    data: DataSet
    start: pd.Timestamp
    meter_ids: Sequence[str]


def run(bench: Bench) -> None:
    for title, backtests, methods in (
        ("Twelve meters", _one_carrier(bench.data), _FOR_ONE_CARRIER),
        ("Steady offices", _steady_offices(bench.data), _FOR_ONE_CARRIER),
        ("Meters with several carriers", _several_carriers(bench.data), _FOR_SEVERAL),
    ):
        methods = tuple(method for method in methods if method not in bench.without)
        scores = [
            _scores(bench, case_backtest, methods)
            for case_backtest in backtests
            if methods and case_backtest.name not in bench.without
        ]
        if scores:
            _show(title, pd.concat(scores))


def draw(name: str, data: DataSet, count: int, carriers: int = 1, kind: str | None = None) -> Backtest:
    """The first day, in a seeded order, around which enough meters have readings; and that many of them."""
    rng, times = np.random.default_rng([_SEED, *name.encode()]), data.loads.timestamp
    days = pd.date_range(times.min().ceil("D") + _LEAST_DONOR_DAYS * DAY, times.max() - (_DAYS + 1) * DAY)
    allowed = set(data.meters.meter_id if kind is None else data.meters.meter_id[data.meters.kind == kind])
    for start in days[rng.permutation(len(days))]:
        complete = sorted(set(_complete(data, start, carriers)) & allowed - _DESIGNED_ON)
        if len(complete) >= count:
            return Backtest(name, data, start, sorted(rng.choice(complete, count, replace=False).tolist()))
    raise SystemExit(f"{name}: fewer than {count} meters have {_HISTORY_DAYS + _DAYS} days of readings at one time.")


def _complete(data: DataSet, start: pd.Timestamp, carriers: int = 1) -> pd.Index:
    loads = data.loads[data.loads.timestamp.between(start - _HISTORY_DAYS * DAY, start + _DAYS * DAY, "left")]
    hours = loads.groupby(["meter_id", "carrier"]).kwh.count()
    complete = (hours >= _LEAST_SHARE_OF_HOURS * 24 * (_HISTORY_DAYS + _DAYS)).groupby("meter_id").sum()
    return complete.index[complete >= carriers]


def _one_carrier(folder: Path) -> Iterator[Backtest]:
    campuses = read_set(folder / "bdg2")
    yield draw("offices", campuses, 3, kind="office")
    yield draw("schools", campuses, 3, kind="education")
    yield draw("homes", read_set(folder / "homes"), 3)
    yield draw("zones", read_set(folder / "grid"), 3)


def _several_carriers(folder: Path) -> Iterator[Backtest]:
    for name, count, carriers in (("rsf-energy", 1, 3), ("campus-energy", 1, 3), ("cambridge", 3, 2)):
        yield draw(name, read_set(folder / name), count, carriers)


def _steady_offices(folder: Path) -> Iterator[Backtest]:
    """A named one; and before a drawn day, the one whose weeks differ least, beside the swing of its load."""
    data = read_set(folder / "buildings")
    start, offices = draw("steadiest", data, 1).start, data.meters.meter_id[data.meters.use == "Office"]
    before = data.loads[data.loads.timestamp.between(start - _HISTORY_DAYS * DAY, start, "left")]
    load = before[before.meter_id.isin(offices)].pivot(index="timestamp", columns="meter_id", values="kwh")
    unsteadiness = (load.diff(7 * 24).abs().mean() / load.std())[load.columns.intersection(_complete(data, start))]
    named = ("Office_Abbey", "Office_Abbey", pd.Timestamp("2015-10-05", tz="UTC"))
    for name, office, day in (named, ("steadiest", unsteadiness.idxmin(), start)):
        site = data.meters[data.meters.site_id == data.meters.set_index("meter_id").site_id[office]]
        yield Backtest(
            name, DataSet(site, data.loads[data.loads.meter_id.isin(site.meter_id)], data.weather), day, [office]
        )


def _scores(bench: Bench, backtest: Backtest, methods: Sequence[str]) -> pd.DataFrame:
    """A row for each series and `row` of the table."""
    steps = {method.replace("-", "_"): {"steps": bench.steps} for method in methods if bench.steps}
    # The starting profile is the same under every method. `auto` would be given the weather ahead, so it has none.
    runs: dict[str, dict[str, Any]] = {
        ", ".join(methods): {"method": [*methods, "profile"], "settings": {"methods": steps}},
        "starting profile": {"method": ["kshape-datn"], "settings": {"methods": {"kshape_datn": {"steps": 0}}}},
        "auto": {"method": ["auto"], "weather": None},
    }
    tables = []
    for row, options in runs.items():
        file = bench.folder / f"{backtest.name} {_SEED} {row}.parquet"
        if row in bench.without:
            continue
        if not file.exists():
            began = time.process_time()
            _backtest(backtest, options).to_parquet(file)
            print(f"{backtest.name}, {row}: {time.process_time() - began:.0f} s of CPU", file=sys.stderr, flush=True)
        scores = pd.read_parquet(file)
        tables.append(scores.assign(row=row if row == "starting profile" else scores.requested_method))
    print(f"{backtest.name}: {', '.join(backtest.meter_ids)} from {backtest.start.date()}")
    return pd.concat(tables).assign(case=backtest.name)


def _backtest(backtest: Backtest, options: dict[str, Any]) -> pd.DataFrame:
    data, span = backtest.data, (backtest.start - _DONOR_DAYS * DAY, backtest.start + (_DAYS + 2) * DAY)
    weather = None if data.weather is None else data.weather[data.weather.timestamp.between(*span)]
    result = loadkin.backtest(
        data.loads[data.loads.timestamp.between(*span)],
        meters=data.meters[["meter_id", "site_id", "timezone", "country"]],
        start=backtest.start.date(),
        days=_DAYS,
        horizon_hours=24,
        meter_ids=backtest.meter_ids,
        history_days=_HISTORY_DAYS,
        **{"weather": weather, **options},
    )
    served = result.forecasts.method.value_counts().reindex(options["method"], fill_value=0)
    if (served != len(result.forecasts) / len(served)).any():
        raise SystemExit(f"{backtest.name}: `profile` served in a method's place, as the warnings above say.")
    return result.scores[result.scores.meter_id.isin(backtest.meter_ids)]


def _show(title: str, scores: pd.DataFrame) -> None:
    def cell(series: pd.DataFrame) -> str:
        return f"{series.skill_pct.median():.1f} ({series.coverage90_pct.median():.0f})"

    print(f"\n{title}: the median pinball loss saved against last-week (and hours in the 90% interval), per cent\n")
    rows = [
        [
            str(row),
            *(cell(case_scores) for _, case_scores in row_scores.groupby("case", sort=False)),
            cell(row_scores),
            f"{row_scores.skill_pct.min():.1f}",
        ]
        for row, row_scores in scores.groupby("row", sort=False)
    ]
    print_table(["", *scores.case.unique(), "all", "worst series"], *rows)
