"""The long-term model of a portfolio: its donors' profiles, and the fit of any series from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset, MonthsInMemory
from loadkin.features.history import History
from loadkin.features.portfolio import Portfolio
from loadkin.features.sampling import drawn
from loadkin.longterm.bills import Bills
from loadkin.longterm.blocks import PLACE, blocks
from loadkin.longterm.climate import MOST_YEARS
from loadkin.longterm.fitting import Fit, fit
from loadkin.longterm.profiles import Profiles, generic_profiles
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.times import DAY, MIN_HISTORY_HOURS

HISTORY_DAYS = 730

_MOST_DONORS = 200  # Of a carrier.
_STALE_AFTER_DAYS = 62  # Readings that are delivered once a month still tell of next year.
# Donors need the first of these many days that so many series have. The seasons that they lack are generic.
_DONOR_TIERS = ((330, 10), (56, 3), (7, 1))
_SERIES_AT_ONCE = 500


@dataclass(frozen=True)
class LongTermModel:
    donors: Mapping[str, Profiles]
    """The donors' profiles by carrier. One that has none takes the generic profiles."""
    events: KnownEvents
    match_on: tuple[str, ...]

    @classmethod
    def learnt(
        cls, dataset: Dataset, events: KnownEvents, settings: Settings, kept: History | None = None
    ) -> "LongTermModel":
        """`kept` are the donors of a fitted model, which count beside the dataset's."""
        generic, series = cls({}, events, settings.donors.match_on), dataset.begun()
        series = series[series_rows(dataset.profiles[dataset.profiles.verdict.isin(["fine", "warning"])], series) >= 0]
        series = _established(series, (dataset.issue_time - series.first_reading_at) / DAY, settings.seed)
        pieces = [fitted.profiles for fitted in generic.fits(dataset, series, Bills(), 1)]
        if kept is not None:
            known = kept.at(kept.start + pd.Timedelta(hours=kept.load.shape[1]), 1)
            if len(rows := np.flatnonzero(series_rows(series, kept.series) < 0)):
                pieces += [fitted.profiles for fitted in generic.fits_of(known.only(rows), known, Bills())]
        if not pieces:
            return generic
        profiles = Profiles.joined(pieces)
        usable = profiles.series.assign(row=range(len(profiles)))[profiles.size > 0].sort_values(SERIES)
        usable = _established(usable, (dataset.issue_time - usable.first_reading_at) / DAY, settings.seed)
        donors = {str(carrier): profiles.take(rows.row.to_numpy()) for carrier, rows in usable.groupby("carrier")}
        return replace(generic, donors=donors)

    def fits(self, dataset: Dataset, series: pd.DataFrame, bills: Bills, horizon_hours: int) -> Iterator[Fit]:
        """Yields the fits for those of these rows of `meters` that have recent readings, or are among the bills'
        meters.
        """
        time = dataset.issue_time
        dataset = replace(dataset, horizon_hours=horizon_hours, first_reading_at=time - 366 * MOST_YEARS * DAY)
        for first in range(0, len(series), _SERIES_AT_ONCE):
            chosen = series.iloc[first : first + _SERIES_AT_ONCE]
            portfolio = dataset.history(HISTORY_DAYS, series=chosen).at(time, horizon_hours)
            is_read = np.isfinite(portfolio.load[:, -24 * _STALE_AFTER_DAYS :]).sum(axis=1) >= MIN_HISTORY_HOURS
            if len(rows := np.flatnonzero(is_read | (series_rows(bills.meters, chosen) >= 0))):
                yield from self.fits_of(portfolio.only(rows), _sites(dataset, chosen.iloc[rows]), bills)

    def fits_of(self, portfolio: Portfolio, sites: Portfolio, bills: Bills) -> Iterator[Fit]:
        for block in blocks(portfolio, sites, bills, self.events):
            carrier = block.series.carrier[0]
            yield fit(block, self.donors.get(carrier) or generic_profiles(carrier), self.match_on)


def _established(series: pd.DataFrame, days: pd.Series, seed: int) -> pd.DataFrame:
    """The rows that may donate, of those that have so many days of history."""
    pieces = [series[:0]]
    for _, alike in series.groupby("carrier"):
        tiers = ((alike[days[alike.index] >= least_days], least) for least_days, least in _DONOR_TIERS)
        pieces.append(drawn(next((rows for rows, least in tiers if len(rows) >= least), alike[:0]), _MOST_DONORS, seed))
    return pd.concat(pieces, ignore_index=True)


def _sites(dataset: Dataset, series: pd.DataFrame) -> Portfolio:
    """A series of each place, without its load, on a grid that reaches as far back as the weather does."""
    unread, time = replace(dataset, load=MonthsInMemory(CLEAN_LOAD)), dataset.issue_time
    history = unread.history(366 * MOST_YEARS, series=series.drop_duplicates(PLACE))
    first = history.weather.interval_start.min() if len(history.weather) else time
    start = max(history.start, min(first, time - HISTORY_DAYS * DAY))
    hours = (start - history.start) // pd.Timedelta(hours=1)
    shorter = {name: getattr(history, name)[:, hours:] for name in ("load", "measured", "filled")}
    return replace(history, start=start, **shorter).at(time, dataset.horizon_hours)
