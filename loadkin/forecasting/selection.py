"""Which series a piece of work is about, and which other series and days it needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from loadkin.errors import SettingsError
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.features.sampling import shuffled
from loadkin.methods.protocol import Method, Task
from loadkin.methods.registry import get_method
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.settings.section import suggest
from loadkin.shards import split_rows
from loadkin.times import DAY, HOUR, STALE_AFTER_DAYS

DonorKeys = dict[SeriesKey, list[SeriesKey]]
"""Each series' donors."""
ShardTargets = tuple[Dataset, pd.DataFrame, list[SeriesKey]]
"""A shard, the rows of `donors` for some of its series, and their keys in order."""


def require_meters(named: Iterable[str], meters: pd.DataFrame, option: str) -> None:
    """Refuses a name that none of these rows of `meters` has. `option` is where the user gave it."""
    known = sorted(set(meters.meter_id.tolist()))
    for meter_id in sorted(set(named).difference(known)):
        raise SettingsError(f'{option}: there are no readings of "{meter_id}". {suggest(meter_id, known)[:200]}')


def served_series(dataset: Dataset, requested: Mapping[str, str]) -> pd.DataFrame:
    """The series of the meters that have a requested method, with `method`, `history_days` and `forecastable`."""
    wanted = dataset.meters.loc[[meter_id in requested for meter_id in dataset.meters.meter_id.tolist()], SERIES]
    series = wanted.merge(dataset.profiles, on=SERIES, how="left")
    return series.assign(
        method=[requested[meter_id] for meter_id in series.meter_id.tolist()],
        forecastable=series.verdict.notna() & (series.verdict != "not_forecastable"),
    )


def donors_by_series(donors: pd.DataFrame) -> DonorKeys:
    donor_keys: DonorKeys = {}
    for key, donor in zip(keys_of(donors), keys_of(donors, "donor_id"), strict=True):
        donor_keys.setdefault(key, []).append(donor)
    return donor_keys


def donors_of(donors: pd.DataFrame, keys: Iterable[SeriesKey]) -> pd.DataFrame:
    """The rows for every carrier of these series' meters."""
    return donors[donors.meter_id.isin(list({meter_id for meter_id, _ in keys}))]


def by_shard(dataset: Dataset, donors: pd.DataFrame, keys: Iterable[SeriesKey]) -> Iterator[ShardTargets]:
    """Yields the targets for each shard that has some of these series."""
    series = pd.DataFrame(sorted(keys), columns=SERIES)
    rows = (split_rows(shard_rows, dataset.shards) for shard_rows in (donors, series))
    for shard, theirs, shard_rows in zip(dataset.by_shard(), *rows, strict=True):
        if len(shard_rows):
            yield shard, donors_of(theirs, keys_of(shard_rows)), keys_of(shard_rows)


def distinct_donors(donors: pd.DataFrame) -> set[SeriesKey]:
    """The series that are some other's donor."""
    return set(keys_of(donors, "donor_id"))


def sample_series(series: pd.DataFrame, donors: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    """Samples at most this many rows. Each series drawn brings its donors, or a model would never learn to use them."""
    keys = keys_of(series)
    if len(keys) <= size:
        return series
    first, known = shuffled(keys, seed)[:size], set(keys)
    donor_keys = donors_by_series(donors_of(donors, first))
    members = (member for key in first for member in (key, *donor_keys.get(key, ())) if member in known)
    chosen = set(list(dict.fromkeys(members))[:size])
    return series[[key in chosen for key in keys]].reset_index(drop=True)


def context_days(methods: Iterable[str | Method]) -> int:
    """What these methods and the fallback read to forecast, also for a series whose readings lag as far as allowed."""
    return max([RECENT_SPAN_DAYS, *(get_method(method).context_days + STALE_AFTER_DAYS + 1 for method in methods)])


def last_days(history: History, time: pd.Timestamp, days: int) -> History:
    """Returns the history without what lies more than `days` before the time."""
    start = max(history.start, time - days * DAY)
    first = (start - history.start) // HOUR
    arrays: dict[str, Any] = {name: a[:, first:] for name, a in vars(history).items() if isinstance(a, np.ndarray)}
    return replace(history, start=start, **arrays)


def with_their_donors(series: pd.DataFrame, targets: Sequence[SeriesKey], donor_keys: DonorKeys) -> pd.DataFrame:
    """The rows of every carrier of the targets' meters, and of their donors."""
    keys, meter_ids = keys_of(series), {meter_id for meter_id, _ in targets}
    donors = {donor for key in keys if key[0] in meter_ids for donor in donor_keys.get(key, ())}
    return series.loc[[key[0] in meter_ids or key in donors for key in keys]]


def only_with_donors(history: History, targets: Sequence[SeriesKey], donors: pd.DataFrame) -> History:
    """Returns the history without the series that a forecast of these targets does not read."""
    wanted = with_their_donors(history.series, targets, donors_by_series(donors_of(donors, targets)))
    return History.joined([history], wanted.index.to_numpy())


def tasks_for(task: Task, batches: Iterable[Sequence[SeriesKey]]) -> Iterator[Task]:
    """The task cut down to what adapting to each batch may read, so that it is cheap to send to a worker."""
    portfolio, donor_keys = task.portfolio, donors_by_series(task.donors)
    for targets in batches:
        cut = portfolio.only(with_their_donors(portfolio.series, targets, donor_keys).index.to_numpy())
        yield replace(task, portfolio=cut, donors=task.donors[task.donors.meter_id.isin(cut.series.meter_id)])
