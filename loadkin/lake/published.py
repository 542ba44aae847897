"""Forecasts as the files that users read."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from loadkin.fingerprint import digest
from loadkin.lake.lake import Lake, parquet_bytes
from loadkin.schemas.serving import LATEST_FORECASTS
from loadkin.text import csv_text

PARQUET, CSV = "forecasts/latest.parquet", "forecasts/latest.csv"


def forecast_parquet(rows: pa.Table) -> bytes:
    return parquet_bytes(LATEST_FORECASTS.conform(rows))


def forecast_csv(rows: pa.Table) -> bytes:
    rows = LATEST_FORECASTS.conform(rows)
    columns = {name: rows[name] for name in rows.column_names}
    for name, text_of in (("meter_id", csv_text), ("issued_at", _iso), ("interval_start", _iso)):
        distinct = rows[name].unique()
        texts = pa.array([text_of(value) for value in distinct.to_pylist()], pa.string())
        columns[name] = texts.take(pc.index_in(rows[name], distinct))
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns), sink, pyarrow.csv.WriteOptions(include_header=False))
    return (",".join(columns) + "\n").encode() + bytes(sink.getvalue().to_pybytes())


def latest_files(rows: pa.Table) -> dict[str, bytes]:
    return {PARQUET: forecast_parquet(rows), CSV: forecast_csv(rows)}


def is_published(lake: Lake, checksums: dict[str, str]) -> bool:
    storage = lake.storage
    return all(storage.exists(path) and digest(storage.read(path)) == checksums.get(path) for path in (PARQUET, CSV))


def _iso(time: object) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"
