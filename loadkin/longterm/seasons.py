"""A typical year: a value for each clock hour of each weekday, at 52 points of the year."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

POINTS = 52
YEAR_DAYS = 365.2425
SUNDAY = 6

_SOUTHERN_ZONES = re.compile(
    r"Australia/|Pacific/(Auckland|Chatham)|NZ|Africa/(Johannesburg|Windhoek|Gaborone|Maputo|Harare)"
    r"|America/(Argentina|Buenos_Aires|Santiago|Sao_Paulo|Montevideo|Asuncion|La_Paz|Lima)"
)


def is_southern(meter: pd.Series) -> bool:
    """Says whether a row of `meters` lies south of the equator, by its latitude or else by its time zone."""
    return bool(meter.latitude < 0 if pd.notna(meter.latitude) else _SOUTHERN_ZONES.match(meter.timezone))


@dataclass(frozen=True)
class Seasons:
    """Places some dates in the typical year. It starts in midwinter, so that the two hemispheres can share profiles."""

    dates: np.ndarray
    """[days] as days since 1970-01-01."""
    southern: bool

    @cached_property
    def weekday(self) -> np.ndarray:
        return (self.dates + 3) % 7

    @cached_property
    def _days_apart(self) -> np.ndarray:
        """[days, points]"""
        apart = (self.dates[:, None] / YEAR_DAYS + self.southern / 2 - np.arange(POINTS) / POINTS) % 1
        return np.asarray(np.minimum(apart, 1 - apart) * YEAR_DAYS, np.float32)

    @cached_property
    def interpolation(self) -> np.ndarray:
        """[days, points] the weight of each point in each day."""
        return np.asarray((1 - self._days_apart * np.float32(POINTS / YEAR_DAYS)).clip(min=0))

    def kernel(self, width_days: float) -> np.ndarray:
        """[points, days] Gaussian weights, which are 1 at the point itself."""
        return np.asarray(np.exp(-0.5 * np.minimum(self._days_apart.T / width_days, 6) ** 2))

    def on_dates(self, year: np.ndarray, weekday: int | None = None) -> np.ndarray:
        """Maps [series, points, 7, 24] to [series, days, 24], for each day's own weekday or for the given one."""
        if weekday is not None:
            return np.asarray(self.interpolation @ year[:, :, weekday])
        values = np.empty((len(year), len(self.dates), 24), np.float32)
        for number in range(7):
            values[:, self.weekday == number] = self.interpolation[self.weekday == number] @ year[:, :, number]
        return values

    def sums(self, values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """Maps [series, days, 24] and [points, days] to the weighted sums for each weekday, [series, points, 7, 24]."""
        days = [self.weekday == number for number in range(7)]
        return np.stack([kernel[:, chosen] @ values[:, chosen] for chosen in days], axis=2)
