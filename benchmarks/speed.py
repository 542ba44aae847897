"""Loadkin's processor time over that of a yardstick, each pair measured in one run and on one thread.

    python -m benchmarks.speed DATA --download FILE [predict] [start] [mlforecast] [adaptation] [anomalies]

predict     A warm `predict` over `forecast` for 8 meters, and over Chronos-2 for one.
start       `loadkin.forecast` and `loadkin run` on one download, over a bare `import torch, pandas`.
mlforecast  `loadkin backtest` over mlforecast, on one case of each set.
adaptation  The share of adaptation in a lake's first run.
anomalies   Finding, hedging and drawing anomalies, over the rest of a lake's first run and of its next day's.
"""

import argparse
import compileall
import logging
import os
import pkgutil
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from threadpoolctl import threadpool_limits

import loadkin
from benchmarks.cases import read_case, read_targets
from benchmarks.data import DataSet, hourly, read_set
from benchmarks.peer import chronos_backtest, mlforecast_backtest
from benchmarks.tables import print_table
from loadkin.times import DAY, local_midnight

Row = tuple[str, float, float, float]
"""What was measured, its seconds, the yardstick's seconds, and the ratio to reach."""

_PREDICTED_DAY, _METERS = date(2015, 11, 30), 8
_CASES = {"buildings": ("2015-05-20", 0.18), "bdg2": ("2016-10-19", 0.35)}
_ANOMALY_WORK = (  # Each is named where it is called from, and none calls another.
    "loadkin.quality.cleaning._false_readings",
    "loadkin.quality.profile.expected_load",
    "loadkin.quality.profile.find_candidates",
    "loadkin.quality.validator.without_shared",
    "loadkin.quality.validator.with_warnings",
    "loadkin.quality.validator.warning_texts",
    "loadkin.forecasting.hedging.Hedge.of",
    "loadkin.forecasting.hedging.Hedge.widened",
    "loadkin.reports.forecast_views.anomaly_views",
    "loadkin.reports.forecast_page.anomalies_table",
)


