"""How a table is declared."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pyarrow as pa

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

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.type) for column in self.columns])

    def empty_frame(self) -> pd.DataFrame:
        return self.schema.empty_table().to_pandas()

    def conform(self, rows: pd.DataFrame | pa.Table) -> pa.Table:
        """The declared columns, in their order and types. A column that is missing is a bug and raises."""
        if not len(rows):
            return self.schema.empty_table()
        if isinstance(rows, pd.DataFrame):
            rows = pa.Table.from_pandas(rows[self.schema.names], preserve_index=False)
        return rows.select(self.schema.names).cast(self.schema).replace_schema_metadata()


METER_ID = Column("meter_id", TEXT, "The meter, exactly as its files name it.")
CARRIER = Column("carrier", TEXT, "`electricity`, `cooling`, `heating` or `gas`.")
INTERVAL_START = Column("interval_start", TIME, "Start of the interval, in UTC.")
SERIES = ["meter_id", "carrier"]
SeriesKey = tuple[str, str]
