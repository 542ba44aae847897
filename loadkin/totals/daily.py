"""A day's energy and peak, and when a limit is passed, from its readings so far and the sample paths of the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from loadkin.evaluation.distributions import quantiles_of, with_tails
from loadkin.features.portfolio import Portfolio
from loadkin.quantiles import BOUND_NAMES, MEDIAN, QUANTILE_NAMES
from loadkin.schemas.totals import ENERGY, PEAK
from loadkin.totals.calibration import Factors
from loadkin.totals.days import LocalDay
from loadkin.totals.errors import step_loads

_LONGEST_DAY_HOURS = 26


@dataclass(frozen=True)
class RecentLoad:
    """The steps just before a forecast's first, as far back as a day can have begun."""

    kwh: np.ndarray
    """[subjects, steps] the sum of the members that have a reading."""
    read: np.ndarray
    """[subjects, steps] the number of members that have a reading."""

    @classmethod
    def of(cls, portfolio: Portfolio, rows: np.ndarray) -> "RecentLoad":
        load = step_loads(portfolio, rows, portfolio.load[rows, -_LONGEST_DAY_HOURS:]).astype(float)
        lacking = ((0, 0), (_LONGEST_DAY_HOURS - load.shape[1], 0), (0, 0))
        load = np.pad(load, lacking, constant_values=np.nan).reshape(len(rows), -1)
        return cls(np.nan_to_num(load), np.isfinite(load).astype(int))

    def __getitem__(self, subjects: np.ndarray) -> "RecentLoad":
        return RecentLoad(self.kwh[subjects], self.read[subjects])

    def __add__(self, other: "RecentLoad") -> "RecentLoad":
        return RecentLoad(self.kwh + other.kwh, self.read + other.read)

    def total(self) -> "RecentLoad":
        return RecentLoad(self.kwh.sum(axis=0, keepdims=True), self.read.sum(axis=0, keepdims=True))


@dataclass(frozen=True)
class Subjects:
    """Some meters that have the same days, or one group."""

    paths: np.ndarray
    """[subjects, steps, paths] kWh"""
    mean: np.ndarray
    """[subjects, steps] kWh"""
    recent: RecentLoad
    bounds: np.ndarray
    """[2, subjects] zero or infinite, as `Portfolio.bounds` gives them."""
    limits_kw: np.ndarray
    """[subjects] NaN for a subject that has no limit."""
    members: int = 1

    def day_rows(self, day: LocalDay, factors: Factors) -> Iterator[dict[str, np.ndarray]]:
        """Columns of `daily_forecasts` for each quantity. Calibration widens only what is still to come."""
        earlier = slice(self.recent.kwh.shape[1] - len(day.earlier_shares), None)
        kwh, read = self.recent.kwh[:, earlier], self.recent.read[:, earlier] / self.members
        measured_hours = (read @ day.earlier_shares * day.step_minutes / 60).round(6)
        # A sum that lacks members is a lower bound of the group's load, unless one of them may export.
        is_bound = (read == 1) | ((read > 0) & (self.bounds[0, :, None] >= 0))
        kw = np.where(is_bound, kwh * 60 / day.step_minutes, -np.inf)
        shared = {"date": day.date, "part_day": day.uncovered_hours > 0, "measured_hours": measured_hours}
        shared["missing_hours"] = (day.uncovered_hours - measured_hours).round(6)
        for quantity, figures, so_far in ((ENERGY, self._energy, kwh), (PEAK, self._peak, kw)):
            factor = factors[self.members > 1, quantity]
            columns = shared | {"quantity": quantity, "spread_factor": factor} | figures(day, so_far, factor)
            yield {name: np.full(len(self.paths), values) for name, values in columns.items()}

    def _energy(self, day: LocalDay, measured_kwh: np.ndarray, factor: float) -> dict[str, Any]:
        energy, expected = day.energy_kwh(self.paths), day.energy_kwh(self.mean[..., None])
        ahead = widened(energy + expected - energy.mean(axis=1, keepdims=True), factor, self.bounds[..., None])
        so_far = measured_kwh @ day.earlier_shares
        no_limit = {"chance_over_limit": np.nan, "limit_kw": np.nan, "over_limit_at": np.datetime64("NaT", "us")}
        return (
            _quantile_columns(ahead + so_far[:, None], self.bounds + so_far)
            | {"mean": expected[:, 0] + so_far}
            | no_limit
        )

    def _peak(self, day: LocalDay, measured_kw: np.ndarray, factor: float) -> dict[str, Any]:
        drawn = day.peak_kw(self.paths)
        # With the tails of its own quantiles, the chance of passing a peak's q99 is 1%.
        ahead = widened(with_tails(drawn), factor, self.bounds[..., None])
        peak_so_far = measured_kw.max(axis=1, initial=-np.inf)
        samples = np.maximum(ahead, peak_so_far[:, None])
        over = samples > self.limits_kw[:, None]
        passed_at = np.full(len(samples), np.datetime64("NaT", "us"))
        for row in np.flatnonzero(over.any(axis=1)):
            # Each path is moved as its peak was, so that those which pass the limit are those that were counted.
            forecast_kw = self.paths[row, day.steps] * (60 / day.step_minutes) - drawn[row] + ahead[row]
            kw = np.vstack([np.repeat(measured_kw[row, :, None], samples.shape[1], axis=1), forecast_kw])
            first_intervals = (kw[:, over[row]] > self.limits_kw[row]).argmax(axis=0)
            passed_at[row] = day.step_starts[np.quantile(first_intervals, 0.5, method="lower")]
        return _quantile_columns(samples, np.maximum(self.bounds, peak_so_far)) | {
            "mean": samples.mean(axis=1),
            "chance_over_limit": np.where(np.isnan(self.limits_kw), np.nan, over.mean(axis=1)),
            "limit_kw": self.limits_kw,
            "over_limit_at": passed_at,
        }


def widened(samples: np.ndarray, factor: float, bounds: np.ndarray) -> np.ndarray:
    median = 0 if factor == 1 else quantiles_of(samples)[..., [MEDIAN]]
    return np.asarray(np.clip(median + factor * (samples - median), *bounds))


def _quantile_columns(samples: np.ndarray, bounds: np.ndarray) -> dict[str, Any]:
    return dict(zip([*QUANTILE_NAMES, *BOUND_NAMES], [*quantiles_of(samples).T, *bounds], strict=True))
