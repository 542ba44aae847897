"""Series whose readings step a thousandfold, as from kWh to Wh, and the hours that are then in another unit.

The smaller values are taken as kWh. Nothing is ever multiplied: a dip to a thousandth that ends was an outage.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np
import pandas as pd

from loadkin.quality.levels import Levels, day_start
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.settings.quality import QualitySettings
from loadkin.times import DAY, EARLIEST_YEAR, HOUR, LATEST_YEAR

PREFIX = 1000
TOLERANCE = 4  # A step is one of unit from 250 to 4,000 times, as the load moves too. Real steps reach about 20.

_LEAST_STEP_BACK = 125  # A return to the earlier unit needs less proof, but more than a shutdown gives.
_USUAL_DAYS, _LEAST_DAYS = 14, 2
_STEADY = 10  # A series whose usual days differ by more, as gas does in spring, has no level to step from.
_LONGEST_GAP_DAYS = 183  # A boiler's summer. After more, or more than its history, the site may be another.
_LEAST_KW = 0.01  # Under this, the smaller side is a sensor's noise.
_EARLIEST, _LATEST = (pd.Timestamp(year, 1, 1, tz="UTC") for year in (EARLIEST_YEAR, LATEST_YEAR))


@dataclass(frozen=True)
class UnitShift:
    last_day: pd.Timestamp
    """The last that was mostly in the unit before."""
    day: pd.Timestamp
    up: bool
    border_kw: float
    """Midway between the two units, in powers of ten."""


@dataclass(frozen=True)
class Conversion:
    """The hours from `start` to `end` whose load, either way, lies within the bounds are in another unit."""

    start: pd.Timestamp
    end: pd.Timestamp
    factor: float
    bounds: tuple[float, float] = (0, np.inf)


@dataclass(frozen=True)
class UnitChanges:
    steps: list[UnitShift]
    conversions: list[Conversion]


def find_unit_changes(levels: Mapping[SeriesKey, Levels], settings: QualitySettings) -> dict[SeriesKey, UnitChanges]:
    changes = {}
    for key, series_levels in levels.items():
        days, kw = series_levels.days[series_levels.kw > 0], series_levels.kw[series_levels.kw > 0]
        if len(kw) and kw.max() / kw.min() >= PREFIX / TOLERANCE and key[0] not in settings.real_steps:
            powers, usual_kw = _powers(days, kw)
            base = _power_of_kwh(powers)
            if (powers > base).any():
                changes[key] = _changes(days, np.maximum(powers - base, 0), usual_kw * float(PREFIX) ** base)
    return changes


def conversions_between(
    changes: Mapping[SeriesKey, UnitChanges], start: pd.Timestamp, end: pd.Timestamp
) -> dict[SeriesKey, list[Conversion]]:
    """Cut to the span, so that a new day changes nothing for an old month."""
    cut = {
        key: [
            replace(conversion, start=max(conversion.start, start), end=min(conversion.end, end))
            for conversion in of_series.conversions
        ]
        for key, of_series in changes.items()
    }
    return {
        key: inside
        for key, of_series in cut.items()
        if (inside := [conversion for conversion in of_series if conversion.start < conversion.end])
    }


def unit_factors(
    start: pd.Timestamp, series: pd.DataFrame, conversions: Mapping[SeriesKey, Sequence[Conversion]], load: np.ndarray
) -> np.ndarray:
    """[series, hours] what brings each hour to kWh, for conversions that lie within these hours."""
    factors = np.ones(load.shape)
    for row, key in enumerate(keys_of(series) if conversions else ()):
        for conversion in conversions.get(key, ()):
            hours = slice((conversion.start - start) // HOUR, (conversion.end - start) // HOUR)
            size = np.abs(load[row, hours])
            factors[row, hours][(size >= conversion.bounds[0]) & (size < conversion.bounds[1])] = conversion.factor
    return factors


def _powers(days: np.ndarray, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's unit as a power of 1,000 of the first day's, and the usual level before it in that first unit."""
    power, last_usual_day = 0, int(days[0])
    powers, usual_kw, mended = [0], [float(kw[0])], [float(kw[0])]
    for day, level in zip(days[1:].tolist(), kw[1:].tolist(), strict=True):
        recent = sorted(mended[-_USUAL_DAYS:])
        usual = median(recent)
        ratio = level / usual / PREFIX**power
        step = 1 if ratio > 1 else -1
        size, margin = ratio**step, len(recent) // 7
        back = power * step < 0 and size > _LEAST_STEP_BACK
        steady = len(recent) >= _LEAST_DAYS and recent[-1 - margin] <= _STEADY * recent[margin]
        plain = PREFIX / TOLERANCE <= size <= PREFIX * TOLERANCE and min(level, level / ratio) >= _LEAST_KW
        sudden = day - last_usual_day <= min(len(mended), _LONGEST_GAP_DAYS)
        stepped = back or (steady and plain and sudden)
        power += step * stepped
        last_usual_day = day if stepped or size < PREFIX**0.5 else last_usual_day
        powers.append(power)
        usual_kw.append(usual)
        mended.append(level / PREFIX**power)
    return np.array(powers), np.array(usual_kw)


def _power_of_kwh(powers: np.ndarray) -> int:
    """The lowest, but for those that the series only dipped to."""
    base = int(powers.min())
    while base < min(0, powers[-1]) and (powers == base + 1).sum() > (powers <= base).sum():
        base += 1
    return base


def _changes(days: np.ndarray, powers: np.ndarray, usual_kw: np.ndarray) -> UnitChanges:
    """Here the powers count from kWh."""
    firsts = np.flatnonzero(np.diff(powers)) + 1
    steps = [
        UnitShift(
            day_start(days[at - 1]),
            day_start(days[at]),
            bool(powers[at] > powers[at - 1]),
            float(usual_kw[at] * PREFIX ** ((powers[at] + powers[at - 1]) / 2)),
        )
        for at in firsts
    ]
    # The meter may be put right at any hour, so a stretch that still lasts ends in a step that has no end.
    pending = UnitShift(day_start(days[-1]), _LATEST, False, float(usual_kw[-1] * PREFIX ** (powers[-1] - 0.5)))
    conversions = [
        conversion
        for before, after, power in zip([None, *steps], [*steps, pending], powers[[0, *firsts]].tolist(), strict=True)
        if power
        for conversion in _convert(before, after, PREFIX**-power)
    ]
    return UnitChanges(steps, conversions)


def _convert(before: UnitShift | None, after: UnitShift, factor: float) -> Iterator[Conversion]:
    """On the days either side of a level shift, each hour's own size tells its unit."""
    yield Conversion(before.day + DAY if before else _EARLIEST, after.last_day, factor)
    for step, larger in ((before, before and before.up), (after, not after.up)):
        if step:
            bounds = (step.border_kw, np.inf) if larger else (0, step.border_kw)
            yield Conversion(step.last_day, step.day + DAY, factor, bounds)
