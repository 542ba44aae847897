"""What is usual for each hour ahead: the mean of that weekday and hour on the ordinary days of the last four weeks."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from loadkin.features.portfolio import Portfolio
from loadkin.features.special_days import special_days

_USUAL_DAYS = 28
# The weight of a past hour is multiplied by this once for each way in which it is less fit, so that it only counts
# where no fitter hour has a value.
_LESS_FIT = 1e-7
_OLDER, _OTHER_WEEKDAY, _OTHER_KIND_OF_DAY, _NOT_ORDINARY, _BEFORE_THE_SERIES, _OTHER_HOUR = 1, 2, 3, 4, 10, 20
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class UsualDays:
    """The past hours that stand for each hour ahead, for series that share a calendar and a length of history."""

    places: np.ndarray
    """The places of those series, among the rows that were asked for."""
    weights: np.ndarray
    """[past hours, horizon]"""

    @classmethod
    def groups_of(cls, portfolio: Portfolio, rows: np.ndarray) -> Iterator["UsualDays"]:
        """A young series' usual weather is that of the days that its usual load comes from, so it has its own group."""
        days = (portfolio.now - np.isfinite(portfolio.load[rows]).argmax(axis=1)) // 24
        days = np.where(days < 7, days, np.minimum(days // 7 * 7, _USUAL_DAYS))
        groups, numbers = np.unique([portfolio.calendar_rows[rows], days], axis=1, return_inverse=True)
        for number, (calendar_row, history_days) in enumerate(groups.T):
            yield cls(np.flatnonzero(numbers == number), _weights(portfolio, calendar_row, history_days))

    def mean(self, values: np.ndarray, ordinary: np.ndarray | bool = True) -> np.ndarray:
        """Maps [n, past hours] to [n, horizon], NaN if there is no value. `ordinary` is False in hours to avoid."""
        known = np.isfinite(values) * np.where(ordinary, 1.0, _LESS_FIT**_NOT_ORDINARY)
        with np.errstate(invalid="ignore"):
            return np.asarray((np.nan_to_num(values) * known) @ self.weights / (known @ self.weights))


def special_day_names(portfolio: Portfolio, calendar_row: int) -> np.ndarray:
    """[times] the name of the holiday or other special day in which each hour lies, or an empty text."""
    member = portfolio.series.iloc[np.argmax(portfolio.calendar_rows == calendar_row)]
    country, subdivision = member[["country", "subdivision"]].fillna("")
    numbers, places = np.unique(portfolio.calendar.day[calendar_row], return_inverse=True)
    dates = [_EPOCH + timedelta(number) for number in numbers.tolist()]
    listed = [special_days(country, subdivision, day.year).get(day) for day in dates]
    return np.array([special.name if special else "" for special in listed])[places]


def _weights(portfolio: Portfolio, calendar_row: int, history_days: int) -> np.ndarray:
    calendar, now = portfolio.calendar, portfolio.now

    def differs(marks: np.ndarray) -> np.ndarray:
        return np.not_equal.outer(marks[calendar_row, :now], marks[calendar_row, now:])

    special = (special_day_names(portfolio, calendar_row) != "") | calendar.holiday[calendar_row]
    is_older = np.arange(now) < now - 24 * history_days
    unfitness = (
        (is_older * (_OLDER if history_days == _USUAL_DAYS else _BEFORE_THE_SERIES))[:, None]
        + _NOT_ORDINARY * special[:now, None]
        + _OTHER_WEEKDAY * differs(calendar.weekday)
        + _OTHER_KIND_OF_DAY * differs(calendar.weekend)
        + _OTHER_HOUR * differs(calendar.hour)
    )
    return np.asarray(_LESS_FIT**unfitness)
