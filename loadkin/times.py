"""The spans and limits of time that every part shares. Times are UTC, and mark the start of an interval."""

from datetime import date, datetime

import numpy as np
import pandas as pd

MINUTE = pd.Timedelta(minutes=1)
HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)

# Far outside any meter's life, and well inside what pandas can add a horizon to.
EARLIEST_YEAR, LATEST_YEAR = 1900, 2200
MAX_BACKTEST_DAYS = 3660  # Above ten years, a number is a slip of the finger, and dates may overflow.
MAX_HORIZON_HOURS = 168
MAX_INPUT_HOURS = 168  # The longest window that a paper's network may be set to read.
STALE_AFTER_DAYS = 14
MIN_HISTORY_HOURS = 23  # A day of readings, also on the day that the clock goes forward.

_TODAYS_CLOCKS = pd.Timestamp("2025-01-01", tz="UTC")  # Summer time moves a clock by whole half hours.


def default_issue_time(meters: pd.DataFrame, now: pd.Timestamp) -> pd.Timestamp:
    """For these rows of `meters`: the start of this hour, or the end of the readings if they are all stale."""
    newest_reading_end = meters.last_reading_end.max()
    return (now if now - newest_reading_end < STALE_AFTER_DAYS * DAY else newest_reading_end).floor("h")


def local_midnight(day: date, zone: str) -> pd.Timestamp:
    """In UTC. In a half-hour zone, the start of the UTC hour that holds it."""
    midnight = pd.Timestamp(day).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return midnight.tz_convert("UTC").floor("h")


def step_offsets(zones: pd.Series, step_minutes: int) -> np.ndarray:
    """The minutes past the UTC hour at which each zone's steps begin: 15 for Nepal's half hours. Hours stay UTC's."""
    ahead = {zone: _TODAYS_CLOCKS.tz_convert(zone).utcoffset() // MINUTE for zone in set(zones)}
    return -zones.map(ahead).to_numpy(np.int64) % (step_minutes if step_minutes < 60 else 1)


def month_key(time: datetime) -> str:
    return f"{time:%Y-%m}"


def month_span(month: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    start = pd.Timestamp(f"{month}-01", tz="UTC")
    return start, start + pd.offsets.MonthBegin()


def months_between(start: pd.Timestamp, end: pd.Timestamp) -> list[str]:
    """Those that the span touches, its end apart."""
    return [month_key(first) for first in pd.date_range(month_span(month_key(start))[0], end, freq="MS") if first < end]
