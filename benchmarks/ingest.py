"""Time and peak memory of ingesting one plain CSV of simulated hourly readings, at several sizes.

Run as `python -m benchmarks.ingest`. Each size is read in a process of its own, into a new lake.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.source import METER_READINGS
from loadkin.settings import Settings
from loadkin.stages.ingest.stage import ingest_inbox

HOURS = 8760


def write_readings(path: Path, rows: int) -> None:
    stamps = pd.date_range("2015-01-01", periods=HOURS, freq="h", tz="UTC").astype(str).tolist()
    chance = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("meter_id,carrier,timestamp,kwh\n")
        for meter, first in enumerate(range(0, rows, HOURS)):
            values = chance.integers(1, 500_000, min(HOURS, rows - first)).tolist()
            pairs = zip(stamps, values, strict=False)
            file.writelines(f"building_{meter:05d},electricity,{stamp},{wh / 1000}\n" for stamp, wh in pairs)


def measure(folder: str) -> tuple[int, float, float, float, float]:
    """Rows stored, seconds, processor seconds, seconds of a second run, and peak gigabytes."""
    run = Run(Lake.open(folder), Settings())
    began, used = time.perf_counter(), time.process_time()
    ingest_inbox(run)
    done, used = time.perf_counter(), time.process_time() - used
    ingest_inbox(run)
    again = time.perf_counter() - done
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return run.lake.manifest(METER_READINGS).rows, done - began, used, again, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 3, 10], help="sizes, in millions of rows")
    print("| Rows | File | Time | Processor time | Peak memory | A run with nothing new |\n" + "|---" * 6 + "|")
    for millions in parser.parse_args().millions:
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            path = Path(Lake.open(folder, create=True).location("inbox/readings.csv"))
            write_readings(path, round(millions * 1e6))
            rows, seconds, used, again, peak = pool.apply(measure, (folder,))
            size = path.stat().st_size / 1e6
        print(f"| {rows:,} | {size:,.0f} MB | {seconds:.1f} s | {used:.1f} s | {peak:.2f} GB | {again:.2f} s |")


if __name__ == "__main__":
    main()
