"""How time and memory grow with meters and with years stored. Prints the tables of docs/scaling.md.

    python -m benchmarks.scale DATA/buildings

Every figure is of the `loadkin` command in a process of its own, imports included.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from benchmarks.data import read_set, write_csv
from benchmarks.tables import print_table
from loadkin.lake.lake import Lake
from loadkin.schemas.serving import ADAPTATIONS

T = TypeVar("T")

LOADKIN = Path(sys.executable).with_name("loadkin")
DAY = pd.Timedelta(days=1)
YEAR = 364 * DAY  # Whole weeks, so that weekdays stay in place.
# Or the added years would turn targets into established meters, and that run would have less to do.
EVERY_METER_A_TARGET = "training.target_under_days = 100000"


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float
    stages: dict[str, float]


@dataclass(frozen=True)
class Case:
    meters: int
    readings: int
    adapted: int
    stored_gb: float
    first: Cost
    new_day: Cost
    nothing_new: Cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--as-of", default="2015-11-30", help="the first issue time (default: %(default)s)")
    parser.add_argument("--copies", type=int, default=10, help="jittered copies in the large lake (default: 10)")
    parser.add_argument("--more-years", type=int, default=4, help="older years in the long lake (default: 4)")
    parser.add_argument("--meters", type=int, help="only this many of the set's meters, for a quick check")
    parser.add_argument("--setting", action="append", default=[], help="a line for loadkin.toml")
    parser.add_argument("--keep", type=Path, help="make the lakes in this new folder, and keep them")
    args = parser.parse_args()
    if args.copies < 2:
        parser.error("--copies must be at least 2")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        small = measure(folder / "small", args, copies=1, more_years=0)
        long = measure(folder / "long", args, copies=1, more_years=args.more_years)
        large = measure(folder / "large", args, copies=args.copies, more_years=0)
    report(small, long, large, args.more_years, min(launch("--help")[0] for _ in range(3)))


def measure(lake: Path, args: argparse.Namespace, copies: int, more_years: int) -> Case:
    as_of = pd.Timestamp(args.as_of, tz="UTC")
    (lake / "inbox").mkdir(parents=True)
    (lake / "loadkin.toml").write_text("\n".join([EVERY_METER_A_TARGET, *args.setting]))
    meters, readings = apart(lay_copies, args.data, lake, as_of, args.meters, copies, more_years)
    first = run(lake, as_of, "first run")
    adapted = Lake.open(lake).manifest(ADAPTATIONS).rows
    stored = sum(file.stat().st_size for file in (lake / "tables").rglob("*") if file.is_file())
    (lake / "new-day.csv").rename(lake / "inbox/new-day.csv")
    later = [run(lake, as_of + DAY, what) for what in ("new day", "nothing new")]
    return Case(meters, readings, adapted, stored / 1e9, first, *later)


def lay_copies(
    data: Path, lake: Path, as_of: pd.Timestamp, most: int | None, copies: int, more_years: int
) -> tuple[int, int]:
    """A file for each copy and year, and the next day's beside the inbox. Gives the meters and readings laid."""
    data_set, random, inbox = read_set(data), np.random.default_rng(0), lake / "inbox"
    register = data_set.meters.sample(most, random_state=0) if most else data_set.meters
    loads = data_set.loads[data_set.loads.meter_id.isin(register.meter_id) & (data_set.loads.timestamp < as_of + DAY)]
    registers, new_day, readings = [], [], 0
    for copy in range(copies):
        rows, suffix = loads, f"-{copy}" if copy else ""
        if copy:  # Each meter has its own size and each hour its own noise, so that no two are the same.
            sizes = dict(zip(register.meter_id, random.lognormal(0, 0.3, len(register)), strict=True))
            kwh = loads.kwh * loads.meter_id.map(sizes) * random.lognormal(0, 0.05, len(loads))
            rows = loads.assign(meter_id=loads.meter_id + suffix, kwh=kwh.round(3))
        registers.append(register.assign(meter_id=register.meter_id + suffix))
        new_day.append(rows[rows.timestamp >= as_of])
        for back, year in enumerate(years_of(rows[rows.timestamp < as_of], more_years)):
            write_csv(year, inbox / f"loads-{copy}-{back}.csv")
            readings += len(year)
    for back, year in enumerate([] if data_set.weather is None else years_of(data_set.weather, more_years)):
        write_csv(year, inbox / f"weather-{back}.csv")
    pd.concat(registers).to_csv(inbox / "meters.csv", index=False)
    write_csv(pd.concat(new_day), lake / "new-day.csv")
    return len(register) * copies, readings


