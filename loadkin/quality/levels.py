"""The size of each series day by day, over its whole history: what a month's cleaning cannot see."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from loadkin.schemas.table import SeriesKey, keys_of, series_rows
from loadkin.times import DAY_US, microseconds

_DAYS_BEFORE_1970 = 2**31  # Keeps the number of any day positive.


@dataclass(frozen=True)
class Levels:
    days: np.ndarray
    """UTC days since 1970, rising."""
    kw: np.ndarray
    """The power, as `daily_kw` in `series_spans`."""


def daily_levels(spans: pd.DataFrame, meters: pd.DataFrame, issue_time: pd.Timestamp) -> dict[SeriesKey, Levels]:
    """Returns, from rows of `series_spans`, for these rows of `meters`: the days that had ended by the issue time."""
    lengths = np.array([len(kw) for kw in spans.daily_kw.tolist()])
    rows, kw = np.repeat(series_rows(meters, spans), lengths), np.concatenate(spans.daily_kw.tolist())
    days = np.repeat(microseconds(spans.first_reading_at) // DAY_US - np.cumsum(lengths) + lengths, lengths)
    days += np.arange(len(days))
    shown = (rows >= 0) & (days >= (microseconds(meters.first_reading_at) // DAY_US)[rows])
    shown &= (days * DAY_US < microseconds(meters.last_reading_end)[rows]) & (days < epoch_day(issue_time))
    cells, cell_of_day = np.unique(rows[shown] * 2**32 + days[shown] + _DAYS_BEFORE_1970, return_inverse=True)
    highest = np.full(len(cells), np.nan, kw.dtype)
    np.fmax.at(highest, cell_of_day, kw[shown])  # Two files may share a day.
    edges, days = np.searchsorted(cells // 2**32, np.arange(len(meters) + 1)), cells % 2**32 - _DAYS_BEFORE_1970
    return {key: Levels(days[a:b], highest[a:b]) for key, (a, b) in zip(keys_of(meters), pairwise(edges), strict=True)}


def epoch_day(time: pd.Timestamp) -> int:
    return int(time.value // 1000 // DAY_US)


def day_start(day: int) -> pd.Timestamp:
    return pd.Timestamp(int(day), unit="D", tz="UTC")
