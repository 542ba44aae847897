"""A lake's clean tables, as the core takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from loadkin.lake.snapshot import Snapshot
from loadkin.shards import Shard


@dataclass(frozen=True)
class StoredMonths:
    stored: Snapshot

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        return self.stored.read_encoded([month] if month in self.stored.parts else [], columns=columns, where=where)

    def only(self, shard: Shard) -> "StoredMonths":
        return StoredMonths(self.stored.only(shard))
