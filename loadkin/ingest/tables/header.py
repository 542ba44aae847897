"""Finding the table in a sheet: its preamble, its header, its data, and any further headers below."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pyarrow.compute as pc

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells, Sheet
from loadkin.ingest.tables.date_parts import in_iso_form
from loadkin.ingest.tables.dates import is_dated
from loadkin.ingest.tables.heading import plain_words, read_heading
from loadkin.ingest.tables.numbers import MISSING, is_number
from loadkin.ingest.tables.preamble import legends_in, meter_in
from loadkin.ingest.tables.stacked import block_column
from loadkin.ingest.tables.table import RawColumn, RawTable

_SURE_RUN = 5  # So many consecutive dated rows are data. A preamble has two or three.
_MAX_HEADER_ROWS = 4
_STAMP_COLUMNS = 40  # Stamps are sought in so many columns at either edge of a wide table.
_MAX_TITLE_LENGTH = 100
_MAX_BREAK_ROWS = 50_000
# Epoch seconds or finer, a date without separators, a spreadsheet's day number, or a year.
_NUMERIC_STAMP = re.compile(
    r"\d{9,19}([.,]\d+)?|(19|20)\d{6}([.,]0)?|[2-6]\d{4}([.,]\d+)?|(19|20)\d\d([.,]0)?|[\d.]+[eE]\+?(0?9|12)"
)

Row = list[str]


def find_tables(sheet: Sheet, time_format: str | None) -> list[RawTable]:
    """One table for each distinct header in the sheet."""
    if sheet.header_row is not None:
        return [table_at(sheet, sheet.header_row + 1, sheet.top[sheet.header_row], sheet.header_row)]
    first, anchor = _first_data_row(sheet.top, time_format)
    titles, header_row, first = _header_above(sheet.top, first, anchor)
    if titles and (earliest := sheet.top.index(sheet.top[header_row])) < header_row:  # A short block came first.
        header_row, first = earliest, earliest + first - header_row
    return _sections(table_at(sheet, first, titles, header_row), anchor)


def table_at(sheet: Sheet, first: int, titles: Row, header_row: int) -> RawTable:
    cells = sheet.columns_from(first)
    if not cells or not len(cells[0]):
        raise no_table(sheet.top)
    empty = Cells.coded(np.zeros(len(cells[0]), np.int8), [""]) if len(titles) > len(cells) else cells[0]
    legends = legends_in(sheet.top[:header_row])
    columns = [
        RawColumn(title, cells[place] if place < len(cells) else empty, place, legends.get(plain_words(title), ""))
        for place, title in enumerate([*titles, *[""] * (len(cells) - len(titles))])
    ]
    return RawTable(_with_repeats_marked(columns), sheet.top[:header_row], sheet.separator, first + 1)


def _with_repeats_marked(columns: list[RawColumn]) -> list[RawColumn]:
    firsts = {column.title: column for column in reversed(columns)}
    return [replace(column, is_repeat=firsts[column.title] is not column) for column in columns]


def no_table(top: list[Row]) -> RefusedFileError:
    filled = [row for row in top if any(row)]
    if not filled or (len(filled) == 1 and _is_header(filled[0])):
        return RefusedFileError("it holds no rows of data.\nExport or download it again.")
    return RefusedFileError(
        "no table of dated rows was found in it, and it is in no other format that Loadkin knows.\n"
        "Readings need a stamp and a value in each row, as in the columns meter_id, timestamp, kwh.\n"
        'If it has stamps in a notation of its own, give that in loadkin.toml, as in time_format = "%d-%m-%Y_%H%M".'
    )


def _is_header(row: Row) -> bool:
    return len(row) > 1 and all(len(cell) <= _MAX_TITLE_LENGTH and not is_number(cell) for cell in row)


def _first_data_row(top: list[Row], time_format: str | None) -> tuple[int, int]:
    """Returns the first row of data, and the column whose stamps gave it away."""
    filled = [(number, row) for number, row in enumerate(top) if any(row) and not row[0].startswith("# ")]
    width = max((len(row) for _, row in filled), default=0)
    places = [place for place in range(width) if min(place, width - 1 - place) < _STAMP_COLUMNS]
    runs: list[tuple[int, bool, int, int]] = []
    tests: tuple[Callable[[str], object], ...] = (
        lambda text: (time_format and in_iso_form(text, time_format)) or is_dated(text),
        _NUMERIC_STAMP.fullmatch,
    )
    for tier, is_stamp in enumerate(tests):
        for place in places:
            run: list[tuple[int, Row]] = []
            for number, row in [*filled, (0, [])]:
                if place < len(row) and row[place] and is_stamp(row[place]):
                    run.append((number, row))
                    if len(run) < _SURE_RUN:
                        continue
                if run:
                    numbers = any(is_number(cell) for _, row in run for at, cell in enumerate(row) if at != place)
                    runs.append((len(run) if numbers or len(run) == _SURE_RUN else 0, not tier, run[0][0], place))
                if len(run) == _SURE_RUN:
                    break
                run = []
        if any(length == _SURE_RUN for length, *_ in runs):
            break
    if not runs:
        raise no_table(top)
    # Of short runs, the last is the data; of long ones, the first.
    *_, first, place = max(runs, key=lambda run: (*run[:2], -run[2] if run[0] == _SURE_RUN else run[2], -run[3]))
    return first, place


def _header_above(top: list[Row], first: int, anchor: int) -> tuple[Row, int, int]:
    """The titles, the row at which the header starts, and that at which the data does."""
    used = {place for row in top[first : first + _SURE_RUN] for place, cell in enumerate(row) if cell}
    width = max(map(len, top[first : first + _SURE_RUN]))

    def score(number: int) -> float:
        row = top[number]
        named = sum(place in used and not _is_unit(cell) for place, cell in enumerate(row) if cell)
        title = read_heading(row[anchor]) if anchor < len(row) else read_heading("")
        timed = title.says("time", "calendar", "start", "end") and not title.name
        is_data = any(map(is_dated, row[:_STAMP_COLUMNS])) or (not timed and sum(map(is_number, row)) and named > 1)
        return named / len(used) + timed - bool(is_data) / 2 - sum(map(bool, row[width:])) / len(row) / 2

    above = [number for number in range(first) if any(top[number])][-(_MAX_HEADER_ROWS + _SURE_RUN) :]
    # A row further up must be clearly better, or a line of the preamble would be taken.
    main = max(above, key=lambda number: score(number) - 0.1 * sum(other > number for other in above), default=None)
    if main is None or (sum(map(bool, top[main])) < 2 and len(used) > 1 and top[main][min(anchor, len(top[main]) - 1)]):
        return [], first, first
    titles = [re.sub(r"^#\s+|\s*\n\s*", " ", cell).strip() for cell in top[main]]
    start = main + 1
    while start < first and not any(map(is_number, top[start])) and not any(map(is_dated, top[start])):
        lower = ["" if re.match(MISSING, cell) else cell for cell in top[start]]
        if any(lower[1:]):
            titles = _stacked(_spread(titles, lower), lower)
        start += 1
    named = [title for title in titles if title]
    if main and len(set(named)) < len(named) and any(top[main - 1][1:]):
        return _stacked(_spread(top[main - 1], titles), titles), main - 1, start
    return titles, main, start


def _is_unit(cell: str) -> bool:
    heading = read_heading(cell)
    return not heading.plain or (heading.unit is not None and not heading.name and not heading.concepts)


def _spread(upper: Row, lower: Row) -> Row:
    """A title in a merged cell holds for the columns to its right."""
    spread: Row = []
    # A title above the stamps is that of the whole table, unless tables with their own stamps stand side by side.
    first = 0 if lower and lower[0] and lower.count(lower[0]) > 1 else 1
    for title, below in zip_longest(upper, lower, fillvalue=""):
        spread.append(title or (spread[-1] if below and len(spread) > first else ""))
    return spread


def _stacked(upper: Row, lower: Row) -> Row:
    return [
        f"{above} ({below.strip('()[]')})" if above and below and _is_unit(below) else f"{above} {below}".strip()
        for above, below in zip_longest(upper, lower, fillvalue="")
    ]


def _sections(table: RawTable, anchor: int) -> list[RawTable]:
    """Blocks under a header or a preamble of their own, such as import and export, or files joined end to end."""
    codes, texts = table.columns[anchor].cells.distinct
    wordy = pc.match_substring_regex(texts, r"^\D*\pL{3}\D*$|^\D{12}").to_numpy(zero_copy_only=False)
    if not wordy.any() or wordy[codes].sum() > _MAX_BREAK_ROWS:
        return [table]
    blank = pc.equal(texts, "").to_numpy(zero_copy_only=False)
    numeric = pc.match_substring_regex(texts, r"^[\w-]+$").to_numpy(zero_copy_only=False) & (anchor > 0)
    undated = (wordy | blank | numeric)[codes]
    breaks = np.flatnonzero(undated if undated.sum() <= _MAX_BREAK_ROWS else wordy[codes])
    rows = dict(zip(breaks.tolist(), zip(*(c.cells.texts(breaks) for c in table.columns), strict=True), strict=True))
    key = (tuple(column.title for column in table.columns), meter_in(table.preamble))
    blocks, starts, preambles = [key], [0], {key: table.preamble}
    for number, row in rows.items():
        headings = [read_heading(cell) for cell in row if cell]
        if len(headings) < 2 or any(map(is_number, row)) or any(map(is_dated, row)):
            continue
        if row == key[0] or (
            any(h.says("time") for h in headings) and any(h.is_load or h.says("weather") for h in headings)
        ):
            top = number
            while top - 1 in rows and top > starts[-1]:
                top -= 1
            preamble = [list(rows[above]) for above in range(top, number)]
            key = (row, meter_in(preamble) or key[1])
            preambles.setdefault(key, preamble if meter_in(preamble) else preambles[blocks[-1]])
            blocks.append(key)
            starts.append(number + 1)
    if len(blocks) == 1:
        return [table]
    places = {key: place for place, key in enumerate(preambles)}
    owner = np.repeat([places[key] for key in blocks], np.diff([*starts, len(table)]))
    owner[np.array(starts[1:]) - 1] = -1
    tables = []
    for (titles, _), place, preamble in zip(places, places.values(), preambles.values(), strict=True):
        part = table.take(np.flatnonzero(owner == place))
        columns = [replace(column, title=title) for column, title in zip(part.columns, titles, strict=True)]
        blocks_of_rows = np.searchsorted(starts, np.flatnonzero(owner == place), side="right")
        columns += block_column(columns, anchor, blocks_of_rows)
        tables += [replace(part, columns=_with_repeats_marked(columns), preamble=preamble)] if len(part) else []
    return tables
