"""Each day's readings, set against a forecast of them.

A day's evidence of a change is its error times its distance from earlier days, so it must be both far from what was
expected and unlike the days before.
"""

from dataclasses import dataclass, fields

import numpy as np

from loadkin.quality.daily_model import LEAST_NOISE, DayForecasts, day_mean

LEAST_FACTOR = 1.2
"""A smaller change is of no consequence, however regular the load is."""
EXTREME_FACTOR = 2.2

# Weather that is unlike that of the last weeks may move the load by this share per °C, whatever it did before.
_UNSEEN_SENSITIVITY, _UNSEEN_THERMAL_SENSITIVITY = 0.004, 0.025
# Heating and cooling grow faster than in proportion, so each °C of a cold snap or a heat wave may add this share.
_SEVERE_SENSITIVITY, _SEVERE_BEYOND_C = 0.04, 3.0
_SEVERE_MISFIT_SHARE = 0.5  # The added load is not spread evenly over the day.
# A day's error is 1 at so many standard deviations of its mean, or at so many times the usual misfit of its shape.
_DEVIATIONS, _MISFITS = 2.0, 1.75
_LEAST_MISFIT_SHARE = 0.05
# The cap keeps a day that has been seen before from counting, and the least error one that the weather explains.
_MOST_ERROR, _LEAST_ERROR = 3.0, 1.1
_SPECIAL_FALL, _SPECIAL_WEIGHT = -0.1, 0.5  # A holiday explains a fall that is not extreme, and half of all else.
_EXTREME_DEVIATIONS, _EXTREME_DISTANCE = 4.0, 0.9
_BEYOND_RANGE = 1.4  # An extreme day also lies by this factor outside the range of the days that were learnt from.


@dataclass(frozen=True)
class Days:
    """What is known of each day. Arrays are [series, days] unless noted."""

    load: np.ndarray
    """[series, days, 24]"""
    drivers: np.ndarray
    """[series, days, 2 or more] as `DailyModel` takes them."""
    hours: np.ndarray
    judged: np.ndarray
    special: np.ndarray
    weekend: np.ndarray
    thermal: np.ndarray
    """[series, 1]"""

    def of(self, rows: np.ndarray | slice) -> "Days":
        return Days(*(getattr(self, field.name)[rows] for field in fields(self)))


class Comparison:
    """Its arrays are [forecasts, days], and mean what those of `ExpectedLoad` do.

    `evidence` is NaN where a day could not be judged, or a holiday explains it.
    """

    def __init__(self, days: Days, forecasts: DayForecasts, distance: np.ndarray) -> None:
        self.kwh, usual_size, hours = forecasts.kwh, forecasts.size, np.maximum(days.hours, 1)
        present = np.isfinite(days.load)
        errors = np.where(present, days.load - self.kwh, 0)
        error, wanted = 24 * day_mean(errors) / hours, 24 * day_mean(self.kwh * present) / hours
        misfit = 24 * day_mean(np.abs(errors - error.astype(np.float32)[..., None]) * present) / hours
        expected_mean, floor = day_mean(self.kwh), 0.1 * usual_size + 1e-9  # A change of next to nothing is no factor.
        size = day_mean(np.abs(self.kwh)) + floor

        unseen, severe = _weather_shares(days, forecasts)
        self.severe = severe > np.log(LEAST_FACTOR)
        variance_of_mean = forecasts.variance + (unseen * usual_size) ** 2
        self.spread = np.sqrt(variance_of_mean + (1.25 * forecasts.misfit) ** 2)
        # Severe weather also explains a rise that is smaller than expected, unless over half of it is missing.
        weather_kwh = severe * usual_size * (error > np.minimum(usual_size - expected_mean, 0) / 2)
        part_day = forecasts.misfit**2 * (24 / hours - 1)
        deviation = np.sqrt(variance_of_mean + part_day + weather_kwh**2 + (LEAST_NOISE * size) ** 2)

        imports = (wanted >= 0) & (wanted + error >= 0) & ~(self.kwh < 0).any(axis=2)
        base = np.where(imports, wanted + floor, size)
        change = error / base
        ratio = np.where(imports, np.log1p(np.maximum(change, -0.999)), np.sign(change) * np.log1p(np.abs(change)))
        deviations, judged = np.abs(ratio) * base / deviation, days.judged & np.isfinite(deviation)
        self.log_ratio = np.where(judged, ratio, np.nan)

        mean = np.where(imports, (expected_mean + floor) * np.exp(ratio) - floor, expected_mean + error)
        highest, lowest = forecasts.highest, forecasts.lowest
        beyond = mean - highest > (_BEYOND_RANGE - 1) * np.maximum(np.abs(highest), usual_size)
        beyond |= lowest - mean > (1 - 1 / _BEYOND_RANGE) * np.maximum(np.abs(lowest), 0.5 * usual_size)
        self.extreme = beyond & (np.abs(self.log_ratio) > np.log(EXTREME_FACTOR))
        self.extreme &= (deviations > _EXTREME_DEVIATIONS) & (distance > _EXTREME_DISTANCE)

        usual_misfit = forecasts.misfit * np.maximum(size / (usual_size + floor), 1)
        usual_misfit = np.hypot(usual_misfit, _SEVERE_MISFIT_SHARE * weather_kwh)
        of_level = deviations / _DEVIATIONS * (np.abs(ratio) > np.log(LEAST_FACTOR))
        of_shape = misfit / (_MISFITS * usual_misfit + 1e-9) * (misfit > _LEAST_MISFIT_SHARE * size)
        relative_error = np.minimum(np.fmax(of_level, of_shape), _MOST_ERROR)
        evidence = relative_error * np.where(relative_error > _LEAST_ERROR, distance, np.minimum(distance, 1))
        special = days.special & ~self.extreme
        evidence[special] *= _SPECIAL_WEIGHT
        self.evidence = np.where(judged & ~(special & (ratio < _SPECIAL_FALL)), evidence, np.nan)


def _weather_shares(days: Days, forecasts: DayForecasts) -> tuple[np.ndarray, np.ndarray]:
    """Returns the shares of the load by which unseen weather may move it, and severe weather may lift it."""
    degrees, sensitivity = (
        days.drivers[..., :2],
        np.where(days.thermal, _UNSEEN_THERMAL_SENSITIVITY, _UNSEEN_SENSITIVITY),
    )
    unseen = sensitivity * np.abs(degrees - forecasts.degrees).sum(axis=2)
    # A front that arrives in the evening lifts the day's load, but shows only in the next day's mean temperature.
    degrees = np.maximum(degrees, np.concatenate([degrees[:, 1:], degrees[:, -1:]], axis=1))
    return unseen, _SEVERE_SENSITIVITY * np.maximum(degrees - forecasts.degrees - _SEVERE_BEYOND_C, 0).sum(axis=2)
