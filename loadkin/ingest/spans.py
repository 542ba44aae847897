"""Rows of `series_spans`: where each series has readings in a month, and how large they are day by day."""

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.schemas.table import SERIES, TEXT, TIME, SeriesKey, keys_of
from loadkin.text_columns import sorted_codes
from loadkin.times import DAY_US, HOUR, MINUTE_US, microseconds

BREAK = 22 * HOUR
"""A longer gap ends a span. It is under a day, so that a missing day of 23 hours ends one too."""

LIVE_VALUES = 5
"""A day with fewer different values is flat, or a few ticks of an idle meter, and says nothing of a unit."""

_NEVER = np.iinfo(np.int64).max
_LEVEL_MINUTES = 6 * 60  # With less load than this in a day, one odd reading could be its median.
_DECADES = 50  # Powers of ten, either way, that no load reaches.


def reading_spans(rows: pa.Table, timezone: str | None, simulated: bool) -> pd.DataFrame:
    """Returns the spans of rows of `meter_readings`, marked with their file's `timezone` and `simulated`.

    A row whose `kwh` is null extends a span, but does not count in the day's level.
    """
    (meters, _), (carriers, count) = (sorted_codes(rows[name]) for name in SERIES)
    series, starts = meters * count + carriers, microseconds(rows["interval_start"])
    minutes, kwh = rows["interval_minutes"].to_numpy(), rows["kwh"].to_numpy()
    days = (starts - starts.min() // DAY_US * DAY_US) // DAY_US
    cells = series * (days.max() + 1) + days
    order = np.argsort(cells, kind="stable")
    series, starts, minutes, kwh = series[order], starts[order], minutes[order], kwh[order]
    new_day = np.diff(cells[order], prepend=-1) != 0
    day_rows = np.flatnonzero(new_day)
    levels = _daily_levels(np.cumsum(new_day) - 1, np.abs(kwh) * 60 / minutes, minutes)

    first = np.minimum.reduceat(starts, day_rows)
    last = np.maximum.reduceat(starts + np.rint(minutes * 60e6).astype(np.int64), day_rows)
    broken = (np.diff(series[day_rows]) != 0) | (first[1:] - last[:-1] > BREAK.value // 1000)
    span_days = np.flatnonzero(np.append(True, broken))
    first_load = np.minimum.reduceat(np.where(np.abs(kwh) > 0, starts, _NEVER), day_rows[span_days])
    hourly = minutes == 60
    mostly_hourly = 2 * np.add.reduceat(minutes * hourly, day_rows) > np.add.reduceat(minutes, day_rows)
    offsets = np.maximum.reduceat(starts // MINUTE_US % 60 * hourly, day_rows) * mostly_hourly
    spans = {
        **{name: rows[name].take(order[day_rows[span_days]]).cast(TEXT) for name in SERIES},
        "first_reading_at": pa.array(first[span_days], TIME),
        "last_reading_end": pa.array(np.maximum.reduceat(last, span_days), TIME),
        "first_load_at": pa.array(first_load, TIME, mask=first_load == _NEVER),
        "daily_kw": pa.ListArray.from_arrays(np.append(span_days, len(levels)).astype(np.int32), levels),
        "hour_offset_minutes": offsets[span_days],
        "timezone": pa.array([timezone] * len(span_days), TEXT),
        "simulated": np.full(len(span_days), simulated),
    }
    return pa.table(spans).to_pandas()


def joined_spans(spans: pd.DataFrame, longest_gap: pd.Timedelta) -> pd.DataFrame:
    """Each series' spans in order, joined where they overlap or nearly meet. A column `covered` is added up."""
    spans = spans.sort_values([*SERIES, "first_reading_at"], ignore_index=True)
    reach = spans.groupby(SERIES).last_reading_end.cummax().shift()
    begins = ~spans.duplicated(SERIES) | (spans.first_reading_at - reach > longest_gap)
    how = dict.fromkeys([*SERIES, "first_reading_at"], "first") | {"last_reading_end": "max"}
    how |= {"covered": "sum"} if "covered" in spans else {}
    return spans.groupby(begins.cumsum()).agg(how).reset_index(drop=True)


def resumptions(spans: pd.DataFrame, longest_gap: pd.Timedelta) -> dict[SeriesKey, pd.Timestamp]:
    """When each series that has had a longer gap last resumed."""
    if len(set(keys_of(spans))) == len(spans):
        return {}
    unbroken = joined_spans(spans, longest_gap)
    return unbroken[unbroken.duplicated(SERIES)].groupby(SERIES).first_reading_at.max().to_dict()


def _daily_levels(days: np.ndarray, kw: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """Returns the median nonzero power of each series and day. `days` numbers those pairs, in ascending order."""
    size, loaded = days[-1] + 1, kw > 0
    counts = np.bincount(days[loaded], minlength=size)
    levels = np.where((counts == 0) & (np.bincount(days, kw == 0, size) > 0), 0.0, np.nan)
    # Days are laid end to end on one line, so that one sort serves them all.
    line = np.sort(days[loaded] * 4.0 * _DECADES + np.log10(kw[loaded]).clip(-_DECADES, _DECADES))
    values = np.bincount(days[loaded], np.diff(line, prepend=-np.inf) > 0, size)
    known = np.flatnonzero((np.bincount(days, minutes * loaded, size) >= _LEVEL_MINUTES) & (values >= LIVE_VALUES))
    middle = (np.cumsum(counts) - counts + (counts - 1) // 2)[known]
    # Nor does a day that is mostly one value, which may be a marker such as -1.
    live = 2 * (np.searchsorted(line, line[middle], "right") - np.searchsorted(line, line[middle])) < counts[known]
    known, middle = known[live], middle[live]
    levels[known] = (10 ** (line[middle] - known * 4.0 * _DECADES)).astype(np.float32)
    return levels
