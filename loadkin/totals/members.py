"""Simulates some series' sample paths, and reduces them to each series' days and to sums by group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from loadkin.evaluation.further_quantiles import bounds_of
from loadkin.features.portfolio import Portfolio
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.table import SERIES, series_rows
from loadkin.schemas.totals import SUBJECT
from loadkin.times import MINUTE
from loadkin.totals.calibration import Factors
from loadkin.totals.daily import RecentLoad, Subjects
from loadkin.totals.days import local_days
from loadkin.totals.errors import recent_errors
from loadkin.totals.groups import Key
from loadkin.totals.paths import PATHS, Copula

_VALUES_AT_ONCE = 2**20  # Of the paths. They then stay in the processor's cache.


@dataclass(frozen=True)
class Sum:
    """The sum of the members of a group, or of those in one shard."""

    paths: np.ndarray
    """[steps, paths]"""
    values: np.ndarray
    """[steps, quantiles + 1], the mean last. Only of a single member are these its quantiles."""
    recent: RecentLoad
    bounds: np.ndarray
    """[2] the least and the most that the sum may be."""

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(*(value + vars(other)[name] for name, value in vars(self).items()))

    def moved(self, late_steps: float) -> "Sum":
        """Shifts the sum onto the intervals of a group that begin `late_steps` earlier, by linear interpolation."""
        if not late_steps:
            return self

        def shared(by_step: np.ndarray) -> np.ndarray:
            before, share = np.divmod((np.arange(len(by_step)) - late_steps).clip(0, len(by_step) - 1), 1)
            places = before.astype(int)
            after = by_step[np.minimum(places + 1, len(by_step) - 1)]
            return np.asarray(by_step[places] + share[:, None] * (after - by_step[places]))

        recent = RecentLoad(shared(self.recent.kwh.T).T, shared(self.recent.read.T).T)
        return replace(self, paths=shared(self.paths), values=shared(self.values), recent=recent)


@dataclass(frozen=True)
class Simulation:
    """What every shard needs in order to simulate its series' paths."""

    copula: Copula
    step_minutes: int
    factors: Factors
    limits_kw: Mapping[Key, float]

    def run(
        self, forecast: pd.DataFrame, portfolio: Portfolio, series: pd.DataFrame, with_days: bool
    ) -> tuple[pd.DataFrame, dict[int, Sum]]:
        """The meters' rows of `daily_forecasts`, and the sums by the number of the group.

        `series` has `interval_start`, `timezone`, its `place` among all, and its `groups`: for the number of each,
        the start of its first step. `forecast` is grouped by series, and holds at least these series.
        """
        steps, rows = len(self.copula.windows), series_rows(portfolio.series, series)
        values = forecast[[*QUANTILE_NAMES, "mean"]].to_numpy().reshape(-1, steps, len(QUANTILE_NAMES) + 1)
        among_forecasts = series_rows(forecast[::steps], series)
        values, bounds = values[among_forecasts], bounds_of(forecast[::steps])[:, among_forecasts]
        errors, places = recent_errors(portfolio, rows), series.place.to_numpy()
        limits = np.array(
            [self.limits_kw.get((meter, None, None, carrier), np.nan) for meter, carrier in series[SERIES].to_numpy()]
        )
        days_of = cache(lambda first, zone: local_days(first, steps, self.step_minutes, zone))
        sums: dict[int, Sum] = {}
        days, groups, recent = [], series.groups.tolist(), RecentLoad.of(portfolio, rows)
        for (first, zone), block in _blocks(series, max(_VALUES_AT_ONCE // (steps * PATHS), 1)):
            paths = self.copula.paths(errors[block], places[block], values[block, :, :-1])
            np.clip(paths, *bounds[:, block, None, None], out=paths)
            for number, start in {number: start for row in block for number, start in groups[row].items()}.items():
                inside = np.array([number in groups[row] for row in block])
                members = block[inside]
                total = paths.sum(axis=0) if inside.all() else paths[inside].sum(axis=0)
                group_sum = Sum(total, values[members].sum(axis=0), recent[members].total(), bounds[:, members].sum(1))
                group_sum = group_sum.moved((first - start) / (self.step_minutes * MINUTE))
                sums[number] = sums[number] + group_sum if number in sums else group_sum
            meters = Subjects(paths, values[block, :, -1], recent[block], bounds[:, block], limits[block])
            for day in days_of(first, zone) if with_days else ():
                days += [columns | {"row": block} for columns in meters.day_rows(day, self.factors)]
        return _meters_days(series, days), sums


def joined_columns(pieces: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([piece[name] for piece in pieces]) for name in (pieces or [{}])[0]})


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
