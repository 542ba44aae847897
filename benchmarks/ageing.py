"""What a run costs in a lake that has run every hour for three years, against one that has done so for a month.

Run as `python -m benchmarks.ageing`. Both lakes hold the same three years of simulated readings of six meters. The
young one got all but its last month in one file, and the old one a file every hour. Their pasts are fabricated: a real
issue and a real inbox file are repeated for every hour, and written as the packs and manifests that runs would have
left. Dagster's history is not fabricated, since retention keeps the same 30 days of it in both.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from loadkin.fingerprint import digest
from loadkin.lake import compaction
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Pack, Part
from loadkin.lake.parquet import meter_range, writing_options
from loadkin.run import Run
from loadkin.schemas.serving import FORECASTS, SCORED_HOURS
from loadkin.schemas.source import METER_READINGS
from loadkin.schemas.table import DATE, TIME, Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS
from loadkin.stages import scoring, total_scoring
from loadkin.stages.ingest.inbox import list_inbox
from loadkin.stages.ingest.ledger import Ledger
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.times import DAY, HOUR
from pipeline.cli import main as loadkin

METERS = [f"m{number}" for number in range(6)]
END = pd.Timestamp("2025-06-20", tz="UTC")
START, LAST_MONTH = END - 3 * 365 * DAY, END - 30 * DAY
SETTINGS = 'timezone = "UTC"\n[methods.auto]\nsteps = 20\n'  # The measured run trains nothing.
ISSUE_TABLES = (FORECASTS, GROUP_FORECASTS, DAILY_FORECASTS, SCORED_HOURS, SCORED_TOTALS)


def simulated_load() -> pd.DataFrame:
    """A row for each hour and a column for each meter."""
    hours = pd.date_range(START, END + DAY, freq="h")
    shape = 1 + ((hours.hour >= 8) & (hours.hour < 18) & (hours.day_of_week < 5))
    noise = np.random.default_rng(0).normal(0, 0.05, (len(hours), len(METERS)))
    return pd.DataFrame(((shape[:, None] + noise) * np.arange(5, 5 + len(METERS))).round(3), hours, METERS)


def drop_hours(folder: Path, load: pd.DataFrame) -> list[str]:
    paths = []
    for hour, values in zip(load.index.strftime("%Y-%m-%dT%H"), load.to_numpy().tolist(), strict=True):
        lines = "".join(f"{meter},{hour}:00Z,{kwh}\n" for meter, kwh in zip(METERS, values, strict=True))
        paths.append(f"inbox/{hour}.csv")
        (folder / paths[-1]).write_text("meter_id,timestamp,kwh\n" + lines)
    return paths


def run_in_process(folder: Path, issue_time: pd.Timestamp) -> None:
    if loadkin(["run", "--lake", str(folder), "--as-of", issue_time.isoformat()]):
        raise SystemExit("A run failed.")


def make_template(folder: Path, load: pd.DataFrame) -> None:
    """A real lake with one issue that is wholly scored, and one hourly file."""
    lake = Lake.open(folder, create=True)
    (folder / "loadkin.toml").write_text(SETTINGS)
    history = load[load.index < LAST_MONTH].rename_axis("timestamp").reset_index()
    history.melt("timestamp", var_name="meter_id", value_name="kwh").to_csv(folder / "inbox/history.csv", index=False)
    run_in_process(folder, LAST_MONTH - 2 * DAY)
    run_in_process(folder, LAST_MONTH)
    drop_hours(folder, load.loc[[LAST_MONTH]])
    ingest_inbox(Run(lake, lake.read_settings()))


def store_hours(
    lake: Lake, table: Table, hours: pd.DatetimeIndex, rows_of: Callable[[pd.DatetimeIndex], pa.Table]
) -> list[Part]:
    """A part for each hour: the newest in files of their own, and the others in a pack for each month."""
    older, parts = hours[: -compaction.NEWEST_LEFT_ALONE], []
    for month in older.groupby(older.strftime("%Y-%m")).values():
        rows, sink = table.conform(rows_of(month)), pa.BufferOutputStream()
        pq.write_table(rows, sink, compaction.ROW_GROUP, **writing_options(rows.schema))
        file, size = lake.stage_bytes(table, sink.getvalue().to_pybytes(), "parquet"), len(rows) // len(month)
        shared = {"file": file.file, "pack": Pack(checksum=file.checksum, rows=len(rows)), "meters": meter_range(rows)}
        for number, hour in enumerate(month):
            start = hour if table == METER_READINGS else None
            checksum, made_from = digest(f"{file.checksum}{number}".encode()), "0" * 64
            made_from *= table in (SCORED_HOURS, SCORED_TOTALS)
            parts.append(
                Part(checksum=checksum, rows=size, offset=number * size, start=start, fingerprint=made_from, **shared)
            )
    return parts + [lake.stage(table, rows_of(hours[number:][:1])) for number in range(len(older), len(hours))]


def repeated(issue: pa.Table, issued_at: pd.Timestamp, hours: pd.DatetimeIndex) -> pa.Table:
    """The rows of one issue, as if it had been issued at each of these hours."""
    rows = issue.take(np.tile(np.arange(len(issue)), len(hours)))
    shifts = np.repeat((hours - issued_at).to_numpy().astype("timedelta64[us]"), len(issue))
    for place, field in enumerate(rows.schema):
        if field.type in (TIME, DATE):
            shift = shifts if field.type == TIME else shifts.astype("timedelta64[D]")
            moved = pa.array(rows[field.name].to_numpy() + shift, from_pandas=True).cast(field.type)
            rows = rows.set_column(place, field, moved)
    return rows


def fabricate(folder: Path, load: pd.DataFrame, since: pd.Timestamp) -> None:
    lake, hours = Lake.open(folder), pd.date_range(since, END - 2 * HOUR, freq="h")
    template = min(lake.manifest(FORECASTS).parts)
    issue, keys = IssueKey.parse(template), [str(IssueKey.counted(hour, 0, 48, is_trial_run=False)) for hour in hours]
    for table in ISSUE_TABLES:
        rows, manifest = lake.read_arrow(table, [template]), lake.manifest(table)
        parts = store_hours(lake, table, hours, lambda some, rows=rows: repeated(rows, issue.time, some))
        metadata = manifest.metadata | ({"latest": keys[-1]} if table == FORECASTS else {})
        lake.commit(table, dict(zip(keys, parts, strict=True)), data_end=hours[-1], metadata=metadata)

    def readings(some: pd.DatetimeIndex) -> pa.Table:
        rows = pd.DataFrame({"meter_id": METERS * len(some), "interval_start": some.repeat(len(METERS))})
        fixed = {"carrier": "electricity", "direction": "import", "interval_minutes": 60.0, "known_at": None}
        return METER_READINGS.conform(rows.assign(kwh=load.loc[some].to_numpy().ravel(), **fixed))

    ledger = Ledger.load(lake)
    history, hourly = ledger.entries[0], ledger.entries[-1]
    if since == START:
        (folder / history.path).unlink()
    ledger.entries = [] if since == START else [history]
    paths, parts = drop_hours(folder, load.loc[hours]), store_hours(lake, METER_READINGS, hours, readings)
    states = {file.path: file.state for file in list_inbox(lake)}
    for order, (path, part) in enumerate(zip(paths, parts, strict=True), 10):
        fields = {"path": path, "order": order, "state": states[path], "checksum": digest(path.encode())}
        stored = {f"{METER_READINGS.name}/{path.removeprefix('inbox/')[:7]}": part}
        ledger.entries.append(hourly.model_copy(update=fields | {"parts": stored}))
    ledger.save()
    lake.sweep()


def settle(folder: Path) -> None:
    """One run brings every other table up to date. It takes the fabricated scores for current ones."""
    totals = Lake.open(folder).manifest(SCORED_TOTALS).parts
    with (
        patch.object(scoring, "_score_shard", lambda *_: {}),
        patch.object(total_scoring, "_score_issue", lambda _, key, *__: [totals[key]]),
    ):
        run_in_process(folder, END - HOUR)


def measure(folder: Path, load: pd.DataFrame) -> tuple[float, float, int]:
    """Returns the processor seconds and peak gigabytes of the next hour's run, and the files outside the inbox."""
    drop_hours(folder, load.loc[[END - HOUR]])
    command = [sys.executable, "-m", "pipeline.cli", "run", "--lake", str(folder)]
    with subprocess.Popen(command) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The measured run failed.")
    files = sum(path.is_file() and path.relative_to(folder).parts[0] != "inbox" for path in folder.rglob("*"))
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, files


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="make the lakes here, and leave them")
    kept, load, lines = parser.parse_args().keep, simulated_load(), []
    with tempfile.TemporaryDirectory() as scratch:
        root = kept or Path(scratch)
        make_template(root / "template", load)
        for name, since in (("a month", LAST_MONTH), ("three years", START)):
            folder = Path(shutil.copytree(root / "template", root / name.replace(" ", "_")))
            fabricate(folder, load, since)
            settle(folder)
            seconds, peak, files = measure(folder, load)
            lines.append(f"| {name} | {seconds:.1f} s | {peak:.2f} GB | {files:,} |")
    print("\n| Age | Processor time | Peak memory | Files outside the inbox |\n" + "|---" * 4 + "|", *lines, sep="\n")


if __name__ == "__main__":
    main()
