"""The long-term forecast of meters and groups: their hours, and the energy and the peak of their months."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.evaluation.further_quantiles import further_names, further_quantiles
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.longterm.bills import Bills, day_number
from loadkin.longterm.fitting import Fit
from loadkin.longterm.model import LongTermModel
from loadkin.longterm.paths import Paths, PathSampler
from loadkin.longterm.spread import SeriesOutlook
from loadkin.quantiles import BOUND_NAMES, QUANTILE_NAMES
from loadkin.schemas.bills import LONG_TERM_FORECASTS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of, series_rows
from loadkin.schemas.totals import ENERGY, GROUP, SUBJECT
from loadkin.settings import Settings
from loadkin.shards import split_rows
from loadkin.text import some_names
from loadkin.times import HOUR, local_midnight
from loadkin.totals.groups import Grouping

VALUES = ["mean", *QUANTILE_NAMES]

GroupKey = tuple[str, str, str]
_LEAST_KNOWN = 0.8  # Of a past month's hours, for its energy to be shown.


@dataclass(frozen=True)
class Span:
    """Whole months from a local date. From the 15th, each month runs to the 14th of the next."""

    start: date
    months: int

    @classmethod
    def after(cls, issue_time: pd.Timestamp, zones: Iterable[str], months: int) -> "Span":
        """Returns the span from the first calendar month that has not begun in any of the zones."""
        latest = max((issue_time - pd.Timedelta(seconds=1)).tz_convert(zone).date() for zone in set(zones))
        return cls((latest.replace(day=1) + pd.DateOffset(months=1)).date(), months)

    @property
    def dates(self) -> list[date]:
        """The first day of each month, and the day after the last."""
        return [(self.start + pd.DateOffset(months=number)).date() for number in range(self.months + 1)]

    def edges(self, zone: str) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([local_midnight(day, zone) for day in self.dates])


@dataclass(frozen=True)
class LongTermForecast:
    periods: pd.DataFrame
    """Rows of `long_term_forecasts`. These and the hours also have the further quantiles of the settings."""
    hours: pd.DataFrame
    """`meter_id, carrier, interval_start`, the `VALUES` and `basis`. It is empty unless the hours were asked for."""
    group_hours: pd.DataFrame
    """`group_by, group, carrier, interval_start`, the `VALUES`, `timezone`, `meters` and `missing_meters`."""
    notes: list[str]


@dataclass(frozen=True)
class _Total:
    """The total of one series, or of some members of a group."""

    paths: Paths
    last_year: np.ndarray
    """[2, months + 1] the energy of the members that have it, and their number."""
    weather_years: int
    unmetered: int
    zones: Counter[str]

    def __add__(self, other: "_Total") -> "_Total":
        years, unmetered = min(self.weather_years, other.weather_years), self.unmetered + other.unmetered
        return _Total(
            self.paths + other.paths, self.last_year + other.last_year, years, unmetered, self.zones + other.zones
        )

    @property
    def zone(self) -> str:
        return min(self.zones, key=lambda zone: (-self.zones[zone], zone))


@dataclass
class _ShardResult:
    """What one shard gives."""

    periods: list[dict[str, Any]] = field(default_factory=list)
    hours: list[pd.DataFrame] = field(default_factory=list)
    totals: dict[GroupKey, _Total] = field(default_factory=dict)

    def add(self, group: GroupKey, total: _Total) -> None:
        self.totals[group] = self.totals[group] + total if group in self.totals else total


@dataclass(frozen=True)
class _Job:
    """All that the shards share. Any worker may be sent it."""

    model: LongTermModel
    span: Span
    times: pd.DatetimeIndex
    """The hours from the span's start in the earliest zone to its end in the latest."""
    levels: Sequence[float]
    seed: int
    with_hours: bool

    def edges(self, zone: str) -> np.ndarray:
        return np.asarray((self.span.edges(zone) - self.times[0]) // HOUR)

    def __call__(self, item: tuple[Dataset, pd.DataFrame, Bills, pd.DataFrame]) -> _ShardResult:
        (dataset, series, bills, members), result, edges_of = item, _ShardResult(), cache(self.edges)
        groups: dict[SeriesKey, list[GroupKey]] = {}
        for key, group in zip(keys_of(members), members[GROUP].itertuples(index=False, name=None), strict=True):
            groups.setdefault(key, []).append(group)
        sampler, lead = (
            PathSampler(len(self.times), self.span.months, self.seed),
            (self.times[0] - dataset.issue_time) // HOUR,
        )
        for fit in self.model.fits(dataset, series, bills, lead + len(self.times)):
            zone = fit.block.series.timezone[0]
            edges, last_year = edges_of(zone), _last_year(fit, self.span, day_number(dataset.issue_time, zone))
            for row, key in enumerate(keys_of(fit.block.series)):
                outlook, basis = SeriesOutlook.of(fit, row, slice(lead, None)), fit.basis(row)
                years = fit.block.climate.years if outlook.weather.any() or fit.block.climate.known.any() else 0
                paths = sampler.paths(key, outlook, edges)
                total = _Total(paths, last_year[row], years, int(basis != "readings"), Counter([zone]))
                labels = {"meter_id": key[0], "carrier": key[1], "basis": basis, "profile": fit.profile_source(row)}
                result.periods += self.period_columns(total, edges, labels | {"missing_meters": 0})
                if self.with_hours:
                    result.hours.append(self.hour_rows(paths, outlook.quantiles(), edges, labels))
                for group in groups[key]:
                    result.add(group, total)
        return result

    def period_columns(self, total: _Total, edges: np.ndarray, labels: dict[str, Any]) -> Iterator[dict[str, Any]]:
        shared = dict.fromkeys([*SUBJECT, "basis", "profile"]) | labels | self._periods
        shared |= {"weather_years": total.weather_years, "meters": total.zones.total(), "unmetered": total.unmetered}
        for columns in total.paths.period_columns(edges):
            energy, meters = total.last_year * (columns["quantity"] == ENERGY)
            columns |= self._further(columns, total.paths.bounds)
            columns |= shared | {"last_year": np.where(meters, energy, np.nan), "last_year_meters": meters}
            yield {name: np.full(self.span.months + 1, values) for name, values in columns.items()}

    def hour_rows(self, paths: Paths, quantiles: np.ndarray, edges: np.ndarray, labels: dict) -> pd.DataFrame:
        hours = slice(edges[0], edges[-1])
        values = dict(zip(VALUES, np.vstack([paths.mean, quantiles.T])[:, hours], strict=True))
        return pd.DataFrame(
            labels | {"interval_start": self.times[hours]} | values | self._further(values, paths.bounds)
        )

    def _further(self, columns: dict[str, Any], bounds: np.ndarray) -> dict[str, np.ndarray]:
        if not self.levels:
            return {}
        return further_quantiles(pd.DataFrame(columns | dict(zip(BOUND_NAMES, bounds, strict=True))), self.levels)

    @property
    def _periods(self) -> dict[str, Any]:
        return {"period": ["month"] * self.span.months + ["whole"], "start": [*self.span.dates[:-1], self.span.start]}


def forecast_months(
    dataset: Dataset,
    meter_ids: Collection[str],
    bills: Bills,
    events: KnownEvents,
    span: Span,
    settings: Settings,
    workers: Workers,
    *,
    with_hours: bool,
) -> LongTermForecast:
    """Forecasts these meters, or all if none is named, and the groups that they form."""
    bills = bills.known_at(dataset.issue_time)
    series = bills.with_meters(dataset.begun())
    if (series := series[series.meter_id.isin(list(meter_ids))] if meter_ids else series).empty:
        return LongTermForecast(LONG_TERM_FORECASTS.empty_frame(), pd.DataFrame(), pd.DataFrame(), [])
    model = LongTermModel.learnt(dataset, events, settings).clustered(series, bills, settings.seed)
    edges = [span.edges(zone) for zone in set(series.timezone)]
    times = pd.date_range(
        min(zone_edges[0] for zone_edges in edges),
        max(zone_edges[-1] for zone_edges in edges),
        freq="h",
        inclusive="left",
    )
    job, grouping = (
        _Job(model, span, times.as_unit("us"), settings.forecast.quantiles, settings.seed, with_hours),
        Grouping.of(series, settings.forecast),
    )
    rows = (split_rows(frame, dataset.shards) for frame in (series, grouping.members))
    items = (
        (shard, chosen, bills.only(shard.shards[0]), members)
        for shard, chosen, members in zip(dataset.by_shard(), *rows, strict=True)
    )
    whole, group_hours = _ShardResult(), []
    for shard in workers.map(job, items):
        whole.periods += shard.periods
        whole.hours += shard.hours
        for group, total in shard.totals.items():
            whole.add(group, total)
    sizes = grouping.members.groupby(GROUP).size()
    for group, total in sorted(whole.totals.items()):
        labels: dict[str, Any] = dict(zip(GROUP, group, strict=True))
        labels["missing_meters"] = sizes[group] - total.zones.total()
        whole.periods += job.period_columns(total, job.edges(total.zone), labels)
        if with_hours:
            labels |= {"meters": total.zones.total(), "timezone": total.zone}
            group_hours.append(
                job.hour_rows(total.paths, total.paths.hourly_quantiles(), job.edges(total.zone), labels)
            )
    periods = _period_rows(whole.periods, dataset.issue_time)
    whole.hours.sort(key=lambda rows: (rows.meter_id[0], rows.carrier[0]))
    hours, groups = (pd.concat(pieces or [pd.DataFrame()], ignore_index=True) for pieces in (whole.hours, group_hours))
    return LongTermForecast(periods, hours, groups, [*grouping.notes, *_notes(series, periods)])


def _period_rows(pieces: list[dict[str, Any]], issue_time: pd.Timestamp) -> pd.DataFrame:
    rows = pd.DataFrame({name: np.concatenate([piece[name] for piece in pieces]) for name in (pieces or [{}])[0]})
    rows = LONG_TERM_FORECASTS.conform(rows.assign(issued_at=issue_time)).to_pandas().join(rows[further_names(rows)])
    return rows.sort_values([*SUBJECT, "quantity", "period", "start"], na_position="first", ignore_index=True)


def _last_year(fit: Fit, span: Span, today: int) -> np.ndarray:
    """[series, 2, months + 1] as `_Total` has it. Each month is set beside the latest such month that is over."""
    energy = np.full((len(fit.past), span.months), np.nan)
    for month, dates in enumerate(zip(span.dates, span.dates[1:], strict=False)):
        for years in range(1, 5):
            first, end = (np.datetime64((day - pd.DateOffset(years=years)).date()).astype(int) for day in dates)
            if end <= today:
                hours = fit.past[:, first - fit.block.seasons.dates[0] : end - fit.block.seasons.dates[0]]
                known = np.isfinite(hours).mean(axis=(1, 2))
                is_whole = known > 0.998  # Only the hour that spring skips is lacking.
                total = np.nansum(hours, axis=(1, 2), dtype=float) / np.where(is_whole, 1, known.clip(min=0.1))
                energy[:, month] = np.where(known >= _LEAST_KNOWN, total, np.nan)
                break
    energy = np.column_stack([energy, energy.sum(axis=1)])
    return np.stack([np.nan_to_num(energy), np.isfinite(energy)], axis=1)


def _notes(series: pd.DataFrame, periods: pd.DataFrame) -> list[str]:
    served = periods.dropna(subset="meter_id").drop_duplicates(SERIES)
    cases = {
        "No long-term forecast for {}: no readings of the last two months, and no bills of the last year.": (
            series[series_rows(served, series) < 0]
        ),
        "No meter with interval readings can be a donor for {}, so generic profiles stand in.": (
            served[(served.profile == "generic") & (served.last_year.isna() | (served.basis != "readings"))]
        ),
    }
    return [text.format(some_names(rows.meter_id)) for text, rows in cases.items() if len(rows)]
