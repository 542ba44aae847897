"""The spans and limits of time that every part shares. Times are UTC, and mark the start of an interval."""

from datetime import date, datetime, time
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa

MINUTE = pd.Timedelta(minutes=1)
HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
MINUTE_US, HOUR_US, DAY_US = (span.value // 1000 for span in (MINUTE, HOUR, DAY))

NO_TIME = np.iinfo(np.int64).min
"""A null, as `microseconds` gives it. It comes before every time."""

# Far outside any meter's life, and well inside what pandas can add a horizon to.
EARLIEST_YEAR, LATEST_YEAR = 1900, 2200
MAX_BACKTEST_DAYS = 3660  # Above ten years, a number is a slip of the finger, and dates may overflow.
MAX_HORIZON_HOURS = 336  # As far as weather forecasts reach.
MAX_MONTHS = 24
FURTHER_AHEAD = (
    f"A forecast reaches {MAX_HORIZON_HOURS // 24} days ({MAX_HORIZON_HOURS} hours) past its issue time. "
    "To look further ahead, use loadkin.forecast_long_term, or `loadkin export --months`."
)
HOURS_TO_THE_END_OF_TOMORROW = 50  # From any hour, also where a day has 25 or midnight falls inside a UTC hour.
MAX_INPUT_HOURS = 168  # The longest window that a paper's network may be set to read.
STALE_AFTER_DAYS = 14
LATE_AFTER_DAYS = 3  # Many utilities deliver a day or two behind.
MIN_HISTORY_HOURS = 23  # A day of readings, also on the day that the clock goes forward.

_TODAYS_CLOCKS = pd.Timestamp("2025-01-01", tz="UTC")  # Summer time moves a clock by whole half hours.
_OUTVOTED_BY = 10  # More than one meter in so many are no slip of a clock, but the part of a portfolio that goes on.
_RAN_ON = 62 * DAY  # A meter that has this much more history than the others, after theirs has ended, has run on.


def microseconds(times: pd.Series | pa.ChunkedArray) -> np.ndarray:
    """Since 1970."""
    values = times.to_numpy("datetime64[us]") if isinstance(times, pd.Series) else times.to_numpy()
    return np.asarray(values, "datetime64[us]").view(np.int64)


def in_span(times: pd.Series, start: pd.Timestamp, end: pd.Timestamp) -> np.ndarray:
    """Marks the times from the start up to the end, which is left out."""
    values = microseconds(times)
    return (values >= start.value // 1000) & (values < end.value // 1000)


def default_issue_time(meters: pd.DataFrame, now: pd.Timestamp) -> pd.Timestamp:
    """Returns the start of this hour, or the end of the readings if those of all `meters` are stale."""
    end = portfolio_end(meters, now)
    return (now if now - end < STALE_AFTER_DAYS * DAY else end).floor("h")


def portfolio_end(meters: pd.DataFrame, now: pd.Timestamp) -> pd.Timestamp:
    """The end of the newest reading, but for the meters whose clocks seem to be ahead of the others'.

    One live meter keeps a portfolio live, unless its readings run on into the future.
    """
    ends = microseconds(meters.last_reading_end)
    if not (with_values := ends > microseconds(meters.first_reading_at)).all():
        meters, ends = meters[with_values], ends[with_values]
    if len(ends) and np.ptp(ends) <= LATE_AFTER_DAYS * DAY_US:  # As is usual.
        return meters.last_reading_end.max()
    spans = meters.groupby("meter_id").agg(
        start=("first_reading_at", "min"), resumed=("resumed_at", "max"), end=("last_reading_end", "max")
    )
    spans = spans.assign(length=spans.end - spans.start).sort_values("end", ignore_index=True)
    if not spans.end.between(now - STALE_AFTER_DAYS * DAY, now, "right").any():
        for place in np.flatnonzero(spans.end.diff() > LATE_AFTER_DAYS * DAY):
            end = spans.end[place - 1]
            if _outvote(spans[spans.end.between(end - LATE_AFTER_DAYS * DAY, end)], spans[place:]):
                return end
    return spans.end.max()


def _outvote(together: pd.DataFrame, later: pd.DataFrame) -> bool:
    """Whether meters that end together say more about the portfolio's end than all those that end later.

    A clock that is ahead makes no more readings: it moves the start of its series too, or it leaves a gap.
    """
    end, longer = together.end.max(), later.length - together.length.median()
    if len(together) > 1 and len(later) <= max(1, len(together) // _OUTVOTED_BY):
        more = (later.start <= together.start.min() + DAY) | ((longer > _RAN_ON) & (later.end - end > _RAN_ON))
        return not (more & ~(later.resumed > end)).any()
    return len(later) <= len(together) and bool(((longer.abs() <= DAY) & (later.start < end - DAY)).all())


def local_time(day: date, zone: str, clock: time = time.min) -> pd.Timestamp:
    """Returns the local time in UTC, to the minute. A time that the clock shows twice is its first."""
    local = pd.Timestamp(datetime.combine(day, clock))
    return local.tz_localize(zone, ambiguous=True, nonexistent="shift_forward").tz_convert("UTC")


def local_midnight(day: date, zone: str) -> pd.Timestamp:
    """Returns local midnight in UTC. In a half-hour zone, the start of the UTC hour that holds it."""
    return local_time(day, zone).floor("h")


@cache
def clock_offset(zone: str) -> int:
    """The minutes past the UTC hour at which a zone's hours begin: 30 in India, and 15 in Nepal."""
    return int(-_TODAYS_CLOCKS.tz_convert(zone).utcoffset() // MINUTE % 60)


def hour_offsets(series: pd.DataFrame) -> np.ndarray:
    """Returns, for rows of `meters`, the minutes past the UTC hour at which each series' hours begin.

    On an hourly grid, such a series has each of its hours in the place of the UTC hour in which that begins.
    """
    if "hour_offset_minutes" not in series:
        return np.zeros(len(series), np.int64)
    return np.fmax(np.asarray(series["hour_offset_minutes"].to_numpy(), float), 0).astype(np.int64)


def step_offsets(series: pd.DataFrame, step_minutes: int) -> np.ndarray:
    """Like `hour_offsets`, for each hour's first interval. Shorter intervals always follow the local clock."""
    offsets = hour_offsets(series)
    if step_minutes == 60:
        return offsets
    by_clock = np.array([clock_offset(zone) for zone in series.timezone.tolist()], np.int64) % step_minutes
    return np.where(offsets > 0, offsets, by_clock)


def month_key(time: datetime) -> str:
    return f"{time:%Y-%m}"


@cache
def month_span(month: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    start = pd.Timestamp(f"{month}-01", tz="UTC")
    return start, start + pd.offsets.MonthBegin()


def months_between(start: pd.Timestamp, end: pd.Timestamp) -> list[str]:
    """Returns the months that the span touches. Its end is exclusive."""
    months, first = [], month_span(month_key(start))[0]
    while first < end:
        months.append(month_key(first))
        first = month_span(months[-1])[1]
    return months
