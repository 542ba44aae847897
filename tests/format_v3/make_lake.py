"""How the lake beside this file was made, by release 0.3.0: `python -m tests.format_v3.make_lake`.

It stands for the lakes that users have. Never make it again: a later release must open it as it is.
"""

import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd

from loadkin.lake import compaction
from loadkin.lake.lake import FORMAT_VERSION
from tests.operations.lakes import at, drop, readings, succeed

LAKE = Path(__file__).with_name("lake")
FIRST_DAY, LAST_DAY = 32, 34  # The runs lie in one month, so that their issues and readings can share packs.
METERS = ["m1", "m2"]
SETTINGS = """timezone = "UTC"
forecast = { method = "profile", covariates = ["price"], horizon_hours = 24 }
long_term.months = 1
sources = [{ name = "readings", url_env = "WAREHOUSE_URL", query = "select * from readings", cursor = "timestamp" }]
deliveries = [{ url_env = "WAREHOUSE_URL", table = "nominations" }]
"""


def fill_warehouse(path, end_day):
    """Returns the address of a database with the readings up to that day. One meter is stuck for a day and a half."""
    rows = readings(0, end_day, METERS)
    rows.loc[(rows.meter_id == "m2") & rows.timestamp.between(at(24), at(25.5)), "kwh"] = 3.21
    with closing(sqlite3.connect(path)) as database:
        rows.to_sql("readings", database, if_exists="replace", index=False)
    return f"sqlite:///{path}"


def main():
    if FORMAT_VERSION != 3 or LAKE.exists():
        sys.exit("The lake of format 3 is not to be made again.")
    compaction.NEWEST_LEFT_ALONE = compaction.LEAST_FILES_SAVED = 1  # Else it takes 248 issues to fill a pack.
    with tempfile.TemporaryDirectory() as scratch:
        folder, hours = Path(scratch, "lake"), pd.date_range(at(FIRST_DAY - 7), at(LAST_DAY + 3), freq="h")
        drop(folder, "prices.csv", pd.DataFrame({"timestamp": hours, "price": 40 + hours.hour}))
        bill = {"meter_id": "shop", "start": at(0).date(), "end": at(FIRST_DAY - 1).date(), "kwh": 900}
        drop(folder, "bills.csv", pd.DataFrame([bill]))
        (folder / "loadkin.toml").write_text(SETTINGS)
        for day in range(FIRST_DAY, LAST_DAY + 1):
            os.environ["WAREHOUSE_URL"] = fill_warehouse(Path(scratch, "warehouse.db"), day)
            succeed("run", "--lake", folder)
        shutil.copytree(folder, LAKE, ignore=shutil.ignore_patterns(".local", "reports", "inbox", "*.csv"))
    if leaks := [str(path) for path in LAKE.rglob("*.*") if scratch.encode() in path.read_bytes()]:
        sys.exit(f"A lake must not depend on where it lies, but these files name their folder: {', '.join(leaks)}")


if __name__ == "__main__":
    main()
