"""Tables with a row a day and a column for each interval, turned into a row a reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import DAY
from loadkin.ingest.tables.heading import NEVER_LOAD, Heading, read_heading
from loadkin.ingest.tables.numbers import holds_numbers, read_numbers
from loadkin.ingest.tables.stamps import HOUR, read_time
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import date_columns
from loadkin.ingest.tables.units import LIKELY_UNITS
from loadkin.ingest.tables.weather_columns import TEMPERATURE
from loadkin.ingest.vocabulary import HEADINGS

_MIN_COLUMNS = 23
_MAX_LIKELY_KWH = 10_000  # Values that are mostly larger are as likely Wh, or the MW of a grid.
_INTERVALS = (HOUR, 1800, 900, 600, 300)
_CLOCK = r"\d\d?[:.h]\d\d(?::\d\d)?(?: ?[ap]m)?|\d\d? ?[ap]m"
_TIMED = re.compile(rf"(\D*?)({_CLOCK})(?:\s*(?:-|–|to|bis)\s*({_CLOCK}))?(\D*)")
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(?:\s*[-–]\s*(\d\d?))?(\D*)")
_REPEAT_MARK = r"^ ?([abx*]|bis|dst)(?![a-z])"

Block = list[tuple[RawColumn, int]]
"""Columns, each with the number or the time of day in its title."""


def as_long_table(table: RawTable, source: Source) -> RawTable | None:
    """Returns the table with a row a reading, or None unless it has a row a day."""
    if len(table.columns) <= _MIN_COLUMNS:
        return None
    blocks = {key: block for key, block in _blocks(table).items() if len(block) >= _MIN_COLUMNS}
    taken = {column for block in blocks.values() for column, _ in block}
    rest = [column for column in table.columns if column not in taken]
    dates = date_columns(table.with_columns(rest)) if blocks and rest else []
    if not dates or any(
        re.search(r"(?<![\d:+-])(?!0?0:00|12:00(:00)? ?AM)\d\d?:\d\d", t) for t in dates[0].cells.sample
    ):
        return None
    if any(
        any(column.heading.matches(each) for each in (HEADINGS["hour"], "time|period|uhrzeit|zeit|tijd"))
        and " " not in column.heading.plain
        and column not in dates
        for column in rest
    ):
        return None
    blocks = {key: block for key, block in blocks.items() if _is_load(_title(key))}
    if not blocks:
        return None
    _ask_if_weather(blocks, rest, source)
    slots = {key: _slots(block, key[0], source) for key, block in blocks.items()}
    intervals = {interval for interval, _ in slots.values()}
    if len(intervals) > 1:
        raise RefusedFileError("its blocks of columns have intervals of different lengths.\nSave each in its own file.")
    interval, numbers = next(iter(slots.values()))
    spill = [
        c
        for c in rest
        if not c.title and c.place > max(t.place for t in table.columns if t.title) and holds_numbers(c.cells)
    ]
    rows = np.repeat(np.arange(len(table)), len(numbers) + len(spill))
    kept = [c for c in rest if c in dates or (c not in spill and (not holds_numbers(c.cells) or not _is_amount(c)))]
    long = table.with_columns(kept).take(rows)
    numbers = numbers + [numbers[-1] + 1 + place for place in range(len(spill))]
    names = sorted(set(numbers))
    codes = np.tile([names.index(number) for number in numbers], len(table))
    columns = [*long.columns, RawColumn("period", Cells.coded(codes, list(map(str, names))), len(table.columns))]
    unit: str | None = "kWh"
    for key, block in blocks.items():
        block_columns = [column for column, _ in block] + (spill if len(blocks) == 1 else [])
        grid = np.full((len(table), len(numbers)), np.nan)
        grid[:, : len(block_columns)] = _values(block_columns, table, source)[:, : len(numbers)]
        extra = np.array([number * interval > DAY or number in numbers[:place] for place, number in enumerate(numbers)])
        # Spare columns for the long day are often filled with zeros on every other day.
        grid[np.ix_(~(np.nan_to_num(grid[:, extra]) != 0).any(axis=1), extra)] = np.nan
        if (grid > _MAX_LIKELY_KWH).sum() * 2 > np.isfinite(grid).sum() and not source.read_before:
            unit = None
        title = _title(key)
        name = f"value {title.text}" if title.is_load else "value"
        columns.append(RawColumn(name, Cells(pa.array(grid.ravel(), from_pandas=True)), -1, parts=tuple(block_columns)))
    convention = {"name": "day_rows", "unit": unit, "interval_seconds": interval, "cumulative": False}
    return replace(long, columns=columns).following(**convention)


def _ask_if_weather(blocks: dict[tuple[str, str, str], Block], rest: list[RawColumn], source: Source) -> None:
    """Weather stations publish a row a day too."""
    options = source.options
    if source.read_before or options.unit or options.weather_columns or any(_title(key).is_load for key in blocks):
        return
    for column in rest:
        if column.heading.matches(HEADINGS["site"]) and column.heading.meter_rank is None:
            raise source.question(
                f"{column} suggests weather, and nothing says what its values are.",
                ("If they are load", {"meter_column": (column.label,), "unit": LIKELY_UNITS}),
                weather_columns=({TEMPERATURE: "value"},),
            )


def _blocks(table: RawTable) -> dict[tuple[str, str, str], Block]:
    """Columns whose titles differ only in a time or a number."""
    blocks: dict[tuple[str, str, str], Block] = {}
    for column in table.columns:
        title = column.title.lower()
        if match := _TIMED.fullmatch(title):
            time = read_time(re.sub(r"(?<=\d)[.h](?=\d\d)", ":", match[2]))
            kind, number = "range" if match[3] else "time", time[0] if time else -1
        elif match := _NUMBERED.fullmatch(title):
            kind, number = ("range", int(match[2]) * HOUR) if match[3] else ("number", int(match[2]))
        else:
            continue
        blocks.setdefault((kind, match[1], re.sub(_REPEAT_MARK, "", match[4])), []).append((column, number))
    return {key: block[::-1] if _descends(block) else block for key, block in blocks.items()}


def _descends(block: Block) -> bool:
    return bool(np.sign(np.diff([number for _, number in block])).sum() < 0)


def _title(key: tuple[str, str, str]) -> Heading:
    return read_heading(re.sub(r"[\W_]+", " ", f"{key[1]} {key[2]}").strip())


def _is_load(title: Heading) -> bool:
    return not title.says(*NEVER_LOAD, "weather") and not title.matches(r".*(status|quality|flag).*")


def _slots(block: Block, kind: str, source: Source) -> tuple[int, list[int]]:
    """The length of an interval, and each column's place in the day, from 1."""
    numbers = [number for _, number in block]
    if kind == "number" and max(numbers) > 300:  # Times without a colon.
        kind, numbers = "time", [number // 100 * HOUR + number % 100 * 60 for number in numbers]
    if kind == "number":
        interval = next((interval for interval in _INTERVALS if 0 <= len(set(numbers)) * interval - DAY <= HOUR), 0)
        slots = [number + (min(numbers) == 0) for number in numbers]
    else:
        interval = int(pd.Series(np.diff(numbers)).mode().iloc[0])
        numbers[-1] = numbers[-1] or DAY
        at_end = kind == "time" and ((numbers[0] == interval and numbers[-1] >= DAY) or source.options.stamp == "end")
        slots = [number // max(interval, 1) + (not at_end) for number in numbers]
    if interval not in _INTERVALS or min(slots) != 1 or slots[0] != 1 or max(slots) * interval > DAY + HOUR:
        raise RefusedFileError(
            f'its columns, from "{block[0][0].title}" to "{block[-1][0].title}", do not make up a day from midnight.\n'
            "Save it with a row a reading: meter_id, timestamp, kwh."
        )
    source.assume(f'Each row is a day, and "{block[0][0].title}" is the interval that starts at midnight.')
    return interval, slots


def _values(columns: list[RawColumn], table: RawTable, source: Source) -> np.ndarray:
    """All cells together settle the decimal mark, which one column of a few days may not."""
    if any(column.cells.is_number for column in columns):
        return np.column_stack([read_numbers(column, table, source) for column in columns])
    cells = Cells(
        pa.chunked_array([chunk.cast(pa.string()) for column in columns for chunk in column.cells.array.chunks])
    )
    stacked = replace(
        table, row_numbers=np.tile([table.row_number(row) - table.first_row for row in range(len(table))], len(columns))
    )
    return read_numbers(RawColumn("values", cells, 0), stacked, source).reshape(len(columns), -1).T


def _is_amount(column: RawColumn) -> bool:
    """Says whether a numeric column holds an amount, such as a daily total or peak, as against an id."""
    heading = column.heading
    return heading.meter_rank is None and not any(heading.matches(HEADINGS[name]) for name in ("unit", "site"))
