"""Stamps that have to be put together first: from numbered columns, or by a format in the settings."""

import re
from dataclasses import replace
from datetime import datetime

import pandas as pd

from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source
from loadkin.ingest.tables.stamps import as_integer
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import date_columns
from loadkin.ingest.vocabulary import HEADINGS

_RANGES = ((1850, 2200), (1, 12), (1, 31))
_MAX_PLACE = 10  # Untitled parts of a date are sought among so many first columns.


def with_whole_dates(table: RawTable, source: Source) -> RawTable:
    if source.options.time_format:
        return _with_format(table, source.options.time_format, source)
    parts = _titled_parts(table) or _untitled_parts(table) or _year_and_its_day(table)
    if not parts or any(column not in parts for column in date_columns(table, titled_only=True)):
        return table
    codes, combinations = pd.MultiIndex.from_arrays([column.cells.distinct[0] for column in parts]).factorize()
    texts = [[as_integer(text) for text in column.cells.distinct[1].to_pylist()] for column in parts]
    dates = ["-".join(names[code] for names, code in zip(texts, each, strict=True)) for each in combinations]
    if len(parts) < len(_RANGES):
        dates = [_from_day_of_year(text) for text in dates]
    date = RawColumn("date", Cells.coded(codes, dates), parts[0].place, parts=tuple(parts))
    rest = [column for column in table.columns if column not in parts]
    hour = next((column for column in rest if column.place == parts[-1].place + 1), None)
    if hour and not hour.heading.concepts and not hour.heading.unit and _lies_within(hour, 0, 24):
        rest[rest.index(hour)] = replace(hour, title="hour")
    return table.with_columns([date, *rest])


def in_iso_form(text: str, time_format: str) -> str | None:
    try:
        moment = datetime.strptime(text, time_format)
    except (ValueError, re.error):
        return None
    return moment.isoformat() if re.search("%[HI]", time_format) else moment.date().isoformat()


def _with_format(table: RawTable, time_format: str, source: Source) -> RawTable:
    columns = list(table.columns)
    for place, column in enumerate(columns):
        if sum(bool(in_iso_form(text, time_format)) for text in column.cells.sample) * 2 > len(column.cells.sample):
            codes, texts = column.cells.distinct
            stamps = [in_iso_form(text, time_format) or text for text in texts.to_pylist()]
            columns[place] = replace(column, cells=Cells.coded(codes, stamps))
    if columns == table.columns:
        source.assume(f'No column fits time_format = "{time_format}", so that setting is not used.')
    return table.with_columns(columns)


def _titled_parts(table: RawTable) -> list[RawColumn]:
    parts = [column for name in ("year", "month", "day") if (column := table.find(HEADINGS[name]))]
    return parts if len(parts) == len(_RANGES) else []


def _untitled_parts(table: RawTable) -> list[RawColumn]:
    """A year, a month and a day side by side, under headings that are not known."""
    for place in range(min(len(table.columns) - len(_RANGES), _MAX_PLACE)):
        parts = table.columns[place : place + len(_RANGES)]
        if all(not c.heading.is_load and _lies_within(c, *span) for c, span in zip(parts, _RANGES, strict=True)):
            return parts
    return []


def _year_and_its_day(table: RawTable) -> list[RawColumn]:
    """A plain "Day" counts through the year only if it goes past the end of any month."""
    year, day = table.find(HEADINGS["year"]), table.find(HEADINGS["day_of_year"])
    if year and not day and (plain := table.find(HEADINGS["day"])) and not _lies_within(plain, *_RANGES[-1]):
        day = plain
    return [year, day] if year and day and _lies_within(day, 1, 366) else []


def _from_day_of_year(text: str) -> str:
    """Day 366 of a common year is no date, though `strptime` takes it for the next New Year's Day."""
    date = in_iso_form(text, "%Y-%j")
    return date if date and date[:4] == text[:4] else text.replace("-", " day ")


def _lies_within(column: RawColumn, lowest: int, highest: int) -> bool:
    numbers = [as_integer(text) for text in column.cells.sample]
    fitting = sum(bool(re.fullmatch(r"[0-9]{1,4}", text)) and lowest <= int(text) <= highest for text in numbers)
    return fitting > 0.9 * len(numbers)
