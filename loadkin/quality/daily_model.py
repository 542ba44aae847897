"""A model of each series' days, which can forecast any day from the days before any other.

A day's mean is a drifting level, plus an offset for its weekday and a sensitivity to cold, to heat and to each
covariate. That is a Gaussian process, so one Cholesky factor holds every forecast that a Kalman filter would make, from
every origin. A day's shape is that of the last weeks on its weekday.
"""

from dataclasses import dataclass

import numpy as np

LEAST_NOISE = 0.02
"""No day's mean is known better than to this share of it."""

# Variances at the start and their daily growth, as multiples of the series' own noise. Those of the weather are per °C.
_LEVEL, _WEEKDAY, _WEATHER = (1e4, 0.15), (100.0, 0.01), (0.5, 0.002)
_COVARIATE_VARIANCE = 1e4  # For each standard deviation of a covariate, which may explain nearly all of the load.
_UNLEARNT_VARIANCE = 1e12
_MEMORY_DAYS, _SHAPE_MEMORY_WEEKS = 21, 3
_LEAST_ERRORS = 3  # Errors count from a series' second week, so it is judged from its eleventh day.
_MOST_NOISE, _MOST_MISFIT = 9.0, 2.0  # One odd day counts as at most so many times the usual.


@dataclass(frozen=True)
class DayForecasts:
    """Arrays are [forecasts, days] unless noted. Those after `variance` describe the days before each origin."""

    kwh: np.ndarray
    """[forecasts, days, 24]"""
    variance: np.ndarray
    """Of the day's mean. NaN where too little has been learnt."""
    misfit: np.ndarray
    """The usual absolute error of an hour, once that of its day's mean is taken out."""
    size: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    degrees: np.ndarray
    """[forecasts, days, 2] the usual degrees of cold and of heat."""


