"""Some parts of a table as they were committed. A worker reads its shard of them without reading the manifest."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.lake.manifest import Part
from loadkin.lake.parquet import encoded_schema, read_parquet
from loadkin.schemas.table import Table
from loadkin.shards import EVERY_METER, Shard


@dataclass(frozen=True)
class Snapshot:
    table: Table
    parts: Mapping[str, Part]
    fetch: Callable[[str, Part], bytes]
    """A function from a key and one file of its part to the content."""
    shard: Shard = EVERY_METER

    def only(self, shard: Shard) -> "Snapshot":
        """It lists no more files than it needs, so that it is cheap to send to a worker."""
        parts = dict(self.parts)
        for key, part in self.parts.items():
            if part.shards:
                met = tuple(file for file in part.shards if _may_have(file, shard))
                parts[key] = part._replace(shards=met or part.shards[:1])
        return replace(self, parts=parts, shard=shard)

    def read(
        self,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pd.DataFrame:
        """The rows of these partitions, or of all."""
        return self.read_arrow(keys, columns=columns, where=where).to_pandas()

    def read_arrow(
        self,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pa.Table:
        schema = pa.schema(map(self.table.schema.field, columns or self.table.schema.names))
        return self.read_encoded(keys, columns=columns, where=where).cast(schema)

    def read_encoded(
        self,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pa.Table:
        """Reads the table with its text dictionary-encoded, which is several times quicker for a long table."""
        if pieces := list(self.by_file(keys, columns=columns, where=where)):
            return pa.concat_tables(pieces)
        return encoded_schema(self.table).empty_table().select(list(columns or self.table.schema.names))

    def by_file(
        self,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> Iterator[pa.Table]:
        """Works like `read_encoded`, a file at a time. Parts that follow one another in a pack come together."""
        names, held, content = list(columns or self.table.schema.names), "", b""
        for key, file, stretch in self._reads(self.parts if keys is None else keys):
            if file.file != held:
                held, content = file.file, self.fetch(key, file)
            within = file.meters is not None and all(map(self.shard.has, file.meters))
            yield read_parquet(content, self.table, names, where, EVERY_METER if within else self.shard, stretch)

    def verify(self) -> None:
        """Raises if a file is damaged."""
        for key, file in {file.file: (key, file) for key, part in self.parts.items() for file in part.files}.values():
            self.fetch(key, file)

    def _reads(self, keys: Iterable[str]) -> list[tuple[str, Part, range | None]]:
        """Returns each file to read, with a key that names it and, in a pack, the rows that are wanted."""
        reads: list[tuple[str, Part, range | None]] = []
        for key in keys:
            for file in self.parts[key].files:
                if not _may_have(file, self.shard):
                    continue
                rows = range(file.offset, file.offset + file.rows) if file.pack else None
                before = reads[-1][2] if reads and reads[-1][1].file == file.file else None
                if rows is not None and before is not None and before.stop == rows.start:
                    reads[-1] = (key, file, range(before.start, rows.stop))
                else:
                    reads.append((key, file, rows))
        return reads

    def sampled(self, most_rows: int) -> "Snapshot":
        """Returns a snapshot with about so many rows, as far as leaving out shards gives that.

        Each part keeps others than the last. Every part keeps at least one shard, and the rows that have no meter.
        """
        stride, parts = math.ceil(sum(part.rows for part in self.parts.values()) / most_rows), {}
        for number, (key, part) in enumerate(self.parts.items()):
            groups = [file for file in part.files if file.meters == ("", "")]
            shards = [file for file in part.files if file not in groups]
            shard_stride = max(1, min(stride, len(shards)))
            parts[key] = Part.of([*groups, *shards[number % shard_stride :: shard_stride]])
        return replace(self, parts=parts)


def _may_have(file: Part, shard: Shard) -> bool:
    return file.meters is None or shard.meets(*file.meters)
