"""What a calendar of school holidays is worth, on English schools in a half term. closures.md has the figures."""

import argparse
from pathlib import Path

import pandas as pd

import loadkin
from benchmarks.data import read_set
from benchmarks.day_ahead import ISSUE_AT, LAG_HOURS
from benchmarks.tables import print_table

SCHOOLS, START, DAYS = "PrimClass_J", "2015-05-25", 5
CASES = ((False, True), (True, True), (True, False))
"""Whether `auto` has the starter, and whether it has the weather."""
HOLIDAYS = pd.DataFrame(
    [
        ("2014-12-20", "2015-01-04"),
        ("2015-02-14", "2015-02-22"),
        ("2015-03-28", "2015-04-12"),
        ("2015-05-23", "2015-05-31"),
        ("2015-07-21", "2015-09-01"),
        ("2015-10-24", "2015-11-01"),
    ],
    columns=["start", "end"],
).assign(event="school holiday")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with the folder of the set `buildings`")
    whole = read_set(parser.parse_args().data / "buildings")
    loads, meters = (rows[rows.meter_id.str.startswith(SCHOOLS)] for rows in (whole.loads, whole.meters))
    rows = []
    for starter, with_weather in CASES:
        cells = []
        for calendar in (None, HOLIDAYS, HOLIDAYS[(HOLIDAYS.start <= START) & (HOLIDAYS.end >= START)]):
            scores = loadkin.backtest(
                loads,
                weather=whole.weather if with_weather else None,
                meters=meters,
                calendar=calendar,
                start=START,
                days=DAYS,
                issue_at=ISSUE_AT,
                lag_hours=LAG_HOURS,
                settings={"methods": {"auto": {"starter": starter}}},
            ).scores
            cells.append(f"{scores.pinball_kwh.mean():.2f} ({scores.coverage90_pct.mean():.0f})")
        rows.append([*("yes" if has else "no" for has in (starter, with_weather)), *cells])
    print_table(["Starter", "Weather", "No calendar", "The year's holidays", "That week alone"], *rows)


if __name__ == "__main__":
    main()
