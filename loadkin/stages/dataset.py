"""A lake's clean tables, as the core takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.dataset import PROFILE_COLUMNS, Dataset, MonthsInMemory
from loadkin.lake.snapshot import Snapshot
from loadkin.quality.zeros import since_first_load
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.schemas.similarity import WEATHER_RESPONSES
from loadkin.schemas.table import keys_of
from loadkin.shards import Shard


@dataclass(frozen=True)
class StoredMonths:
    stored: Snapshot

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        return self.stored.read_encoded([month] if month in self.stored.parts else [], columns=columns, where=where)

    def only(self, shard: Shard) -> "StoredMonths":
        return StoredMonths(self.stored.only(shard))


def unvalidated_dataset(run: Run, *, with_weather: bool = True) -> Dataset:
    load = StoredMonths(run.lake.snapshot(CLEAN_LOAD))
    weather = StoredMonths(run.lake.snapshot(CLEAN_WEATHER)) if with_weather else MonthsInMemory(CLEAN_WEATHER)
    meters = since_first_load(run.meters, run.issue_time)
    return Dataset(meters, load, weather, run.issue_time, run.horizon_hours, shards=run.shards)


def read_dataset(run: Run, *, with_weather: bool = True) -> Dataset:
    profiles = run.lake.read(METER_PROFILES, columns=PROFILE_COLUMNS)
    return replace(unvalidated_dataset(run, with_weather=with_weather), profiles=profiles)


def dataset_for_methods(run: Run) -> Dataset:
    """With what donors lend, so it is for the stages after their ranking."""
    rows = run.lake.read(WEATHER_RESPONSES).dropna(subset="slopes")
    return replace(read_dataset(run), weather_responses=dict(zip(keys_of(rows), rows.slopes, strict=True)))
