"""`loadkin export`."""

import argparse
import sys
from datetime import date
from functools import partial
from pathlib import Path

from loadkin.errors import LoadkinError
from pipeline.cli.options import add_lake_option, day, names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument(
        "--out", type=_file, metavar="FILE", help="a .csv or .xlsx file (default: CSV on standard output)"
    )
    when = parser.add_mutually_exclusive_group()
    when.add_argument(
        "--months", type=_months, metavar="N", help="the hours of so many calendar months from the next, up to 24"
    )
    when.add_argument(
        "--day", type=_day, metavar="DAY", help="tomorrow, or a date: that local day, in numbered periods"
    )
    whom = parser.add_mutually_exclusive_group()
    whom.add_argument(
        "--meters",
        type=names,
        default=(),
        metavar="A,B",
        help='the meters to write, as in a CSV row: A,"B, east" (default: all)',
    )
    whom.add_argument(
        "--group-by", metavar="COLUMN", help="totals by this column of the register, or all for the portfolio"
    )
    parser.add_argument("--unit", default="kWh", help="such as MWh, kW, MW, GJ, therm or ton-hour (default: kWh)")
    parser.add_argument("--timezone", metavar="ZONE", help="one clock for all meters (default: each meter's own)")


def run(args: argparse.Namespace) -> int:
    from loadkin.lake.lake import Lake
    from loadkin.lake.storage import Storage
    from loadkin.lake.trials import trial_note
    from loadkin.reports.export import csv_of, local_forecasts, local_months, xlsx_of
    from loadkin.reports.findings import about_weather
    from loadkin.text import counted

    lake = Lake.open(args.lake)
    if args.months:
        from loadkin.stages.long_term import long_term_hours

        make_hours = partial(long_term_hours, lake, args.months, args.meters, args.group_by)
        rows = local_months(make_hours, args.unit, args.timezone)
    else:
        rows = local_forecasts(lake, args.meters, args.unit, args.timezone, args.day, args.group_by)
    if not args.months and (trial := trial_note(lake)):
        print(trial, file=sys.stderr)
    for finding in () if args.months else about_weather(lake):
        print(finding.note, file=sys.stderr)
    for note in rows.note.dropna().unique() if args.group_by else ():
        print(f"A total is not whole. {note}", file=sys.stderr)
    if args.out is None:
        sys.stdout.buffer.write(csv_of(rows).encode())
        return 0
    if args.out.is_dir():
        raise LoadkinError(f"--out: {args.out} is a folder.\nName a file, such as {args.out / 'forecasts.xlsx'}.")
    # Excel reads a CSV file as UTF-8 only if it starts with the byte order mark.
    content = xlsx_of(rows) if args.out.suffix.lower() == ".xlsx" else csv_of(rows).encode("utf-8-sig")
    Storage.at(args.out.absolute().parent).write(args.out.name, content)
    whom = counted(rows.group.nunique(), "group") if args.group_by else counted(rows.meter_id.nunique(), "meter")
    when = f" for {' and '.join(map(str, sorted(set(rows.date))))}" if args.day else ""
    print(f"Wrote the forecasts of {whom}{when}, in {rows.unit.iloc[0]}, to {args.out}")
    return 0


def _day(text: str) -> date | str:
    return "tomorrow" if text.lower() == "tomorrow" else day(text)


def _months(text: str) -> int:
    from loadkin.times import MAX_MONTHS

    if not text.isdecimal() or not 1 <= int(text) <= MAX_MONTHS:
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number from 1 to {MAX_MONTHS}')
    return int(text)


def _file(text: str) -> Path:
    if Path(text).suffix.lower() not in (".csv", ".xlsx"):
        raise argparse.ArgumentTypeError(f'"{text}" must end in .csv or .xlsx')
    return Path(text)
