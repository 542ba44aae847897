"""Readings of an hour or less, summed into each series' hours: those of UTC, unless it has an hour offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.schemas.table import series_rows
from loadkin.times import hour_offsets

HOUR_US = 3_600_000_000
_MINUTE_US = 60_000_000


@dataclass(frozen=True)
class HourlySums:
    start: pd.Timestamp
    kwh: np.ndarray
    """[2, series, hours], import and then export."""
    covered: np.ndarray
    """[2, series, hours] the share of the hour that readings cover."""
    overhang_minutes: np.ndarray
    """[series, hours] how long after the end of the UTC hour its readings were all known."""

    @classmethod
    def of(cls, readings: pd.DataFrame, series: pd.DataFrame, start: pd.Timestamp, hours: int) -> "HourlySums":
        """Sums the readings for these rows of `meters`.

        A reading that straddles two hours is shared between them by time. The span must reach an hour past the readings
        at either end.
        """
        rows, begins = series_rows(series, readings), microseconds(readings.interval_start)
        kwh = readings.kwh.to_numpy(np.float64)
        shown = (rows >= 0) & (begins >= microseconds(series.first_reading_at)[rows]) & np.isfinite(kwh)
        shown &= begins < microseconds(series.last_reading_end)[rows]
        origin = start.value // 1000
        rows, kwh, begins = rows[shown], kwh[shown], begins[shown] - origin
        length = np.rint(readings.interval_minutes.to_numpy()[shown] * _MINUTE_US)
        on_the_grid = begins - hour_offsets(series)[rows] * _MINUTE_US
        hour = on_the_grid // HOUR_US
        overhang = np.maximum(on_the_grid + length - (hour + 1) * HOUR_US, 0)
        cells = (np.asarray(readings.direction.array == "export", bool)[shown] * len(series) + rows) * hours + hour
        split = overhang > 0

        def add_up(amounts: np.ndarray) -> np.ndarray:
            late = amounts * (overhang / length)
            size = 2 * len(series) * hours
            sums = np.bincount(cells, amounts - late, size) + np.bincount(cells[split] + 1, late[split], size)
            return sums.reshape(2, len(series), hours)

        known = np.maximum(microseconds(readings.known_at)[shown], begins + length.astype(np.int64) + origin) - origin
        overhang_minutes = np.zeros((len(series), hours), np.int32)
        for touched, step in ((True, 0), (split, 1)):
            wait = known - (hour + step + 1) * HOUR_US
            late = touched & (wait > 0)
            np.maximum.at(overhang_minutes, (rows[late], hour[late] + step), -(-wait[late] // _MINUTE_US))
        return cls(start, add_up(kwh), add_up(length / HOUR_US).astype(np.float32), overhang_minutes)

    @classmethod
    def joined(cls, pieces: Sequence["HourlySums"], start: pd.Timestamp, end: pd.Timestamp) -> "HourlySums":
        """The sum of pieces over one span, such as of months whose last readings run into the next."""
        shape = (pieces[0].kwh.shape[1], _hours_between(start, end))
        whole = cls(start, np.zeros((2, *shape)), np.zeros((2, *shape), np.float32), np.zeros(shape, np.int32))
        for piece in pieces:
            offset = _hours_between(start, piece.start)
            first, last = max(offset, 0), min(offset + piece.kwh.shape[2], shape[1])
            if first < last:
                whole.kwh[..., first:last] += piece.kwh[..., first - offset : last - offset]
                whole.covered[..., first:last] += piece.covered[..., first - offset : last - offset]
                overhang = whole.overhang_minutes[:, first:last]
                np.maximum(overhang, piece.overhang_minutes[:, first - offset : last - offset], out=overhang)
        return whole


def microseconds(times: pd.Series) -> np.ndarray:
    """Since 1970. A null comes before every time."""
    return times.to_numpy("datetime64[us]").view(np.int64)


def _hours_between(start: pd.Timestamp, end: pd.Timestamp) -> int:
    return (end - start) // pd.Timedelta(hours=1)
