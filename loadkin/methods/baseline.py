"""What `last-week` and `profile` share: a rule picks past days, and its own recent errors give the quantiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.schemas.table import SeriesKey

Rule = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""A function from earlier days' load [rows, days, 24], days off [rows, all days] and the day wanted, to
[rows, 24] or NaN.
"""

_ERROR_DAYS = 14
_MIN_ERRORS = 12


@dataclass
class Baseline(Method):
    name: str
    rule: Rule
    context_days: int = 42

    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        portfolio, chosen = task.portfolio, np.asarray(rows, int)
        if not len(chosen):
            return np.empty((0, portfolio.horizon, len(LEVELS)))
        days = LocalDays.of(portfolio)
        load = days.fold(portfolio.load[chosen], portfolio.calendar_rows[chosen])
        day_off = days.day_off[portfolio.calendar_rows[chosen]]
        expected = np.full_like(load, np.nan)
        for day in range(max(1, load.shape[1] - self.context_days), load.shape[1]):
            earlier = load[:, max(0, day - self.context_days) : day]
            by_rule = self.rule(earlier, day_off[:, day - earlier.shape[1] :], earlier.shape[1])
            expected[:, day] = np.where(np.isnan(by_rule), latest(earlier), by_rule)
        load, expected = load.reshape(len(chosen), -1), expected.reshape(len(chosen), -1)
        point = np.take_along_axis(expected, days.horizon_slots(chosen), axis=1)
        quantiles = np.full((*point.shape, len(LEVELS)), np.nan)
        for row, (actual, guess) in enumerate(zip(load, expected, strict=True)):
            known = actual[np.isfinite(actual)]
            if len(known):
                level = np.median(known[-24:])
                errors = (actual - guess)[np.isfinite(actual - guess)][-_ERROR_DAYS * 24 :]
                # With a single day there is no error yet, and the day's own spread stands in.
                offsets = np.quantile(errors if len(errors) >= _MIN_ERRORS else known, LEVELS)
                quantiles[row] = np.nan_to_num(point[row], nan=level)[:, None] + (offsets - offsets[MEDIAN])
        return quantiles


def latest(load: np.ndarray) -> np.ndarray:
    """Returns, from [rows, days, 24], the newest value at each clock hour; NaN if there is none."""
    if not load.shape[1]:
        return np.full((len(load), 24), np.nan)
    newest_first = load[:, ::-1]
    return np.take_along_axis(newest_first, np.isfinite(newest_first).argmax(axis=1)[:, None], axis=1)[:, 0]
