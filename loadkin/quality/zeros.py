"""Exact zeros that are no load: those from before a sensor existed, and those of a meter that has died."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from loadkin.quality.levels import Levels, epoch_day
from loadkin.schemas.table import SeriesKey
from loadkin.times import DAY, HOUR, MIN_HISTORY_HOURS

_SEASONAL = ("heating", "cooling", "gas")
_YEAR_DAYS, _SEASON_DAYS = 365, 30  # A season may come a month earlier or later than it did last year.
_FADING_DAYS = 7
_FADED_SHARE = 0.5


def since_first_load(meters: pd.DataFrame, issue_time: pd.Timestamp) -> pd.DataFrame:
    """Rows of `meters`, each beginning after its leading zeros once a day of readings has followed them.

    Until then the zeros are all that a forecast can go by. The columns that may tell of later readings are dropped.
    """
    if (padded := meters.first_load_at > meters.first_reading_at).any():
        padded &= meters.last_reading_end.clip(upper=issue_time) - meters.first_load_at >= MIN_HISTORY_HOURS * HOUR
        meters = meters.assign(first_reading_at=meters.first_reading_at.mask(padded, meters.first_load_at))
    return meters.drop(columns=["first_load_at", "resumed_at"])


def without_usual_zeros(faults: pd.DataFrame, levels: Mapping[SeriesKey, Levels]) -> pd.DataFrame:
    """Rows of `faults`, but for the stretches of zeros that are nothing new for their series."""
    if (kept := (faults.kind != "zero").to_numpy(copy=True)).all():
        return faults
    kept[~kept] = [
        not _is_usual(levels[fault.meter_id, fault.carrier], fault.start, fault.end, fault.carrier in _SEASONAL)
        for fault in faults[~kept].itertuples()
    ]
    return faults[kept]


def _is_usual(levels: Levels, start: pd.Timestamp, end: pd.Timestamp, seasonal: bool) -> bool:
    days, kw = levels.days, levels.kw
    loaded = np.flatnonzero((kw != 0) & (days < epoch_day(start.ceil("D"))))
    if not len(loaded):
        return True
    began = days[loaded[-1]] + 1  # Which may be before the window that the stretch was found in.
    length = epoch_day(end - DAY) + 1 - began
    others = days[(kw == 0) & ((days < began) | (days >= began + length))]
    lengths = np.diff(np.flatnonzero(np.diff(others, prepend=-np.inf, append=np.inf) > 1))
    if (2 * (lengths + 1) >= length).sum() >= 2:  # A stretch reaches into the days either side of its whole ones.
        return True
    last_year = (others >= began - _YEAR_DAYS - _SEASON_DAYS) & (others < began + length - _YEAR_DAYS + _SEASON_DAYS)
    if 2 * last_year.sum() >= max(length, 1):
        return True
    # The end of a season: the load had dwindled, or had come and gone.
    before = np.nan_to_num(kw[: loaded[-1] + 1][-_YEAR_DAYS:])
    return seasonal and bool(before[-_FADING_DAYS:].mean() <= _FADED_SHARE * np.quantile(before, 0.9))
