"""Sample paths of a series' months, which add up to those of its groups, and the energy and peak that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from loadkin.evaluation.distributions import even_levels, quantiles_of
from loadkin.fingerprint import fingerprint
from loadkin.longterm.climate import SCENARIOS
from loadkin.longterm.profiles import NORMAL_SCORES
from loadkin.longterm.spread import SeriesOutlook
from loadkin.quantiles import LEVELS, QUANTILE_NAMES
from loadkin.schemas.table import SeriesKey
from loadkin.schemas.totals import ENERGY, PEAK

_DRAWS = 15  # Of the drift, for each weather scenario.
_PATHS = SCENARIOS * _DRAWS
_SHARED_DRIFT, _SHARED_NOISE = 0.15, 0.1  # The correlation between two series.
_LASTING_DRIFT, _MONTH_TO_MONTH = 0.45, 0.6  # The share of the drift that all months have, and how the rest fades.
_HOUR_TO_HOUR = 0.9
_PEAK_STD = 0.3  # A profile tells less about the highest hour than about the mean. This is a share of their gap.
_SHAPE_AT_PEAK = 2  # Donors differ more in their highest hour than in a usual one.
# Most months drift little, and a few a lot, as when a tenant leaves. So the drift follows Student's t.
_DRIFT_BY_RANK = (stdtrit(4, even_levels(_PATHS)) * ndtri(0.95) / stdtrit(4, 0.95)).clip(-3.5, 3.5)


@dataclass(frozen=True)
class Paths:
    """The sample paths of a series, or the sum over some. All are in kWh."""

    hourly: np.ndarray
    """[scenarios, hours] with weather and noise, and without drift."""
    mean: np.ndarray
    """[hours]"""
    separate_variance: np.ndarray
    """[hours] of the error that no other series shares."""
    shared_spread: np.ndarray
    """[hours] the standard deviation of the error that all share."""
    energy: np.ndarray
    """[months, paths]"""
    level: np.ndarray
    """[months]"""
    drift: np.ndarray
    """[months, paths] the part of `energy` that is drift."""
    shape_variance: np.ndarray
    """[months] of the profile itself, in a usual hour."""
    bounds: np.ndarray
    """[2]"""

    def __add__(self, other: "Paths") -> "Paths":
        return Paths(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def hourly_quantiles(self) -> np.ndarray:
        """[hours, quantiles] of a sum, which is near enough to normal."""
        spread = np.sqrt(self.separate_variance + self.shared_spread**2)
        return np.asarray(np.clip(self.mean[:, None] + spread[:, None] * ndtri(LEVELS), *self.bounds))

    def period_columns(self, edges: np.ndarray) -> Iterator[dict[str, Any]]:
        """Yields the columns for the energy and then the peak: each month, and then the whole.

        `edges` are the months' first hours.
        """
        highest, expected = (
            np.maximum.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1) for values in (self.hourly, self.mean)
        )
        peak_std = np.sqrt((_PEAK_STD * (highest.mean(axis=0) - expected)) ** 2 + _SHAPE_AT_PEAK * self.shape_variance)
        peaks = np.tile(highest.T, _DRAWS) + peak_std[:, None] * ndtri(even_levels(_DRAWS)).repeat(SCENARIOS)
        peaks = np.clip(peaks + np.abs(peaks) * self.drift / (self.level[:, None] + 1e-9), *self.bounds)
        for quantity, months, whole in (
            (ENERGY, self.energy, self.energy.sum(axis=0)),
            (PEAK, peaks, peaks.max(axis=0)),
        ):
            samples = np.vstack([months, whole])
            quantiles = np.clip(quantiles_of(samples), *self.bounds)
            yield {"quantity": quantity, "mean": samples.mean(axis=1)} | dict(
                zip(QUANTILE_NAMES, quantiles.T, strict=True)
            )


@dataclass(frozen=True)
class PathSampler:
    """Holds the random numbers that all series share. A series' own follow from its name, whatever its shard."""

    hours: int
    months: int
    seed: int

    def paths(self, key: SeriesKey, outlook: SeriesOutlook, edges: np.ndarray) -> Paths:
        """`edges` are the first hour of each of the series' months, and the hour after the last."""
        rng = np.random.default_rng(int(fingerprint(self.seed, key), 16))
        shared, separate = self._noise
        scores = shared + np.roll(separate[rng.permutation(SCENARIOS)], rng.integers(self.hours), axis=1)
        noise = outlook.tails.take(scores.astype(np.intp), mode="clip") * outlook.noise

        def monthly(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1, dtype=float)

        level = monthly(outlook.level)
        scores = _SHARED_DRIFT**0.5 * self._shared_drift + (1 - _SHARED_DRIFT) ** 0.5 * self._drift_scores(rng)
        by_rank = _DRIFT_BY_RANK[scores.argsort(axis=1).argsort(axis=1)]
        factors = np.exp((monthly(outlook.drift) / np.diff(edges))[:, None] * by_rank)
        drift = level[:, None] * (factors / factors.mean(axis=1, keepdims=True) - 1)
        energy = monthly(outlook.mean)[:, None] + np.tile(monthly(outlook.weather).T, _DRAWS) + drift
        noise_variance, drift_variance = outlook.noise**2, (outlook.level * outlook.drift) ** 2
        shared_variance = _SHARED_NOISE * noise_variance + _SHARED_DRIFT * drift_variance
        return Paths(
            hourly=np.clip(outlook.mean + outlook.weather + noise, *outlook.bounds),
            mean=outlook.mean.astype(float),
            separate_variance=noise_variance + drift_variance - shared_variance + outlook.shape_std**2,
            shared_spread=np.sqrt(shared_variance + outlook.weather.var(axis=0)),
            energy=energy,
            level=level,
            drift=drift,
            shape_variance=monthly(outlook.shape_std**2) / np.diff(edges),
            bounds=outlook.bounds,
        )

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Two [scenarios, hours] arrays, whose sum is a place among the `NORMAL_SCORES`."""
        white = np.random.default_rng([self.seed, 0]).standard_normal((self.hours, 2 * SCENARIOS))
        white[1:] *= ((1 + _HOUR_TO_HOUR) / (1 - _HOUR_TO_HOUR)) ** 0.5  # Smoothing then leaves a variance of 1.
        smooth = pd.DataFrame(white).ewm(alpha=1 - _HOUR_TO_HOUR, adjust=False).mean().to_numpy()
        shared, separate = np.ascontiguousarray(smooth.T).reshape(2, SCENARIOS, self.hours)
        step = NORMAL_SCORES[1] - NORMAL_SCORES[0]
        shared = (_SHARED_NOISE**0.5 * shared - NORMAL_SCORES[0]) / step + 0.5
        return shared.astype(np.float32), ((1 - _SHARED_NOISE) ** 0.5 * separate / step).astype(np.float32)

    @cached_property
    def _shared_drift(self) -> np.ndarray:
        return self._drift_scores(np.random.default_rng([self.seed, 1]))

    def _drift_scores(self, rng: np.random.Generator) -> np.ndarray:
        """[months, paths] standard normal."""
        apart = np.abs(np.subtract.outer(np.arange(self.months), np.arange(self.months)))
        correlation = _LASTING_DRIFT + (1 - _LASTING_DRIFT) * _MONTH_TO_MONTH**apart
        return np.asarray(np.linalg.cholesky(correlation) @ rng.standard_normal((self.months, _PATHS)))
