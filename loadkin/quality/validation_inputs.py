"""What the expectations are checked on: the recent readings and weather, and the profile of each series and site."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset
from loadkin.quality.hourly import microseconds
from loadkin.quality.levels import daily_levels
from loadkin.quality.meter_changes import describe_changes
from loadkin.quality.months import RowsOfMonth
from loadkin.quality.profile import QualityProfiles, SiteWeather, profile_series, site_profiles
from loadkin.quality.units import find_unit_changes
from loadkin.schemas.table import SERIES, keys_of, series_rows
from loadkin.settings.quality import QualitySettings
from loadkin.times import DAY, months_between

_COUNTS = ("duplicates", "repeats")


@dataclass(frozen=True)
class ValidationInputs:
    """What is validated of the series of one shard."""

    readings: pd.DataFrame
    profiles: QualityProfiles
    """The profiles, with every figure of each series that one shard can tell."""


def window_start(issue_time: pd.Timestamp, settings: QualitySettings) -> pd.Timestamp:
    """The window moves by whole days, so that the passing of an hour does not call for a validation."""
    return (issue_time - settings.window_days * DAY).ceil("D")


def gather_inputs(
    dataset: Dataset, spans: pd.DataFrame, readings_of: RowsOfMonth, schedule: Schedule, settings: QualitySettings
) -> ValidationInputs:
    """`spans` are the rows of `series_spans`."""
    start, end = window_start(dataset.issue_time, settings), dataset.issue_time
    levels = daily_levels(spans, dataset.meters, end)
    profiled = profile_series(dataset, settings, start, schedule, levels)
    recent = (_recent_readings(readings_of(month), dataset.meters, start, end) for month in months_between(start, end))
    readings, counts = zip(*recent, strict=True)
    changes = describe_changes(dataset.meters, find_unit_changes(levels, settings), profiled.faults, end)
    series = profiled.series.join(changes).assign(
        **dict(zip(_COUNTS, np.sum(counts, axis=0).astype(np.int64), strict=True)),
        only_zeros=[int(len(levels[key].kw) > 0 and not levels[key].kw.any()) for key in keys_of(dataset.meters)],
    )
    return ValidationInputs(pd.concat(readings, ignore_index=True), replace(profiled, series=series))


def weather_inputs(
    weather_of: RowsOfMonth,
    sites: Iterable[Mapping[str, SiteWeather]],
    issue_time: pd.Timestamp,
    settings: QualitySettings,
) -> dict[str, pd.DataFrame]:
    """Named as in `Expected.frame`. `sites` are those of every shard."""
    start = window_start(issue_time, settings)
    weather = pd.concat([weather_of(month) for month in months_between(start, issue_time)])
    recent = weather.timestamp.between(start, issue_time, "left") & ~(weather.issued_at > issue_time)
    return {"weather": weather[recent], "sites": site_profiles(sites)}


def _recent_readings(
    readings: pd.DataFrame, meters: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp
) -> tuple[pd.DataFrame, np.ndarray]:
    """A month's readings, without the columns that would only take memory, and each series' duplicates and repeats."""
    shown_from = microseconds(meters.first_reading_at.clip(lower=start))
    rows, begins = series_rows(meters, readings), microseconds(readings.interval_start)
    minutes_left = (end.value // 1000 - begins) / 60e6
    inside = (rows >= 0) & (begins >= shown_from[rows]) & (readings.interval_minutes.to_numpy() <= minutes_left)
    inside &= ~(readings.known_at > end).to_numpy() & (begins < microseconds(meters.last_reading_end)[rows])
    rows, kwh = rows[inside], readings.kwh.to_numpy()[inside]
    exported = np.where((readings.direction == "export").to_numpy(bool)[inside], kwh, np.nan)
    names = {name: pd.Categorical(meters[name]).take(rows) for name in SERIES}
    kept = pd.DataFrame({"kwh": kwh, "export_kwh": exported, **names})
    return kept, np.array([np.bincount(rows, readings[name].to_numpy()[inside], len(meters)) for name in _COUNTS])
