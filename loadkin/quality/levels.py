"""The size of each series day by day, over its whole history: what a month's cleaning cannot see."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.quality.hourly import HOUR_US, microseconds
from loadkin.schemas.table import SERIES, SeriesKey, series_rows

DAY_US = 24 * HOUR_US


@dataclass(frozen=True)
class Levels:
    days: np.ndarray
    """UTC days since 1970, rising."""
    kw: np.ndarray
    """The power, as `daily_kw` in `series_spans`."""


def daily_levels(spans: pd.DataFrame, meters: pd.DataFrame, issue_time: pd.Timestamp) -> dict[SeriesKey, Levels]:
    """Returns, from rows of `series_spans`, for these rows of `meters`: the days that had ended by the issue time."""
    lengths = spans.daily_kw.map(len).to_numpy()
    rows, kw = np.repeat(series_rows(meters, spans), lengths), np.concatenate(spans.daily_kw.tolist())
    days = np.repeat(microseconds(spans.first_reading_at) // DAY_US - np.cumsum(lengths) + lengths, lengths)
    days += np.arange(len(days))
    shown = (rows >= 0) & (days >= (microseconds(meters.first_reading_at) // DAY_US)[rows])
    shown &= (days * DAY_US < microseconds(meters.last_reading_end)[rows]) & (days < epoch_day(issue_time))
    levels = pd.Series(kw[shown]).groupby([rows[shown], days[shown]]).max()  # Two files may share a day.
    rows, days, kw = *(levels.index.get_level_values(level).to_numpy() for level in (0, 1)), levels.to_numpy()
    edges = np.searchsorted(rows, np.arange(len(meters) + 1))
    keys = meters[SERIES].itertuples(index=False, name=None)
    return {key: Levels(days[a:b], kw[a:b]) for key, a, b in zip(keys, edges[:-1], edges[1:], strict=True)}


def epoch_day(time: pd.Timestamp) -> int:
    return int(time.value // 1000 // DAY_US)


def day_start(day: int) -> pd.Timestamp:
    return pd.Timestamp(int(day), unit="D", tz="UTC")
