"""Forecasts as the files that users read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from loadkin.compute.workers import Workers, threaded
from loadkin.evaluation.public_columns import public_columns
from loadkin.fingerprint import file_digest
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.parquet import writing_options
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.text import csv_text

_PATHS = {FORECASTS: "forecasts/latest", GROUP_FORECASTS: "forecasts/groups", DAILY_FORECASTS: "forecasts/daily"}
_BYTES_IN_MEMORY = 2**25


def csv_bytes(rows: pa.Table, *, header: bool = True) -> bytes:
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    for name, column in columns.items():
        if text_of := _iso if pa.types.is_timestamp(column.type) else pa.types.is_string(column.type) and csv_text:
            distinct = column.drop_null().unique()
            texts = pa.array([text_of(value) for value in distinct.to_pylist()], pa.string())
            columns[name] = texts.take(pc.index_in(column, distinct))
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns), sink, pyarrow.csv.WriteOptions(include_header=False))
    return (",".join(columns) + "\n").encode() * header + bytes(sink.getvalue().to_pybytes())


@contextmanager
def latest_files(
    lake: Lake, table: Table, part: Part, levels: Sequence[float], workers: Workers
) -> Iterator[dict[str, IO[bytes]]]:
    """Yields the files by path, ready to be published.

    They are put together a shard at a time, in temporary files if they are large.
    """
    empty = public_columns(table, table.schema.empty_table(), levels)
    with SpooledTemporaryFile(_BYTES_IN_MEMORY) as parquet, SpooledTemporaryFile(_BYTES_IN_MEMORY) as text:
        text.write(csv_bytes(empty))
        with pq.ParquetWriter(parquet, empty.schema, **writing_options(empty.schema)) as writer:
            for rows, lines in threaded(workers).map(partial(_as_published, lake, table, levels), part.files):
                writer.write_table(rows)
                text.write(lines)
        yield {f"{_PATHS[table]}.parquet": parquet, f"{_PATHS[table]}.csv": text}


def checksums_of(files: Mapping[str, IO[bytes]]) -> dict[str, str]:
    return {path: file_digest(file) for path, file in files.items()}


def is_published(lake: Lake, checksums: Mapping[str, str]) -> bool:
    storage, checksums = lake.storage, {lake.published(path): checksum for path, checksum in checksums.items()}
    return all(storage.exists(path) and storage.checksum(path) == expected for path, expected in checksums.items())


def _as_published(lake: Lake, table: Table, levels: Sequence[float], file: Part) -> tuple[pa.Table, bytes]:
    rows = public_columns(table, lake.staged(table, {"latest": file}).read_arrow(), levels)
    return rows, csv_bytes(rows, header=False)


def _iso(time: object) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"