class DailyModel:
    def __init__(self, load: np.ndarray, drivers: np.ndarray, learnt: np.ndarray) -> None:
        """`load` is [series, days, 24], and has every hour of the `learnt` days. `drivers` is [series, days, 2 or
        more]: the degrees of cold and of heat, then the covariates.
        """
        series, days = learnt.shape
        load = np.where(learnt[..., None], load, 0)
        mean = day_mean(load)
        self._size = mean_before(day_mean(np.abs(load)), learnt)
        self._degrees = mean_before(drivers[..., :2], learnt[..., None])
        self._lowest, self._highest = (_edge_before(edge, mean, learnt) for edge in (np.fmin, np.fmax))

        by_week = np.minimum(np.arange(days + -days % 7), days - 1).reshape(-1, 7)
        weeks = learnt[:, by_week]
        self._shapes = mean_before(load[:, by_week], weeks[..., None], _SHAPE_MEMORY_WEEKS).reshape(series, -1, 24)
        self._has_shape = (weeks.cumsum(axis=1) > weeks).reshape(series, -1)[:, :days]

        # With the means as a last row, the factor's last row holds each day's error over its standard deviation.
        joint = np.zeros((series, days + 1, days + 1))
        joint[:, :-1, :-1], joint[:, -1, :-1], joint[:, -1, -1] = _covariance(drivers), mean, 1e200
        variances = np.einsum("sii->si", joint)[:, :-1]
        self._prior_variance = variances + 1
        variances += np.where(learnt, 1, _UNLEARNT_VARIANCE)
        factor = np.linalg.cholesky(joint)
        self._factor, self._errors = factor[:, :-1, :-1], factor[:, -1, :-1]

        rows, origins = np.arange(series), np.broadcast_to(np.arange(days), learnt.shape)
        kwh, variance = self._load_and_variance(rows, origins)
        # A series that has only read zero, like heating in summer, has shown nothing of its noise.
        counts = learnt & self._has_shape & (self._size > 0)
        errors, seen, least = load - kwh, counts.cumsum(axis=1) - counts, LEAST_NOISE * self._size
        misfits = day_mean(np.abs(errors - day_mean(errors)[..., None]))
        is_known = seen >= _LEAST_ERRORS
        noise = _usual(self._errors**2, counts, is_known, _MOST_NOISE, _MOST_NOISE * least**2)
        self._noise = np.where(is_known & (self._size > 0), noise * (1 + _LEAST_ERRORS / np.maximum(seen, 1)), np.nan)
        self._misfit = _usual(misfits, counts, is_known, _MOST_MISFIT, least)
        self.day_ahead = self._described(rows, origins, kwh, variance)
        """Each day, forecast from all the days before it."""

    def from_day(self, rows: np.ndarray, starts: np.ndarray) -> DayForecasts:
        """Forecasts each of these series with nothing learnt from its start on."""
        origins = np.minimum(np.arange(self._size.shape[1]), starts[:, None])
        return self._described(rows, origins, *self._load_and_variance(rows, origins))

    def _load_and_variance(self, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._factor[rows] * (np.arange(origins.shape[1]) < origins[..., None])
        mean = np.einsum("sdj,sj->sd", weights, self._errors[rows])
        variance = self._prior_variance[rows] - np.einsum("sdj,sdj->sd", weights, weights)
        same_weekday = rows[:, None], origins + (np.arange(origins.shape[1]) - origins) % 7
        shape = self._shapes[same_weekday]
        usual, imports = day_mean(shape), self._lowest[rows[:, None], origins] >= 0
        imports &= ~(shape < 0).any(axis=2)
        mean = np.where(imports, np.maximum(mean, 0), mean)
        scale = np.where(imports & (usual > 0), np.minimum(mean / np.where(usual > 0, usual, 1), 2), 1)
        shape *= scale.astype(np.float32)[..., None]
        shape += (mean - scale * usual).astype(np.float32)[..., None]
        return shape, np.where(self._has_shape[same_weekday], variance, np.nan)

    def _described(self, rows: np.ndarray, origins: np.ndarray, kwh: np.ndarray, variance: np.ndarray) -> DayForecasts:
        before = rows[:, None], origins
        known = self._misfit, self._size, self._lowest, self._highest, self._degrees
        return DayForecasts(kwh, variance * self._noise[before], *(values[before] for values in known))


def day_mean(hourly: np.ndarray) -> np.ndarray:
    """This takes a fraction of the time of `mean`."""
    return np.asarray(np.einsum("...h->...", hourly) / 24)


def mean_before(values: np.ndarray, counts: np.ndarray, memory: int = _MEMORY_DAYS) -> np.ndarray:
    """Along the second axis, the exponentially weighted mean of the earlier values that count, or 0 if none does."""
    weights = counts * (memory / (memory - 1)) ** counts.cumsum(axis=1)
    means = np.zeros(values.shape, values.dtype)
    sums = (np.where(counts, values, 0) * weights).cumsum(axis=1)
    means[:, 1:] = (sums / np.maximum(weights.cumsum(axis=1), 1))[:, :-1]
    return means


def _usual(errors: np.ndarray, counts: np.ndarray, is_known: np.ndarray, most: float, least: np.ndarray) -> np.ndarray:
    limit = np.where(is_known, most * mean_before(errors, counts) + least, np.inf)
    return mean_before(np.minimum(errors, limit), counts)


def _edge_before(edge: np.ufunc, mean: np.ndarray, learnt: np.ndarray) -> np.ndarray:
    edges = np.zeros_like(mean)
    edges[:, 1:] = edge.accumulate(np.where(learnt, mean, np.nan), axis=1)[:, :-1]
    return np.where(np.isnan(edges), 0, edges)


def _covariance(drivers: np.ndarray) -> np.ndarray:
    """Returns [series, days, days] the covariance of the daily means, without their noise."""
    days, drivers = np.arange(drivers.shape[1]), drivers.astype(float)
    level, weekday, weather = (
        start + np.minimum.outer(days, days) * drift for start, drift in (_LEVEL, _WEEKDAY, _WEATHER)
    )
    degrees, covariates = drivers[..., :2], drivers[..., 2:]
    covariance = degrees @ degrees.transpose(0, 2, 1) * weather + (level + weekday * (days[:, None] % 7 == days % 7))
    if covariates.size:
        covariance += _COVARIATE_VARIANCE * covariates @ covariates.transpose(0, 2, 1)
    return np.asarray(covariance)
