"""What the expectations are checked on: the recent readings and weather, and the profile of each series and site."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.quality.hourly import microseconds, series_rows
from loadkin.quality.levels import daily_levels
from loadkin.quality.meter_changes import describe_changes
from loadkin.quality.months import RowsOfMonth
from loadkin.quality.profile import profile_portfolio
from loadkin.quality.units import find_unit_changes
from loadkin.quality.validation import judged_profiles
from loadkin.quality.zeros import without_usual_zeros
from loadkin.schemas.table import SERIES
from loadkin.settings.quality import QualitySettings
from loadkin.times import DAY, months_between


@dataclass(frozen=True)
class Evidence:
    frames: dict[str, pd.DataFrame]
    """Named as in `Expected.frame`."""
    faults: pd.DataFrame
    """Rows of `faults`."""


def window_start(issue_time: pd.Timestamp, settings: QualitySettings) -> pd.Timestamp:
    """The window moves by whole days, so that the passing of an hour does not call for a validation."""
    return (issue_time - settings.window_days * DAY).ceil("D")


def gather_evidence(
    dataset: Dataset,
    spans: pd.DataFrame,
    readings_of: RowsOfMonth,
    weather_of: RowsOfMonth,
    settings: QualitySettings,
    workers: Workers,
) -> Evidence:
    """`spans` are the rows of `series_spans`."""
    start, end = window_start(dataset.issue_time, settings), dataset.issue_time
    months = months_between(start, end)
    profiled = profile_portfolio(dataset, settings, start, workers)
    recent = workers.map(partial(_recent_readings, readings_of, dataset.meters, start, end), months)
    readings, duplicates = zip(*recent, strict=True)
    weather = pd.concat([weather_of(month) for month in months])
    levels = daily_levels(spans, dataset.meters, end)
    faults = without_usual_zeros(profiled.faults, levels)
    changes = describe_changes(dataset.meters, find_unit_changes(levels, settings), faults, end)
    profiles = profiled.series.join(changes).assign(duplicates=np.sum(duplicates, axis=0).astype(np.int64))
    frames = {
        "readings": pd.concat(readings, ignore_index=True),
        "weather": weather[weather.timestamp.between(start, end, "left") & ~(weather.issued_at > end)],
        "sites": profiled.sites,
        "profiles": judged_profiles(profiles),
    }
    return Evidence(frames, faults)


def _recent_readings(
    readings_of: RowsOfMonth, meters: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp, month: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """A month's readings, without the columns that would only take memory, and each series' duplicates."""
    readings, shown_from = readings_of(month), microseconds(meters.first_reading_at.clip(lower=start))
    rows, begins = series_rows(meters, readings), microseconds(readings.interval_start)
    minutes_left = (end.value // 1000 - begins) / 60e6
    inside = (rows >= 0) & (begins >= shown_from[rows]) & (readings.interval_minutes.to_numpy() <= minutes_left)
    inside &= ~(readings.known_at > end).to_numpy() & (begins < microseconds(meters.last_reading_end)[rows])
    readings, rows = readings[inside], rows[inside]
    names = {name: pd.Categorical(meters[name]).take(rows) for name in SERIES}
    kept = readings[["kwh"]].assign(export_kwh=readings.kwh.where(readings.direction == "export"), **names)
    return kept, np.bincount(rows, readings.duplicates, len(meters))
