"""Rows of `meter_readings` as arrays, matched to their series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.schemas.table import series_rows
from loadkin.text_columns import has_text
from loadkin.times import MINUTE_US, microseconds


@dataclass(frozen=True)
class Readings:
    """Each array is [readings]. Times are `microseconds`."""

    places: np.ndarray
    """Among the rows that were given."""
    rows: np.ndarray
    """Among the series."""
    begins: np.ndarray
    length: np.ndarray
    known_at: np.ndarray
    """The end of the interval, or later for energy that was spread over a gap."""
    kwh: np.ndarray
    exported: np.ndarray

    @classmethod
    def of(cls, readings: pa.Table, series: pd.DataFrame | pa.Table) -> "Readings":
        """Keeps the readings that lie within the history of one of these rows of `meters`."""
        rows, begins = series_rows(series, readings), microseconds(readings["interval_start"])
        first, last = (microseconds(series[name])[rows] for name in ("first_reading_at", "last_reading_end"))
        places = np.flatnonzero((rows >= 0) & (begins >= first) & (begins < last))
        length = np.rint(readings["interval_minutes"].to_numpy()[places] * MINUTE_US).astype(np.int64)
        known_at = np.maximum(microseconds(readings["known_at"])[places], begins[places] + length)
        kwh, exported = readings["kwh"].to_numpy()[places], has_text(readings["direction"], "export")[places]
        return cls(places, rows[places], begins[places], length, known_at, kwh, exported)
