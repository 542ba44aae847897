"""Readings of an hour or less, summed into each series' hours: those of UTC, unless it has an hour offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.quality.readings import Readings
from loadkin.times import HOUR, HOUR_US, MINUTE_US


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
    def of(cls, readings: Readings, offsets: np.ndarray, start: pd.Timestamp, hours: int) -> "HourlySums":
        """Sums the readings of the series that have these `hour_offsets`.

        A reading that straddles two hours is shared between them by time. The span must reach an hour past the readings
        at either end.
        """
        shown, origin, series = np.isfinite(readings.kwh), start.value // 1000, len(offsets)
        rows, length = readings.rows[shown], readings.length[shown]
        on_the_grid = readings.begins[shown] - origin - offsets[rows] * MINUTE_US
        hour = on_the_grid // HOUR_US
        overhang = np.maximum(on_the_grid + length - (hour + 1) * HOUR_US, 0)
        cells = (readings.exported[shown] * series + rows) * hours + hour
        split = overhang > 0

        def add_up(amounts: np.ndarray) -> np.ndarray:
            late = amounts * (overhang / length)
            size = 2 * series * hours
            sums = np.bincount(cells, amounts - late, size) + np.bincount(cells[split] + 1, late[split], size)
            return sums.reshape(2, series, hours)

        known, overhang_minutes = readings.known_at[shown] - origin, np.zeros((series, hours), np.int32)
        for touched, step in ((True, 0), (split, 1)):
            wait = known - (hour + step + 1) * HOUR_US
            late = touched & (wait > 0)
            np.maximum.at(overhang_minutes, (rows[late], hour[late] + step), -(-wait[late] // MINUTE_US))
        return cls(start, add_up(readings.kwh[shown]), add_up(length / HOUR_US).astype(np.float32), overhang_minutes)

    @classmethod
    def joined(cls, pieces: Sequence["HourlySums"], start: pd.Timestamp, end: pd.Timestamp) -> "HourlySums":
        """The sum of pieces over one span, such as of months whose last readings run into the next."""
        shape = (pieces[0].kwh.shape[1], (end - start) // HOUR)
        whole = cls(start, np.zeros((2, *shape)), np.zeros((2, *shape), np.float32), np.zeros(shape, np.int32))
        for piece in pieces:
            offset = (piece.start - start) // HOUR
            first, last = max(offset, 0), min(offset + piece.kwh.shape[2], shape[1])
            if first < last:
                whole.kwh[..., first:last] += piece.kwh[..., first - offset : last - offset]
                whole.covered[..., first:last] += piece.covered[..., first - offset : last - offset]
                overhang = whole.overhang_minutes[:, first:last]
                np.maximum(overhang, piece.overhang_minutes[:, first - offset : last - offset], out=overhang)
        return whole
