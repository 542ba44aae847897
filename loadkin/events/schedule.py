"""The calendar matched to the meters: which events each series has, and in which hours."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from loadkin.events.kinds import TERM, is_closure, kind_of
from loadkin.events.matching import Register
from loadkin.schemas.table import SeriesKey
from loadkin.text import day_text
from loadkin.times import EARLIEST_YEAR, HOUR, LATEST_YEAR, MINUTE, hour_offsets

NO_EVENT = -1
_EVERYONE = 0
_LATEST = pd.Timestamp(LATEST_YEAR, 1, 1)  # "Until further notice" is often written as the year 9999.
_MID_HOUR = 29 * MINUTE  # An hour belongs to the event that has most of it, and a tie goes to its first half.


@dataclass(frozen=True)
class Event:
    name: str
    kind: int
    """Its place in `Schedule.kinds`."""
    start: pd.Timestamp
    end: pd.Timestamp
    timezone: str | None

    def in_utc(self, meters_zone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
        start, end = (
            time.tz_localize(self.timezone or meters_zone, ambiguous=True, nonexistent="shift_forward")
            for time in (self.start, self.end)
        )
        return start.tz_convert("UTC"), end.tz_convert("UTC")


@dataclass(frozen=True)
class Schedule:
    """An audience is the set of series that some events concern. The first is everyone."""

    kinds: Sequence[str] = ()
    events: Sequence[Sequence[Event]] = ((),)
    """The events by audience."""
    audiences: Mapping[SeriesKey, Sequence[int]] = field(default_factory=dict)
    """The audiences of each series, beside the first."""
    problems: Sequence[str] = ()
    """A sentence for each event that matches no meter or cannot be used, and each column that was ignored."""
    excluded: Sequence[Sequence[Event]] = ((),)
    """By audience, the periods whose readings are not to be used. They are no events, and have no kind."""

    @classmethod
    def of(cls, calendar: pd.DataFrame, meters: pd.DataFrame) -> "Schedule":
        """Matches rows of `calendar` to `meters`.

        Pass all meters, since among a few a real column could pass for a note.
        """
        if not len(calendar):
            return cls()
        register, keys = Register.of(meters), list(zip(meters.meter_id, meters.carrier, strict=True))
        calendar = calendar.assign(event=calendar.event.fillna(""), exclude=calendar.exclude.eq(True))
        restrictions = {text: _restrictions(text) for text in calendar.applies_to.fillna("{}").unique()}
        meant = _unknown_columns(register, [entry for entry in restrictions.values() if entry])
        problems = [
            f'The calendar\'s column "{column}" was ignored, since the register has no such column. '
            "To say whom an event concerns, name it meter_id, site_id or as a column of the register."
            for column, known in meant.items()
            if known is None
        ]
        kinds = sorted({kind_of(name) for name in calendar.event[~calendar.exclude]})
        places = {kind: place for place, kind in enumerate(kinds)}
        events: list[list[Event]] = [[]]
        excluded: list[list[Event]] = [[]]
        audiences: dict[SeriesKey, list[int]] = {}
        matched: dict[str, tuple[int | None, list[str]]] = {}

        def audience_of(given: Mapping[str, list[str]] | None) -> tuple[int | None, list[str]]:
            if given is None:
                return None, ["Whom it concerns cannot be read."]
            if slips := [column for column in given if meant.get(column)]:
                return None, [
                    f'The register has no column "{entry}". Did you mean "{meant[entry]}"?' for entry in slips
                ]
            known = {column: values for column, values in given.items() if column not in meant}
            if (text := repr(known)) not in matched:
                rows, missing = register.match(known)
                matched[text] = (_EVERYONE if rows is None else len(events) if len(rows) else None), missing
                if rows is not None and len(rows):
                    for row in rows.tolist():
                        audiences.setdefault(keys[row], []).append(len(events))
                    events.append([])
                    excluded.append([])
            return matched[text]

        faults: dict[tuple[str, str], list[str]] = {}
        for row in calendar.sort_values(["start", "end", "event"]).itertuples():
            zone = row.timezone if isinstance(row.timezone, str) and row.timezone else None
            audience, missing = audience_of(restrictions[row.applies_to if pd.notna(row.applies_to) else "{}"])
            label = f'"{row.event}"'
            if fault := _fault_of(row.start, row.end, zone):
                faults.setdefault((label, f"was left out. {fault}"), []).append("")
                continue
            if missing:
                verdict = "matches no meter." if audience is None else "matches only some of the meters it names."
                faults.setdefault((label, " ".join([verdict, *missing])), []).append(day_text(row.start))
            if audience is not None:
                start, end = max(row.start, pd.Timestamp(EARLIEST_YEAR, 1, 1)), min(row.end, _LATEST)
                listed, kind = (excluded, NO_EVENT) if row.exclude else (events, places[kind_of(row.event)])
                listed[audience].append(Event(row.event, kind, start, end, zone))
        for (label, fault), days in faults.items():
            when = f" ({days[0]}{f' and {len(days) - 1:,} more' * (len(days) > 1)})" if days[0] else ""
            problems.append(f"The event {label}{when} {fault}")
        return cls(kinds, events, audiences, problems, excluded)

    def __bool__(self) -> bool:
        return any(self.events)

    @cached_property
    def exclusions(self) -> "Schedule":
        """A schedule that has the excluded periods for its events."""
        return Schedule((), self.excluded, self.audiences)

    def only(self, series: pd.DataFrame) -> "Schedule":
        """Returns the schedule of just these rows of `meters`, which is cheap to send to a worker."""
        keys = zip(series.meter_id, series.carrier, strict=True)
        return replace(self, audiences={key: self.audiences[key] for key in keys if key in self.audiences}, problems=())

    @cached_property
    def _spans(self) -> dict[tuple[int, str], np.ndarray]:
        return {}

    def spans(self, audience: int, zone: str) -> np.ndarray:
        """[events, 2] the start and end of the audience's events for meters in this zone, as UTC microseconds."""
        if (audience, zone) not in self._spans:
            times = [time.value // 1000 for event in self.events[audience] for time in event.in_utc(zone)]
            self._spans[audience, zone] = np.array(times, np.int64).reshape(-1, 2)
        return self._spans[audience, zone]

    def groups(self, series: pd.DataFrame) -> dict[tuple[str, tuple[int, ...]], list[int]]:
        """The places among these rows of `meters` that share a zone and audiences, and so have the same events."""
        groups: dict[tuple[str, tuple[int, ...]], list[int]] = {}
        columns = (series[name].tolist() for name in ("meter_id", "carrier", "timezone"))
        for row, (meter_id, carrier, zone) in enumerate(zip(*columns, strict=True)):
            groups.setdefault((zone, (_EVERYONE, *self.audiences.get((meter_id, carrier), ()))), []).append(row)
        return groups

    def between(
        self, zone: str, audiences: Sequence[int], start: pd.Timestamp, end: pd.Timestamp
    ) -> list[tuple[Event, int, int]]:
        """The events of a group that touch the span, with their start and end as UTC microseconds."""
        overlapping: list[tuple[Event, int, int]] = []
        for audience in audiences:
            spans = self.spans(audience, zone)
            inside = np.flatnonzero((spans[:, 1] > start.value // 1000) & (spans[:, 0] < end.value // 1000))
            overlapping += [(self.events[audience][i], int(spans[i, 0]), int(spans[i, 1])) for i in inside.tolist()]
        return overlapping

    def _on_the_grid(
        self, series: pd.DataFrame, times: pd.DatetimeIndex
    ) -> Iterator[tuple[np.ndarray, list[tuple[Event, int, int]]]]:
        """Yields the places that share their events, and those events moved back by the series' hour offset."""
        offsets = hour_offsets(series)
        for (zone, audiences), rows in self.groups(series).items():
            for offset in np.unique(offsets[rows]).tolist():
                shift = offset * MINUTE
                events = self.between(zone, audiences, times[0] + shift, times[-1] + HOUR + shift)
                moved = [
                    (event, start - shift.value // 1000, end - shift.value // 1000) for event, start, end in events
                ]
                yield np.array(rows)[offsets[rows] == offset], moved

    def touched(self, series: pd.DataFrame, times: pd.DatetimeIndex) -> np.ndarray:
        """[series, times] True in each hour of which any part lies in an event other than a term."""
        touched, starts = np.zeros((len(series), len(times)), bool), times.as_unit("us").asi8
        for rows, events in self._on_the_grid(series, times) if self else ():
            for event, start, end in events:
                if event.kind == NO_EVENT or self.kinds[event.kind] != TERM:
                    first, last = np.searchsorted(starts, [start - HOUR.value // 1000 + 1, end])
                    touched[rows, first:last] = True
        return touched

    def hourly(self, series: pd.DataFrame, times: pd.DatetimeIndex) -> np.ndarray:
        """[2, series, times] the kind of closure in each hour, then of other event, or `NO_EVENT`.

        Where two closures or two other events overlap, the shorter counts, as it says more about those hours.
        """
        kinds = np.full((2, len(series), len(times)), NO_EVENT, np.int32)
        middles = (times + _MID_HOUR).as_unit("us").asi8
        for rows, events in self._on_the_grid(series, times):
            kinds_by_hour = np.full((2, 1, len(times)), NO_EVENT, np.int32)
            for event, start, end in sorted(events, key=lambda item: (item[1] - item[2], item[0].kind)):
                if (kind := self.kinds[event.kind]) != TERM:
                    first, last = np.searchsorted(middles, [start, end])
                    kinds_by_hour[int(not is_closure(kind)), 0, first:last] = event.kind
            kinds[:, rows] = kinds_by_hour
        return kinds


def _restrictions(text: str) -> dict[str, list[str]] | None:
    """The columns that are not blank; None if the text is not as the table declares it."""
    try:
        given = {
            column: [
                str(choice) for choice in (values if isinstance(values, list) else [values]) if str(choice).strip()
            ]
            for column, values in json.loads(text).items()
        }
    except (ValueError, AttributeError):
        return None
    return {column: values for column, values in given.items() if values}


def _unknown_columns(register: Register, restrictions: list[dict[str, list[str]]]) -> dict[str, str | None]:
    """Each column that the register lacks, and the one that was probably meant. All its rows are judged together."""
    values: dict[str, set[str]] = {}
    for given in restrictions:
        for column in filter(register.lacks, given):
            values.setdefault(column, set()).update(given[column])
    return {column: register.probably_meant(column, values[column]) for column in sorted(values)}


def _fault_of(start: pd.Timestamp, end: pd.Timestamp, zone: str | None) -> str | None:
    if not start < end:
        return "It does not end after it starts."
    if end.year < EARLIEST_YEAR or start.year >= LATEST_YEAR:
        return f"It lies outside the years {EARLIEST_YEAR} to {LATEST_YEAR}."
    try:
        ZoneInfo(zone or "UTC")
    except (KeyError, ValueError, OSError):
        return f'"{zone}" is not a time zone.'
    return None
