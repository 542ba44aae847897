"""The load that recent days of the same kind lead one to expect. The papers' networks correct it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from loadkin.features.portfolio import Portfolio

PROFILE_DAYS = 28
_DAYS_BACK = np.arange(1, PROFILE_DAYS + 1)
_WEIGHTINGS = np.stack(
    [
        0.5 ** (_DAYS_BACK / 1),  # The latest days, for a load that follows the weather.
        0.5 ** (_DAYS_BACK / 8),  # Many days, for a noisy one.
        0.5 ** (_DAYS_BACK / 10) * np.where(_DAYS_BACK % 7, 1, 30),  # The same weekday, for one whose weeks repeat.
    ]
)
_OTHER_KIND = 1e-9  # A day of the other kind counts only where there is none of this kind.
_ERROR_HALF_LIFE_HOURS = 10 * 24
_ERROR_POWER = 6  # A weighting whose errors are 12% larger gets half the share.


@dataclass(frozen=True)
class StartingProfile:
    """The starting profile of one series.

    Hours and origins are places in the portfolio's `times`; no load from an origin on is used.
    """

    load: np.ndarray
    """[times + 1], NaN where unknown. The last stands for every hour that the grid lacks."""
    weekend: np.ndarray
    """[times + 1]"""
    holiday: np.ndarray
    """[times + 1] a public holiday on what would be a working day."""
    earlier: np.ndarray
    """[times, days back] the place of the same hour on the local clock, or -1."""

    @classmethod
    def of(cls, portfolio: Portfolio, row: int, first_hour: int = 0) -> "StartingProfile":
        """Readings before `first_hour` are left out."""
        calendar, calendar_row = portfolio.calendar, portfolio.calendar_rows[row]
        load = np.pad(portfolio.load[row].astype(float), (0, portfolio.horizon + 1), constant_values=np.nan)
        load[: max(first_hour, 0)] = np.nan
        slots = (calendar.day[calendar_row] - calendar.day[calendar_row].min() + PROFILE_DAYS) * 24 + calendar.hour[
            calendar_row
        ]
        places = np.full(slots.max() + 1, -1)
        places[slots] = np.arange(len(slots))
        weekend, holiday = (np.pad(days[calendar_row], (0, 1)) for days in (calendar.weekend, calendar.holiday))
        return cls(load, weekend, holiday & ~weekend, places[slots[:, None] - 24 * _DAYS_BACK])

    @cached_property
    def day_off(self) -> np.ndarray:
        return self.weekend | self.holiday

    def at(self, hours: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Returns the profile for arrays that broadcast together.

        NaN where no recent day has that hour of the clock.
        """
        hours, origins = np.broadcast_arrays(hours, origins)
        return np.asarray((self._means(hours, origins) * self._shares[origins.clip(min=0)]).sum(axis=-1))

    def deviations(self) -> np.ndarray:
        """[times] the load less the profile of a day before."""
        hours = np.arange(len(self.earlier))
        return np.asarray(self.load[:-1] - (self._day_ahead * self._shares[(hours - 23).clip(min=0)]).sum(axis=-1))

    @cached_property
    def _day_ahead(self) -> np.ndarray:
        """[times, weightings], each hour as the last of 24 ahead."""
        hours = np.flatnonzero(np.isfinite(self.load))
        means = np.full((len(self.earlier), len(_WEIGHTINGS)), np.nan)
        means[hours] = self._means(hours, hours - 23)
        return means

    @cached_property
    def _shares(self) -> np.ndarray:
        """[origins, weightings] each weighting's share of the profile, by its errors before the origin."""
        errors = np.pad(np.nan_to_num(np.abs(self.load[:-1, None] - self._day_ahead)), ((1, 0), (0, 0)))
        recent = lfilter([1], [1, -(0.5 ** (1 / _ERROR_HALF_LIFE_HOURS))], errors, axis=0) + 1e-9
        shares = (recent.min(axis=1, keepdims=True) / recent) ** _ERROR_POWER
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def _means(self, hours: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """[..., weightings]"""
        earlier = self.earlier[hours]
        load = np.where(earlier < origins[..., None], self.load[earlier], np.nan)
        alike = np.where(self.day_off[earlier] == self.day_off[hours][..., None], 1, _OTHER_KIND)
        return np.stack([interquartile_mean(load, alike * weights) for weights in _WEIGHTINGS], axis=-1)


def interquartile_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis, the mean of the middle half by weight, which an odd day hardly moves. NaN is left out."""
    order = np.argsort(values, axis=-1)
    values, weights = (np.take_along_axis(array, order, axis=-1) for array in (values, weights * np.isfinite(values)))
    total = weights.sum(axis=-1, keepdims=True)
    middle = (weights.cumsum(axis=-1) / np.where(total > 0, total, np.nan)).clip(0.25, 0.75)
    return np.asarray(2 * (np.nan_to_num(values) * np.diff(middle, axis=-1, prepend=0.25)).sum(axis=-1))
