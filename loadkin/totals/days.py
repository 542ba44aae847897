"""The whole local days that a run of steps covers, and each day's energy and peak."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadkin.times import MINUTE, local_time


def day_span(day: date, zone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    return local_time(day, zone), local_time(day + timedelta(1), zone)


@dataclass(frozen=True)
class Day:
    date: date
    start: pd.Timestamp
    steps: slice
    shares: np.ndarray
    """Of each of those steps. In India, the day has half of the UTC hour at either end."""
    step_minutes: int

    def energy_kwh(self, kwh: np.ndarray) -> np.ndarray:
        """From [..., steps, n] to [..., n]"""
        return np.asarray(self.shares @ kwh[..., self.steps, :])

    def peak_kw(self, kwh: np.ndarray) -> np.ndarray:
        return np.asarray(kwh[..., self.steps, :].max(axis=-2) * (60 / self.step_minutes))


def whole_days(first_step: pd.Timestamp, steps: int, step_minutes: int, zone: str) -> list[Day]:
    days, today = [], first_step.tz_convert(zone).date()
    for day in (today + timedelta(number) for number in range(steps * step_minutes // 1380 + 1)):
        start, end = day_span(day, zone)
        first, last = ((edge - first_step) / (step_minutes * MINUTE) for edge in (start, end))
        if 0 <= first < last <= steps:
            places = np.arange(int(first), int(np.ceil(last)))
            shares = np.minimum(places + 1, last) - np.maximum(places, first)
            days.append(Day(day, start, slice(places[0], places[-1] + 1), shares, step_minutes))
    return days