def processor_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Of this process and its children. The least of several tries is the one that was least disturbed."""

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    def once() -> float:
        before = used()
        work()
        return used() - before

    return min(once() for _ in range(repeats))


def predict(args: argparse.Namespace) -> Iterator[Row]:
    whole = hourly(read_set(args.data / "buildings"))
    hours = whole.loads[whole.loads.timestamp.dt.year == _PREDICTED_DAY.year].groupby("meter_id").size()
    meters = whole.meters[whole.meters.meter_id.isin(hours.nlargest(len(hours) // 2).index)]
    meters = meters[meters.site_id == meters.site_id.mode()[0]].head(_METERS)
    as_of = local_midnight(_PREDICTED_DAY, meters.timezone.iloc[0])
    first = as_of - args.history_days * DAY
    loads = whole.loads[
        whole.loads.meter_id.isin(meters.meter_id) & whole.loads.timestamp.between(first, as_of, "left")
    ]
    assert whole.weather is not None
    weather = whole.weather[
        whole.weather.site_id.isin(meters.site_id) & whole.weather.timestamp.between(first, as_of + 2 * DAY)
    ]
    given = {"weather": weather, "as_of": as_of, "horizon_hours": 24}
    model = loadkin.fit(loads, meters=meters, **given)  # It also warms `forecast` up.
    forecast = processor_seconds(partial(loadkin.forecast, loads, meters=meters, **given))
    warm = processor_seconds(partial(model.predict, loads, **given), 5)
    yield f"`predict` for {len(meters)} meters, over `forecast`", warm, forecast, 0.05

    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    alone = DataSet(meters.head(1), loads[loads.meter_id == meters.meter_id.iloc[0]], weather)
    with patch.object(Chronos2Pipeline, "from_pretrained", cache(Chronos2Pipeline.from_pretrained)):  # It is warm too.
        targets = list(alone.meters.meter_id)
        chronos = processor_seconds(partial(chronos_backtest, alone, targets, _PREDICTED_DAY, 1, args.history_days), 5)
    warm = processor_seconds(partial(model.predict, alone.loads, **given), 5)
    yield "`predict` for one meter, over Chronos-2", warm, chronos, 0.1


def start(args: argparse.Namespace) -> Iterator[Row]:
    def first_run() -> None:
        with tempfile.TemporaryDirectory() as lake:
            Path(lake, "inbox").mkdir()
            Path(lake, "loadkin.toml").write_text(f'timezone = "{args.timezone}"')
            shutil.copy(args.download, Path(lake, "inbox"))
            _python("-m", "pipeline.cli", "run", "--lake", lake)

    for package in ("loadkin", "pipeline", "assets", "resources"):  # As pip does, and has done for the yardstick.
        compileall.compile_dir(Path(loadkin.__file__).parents[1] / package, quiet=1)
    script = "import sys, loadkin; loadkin.forecast(loadkin.read(sys.argv[1], timezone=sys.argv[2]))"
    bare = processor_seconds(partial(_python, "-c", "import torch, pandas"), args.repeats)
    forecast = processor_seconds(partial(_python, "-c", script, args.download, args.timezone), args.repeats)
    yield "`loadkin.forecast` on one download, over a bare import", forecast, bare, 2
    yield "`loadkin run` on it, over a bare import", processor_seconds(first_run, args.repeats), bare, 3.5


def mlforecast(args: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.accuracy import run_loadkin

    for name in args.sets.split(","):
        cutoff, most = _CASES[name]
        case = read_case(args.data / name, cutoff, 7, read_targets(args.targets))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run_loadkin(case, "auto")  # Only the command counts, and not the writing of its files.
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        ours = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        theirs = processor_seconds(partial(mlforecast_backtest, case.data, case.targets, case.cutoff, case.days))
        yield f"A `{name}` case, over mlforecast", ours, theirs, most


def adaptation(args: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.copies import Copies
    from benchmarks.scale import apart, run

    copies = Copies(args.data / "buildings", pd.Timestamp(_PREDICTED_DAY, tz="UTC"), args.meters, days=35)
    with tempfile.TemporaryDirectory() as folder:
        apart(copies.lay, lake := Path(folder, "lake"), 1)
        cost = run(lake, copies.as_of, 0, "first run")
    # Dagster times its steps by the clock, so the step's share of the run is taken of the run's processor time.
    adapting = cost.processor_seconds * cost.stages["adapted_models"] / cost.seconds
    yield (
        f"Adapting and measuring transfer, over a first run of {args.meters:,} meters",
        adapting,
        cost.processor_seconds,
        0.25,
    )


def anomalies(args: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.copies import Copies
    from benchmarks.scale import apart

    copies = Copies(args.data / "buildings", pd.Timestamp(args.anomaly_day, tz="UTC"), args.anomaly_meters, days=70)
    with tempfile.TemporaryDirectory() as folder:
        apart(copies.lay, lake := Path(folder, "lake"), 1)
        for day, what in enumerate(("a first run", "a new day's run")):
            if day:
                shutil.move(lake / f"day-{day}.csv", lake / "inbox")
            part, whole = apart(_anomaly_seconds, lake, copies.as_of + day * DAY)
            yield f"Anomalies, over the rest of {what} of {args.anomaly_meters:,} meters", part, whole - part, 0.1


def _anomaly_seconds(lake: Path, as_of: pd.Timestamp) -> tuple[float, float]:
    """Runs the lake in this process. Returns the seconds of the `_ANOMALY_WORK`, and those of the whole run."""
    from pipeline.cli import main

    seconds = list[float]()

    def timed(work: Callable[..., object]) -> Callable[..., object]:
        def call(*args: object, **options: object) -> object:
            before = time.thread_time()
            result = work(*args, **options)
            seconds.append(time.thread_time() - before)
            return result

        return call

    started = time.process_time()
    with ExitStack() as patches:
        for name in _ANOMALY_WORK:
            patches.enter_context(patch(name, timed(pkgutil.resolve_name(name))))
        if main(["run", "--lake", str(lake), "--as-of", as_of.isoformat()]):
            raise SystemExit("The run failed.")
    return sum(seconds), time.process_time() - started


def _python(*words: object) -> None:
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)


PARTS = {part.__name__: part for part in (predict, start, mlforecast, adaptation, anomalies)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--history-days", type=int, default=150, help="for predict, and for Chronos-2 beside it")
    parser.add_argument("--download", type=Path, help="for start: one meter's file")
    parser.add_argument("--timezone", default="America/Los_Angeles", help="that meter's (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="for start (default: %(default)s)")
    parser.add_argument("--sets", default=",".join(_CASES), help="for mlforecast (default: %(default)s)")
    parser.add_argument("--targets", type=Path, help="as for benchmarks.accuracy; else they are drawn")
    parser.add_argument("--meters", type=int, default=50_000, help="for adaptation (default: %(default)s)")
    parser.add_argument("--anomaly-meters", type=int, default=5_000, help="for anomalies (default: %(default)s)")
    parser.add_argument("--anomaly-day", default=_PREDICTED_DAY, help="of their first run (default: %(default)s)")
    args = parser.parse_intermixed_args()
    parts = args.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    if "start" in parts and args.download is None:
        parser.error("start needs --download")
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # LightGBM goes by this alone, and its idle threads spin.
    threadpool_limits(1)
    logging.getLogger("loadkin").setLevel(logging.ERROR)
    for part in parts:
        print_table(
            [part, "Seconds", "Yardstick's seconds", "Ratio", "Goal"],
            *(
                [what, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}", f"{goal:g}"]
                for what, ours, theirs, goal in PARTS[part](args)
            ),
        )


if __name__ == "__main__":
    main()
