"""Whether a table is a calendar, as against readings or a register, and which of its columns says what."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

from loadkin.errors import RefusedFileError
from loadkin.ingest.calendars.events import BadEventError
from loadkin.ingest.calendars.spans import Edge, holds_date, read_edges
from loadkin.ingest.containers.sheet import Sheet, sheet_of_rows
from loadkin.ingest.formats.register import read_register
from loadkin.ingest.source import OFFERED, Source, listed
from loadkin.ingest.tables.dates import day_of
from loadkin.ingest.tables.heading import Heading, plain_words, read_heading
from loadkin.ingest.tables.numbers import MISSING, is_number
from loadkin.ingest.tables.stamps import HOUR, is_time_of_day
from loadkin.ingest.vocabulary import HEADINGS

_MAX_TITLE_ROWS = 30
_MAX_COLUMNS = 60
_MAX_NUMERIC_COLUMNS = 8  # More are the hours of a row a day, or a column a meter.
_SAMPLE_ROWS = 40
_SURE_METER_RANK = 2
_MAX_EVENT_DAYS = 120  # Longer spans, one for each meter, are contracts or tenancies.


@dataclass(frozen=True, eq=False)
class Field:
    """A column, as far as the top of the sheet shows it."""

    place: int
    heading: Heading
    cells: list[str]

    @property
    def title(self) -> str:
        return self.heading.text

    @property
    def values(self) -> list[str]:
        return [cell for cell in self.cells if not re.match(MISSING, cell)]

    @property
    def side(self) -> str | None:
        if self.heading.says("bookkeeping"):
            return None
        sides = [side for side in ("start", "end") if self.heading.says(side) or self.is_named(f"event_{side}")]
        return sides[0] if len(sides) == 1 else None

    @property
    def is_exclusion(self) -> bool:
        return self.heading.plain in ("exclude", "excluded")

    def is_named(self, name: str) -> bool:
        return self.heading.matches(HEADINGS[name])

    def mostly(self, test: Callable[[str], object]) -> bool:
        return bool(self.values) and sum(bool(test(text)) for text in self.values) * 2 >= len(self.values)


@dataclass(frozen=True)
class Layout:
    header_row: int
    fields: list[Field]
    start: Field
    end: Field | None
    start_time: Field | None
    end_time: Field | None
    event: Field | None = None

    @property
    def times(self) -> list[Field | None]:
        return [self.start, self.end, self.start_time, self.end_time]

    @property
    def others(self) -> list[Field]:
        return [each for each in self.fields if each not in (*self.times, self.event, self.exclude)]

    @property
    def exclude(self) -> Field | None:
        return next((each for each in self.fields if each.is_exclusion), None)


def find_layout(sheet: Sheet, source: Source) -> Layout | None:
    """Returns the layout, or None if the sheet is no calendar.

    Only its top is looked at, so that another reader can still have it.
    """
    stated = source.options.calendar
    if stated is None and source.options.event_column:
        stated = True
    if stated is False:
        return None
    layout = None
    for number in range(min(len(sheet.top), _MAX_TITLE_ROWS)) if sheet.header_row is None else [sheet.header_row]:
        if layout and any(map(holds_date, sheet.top[number][:_MAX_COLUMNS])):
            break
        layout = _dated_layout(sheet.top, number, bool(stated)) or layout  # A title may look like a header.
    if layout and (stated or not _is_a_preamble(sheet.top, layout.header_row)):
        layout = replace(layout, event=_event_field(layout, source))
        if stated or _is_calendar(layout, source):
            return _complete(layout, source)
    if stated:
        raise RefusedFileError(
            "it has no column of dates under a heading such as start or date.\n"
            "A calendar needs the columns start, end and event."
        )
    return None


def scope_names(fields: list[Field]) -> dict[Field, str]:
    """The name that each column would have in the register: one of its fields, or else a label."""
    ranked = [(rank, each.place) for each in fields if (rank := _meter_rank(each)) is not None]
    meter = min(ranked)[1] if ranked and min(ranked)[0] <= _SURE_METER_RANK else None
    return {each: "meter_id" if each.place == meter else _register_field(each.title) or each.title for each in fields}


def _meter_rank(field: Field) -> int | None:
    return read_heading(_singular(field.title)).meter_rank


def _singular(title: str) -> str:
    return re.sub(r"\(s\)$|s$", "", title)


def _register_field(title: str) -> str | None:
    """Returns the register's field that a column of this title would fill, or None if it would be a label."""
    trial = Source("")
    read_register(sheet_of_rows([["meter_id", _singular(title)], ["a", ""]]), trial)
    use = trial.findings.columns.get(_singular(title), "label")
    return None if use == "label" else use


