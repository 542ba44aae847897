"""When a typed event starts and ends, from dates, times of day and ranges of either."""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

from loadkin.errors import RefusedFileError
from loadkin.ingest.calendars.events import BadEventError
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import DAY, WrittenDate, day_of, split_date
from loadkin.ingest.tables.heading import plain_words
from loadkin.ingest.tables.notations import usual_text
from loadkin.ingest.tables.stamps import EXCEL_EPOCH_DAYS, read_offset, read_time
from loadkin.ingest.vocabulary import HEADINGS

_TO = r"\s*[–—~]\s*|\s+(?:-|to|until|till?|through|bis|au?|à|al|até|tot|t/m|do|по)\s+"
_TIME_STARTS = re.compile(r"(?i)(?<![\d:])\d\d?(:\d\d| ?[ap]\.?m\b)")
_DAY_RANGES = (
    # 25-29 May 2025, and 25.-29.05.2025
    (
        rf"(\d\d?)(?:\.|st|nd|rd|th)?(?:-|{_TO})(\d\d?)(\.\d\d?\.\d*|(?:\.|st|nd|rd|th)? ?[^\W\d]{{3}}.*)",
        r"\1\3",
        r"\2\3",
    ),
    # May 25-29, 2025
    (rf"([^\W\d]{{3,}}\.? )(\d\d?)(?:-|{_TO})(\d\d?)(,? \d{{4}}|)", r"\1\2\4", r"\1\3\4"),
)
_ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


@dataclass(frozen=True)
class Edge:
    """The start or the end of an event, as written."""

    text: str = ""
    day: WrittenDate | None = None
    seconds: int | None = None
    offset: int | None = None
    padded: bool = False
    """Whether the time is 00:00:00 in the date's own cell, which is how programs write a bare date."""


def read_edges(start: str, end: str, start_time: str, end_time: str) -> tuple[Edge, Edge]:
    """Reads the start and the end from the cells of a row. A range may stand in place of the start, or of its time."""
    if not end and (both := _range_in(start)):
        start, end = both
    if not end_time and len(times := re.split(f"-|{_TO}", start_time)) == 2:
        start_time, end_time = times
    if end in ("", start):
        start_time, end_time = _with_am_or_pm(start_time, end_time)
    first, last = _edge(start, start_time), _edge(end, end_time)
    if first.day is None:
        raise BadEventError("it has no date on which it starts")
    return first, last


def find_order(edges: list[Edge], usual: str | None, in_workbook: bool, source: Source) -> str:
    """Finds the order of day and month.

    Events are too few and far apart to show it by their spacing, as readings do.
    """
    days = {edge.text: edge.day for edge in edges if edge.day}
    open_days = {text: day for text, day in days.items() if day.order is None}
    if source.options.date_order or not open_days:
        return source.options.date_order or "dmy"
    example, written = next(iter(open_days.items()))
    orders = ["dmy", "mdy", *(["ymd"] if written.short_year and written.separator == "-" else [])]
    leap_year = 2000  # For dates that have none.
    read = {order: [day_of(day, order, leap_year) for day in open_days.values()] for order in orders}
    legible = [any(each) for each in zip(*read.values(), strict=True)]
    fitting = [order for order in orders if list(map(bool, read[order])) == legible]
    if not fitting:
        raise source.question(
            "it mixes day-first and month-first dates. Write them all one way, or else those of the other are misread.",
            date_order=tuple(orders),
        )
    if in_workbook and len(fitting) == 1 and _is_half_converted(list(days.values())):
        raise RefusedFileError(
            f"the spreadsheet did not take {example} for a date, so it may have swapped day and month in the others.\n"
            "Type all its dates again, in the form 2025-05-25."
        )
    if all(read[order] == read[fitting[0]] for order in fitting):
        return fitting[0]
    if (usual := usual or ("dmy" if written.separator == "." else None)) in fitting:
        source.assume(
            f"Dates such as {example} are read {_ORDERS[usual]}, as is usual for such a file.", date_order=usual
        )
        return str(usual)
    raise source.question(f"the dates could be day-first or month-first ({example}).", date_order=tuple(fitting))


def span_of(first: Edge, last: Edge, order: str, year: int | None, source: Source) -> tuple[datetime, datetime, bool]:
    """The start, the exclusive end, and whether they are in UTC. `year` serves where neither date has one."""
    first_day, last_day = _days(first, last, order, year)
    start = datetime.combine(first_day, time()) + timedelta(seconds=first.seconds or 0)
    seconds = DAY if last.seconds is None or last.seconds >= DAY - 60 else last.seconds
    if last.seconds == 0 and not first.seconds:
        if last.padded or last_day == first_day:
            seconds = DAY
            source.assume("From midnight to a date at 00:00:00 is taken for whole days, that date included.")
        else:
            source.assume("An end at 00:00 is the start of its date. To include that day, write the date alone.")
    end = datetime.combine(last_day, time()) + timedelta(seconds=seconds)
    if last.day is None and end < start:  # From 22:00 to 06:00.
        end += timedelta(days=1)
    if offsets := [edge.offset for edge in (first, last) if edge.offset is not None]:
        start, end = start - timedelta(seconds=offsets[0]), end - timedelta(seconds=offsets[-1])
    if end <= start:
        raise BadEventError("it ends before it starts" if end < start or last_day < first_day else "it has no length")
    return start, end, bool(offsets)


