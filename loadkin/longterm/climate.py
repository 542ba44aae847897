"""A site's weather as departures from its normal for the season, and the past years of it as scenarios."""

from dataclasses import dataclass

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.features.drivers import DRIVERS, weather_drivers
from loadkin.features.portfolio import Portfolio
from loadkin.longterm.seasons import YEAR_DAYS, Seasons
from loadkin.quality.weather_ahead import without_fahrenheit

SCENARIOS = 28
MOST_YEARS = 14

_NORMAL_WIDTH_DAYS = 28
_LEAST_SUPPORT_DAYS = 3  # A season with less weather on record has no normal.
_LEAST_SHARE_OF_A_YEAR = 0.6
_MOST_SHIFT_DAYS = 14  # Each year is also run so many days early and late, since a cold spell keeps no date.


@dataclass(frozen=True)
class Climate:
    """The arrays are by the days of the load's grid, past and ahead."""

    departures: np.ndarray
    """[days, drivers, 24], and 0 where the weather is unknown."""
    known: np.ndarray
    """[days, 24]"""
    record: np.ndarray
    """[days on record + 1, drivers, 24] the departures before the issue time. The last row is normal weather."""
    scenario_days: np.ndarray
    """[scenarios, days] the row of `record` that stands for each day."""
    years: int
    """The number of past years that the scenarios run over."""

    @classmethod
    def none(cls, days: int) -> "Climate":
        zeros = np.zeros((days, len(DRIVERS), 24), np.float32)
        return cls(zeros, np.zeros((days, 24), bool), zeros[:1], np.full((SCENARIOS, days), -1), 0)

    @classmethod
    def of(cls, site: Portfolio, dates: np.ndarray, today: int) -> "Climate":
        """`site` has one series, and a grid that covers the dates. `today` is the date of the issue time."""
        if np.isnan(site.weather["air_temperature_c"]).all():
            return cls.none(len(dates))
        days = LocalDays.of(without_fahrenheit(site))
        drivers, known = (array[0] for array in weather_drivers(days, site.site_rows, site.calendar_rows))
        on_record = known & (days.dates < today)[:, None]
        departures, has_normal = _less_normal(drivers, on_record, Seasons(days.dates, southern=False))
        known &= has_normal
        departures *= known[:, None]
        record = np.concatenate([departures[days.dates < today], np.zeros_like(departures[:1])])
        rows = (dates - days.dates[0]).clip(0, len(days.dates) - 1)
        sources, years = _scenario_days(rows, today - days.dates[0], on_record.any(axis=1))
        return cls(departures[rows], known[rows], record, sources, years)


def _less_normal(drivers: np.ndarray, counts: np.ndarray, seasons: Seasons) -> tuple[np.ndarray, np.ndarray]:
    """Returns the departure from normal, and also marks the hours that have a normal.

    Smoothing twice restores the summer and winter that once flattens.
    """
    kernel, weights = seasons.kernel(_NORMAL_WIDTH_DAYS), counts.astype(np.float32)
    support = kernel @ weights
    for _ in range(2):
        normal = np.tensordot(kernel, drivers * weights[:, None], 1) / (support[:, None] + 1e-6)
        drivers = drivers - np.tensordot(seasons.interpolation, normal, 1)
    return drivers, seasons.interpolation @ support >= _LEAST_SUPPORT_DAYS


def _scenario_days(rows: np.ndarray, today: int, on_record: np.ndarray) -> tuple[np.ndarray, int]:
    """A forecast of more than a year goes on from each past year into the next, and from the last into the first."""
    starts = today - np.rint(YEAR_DAYS * np.arange(MOST_YEARS, 0, -1)).astype(int)
    covered = [on_record[max(start, 0) : max(start + 365, 0)].sum() for start in starts]
    starts = starts[np.array(covered) >= _LEAST_SHARE_OF_A_YEAR * 365]
    if not len(starts):
        return np.full((SCENARIOS, len(rows)), -1), 0
    shifts = np.linspace(-_MOST_SHIFT_DAYS, _MOST_SHIFT_DAYS, SCENARIOS).round().astype(int)[:, None]
    year, day = np.divmod(rows - today + shifts, 365)
    sources = starts[(np.arange(SCENARIOS)[:, None] + year) % len(starts)] + day
    return np.where((sources >= 0) & (sources < today), sources, -1), len(starts)
