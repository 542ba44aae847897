"""iCalendar (RFC 5545) files, with their recurrences written out."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from itertools import islice, takewhile
from typing import Any
from zoneinfo import ZoneInfo

from dateutil.rrule import rrulestr

from loadkin.errors import RefusedFileError
from loadkin.ingest.calendars.events import BadEventError, CalendarEntry, as_contents
from loadkin.ingest.containers.encoding import to_utf8
from loadkin.ingest.limits import MAX_EVENTS, LimitError, check_document_size
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.zone_names import is_zone

# Fixed years, so that a file gives the same rows on whatever day it is read.
_FIRST_YEAR, _LAST_YEAR = 1970, 2060
_MAX_TIMES_A_DAY = 4
_DEFAULT_ZONE = "X-WR-TIMEZONE"

Recurrence = list[Any]
"""A VEVENT, followed by those that change single occurrences of it."""


def is_ics(content: bytes) -> bool:
    start = content[:200].replace(b"\0", b"")  # As UTF-16 has them between its letters.
    return bool(re.match(rb"(?i)[\s\xef\xbb\xbf\xff\xfe]*BEGIN:VCALENDAR", start))


def read_ics(content: bytes, source: Source) -> Contents:
    faults: list[str] = []
    prepared: list[tuple[Recurrence, Any]] = []
    expected = 0
    for calendar in _parse(content, source):
        for series in _series_of(calendar):
            with _noting_fault(series, faults):
                if (series_calendar := _prepared(series, calendar, source)) is not None:
                    expected += _count(series[0], MAX_EVENTS + 1 - expected)
                    prepared.append((series, series_calendar))
            _check_count(expected)
    events: list[CalendarEntry] = []
    for series, series_calendar in prepared:
        with _noting_fault(series, faults):
            events += _occurrences(series[0], series_calendar)
        _check_count(len(events))
    return as_contents("iCalendar", events, faults, source)


@contextmanager
def _noting_fault(series: Recurrence, faults: list[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        cause = error if isinstance(error, BadEventError) else f"it is not valid ({str(error)[:100]})"
        faults.append(f"{_title(series[0])}: {cause}")


def _check_count(events: int) -> None:
    if events > MAX_EVENTS:
        raise LimitError(
            f"its events recur more than {MAX_EVENTS:,} times in all, which is the limit.\n"
            "Give those that repeat for ever a last date, or export only the events that bear on load."
        )


def _count(event: Any, most: int) -> int:
    """Counts an event's occurrences up to `most`, which is many times quicker than writing them out."""
    rule = next(iter(_rules(event)), None)
    if rule is None:
        return 1
    last = min([datetime(_LAST_YEAR + 1, 1, 1), *(_on_clock(until, None) for until in rule.get("UNTIL", []))])
    text = ";".join(part for part in rule.to_ical().decode().split(";") if not part.startswith("UNTIL="))
    times = takewhile(lambda moment: moment <= last, rrulestr(text, dtstart=_on_clock(event.start, None)))
    return sum(1 for _ in islice((moment for moment in times if moment.year >= _FIRST_YEAR), most))


def _rules(event: Any) -> list[Any]:
    rules = event.get("RRULE", [])
    return rules if isinstance(rules, list) else [rules]


def _parse(content: bytes, source: Source) -> list[Any]:
    import icalendar

    check_document_size(len(content))
    if b"\0" not in content:  # A long line may be folded in the middle of a letter, which would hide its encoding.
        content = re.sub(rb"\r?\n[ \t]", b"", content)
    text = to_utf8(content, source).strip()
    remedy = "Export the calendar again."
    if not text.upper().endswith(b"END:VCALENDAR"):
        raise RefusedFileError(f"it does not end in END:VCALENDAR, so it may be cut short.\n{remedy}")
    _check_count(text.upper().count(b"BEGIN:VEVENT"))
    icalendar.use_zoneinfo()  # Forgets the zones that other files defined, perhaps under the same names.
    try:
        calendars = list(icalendar.Calendar.from_ical(text, multiple=True))
    except ValueError as error:
        raise RefusedFileError(f"it is not a valid iCalendar file ({str(error)[:200]}).\n{remedy}") from error
    if not calendars:
        raise RefusedFileError(f"one of its BEGIN lines has no END.\n{remedy}")
    return calendars


def _series_of(calendar: Any) -> Iterator[Recurrence]:
    """Groups events by UID. Some programs give all events one UID, so only a higher SEQUENCE marks a revision."""
    by_uid: dict[str, Recurrence] = {}
    for number, event in enumerate(calendar.walk("VEVENT")):
        by_uid.setdefault(str(event.get("UID") or number), []).append(event)
    for events in by_uid.values():
        changes = [event for event in events if "RECURRENCE-ID" in event]
        mains = [event for event in events if "RECURRENCE-ID" not in event]
        newest = max(map(_sequence, mains), default=0)
        yield from [[main, *changes] for main in mains if _sequence(main) == newest] or [changes]


def _sequence(event: Any) -> int:
    return number if isinstance(number := event.get("SEQUENCE"), int) else 0


