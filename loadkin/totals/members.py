"""The sample paths of some series, as each one's days and as their sums over the groups that they are in."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from loadkin.evaluation.distributions import quantiles_of
from loadkin.features.portfolio import Portfolio
from loadkin.quantiles import MEDIAN, QUANTILE_NAMES
from loadkin.schemas.table import SERIES, series_rows
from loadkin.schemas.totals import ENERGY, PEAK, SUBJECT
from loadkin.totals.calibration import Factors
from loadkin.totals.days import Day, whole_days
from loadkin.totals.errors import recent_errors
from loadkin.totals.groups import Key
from loadkin.totals.paths import PATHS, Copula

_VALUES_AT_ONCE = 2**20  # Of the paths. They then stay in the processor's cache.


@dataclass(frozen=True)
class Sum:
    """Of the members of a group, or of those in one shard."""

    paths: np.ndarray
    """[steps, paths]"""
    values: np.ndarray
    """[steps, quantiles + 1], the mean last. Only of a single member are these its quantiles."""
    floor: float

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self.paths + other.paths, self.values + other.values, min(self.floor, other.floor))


@dataclass(frozen=True)
class Simulation:
    """All that the shards share."""

    copula: Copula
    step_minutes: int
    factors: Factors
    limits_kw: Mapping[Key, float]

    def run(
        self, forecast: pd.DataFrame, portfolio: Portfolio, series: pd.DataFrame, with_days: bool
    ) -> tuple[pd.DataFrame, dict[int, Sum]]:
        """The meters' rows of `daily_forecasts`, and the sums by the number of the group.

        `series` has `interval_start`, `timezone`, its `place` among all, and the numbers of its `groups`. `forecast`
        has a series at a time, and at least these.
        """
        steps, rows = len(self.copula.windows), series_rows(portfolio.series, series)
        values = forecast[[*QUANTILE_NAMES, "mean"]].to_numpy().reshape(-1, steps, len(QUANTILE_NAMES) + 1)
        values = values[series_rows(forecast[::steps], series)]
        errors, floors, places = recent_errors(portfolio, rows), portfolio.floors(rows), series.place.to_numpy()
        limits = np.array(
            [self.limits_kw.get((one, None, None, two), np.nan) for one, two in series[SERIES].to_numpy()]
        )
        days_of = cache(lambda first, zone: whole_days(first, steps, self.step_minutes, zone))
        sums: dict[int, Sum] = {}
        days, groups = [], series.groups.tolist()
        for (first, zone), own in _blocks(series, max(_VALUES_AT_ONCE // (steps * PATHS), 1)):
            paths = self.copula.paths(errors[own], places[own], values[own, :, :-1])
            np.maximum(paths, floors[own, None, None], out=paths)
            for number in {number for row in own for number in groups[row]}:
                inside = np.array([number in groups[row] for row in own])
                members = own[inside]
                total = paths.sum(axis=0) if inside.all() else paths[inside].sum(axis=0)
                found = Sum(total, values[members].sum(axis=0), floors[members].min())
                sums[number] = sums[number] + found if number in sums else found
            for day in days_of(first, zone) if with_days else ():
                figures = self.day(day, paths, values[own, :, -1], floors[own], limits[own], several=False)
                days += [one | {"row": own} for one in figures]
        return _meters_days(series, days), sums

    def day(
        self, day: Day, paths: np.ndarray, mean: np.ndarray, floors: np.ndarray, limits: np.ndarray, *, several: bool
    ) -> Iterator[dict[str, np.ndarray]]:
        """Columns of `daily_forecasts` for each quantity, from [subjects, steps, paths] and [subjects, steps]."""
        energy, expected = day.energy_kwh(paths), day.energy_kwh(mean[..., None])
        centred = energy + expected - energy.mean(axis=1, keepdims=True)
        for quantity, drawn in ((ENERGY, centred), (PEAK, day.peak_kw(paths))):
            factor, limit = self.factors[several, quantity], limits if quantity == PEAK else limits * np.nan
            samples = widened(drawn, factor, floors[:, None])
            same = {"date": day.date, "quantity": quantity, "spread_factor": factor}
            yield {
                **dict(zip(QUANTILE_NAMES, quantiles_of(samples).T, strict=True)),
                **{name: np.full(len(paths), value) for name, value in same.items()},
                "mean": expected[:, 0] if quantity == ENERGY else samples.mean(axis=1),
                "chance_over_limit": np.where(np.isnan(limit), np.nan, (samples > limit[:, None]).mean(axis=1)),
                "limit_kw": limit,
            }


def widened(samples: np.ndarray, factor: float, floor: float | np.ndarray) -> np.ndarray:
    median = 0 if factor == 1 else quantiles_of(samples)[..., [MEDIAN]]
    return np.asarray(np.maximum(median + factor * (samples - median), floor))


def joined_columns(pieces: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([own[name] for own in pieces]) for name in (pieces or [{}])[0]})


def _blocks(series: pd.DataFrame, size: int) -> Iterator[tuple[tuple[pd.Timestamp, str], np.ndarray]]:
    """A few rows at a time, all of which have the same days."""
    for (_, zone), rows in series.groupby(["interval_start", "timezone"]).indices.items():
        for first in range(0, len(rows), size):
            yield (series.interval_start.iloc[rows[0]], str(zone)), rows[first : first + size]


def _meters_days(series: pd.DataFrame, days: Sequence[Mapping[str, np.ndarray]]) -> pd.DataFrame:
    if not days:
        return pd.DataFrame()
    rows = joined_columns(days)
    whose = series[[*SERIES, "timezone"]].iloc[rows.pop("row")].reset_index(drop=True)
    return rows.join(whose).assign(**dict.fromkeys([*SUBJECT[1:3], "note"]), meters=1, missing_meters=0)