def years_of(rows: pd.DataFrame, more_years: int) -> Iterable[pd.DataFrame]:
    """The rows, then their first year again and again, each time a year earlier."""
    yield rows
    first_year = rows[rows.timestamp < rows.timestamp.min() + YEAR]
    for back in range(1, more_years + 1):
        yield first_year.assign(timestamp=first_year.timestamp - back * YEAR)


def run(lake: Path, as_of: pd.Timestamp, what: str) -> Cost:
    seconds, peak_gb = launch("run", "--lake", str(lake), "--as-of", as_of.isoformat(), "--strict")
    print(f"{lake.name}, {what}: {seconds:.1f} s, {peak_gb:.2f} GB", file=sys.stderr)
    stages = apart(seconds_by_stage, lake)
    return Cost(seconds, peak_gb, stages | {"start and end": seconds - sum(stages.values())})


def launch(*arguments: str) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GB."""
    with tempfile.TemporaryFile("w+") as said:
        started = time.perf_counter()
        process = subprocess.Popen([LOADKIN, *arguments], stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        if process.returncode:
            said.seek(0)
            raise SystemExit(f"loadkin {' '.join(arguments)} failed:\n{said.read()}")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds_by_stage(lake: Path) -> dict[str, float]:
    from pipeline.instance import open_instance

    with open_instance(Lake.open(lake)) as instance:
        steps = instance.get_run_step_stats(instance.get_runs(limit=1)[0].run_id)
    return {step.step_key: step.end_time - step.start_time for step in steps if step.start_time and step.end_time}


def apart(work: Callable[..., T], *arguments: Any) -> T:
    """In another process, since a child's peak memory starts from that of its parent."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def report(small: Case, long: Case, large: Case, more_years: int, help_seconds: float) -> None:
    cases = (small, large, long)
    names = [
        f"{small.meters:,} meters",
        f"{large.meters:,} meters",
        f"{small.meters:,} meters, {more_years} more years",
    ]
    print_table(
        ["", *names],
        ["Million readings", *(f"{case.readings / 1e6:.1f}" for case in cases)],
        ["First run", *(f"{case.first.seconds:.0f} s" for case in cases)],
        ["Its peak memory", *(f"{case.first.peak_gb:.1f} GB" for case in cases)],
        ["A new day's file", *(f"{case.new_day.seconds:.1f} s" for case in cases)],
        ["Nothing new", *(f"{case.nothing_new.seconds:.1f} s" for case in cases)],
    )
    adapting = large.first.stages["adapted_models"] - small.first.stages["adapted_models"]
    shares = [case.new_day.seconds / case.first.seconds for case in (small, large)]
    print_table(
        ["Ratio or cost", "Measured"],
        [
            f"First run, {large.meters // small.meters} times the meters",
            f"{large.first.seconds / small.first.seconds:.1f} times",
        ],
        ["A new day over the first run", f"{shares[0]:.2f} ({names[0]}), {shares[1]:.2f} ({names[1]})"],
        [
            f"A new day, with {more_years} more years stored",
            f"{long.new_day.seconds / small.new_day.seconds:.2f} times",
        ],
        ["Adapting to one more meter", f"{adapting / (large.adapted - small.adapted):.3f} s"],
        ["`loadkin --help`", f"{help_seconds:.2f} s"],
    )
    costs = [small.first, large.first, small.new_day, large.new_day, long.new_day]
    print_table(
        ["Seconds", *(f"First, {name}" for name in names[:2]), *(f"New day, {name}" for name in names)],
        *([stage, *(f"{cost.stages[stage]:.1f}" for cost in costs)] for stage in small.first.stages),
    )

    def extended(figure: Callable[[Case], float], unit: str) -> list[str]:
        slope = (figure(large) - figure(small)) / (large.meters - small.meters)
        return [f"{figure(large) + slope * (meters - large.meters):,.1f} {unit}" for meters in (100_000, 1_000_000)]

    print_table(
        ["Estimate", "100,000 meters", "1,000,000 meters"],
        ["First run, and each weekly retraining at most", *extended(lambda case: case.first.seconds / 3600, "h")],
        ["A new day", *extended(lambda case: case.new_day.seconds / 3600, "h")],
        ["Memory, as one lake", *extended(lambda case: case.first.peak_gb, "GB")],
        ["Tables after the first run", *extended(lambda case: case.stored_gb, "GB")],
    )


if __name__ == "__main__":
    main()