def _dated_layout(top: list[list[str]], number: int, stated: bool) -> Layout | None:
    """Takes the row for a header if it has a heading for the dates and none for measurements. Else returns None."""
    titles = top[number]
    if not 2 <= sum(map(bool, titles)) <= _MAX_COLUMNS or any(re.match(r"[-+]?\d", title) for title in titles):
        return None
    if titles[0].startswith("# "):
        return None
    rows = [row + [""] * len(titles) for row in top[number + 1 :] if any(row) and row != titles][:_SAMPLE_ROWS]
    fields = [Field(at, read_heading(title), [row[at] for row in rows]) for at, title in enumerate(titles) if title]
    if not stated and any(map(_is_measured, fields)):
        return None
    timed = [each for each in fields if each.side or _says_date(each)]
    clocks = [each for each in timed if each.mostly(_holds_time)]
    # A calendar may be empty or all wrong, so a heading that can mean nothing else is enough.
    dates = [each for each in timed if each not in clocks and any(map(holds_date, each.values))]
    bare = [each for each in timed if each.side and (dates or not each.heading.name)]
    dates += [each for each in bare if each not in (*dates, *clocks) and (not each.heading.name or not each.values)]
    dates += [] if rows else [each for each in timed if each not in dates]
    dates.sort(key=lambda each: not each.values)
    starts = [each for each in dates if each.side != "end"]
    if not starts:
        return None
    start = min(starts, key=lambda each: (not each.mostly(holds_date), each.side is None))
    return Layout(
        number,
        fields,
        start,
        next((each for each in dates if each.side == "end"), None),
        next((each for each in clocks if each.side != "end"), None),
        next((each for each in clocks if each.side == "end"), None),
    )


def _says_date(field: Field) -> bool:
    return (field.heading.says("time") or field.is_named("day")) and not field.heading.says("bookkeeping")


def _holds_time(text: str) -> bool:
    loose = re.fullmatch(
        r"(?i)[012]?\d([.h:][0-5]\d)? ?(h|uhr|[ap]m)?( ?[-–] ?[012]?\d([.h:][0-5]\d)? ?\w{0,3})?", text
    )
    return bool(loose or is_time_of_day(text) or HEADINGS["all_day"].fullmatch(plain_words(text)))


def _is_measured(field: Field) -> bool:
    heading = field.heading
    is_quantity = heading.is_load or heading.says("weather", "money")
    return is_quantity and (field.mostly(is_number) or (not field.values and not heading.says("money")))


def _event_field(layout: Layout, source: Source) -> Field | None:
    free = layout.others
    if label := source.options.event_column:
        if named := next((each for each in free if each.heading.plain == plain_words(label)), None):
            return named
        raise source.question(
            f'it has no column "{label}".', event_column=tuple(each.title for each in free) or ("event",)
        )
    worded = [each for each in free if not each.mostly(holds_date) and not each.mostly(_is_flag_or_number)]
    if source.options.calendar:
        worded += [each for each in free if each.heading.plain == "event"]
    for name in ("event", "description", "remark"):
        named_so = [each for each in worded if each.is_named(name)]
        if named := next((each for each in named_so if each.values or not layout.start.values), None):
            return named
    unknown = [each for each in _unclaimed(worded) if each.values]
    return unknown[0] if len(unknown) == 1 else None


def _unclaimed(fields: list[Field]) -> list[Field]:
    """Returns the fields that say neither whom an event concerns nor when it is."""
    return [
        each
        for each, name in scope_names(fields).items()
        if name == each.title and _meter_rank(each) is None and not _register_field(name)
        if not each.heading.says("calendar", "time")
    ]


def _is_flag_or_number(text: str) -> bool:
    return is_number(text) or text.lower() in ("true", "false", "yes", "no", "y", "n")


def _is_a_preamble(top: list[list[str]], number: int) -> bool:
    """Says whether a table of measurements follows, which makes a row such as "From,To,Report" its preamble."""
    for row in top[number + 1 : number + _MAX_TITLE_ROWS]:
        if sum(map(is_number, row[len(top[number]) : _MAX_COLUMNS])) > _MAX_NUMERIC_COLUMNS:
            return True
        if not any(map(holds_date, row[:_MAX_COLUMNS])):
            headings = [read_heading(cell) for cell in row[:_MAX_COLUMNS]]
            if any(each.says("time", "start") and not each.name for each in headings) and any(
                each.is_load or each.says("weather") for each in headings
            ):
                return True
    return False


