"""The whole distribution that seven quantiles stand for. It is linear between them, and has exponential tails.

A tail's scale follows from the two outermost quantiles, so that a spiky home gets a long one and an office a short one.
"""

import numpy as np

from loadkin.quantiles import LEVELS

_LEVELS = np.array(LEVELS)
_TAIL, _NEXT = LEVELS[:2]  # The levels are symmetric.
_E_FOLDS = np.log(_NEXT / _TAIL)  # Between the two outermost quantiles.


def values_at(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From [..., quantiles] and [..., n] levels between 0 and 1, which are broadcast, to [..., n]."""
    place = np.interp(levels, _LEVELS, np.arange(len(LEVELS)))
    place += np.log(np.minimum(levels / _TAIL, 1) / np.minimum((1 - levels) / _TAIL, 1)) / _E_FOLDS
    below = place.astype(np.intp).clip(0, len(LEVELS) - 2)
    indices = np.broadcast_to(below, (*quantiles.shape[:-1], below.shape[-1]))
    low, rise = (np.take_along_axis(one, indices, axis=-1) for one in (quantiles, np.diff(quantiles, axis=-1)))
    return low + rise * (place - below).astype(quantiles.dtype)


def mean_of(quantiles: np.ndarray) -> np.ndarray:
    rises = np.diff(quantiles, axis=-1)
    tails = _TAIL * (quantiles[..., 0] + quantiles[..., -1] + (rises[..., -1] - rises[..., 0]) / _E_FOLDS)
    return np.asarray((quantiles[..., :-1] + rises / 2) @ np.diff(_LEVELS) + tails)


def even_levels(count: int) -> np.ndarray:
    """The middles of this many equally likely slices of a distribution."""
    return (np.arange(count) + 0.5) / count


def quantiles_of(samples: np.ndarray) -> np.ndarray:
    """From [..., samples] to [..., quantiles]. Each sample stands for the middle of its slice."""
    ordered, place = np.sort(samples, axis=-1), _LEVELS * samples.shape[-1] - 0.5
    below = place.astype(int)
    return np.asarray(ordered[..., below] + (ordered[..., below + 1] - ordered[..., below]) * (place - below))
