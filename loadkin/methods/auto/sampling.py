"""Draws training windows, many of them made harder than they were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from loadkin.features.portfolio import NO_DONOR
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.windows import Queries
from loadkin.times import STALE_AFTER_DAYS

_MIDNIGHT_SHARE = 0.75
_HALF_LIFE_DAYS = 45
_SUNDAY = 6


@dataclass(frozen=True)
class Augmentation:
    """Shares of the windows."""

    short: float = 0.55
    lagging: float = 0.05
    no_donors: float = 0.05
    no_weather: float = 0.02
    no_weather_ahead: float = 0.04
    posed_holiday: float = 0.04
    """A year has so few holidays that a network learns each by heart, and not the kind. So Sundays pose as some."""


SHORT_ONLY = Augmentation(lagging=0, no_donors=0, no_weather=0, no_weather_ahead=0, posed_holiday=0)


def favouring_the_newest(usable: np.ndarray) -> np.ndarray:
    """From [series, days] marks to weights, by which the newest days are drawn three times as often as old ones."""
    age = np.flatnonzero(usable.any(axis=0)).max() - np.arange(usable.shape[1])
    return usable * (0.5 + 0.5 ** (age.clip(min=0) / _HALF_LIFE_DAYS))


@dataclass(frozen=True)
class Sampler:
    tensors: Tensors
    typical_error: Tensor
    donors: np.ndarray
    weekday: np.ndarray
    """[series, days]"""
    rows: np.ndarray
    days: np.ndarray
    chance: np.ndarray
    """Cumulative."""
    stand_ins: np.ndarray
    """[series, days] where a day may pose as a holiday: only one that may be learnt from."""

    @classmethod
    def of(cls, tensors: Tensors, weights: np.ndarray) -> "Sampler":
        """`weights` is [series, days], and 0 for a day that is not to be drawn."""
        donors, weekday = (one.cpu().numpy() for one in (tensors.donors, tensors.weekday[tensors.place]))
        return cls(tensors, tensors.typical_error(), donors, weekday, **_days_to_draw(weights))

    def among(self, weights: np.ndarray) -> "Sampler":
        """Of other days."""
        return replace(self, **_days_to_draw(weights))

    def draw(self, rng: np.random.Generator, size: int, horizon: int, shares: Augmentation) -> Queries:
        def some(share: float) -> np.ndarray:
            return rng.random(size) < share

        picked = np.searchsorted(self.chance, rng.random(size))
        rows, day = self.rows[picked], self.days[picked]
        lead = 24 * (-(-horizon // 24) * rng.random(size) ** 3).astype(int)  # The nearest day matters most.
        lead += np.where(some(_MIDNIGHT_SHARE), 0, rng.integers(-20, min(horizon, 24), size=size))
        lead += 24 * np.exp(rng.uniform(0, np.log(STALE_AFTER_DAYS), size)).astype(int) * some(shares.lagging)
        origin = np.maximum(day * 24 - lead, CONTEXT_DAYS * 24)
        short = np.exp(rng.uniform(0, np.log(CONTEXT_DAYS), size)).round().astype(int)
        shown_days = np.where(some(shares.short), short, CONTEXT_DAYS)
        sunday = np.minimum(day + _SUNDAY - self.weekday[rows, day], self.stand_ins.shape[1] - 1)
        poses = some(shares.posed_holiday) & (self.weekday[rows, day] < 5) & (origin <= day * 24)
        poses &= self.stand_ins[rows, sunday] & (self.weekday[rows, sunday] == _SUNDAY)
        return Queries.of(
            self.tensors,
            rows,
            origin,
            day,
            donors=np.where(some(shares.no_donors)[:, None], NO_DONOR, self._donors(rng, rows, shown_days)),
            stand_in=np.where(poses, sunday, day),
            shown_days=shown_days,
            with_weather=~some(shares.no_weather),
            with_weather_ahead=~some(shares.no_weather_ahead),
        )

    def _donors(self, rng: np.random.Generator, rows: np.ndarray, shown_days: np.ndarray) -> np.ndarray:
        """Donors were ranked on more days than a young meter has. So the younger it poses as, the more of them give
        way to a donor of one of its donors' donors."""
        own = farther = self.donors[rows]
        for _ in range(2):
            farther = self.donors[farther, rng.integers(own.shape[1], size=own.shape)]
        swapped = (rng.random(own.shape) < 0.8 / np.sqrt(shown_days)[:, None]) & (farther != NO_DONOR)
        return np.where(swapped, farther, own)


def _days_to_draw(weights: np.ndarray) -> dict[str, Any]:
    rows, days = np.nonzero(weights)
    chance = np.cumsum(weights[rows, days], dtype=np.float64)
    return {"rows": rows, "days": days, "chance": chance / chance[-1], "stand_ins": weights > 0}
