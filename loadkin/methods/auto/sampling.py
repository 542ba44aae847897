"""Draws training windows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.windows import Queries
from loadkin.times import STALE_AFTER_DAYS

_MAX_GROUP = 8
_SHORT_SHARE = 0.55
_MIDNIGHT_SHARE = 0.7
_LAGGING_SHARE = 0.06
_NO_KIN_SHARE = 0.04
_NO_WEATHER_SHARES = (0.02, 0.06)  # None at all; none or only the past.
_POSED_HOLIDAY_SHARE = 0.06  # A year has so few holidays that a network learns each by heart, and not the kind.
_HALF_LIFE_DAYS = 45  # The newest days are drawn up to three times as often as old ones.


@dataclass(frozen=True)
class Examples:
    """Days that can be learnt from, sorted by place and day."""

    tensors: Tensors
    rows: np.ndarray
    days: np.ndarray
    first: np.ndarray
    """Where the examples of the same place and day begin."""
    alike: np.ndarray
    """How many they are."""
    chance: np.ndarray
    """Cumulative."""

    @classmethod
    def of(cls, tensors: Tensors, usable: np.ndarray) -> "Examples":
        """`usable` is [series, days]."""
        rows, days = np.nonzero(usable)
        moments = tensors.place_of[rows] * usable.shape[1] + days
        order = np.argsort(moments, kind="stable")
        _, first, moment, alike = np.unique(moments[order], return_index=True, return_inverse=True, return_counts=True)
        rows, days = rows[order], days[order]
        chance = np.cumsum(0.5 + 0.5 ** ((days.max() - days) / _HALF_LIFE_DAYS))
        return cls(tensors, rows, days, first[moment], alike[moment], chance / chance[-1])

    def draw(self, rng: np.random.Generator, size: int, horizon: int, *, hardships: bool = True) -> Queries:
        width = int(np.clip(2 ** np.floor(np.log2(np.median(self.alike[::50]) / 2)), 1, _MAX_GROUP))
        groups = max(1, size // width)
        anchors = np.searchsorted(self.chance, rng.random(groups))
        rows = self.rows[self.first[anchors, None] + rng.integers(self.alike[anchors, None], size=(groups, width))]
        day = self.days[anchors]
        lead = np.where(
            rng.random(groups) < _MIDNIGHT_SHARE,
            24 * rng.integers(-(-horizon // 24), size=groups),
            rng.integers(-20, horizon, size=groups),
        )
        short = np.exp(rng.uniform(0, np.log(CONTEXT_DAYS), rows.shape)).round()
        shown_days = np.where(rng.random(rows.shape) < _SHORT_SHARE, short, CONTEXT_DAYS).astype(int)
        lucky = rng.random((4, groups)) if hardships else np.ones((4, groups))
        lag = 24 * np.exp(rng.uniform(0, np.log(STALE_AFTER_DAYS), groups)).astype(int)
        origin = np.maximum(day * 24 - lead - lag * (lucky[0] < _LAGGING_SHARE), CONTEXT_DAYS * 24)
        with_kin, with_weather = lucky[1] > _NO_KIN_SHARE, np.digitize(lucky[2], _NO_WEATHER_SHARES)
        queries = queries_of(self.tensors, rows, origin, day, shown_days, with_kin, with_weather)
        weekday = self.tensors.days.weekday
        sunday = day + 6 - weekday[day]
        poses = (lucky[3] < _POSED_HOLIDAY_SHARE) & (weekday[day] < 5) & (sunday < len(weekday)) & (origin <= day * 24)
        return replace(queries, stand_in=queries.day.new_tensor(np.where(poses, sunday, day)))


def queries_of(
    tensors: Tensors,
    rows: np.ndarray,
    origin: np.ndarray,
    day: np.ndarray,
    shown_days: np.ndarray | int = CONTEXT_DAYS,
    with_kin: np.ndarray | bool = True,
    with_weather: np.ndarray | int = 2,
) -> Queries:
    def put(values: np.ndarray | int, shape: tuple[int, ...]) -> Tensor:
        return torch.as_tensor(np.broadcast_to(values, shape).copy(), device=tensors.load.device)

    groups = day.shape
    return Queries(
        put(rows, rows.shape),
        put(tensors.place_of[rows[:, 0]], groups),
        put(origin, groups),
        put(day, groups),
        put(day, groups),
        put(shown_days, rows.shape),
        put(with_kin, groups),
        put(with_weather, groups),
    )
