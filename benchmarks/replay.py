"""Replays a data set as it would arrive, a file a day, and checks that every day's forecast is issued and scored.

    python -m benchmarks.replay DATA/buildings [--meters N] [--days 30] [--lake FOLDER]

Along the way a meter joins, a day's readings are corrected, and a broken file arrives.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from benchmarks.data import DataSet, lay, read_set, write_csv
from loadkin.lake.lake import Lake
from loadkin.schemas.serving import ADAPTATIONS, FORECASTS, SCORED_HOURS
from loadkin.schemas.source import FILES

DAY = pd.Timedelta(days=1)
HORIZON_DAYS = 2
CORRECTION_FACTOR = 1.5
LOADKIN = Path(sys.executable).with_name("loadkin")


@dataclass(frozen=True)
class Plan:
    start: pd.Timestamp
    days: int
    joiner: str
    corrected: str

    def time(self, day: int) -> pd.Timestamp:
        return self.start + day * DAY

    @property
    def join_day(self) -> int:
        """Its first file comes on this day, with one day of readings."""
        return self.days // 4 + 1

    @property
    def correction_day(self) -> int:
        return self.days // 2 + 1

    @property
    def broken_day(self) -> int:
        return 3 * self.days // 4 + 1


def subset(data: DataSet, count: int | None) -> DataSet:
    meters = data.meters.sample(min(count, len(data.meters)), random_state=0) if count else data.meters
    weather = None if data.weather is None else data.weather[data.weather.site_id.isin(meters.site_id)]
    return DataSet(meters, data.loads[data.loads.meter_id.isin(meters.meter_id)], weather)


def between(rows: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    return rows[rows.timestamp.between(start, end, "left")]


def run_loadkin(lake: Path, as_of: pd.Timestamp) -> float:
    started = time.monotonic()
    done = subprocess.run(
        [LOADKIN, "run", "--lake", lake, "--as-of", as_of.isoformat()], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"The run of {as_of:%Y-%m-%d} failed:\n{done.stderr}")
    return time.monotonic() - started


def replay(data: DataSet, plan: Plan, lake: Path) -> list[float]:
    """The seconds of each run. Day 0 is the first run, on all the history; the last only brings readings to score."""
    loads = data.loads[(data.loads.meter_id != plan.joiner) | (data.loads.timestamp >= plan.time(plan.join_day - 1))]
    lay(replace(data, loads=loads[loads.timestamp < plan.start]), lake)
    seconds = []
    for day in range(plan.days + 1):
        if day:
            arrived = between(loads, plan.time(day - 1), plan.time(day))
            write_csv(arrived, lake / "inbox" / f"day-{day:03}.csv")
        if day == plan.correction_day:
            wrong = between(loads[loads.meter_id == plan.corrected], plan.start, plan.time(1))
            write_csv(wrong.assign(kwh=wrong.kwh * CORRECTION_FACTOR), lake / "inbox" / "correction.csv")
        if day == plan.broken_day:
            (lake / "inbox" / "broken.parquet").write_bytes(arrived.to_parquet()[:500])
        seconds.append(run_loadkin(lake, plan.time(day)))
        print(f"{plan.time(day):%Y-%m-%d}  {seconds[-1]:6.1f} s", flush=True)
    return seconds


def findings(data: DataSet, plan: Plan, folder: Path) -> dict[str, bool]:
    lake, columns = Lake.open(folder), ["issued_at", "meter_id"]
    everyone = set(data.loads.meter_id)
    wanted = {
        (plan.time(day), meter)
        for day in range(plan.days)
        for meter in (everyone if day >= plan.join_day else everyone - {plan.joiner})
    }
    issued, scored = lake.read(FORECASTS, columns=columns), lake.read(SCORED_HOURS)
    truth = between(data.loads[data.loads.meter_id == plan.corrected], plan.start, plan.time(1))
    redone = scored[scored.meter_id == plan.corrected].merge(
        truth, left_on=["carrier", "interval_start"], right_on=["carrier", "timestamp"], suffixes=("", "_first")
    )
    files = lake.read(FILES)
    return {
        f"all {len(wanted):,} forecasts were issued": wanted <= set(issued.itertuples(index=False, name=None)),
        "all were scored": wanted <= set(scored[columns].itertuples(index=False, name=None)),
        "the meter that joined has an adapted model": plan.joiner in set(lake.read(ADAPTATIONS).meter_id),
        "the correction reached the scores": len(redone) > 0
        and bool(((redone.kwh - redone.kwh_first * CORRECTION_FACTOR).abs() <= 1e-4 * redone.kwh.abs()).all()),
        "only the broken file was refused": list(files.path[files.status == "refused"]) == ["inbox/broken.parquet"],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of one data set")
    parser.add_argument("--meters", type=int, metavar="N", help="use only N meters")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--lake", type=Path, help="keep the lake in this new folder")
    args = parser.parse_args()
    if args.days < 4 or (args.meters or 2) < 2:
        parser.error("the replay needs 4 days and 2 meters or more")

    data = subset(read_set(args.data), args.meters)
    end = data.loads.groupby("meter_id").timestamp.max().min().floor("D")  # While every meter still has readings.
    joiner, corrected = sorted(set(data.loads.meter_id))[:2]
    plan = Plan(end - (args.days + HORIZON_DAYS) * DAY, args.days, joiner, corrected)
    with tempfile.TemporaryDirectory() as scratch:
        lake = args.lake or Path(scratch)
        first, *daily = replay(data, plan, lake)
        idle = run_loadkin(lake, plan.time(plan.days))
        results = findings(data, plan, lake)
    typical = pd.Series(daily).median()
    print(f"\nFirst run {first:.1f} s; a day, median {typical:.1f} s ({typical / first:.0%}); nothing new {idle:.1f} s")
    for finding, held in results.items():
        print(f"{'ok    ' if held else 'FAILED'} {finding}")
    return 0 if all(results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
