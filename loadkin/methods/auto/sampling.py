"""Draws training windows, many of them made harder than they were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from loadkin.features.portfolio import NO_DONOR
from loadkin.methods.auto.tensors import CONTEXT_DAYS, MEMORY_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.times import STALE_AFTER_DAYS

_MIDNIGHT_SHARE, _DAY_AHEAD_SHARE = 0.5, 0.25  # The other origins lie at any hour.
_DAY_AHEAD_LEADS = (9, 20)  # Hours before midnight: from 05:00 to 15:00, when markets close and people work.
_HALF_LIFE_DAYS = 45
# The error of a weather forecast, as a share of the difference between two days a week or so apart.
_WEATHER_ERROR, _WEATHER_ERROR_A_DAY, _LARGEST_WEATHER_ERROR = 0.22, 0.07, 0.7


@dataclass(frozen=True)
class Augmentation:
    """Shares of the windows."""

    short: float = 0.5
    longest_short_days: int = 56
    lagging: float = 0.05
    no_donors: float = 0.05
    no_weather: float = 0.02
    no_weather_ahead: float = 0.04
    weather_forecast: float = 0.25
    """These get errors in the weather ahead, and are told that it is a forecast."""


SHORT_ONLY = Augmentation(lagging=0, no_donors=0, no_weather=0, no_weather_ahead=0, weather_forecast=0)


def favouring_the_newest(usable: np.ndarray) -> np.ndarray:
    """From [series, days] marks to weights, by which the newest days are drawn three times as often as old ones."""
    age = np.flatnonzero(usable.any(axis=0)).max() - np.arange(usable.shape[1])
    return usable * (0.5 + 0.5 ** (age.clip(min=0) / _HALF_LIFE_DAYS))


@dataclass(frozen=True)
class Sampler:
    tensors: Tensors
    typical_error: Tensor
    donors: np.ndarray
    rows: np.ndarray
    days: np.ndarray
    chance: np.ndarray
    """Cumulative."""

    @classmethod
    def of(cls, tensors: Tensors, weights: np.ndarray) -> "Sampler":
        """`weights` is [series, days], and 0 for a day that is not to be drawn."""
        return cls(tensors, tensors.typical_error(), tensors.donors.cpu().numpy(), **_days_to_draw(weights))

    def among(self, weights: np.ndarray) -> "Sampler":
        """Returns a sampler that draws days by these weights."""
        return replace(self, **_days_to_draw(weights))

    def draw(self, rng: np.random.Generator, size: int, horizon: int, shares: Augmentation) -> WindowIndex:
        def some(share: float) -> np.ndarray:
            return rng.random(size) < share

        picked = np.searchsorted(self.chance, rng.random(size))
        rows, day = self.rows[picked], self.days[picked]
        lead = _leads(rng, size, horizon)
        lag = 24 * np.exp(rng.uniform(0, np.log(STALE_AFTER_DAYS), size)).astype(int) * some(shares.lagging)
        short = np.exp(rng.uniform(0, np.log(shares.longest_short_days), size)).round().astype(int)
        shown_days = np.where(some(shares.short), short, MEMORY_DAYS)
        is_forecast = some(shares.weather_forecast)
        error = np.minimum(_WEATHER_ERROR + _WEATHER_ERROR_A_DAY * lead.clip(min=0) / 24, _LARGEST_WEATHER_ERROR)
        return WindowIndex.of(
            self.tensors,
            rows,
            np.maximum(day * 24 - lead - lag, CONTEXT_DAYS * 24),
            day,
            donors=np.where(some(shares.no_donors)[:, None], NO_DONOR, self._donors(rng, rows, shown_days)),
            shown_days=shown_days,
            with_weather=~some(shares.no_weather),
            with_weather_ahead=~some(shares.no_weather_ahead),
            weather_is_forecast=is_forecast,
            weather_error=(is_forecast * error * rng.normal(size=size).clip(-2, 2)).astype(np.float32),
            weather_error_day=np.maximum(day - rng.integers(3, 15, size), CONTEXT_DAYS),
        )

    def _donors(self, rng: np.random.Generator, rows: np.ndarray, shown_days: np.ndarray) -> np.ndarray:
        """Donors were ranked on more days than a young meter has. So the younger it poses as, the more of them give
        way to a donor of one of its donors' donors."""
        ranked = farther = self.donors[rows]
        for _ in range(2):
            farther = self.donors[farther, rng.integers(ranked.shape[1], size=ranked.shape)]
        swapped = rng.random(ranked.shape) < 0.8 / np.sqrt(np.minimum(shown_days, CONTEXT_DAYS))[:, None]
        return np.where(swapped & (farther != NO_DONOR), farther, ranked)


def _leads(rng: np.random.Generator, size: int, horizon: int) -> np.ndarray:
    """The hours from each origin to the start of the day to forecast. The nearest days matter most."""
    days = -(-horizon // 24)
    kind, any_hour = rng.random(size), rng.integers(-20, min(horizon, 24), size=size)
    day_ahead = rng.integers(*_DAY_AHEAD_LEADS, size=size) if horizon > 24 else any_hour
    hours = np.select([kind < _MIDNIGHT_SHARE, kind < _MIDNIGHT_SHARE + _DAY_AHEAD_SHARE], [0, day_ahead], any_hour)
    return np.asarray(24 * (days * rng.random(size) ** (2 + days / 4)).astype(int) + hours)


def _days_to_draw(weights: np.ndarray) -> dict[str, Any]:
    rows, days = np.nonzero(weights)
    chance = np.cumsum(weights[rows, days], dtype=np.float64)
    return {"rows": rows, "days": days, "chance": chance / chance[-1]}
