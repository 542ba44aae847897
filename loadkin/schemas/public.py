"""Forecasts in the columns and the order that users get."""

import pandas as pd
import pyarrow as pa

from loadkin.schemas.serving import FORECASTS, LATEST_FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import SUBJECT


def public_columns(table: Table, rows: pa.Table) -> pa.Table:
    """From rows of one of the tables of forecasts."""
    if table == FORECASTS:
        return LATEST_FORECASTS.conform(rows)
    rows = table.conform(rows).drop_columns("spread_factor")
    return rows.drop_columns("requested_method") if rows["requested_method"].null_count == len(rows) else rows


def public_frame(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    return public_columns(table, table.conform(rows)).to_pandas()


def in_backtest_order(rows: pa.Table) -> pa.Table:
    order = ("requested_method", *SUBJECT, "issued_at")
    return rows.sort_by([(name, "ascending") for name in order if name in rows.column_names])
