"""A lake's clean tables, as the core takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.schemas.similarity import WEATHER_RESPONSES
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.shards import Shard


@dataclass(frozen=True)
class StoredMonths:
    stored: Snapshot

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        return self.stored.read_encoded([month] if month in self.stored.parts else [], columns=columns, where=where)

    def only(self, shard: Shard) -> "StoredMonths":
        return StoredMonths(self.stored.only(shard))


def read_weather_responses(lake: Lake) -> dict[SeriesKey, np.ndarray]:
    rows = lake.read(WEATHER_RESPONSES).dropna(subset="slopes")
    return dict(zip(keys_of(rows), rows.slopes, strict=True))
