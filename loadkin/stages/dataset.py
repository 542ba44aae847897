"""A lake's clean tables, as the core takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.dataset import PROFILE_COLUMNS, Dataset
from loadkin.lake.lake import Lake
from loadkin.quality.zeros import since_first_load
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.schemas.similarity import WEATHER_RESPONSES
from loadkin.schemas.table import Table


@dataclass(frozen=True)
class StoredMonths:
    lake: Lake
    table: Table

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        return self.lake.read_arrow(self.table, [month] if month in self._months else [], columns=columns, where=where)

    @cached_property
    def _months(self) -> frozenset[str]:
        return frozenset(self.lake.manifest(self.table).parts)


def unvalidated_dataset(run: Run) -> Dataset:
    load, weather = StoredMonths(run.lake, CLEAN_LOAD), StoredMonths(run.lake, CLEAN_WEATHER)
    return Dataset(since_first_load(run.meters, run.issue_time), load, weather, run.issue_time, run.horizon_hours)


def read_dataset(run: Run) -> Dataset:
    return replace(unvalidated_dataset(run), profiles=run.lake.read(METER_PROFILES, columns=PROFILE_COLUMNS))


def dataset_for_methods(run: Run) -> Dataset:
    """With what donors lend, so it is for the stages after their ranking."""
    rows = run.lake.read(WEATHER_RESPONSES).dropna(subset="slopes")
    keys = zip(rows.meter_id, rows.carrier, strict=True)
    return replace(read_dataset(run), weather_responses=dict(zip(keys, rows.slopes, strict=True)))