def _is_calendar(layout: Layout, source: Source) -> bool:
    event, names = layout.event, scope_names(layout.others)
    sure = event is not None and event.is_named("event")
    numeric = [each for each in layout.others if each.mostly(is_number) and _meter_rank(each) is None]
    if numeric and _are_measurements(numeric, layout, sure):
        return False
    if not any(map(holds_date, layout.start.values)):  # Then only its headings can show it, and they must be plain.
        return sure or bool(event and event.is_named("description") and layout.end and not layout.start.values)
    if sure:
        return True
    if _is_a_series(layout):
        return False
    if {"latitude", "timezone"} & set(names.values()):  # With these, a building or a customer makes a register too.
        return not any(_meter_rank(each) is not None for each in layout.others) and event is not None
    if meter := next((each for each, name in names.items() if name == "meter_id"), None):
        return event is not None and not _is_a_register(layout, meter, source)
    return event is not None or (layout.end is not None and not numeric)


def _are_measurements(numeric: list[Field], layout: Layout, named_as_events: bool) -> bool:
    """Beside events, numbers may count their days, their visitors or the rows."""
    starts = layout.start.values
    if len(numeric) > _MAX_NUMERIC_COLUMNS or not any(map(holds_date, starts)):
        return True
    if not (unknown := _unclaimed(numeric)):
        return False
    if _is_a_series(layout) or len(set(starts)) * 2 < len(starts):
        return True
    whole = all(text.isdigit() for each in unknown for text in each.values)
    timed = any(first.seconds is not None for first, _ in _sampled_edges(layout))
    if named_as_events and layout.event and len(layout.event.values) * 2 > len(starts):
        return not whole and (timed or layout.end is None)
    return not whole or timed or layout.end is None


def _is_a_series(layout: Layout) -> bool:
    """Says whether the rows are mostly an hour or less apart."""
    times = dict.fromkeys((edge.text, edge.seconds) for edge, _ in _sampled_edges(layout) if edge.seconds is not None)
    is_close = [earlier[0] == later[0] and abs(earlier[1] - later[1]) <= HOUR for earlier, later in pairwise(times)]
    return sum(is_close) * 2 > len(is_close)


def _is_a_register(layout: Layout, meter: Field, source: Source) -> bool:
    """A register may have a description and the dates of a contract, and then lists each meter once."""
    ids = meter.values
    if not source.read_before:
        if len(set(ids)) < len(layout.start.values) or any(re.search("[,;]", text) for text in ids):
            return False
        days = [
            min(spans)
            for first, last in _sampled_edges(layout)
            if (spans := [span for order in ("dmy", "mdy") if (span := _days_between(first, last, order)) is not None])
        ]
        if len(ids) == len(layout.start.values) and (
            (days and median(days) <= _MAX_EVENT_DAYS) or (layout.start.side is None and not layout.start.heading.name)
        ):
            source.assume("It is taken for a calendar, though it lists each meter once.", calendar=True)
            return False
    source.assume("It has dates, but is not taken for a calendar. If it is one, set calendar = true.", calendar=False)
    return True


def _days_between(first: Edge, last: Edge, order: str) -> int | None:
    start, end = (edge.day and day_of(edge.day, edge.day.order or order, None) for edge in (first, last))
    return abs((end - start).days) if start and end else None


def _sampled_edges(layout: Layout) -> Iterator[tuple[Edge, Edge]]:
    for row in range(len(layout.start.cells)):
        with suppress(BadEventError):
            yield read_edges(*(each.cells[row] if each else "" for each in layout.times))


def _complete(layout: Layout, source: Source) -> Layout:
    if layout.event is None and layout.exclude and not _unclaimed(layout.others):
        return layout  # Excluded periods need no names.
    if layout.event is None:
        titles = [each.title for each in _unclaimed(layout.others)]
        if not titles:
            raise RefusedFileError("it looks like a calendar, but no column names the events.\nAdd a column event.")
        raise source.refusal(
            f"it looks like a calendar, but any of {listed(titles)} could name the events.",
            event_column=tuple(titles[:OFFERED]),
        )
    dated = [each for each in layout.others if each.mostly(holds_date) and not each.mostly(is_number)]
    if layout.end is None and (unknown := [each for each in dated if not each.heading.says("bookkeeping")]):
        raise RefusedFileError(
            f'the dates under "{unknown[0].title}" may be where its events end.\n'
            "Give the last day of each event in a column end, which may be left empty for events of one day."
        )
    return layout
