"""From the forecast of the meters to that of their groups, and of the energy and the peak of each day."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.evaluation.distributions import quantiles_of
from loadkin.features.history import History
from loadkin.features.portfolio import Portfolio
from loadkin.features.sampling import drawn
from loadkin.quantiles import BOUND_NAMES, KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.table import SERIES, Table, keys_of, series_rows
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP, GROUP_FORECASTS, STEP, SUBJECT
from loadkin.settings import Settings
from loadkin.text import counted, some_names
from loadkin.times import HOUR
from loadkin.totals.calibration import Factors, spread_factors
from loadkin.totals.daily import Subjects, widened
from loadkin.totals.days import local_days
from loadkin.totals.errors import recent_errors
from loadkin.totals.groups import Grouping, Key
from loadkin.totals.members import Simulation, Sum, joined_columns
from loadkin.totals.paths import Copula

Simulate = Callable[[Simulation, pd.DataFrame, bool], Iterable[tuple[pd.DataFrame, dict[int, Sum]]]]
"""Calls `Simulation.run` for these series, in any number of pieces, and yields the results."""

_COPULA_SERIES = 2000  # A sample of this many shows how the errors of all series move together.
_GROUP_STEPS_AT_ONCE = 50_000  # Their paths take 160 MB.


@dataclass(frozen=True)
class Totals:
    groups: pd.DataFrame
    """Rows of `group_forecasts`."""
    daily: pd.DataFrame
    """Rows of `daily_forecasts`."""
    notes: list[str]
    """What was ignored, and which groups have no total."""


@dataclass(frozen=True)
class _Group:
    key: Key
    places: np.ndarray
    """The places of its members, among the series that have a forecast."""
    zone: str
    first: pd.Timestamp
    """The start of its first step."""
    missing: tuple[str, ...]

    def labels(self) -> dict[str, Any]:
        lacks = f"It lacks {counted(len(self.missing), 'meter')} with no forecast: {some_names(self.missing)}."
        members = {"meters": len(self.places), "missing_meters": len(self.missing), "timezone": self.zone}
        return dict(zip(SUBJECT, self.key, strict=True)) | members | {"note": lacks if self.missing else None}


def totals_of(
    forecast: pd.DataFrame, history: History, settings: Settings, scored: pd.DataFrame | None = None
) -> Totals:
    """Adds up a forecast of one issue time, whose rows are grouped by series.

    `scored` has earlier rows of `scored_totals`, which calibrate the intervals.
    """
    portfolio, firsts = history.at(forecast.issued_at.iloc[0]), forecast.drop_duplicates(SERIES)
    known_by = portfolio.issue_time - history.lag_hours * HOUR
    copula = copula_of(portfolio, copula_series(firsts, settings), len(forecast) // len(firsts), settings)
    return add_up(
        firsts,
        portfolio.series[portfolio.series.first_reading_at < known_by],
        copula,
        spread_factors(scored, known_by),
        settings,
        lambda simulation, series, with_days: [simulation.run(forecast, portfolio, series, with_days)],
    )


def copula_series(firsts: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    return drawn(firsts, _COPULA_SERIES, settings.seed)


def copula_of(portfolio: Portfolio, series: pd.DataFrame, steps: int, settings: Settings) -> Copula:
    """Fits the copula from the recent errors of the `copula_series`."""
    errors = recent_errors(portfolio, series_rows(portfolio.series, series))
    return Copula.of(errors, steps, 60 // int(series.interval_minutes.iloc[0]), settings.seed)


def add_up(
    firsts: pd.DataFrame, meters: pd.DataFrame, copula: Copula, factors: Factors, settings: Settings, simulate: Simulate
) -> Totals:
    """`firsts` has the first row of each series' forecast, and `meters` the rows of those that have begun."""
    grouping, minutes = Grouping.of(meters, settings.forecast), int(firsts.interval_minutes.iloc[0])
    zones = meters.timezone.to_numpy()[series_rows(meters, firsts)]
    series = firsts[[*SERIES, "interval_start"]].reset_index(drop=True).assign(timezone=zones, place=range(len(firsts)))
    simulation, (groups, empty) = Simulation(copula, minutes, factors, grouping.limits_kw), _groups(series, grouping)
    by_step, by_day, size = [], [], max(_GROUP_STEPS_AT_ONCE // len(copula.windows), 1)
    for first in range(0, len(groups), size):  # The first round also gives every meter's days.
        batch = _with_groups(series, groups[first : first + size])
        sums: dict[int, Sum] = {}
        for days, group_sums in simulate(simulation, batch[batch.groups.map(bool) | (first == 0)], first == 0):
            by_day.append(days)
            sums |= {
                number: sums[number] + group_sum if number in sums else group_sum
                for number, group_sum in group_sums.items()
            }
        for number, total in sums.items():
            group = groups[first + number]
            steps, days = _group_rows(simulation, group, total)
            by_step.append(steps)
            by_day.append(days)
    time, served = firsts.issued_at.iloc[0], set(keys_of(firsts))
    unwatched = [key[0] for key in grouping.limits_kw if key[0] is not None and (key[0], key[-1]) not in served]
    gaps = {
        "These groups have no total, as no member has a forecast": empty,
        "The limits of these meters are not watched, as they have no forecast": unwatched,
    }
    return Totals(
        _table(GROUP_FORECASTS, by_step, time, [*GROUP, "interval_start"]),
        _table(DAILY_FORECASTS, by_day, time, [*SUBJECT, "date", "quantity"]),
        grouping.notes + [f"{cause}: {some_names(names)}." for cause, names in gaps.items() if names],
    )


def _groups(series: pd.DataFrame, grouping: Grouping) -> tuple[list[_Group], list[str]]:
    """The groups that have a member with a forecast, and the names of the others."""
    members, places = grouping.members, series_rows(series, grouping.members)
    meter_ids, zones = members.meter_id.to_numpy(), members.timezone.to_numpy()
    firsts = series.interval_start.to_numpy("datetime64[us]")[places]
    groups, empty = [], []
    for key, member_places in members.groupby(GROUP).indices.items():
        served = member_places[places[member_places] >= 0]
        if not len(served):
            empty.append(f"{key[1]} ({key[2]})")
            continue
        zone = min(Counter(zones[served]).items(), key=lambda pair: (-pair[1], pair[0]))[0]
        starts, counts = np.unique(firsts[served[zones[served] == zone]], return_counts=True)
        first, missing = (
            pd.Timestamp(starts[counts.argmax()], tz="UTC"),
            tuple(meter_ids[np.setdiff1d(member_places, served)]),
        )
        groups.append(_Group((None, *key), places[served], zone, first, missing))
    return groups, empty


def _with_groups(series: pd.DataFrame, groups: Sequence[_Group]) -> pd.DataFrame:
    numbers: list[dict[int, pd.Timestamp]] = [{} for _ in range(len(series))]
    for number, group in enumerate(groups):
        for place in group.places.tolist():
            numbers[place][number] = group.first
    return series.assign(groups=numbers)


def _group_rows(simulation: Simulation, group: _Group, total: Sum) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the group's rows of `group_forecasts` and of `daily_forecasts`."""
    several, minutes, mean, paths = len(group.places) > 1, simulation.step_minutes, total.values[:, -1], total.paths
    if several:  # A member's tails are only guessed, and in a large sum that would tell.
        paths = paths + (mean - paths.mean(axis=1))[:, None]
    factor = simulation.factors[several, STEP]
    quantiles = quantiles_of(widened(paths, factor, total.bounds)) if several else total.values[:, :-1]
    starts = pd.date_range(group.first, periods=len(mean), freq=f"{minutes}min")
    steps = dict(zip(QUANTILE_NAMES, quantiles.T, strict=True)) | {"mean": mean, "interval_start": starts}
    steps |= dict(zip(BOUND_NAMES, total.bounds, strict=True))
    limits = np.array([simulation.limits_kw.get(group.key, np.nan)])
    subject = Subjects(paths[None], mean[None], total.recent, total.bounds[:, None], limits, len(group.places))
    days = local_days(group.first, len(mean), minutes, group.zone)
    by_day = [columns for day in days for columns in subject.day_rows(day, simulation.factors)]
    by_step = pd.DataFrame(group.labels() | steps | {"spread_factor": factor, "interval_minutes": minutes})
    return by_step, joined_columns(by_day).assign(**group.labels())


def _table(table: Table, pieces: list[pd.DataFrame], issue_time: pd.Timestamp, order: list[str]) -> pd.DataFrame:
    rows = pd.concat([piece for piece in pieces if len(piece)] or [pd.DataFrame()])
    rows = rows.assign(issued_at=issue_time, requested_method=None).round(
        dict.fromkeys(["mean", *QUANTILE_NAMES, *BOUND_NAMES], KWH_DECIMALS)
    )
    return table.conform(rows).to_pandas().sort_values(order, na_position="first", ignore_index=True)
