"""A calendar as people type it: a row an event."""

import re
from collections.abc import Iterator

from loadkin.ingest.calendars.events import BadEventError, CalendarEntry, as_contents
from loadkin.ingest.calendars.layout import Field, Layout, find_layout, scope_names
from loadkin.ingest.calendars.spans import Edge, find_order, has_year, read_edges, span_of
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.limits import MAX_EVENTS, too_large
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.date_parts import in_iso_form
from loadkin.ingest.tables.dates import order_in_heading
from loadkin.ingest.tables.heading import plain_words
from loadkin.ingest.tables.preamble import bare_id
from loadkin.ingest.tables.zone_names import is_zone
from loadkin.ingest.vocabulary import HEADINGS

SEPARATORS = ",;|\n、，"
"""These separate the values of one cell. A value that holds one is written in double quotes."""
_VALUE = re.compile(rf'\s*(?:"([^"]+)"\s*(?![^{SEPARATORS}])|([^{SEPARATORS}]+))')
_NOTHING = re.compile(r"(?i)[-–—]*|n/a|nat|null")
_YES, _NO = re.compile(r"(?i)true|yes|y|x|1(\.0)?"), re.compile(r"(?i)false|no|n|0(\.0)?")
_UNNAMED_EXCLUSION = "Excluded"

Row = tuple[str, ...]


def read_calendar(sheet: Sheet, source: Source) -> Contents | None:
    layout = find_layout(sheet, source)
    if layout is None:
        return None
    names = scope_names(layout.others)
    _explain(layout, names, source)
    rows, faults = dict(_rows(sheet, layout)), {}
    edges: dict[int, tuple[Edge, Edge]] = {}
    for number, row in rows.items():
        try:
            edges[number] = read_edges(*(_time_cell(row, each, source) for each in layout.times))
        except BadEventError as error:
            faults[number] = error
    written = [edge for both in edges.values() for edge in both]
    day_first = any(each.heading.says("day_first") for each in layout.fields)
    usual = order_in_heading(layout.start.heading) or ("dmy" if day_first else None)
    order, year = find_order(written, usual, bool(sheet.name), source), source.options.year
    if written and not any(map(has_year, written)):
        year = source.year("its dates have no year. Write one in each, unless all events start in the same year.")
    events = []
    for number, (first, last) in edges.items():
        try:
            start, end, in_utc = span_of(first, last, order, year, source)
            scope = _scope(rows[number], names)
            zone = scope.pop("timezone", [None])[0]
            if zone and not is_zone(zone):
                raise BadEventError(f'"{zone[:40]}" is no time zone such as Europe/London')
            exclude = _is_excluded(_cell(rows[number], layout.exclude))
            if not (name := _cell(rows[number], layout.event) or _UNNAMED_EXCLUSION * exclude):
                raise BadEventError(f'it has no name under "{layout.event.title if layout.event else "event"}"')
            events.append(CalendarEntry(name, start, end, "UTC" if in_utc else zone, scope, exclude))
        except BadEventError as error:
            faults[number] = error
    named = [f"{_title(number, _cell(rows[number], layout.event))}: {faults[number]}" for number in sorted(faults)]
    return as_contents("table", events, named, source)


def _rows(sheet: Sheet, layout: Layout) -> Iterator[tuple[int, Row]]:
    """Yields the rows with their numbers in the file.

    Blank rows, comments and repeats of the header are passed over.
    """
    titles, first = sheet.top[layout.header_row], layout.header_row + 1
    columns = sheet.columns_from(first)
    if columns and len(columns[0]) > MAX_EVENTS:
        raise too_large(f"it has {len(columns[0]):,} events", f"{MAX_EVENTS:,}")
    texts = [cells.distinct[1].take(cells.distinct[0]).to_pylist() for cells in columns if len(cells)]
    for number, row in enumerate(zip(*texts, strict=True), first + 1):
        if any(row) and not re.match(r"#(?!\d)", row[0]) and list(row[: len(titles)]) != titles:
            if sheet.separator == "," and any(row[len(titles) :]):  # The last cell has commas and lacks its quotes.
                row = (*row[: len(titles) - 1], ", ".join(filter(None, row[len(titles) - 1 :])))
            yield number, row + ("",) * (len(titles) - len(row))


def _cell(row: Row, field: Field | None) -> str:
    return "" if field is None else row[field.place]


def _is_excluded(cell: str) -> bool:
    if not (_YES.fullmatch(cell) or _NO.fullmatch(cell) or _NOTHING.fullmatch(cell)):
        raise BadEventError(f'"{cell[:40]}" under exclude is neither true nor false')
    return bool(_YES.fullmatch(cell))


def _time_cell(row: Row, field: Field | None, source: Source) -> str:
    text = "" if field is None or _NOTHING.fullmatch(row[field.place]) else row[field.place]
    notation = source.options.time_format
    return (text and notation and in_iso_form(text, notation)) or text


def _scope(row: Row, names: dict[Field, str]) -> dict[str, list[str]]:
    scope: dict[str, list[str]] = {}
    for field, name in names.items():
        cell = bare_id(row[field.place])
        if not (_NOTHING.fullmatch(cell) or cell == "*" or HEADINGS["everyone"].fullmatch(plain_words(cell))):
            values = [value for quoted, bare in _VALUE.findall(cell) if (value := quoted or bare.strip())]
            if values:
                scope[name] = list(dict.fromkeys([*scope.get(name, []), *values]))
    return scope


def _explain(layout: Layout, names: dict[Field, str], source: Source) -> None:
    uses = dict(zip([*layout.times, layout.event], ("start", "end", "start time", "end time", "event"), strict=True))
    uses[layout.exclude] = "whether its readings are excluded"
    for field, name in names.items():
        whom = f"whom it concerns, by {name}" if name in ("meter_id", "site_id") else None
        uses[field] = "time zone" if name == "timezone" else whom or "whom it concerns, if the register has this column"
    source.findings.columns |= {field.title: uses[field] for field in layout.fields}


def _title(number: int, name: str) -> str:
    return f"row {number}" + (f' ("{name[:60]}")' if name else "")
