"""Cleans and validates in memory, by the functions that a lake's stages call."""

import logging
from dataclasses import replace

import pandas as pd

from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.features.dataset import PROFILE_COLUMNS, Dataset, MonthsInMemory
from loadkin.quality.judging import Judge
from loadkin.quality.levels import daily_levels
from loadkin.quality.months import clean_load_months, clean_weather_months, cleaning_end, months_reached
from loadkin.quality.notices import about_series
from loadkin.quality.units import find_unit_changes
from loadkin.quality.zeros import since_first_load
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.settings import Settings
from loadkin.times import month_span

log = logging.getLogger(__name__)


def cleaned(sources: Sources, settings: Settings, issue_time: pd.Timestamp, data_end: pd.Timestamp) -> Dataset:
    meters, end = since_first_load(sources.meters, issue_time), cleaning_end(sources.meters, data_end)
    units = find_unit_changes(daily_levels(sources.spans, meters, issue_time), settings.quality)
    months = [month for month in months_reached(sources.readings.parts) if month_span(month)[0] < end]
    load = clean_load_months(
        sources.readings_of, meters, units, settings.quality, settings.forecast.step_minutes, end, months
    )
    weather = clean_weather_months(sources.weather_of, data_end, months_reached(sources.weather.parts))
    return Dataset(
        meters,
        MonthsInMemory(CLEAN_LOAD, dict(load)),
        MonthsInMemory(CLEAN_WEATHER, dict(weather)),
        issue_time,
        settings.forecast.horizon_hours,
    )


def validated(dataset: Dataset, sources: Sources, settings: Settings) -> tuple[Dataset, pd.DataFrame]:
    """The dataset with its verdicts, and those as rows of `meter_profiles` with each meter's `warnings`."""
    judge = Judge(settings.quality, lambda shard: shard.of(sources.spans), sources.readings_of, sources.weather_of)
    profiles = METER_PROFILES.conform(judge.judge(dataset, InProcess()).profiles).to_pandas()
    verdicts = profiles.assign(reasons=profiles.reasons.map(list), warnings=dataset.meters.warnings)
    for notice in about_series(profiles, "doubts"):
        log.warning("%s", notice)
    return replace(dataset, profiles=profiles[PROFILE_COLUMNS]), verdicts
