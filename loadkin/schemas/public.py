"""Forecasts in the columns and the order that users get."""

import pandas as pd
import pyarrow as pa

from loadkin.schemas.serving import BACKTEST_FORECASTS, FORECASTS, LATEST_FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import SUBJECT

STEP_KEY = ["meter_id", "carrier", "requested_method", "issued_at", "interval_start"]


def public_columns(table: Table, rows: pa.Table) -> pa.Table:
    """From rows of one of the tables of forecasts."""
    if table == FORECASTS:
        return LATEST_FORECASTS.conform(rows)
    rows = table.conform(rows).drop_columns("spread_factor")
    return rows.drop_columns("requested_method") if rows["requested_method"].null_count == len(rows) else rows


def public_frame(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    return public_columns(table, table.conform(rows)).to_pandas()


def with_actuals(forecasts: pa.Table, scored_hours: pd.DataFrame) -> pa.Table:
    """From a backtest's rows of `forecasts` and of `scored_hours`, to those that its user gets."""
    rows = in_backtest_order(forecasts.select(BACKTEST_FORECASTS.schema.names[:-1]))
    actuals = rows.select(STEP_KEY).to_pandas().merge(scored_hours[[*STEP_KEY, "kwh"]], "left", STEP_KEY).kwh
    return BACKTEST_FORECASTS.conform(rows.append_column("actual_kwh", pa.array(actuals, from_pandas=True)))


def in_backtest_order(rows: pa.Table) -> pa.Table:
    order = ("requested_method", *SUBJECT, "issued_at")
    return rows.sort_by([(name, "ascending") for name in order if name in rows.column_names])
