"""Each calendar by local day: the days that may be special, and the earlier days that are related to each."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from loadkin.features.calendar import regions_of
from loadkin.features.days import LocalDays
from loadkin.features.special_days import LIKELY_CLOSED, special_days

RELATED_DAYS = (
    *("52 weeks before", "51 weeks before", "53 weeks before", "this date last year", "this holiday last year"),
    *("104 weeks before", "this date two years ago", "this holiday two years ago"),
    *("the last holiday", "the holiday before it"),
)
LAST_YEAR, YEAR_BEFORE = (
    [RELATED_DAYS.index(name) for name in names]
    for names in (("52 weeks before", "this holiday last year"), ("104 weeks before", "this holiday two years ago"))
)
NO_DAY = 0
"""Stands for a day that the grid lacks. No series has load on it."""
HARDLY_SPECIAL = 0.15
"""A day with a lower chance of closure still shows what is usual."""

_NEAR_A_HOLIDAY_DAYS = 10
_YEAR_DAYS = range(325, 405)  # From one Easter or Ramadan to the next.
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class ListedDays:
    """What the holiday lists say. Each array is [calendars, days]."""

    closure: np.ndarray
    """The chance that a meter treats the day as a day off; 0 on a day that is not listed."""
    name: np.ndarray
    """A number that stands for the day's name in its country; 0 on a day that is not listed."""
    weekend: np.ndarray
    """False on a weekend day that is worked."""
    dated: np.ndarray
    """False on a day that is to be taken for any day of its weekday."""

    @classmethod
    def of(cls, days: LocalDays) -> "ListedDays":
        portfolio, first = days.portfolio, int(days.dates[0])
        closure, name = np.zeros(days.weekend.shape, np.float32), np.zeros(days.weekend.shape, np.int64)
        weekend, dated = days.weekend.copy(), np.ones_like(days.weekend)
        calendars, members = np.unique(portfolio.calendar_rows, return_index=True)
        regions = regions_of(portfolio.series)[members]
        for calendar, (country, subdivision) in zip(calendars, regions, strict=True):
            dated[calendar, portfolio.calendar.day[calendar, portfolio.calendar.ordinary[calendar]] - first] = False
            for year in np.unique(days.dates.astype("datetime64[D]").astype("datetime64[Y]").astype(int)) + 1970:
                for day, special in special_days(country, subdivision, int(year)).items():
                    if 0 <= (column := (day - _EPOCH).days - first) < len(days.dates) and dated[calendar, column]:
                        closure[calendar, column] = special.closure
                        name[calendar, column] = zlib.crc32(f"{country} {special.name}".encode())
                        weekend[calendar, column] &= not special.worked
        return cls(closure, name, weekend, dated)

    @property
    def working(self) -> np.ndarray:
        """Ordinary working days."""
        return ~self.weekend & (self.closure < HARDLY_SPECIAL)


def calendar_arrays(days: LocalDays, listed: ListedDays, learnt: Mapping[int, float]) -> dict[str, np.ndarray]:
    """The fields of `Tensors` that follow from the calendar. `learnt` has the portfolio's closures, by name."""
    dates = pd.DatetimeIndex(days.dates.astype("datetime64[D]"))
    year_end = ((dates.month == 12) & (dates.day >= 24)) | (dates.day_of_year == 1)
    closure = listed.closure.copy()
    for name in learnt.keys() & set(np.unique(listed.name).tolist()):
        closure[listed.name == name] = learnt[name]
    special = (listed.closure > 0) & ~listed.weekend
    special_columns = np.zeros((len(special), max(special.sum(axis=1).max(), 1)), np.int64)
    for columns, marks in zip(special_columns, special, strict=True):
        columns[: marks.sum()] = np.flatnonzero(marks)
    a_year_before = np.arange(len(dates)) - (dates - (dates - pd.DateOffset(years=1))).days.to_numpy()
    related = [_related_days(a_year_before, *rows) for rows in zip(listed.closure, listed.name, special, strict=True)]
    return {
        "weekday": _working_week(days.weekday, days.weekend),
        "weekend": listed.weekend,
        "listed_closure": closure * special,
        "day_name": listed.name,
        "year_end": year_end & listed.dated,
        "special_days": special_columns,
        "related_days": np.stack(related) * listed.dated[..., None],
    }


def latest_marked(marks: np.ndarray, count: int) -> list[np.ndarray]:
    """From [..., days] marks, for each day the latest marked day before it, the one before that, and so on."""
    numbers = np.maximum.accumulate(marks * np.arange(marks.shape[-1]), axis=-1)
    latest = [np.concatenate([np.zeros_like(numbers[..., :1]), numbers[..., :-1]], axis=-1)]
    while len(latest) < count:
        latest.append(np.take_along_axis(latest[0], latest[-1], axis=-1))
    return latest


def _related_days(a_year_before: np.ndarray, closure: np.ndarray, name: np.ndarray, special: np.ndarray) -> np.ndarray:
    """[days, RELATED_DAYS]"""
    day, same_date = np.arange(len(name)), a_year_before.clip(min=NO_DAY)
    same_holiday = _around_the_same_holiday(closure, name).clip(min=NO_DAY)
    holidays = [latest * special for latest in latest_marked(special & (closure > LIKELY_CLOSED), 2)]
    last_year = [day - 364, day - 357, day - 371, same_date, same_holiday]
    related = [*last_year, day - 728, same_date[same_date], same_holiday[same_holiday], *holidays]
    return np.stack(related, axis=1).clip(min=NO_DAY)


def _around_the_same_holiday(closure: np.ndarray, name: np.ndarray) -> np.ndarray:
    """For each day, the day that lay as far from its nearest holiday a year before; with none near, 52 weeks before."""
    day, listed = np.arange(len(name)), np.flatnonzero(name)
    shift, distance = np.full(len(name), 364), np.full(len(name), np.inf)
    for holiday in listed:
        spans = holiday - listed[name[listed] == name[holiday]]
        spans = spans[(spans >= _YEAR_DAYS.start) & (spans < _YEAR_DAYS.stop)]
        if len(spans):
            # Of a holiday that lasts several days, the first day of this year goes with the first of last year.
            place_in_run = np.count_nonzero(name[max(holiday - _NEAR_A_HOLIDAY_DAYS, 0) : holiday] == name[holiday])
            reach = _NEAR_A_HOLIDAY_DAYS if closure[holiday] > LIKELY_CLOSED else 0
            nearer = (np.abs(day - holiday) <= reach) & (np.abs(day - holiday) < distance)
            shift[nearer], distance[nearer] = spans[min(place_in_run, len(spans) - 1)], np.abs(day - holiday)[nearer]
    return day - shift


def _working_week(weekday: np.ndarray, weekend: np.ndarray) -> np.ndarray:
    """By the newest week of each calendar, since a country may move its weekend."""
    newest = weekend[:, -7:]
    last = np.where(newest & ~np.roll(newest, -1, axis=1), weekday[-7:], -1).max(axis=1)
    return (weekday - last[:, None] - 1) % 7
