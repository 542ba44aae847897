"""The load in each half or quarter of an hour, from the readings that are that fine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.quality.readings import Readings
from loadkin.times import HOUR, HOUR_US, hour_offsets, step_offsets

_WHOLLY_COVERED = 0.999


@dataclass(frozen=True)
class IntervalSums:
    """An hour's steps are those that begin in it. They follow the local clock, so in Nepal they may end after it."""

    start: pd.Timestamp
    sums: np.ndarray
    """[3, series, hours, steps] the net load in kWh, and the share of the step that import and export cover."""
    shifted: np.ndarray
    """[series] where the intervals do not begin with the series' hour."""

    @classmethod
    def of(
        cls, readings: Readings, series: pd.DataFrame, start: pd.Timestamp, hours: int, minutes: int
    ) -> "IntervalSums":
        """Sums the readings for these rows of `meters`. The span must reach an hour past the readings at either end."""
        step, steps = HOUR_US * minutes // 60, hours * 60 // minutes
        offsets, hour_offset = (
            each * (HOUR_US // 60) for each in (step_offsets(series, minutes), hour_offsets(series))
        )
        rows, begins, kwh, length = readings.rows, readings.begins, readings.kwh, readings.length
        # A reading may lie across two hours. Cut into steps, it tells which part of each it was.
        straddles = (begins - hour_offset[rows]) % HOUR_US + length > HOUR_US
        pieces = np.where(length <= step, 1, np.where(straddles, np.ceil(length / step), 0))
        usable = np.isfinite(kwh) & (readings.known_at <= begins + length)
        pieces = pieces.astype(np.int64) * usable
        fine = np.repeat(np.arange(len(rows)), pieces)
        rows, kwh, length = rows[fine], kwh[fine] / pieces[fine], length[fine] / pieces[fine]
        begins = begins[fine] + ((np.arange(len(fine)) - (np.cumsum(pieces) - pieces)[fine]) * length).astype(np.int64)
        exported = readings.exported[fine]
        place, into = np.divmod(begins - start.value // 1000 - offsets[rows], step)
        late, cells, size = np.maximum(into + length - step, 0) / length, rows * steps + place, len(series) * steps
        amounts = (np.where(exported, -kwh, kwh), ~exported * length / step, exported * length / step)
        sums = [
            np.bincount(cells, amount * (1 - late), size) + np.bincount(cells + 1, amount * late, size)
            for amount in amounts
        ]
        return cls(start, np.reshape(sums, (3, len(series), hours, -1)), offsets > hour_offset)


def step_loads(pieces: Sequence[IntervalSums], start: pd.Timestamp, measured_kwh: np.ndarray) -> np.ndarray:
    """[series, hours, steps] for the hours from `start` that are wholly measured by readings that fine, else NaN."""
    hours, shifted = measured_kwh.shape[1], pieces[0].shifted
    sums = np.zeros((3, *measured_kwh.shape, pieces[0].sums.shape[-1]))
    for piece in pieces:
        offset = (piece.start - start) // HOUR
        first, last = max(offset, 0), min(offset + piece.sums.shape[2], hours)
        if first < last:
            sums[:, :, first:last] += piece.sums[:, :, first - offset : last - offset]
    kwh, imported, exported = sums
    covered = np.where(imported.any(axis=-1, keepdims=True), imported, exported)
    whole = (covered >= _WHOLLY_COVERED).all(axis=-1) & np.isfinite(measured_kwh)
    whole[shifted, -1] = False  # Its last step is not over yet.
    # What coarser readings add, such as an export that is read by the hour, is spread evenly.
    rest = np.where(shifted[:, None], 0, measured_kwh - kwh.sum(axis=-1)) / kwh.shape[-1]
    return np.where(whole[..., None], kwh + np.where(np.abs(rest) > 1e-9, rest, 0)[..., None], np.nan)
