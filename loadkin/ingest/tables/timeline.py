"""Which columns say when a row was measured, and what they say."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.limits import TooCoarseError, too_coarse
from loadkin.ingest.source import Source
from loadkin.ingest.stamp_sides import ASSUMED, PROVED, StampSide
from loadkin.ingest.tables.dates import DAY, NEVER, NONE, is_dated, order_in_heading
from loadkin.ingest.tables.stamps import (
    HOUR,
    NO_OFFSET,
    as_integer,
    is_compact_date,
    is_time_of_day,
    numeric_scale,
    read_offset,
    read_stamps,
)
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.zone_names import is_zone, zone_in_heading, zone_in_preamble
from loadkin.ingest.vocabulary import HEADINGS

_MAX_CANDIDATES = 6
_MIN_ROWS_A_DAY = 12
_DOTTED_TIME = re.compile(r"[012]?\d\.[0-5][05](\.00)?")


@dataclass(frozen=True)
class Timeline:
    """Arrays have one entry a row, in seconds; those that say nothing are None."""

    column: RawColumn
    columns: frozenset[RawColumn]
    """All columns that hold times, and so cannot hold anything else."""
    local: np.ndarray
    """The local time as written; below `NEVER` where the row has no stamp."""
    offset: np.ndarray | None = None
    length: np.ndarray | None = None
    second_pass: np.ndarray | None = None
    counted_from: np.ndarray | None = None
    """The midnight of each row, where the file counts intervals from there in place of reading a clock."""
    side: str | None = None
    """`start` or `end`, where the file says."""
    side_by_midnight: bool = False
    """Whether it says so only by how it writes midnight, which another download may lack."""
    zone: str | None = None
    """The clock that the heading or the preamble names."""
    zones: Cells | None = None
    """A column that names the zone of each row."""
    numbered_hours: bool = False
    """Whether the hours count from 1, and `local` holds the start of each."""
    numbering: StampSide | None = None
    """`start` if intervals are numbered from 0, and `end` if from 1. `local` holds their starts either way."""

    @property
    def dated(self) -> np.ndarray:
        return self.local > NEVER


def find_timeline(table: RawTable, source: Source, *, dates_suffice: bool = False) -> Timeline:
    """`dates_suffice` lets a row stand for a whole day, as that of a daily plan does."""
    dates = wanted = date_columns(table)
    clocks = [column for column in table.columns if column not in dates and _holds_times(column)]
    counter = next((column for column in table.columns if column not in dates and _counts_intervals(column)), None)
    if source.options.time_column:
        named = table.named(source.options.time_column, "time_column", source)
        if named in dates or not dates:
            wanted = [named]
        elif named in clocks or _mostly(named, _DOTTED_TIME.fullmatch):
            clocks = [named]
        elif _mostly(named, _as_count):
            clocks, counter = [], named
        else:
            wanted = [named]
    used = frozenset({*dates, *clocks, *filter(None, [counter])})
    candidates: list[Timeline] = []
    for column in sorted(wanted, key=lambda column: -len(set(column.cells.sample)))[:_MAX_CANDIDATES]:
        if (
            column.heading.says("bookkeeping")
            and not column.heading.says("amount", "demand", "start", "end")
            and candidates
        ):
            continue
        try:
            candidates += _read_candidates(table, column, dates, clocks, counter, source)
        except RefusedFileError:
            if not candidates:
                raise
    if not candidates:
        raise RefusedFileError(
            "no column holds dates.\nAdd one, or give the notation of its stamps in loadkin.toml, as in "
            'time_format = "%d-%m-%Y_%H%M".'
        )
    timeline = _best(candidates)
    read = {timeline.column, *timeline.columns}
    probe = timeline.local[timeline.dated]
    if len(probe) and timeline.counted_from is None and not (probe % DAY).any() and not _shows_a_time(timeline, clocks):
        refusal = _only_dates(table, timeline, used, source)
        if not (dates_suffice and isinstance(refusal, TooCoarseError)):
            raise refusal
    timeline = _with_other_columns(replace(timeline, columns=used | timeline.columns), table, source)
    for column in timeline.columns:
        is_spare = column in used and column not in read
        source.explain(column, "left out: another column gives the time" if is_spare else "time")
    return timeline


def date_columns(table: RawTable, *, titled_only: bool = False) -> list[RawColumn]:
    """Numbers pass for stamps only under a heading that says so, or if there is nothing better."""
    worded = [each for each in table.columns if not each.cells.is_number and each.heading.meter_rank not in (0, 1, 2)]
    written = [column for column in worded if _mostly(column, is_dated)]
    numeric = [
        column
        for column in table.columns
        if column not in written
        and column.heading.meter_rank is None
        and (is_compact_date(column.cells.sample) or numeric_scale(column.cells.sample))
    ]
    titled = [c for c in numeric if c.heading.says("time", "calendar", "start", "end") and c.heading.unit is None]
    candidates = sorted(written + titled, key=lambda column: column.place)
    return candidates if candidates or titled_only else [column for column in numeric if not column.heading.is_load][:1]


def _only_dates(table: RawTable, timeline: Timeline, used: frozenset[RawColumn], source: Source) -> RefusedFileError:
    """Where a date has many rows, a column with an unknown heading may hold the time of day."""
    rows_a_day = timeline.dated.sum() / len(pd.unique(timeline.local[timeline.dated]))
    labels = tuple(
        column.label
        for column in table.columns[:50]
        if column not in used and not column.heading.is_load and column.heading.meter_rank is None
        if _mostly(column, _as_count) or _mostly(column, _DOTTED_TIME.fullmatch)
        if _MIN_ROWS_A_DAY <= rows_a_day <= len(column.cells.distinct[1]) <= 2 * rows_a_day
    )
    if not labels or source.options.time_column:
        return too_coarse("a day or more")
    return source.refusal("its dates repeat, and no heading says which column holds the hour.", time_column=labels)


def _mostly(column: RawColumn, test: Callable[[str], object]) -> bool:
    sample = column.cells.sample
    return bool(sample) and sum(bool(test(text)) for text in sample) * 2 >= len(sample)


def _holds_times(column: RawColumn) -> bool:
    heading, sample = column.heading, column.cells.sample
    if (heading.matches(HEADINGS["duration"]) and len(set(sample)) <= 2) or (heading.meter_rank is not None):
        return False
    if _mostly(column, is_time_of_day):
        return True
    titled = heading.says("time", "start", "end") and not heading.is_load and not heading.name
    return titled and (_mostly(column, _DOTTED_TIME.fullmatch) or bool(numeric_scale(sample, dated=False)))


def _counts_intervals(column: RawColumn) -> bool:
    heading = column.heading
    if heading.matches(HEADINGS["duration"]) and len(set(column.cells.sample)) <= 2 and len(column.cells) > 2:
        return False
    named = heading.matches(HEADINGS["hour"]) or heading.matches(HEADINGS["period"])
    return named and not heading.unit and _mostly(column, _as_count)


def _as_count(text: str) -> re.Match[str] | None:
    return re.fullmatch(r"(?:HE? ?)?(\d{1,4}) ?([ABXabx*]?)", as_integer(text))


def _side(*columns: RawColumn) -> str | None:
    sides = {side for column in columns for side in ("start", "end") if column.heading.says(side)}
    return sides.pop() if len(sides) == 1 else None


def _read_candidates(
    table: RawTable,
    column: RawColumn,
    dates: list[RawColumn],
    clocks: list[RawColumn],
    counter: RawColumn | None,
    source: Source,
) -> list[Timeline]:
    stamps = read_stamps(column.cells, _usual_order(table, column), source)
    codes = stamps.codes
    readable = stamps.time[(stamps.day > NEVER) & (stamps.time > NEVER)]
    if readable.any() or not (clocks or counter):
        pairs = [(column, stamps, np.maximum(stamps.day + stamps.time, NONE)[codes])]
    else:
        days = np.maximum(stamps.day + stamps.time, NONE)[codes]
        if counter and not clocks:
            return [_counted(table, column, days, counter, source)]
        side_clocks = [clock for clock in clocks if len(dates) == 1 or _side(clock) == _side(column)] or clocks[:1]
        times = [
            (clock, read_stamps(clock.cells, None, source, dated=False)) for clock in side_clocks[:_MAX_CANDIDATES]
        ]
        pairs = [
            (clock, time, np.maximum(days + np.maximum(time.day + time.time, NONE)[time.codes], NONE))
            for clock, time in times
        ]
    candidates = []
    for clock, time, local in pairs:
        side = _side(clock) or _side(column)
        if time.length.any():
            side = "start"
        elif side is None and (time.time >= DAY).any() and not (time.time == 0).any():
            side = "end"
        elif side != "start" and table.convention.name != "plain" and _midnight_ends_its_date(local):
            local, side = np.where(local % DAY == 0, local + DAY, local), "end"
            source.assume("A 00:00 that follows the last stamp of its date is the end of that day.")
        counts = (time.time > DAY).any()
        candidates.append(
            Timeline(
                clock,
                frozenset({column}),
                local,
                time.offset[time.codes] if (time.offset != NO_OFFSET).any() else None,
                time.length[time.codes] if time.length.any() else None,
                time.second_pass[time.codes] if time.second_pass.any() else None,
                stamps.day[codes] if counts else None,
                side,
                side == "end" and not (_side(clock) or _side(column)),
                zone_in_heading(clock) or zone_in_heading(column),
            )
        )
    return candidates


def _midnight_ends_its_date(local: np.ndarray) -> bool:
    """Whether each 00:00 comes after the 23:45 of its own date, and none before the 00:15."""
    stamps = local[local > NEVER]
    stamps = stamps[np.append(True, stamps[1:] != stamps[:-1])] if len(stamps) else stamps
    if (stamps[1:] < stamps[:-1]).sum() * 2 > len(stamps):
        stamps = stamps[::-1]
    rows = np.flatnonzero(stamps % DAY == 0)
    before, after = (stamps[(rows + shift).clip(0, len(stamps) - 1)] - stamps[rows] for shift in (-1, 1))
    closing = (before >= DAY - HOUR) & (before < DAY)
    closing |= (rows == 0) & (after > DAY) & (after <= DAY + HOUR)  # The file was cut just before that midnight.
    opening = ~closing & (after > 0) & (after <= HOUR)
    return bool(closing.any() and not opening.any())


def _counted(table: RawTable, column: RawColumn, days: np.ndarray, counter: RawColumn, source: Source) -> Timeline:
    """Hours or settlement periods numbered within the day, or times written as 2330."""
    codes, texts = counter.cells.distinct
    counts = [_as_count(text) for text in texts.to_pylist()]
    numbers = np.array([int(match[1]) if match else -1 for match in counts])
    numbers[np.bincount(codes[days > NEVER], minlength=len(numbers)) == 0] = -1  # As in a row of totals.
    marked = np.array([bool(match and match[2] and match[2] not in "Aa") for match in counts])[codes]
    most, zone = numbers.max(), zone_in_heading(counter) or zone_in_heading(column)
    timeline = Timeline(counter, frozenset({column}), days, second_pass=marked if marked.any() else None, zone=zone)
    minute = table.find(HEADINGS["minute"])
    if minute or (most > 300 and not table.convention.interval_seconds):
        seconds = (numbers * HOUR if minute else numbers // 100 * HOUR + numbers % 100 * 60)[codes]
        if minute:
            minutes = [
                int(text) if re.fullmatch(r"\d\d?", text) else 0 for text in minute.cells.distinct[1].to_pylist()
            ]
            seconds += np.array(minutes)[minute.cells.distinct[0]] * 60
        side = _side(counter) or ("end" if seconds.max() >= DAY else None)
        local = np.where(numbers[codes] < 0, NONE, days + seconds)
        return replace(timeline, columns=frozenset({column, minute or column}), local=local, side=side)
    interval = table.convention.interval_seconds or round((source.options.interval_minutes or 0) * 60)
    of_hours = counter.heading.matches(HEADINGS["hour"]) and most <= 25
    if not interval and of_hours:
        interval = HOUR
    interval = interval or next((each for each in (HOUR, 1800, 900, 600, 300) if abs(most * each - DAY) <= HOUR), 0)
    if not interval:
        raise source.question(f"{counter} counts up to {most}, which is no whole day.", interval_minutes=(30, 15, 60))
    from_zero = (numbers == 0).any() or (_side(counter) == "start" and most * interval < DAY)
    if not from_zero and not table.convention.interval_seconds:
        source.assume(f"In {counter}, 1 is the interval that starts at midnight.")
    shift = 1 if not from_zero or _side(counter) == "end" else 0
    local = np.where(numbers[codes] < 0, NONE, days + (numbers[codes] - shift) * interval)
    numbering = StampSide("end" if shift else "start", PROVED if from_zero or most * interval >= DAY else ASSUMED)
    counted_from = None if from_zero and most * interval < DAY else days
    return replace(
        timeline,
        local=local,
        length=np.full(len(days), interval),
        counted_from=counted_from,
        side="start",
        numbered_hours=of_hours and bool(shift),
        numbering=None if _side(counter) or table.convention.interval_seconds else numbering,
    )


def _usual_order(table: RawTable, column: RawColumn) -> str | None:
    usual = table.convention.date_order or ("dmy" if table.says("day_first") else None)
    return order_in_heading(column.heading) or usual


def _best(candidates: list[Timeline]) -> Timeline:
    """Picks the timeline that tells the most rows apart.

    Among equals it prefers one that needs no zone, then starts.
    """
    if len(candidates) == 1:
        return candidates[0]
    counts = [len(pd.unique(each.local[each.dated])) for each in candidates]
    full = [each for each, count in zip(candidates, counts, strict=True) if count >= 0.8 * max(counts)]
    best = min(
        full, key=lambda each: (each.offset is None and each.zone != "UTC", each.side == "end", each.column.place)
    )
    for end in (each for each in full if each.side == "end" and best.side != "end" and best.length is None):
        length = end.local - best.local
        if best.offset is not None and end.offset is not None:
            length = length - end.offset + best.offset
        # An end under the date of its start wraps round at midnight. From midnight to midnight is then a whole day.
        length = np.where(length < 0, length % DAY, np.where((length == 0) & (best.local % DAY == 0), DAY, length))
        both = best.dated & end.dated
        if end.zone == best.zone and both.any() and ((length[both] > 0) & (length[both] <= HOUR)).mean() > 0.5:
            columns = best.columns | end.columns | {end.column}
            return replace(best, columns=columns, length=np.where(both, length.clip(0, 2 * DAY), 0), side="start")
    return best


def _shows_a_time(timeline: Timeline, clocks: list[RawColumn]) -> bool:
    """One stamp at midnight may be an hour's reading; a bare date, or midnight after midnight, is a day's."""
    sample = timeline.column.cells.sample
    return len(set(sample)) == 1 and (bool(clocks) or ":" in sample[0])


def _with_other_columns(timeline: Timeline, table: RawTable, source: Source) -> Timeline:
    durations = [c for c in table.columns if c.heading.matches(HEADINGS["duration"]) and c not in timeline.columns]
    if len(durations) == 1 and timeline.length is None:
        codes, texts = durations[0].cells.distinct
        lengths = np.array([_duration(text, durations[0]) for text in texts[:10_000].to_pylist()])
        if len(lengths) == len(texts) and lengths.any():
            timeline = replace(timeline, length=lengths[codes])
    zones = table.find(HEADINGS["zone"]) or table.find("utc offset|offset")
    if zones and timeline.offset is None and timeline.zone is None:
        codes, texts = zones.cells.distinct
        names = texts[:1000].to_pylist()
        offsets = [-6 * HOUR if name == "CST" and "CDT" in names else read_offset(name) for name in names]
        if len(names) == len(texts) and any(offset is not None for offset in offsets) and "/" not in "".join(names):
            timeline = replace(
                timeline, offset=np.array([NO_OFFSET if each is None else each for each in offsets])[codes]
            )
        elif len(names) == len(texts) and any(map(is_zone, names)):
            timeline = replace(timeline, zones=zones.cells)
    if timeline.zone is None and not source.options.timezone:
        timeline = replace(timeline, zone=zone_in_preamble(table.preamble))
    return replace(timeline, columns=timeline.columns | {*durations, *filter(None, [zones])})


def _duration(text: str, column: RawColumn) -> int:
    """Returns the duration in seconds, or 0."""
    if clock := re.fullmatch(r"(\d\d?):(\d\d)(:00)?", text):
        return int(clock[1]) * HOUR + int(clock[2]) * 60
    match = re.fullmatch(r"(?:pt)?(\d{1,6}(?:\.\d+)?) ?-?([smhd]?)[a-z]*", text.lower())
    if not match:
        return 0
    number = float(match[1])
    stated = match[2] or next((word[0] for word in column.heading.plain.split() if re.match("sec|s$|min|h", word)), "")
    if not stated and number < 5:  # Hours or minutes: the stamps will tell.
        return 0
    return round(
        number * {"s": 1, "m": 60, "h": HOUR, "d": DAY}[stated or ("m" if number <= 60 or number == 1440 else "s")]
    )
