"""What the expectations are checked on: the recent readings and weather, and the profile of each series and site."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset
from loadkin.quality.levels import daily_levels
from loadkin.quality.meter_changes import describe_changes
from loadkin.quality.months import ReadingsOfMonth, WeatherOfMonth
from loadkin.quality.profile import QualityProfiles, SiteWeather, profile_series, site_profiles
from loadkin.quality.readings import Readings
from loadkin.quality.units import find_unit_changes
from loadkin.schemas.table import SERIES, keys_of
from loadkin.settings.quality import QualitySettings
from loadkin.text_columns import categorical
from loadkin.times import DAY, in_span, microseconds, months_between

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
    dataset: Dataset, spans: pd.DataFrame, readings_of: ReadingsOfMonth, schedule: Schedule, settings: QualitySettings
) -> ValidationInputs:
    """`spans` are the rows of `series_spans`."""
    start, end = window_start(dataset.issue_time, settings), dataset.issue_time
    levels = daily_levels(spans, dataset.meters, end)
    profiled = profile_series(dataset, settings, start, schedule, levels)
    readings, counts = _recent_readings(readings_of, dataset.meters, start, end)
    changes = describe_changes(dataset.meters, find_unit_changes(levels, settings), profiled.faults, end)
    only_zeros = [int(len(levels[key].kw) > 0 and not levels[key].kw.any()) for key in keys_of(dataset.meters)]
    series = pd.concat([profiled.series, changes, pd.DataFrame(counts | {"only_zeros": only_zeros})], axis="columns")
    return ValidationInputs(readings, replace(profiled, series=series))


def weather_inputs(
    weather_of: WeatherOfMonth,
    sites: Iterable[Mapping[str, SiteWeather]],
    issue_time: pd.Timestamp,
    settings: QualitySettings,
) -> dict[str, pd.DataFrame]:
    """Named as in `Expected.frame`. `sites` are those of every shard."""
    start = window_start(issue_time, settings)
    weather = pd.concat([weather_of(month) for month in months_between(start, issue_time)])
    issued = microseconds(weather.issued_at) <= issue_time.value // 1000
    recent = in_span(weather.timestamp, start, issue_time) & issued
    return {"weather": weather[recent], "sites": site_profiles(sites)}


def _recent_readings(
    readings_of: ReadingsOfMonth, meters: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The readings without the columns that would only take memory, and each series' duplicates and repeats."""
    months, counts = [], {name: np.zeros(len(meters), np.int64) for name in _COUNTS}
    for merged in map(readings_of, months_between(start, end)):
        readings = Readings.of(merged, meters)
        inside = (readings.begins >= start.value // 1000) & (readings.known_at <= end.value // 1000)
        months.append((readings.rows[inside], readings.kwh[inside], readings.exported[inside]))
        for name, count in counts.items():
            np.add.at(count, readings.rows[inside], merged[name].to_numpy()[readings.places[inside]])
    rows, kwh, exported = map(np.concatenate, zip(*months, strict=True))
    names = {name: categorical(meters[name], rows) for name in SERIES}
    return pd.DataFrame({"kwh": kwh, "export_kwh": np.where(exported, kwh, np.nan), **names}), counts
