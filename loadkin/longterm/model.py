"""The long-term model of a portfolio: its donors' profiles, and the fit of any series from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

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
from loadkin.longterm.clusters import LEAST_DONORS, DonorClusters
from loadkin.longterm.fitting import Fit, fit
from loadkin.longterm.profiles import LoadProfiles, generic_profiles
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.times import DAY, MIN_HISTORY_HOURS, month_span, months_between

HISTORY_DAYS = 730

_MOST_DONORS = 200  # Of a carrier.
_STALE_AFTER_DAYS = 62  # Readings that are delivered once a month still tell of next year.
# Donors need the first of these many days that so many series have. The seasons that they lack are generic.
_DONOR_TIERS = ((330, 10), (56, 3), (7, 1))
_SERIES_AT_ONCE = 500


@dataclass(frozen=True)
class LongTermModel:
    donors: Mapping[str, LoadProfiles]
    """The donors' profiles by carrier. One that has none takes the generic profiles."""
    events: KnownEvents
    match_on: tuple[str, ...]
    clusters: Mapping[str, DonorClusters] = field(default_factory=dict)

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
        profiles = LoadProfiles.joined(pieces)
        usable = profiles.series.assign(row=range(len(profiles)))[profiles.size > 0].sort_values(SERIES)
        usable = _established(usable, (dataset.issue_time - usable.first_reading_at) / DAY, settings.seed)
        donors = {str(carrier): profiles.take(rows.row.to_numpy()) for carrier, rows in usable.groupby("carrier")}
        return replace(generic, donors=donors)

    def clustered(self, series: pd.DataFrame, bills: Bills, seed: int) -> "LongTermModel":
        """Clusters the donors of the carriers in which one of these rows of `meters` has neither readings nor bills.

        It takes seconds and gains little, so the forecast of the hours ahead, which is made often, does without.
        """
        billed = series_rows(series, bills.rows)
        carriers = set(series.carrier[series.first_reading_at.isna() & ~np.isin(range(len(series)), billed)])
        clusters = {
            carrier: DonorClusters.of(donors, seed)
            for carrier, donors in self.donors.items()
            if carrier in carriers and len(donors) >= LEAST_DONORS
        }
        return replace(self, clusters=clusters)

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
            donors = self.donors.get(carrier) or generic_profiles(carrier)
            yield fit(block, donors, self.match_on, self.clusters.get(carrier))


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
    months = months_between(time - 366 * MOST_YEARS * DAY, time)
    first = next((month for month in months if len(dataset.weather.read(month, ["site_id"]))), months[-1])
    days = max((time - month_span(first)[0]).days + 1, HISTORY_DAYS)
    return unread.history(days, series=series.drop_duplicates(PLACE)).at(time, dataset.horizon_hours)
