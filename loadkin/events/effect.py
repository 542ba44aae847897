"""The effect of one kind of event on some series, what is assumed of it, and how estimates of it are combined."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from loadkin.events.baseline import ratio

ASSUMED_DEPTH = 0.8
"""A closure is taken to bring the load this far towards the idle load: some staff still come in."""
_ASSUMED_SPREAD_OF_SWING = 0.25
_ASSUMED_SPREAD_OF_SIZE = 0.2
_LEAST_VARIANCE = 0.05**2  # Two estimates this close agree, however sure each is.


@dataclass(frozen=True)
class Effect:
    """The load changes by `shift * size - depth * swing`, in the terms of `EventBaseline`.

    A closure is mostly `depth`, which holds across seasons and across meters. Each array is [series, 2, 24], for the
    clock hours of a working day and of a day off.
    """

    depth: np.ndarray
    shift: np.ndarray
    variance: np.ndarray
    """What the event adds to the variance of a forecast's error, over `size` squared."""
    days: np.ndarray
    """The weight of the evidence. Where it is 0, so is all else."""

    @classmethod
    def unknown(cls, count: int) -> "Effect":
        return cls(*np.zeros((4, count, 2, 24), np.float32))

    @classmethod
    def assumed(cls, closure: bool, swing: np.ndarray) -> "Effect":
        """Returns the effect that is assumed with no evidence.

        Here and below, `swing` is [series, 2, 24] over `size`.
        """
        variance = (_ASSUMED_SPREAD_OF_SWING * swing) ** 2 + _ASSUMED_SPREAD_OF_SIZE**2
        return cls(np.full_like(swing, ASSUMED_DEPTH * closure), np.zeros_like(swing), variance, np.ones_like(swing))

    @property
    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def take(self, rows: np.ndarray) -> "Effect":
        """Selects these rows. A row of -1 gets an unknown effect."""
        if not len(self.days):
            return Effect.unknown(len(rows))
        return Effect(*(array[rows] * (rows >= 0)[:, None, None] for array in self.arrays))

    def change(self, swing: np.ndarray) -> np.ndarray:
        return np.asarray(self.shift - self.depth * swing)

    def counting(self, days: np.ndarray | float) -> "Effect":
        return replace(self, days=(days * (self.days > 0)).astype(np.float32))


def pooled(estimates: Iterable[Effect], swing: np.ndarray) -> Effect:
    """Returns the estimates' mean, weighted by `days`. Where they disagree, the variance grows."""
    days, depth, shift, square = np.zeros((4, *swing.shape), np.float32)
    for estimate in estimates:
        days += estimate.days
        depth += estimate.days * estimate.depth
        shift += estimate.days * estimate.shift
        square += estimate.days * (estimate.variance + estimate.change(swing) ** 2)
    depth, shift = ratio(depth, days), ratio(shift, days)
    return Effect(depth, shift, np.maximum(ratio(square, days) - (shift - depth * swing) ** 2, 0), days)


def shrunk(measured_effect: Effect, prior: Effect, prior_days: float, swing: np.ndarray) -> Effect:
    """Shrinks the effect towards a prior that counts as at most `prior_days`, and as less if the two disagree."""
    both = (measured_effect.days > 0) & (prior.days > 0)
    apart, expected = (
        (values * both).sum(axis=(1, 2), keepdims=True)
        for values in (
            (measured_effect.change(swing) - prior.change(swing)) ** 2,
            measured_effect.variance + prior.variance + _LEAST_VARIANCE,
        )
    )
    agreement = np.where(both, ratio(expected, expected + apart * measured_effect.days, 1) ** 2, 1)
    return pooled([measured_effect, prior.counting(np.minimum(prior.days, prior_days) * agreement)], swing)


def remaining_share(usual: np.ndarray, change: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """How much of the usual load, and so of its usual error, an event leaves. `lowest` is below 0 for a net load."""
    return 1 - ratio(-change, np.nan_to_num(usual) - lowest).clip(0, 1)
