"""The inputs of the long-term model, by local day, for some series that share a carrier, a site and a calendar."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from loadkin.events.baseline import known_mean, relative_swing
from loadkin.events.changes import effect_of
from loadkin.events.known import KnownEvents
from loadkin.events.schedule import NO_EVENT
from loadkin.features.covariate_effects import covariate_effects
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio
from loadkin.features.special_days import special_days
from loadkin.longterm.bills import Bills, day_number
from loadkin.longterm.climate import Climate
from loadkin.longterm.seasons import Seasons, is_southern
from loadkin.schemas.table import series_rows

PLACE = ["site_id", "timezone", "country", "subdivision"]

_SERIES_AT_ONCE = 64
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Block:
    """The days run from the start of the history to the end of the forecast."""

    series: pd.DataFrame
    """Rows of `meters`."""
    times: pd.DatetimeIndex
    """The hours from the issue time on."""
    slots: np.ndarray
    """[times] each hour's place in the flattened days."""
    seasons: Seasons
    today: int
    """The place of the issue time's day."""
    weekend: np.ndarray
    """[days]"""
    special: pd.DataFrame
    """The `name` and the usual `closure` of each special day, indexed by its place."""
    climate: Climate
    weather_source: str
    """The source, as in `Portfolio.weather_sources`."""
    load: np.ndarray
    """[series, days, 24] less the effect of covariates, and NaN where it was not measured."""
    covariate_effect: np.ndarray
    bounds: np.ndarray
    """[2, series] the least and the most that a series may be: zero, on a side that it has never been on."""
    periods: list[np.ndarray]
    """For each series, [bills, 3]: the place of the first day, that of the day after the last, and the kWh."""
    annual_kwh: np.ndarray
    events: KnownEvents
    event_kinds: np.ndarray
    """[2, series, days, 24] as `Schedule.hourly` gives them."""

    @cached_property
    def ordinary(self) -> np.ndarray:
        """[series, days, 24] True outside special days and events."""
        is_special = np.isin(np.arange(len(self.weekend)), self.special.index)
        return np.asarray((self.event_kinds == NO_EVENT).all(axis=0) & ~is_special[:, None])

    @cached_property
    def read_days(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.load).sum(axis=(1, 2)) / 24, np.float32)

    @cached_property
    def has_bills(self) -> np.ndarray:
        return np.array([len(periods) > 0 for periods in self.periods])

    def with_events(self, load: np.ndarray, working: np.ndarray, day_off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Changes a load by the calendar's events, and gives the variance that they add.

        The other arguments are the typical working day and day off in the season of each day.
        """
        load, variance = load.copy(), np.zeros_like(load)
        owners = series_rows(self.series, self.events.effects)
        effects = self.events.effects[owners >= 0].set_axis(owners[owners >= 0])
        for layer in self.event_kinds:
            for kind in np.unique(layer[layer != NO_EVENT]).tolist():
                rows, days = np.nonzero((layer == kind).any(axis=2))
                swing, size = relative_swing(np.stack([working[rows, days], day_off[rows, days]], axis=1))
                members, firsts, places = np.unique(rows, return_index=True, return_inverse=True)
                effect = effect_of(self.events.schedule.kinds[kind], effects, members, swing[firsts]).take(places)
                cells, hours = (np.arange(len(rows)), self.weekend[days].astype(int)), layer[rows, days] == kind
                # A holiday or a closure may already have taken away the load that this event would.
                left = (load[rows, days] - day_off[rows, days]) / (size[:, 0] + 1e-9) + swing[:, 1]
                swing = np.minimum(swing, np.maximum(left, 0)[:, None])
                load[rows, days] += (effect.change(swing) * size)[cells] * hours
                variance[rows, days] += (effect.variance * size**2)[cells] * hours
        return load, variance


def blocks(portfolio: Portfolio, sites: Portfolio, bills: Bills, events: KnownEvents) -> Iterator[Block]:
    """`sites` has a series for each `PLACE` of the portfolio, and a grid that reaches as far back as the weather."""
    site_rows = {place: row for row, place in enumerate(_places(sites.series))}
    for place, members in pd.Series(0, range(len(portfolio.series))).groupby(_places(portfolio.series)).indices.items():
        climate = None
        for alike in pd.Series(members).groupby(portfolio.series.carrier.to_numpy()[members]).agg(list):
            for first in range(0, len(alike), _SERIES_AT_ONCE):
                days = LocalDays.of(portfolio.only(np.array(alike[first : first + _SERIES_AT_ONCE])))
                today = day_number(portfolio.issue_time, days.portfolio.series.timezone[0])
                climate = climate or Climate.of(sites.only(np.array([site_rows[place]])), days.dates, today)
                yield _block(days, climate, int(today - days.dates[0]), bills, events)


def _places(series: pd.DataFrame) -> np.ndarray:
    return np.array(["\0".join(place) for place in series[PLACE].astype("string").fillna("").to_numpy()], object)


def _block(days: LocalDays, climate: Climate, today: int, bills: Bills, events: KnownEvents) -> Block:
    portfolio = days.portfolio
    series, calendar = portfolio.series, portfolio.calendar_rows[0]
    # A load that is mostly flagged, as a constant one is for being stuck, is taken as it is.
    is_flagged = 2 * portfolio.measured.sum(axis=1) < np.isfinite(portfolio.load).sum(axis=1)
    load = days.fold(
        np.where(portfolio.measured | is_flagged[:, None], portfolio.load, np.nan), portfolio.calendar_rows
    )
    effect = np.zeros_like(load)
    if portfolio.covariates:
        size = np.nan_to_num(known_mean(np.abs(load), (1, 2)))[:, None, None] + 1e-9
        relative, places = np.nan_to_num(load / size), np.zeros(len(series), int)
        effect = size * covariate_effects(days, relative, np.isfinite(load), places, climate.departures[None]).effect
    kinds = np.full((2, len(series), load[0].size), NO_EVENT, np.int32)
    if events.schedule:
        kinds[..., days.slots[calendar]] = events.schedule.hourly(series, portfolio.times)
    exports, imports = (load < 0).any(axis=(1, 2)), (load > 0).any(axis=(1, 2))
    return Block(
        series=series,
        times=portfolio.times[portfolio.now :],
        slots=days.slots[calendar, portfolio.now :],
        seasons=Seasons(days.dates, is_southern(series.iloc[0])),
        today=today,
        weekend=days.weekend[calendar],
        special=_special_days(series.iloc[0], days.dates, days.weekend[calendar]),
        climate=climate,
        weather_source=portfolio.weather_sources[portfolio.site_rows[0]],
        load=load - effect,
        covariate_effect=effect,
        bounds=np.array([np.where(exports, -np.inf, 0), np.where(exports & ~imports, 0, np.inf)], np.float32),
        periods=[_on_the_grid(periods, days.dates[0]) for periods in bills.periods(series)],
        annual_kwh=bills.annual_kwh(series),
        events=events,
        event_kinds=kinds.reshape(2, *load.shape),
    )


def _on_the_grid(periods: np.ndarray, first_date: int) -> np.ndarray:
    """A bill that began before the grid keeps its share of the energy by days."""
    start, end, kwh = (periods[periods[:, 1] > first_date] - [first_date, first_date, 0]).T
    return np.column_stack([start.clip(min=0), end, kwh * (end - start.clip(min=0)) / (end - start)])


def _special_days(meter: pd.Series, dates: np.ndarray, weekend: np.ndarray) -> pd.DataFrame:
    country, subdivision = (value if pd.notna(value) else "" for value in (meter.country, meter.subdivision))
    first, last = (_EPOCH + timedelta(int(day)) for day in dates[[0, -1]])
    rows = {
        (day - first).days: (special.name, special.closure)
        for year in (range(first.year, last.year + 1) if country else ())
        for day, special in special_days(country, subdivision, year).items()
        if first <= day <= last and not weekend[(day - first).days]
    }
    return pd.DataFrame(list(rows.values()), np.array(list(rows), int), ["name", "closure"])
