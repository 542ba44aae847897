"""Forecasts in the columns and the order that users get."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from loadkin.evaluation.further_quantiles import further_quantiles
from loadkin.quantiles import BOUND_NAMES
from loadkin.schemas.serving import BACKTEST_FORECASTS, FORECASTS, LATEST_FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import SUBJECT

STEP_KEY = ["meter_id", "carrier", "requested_method", "issued_at", "interval_start"]
BACKTEST_COLUMNS = [*BACKTEST_FORECASTS.schema.names[:-1], *BOUND_NAMES]
"""The columns of `forecasts` that `with_actuals` reads."""


def public_columns(table: Table, rows: pa.Table, levels: Sequence[float]) -> pa.Table:
    """Selects the public columns from rows of one of the tables of forecasts.

    The further quantiles of these levels come last.
    """
    if table == FORECASTS:
        public = LATEST_FORECASTS.conform(rows)
    else:
        public = table.conform(rows).drop_columns(["spread_factor", *BOUND_NAMES])
        if public["requested_method"].null_count == len(public):
            public = public.drop_columns("requested_method")
    return _with_further_quantiles(public, rows, levels)


def public_frame(table: Table, rows: pd.DataFrame, levels: Sequence[float]) -> pd.DataFrame:
    return public_columns(table, table.conform(rows), levels).to_pandas()


def with_actuals(forecasts: pa.Table, scored_hours: pd.DataFrame, levels: Sequence[float]) -> pa.Table:
    """Converts a backtest's rows of `forecasts` and of `scored_hours`, to those that its user gets."""
    rows = in_backtest_order(forecasts.select(BACKTEST_COLUMNS))
    actuals = rows.select(STEP_KEY).to_pandas().merge(scored_hours[[*STEP_KEY, "kwh"]], "left", STEP_KEY).kwh
    public = BACKTEST_FORECASTS.conform(rows.append_column("actual_kwh", pa.array(actuals, from_pandas=True)))
    return _with_further_quantiles(public, rows, levels)


def in_backtest_order(rows: pa.Table) -> pa.Table:
    order = ("requested_method", *SUBJECT, "issued_at")
    return rows.sort_by([(name, "ascending") for name in order if name in rows.column_names])


def _with_further_quantiles(public: pa.Table, stored: pa.Table, levels: Sequence[float]) -> pa.Table:
    for name, values in further_quantiles(stored, levels).items():
        public = public.append_column(name, pa.array(values))
    return public
