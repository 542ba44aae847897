"""Ranks donors for a whole portfolio, a shard at a time."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from loadkin.compute.workers import Workers, on_a_worker, threaded
from loadkin.features.dataset import Dataset
from loadkin.features.donor_load import DonorLoad
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of, series_rows
from loadkin.settings import Settings
from loadkin.shards import split_rows
from loadkin.similarity.candidates import screening_points, spread_sample
from loadkin.similarity.donors import COMPARED_DAYS, donor_pools, donor_table, eligibility, outdated_series

log = logging.getLogger(__name__)

MOST_CANDIDATES = 2000  # Of a carrier. Every shard holds their recent load beside its own.
_GROWTH = 1.25  # A young series is ranked again when it has this many times the hours that it was ranked on.


@dataclass(frozen=True)
class Ranking:
    donors: pd.DataFrame = field(default_factory=DONORS.empty_frame)
    """Rows of `donors`."""
    young: Mapping[SeriesKey, int] = field(default_factory=dict)
    """The hours that each series was ranked on, if it can still grow."""
    candidates: Collection[SeriesKey] = ()
    ranked: int = 0
    """How many series the last update ranked."""


@dataclass(frozen=True)
class DonorSearch:
    dataset: Dataset
    settings: Settings
    workers: Workers
    series: pd.DataFrame
    """The `eligibility` of each."""

    @classmethod
    def of(cls, dataset: Dataset, settings: Settings, workers: Workers) -> "DonorSearch":
        dataset = dataset.without_weather()
        by_shard = threaded(workers).map(partial(_eligibility, settings), dataset.by_shard())
        return cls(dataset, settings, workers, pd.concat(by_shard, ignore_index=True))

    def updated(self, earlier: Ranking, drifted: Collection[SeriesKey] = ()) -> Ranking:
        """Ranks the series that are new, have grown, have drifted or have lost a donor. The others keep theirs."""
        series, keys, hours = self.series, keys_of(self.series), self.series.hours.to_numpy()
        ranked_on = np.array([earlier.young.get(key, now) for key, now in zip(keys, hours.tolist(), strict=True)])
        forecastable = series.forecastable.to_numpy()
        outdated = forecastable & (np.array([key in drifted for key in keys], bool) | (hours >= _GROWTH * ranked_on))
        outdated |= outdated_series(series, earlier.donors, self.settings.donors)
        standing = np.append(forecastable & ~outdated, False)[series_rows(series, earlier.donors)]
        donors, candidates = earlier.donors[standing], earlier.candidates
        if outdated.any():
            log.info("Ranking the donors of %s series.", f"{outdated.sum():,}")
            candidates = self.candidates(candidates)
            donors = pd.concat([donors, self.donors(outdated, candidates)]).sort_values([*SERIES, "rank"])
        ranked_on[outdated] = hours[outdated]
        can_grow = np.flatnonzero(forecastable & (_GROWTH * ranked_on <= COMPARED_DAYS * 24))
        young = {keys[row]: int(ranked_on[row]) for row in can_grow}
        return Ranking(donors.reset_index(drop=True), young, candidates, int(outdated.sum()))

    def candidates(self, earlier: Collection[SeriesKey] = ()) -> set[SeriesKey]:
        """All the series that may donate, or of too many a sample. The earlier ones stay while most are still fit."""
        keys, candidates = keys_of(self.series), set()
        for _, pool in donor_pools(self.series, np.flatnonzero(self.series.forecastable)):
            chosen = [keys[row] for row in pool]
            if len(chosen) > MOST_CANDIDATES:
                kept = [key for key in chosen if key in earlier]
                chosen = kept if 2 * len(kept) > MOST_CANDIDATES else self.sample(self.series.iloc[np.sort(pool)])
            candidates.update(chosen)
        return candidates

    def donors(self, targets: np.ndarray, candidates: Collection[SeriesKey]) -> pd.DataFrame:
        """Rows of `donors` for the series that are marked."""
        load = DonorLoad.read(self.dataset, candidates, COMPARED_DAYS, self.workers)
        shards = zip(self.dataset.by_shard(), split_rows(self.series[targets], self.dataset.shards), strict=True)
        items = ((shard, keys_of(shard_targets)) for shard, shard_targets in shards if len(shard_targets))
        tables = list(threaded(self.workers).map(partial(_rank, load, candidates, self.settings), items))
        return pd.concat(tables or [DONORS.empty_frame()], ignore_index=True)

    def sample(self, pool: pd.DataFrame, size: int | None = None) -> list[SeriesKey]:
        """Returns so many of these series, by default `MOST_CANDIDATES`, chosen to cover all their kinds."""
        shards = zip(self.dataset.by_shard(), split_rows(pool[SERIES], self.dataset.shards), strict=True)
        points = np.concatenate(list(threaded(self.workers).map(_points, (item for item in shards if len(item[1])))))
        rows = on_a_worker(self.workers, partial(spread_sample, points, size or MOST_CANDIDATES, self.settings.seed))
        return keys_of(pool.iloc[rows])


def _eligibility(settings: Settings, shard: Dataset) -> pd.DataFrame:
    return eligibility(shard.history(COMPARED_DAYS).at(shard.issue_time), settings.donors)


def _points(item: tuple[Dataset, pd.DataFrame]) -> np.ndarray:
    shard, series = item
    history = shard.history(COMPARED_DAYS, series=series.merge(shard.meters))
    return screening_points(history.at(shard.issue_time))


def _rank(
    load: DonorLoad, candidates: Collection[SeriesKey], settings: Settings, item: tuple[Dataset, list[SeriesKey]]
) -> pd.DataFrame:
    shard, targets = item
    portfolio = load.beside(shard, candidates).at(shard.issue_time)
    may_donate = portfolio.series.may_donate & np.array([key in candidates for key in portfolio.keys])
    portfolio = replace(portfolio, series=portfolio.series.assign(may_donate=may_donate))
    return donor_table(portfolio, [portfolio.rows[key] for key in targets], settings)
