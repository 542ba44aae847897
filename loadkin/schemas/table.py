"""How a table is declared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.arrays import ArrowExtensionArray

from loadkin.fingerprint import frame_digest
from loadkin.text_columns import as_text, places_in

TEXT = pa.string()
TEXTS = pa.list_(pa.string())
TIME = pa.timestamp("us", tz="UTC")
DATE = pa.date32()
REAL = pa.float64()
COUNT = pa.int64()
FLAG = pa.bool_()


@dataclass(frozen=True)
class Column:
    name: str
    type: pa.DataType
    description: str


@dataclass(frozen=True)
class Table:
    name: str
    description: str
    columns: tuple[Column, ...]
    source: bool = False
    """Made from the inbox alone, so a backtest reads the lake's own copy in place of making one."""
    public: bool = True

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.type) for column in self.columns])

    def empty_frame(self) -> pd.DataFrame:
        return _empty_frame(self.schema).copy()

    def conform(self, rows: pd.DataFrame | pa.Table) -> pa.Table:
        """The declared columns, in their order and types. A column that is missing is a bug and raises."""
        if not len(rows):
            return self.schema.empty_table()
        columns = (arrow_column(rows[name]) for name in self.schema.names)
        return pa.Table.from_arrays(list(columns), schema=self.schema)

    def digest(self, rows: pd.DataFrame, columns: Sequence[str] | None = None) -> str:
        """Returns a digest of these columns, or of all, whatever types the frame has them in."""
        return frame_digest(self.conform(rows).select(list(columns or self.schema.names)).to_pandas())


@cache
def _empty_frame(schema: pa.Schema) -> pd.DataFrame:
    return schema.empty_table().to_pandas()


METER_ID = Column("meter_id", TEXT, "The meter, exactly as its files name it.")
CARRIER = Column("carrier", TEXT, "`electricity`, `cooling`, `heating` or `gas`.")
INTERVAL_START = Column("interval_start", TIME, "Start of the interval, in UTC.")
SERIES = ["meter_id", "carrier"]
SeriesKey = tuple[str, str]


def keys_of(rows: pd.DataFrame | pa.Table, meter_column: str = "meter_id") -> list[SeriesKey]:
    return list(zip(*(arrow_column(rows[name]).to_pylist() for name in (meter_column, "carrier")), strict=True))


def rows_among(
    series: pd.DataFrame | pa.Table, meter_ids: pd.Series | pa.ChunkedArray, carriers: pd.Series | pa.ChunkedArray
) -> np.ndarray:
    """Returns, for each meter and carrier, its place among the series; -1 if it has none."""
    series_codes, row_codes, sizes = [], [], []
    for name, values in zip(SERIES, (meter_ids, carriers), strict=True):
        known = (column := as_text(arrow_column(series[name]))).unique()
        known = known.drop_null() if known.null_count else known
        series_codes.append(np.arange(len(series)) if len(known) == len(series) else places_in(column, known))
        row_codes.append(places_in(arrow_column(values), known))
        sizes.append(len(known) + 1)
    places = np.full(sizes, -1)
    places[series_codes[0], series_codes[1]] = np.arange(len(series))
    if len(row_codes[1]) and (row_codes[1] == row_codes[1][0]).all():  # As a rule, and then twice as quick.
        return places[:, row_codes[1][0]].take(row_codes[0])
    return places[row_codes[0], row_codes[1]]


def series_rows(series: pd.DataFrame | pa.Table, rows: pd.DataFrame | pa.Table) -> np.ndarray:
    """Returns, for each of the rows, the place of its series; -1 if it has none."""
    return rows_among(series, rows["meter_id"], rows["carrier"])


def arrow_column(column: pd.Series | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if not isinstance(column, pd.Series):
        return column
    values = column.array  # Text that Arrow already holds is handed over as it is.
    return values.__arrow_array__() if isinstance(values, ArrowExtensionArray) else pa.array(column, from_pandas=True)
