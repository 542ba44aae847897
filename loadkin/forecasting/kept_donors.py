"""The donors that a fitted model keeps, so that it can serve a meter that comes without its portfolio."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.compute.workers import InProcess
from loadkin.features.dataset import DONATING_VERDICTS, Dataset
from loadkin.features.history import History
from loadkin.forecasting.selection import distinct_donors, donors_by_series, donors_of
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.settings import Settings
from loadkin.similarity.donors import COMPARED_DAYS, donor_pools, donor_table
from loadkin.similarity.search import DonorSearch
from loadkin.times import DAY, HOUR

MOST_KEPT = 100
"""The most donors kept for each carrier. Two years of so many take about 7 MB."""

_WEEK = 7 * DAY


def keep_donors(dataset: Dataset, days: int, settings: Settings) -> History | None:
    """Returns so many days of the series that may donate, or of a sample that covers their kinds.

    None if there are none.
    """
    if dataset.begun().empty:
        return None
    search, kept = DonorSearch.of(dataset, settings, InProcess()), set()
    # A newcomer of each carrier stands for the meters to come.
    newcomers = search.series.drop_duplicates("carrier").assign(fit=False, established=False)
    series = pd.concat([search.series, newcomers], ignore_index=True)
    for _, pool in donor_pools(series, np.arange(len(search.series), len(series))):
        eligible = series.iloc[np.sort(pool)]
        kept.update(keys_of(eligible) if len(pool) <= MOST_KEPT else search.sample(eligible, MOST_KEPT))
    if not kept:
        return None
    meters = dataset.begun()
    history = dataset.history(days, series=meters[[key in kept for key in keys_of(meters)]])
    known = history.at(dataset.issue_time)
    weather = history.weather
    weather = weather[(weather.interval_start < dataset.issue_time) & ~(weather.issued_at > dataset.issue_time)]
    weather = weather.sort_values("issued_at").drop_duplicates(["site_id", "interval_start"], keep="last")
    return History(
        known.series.drop(columns="warnings"),
        history.start,
        known.load,
        known.measured,
        np.zeros_like(known.measured),
        weather.sort_values(["site_id", "interval_start"], ignore_index=True),
    )


def donors_for(dataset: Dataset, ranked: pd.DataFrame, kept: History | None, settings: Settings) -> pd.DataFrame:
    """Rows of `donors` for the dataset's series. Each keeps those that it was `ranked`, if they are all at hand.

    Any other is ranked among the dataset's series and the kept donors. Those whose readings ended before the issue
    time are compared by their last weeks, moved forward by whole weeks.
    """
    time, series, profiles = dataset.issue_time, dataset.begun(), dataset.profiles
    verdicts = dict(zip(keys_of(profiles), profiles.verdict.tolist(), strict=True))
    at_hand = set(keys_of(kept.series) if kept else ()).difference(keys_of(series))
    at_hand |= {key for key, verdict in verdicts.items() if verdict in DONATING_VERDICTS}
    ranked = donors_of(ranked, verdicts)
    earlier = donors_by_series(ranked)
    standing = {key for key, donors in earlier.items() if key in verdicts and at_hand.issuperset(donors)}
    ranked = ranked[np.array([key in standing for key in keys_of(ranked)], bool)]
    if not (due := [key for key, verdict in verdicts.items() if verdict != "not_forecastable" and key not in standing]):
        return ranked
    recent = _on_a_grid_with(dataset.without_weather(), kept).history(COMPARED_DAYS, series=series)
    if kept is not None:
        weeks = -((kept.start + kept.load.shape[1] * HOUR - time) // _WEEK)
        moved = replace(kept, start=kept.start + weeks * _WEEK, weather=kept.weather[:0])
        recent = _joined(recent, moved, set(keys_of(kept.series)))
    portfolio = recent.at(time)
    new = donor_table(portfolio, [portfolio.rows[key] for key in due], settings)
    return pd.concat([ranked, new], ignore_index=True)


def history_with_donors(
    dataset: Dataset, donors: pd.DataFrame, kept: History | None, days: int, step_minutes: int
) -> History:
    """The history of the dataset's series, and of the kept donors that they use."""
    series = dataset.begun()
    wanted = distinct_donors(donors).difference(keys_of(series))
    history = _on_a_grid_with(dataset, kept if wanted else None).history(days, series=series, step_minutes=step_minutes)
    if kept is None or not wanted:
        return history
    history = _joined(history, kept, wanted)
    end = dataset.issue_time + dataset.horizon_hours * HOUR
    return replace(history, covariates=dataset.covariates.read(history.series, history.start, end))


def keep_covariates(dataset: Dataset, kept: History | None) -> pd.DataFrame:
    """Returns the rows of `covariates` for the kept donors' past, without which their load would be misread."""
    if kept is None or not dataset.covariates.audiences.by_name:
        return COVARIATES.empty_frame()
    rows = dataset.covariates.rows(kept.series, kept.start, dataset.issue_time)
    rows = rows[(rows.interval_start < dataset.issue_time) & ~(rows.issued_at > dataset.issue_time)]
    return COVARIATES.conform(rows).to_pandas()


def _on_a_grid_with(dataset: Dataset, kept: History | None) -> Dataset:
    if kept is None:
        return dataset
    return replace(
        dataset, first_reading_at=min(dataset.meters.first_reading_at.min(), kept.series.first_reading_at.min())
    )


def _joined(history: History, kept: History, wanted: Collection[SeriesKey]) -> History:
    """Returns the history with the wanted donors on its grid.

    Where it has a series or a site's hour itself, that stands.
    """
    present = set(keys_of(history.series))
    rows = [row for row, key in enumerate(keys_of(kept.series)) if key in wanted and key not in present]
    if not rows:
        return history
    shape, offset = (len(rows), history.load.shape[1]), (kept.start - history.start) // HOUR
    first = max(offset, 0)
    last = max(min(offset + kept.load.shape[1], shape[1]), first)
    load, measured = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
    load[:, first:last] = kept.load[rows, first - offset : last - offset]
    measured[:, first:last] = kept.measured[rows, first - offset : last - offset]
    series = kept.series.iloc[rows]
    donors = History(
        series,
        history.start,
        load,
        measured,
        np.zeros(shape, bool),
        kept.weather[:0],
        step_load=None
        if history.step_load is None
        else np.full((*shape, history.step_load.shape[2]), np.nan, np.float32),
    )
    # Of two rows for one hour, `History.at` takes the later.
    weather = pd.concat([kept.weather, history.weather], ignore_index=True)
    return replace(history.with_donors(donors, wanted), weather=weather)
