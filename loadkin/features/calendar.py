"""The local clock and the holidays of each series, on the hourly UTC grid."""

from dataclasses import dataclass
from functools import cache

import holidays
import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Calendar:
    """Each array is [calendars, hours]. Series with one zone, country and subdivision share a row."""

    hour: np.ndarray
    day: np.ndarray
    """The local date, as days since 1970-01-01."""
    holiday: np.ndarray

    @property
    def weekday(self) -> np.ndarray:
        """Monday is 0."""
        return (self.day + 3) % 7

    @property
    def day_off(self) -> np.ndarray:
        return self.holiday | (self.weekday >= 5)

    def during(self, hours: slice) -> "Calendar":
        return Calendar(self.hour[:, hours], self.day[:, hours], self.holiday[:, hours])


def build_calendar(series: pd.DataFrame, times: pd.DatetimeIndex) -> tuple[Calendar, np.ndarray]:
    """The calendars, and the row of each series in them."""
    rows, places = pd.MultiIndex.from_frame(series[["timezone", "country", "subdivision"]].fillna("")).factorize()
    hour = np.zeros((len(places), len(times)), np.int64)
    day, holiday = np.zeros_like(hour), np.zeros(hour.shape, bool)
    for row, (zone, country, subdivision) in enumerate(places):
        local = times.tz_convert(zone).tz_localize(None)
        hour[row] = local.hour
        day[row] = local.to_numpy().astype("datetime64[D]").astype(np.int64)
        for year in local.year.unique():
            holiday[row] |= np.isin(day[row], _holidays(country, subdivision, int(year)))
    return Calendar(hour, day, holiday), rows


@cache
def _holidays(country: str, subdivision: str, year: int) -> np.ndarray:
    """Ingest warns of a code that is not known; here it only means fewer holidays."""
    for region in (subdivision or None, None):
        try:
            dates = holidays.country_holidays(country, subdiv=region, years=year) if country else {}
        except NotImplementedError:
            continue
        return np.array(sorted(dates), "datetime64[D]").astype(np.int64)
    return np.array([], np.int64)
