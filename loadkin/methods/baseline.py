"""What `last-week` and `profile` share: a rule picks past days, and its own recent errors give the quantiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.schemas.table import SeriesKey

Rule = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""Maps earlier days' load [rows, days, 24], days off [rows, all days] and the day wanted to [rows, 24] or NaN."""

_ERROR_HOURS = 14 * 24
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
        expected, errors_known = np.full_like(load, np.nan), np.zeros(len(load), np.int64)
        for day in reversed(range(max(1, load.shape[1] - self.context_days), load.shape[1])):
            if not len(short := np.flatnonzero(errors_known < _ERROR_HOURS)):
                break
            earlier = load[short, max(0, day - self.context_days) : day]
            by_rule = self.rule(earlier, day_off[short, day - earlier.shape[1] :], earlier.shape[1])
            if (unknown := np.isnan(by_rule)).any():
                by_rule = np.where(unknown, latest(earlier), by_rule)
            expected[short, day] = by_rule
            errors_known[short] += np.isfinite(load[short, day] - by_rule).sum(axis=1)
        load, expected = load.reshape(len(chosen), -1), expected.reshape(len(chosen), -1)
        point = np.take_along_axis(expected, days.horizon_slots(chosen), axis=1)
        if np.isnan(point).any():
            point = np.where(np.isnan(point), _quantiles(_newest(load, 24), [0.5]), point)
        # With a single day there is no error yet, and the day's own spread stands in.
        errors = np.where((errors_known >= _MIN_ERRORS)[:, None], _newest(load - expected, _ERROR_HOURS), load)
        offsets = _quantiles(errors, LEVELS)
        return point[..., None] + (offsets - offsets[:, [MEDIAN]])[:, None]


def latest(load: np.ndarray) -> np.ndarray:
    """Returns, from [rows, days, 24], the newest value at each clock hour; NaN if there is none."""
    if not load.shape[1]:
        return np.full((len(load), 24), np.nan)
    newest_first = load[:, ::-1]
    return np.take_along_axis(newest_first, np.isfinite(newest_first).argmax(axis=1)[:, None], axis=1)[:, 0]


def _newest(values: np.ndarray, count: int) -> np.ndarray:
    """Blanks all but the last so many values of each row."""
    return np.where(np.isfinite(values[:, ::-1]).cumsum(axis=1)[:, ::-1] <= count, values, np.nan)


def _quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[rows, levels] as `np.nanquantile` gives them, which takes the rows one at a time."""
    ordered, places = np.sort(values), np.outer(np.isfinite(values).sum(axis=1).clip(1) - 1, levels)
    low, high = (np.take_along_axis(ordered, side(places).astype(int), axis=1) for side in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)
