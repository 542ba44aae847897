"""How load responds to the weather or to a covariate, by clock hour: a ridge regression on a series' whole history.

It regresses changes since the day and the week before, so that what merely goes with the season, such as a school's
terms, drops out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

MIN_DAYS = 50
"""Fewer days have had too few kinds of weather to tell a weather sensitivity."""

_LAGS_DAYS = (1, 7)
# The penalties are multiples of a series' own noise, so that an erratic home's sensitivity is mostly shrunk away.
_RIDGE_TO_ZERO = 30
_RIDGE_TO_THE_MEAN_HOUR = 120
_LEAST_NOISE = 0.005


@dataclass(frozen=True)
class Changes:
    """The changes over one lag, for series that share their regressors. Day d is the change that ends on day d."""

    load: np.ndarray
    """[24, series, days], 0 where it does not count."""
    counts: np.ndarray
    """[24, series, days] 1 where both days are known and of the same kind, else 0."""
    regressors: np.ndarray
    """[24, days, regressors]"""


def changes(load: np.ndarray, valid: np.ndarray, regressors: np.ndarray, day_off: np.ndarray) -> list[Changes]:
    """`load` and `valid` are [series, days, 24], `regressors` is [days, regressors, 24] and `day_off` is [days]."""
    load, valid, regressors = (np.ascontiguousarray(np.moveaxis(array, 2, 0)) for array in (load, valid, regressors))

    def over(lag: int) -> Changes:
        counts = valid & np.roll(valid, lag, axis=2) & (day_off == np.roll(day_off, lag))
        counts[..., :lag] = False
        weights = counts.astype(np.float32)
        return Changes((load - np.roll(load, lag, axis=2)) * weights, weights, regressors - np.roll(regressors, lag, 1))

    return [over(lag) for lag in _LAGS_DAYS]


def sensitivities(
    lags: Sequence[Changes], ends: Sequence[int], ridge_to_the_mean_hour: float = _RIDGE_TO_THE_MEAN_HOUR
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields, from the days before each of the rising `ends`: the slopes, [series, regressors, 24], and [series] their
    days.
    """
    series, count = lags[0].load.shape[1], lags[0].regressors.shape[2]
    gram, cross = np.zeros((24, series, count, count)), np.zeros((24, series, count))
    days, squares, hours_a_day = np.zeros(series), np.zeros(series), 24 * len(lags)
    for first, end in zip([0, *ends], ends, strict=False):
        for lag in lags:
            load, counts, regressors = (
                lag.load[..., first:end],
                lag.counts[..., first:end],
                lag.regressors[:, first:end],
            )
            gram += _gram(counts, regressors)
            cross += load @ regressors
            days += counts.sum(axis=(0, 2)) / hours_a_day
            squares += np.square(load).sum(axis=(0, 2)) / hours_a_day
        noise = (squares / np.maximum(days, 1) + _LEAST_NOISE)[:, None, None]
        ridge, left, right = noise * np.eye(count), _with_adjacent_hours(gram), _with_adjacent_hours(cross)[..., None]
        mean_hour = np.linalg.solve(left.mean(axis=0) + _RIDGE_TO_ZERO * ridge, right.mean(axis=0))
        prior = ridge_to_the_mean_hour * noise * mean_hour
        slopes = np.linalg.solve(left + ridge_to_the_mean_hour * ridge, right + prior)
        yield slopes[..., 0].transpose(1, 2, 0), days.copy()


def _gram(counts: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """[24, series, regressors, regressors], in whichever order of multiplying makes the smaller array on the way."""
    series, count = counts.shape[1], regressors.shape[2]
    if series < count:
        return np.asarray((counts[..., None] * regressors[:, None]).swapaxes(2, 3) @ regressors[:, None])
    by_day = np.ascontiguousarray(regressors.swapaxes(1, 2))  # NumPy is quick only along a long last axis.
    products = (by_day[:, :, None] * by_day[:, None]).reshape(24, count * count, -1)
    return np.asarray(counts @ products.swapaxes(1, 2)).reshape(24, series, count, count)


def _with_adjacent_hours(sums: np.ndarray) -> np.ndarray:
    return 0.5 * sums + 0.25 * (np.roll(sums, 1, axis=0) + np.roll(sums, -1, axis=0))
