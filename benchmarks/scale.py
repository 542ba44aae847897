"""How time and memory grow with meters and with years stored. Prints the tables of benchmarks/scale.md.

    python -m benchmarks.scale DATA/buildings [meters] [cluster] [years]

Every figure is of the `loadkin` command in a process of its own, imports included.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from benchmarks.browser import headless_chromium
from benchmarks.copies import DAY, Copies
from benchmarks.dask_cluster import dask_cluster
from benchmarks.reports import open_seconds
from benchmarks.tables import print_table
from loadkin.lake.lake import Lake

T = TypeVar("T")

# Or the added years would turn targets into established meters, and that run would have less to do.
EVERY_METER_A_TARGET = "training.target_under_days = 100000"
RUNS = ("first run", "new day", "nothing new")
PARTS = ("meters", "cluster", "years")


@dataclass(frozen=True)
class Cost:
    seconds: float
    processor_seconds: float
    peak_gb: float
    stages: dict[str, float]


@dataclass(frozen=True)
class Case:
    meters: int
    readings: int
    stored_gb: float
    first: Cost
    new_day: Cost
    nothing_new: Cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--as-of", default="2015-11-30", help="the first issue time (default: %(default)s)")
    parser.add_argument("--meters", default="5000,50000", help="the sizes of the lakes (default: %(default)s)")
    parser.add_argument("--days", type=int, default=35, help="their days of history (default: %(default)s)")
    parser.add_argument("--workers", type=int, default=2, help="of the cluster (default: %(default)s)")
    parser.add_argument("--more-years", type=int, default=4, help="older years in the long lake (default: 4)")
    parser.add_argument("--setting", action="append", default=[], help="a line for loadkin.toml")
    parser.add_argument("--keep", type=Path, help="make the lakes in this folder, and keep them")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    whole_set = Copies(args.data, pd.Timestamp(args.as_of, tz="UTC"))
    sizes = [replace(whole_set, meters=int(meters), days=args.days) for meters in args.meters.split(",")]
    with tempfile.TemporaryDirectory() as scratch:
        folder, parts = args.keep or Path(scratch), args.parts or PARTS
        if "meters" in parts:
            by_meters(folder, sizes, args.setting)
        if "cluster" in parts:
            on_a_cluster(folder, sizes, args.setting, args.workers)
        if "years" in parts:
            by_years(folder, whole_set, args.more_years, args.setting)


def by_meters(folder: Path, sizes: list[Copies], settings: list[str]) -> None:
    lakes = [folder / f"meters-{size.meters}" for size in sizes]
    cases = [measure(lake, size, settings) for lake, size in zip(lakes, sizes, strict=True)]
    with headless_chromium() as browser:
        opened = [
            np.median([open_seconds(browser, lake / "reports/index.html")[0] for _ in range(3)]) for lake in lakes
        ]
    names = [f"{case.meters:,} meters" for case in cases]
    print_table(
        ["", *names],
        *cost_rows(cases),
        ["The same, a meter", *(f"{1000 * case.new_day.seconds / case.meters:.1f} ms" for case in cases)],
        ["The report opens in", *(f"{seconds:.1f} s" for seconds in opened)],
    )
    costs = [case.first for case in cases] + [case.new_day for case in cases]
    print_table(
        ["Seconds", *(f"{what}, {name}" for what in RUNS[:2] for name in names)],
        *([stage, *(f"{cost.stages[stage]:.1f}" for cost in costs)] for stage in costs[0].stages),
    )
    small, large = cases[0], cases[-1]

    def extended(figure: Callable[[Case], float], unit: str) -> list[str]:
        slope = (figure(large) - figure(small)) / (large.meters - small.meters)
        return [f"{figure(large) + slope * (meters - large.meters):,.1f} {unit}" for meters in (100_000, 1_000_000)]

    if large.meters > small.meters:
        print_table(
            ["Estimate", "100,000 meters", "1,000,000 meters"],
            ["First run", *extended(lambda case: case.first.seconds / 3600, "h")],
            ["A new day", *extended(lambda case: case.new_day.seconds / 60, "min")],
            ["Peak memory", *extended(lambda case: max(case.first.peak_gb, case.new_day.peak_gb), "GB")],
            ["The lake after the first run, without its inbox", *extended(lambda case: case.stored_gb, "GB")],
        )


def on_a_cluster(folder: Path, sizes: list[Copies], settings: list[str], workers: int) -> None:
    rows = []
    for size in sizes:
        lake = folder / f"cluster-{size.meters}"
        apart(size.lay, lake, 1)
        with dask_cluster(workers) as cluster:
            (lake / "loadkin.toml").write_text("\n".join([f'compute.scheduler = "{cluster.address}"', *settings]))
            for day, what in enumerate(RUNS[:2]):
                before, cost = cluster.seconds(), run(lake, size.as_of, day, what)
                scheduler, theirs = np.subtract(cluster.seconds(), before)
                share = 100 * theirs / (cost.processor_seconds + scheduler + theirs)
                seconds = (f"{value:.0f} s" for value in (cost.processor_seconds, scheduler, theirs))
                rows.append([f"{size.meters:,} meters, {what}", *seconds, f"{share:.0f}%"])
    print_table(["Processor time", "The run's process", "Scheduler", "Workers", "Workers' share"], *rows)


def by_years(folder: Path, whole_set: Copies, more_years: int, settings: list[str]) -> None:
    cases = [
        measure(folder / f"years-{years}", replace(whole_set, more_years=years), [EVERY_METER_A_TARGET, *settings])
        for years in (0, more_years)
    ]
    print_table(["", f"{cases[0].meters:,} meters", f"With {more_years} more years"], *cost_rows(cases))


def cost_rows(cases: list[Case]) -> list[list[str]]:
    return [
        ["Million readings", *(f"{case.readings / 1e6:.1f}" for case in cases)],
        ["First run", *(f"{case.first.seconds:,.0f} s" for case in cases)],
        ["Peak memory", *(f"{max(case.first.peak_gb, case.new_day.peak_gb):.2f} GB" for case in cases)],
        ["Nothing new", *(f"{case.nothing_new.seconds:.1f} s" for case in cases)],
        ["A new day's file", *(f"{case.new_day.seconds:.1f} s" for case in cases)],
    ]


def measure(lake: Path, copies: Copies, settings: list[str]) -> Case:
    meters, readings = apart(copies.lay, lake, 2)
    (lake / "loadkin.toml").write_text("\n".join(settings))
    first = run(lake, copies.as_of, 0, RUNS[0])
    files = (file for name in ("tables", "forecasts", "reports") for file in (lake / name).rglob("*.*"))
    stored_gb = sum(file.stat().st_size for file in files) / 1e9
    return Case(meters, readings, stored_gb, first, *(run(lake, copies.as_of, 1, what) for what in RUNS[1:]))


def run(lake: Path, as_of: pd.Timestamp, day: int, what: str) -> Cost:
    """Measures `loadkin run` so many days after the first run, with that day's file."""
    if (file := lake / f"day-{day}.csv").exists():
        file.rename(lake / "inbox" / file.name)
    command = ["run", "--lake", str(lake), "--as-of", (as_of + day * DAY).isoformat()]
    with tempfile.TemporaryFile("w+") as said:
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "pipeline.cli", *command], stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        said.seek(0)
        summary = said.read()
        # --strict would also fail the run for the gaps in the set's weather.
        if process.returncode or re.search("^(Fallback |Files .*refused)", summary, re.MULTILINE):
            raise SystemExit(f"loadkin {' '.join(command)} failed:\n{summary}")
    stages, peak_gb = apart(seconds_by_stage, lake), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    stages["start and end"] = seconds - sum(stages.values())
    cost = Cost(seconds, usage.ru_utime + usage.ru_stime, peak_gb, stages)
    print(
        f"{lake.name}, {what}: {seconds:.1f} s, {cost.processor_seconds:.1f} s of CPU, {peak_gb:.2f} GB",
        file=sys.stderr,
    )
    return cost


def seconds_by_stage(lake: Path) -> dict[str, float]:
    from pipeline.instance import open_instance

    with open_instance(Lake.open(lake)) as instance:
        steps = instance.get_run_step_stats(instance.get_runs(limit=1)[0].run_id)
    return {step.step_key: step.end_time - step.start_time for step in steps if step.start_time and step.end_time}


def apart(work: Callable[..., T], *arguments: Any) -> T:
    """Does the work in another process, since a child's peak memory starts from that of its parent."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    main()
