"""The portfolio folded into local days of 24 clock hours, so that a clock change never shifts a daily shape."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from loadkin.features.portfolio import Portfolio


@dataclass(frozen=True)
class DaysAhead:
    """One entry for each local day in the horizon of each series."""

    rows: np.ndarray
    days: np.ndarray
    origins: np.ndarray
    """The slot after the series' newest value, so that a lag is forecast across."""
    cells: tuple[np.ndarray, np.ndarray]

    def hourly(self, by_day: np.ndarray) -> np.ndarray:
        """[entries, 24, ...] to [series, horizon, ...]"""
        return by_day[self.cells]


@dataclass(frozen=True)
class LocalDays:
    """A slot is `day * 24 + clock hour`. The hour that spring skips stays empty; autumn's keeps its second pass."""

    portfolio: Portfolio
    slots: np.ndarray
    """[calendars, times]"""
    dates: np.ndarray
    """[days], as days since 1970-01-01."""
    holiday: np.ndarray
    """[calendars, days]"""
    weekend: np.ndarray

    @classmethod
    def of(cls, portfolio: Portfolio, empty_days_before: int = 0) -> "LocalDays":
        calendar = portfolio.calendar
        first = calendar.day.min() - empty_days_before
        dates = np.arange(first, calendar.day.max() + 2)
        holiday = np.zeros((len(calendar.day), len(dates)), bool)
        np.put_along_axis(holiday, calendar.day - first, calendar.holiday, axis=1)
        weekend = np.array(
            [_weekends(dates, *row_values) for row_values in zip(calendar.day, calendar.weekend, strict=True)]
        )
        return cls(portfolio, (calendar.day - first) * 24 + calendar.hour, dates, holiday, weekend)

    @property
    def weekday(self) -> np.ndarray:
        """[days], Monday is 0."""
        return (self.dates + 3) % 7

    @property
    def day_off(self) -> np.ndarray:
        return self.holiday | self.weekend

    @property
    def issue_slots(self) -> np.ndarray:
        """[calendars] the slot after the last hour before the issue time."""
        return self.slots[:, self.portfolio.now - 1] + 1

    def fold(self, hourly: np.ndarray, calendar_rows: np.ndarray) -> np.ndarray:
        """[rows, hours from the grid's start] to [rows, days, 24], NaN where there is no value."""
        folded = np.full((len(hourly), len(self.weekday) * 24), np.nan, np.float32)
        for calendar in np.unique(calendar_rows):
            rows = np.flatnonzero(calendar_rows == calendar)
            slots = self.slots[calendar, : hourly.shape[1]]
            breaks = [0, *np.flatnonzero(np.diff(slots) != 1) + 1, len(slots)]  # Where the clock changes.
            for first, end in pairwise(breaks if len(slots) else ()):
                folded[rows, slots[first] : slots[first] + end - first] = hourly[rows, first:end]
        return folded.reshape(len(hourly), -1, 24)

    def horizon_slots(self, rows: np.ndarray) -> np.ndarray:
        """[rows, horizon]"""
        return self.slots[self.portfolio.calendar_rows[rows], self.portfolio.now :]

    def days_ahead(self, rows: np.ndarray) -> DaysAhead:
        portfolio, slots = self.portfolio, self.horizon_slots(rows)
        entries, entry_of = np.unique(rows[:, None] * len(self.weekday) + slots // 24, return_inverse=True)
        series, days = np.divmod(entries, len(self.weekday))
        newest = np.maximum(portfolio.now - 1 - portfolio.lag_hours[series], 0)
        origins = self.slots[portfolio.calendar_rows[series], newest] + 1
        return DaysAhead(series, days, origins, (entry_of.reshape(slots.shape), slots % 24))


def _weekends(dates: np.ndarray, day: np.ndarray, weekend: np.ndarray) -> np.ndarray:
    """Marks the weekend for each date, from the hours of one calendar.

    A date beyond them is as its nearest same weekday among them.
    """
    weeks = np.maximum(-((dates - day[0]) // 7), 0) + np.minimum((day[-1] - dates) // 7, 0)
    return np.isin(dates + 7 * weeks, day[weekend])
