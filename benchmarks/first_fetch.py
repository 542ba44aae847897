"""Processor time and peak memory of a source's first fetch, and of reading what it brought.

Run as `python -m benchmarks.first_fetch`. The simulated hourly readings come from a SQLite table, or from the table
`loadkin_benchmark`, which is created and dropped, in the database whose address is in the variable --url-env.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time

import sqlalchemy as sa

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.source import METER_READINGS
from loadkin.settings import Settings
from loadkin.stages.exchange.sources import fetch_sources
from loadkin.stages.ingest.stage import ingest_inbox

HOURS = 8760
TIMES = {
    "sqlite": "datetime('2024-01-01', '+' || n || ' hours')",
    "postgresql": "timestamp '2024-01-01' + n * interval '1 hour'",
}


def create_table(engine: sa.Engine, rows: int) -> None:
    """All rows share one value of the cursor, as after a bulk load, which is the hardest case."""
    with engine.begin() as connection:
        connection.execute(
            sa.text(f"""create table loadkin_benchmark as
            with recursive numbers(n) as (select 0 union all select n + 1 from numbers where n < {HOURS - 1}),
            hours as materialized (select n, {TIMES[engine.dialect.name]} as stamp from numbers)
            select 'building_' || meters.n as meter_id, stamp as "timestamp",
                cast((meters.n * 31 + hours.n * 7919) % 5003 as float) / 10 as kwh, 1 as batch
            from numbers as meters cross join hours where meters.n < {-(-rows // HOURS)}""")
        )


def measure(folder: str, variable: str) -> str:
    source = {"name": "readings", "url_env": variable, "query": "select * from loadkin_benchmark", "cursor": "batch"}
    settings = Settings.model_validate({"timezone": "UTC", "sources": [source | {"timeout_seconds": 3600}]})
    run, cells = Run(Lake.open(folder, create=True), settings), []
    for stage in (fetch_sources, ingest_inbox):
        began = time.process_time()
        stage(run)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        cells.append(f"{time.process_time() - began:.0f} s, {peak:.2f} GB")
    return f"| {run.lake.manifest(METER_READINGS).rows:,} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=20)
    parser.add_argument("--url-env", default="LOADKIN_BENCHMARK_URL")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        engine = sa.create_engine(os.environ.setdefault(args.url_env, f"sqlite:///{folder}/warehouse.db"))
        create_table(engine, round(args.millions * 1e6))
        try:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                line = pool.apply(measure, (f"{folder}/lake", args.url_env))
        finally:
            sa.Table("loadkin_benchmark", sa.MetaData()).drop(engine)
    print(f"| Rows stored | Fetching | Then reading, with the peak of both |\n|---|---|---|\n{line}")


if __name__ == "__main__":
    main()
