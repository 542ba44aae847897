"""Forecast scores, as functions of arrays. Quantiles lie along the last axis. A score that is not defined is NaN."""

import numpy as np

from loadkin.quantiles import LEVELS

_ALPHA = LEVELS[0] + (1 - LEVELS[-1])  # The share of hours that the outer interval promises to leave out.


def mae(actual: np.ndarray, point: np.ndarray) -> float:
    return float(np.abs(actual - point).mean())


def rmse(actual: np.ndarray, point: np.ndarray) -> float:
    return float(np.sqrt(np.square(actual - point).mean()))


def bias(actual: np.ndarray, mean: np.ndarray) -> float:
    """Returns how far the means lay above the load, in per cent of it, over the intervals that have a mean."""
    given = np.isfinite(mean)
    load = float(np.abs(actual[given]).sum())
    return 100 * float((mean - actual)[given].sum()) / load if load else np.nan


def cv_rmse(actual: np.ndarray, point: np.ndarray) -> float:
    """Returns the root mean squared error in per cent of the mean load."""
    mean = float(actual.mean())
    return 100 * rmse(actual, point) / mean if mean > 0 else np.nan


def mape(actual: np.ndarray, point: np.ndarray) -> float:
    """Returns the mean absolute percentage error.

    Leaving out the hours of zero load would flatter it, so one such hour leaves it undefined.
    """
    return 100 * float(np.abs((actual - point) / actual).mean()) if actual.all() else np.nan


def r2(actual: np.ndarray, point: np.ndarray) -> float:
    return 1 - rmse(actual, point) ** 2 / float(actual.var()) if np.ptp(actual) > 0 else np.nan


def pinball_by_hour(actual: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Returns each interval's pinball loss, as the mean over the quantiles."""
    errors, levels = actual[..., None] - quantiles, np.array(LEVELS)
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=-1)


def pinball(actual: np.ndarray, quantiles: np.ndarray) -> float:
    return float(pinball_by_hour(actual, quantiles).mean())


def winkler(actual: np.ndarray, quantiles: np.ndarray) -> float:
    """Returns the mean width of the 90% interval, plus twenty times the distance of any load outside it."""
    low, high = quantiles[..., 0], quantiles[..., -1]
    outside = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
    return float((high - low + 2 / _ALPHA * outside).mean())


def covered(actual: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    return (quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1])


def coverage(actual: np.ndarray, quantiles: np.ndarray) -> float:
    """Returns the percentage of hours inside the 90% interval."""
    return 100 * float(covered(actual, quantiles).mean())


def skill(loss: float, reference_loss: float) -> float:
    """Returns the percentage by which the loss is under the reference's."""
    return 100 * (1 - loss / reference_loss) if reference_loss > 0 else np.nan
