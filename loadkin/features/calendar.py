"""The local clock, the weekends and the holidays of each series, on the hourly UTC grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import holidays
import numpy as np
import pandas as pd

from loadkin.features.special_days import listed_holidays
from loadkin.schemas.table import arrow_column
from loadkin.times import MINUTE, hour_offsets


@dataclass(frozen=True)
class LocalCalendars:
    """Each array is [calendars, hours]. Series with one zone, country, subdivision and hour offset share a row."""

    hour: np.ndarray
    day: np.ndarray
    """The local date, as days since 1970-01-01."""
    holiday: np.ndarray
    weekend: np.ndarray
    ordinary: np.ndarray
    """True where a day is to be taken for any day of its weekday, whatever its date. It then is no holiday."""

    @property
    def weekday(self) -> np.ndarray:
        """Monday is 0."""
        return (self.day + 3) % 7

    @property
    def day_off(self) -> np.ndarray:
        return self.holiday | self.weekend

    def during(self, hours: slice) -> "LocalCalendars":
        return LocalCalendars(*(marks[:, hours] for marks in vars(self).values()))

    def ordinary_from(self, hour: int) -> "LocalCalendars":
        """Forecasting with this calendar and with the true one shows what the dates from that hour on change."""
        ordinary = self.day >= self.day[:, [hour]]
        return replace(self, holiday=self.holiday & ~ordinary, ordinary=ordinary)


def regions_of(series: pd.DataFrame) -> np.ndarray:
    """[series, 2] the country and the subdivision, each empty if it is not known."""
    columns = ([text or "" for text in arrow_column(series[name]).to_pylist()] for name in ("country", "subdivision"))
    return np.column_stack([np.array(column, object) for column in columns])


def build_calendar(series: pd.DataFrame, times: pd.DatetimeIndex) -> tuple[LocalCalendars, np.ndarray]:
    """The calendars, and the row of each series in them."""
    places: dict[tuple, int] = {}
    clocks = zip(series.timezone.to_numpy(), *regions_of(series).T, hour_offsets(series).tolist(), strict=True)
    rows = np.array([places.setdefault(clock, len(places)) for clock in clocks], np.int64)
    hour = np.zeros((len(places), len(times)), np.int64)
    day, (holiday, weekend) = np.zeros_like(hour), np.zeros((2, *hour.shape), bool)
    for row, (zone, country, subdivision, offset) in enumerate(places):
        local = (times + offset * MINUTE if offset else times).tz_convert(zone).tz_localize(None)
        day[row], hour[row] = np.divmod(local.to_numpy().astype("datetime64[h]").view(np.int64), 24)
        for year in range(local[0].year, local[-1].year + 1):
            for marks, days in zip((holiday, weekend), _days_off(country, subdivision, year), strict=True):
                marks[row] |= np.isin(day[row], days)
    return LocalCalendars(hour, day, holiday, weekend, np.zeros_like(holiday)), rows


@cache
def _days_off(country: str, subdivision: str, year: int) -> tuple[np.ndarray, np.ndarray]:
    """The holidays and the weekend days, as days since 1970-01-01."""
    lists = (listed_holidays(country, region, year) for region in (subdivision, "") if country)
    # Without a list there are no holidays, and Saturday and Sunday are the weekend.
    known = next((listed for listed in lists if listed is not None), holidays.HolidayBase())
    weekend = filter(known.is_weekend, np.arange(f"{year}", f"{year + 1}", dtype="datetime64[D]").tolist())
    return _day_numbers(known), _day_numbers(weekend)


def _day_numbers(dates: Iterable[date]) -> np.ndarray:
    return np.array(sorted(dates), "datetime64[D]").astype(np.int64)
