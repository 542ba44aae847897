"""Sample paths that keep each interval's distribution, and move together over time and meters as recent errors did.

It is a Gaussian copula. A path is a random mix of the errors of past days, with the same mix for every series, so the
paths of any group add up to paths of its total. Where a series lacks days, it errs as the portfolio's series do.
"""

from dataclasses import dataclass

import numpy as np

from loadkin.evaluation.distributions import even_levels, values_at
from loadkin.quantiles import LEVELS

PATHS = 400

_LEVEL_WEIGHTS = values_at(np.eye(len(LEVELS)), even_levels(PATHS))  # The values are linear in the quantiles.
_DAYS = 42
_PRIOR_DAYS = 3  # What is known of the portfolio counts as so many days of each series' own.
# A good forecast's errors last longer than a simple one's. This much is added, with all days and with none.
_LASTING_BOOST = (0.3, 0.9)
# With no errors at all, these are assumed: a correlation between meters, and one over time that lasts or fades.
_PRIOR_CORRELATION, _PRIOR_LASTING, _PRIOR_FADING_HOURS = 0.2, 0.3, 3


@dataclass(frozen=True)
class Copula:
    windows: np.ndarray
    """[steps ahead, days] for each past day, the places in a series' errors that stand for the steps ahead."""
    mixes: np.ndarray
    """[days, paths]"""
    common: np.ndarray
    """[steps ahead, paths] the part of the error that all series share."""
    individual: np.ndarray
    """[steps ahead, paths] the part of the error that a series has to itself."""
    correlation: float
    seed: int

    @classmethod
    def of(cls, errors: np.ndarray, steps: int, steps_an_hour: int, seed: int) -> "Copula":
        """`errors` are [series, steps] normal scores that end at the issue time, and are NaN where unknown."""
        rng, a_day = np.random.default_rng(seed), 24 * steps_an_hour
        known = np.isfinite(errors)
        lag = known[:, ::-1].any(axis=0).argmax()
        starts = errors.shape[1] - a_day * (-(-(steps + lag) // a_day) + np.arange(_DAYS))
        windows = np.arange(steps)[:, None] + starts
        windows[windows < 0] = -1
        scores = _padded(errors)
        mixes = rng.standard_normal((_DAYS, PATHS // 2), np.float32)
        mixes = np.concatenate([mixes, -mixes], axis=1)
        lags = np.abs(np.arange(steps) - np.arange(steps)[:, None])
        values, vectors = np.linalg.eigh(_autocorrelation(errors[:, -_DAYS * a_day :], steps, steps_an_hour)[lags])
        individual, shared = _standardised(
            (vectors * np.sqrt(values.clip(min=0))) @ rng.standard_normal((2, steps, PATHS))
        )
        together = np.nansum(scores, axis=0) / np.sqrt(np.isfinite(scores).sum(axis=0).clip(min=1))
        common = _standardised(together[windows] @ mixes + np.sqrt(_PRIOR_DAYS) * shared)
        return cls(windows, mixes, common, individual, _correlation(errors[:, -_DAYS * a_day :], a_day), seed)

    def paths(self, errors: np.ndarray, places: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Maps some series' errors and [series, steps, quantiles] to [series, steps, paths].

        `places` numbers these series among all, and seeds the part of the error that each has to itself.
        """
        past = _padded(errors)[:, self.windows]
        unknown = np.isnan(past)
        individual, scores = (
            (1 - self.correlation) ** 0.5 * self.individual,
            np.empty((len(errors), *self.individual.shape), np.float32),
        )
        for place, row in zip(places, scores, strict=True):
            individual.take(np.random.default_rng([self.seed, place]).permutation(PATHS), axis=1, out=row, mode="wrap")
        scores += self.correlation**0.5 * self.common
        scores *= np.sqrt(unknown.sum(axis=2, keepdims=True) + _PRIOR_DAYS, dtype=np.float32)
        # Each series has a product of its own, so that its rounding and its paths' order do not depend on the shard.
        scores += np.ascontiguousarray(np.where(unknown, 0, past)) @ self.mixes
        boost = np.interp(unknown.mean(axis=(1, 2)), (0, 1), _LASTING_BOOST).astype(np.float32)
        scores += boost[:, None, None] * scores.mean(axis=1, keepdims=True)
        order = _rough_order(scores.reshape(-1, PATHS)) + PATHS * np.arange(len(errors) * len(self.windows))[:, None]
        paths = np.empty(order.size)
        paths[order.ravel()] = (quantiles.reshape(-1, len(LEVELS)) @ _LEVEL_WEIGHTS).ravel()
        return paths.reshape(scores.shape)


def _rough_order(scores: np.ndarray) -> np.ndarray:
    """Works like `argsort` along the rows, to four digits.

    A sort is far quicker than an argsort, so each index is stored in the lowest bits of its score.
    """
    bits = (1 << PATHS.bit_length()) - 1
    marked = scores.astype(np.float32, copy=False).view(np.int32) & ~bits | np.arange(PATHS, dtype=np.int32)
    marked.view(np.float32).sort(axis=1)
    return np.asarray(marked & bits)


def _padded(errors: np.ndarray) -> np.ndarray:
    """Appends a column of NaN, which the index -1 in `windows` picks for a time before the errors begin."""
    return np.pad(errors, ((0, 0), (0, 1)), constant_values=np.nan)


def _standardised(paths: np.ndarray) -> np.ndarray:
    return np.asarray(paths / paths.std(axis=-1, keepdims=True), np.float32)


def _correlation(errors: np.ndarray, steps_a_day: int) -> float:
    """Returns the mean correlation between two series' errors in the same interval, shrunk towards the prior."""
    counts, sums = np.isfinite(errors).sum(axis=0), np.nansum(errors, axis=0, dtype=float)
    squares = np.nansum(np.square(errors), axis=0, dtype=float)
    correlation = (sums**2 - squares).sum() / max(squares @ (counts - 1), 1e-9)
    weight = (counts > 1).sum() / ((counts > 1).sum() + steps_a_day / 4)
    return float(np.clip(weight * correlation + (1 - weight) * _PRIOR_CORRELATION, 0, 1))


def _autocorrelation(errors: np.ndarray, steps: int, steps_an_hour: int) -> np.ndarray:
    """[steps] the mean autocorrelation of a series' errors at each lag, shrunk towards the prior."""
    some = errors[:: max(len(errors) // 200, 1)]
    spectra = (np.fft.rfft(array, errors.shape[1] + steps) for array in (np.nan_to_num(some), np.isfinite(some)))
    products, pairs = (
        np.fft.irfft((np.abs(array) ** 2).sum(axis=0), errors.shape[1] + steps)[:steps] for array in spectra
    )
    prior = _PRIOR_LASTING + (1 - _PRIOR_LASTING) * np.exp(-np.arange(steps) / steps_an_hour / _PRIOR_FADING_HOURS)
    weight, variance = _PRIOR_DAYS * 24 * steps_an_hour, max(products[0] / max(pairs[0], 1), 1e-9)
    return np.asarray((products / variance + weight * prior) / (pairs + weight))
