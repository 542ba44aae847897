"""The spans and limits of time that every part shares. Times are UTC, and mark the start of an interval."""

from datetime import date, datetime

import pandas as pd

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)

# Far outside any meter's life, and well inside what pandas can add a horizon to.
EARLIEST_YEAR, LATEST_YEAR = 1900, 2200
MAX_BACKTEST_DAYS = 3660  # Above ten years, a number is a slip of the finger, and dates may overflow.
MAX_HORIZON_HOURS = 168
MAX_INPUT_HOURS = 168  # The longest window that a paper's network may be set to read.
STALE_AFTER_DAYS = 14
MIN_HISTORY_HOURS = 23  # A day of readings, also on the day that the clock goes forward.


def default_issue_time(newest_reading_end: pd.Timestamp, now: pd.Timestamp) -> pd.Timestamp:
    """The start of this hour, or the end of the readings if they are all stale."""
    return (now if now - newest_reading_end < STALE_AFTER_DAYS * DAY else newest_reading_end).floor("h")


def local_midnight(day: date, zone: str) -> pd.Timestamp:
    """In UTC. In a half-hour zone, the start of the UTC hour that holds it."""
    midnight = pd.Timestamp(day).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return midnight.tz_convert("UTC").floor("h")


def month_key(time: datetime) -> str:
    return f"{time:%Y-%m}"


def month_span(month: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    start = pd.Timestamp(f"{month}-01", tz="UTC")
    return start, start + pd.offsets.MonthBegin()


def months_between(start: pd.Timestamp, end: pd.Timestamp) -> list[str]:
    """Those that the span touches, its end apart."""
    return [month_key(first) for first in pd.date_range(month_span(month_key(start))[0], end, freq="MS") if first < end]
