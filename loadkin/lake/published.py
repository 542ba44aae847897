"""Forecasts as the files that users read."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from loadkin.fingerprint import digest
from loadkin.lake.lake import Lake, parquet_bytes
from loadkin.schemas.public import public_columns
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.text import csv_text

_PATHS = {FORECASTS: "forecasts/latest", GROUP_FORECASTS: "forecasts/groups", DAILY_FORECASTS: "forecasts/daily"}


def csv_bytes(rows: pa.Table) -> bytes:
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    for name, column in columns.items():
        if text_of := _iso if pa.types.is_timestamp(column.type) else pa.types.is_string(column.type) and csv_text:
            distinct = column.drop_null().unique()
            texts = pa.array([text_of(value) for value in distinct.to_pylist()], pa.string())
            columns[name] = texts.take(pc.index_in(column, distinct))
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns), sink, pyarrow.csv.WriteOptions(include_header=False))
    return (",".join(columns) + "\n").encode() + bytes(sink.getvalue().to_pybytes())


def latest_files(table: Table, rows: pa.Table) -> dict[str, bytes]:
    rows = public_columns(table, rows)
    return {f"{_PATHS[table]}.parquet": parquet_bytes(rows), f"{_PATHS[table]}.csv": csv_bytes(rows)}


def checksums_of(files: Mapping[str, bytes]) -> dict[str, str]:
    return {path: digest(content) for path, content in files.items()}


def is_published(lake: Lake, checksums: Mapping[str, str]) -> bool:
    storage = lake.storage
    return all(storage.exists(path) and digest(storage.read(path)) == own for path, own in checksums.items())


def _iso(time: object) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"
