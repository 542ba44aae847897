"""How far the load may lie from a fit: by the drift of its level, by the weather, and from hour to hour."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from loadkin.longterm.fitting import Fit
from loadkin.longterm.profiles import NORMAL_SCORES
from loadkin.quantiles import LEVELS, MEDIAN

# The standard deviation of a month's log level has these parts.
_LEAST_DRIFT, _DRIFT_PER_VOLATILITY = 0.02, 1.25
_DOUBLING_DAYS = 120  # The variance of the drift has doubled this long after the last reading or bill.
_PER_DISAGREEMENT = 1.0
_ANNUAL_FIGURE = 0.2  # A register's figure is often a year old, or a guess.
_LEAST_LEVEL = 0.1  # Of the size. A month that uses next to nothing may still use some.
_NOISE_FACTOR = 1.1  # Noise is measured on the days that the profile was fitted to.

_NORMAL = np.array([NormalDist().inv_cdf(level) for level in LEVELS], np.float32)


@dataclass(frozen=True)
class SeriesOutlook:
    """One series' forecast for some hours. The arrays are by hour, and in kWh."""

    mean: np.ndarray
    noise: np.ndarray
    shape_std: np.ndarray
    tails: np.ndarray
    """[scores] as in `LoadProfiles`."""
    weather: np.ndarray
    """[scenarios, hours] what each scenario adds to the mean."""
    level: np.ndarray
    """The load that a drift is in proportion to."""
    drift: np.ndarray
    """The standard deviation of the logarithm of the level."""
    bounds: np.ndarray
    """[2]"""

    @classmethod
    def of(cls, fit: Fit, row: int, hours: slice) -> "SeriesOutlook":
        """`hours` are among the block's `times`."""
        block, profiles, slots = fit.block, fit.profiles, fit.block.slots[hours]
        days, mean, climate = slots // 24, fit.mean[row].ravel()[slots], block.climate
        slopes = np.nan_to_num(profiles.slopes[row]) * profiles.size[row]
        on_record = np.einsum("rh,drh->dh", slopes.astype(np.float32), climate.record)
        weather = on_record[climate.scenario_days[:, days], slots % 24] * ~climate.known.ravel()[slots]
        level = np.hypot(mean, _LEAST_LEVEL * profiles.size[row])
        noise = _NOISE_FACTOR * fit.noise[row].ravel()[slots]
        drift = _drift(fit, row)[days]
        shape_std, weather = fit.shape_std[row].ravel()[slots], weather - weather.mean(axis=0)
        return cls(mean, noise, shape_std, profiles.tails[row], weather, level, drift, block.bounds[:, row])

    def quantiles(self) -> np.ndarray:
        """[hours, quantiles]. The sources of error are independent, so their reaches add as squares."""
        tails = np.interp(_NORMAL, NORMAL_SCORES, self.tails).astype(np.float32)
        squares = (self.noise[:, None] * (tails - tails[MEDIAN])) ** 2
        squares += (self.weather.var(axis=0) + self.shape_std**2)[:, None] * _NORMAL**2
        squares += (self.level[:, None] * np.expm1(self.drift[:, None] * _NORMAL)) ** 2
        median = self.mean + self.noise * tails[MEDIAN]
        return np.asarray(np.clip(median[:, None] + np.sign(_NORMAL) * np.sqrt(squares), *self.bounds))


def _drift(fit: Fit, row: int) -> np.ndarray:
    """[days]"""
    has_data = np.isfinite(fit.last_seen[row])
    lead = (np.arange(fit.mean.shape[1]) - (fit.last_seen[row] if has_data else fit.block.today)).clip(min=0)
    variance = (_LEAST_DRIFT + _DRIFT_PER_VOLATILITY * fit.profiles.volatility[row]) ** 2 * (1 + lead / _DOUBLING_DAYS)
    variance += (_PER_DISAGREEMENT * fit.disagreement[row]) ** 2 * fit.unseen[row] + _ANNUAL_FIGURE**2 * (not has_data)
    return np.asarray(np.sqrt(variance).clip(max=0.8), np.float32)
