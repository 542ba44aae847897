"""Settles the overlaps between files: the later file wins."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.text_columns import sorted_codes

CHANNEL = ["meter_id", "carrier", "direction"]
WEATHER_KEY = ["site_id", "timestamp", "issued_at"]


def merge_readings(rows: pa.Table, ranks: np.ndarray) -> pa.Table:
    """Keeps the rows that stand, sorted by channel and time. `ranks` numbers each row's file.

    `duplicates` counts the rows that each replaced, and `repeats` those of them that came in the same file.
    """
    kept, duplicates = settle(rows, ranks)
    repeats = np.zeros_like(duplicates)
    for rank in np.unique(ranks[kept[duplicates > 0]]):
        in_file, counts = np.flatnonzero(ranks == rank), np.zeros(len(rows), np.int64)
        standing_in_file, replaced = settle(rows.take(in_file), ranks[in_file])
        counts[in_file[standing_in_file]] = replaced
        repeats += counts[kept]
    if not np.array_equal(kept, np.arange(len(rows))):
        rows = rows.unify_dictionaries().combine_chunks().take(kept)
    return rows.append_column("duplicates", pa.array(duplicates)).append_column("repeats", pa.array(repeats))


def merge_weather(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each site, time and issue time. Each variable comes from the last file that has it."""
    groups = rows.groupby(WEATHER_KEY, dropna=False)
    merged = groups[WEATHER_VARIABLES].last().assign(duplicates=groups.size().to_numpy() - 1).reset_index()
    return merged.astype(rows.dtypes[WEATHER_KEY].to_dict())


def merge_registers(registers: Iterable[pa.Table]) -> dict[str, dict]:
    """The row of each meter, without its empty fields. A later register overrides an earlier one, field by field."""
    merged: dict[str, dict] = {}
    for register in registers:
        for row in register.to_pylist():
            given = {name: value for name, value in row.items() if value is not None}
            merged[row["meter_id"]] = merged.get(row["meter_id"], {}) | given
    return merged


def settle(rows: pa.Table, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Works like `standing`, for rows of `meter_readings`."""
    if not len(rows):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    channel = np.zeros(len(rows), np.int64)
    for name in CHANNEL:
        codes, count = sorted_codes(rows[name])
        channel = channel * count + codes
    seconds = rows["interval_start"].cast(pa.int64()).to_numpy() // 1_000_000
    return standing(channel, seconds, np.rint(rows["interval_minutes"].to_numpy() * 60).astype(np.int32), ranks)


def standing(
    channel: np.ndarray, seconds: np.ndarray, length: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows that stand, sorted by channel and time, and how many rows each replaced.

    A row gives way to any row of a higher rank that it overlaps, and to a later row with the same start. Within a
    channel, the rows must come in the order of their ranks.
    """
    # Channels are laid end to end on one line, a day apart, so that one sort and one search serve them all.
    start = channel * (np.ptp(seconds) + 86_400) + (seconds - seconds.min())
    order = np.argsort(start, kind="stable")
    start = start[order]
    end = start + length[order]
    stands = np.append(start[1:] != start[:-1], True)
    uneven = np.where(stands[:-1], start[1:] < end[:-1], end[1:] != end[:-1])
    if uneven.any():
        channel = channel[order]
        mixed = np.flatnonzero(np.isin(channel, channel[1:][uneven]))
        stands[mixed] = _not_overlapped(start[mixed], end[mixed], ranks[order[mixed]])
    replaced_by = np.searchsorted(end[stands], start[~stands], side="right").clip(max=stands.sum() - 1)
    return order[stands], np.bincount(replaced_by, minlength=stands.sum())


def _not_overlapped(start: np.ndarray, end: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    stands = np.zeros(len(start), bool)
    for rank in np.unique(ranks)[::-1]:
        rows = np.flatnonzero(ranks == rank)
        rows = rows[np.append(np.diff(start[rows]) != 0, True)]
        reach = np.maximum.accumulate(np.append(-1, end[stands]))
        stands[rows] = reach[np.searchsorted(start[stands], end[rows])] <= start[rows]
    return stands
