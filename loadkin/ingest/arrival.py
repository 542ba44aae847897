"""Handles a file's rows as they arrive: those dated in the future, and the split into months."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.ingest.source import Source
from loadkin.schemas.table import Table, arrow_column
from loadkin.text import some_names


def without_future(
    readings: pd.DataFrame, now: pd.Timestamp, source: Source
) -> tuple[pd.DataFrame, pd.Timestamp | None]:
    """Returns the readings whose intervals have begun, and the start of the first one that has not."""
    future = readings.interval_start > now
    if not future.any():
        return readings, None
    first = readings.interval_start[future].min()
    source.assume(
        f"Readings dated in the future are quarantined until their time has come: {future.sum():,}, "
        f"from {first:%Y-%m-%d %H:%M} UTC on. Check the file's time zone and date order, and the clock of "
        f"{some_names(readings.meter_id[future].unique())}."
    )
    return readings[~future], first


def with_issue_times(
    rows: pd.DataFrame, arrived_at: pd.Timestamp, source: Source, time: str = "timestamp"
) -> pd.DataFrame:
    """Takes weather or covariates whose `time` column lies after their arrival for a forecast issued on arrival."""
    ahead = rows.issued_at.array.isna() & (rows[time].array > arrived_at)
    if source.options.issued_at:  # A forecast that is here has been issued, though its name may give only the day.
        ahead |= rows.issued_at.array > arrived_at
    if not ahead.any():
        return rows
    # Issue times are whole hours, and the run that takes a forecast in must be able to use it.
    issued_at = arrived_at.tz_convert("UTC").floor("h")
    source.assume(
        f"Rows in the future are a forecast issued on arrival, {issued_at:%Y-%m-%d %H:%M} UTC: {ahead.sum():,}."
    )
    return rows.assign(issued_at=rows.issued_at.mask(ahead, issued_at))


def by_month(table: Table, rows: pd.DataFrame, time: str) -> Iterator[tuple[str, pa.Table]]:
    """Yields the rows in the table's schema, under the `YYYY-MM` of their `time` column.

    A column that they lack is null.
    """
    if rows.empty:
        return
    times = rows[time].to_numpy("datetime64[us]")
    months = np.arange(times.min().astype("datetime64[M]"), times.max().astype("datetime64[M]") + 1)
    month_of_row = np.searchsorted(months.astype(times.dtype), times, side="right").astype(np.int16) - 1
    order = np.argsort(month_of_row, kind="stable")
    given = {name: arrow_column(rows[name]) if name in rows else pa.nulls(len(rows)) for name in table.schema.names}
    arrow = pa.table(given)
    for month, chosen in zip(months, np.split(order, np.cumsum(np.bincount(month_of_row))[:-1]), strict=True):
        if len(chosen):
            in_a_row = chosen[-1] - chosen[0] < len(chosen)
            yield str(month), table.conform(arrow.slice(chosen[0], len(chosen)) if in_a_row else arrow.take(chosen))