def _prepared(series: Recurrence, calendar: Any, source: Source) -> Any:
    """Checks a series, and returns a calendar that holds it alone, or None if it is cancelled."""
    import icalendar

    main = series[0]
    if str(calendar.get("METHOD")).upper() == "CANCEL" or (_is_cancelled(main) and "RECURRENCE-ID" not in main):
        return None
    series_calendar = icalendar.Calendar()
    if is_zone(zone := str(calendar.get(_DEFAULT_ZONE, ""))):
        series_calendar[_DEFAULT_ZONE] = zone
    for event in series:
        _check_times(event, source)
        series_calendar.add_component(event)
    for rule in _rules(main):
        _prepare_rule(rule, main.start, source)
    return series_calendar


def _occurrences(main: Any, series_calendar: Any) -> list[CalendarEntry]:
    import recurring_ical_events

    occurrences = recurring_ical_events.of(series_calendar).between(_FIRST_YEAR, _LAST_YEAR + 1)
    if not occurrences and not _FIRST_YEAR <= main.start.year <= _LAST_YEAR:
        raise BadEventError(f"it lies outside the years {_FIRST_YEAR} to {_LAST_YEAR}")
    return [_as_event(each, main) for each in occurrences if not _is_cancelled(each)]


def _is_cancelled(event: Any) -> bool:
    return str(event.get("STATUS")).upper() == "CANCELLED"


def _check_times(event: Any, source: Source) -> None:
    """Rejects faulty times, which the libraries would pass over and turn into other times than were meant."""
    if _is_cancelled(event) and "DTSTART" not in event:
        event["DTSTART"] = event["RECURRENCE-ID"]
    for name, cause in event.errors:
        if name in (None, "DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "RECURRENCE-ID"):
            raise BadEventError(f"its {name or 'text'} cannot be read ({cause[:100]})")
    if "DTSTART" not in event:
        raise BadEventError("it has no start")
    if "EXRULE" in event:
        raise BadEventError("it has an EXRULE, which iCalendar has dropped. List the exceptions as dates")
    start, zone = event["DTSTART"].dt, event["DTSTART"].params.get("TZID")
    if zone and isinstance(start, datetime) and start.tzinfo is None:
        source.assume(f'The time zone "{zone[:60]}" is not known, so its events are on each meter\'s own clock.')
    end = event["DTEND"].dt if "DTEND" in event else start + event["DURATION"].dt if "DURATION" in event else start
    if _on_clock(end, _zone_of(start)) < _on_clock(start, _zone_of(start)):
        raise BadEventError("it ends before it starts")


def _prepare_rule(rule: Any, start: date, source: Source) -> None:
    """Rejects a rule that would give too many occurrences, and makes an UNTIL with no time take in its whole day."""
    times_a_day = len(rule.get("BYHOUR", [0])) * len(rule.get("BYMINUTE", [0])) * len(rule.get("BYSECOND", [0]))
    if rule["FREQ"][0] in ("SECONDLY", "MINUTELY", "HOURLY") or times_a_day > _MAX_TIMES_A_DAY:
        raise BadEventError(f"it repeats by the hour, or more than {_MAX_TIMES_A_DAY} times a day")
    if rule.get("INTERVAL", [1])[0] < 1:
        raise BadEventError("it repeats at an interval of less than 1")
    until = rule.get("UNTIL", [None])[0]
    if until and isinstance(start, datetime) and not isinstance(until, datetime):
        last = datetime.combine(until, time(23, 59, 59), start.tzinfo)
        rule["UNTIL"] = [last.astimezone(UTC) if start.tzinfo else last]
    if until.year > _LAST_YEAR if until else "COUNT" not in rule:
        source.assume(f"Events that go on repeating are listed to the end of {_LAST_YEAR}.")


def _as_event(occurrence: Any, main: Any) -> CalendarEntry:
    name = str(occurrence.get("SUMMARY") or main.get("SUMMARY") or "").strip()
    first, last = occurrence["DTSTART"].dt, occurrence["DTEND"].dt
    zone = _zone_of(first)
    start, end = _on_clock(first, zone), _on_clock(last, zone)
    if end == start and not isinstance(first, datetime):  # As programs write a single day, against the standard.
        end += timedelta(days=1)
    if not name or end <= start:
        raise BadEventError("it has no length" if name else "it has no name")
    return CalendarEntry(name, start, end, zone)


def _zone_of(moment: date) -> str | None:
    """A zone that only the file defines has no name that others know, so its times are given in UTC."""
    zone = getattr(moment, "tzinfo", None)
    return zone and (name if is_zone(name := getattr(zone, "key", None) or "") else "UTC")


def _on_clock(moment: date, zone: str | None) -> datetime:
    if not isinstance(moment, datetime):
        return datetime.combine(moment, time())
    return (moment.astimezone(ZoneInfo(zone)) if zone and moment.tzinfo else moment).replace(tzinfo=None)


def _title(event: Any) -> str:
    day = getattr(event.get("DTSTART"), "__dict__", {}).get("dt")
    name = str(event.get("SUMMARY") or event.get("UID") or "")[:60]
    return f'the event "{name}"' + (f" of {day:%Y-%m-%d}" if isinstance(day, date) else "")
