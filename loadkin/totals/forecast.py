"""From the forecast of the meters to that of their groups, and of the energy and the peak of each whole day."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from loadkin.evaluation.distributions import quantiles_of
from loadkin.features.history import History
from loadkin.quantiles import KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.table import SERIES, Table
from loadkin.schemas.totals import DAILY_FORECASTS, ENERGY, GROUP, GROUP_FORECASTS, PEAK, STEP, SUBJECT
from loadkin.settings import Settings
from loadkin.text import counted, some_names
from loadkin.times import HOUR
from loadkin.totals.calibration import spread_factors
from loadkin.totals.days import Day, whole_days
from loadkin.totals.errors import recent_errors
from loadkin.totals.groups import Grouping, Key
from loadkin.totals.paths import Copula


@dataclass(frozen=True)
class Totals:
    groups: pd.DataFrame
    """Rows of `group_forecasts`."""
    daily: pd.DataFrame
    """Rows of `daily_forecasts`."""
    notes: list[str]
    """What was ignored, and which groups have no total."""


@dataclass(frozen=True)
class _Subject:
    """A series or a group."""

    key: Key
    places: np.ndarray
    """Of its members, among the series that have a forecast."""
    zone: str
    missing: tuple[str, ...] = ()

    def labels(self) -> dict[str, Any]:
        lacks = f"It lacks {counted(len(self.missing), 'meter')} with no forecast: {some_names(self.missing)}."
        members = {"meters": len(self.places), "missing_meters": len(self.missing), "timezone": self.zone}
        return dict(zip(SUBJECT, self.key, strict=True)) | members | {"note": lacks if self.missing else None}


def totals_of(
    forecast: pd.DataFrame, history: History, settings: Settings, scored: pd.DataFrame | None = None
) -> Totals:
    """`forecast` has the rows of one issue time, a series at a time. `scored` has those of earlier `scored_totals`."""
    portfolio = history.at(forecast.issued_at.iloc[0])
    known_by = portfolio.issue_time - history.lag_hours * HOUR
    grouping = Grouping.of(portfolio.series[portfolio.series.first_reading_at < known_by], settings.forecast)
    factors = spread_factors(scored, known_by)
    series, minutes = forecast.drop_duplicates(SERIES), int(forecast.interval_minutes.iloc[0])
    rows = np.array([portfolio.rows[key] for key in zip(series.meter_id, series.carrier, strict=True)])
    series = series[[*SERIES, "interval_start"]].assign(timezone=portfolio.series.timezone.to_numpy()[rows])
    values = forecast[[*QUANTILE_NAMES, "mean"]].to_numpy().reshape(len(rows), -1, len(QUANTILE_NAMES) + 1)
    steps, floors, firsts = values.shape[1], portfolio.floors(rows), list(series.interval_start)
    copula = Copula.of(recent_errors(portfolio, rows), steps, 60 // minutes, settings.seed)
    days_of = cache(lambda first, zone: whole_days(first, steps, minutes, zone))
    groups, empty = _groups(series, grouping.members)
    by_step, by_day = [], []
    for subject, paths in _paths(series, groups, copula, values, floors):
        labels, several, first = subject.labels(), len(subject.places) > 1, firsts[subject.places[0]]
        mean, floor = values[subject.places, :, -1].sum(axis=0), floors[subject.places].min()
        if several:  # A member's tails are only guessed, and in a large sum that would tell.
            paths = paths + (mean - paths.mean(axis=1))[:, None]
        if subject.key[0] is None:
            factor = factors[several, STEP]
            quantiles = quantiles_of(_widened(paths, factor, floor)) if several else values[subject.places[0], :, :-1]
            starts = pd.date_range(first, periods=steps, freq=f"{minutes}min")
            own = dict(zip(QUANTILE_NAMES, quantiles.T, strict=True)) | {"mean": mean, "interval_start": starts}
            by_step.append(pd.DataFrame(labels | own | {"spread_factor": factor, "interval_minutes": minutes}))
        limit = grouping.limits_kw.get(subject.key)
        for day in days_of(first, subject.zone):
            by_day += [labels | row for row in _day(day, paths, mean, floor, limit, factors, several)]
    return Totals(
        _table(GROUP_FORECASTS, pd.concat(by_step), portfolio.issue_time, [*GROUP, "interval_start"]),
        _table(DAILY_FORECASTS, pd.DataFrame(by_day), portfolio.issue_time, [*SUBJECT, "date", "quantity"]),
        grouping.notes
        + [f"These groups have no total, as no member has a forecast: {some_names(empty)}."] * bool(empty),
    )


def _groups(series: pd.DataFrame, members: pd.DataFrame) -> tuple[list[_Subject], list[str]]:
    """The groups that have a member with a forecast, and the names of the others."""
    members = members.merge(series[[*SERIES, "interval_start"]].assign(place=range(len(series))), "left")
    meter_ids, zones, firsts, places = (
        members[name].to_numpy() for name in ("meter_id", "timezone", "interval_start", "place")
    )
    groups, empty = [], []
    for key, own in members.groupby(GROUP).indices.items():
        served = own[np.isfinite(places[own])]
        if not len(served):
            empty.append(f"{key[1]} ({key[2]})")
            continue
        zone = min(Counter(zones[served]).items(), key=lambda pair: (-pair[1], pair[0]))[0]
        # Half hours in Nepal begin a quarter of an hour after everyone else's, and cannot be added to them.
        added = served[firsts[served] == firsts[served[zones[served] == zone][0]]]
        groups.append(
            _Subject((None, *key), places[added].astype(int), zone, tuple(meter_ids[np.setdiff1d(own, added)]))
        )
    return groups, empty


def _paths(
    series: pd.DataFrame, groups: list[_Subject], copula: Copula, values: np.ndarray, floors: np.ndarray
) -> Iterator[tuple[_Subject, np.ndarray]]:
    """Each series and each group with its [steps, paths]. Small groups go first, so that few are held at once."""
    groups = sorted(groups, key=lambda group: len(group.places))
    memberships: dict[int, list[int]] = {}
    for number, group in enumerate(groups):
        for place in group.places.tolist():
            memberships.setdefault(place, []).append(number)
    sums: dict[int, np.ndarray] = {}
    waiting, keys = [len(group.places) for group in groups], series[[*SERIES, "timezone"]].to_numpy()
    for place in dict.fromkeys([*memberships, *range(len(series))]):
        meter_id, carrier, zone = keys[place]
        paths = np.maximum(copula.paths(place, values[place, :, :-1]), floors[place])
        yield _Subject((meter_id, None, None, carrier), np.array([place]), zone), paths
        for number in memberships.get(place, ()):
            sums[number], waiting[number] = sums.get(number, 0) + paths, waiting[number] - 1
            if not waiting[number]:
                yield groups[number], sums.pop(number)


def _day(
    day: Day,
    paths: np.ndarray,
    mean: np.ndarray,
    floor: float,
    limit: float | None,
    factors: Mapping[tuple[bool, str], float],
    several: bool,
) -> Iterator[dict[str, Any]]:
    energy, expected = day.energy_kwh(paths), day.energy_kwh(mean)
    for quantity, samples in ((ENERGY, energy + expected - energy.mean()), (PEAK, day.peak_kw(paths))):
        samples = _widened(samples, factors[several, quantity], floor)
        yield dict(zip(QUANTILE_NAMES, quantiles_of(samples), strict=True)) | {
            "date": day.date,
            "quantity": quantity,
            "mean": float(expected if quantity == ENERGY else samples.mean()),
            "chance_over_limit": np.nan if limit is None or quantity == ENERGY else (samples > limit).mean(),
            "limit_kw": np.nan if limit is None or quantity == ENERGY else limit,
            "spread_factor": factors[several, quantity],
        }


def _widened(samples: np.ndarray, factor: float, floor: float) -> np.ndarray:
    median = 0 if factor == 1 else np.median(samples, axis=-1, keepdims=True)
    return np.asarray(np.maximum(median + factor * (samples - median), floor))


def _table(table: Table, rows: pd.DataFrame, issue_time: pd.Timestamp, order: list[str]) -> pd.DataFrame:
    rows = rows.assign(issued_at=issue_time, requested_method=None).round(
        dict.fromkeys(["mean", *QUANTILE_NAMES], KWH_DECIMALS)
    )
    return table.conform(rows.sort_values(order, na_position="first") if len(rows) else rows).to_pandas()
