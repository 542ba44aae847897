"""The local days that a span of intervals touches, and each day's energy and peak."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadkin.times import HOUR, MINUTE, local_time


def day_span(day: date, zone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    return local_time(day, zone), local_time(day + timedelta(1), zone)


@dataclass(frozen=True)
class LocalDay:
    date: date
    start: pd.Timestamp
    hours: float
    steps: slice
    """The intervals of the span that lie in the day."""
    shares: np.ndarray
    """The day's share of each of those intervals. In India, the day has half of the UTC hour at either end."""
    earlier_shares: np.ndarray
    """The day's share of each of its intervals before the span, if it had begun by then."""
    step_starts: np.ndarray
    """The starts of the day's intervals in UTC, those before the span first."""
    step_minutes: int

    @property
    def uncovered_hours(self) -> float:
        """The hours of the day that lie before or after the span."""
        return round(float(self.hours - self.shares.sum() * self.step_minutes / 60), 6)

    def energy_kwh(self, kwh: np.ndarray) -> np.ndarray:
        """Adds up the day's intervals, from [..., steps, n] to [..., n]."""
        return np.asarray(self.shares @ kwh[..., self.steps, :])

    def peak_kw(self, kwh: np.ndarray) -> np.ndarray:
        return np.asarray(kwh[..., self.steps, :].max(axis=-2) * (60 / self.step_minutes))


def local_days(span_start: pd.Timestamp, steps: int, step_minutes: int, zone: str) -> list[LocalDay]:
    """Returns the local days that `steps` intervals touch. The first and the last may be covered only in part."""
    interval, days = step_minutes * MINUTE, []
    today, last_day = (time.tz_convert(zone).date() for time in (span_start, span_start + steps * interval - MINUTE))
    for day in (today + timedelta(number) for number in range((last_day - today).days + 1)):
        start, end = day_span(day, zone)
        first, last = (start - span_start) / interval, min((end - span_start) / interval, steps)
        if first < last:  # A clock that crosses the date line skips a day.
            places = np.arange(int(np.floor(first)), int(np.ceil(last)))
            shares = np.minimum(places + 1, last) - np.maximum(places, first)
            starts = (span_start.to_datetime64() + places * interval.to_timedelta64()).astype("datetime64[us]")
            covered, hours = slice(max(places[0], 0), places[-1] + 1), (end - start) / HOUR
            days.append(
                LocalDay(day, start, hours, covered, shares[places >= 0], shares[places < 0], starts, step_minutes)
            )
    return days
