"""Recent load laid out by the local clock, so that meters in different zones can be compared."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio


@dataclass(frozen=True)
class RecentDays:
    load: np.ndarray
    """[series, days, 24], NaN where there is no value."""
    dates: np.ndarray
    """[days], as days since 1970-01-01."""

    @classmethod
    def of(cls, portfolio: Portfolio, days: int) -> "RecentDays":
        """The last `days` times 24 hours before the issue time, however far back the portfolio reaches."""
        recent = slice(max(0, portfolio.now - days * 24), portfolio.now)
        calendar = portfolio.calendar.during(recent)
        shortened = replace(portfolio, times=portfolio.times[recent], load=portfolio.load[:, recent], calendar=calendar)
        load = LocalDays.of(shortened).fold(shortened.load, portfolio.calendar_rows)
        return cls(load, calendar.day.min() + np.arange(load.shape[1]))

    @property
    def weekdays(self) -> np.ndarray:
        """Monday is 0."""
        return (self.dates + 3) % 7

    @cached_property
    def seen_week(self) -> np.ndarray:
        """[series, 7, 24] mean load from Monday on; NaN in the hours of the week that a series has not seen."""
        return np.stack([known_mean(self.load[:, self.weekdays == day], axis=1) for day in range(7)], axis=1)

    @cached_property
    def typical_week(self) -> np.ndarray:
        """`seen_week`, completed from days of the same kind, else from any day, else by the mean."""
        week = self.seen_week.copy()
        for days in (slice(0, 5), slice(5, 7), slice(0, 7)):
            week[:, days] = np.where(np.isnan(week[:, days]), known_mean(week[:, days], axis=1)[:, None], week[:, days])
        return np.nan_to_num(np.where(np.isnan(week), known_mean(week, axis=(1, 2))[:, None, None], week))


def known_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Works like `np.nanmean`, but it does not warn where all is missing."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis, dtype=np.float64) / np.where(count > 0, count, np.nan)


def relative_load(load: np.ndarray) -> np.ndarray:
    """[series, days, 24] over each series' mean absolute load, which unlike its mean suits one that exports."""
    level = known_mean(np.abs(load), axis=(1, 2))
    return load / np.where(level > 0, level, 1)[:, None, None]