def has_year(edge: Edge) -> bool:
    return edge.day is not None and edge.day.numbers[2] is not None


def holds_date(text: str) -> bool:
    try:
        return bool(read_edges(text, "", "", ""))
    except BadEventError:
        return False


def _days(first: Edge, last: Edge, order: str, year: int | None) -> tuple[date, date]:
    """A date with no year takes that of the other, so that the event runs forward: 22 December to 5 January 2026."""

    def day(edge: Edge, default_year: int | None) -> date:
        if edge.day and (parsed_day := day_of(edge.day, edge.day.order or order, default_year)):
            return parsed_day
        raise BadEventError(f'"{edge.text[:40]}" {"is no date" if default_year or has_year(edge) else "has no year"}')

    if has_year(last) and not has_year(first):
        end = day(last, None)
        start = day(first, end.year)
        return day(first, end.year - 1) if start.month > end.month else start, end
    start = day(first, year)
    end = day(last, start.year) if last.day else start
    return start, day(last, start.year + 1) if end.month < start.month else end


def _range_in(text: str) -> tuple[str, str] | None:
    for pattern, first, last in _DAY_RANGES:
        if match := re.fullmatch(pattern, text, re.IGNORECASE):
            return match.expand(first), match.expand(last)
    if len(parts := re.split(_TO, text, flags=re.IGNORECASE)) == 2:
        return parts[0], parts[1]
    # A bare hyphen parts two dates that have none of their own, or two times. After a T or seconds it is an offset.
    tight = re.fullmatch(r"(?i)([^-]*\d[./ ][^-]+)-([^-]+)|([^t]+ \d\d?:\d\d)-(\d\d?:\d\d)", text)
    return (tight[1] or tight[3], tight[2] or tight[4]) if tight else None


def _with_am_or_pm(first: str, last: str) -> tuple[str, str]:
    """Reads 1-5pm as an afternoon, and 9-5 as a working day."""
    hours = [re.fullmatch(r"(?i)([1-9]|1[0-2])([:.]\d\d)? ?(pm)?", text.strip()) for text in (first, last)]
    if not (hours[0] and hours[1]) or hours[0][3]:
        return first, last
    wraps = int(hours[0][1]) % 12 > int(hours[1][1]) % 12
    if hours[1][3]:
        return first if wraps else f"{first}pm", last
    return first, f"{last}pm" if wraps or hours[0][1] == "12" else last


def _edge(cell: str, time_cell: str) -> Edge:
    text = _from_serial(cell) or cell
    if split_date(text) is None:  # Else 25.05. might pass for a time of day.
        text = usual_text(text)
    time_starts = match.start() if (match := _TIME_STARTS.search(text)) else len(text)
    day_text, time_text = re.sub(r"(?i)([\s,@-]|(?<=\d)t|\bat\b|\bum\b)+$", "", text[:time_starts]), text[time_starts:]
    edge = Edge(day_text, split_date(day_text) if day_text else None)
    if day_text and edge.day is None:
        raise BadEventError(f'"{cell[:40]}" is no date')
    if time_cell and not HEADINGS["all_day"].fullmatch(plain_words(time_cell)):
        hour_alone = re.sub(r"(?i)^(\d\d?) ?(h|uhr)?$", r"\1:00", time_cell.strip())
        return _timed(edge, re.sub(r"^(\d\d?)[.h](\d\d)", r"\1:\2", usual_text(hour_alone, dated=False)))
    return replace(_timed(edge, time_text), padded=time_text.startswith("00:00:00")) if time_text else edge


def _timed(edge: Edge, text: str) -> Edge:
    seconds, rest = read_time(text.lower()) or (None, "")
    offset = read_offset(rest) if rest else None
    if seconds is None or seconds > DAY or (rest and offset is None):
        raise BadEventError(f'"{text[:40]}" is no time of day')
    return replace(edge, seconds=seconds, offset=offset)


def _from_serial(text: str) -> str | None:
    """A spreadsheet's day number, from a cell that has lost its format."""
    if not re.fullmatch(r"[3-6]\d{4}(\.\d+)?", text):
        return None
    moment = datetime(1970, 1, 1) + timedelta(minutes=round((float(text) - EXCEL_EPOCH_DAYS) * 1440))
    return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _is_half_converted(days: list[WrittenDate]) -> bool:
    """A spreadsheet set to the other order turns days 1 to 12 into wrong dates, and leaves the rest as text."""
    converted = [(day.numbers[1], day.numbers[2] or 0) for day in days if day.order == "ymd"]
    left = [max(day.numbers[:2]) for day in days if day.order is None]
    return min(left) > 12 and all(day <= 12 for _, day in converted) and any(month != day for month, day in converted)
