"""Measures how far each series treated the listed days of its past as days off."""

import numpy as np

from loadkin.methods.auto.calendars import NO_DAY

_SERIES_OF_THE_LIST = 2  # The list's own chance counts as much as this many series that showed a day clearly.
_LEAST_CLOSURE = 0.01  # A day stays listed, so that a meter's own past is still asked.


def measured_closures(
    load: np.ndarray, usual: np.ndarray, comparable: np.ndarray, special_days: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `closure` and the `closure_weight` of `Tensors`, for [series, some] days.

    The closure is how far the day lay along the way from the usual working day to the usual weekend day. It has
    little weight if those two are alike, as a home's are, or if the day is like neither.
    """
    rows = np.arange(len(load))[:, None]
    working, weekend = (usual[rows, kind, special_days] for kind in range(2))
    contrast, departure = weekend - working, load[rows, special_days] - working
    size = np.square(contrast).mean(axis=-1) + 1e-12
    share = ((departure * contrast).mean(axis=-1) / size).clip(0, 1.3)
    unexplained = np.square(departure - share[..., None] * contrast).mean(axis=-1)
    clear = np.square(size / (size + 2 * unexplained + 1e-5)) * comparable[rows, special_days]
    closure, weight = np.zeros((2, *comparable.shape), np.float32)
    closure[rows, special_days], weight[rows, special_days] = share.clip(max=1), clear * (special_days != NO_DAY)
    return closure, weight


def portfolio_closures(
    closure: np.ndarray, weight: np.ndarray, listed: np.ndarray, name: np.ndarray
) -> dict[int, float]:
    """From [series, days] arrays, the chance of closure that the portfolio's past gives to each name of a day."""
    shown = weight > 0
    names, number = np.unique(name[shown], return_inverse=True)
    total, closed, chances = (np.bincount(number, values[shown]) for values in (weight, weight * closure, listed))
    chance = (closed + _SERIES_OF_THE_LIST * chances / np.bincount(number)) / (total + _SERIES_OF_THE_LIST)
    return dict(zip(names.tolist(), chance.clip(min=_LEAST_CLOSURE).round(3).tolist(), strict=True))
