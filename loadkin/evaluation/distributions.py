"""The whole distribution that seven quantiles stand for. It is linear between them, and has Pareto tails.

A tail's scale follows from the two outermost quantiles, so that a spiky home gets a long one and an office a short one.
Further quantiles, sample paths and the chances of passing a limit all take their tails from here.
"""

import numpy as np

from loadkin.quantiles import LEVELS

_LEVELS = np.array(LEVELS)
_TAIL, _NEXT = LEVELS[:2]  # The levels are symmetric.
_E_FOLDS = np.log(_NEXT / _TAIL)  # Between the two outermost quantiles.
# The generalised Pareto distribution of the load beyond q05 or q95, with its scale in gaps between that quantile and
# the next. It was fitted to `auto`'s errors on nine data sets, on which both tails had much the same shape.
_TAIL_SHAPE, _TAIL_SCALE = 0.4, 1.25


def values_at(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Maps [..., quantiles] and [..., n] levels between 0 and 1, which are broadcast, to [..., n]."""
    place = np.interp(levels, _LEVELS, np.arange(len(LEVELS)))
    place += _gaps_beyond(1 - levels) - _gaps_beyond(levels)
    below = place.astype(np.intp).clip(0, len(LEVELS) - 2)
    indices = np.broadcast_to(below, (*quantiles.shape[:-1], below.shape[-1]))
    low, rise = (np.take_along_axis(array, indices, axis=-1) for array in (quantiles, np.diff(quantiles, axis=-1)))
    return low + rise * (place - below).astype(quantiles.dtype)


def mean_of(quantiles: np.ndarray) -> np.ndarray:
    """Returns the mean, taking the tails as exponential.

    A Pareto tail's mean rests on extremes too rare to have been fitted.
    """
    rises = np.diff(quantiles, axis=-1)
    tails = _TAIL * (quantiles[..., 0] + quantiles[..., -1] + (rises[..., -1] - rises[..., 0]) / _E_FOLDS)
    return np.asarray((quantiles[..., :-1] + rises / 2) @ np.diff(_LEVELS) + tails)


def even_levels(count: int) -> np.ndarray:
    """The middles of this many equally likely slices of a distribution."""
    return (np.arange(count) + 0.5) / count


def quantiles_of(samples: np.ndarray) -> np.ndarray:
    """Maps [..., samples] to [..., quantiles]. Each sample stands for the middle of its slice."""
    ordered, place = np.sort(samples, axis=-1), _LEVELS * samples.shape[-1] - 0.5
    below = place.astype(int)
    return np.asarray(ordered[..., below] + (ordered[..., below + 1] - ordered[..., below]) * (place - below))


def with_tails(samples: np.ndarray) -> np.ndarray:
    """Moves the outermost of [..., samples] to where the tails of their quantiles put them, and keeps their order."""
    levels, order = even_levels(samples.shape[-1]), np.argsort(samples, axis=-1)
    outer, moved = np.minimum(levels, 1 - levels) < _TAIL, samples.copy()
    np.put_along_axis(moved, order[..., outer], values_at(quantiles_of(samples), levels[outer]), axis=-1)
    return moved


def _gaps_beyond(chances: np.ndarray) -> np.ndarray:
    """How far beyond the outermost quantile lies the value that is passed with each chance; 0 if it lies inside."""
    return np.asarray(_TAIL_SCALE / _TAIL_SHAPE * (np.maximum(_TAIL / chances, 1) ** _TAIL_SHAPE - 1))
