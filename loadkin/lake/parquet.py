"""The Parquet files of the lake."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from loadkin.schemas.table import TEXT, TIME, Table
from loadkin.shards import EVERY_METER, Shard

_ROW_GROUP = 2**17  # A shard passes over the groups of rows that lie outside it.


def parquet_bytes(rows: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink, _ROW_GROUP, **writing_options(rows.schema))
    return bytes(sink.getvalue().to_pybytes())


def writing_options(schema: pa.Schema) -> dict[str, Any]:
    """Measured numbers seldom repeat, so they are smaller and far quicker without a dictionary."""
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    searched = [field.name for field in schema if field.name == "meter_id" or field.type == TIME]
    return {"compression": "zstd", "use_dictionary": repeating, "write_statistics": searched}


def read_parquet(
    content: bytes,
    table: Table,
    names: Sequence[str],
    where: pc.Expression | None,
    shard: Shard,
    stretch: range | None = None,
) -> pa.Table:
    """Reads the file with its text dictionary-encoded. A column that an older file lacks is read as nulls.

    `stretch` are the rows to read, if not all.
    """
    metadata = pq.read_metadata(pa.BufferReader(content))
    present = set(metadata.schema.to_arrow_schema().names)
    filtered = f"{where} {'meter_id' * (shard != EVERY_METER)}"  # An expression does not list the columns that it uses.
    fields = [field for field in encoded_schema(table) if field.name in names or field.name in filtered]
    stored = [field.name for field in fields if field.name in present]
    texts = [name for name in stored if table.schema.field(name).type == TEXT]
    file = pq.ParquetFile(pa.BufferReader(content), metadata=metadata, read_dictionary=texts)
    if stretch is None:
        groups = [number for number in range(file.num_row_groups) if _may_have(file, number, shard)]
        read = file.read_row_groups(groups, stored)
    else:
        read = read_stretch(file, stretch, stored)
    columns = [read[field.name] if field.name in stored else pa.nulls(len(read), field.type) for field in fields]
    rows = shard.filtered(pa.table(columns, names=[field.name for field in fields]).cast(pa.schema(fields)))
    return (rows if where is None else rows.filter(where)).select(list(names))


def read_stretch(file: pq.ParquetFile, rows: range, columns: Sequence[str] | None = None) -> pa.Table:
    sizes = (file.metadata.row_group(number).num_rows for number in range(file.num_row_groups))
    starts = list(accumulate(sizes, initial=0))
    groups = [
        number for number, (first, stop) in enumerate(pairwise(starts)) if first < rows.stop and stop > rows.start
    ]
    return file.read_row_groups(groups, columns).slice(rows.start - starts[groups[0]] if groups else 0, len(rows))


@cache
def encoded_schema(table: Table) -> pa.Schema:
    return pa.schema(
        field.with_type(pa.dictionary(pa.int32(), TEXT)) if field.type == TEXT else field for field in table.schema
    )


def meter_range(rows: pa.Table) -> tuple[str, str] | None:
    """Returns the range of meters, as `Part.meters`."""
    if "meter_id" not in rows.column_names or not len(rows):
        return None
    ids = pc.min_max(rows["meter_id"]).as_py()
    return "" if rows["meter_id"].null_count else ids["min"], ids["max"] or ""


def _may_have(file: pq.ParquetFile, group: int, shard: Shard) -> bool:
    if shard == EVERY_METER:
        return True
    ids = file.metadata.row_group(group).column(file.schema.names.index("meter_id")).statistics
    return not (ids and ids.has_min_max) or shard.meets("" if ids.null_count else ids.min, ids.max)
