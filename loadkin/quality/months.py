"""Cleaning a month at a time, so that memory stays low and a new day need not touch the old ones."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.events.schedule import Schedule
from loadkin.quality.cleaning import CONTEXT_DAYS, clean_hours
from loadkin.quality.hourly import HourlySums
from loadkin.quality.readings import Readings
from loadkin.quality.subhourly import IntervalSums, step_loads
from loadkin.quality.units import UnitChanges, conversions_between, unit_factors
from loadkin.quality.weather import REACH_HOURS, hourly_weather
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.table import SERIES, SeriesKey, arrow_column, keys_of
from loadkin.settings.quality import QualitySettings
from loadkin.times import DAY, HOUR, hour_offsets, in_span, month_key, month_span, months_between

ReadingsOfMonth = Callable[[str], pa.Table]
"""A function from `YYYY-MM` to that month's readings, with the overlaps between files settled."""
WeatherOfMonth = Callable[[str], pd.DataFrame]
CLEANED_COLUMNS = [*SERIES, "timezone", "hour_offset_minutes", "first_reading_at", "last_reading_end"]
"""The columns of `meters` that cleaning reads."""


def months_reached(months: Iterable[str]) -> list[str]:
    """These months, and the one after each, which its last rows can run into."""
    return sorted({reached for month in months for reached in (month, month_key(month_span(month)[1]))})


def cleaning_end(meters: pd.DataFrame, data_end: pd.Timestamp) -> pd.Timestamp:
    """Once the readings have ended, the passing of time changes nothing."""
    return min(data_end, meters.last_reading_end.max().ceil("h"))


def load_span(month: str, settings: QualitySettings, end: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The hours that go into a month: what its flags look back on, and those that can close its last gap."""
    first, last = month_span(month)
    return first - CONTEXT_DAYS * DAY, min(last + (settings.fill_hours + 2) * HOUR, end)


def weather_span(month: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The hours that go into a month."""
    first, last = month_span(month)
    return first - REACH_HOURS * HOUR, last + REACH_HOURS * HOUR


def clean_load_months(
    readings_of: ReadingsOfMonth,
    series: pd.DataFrame,
    units: Mapping[SeriesKey, UnitChanges],
    schedule: Schedule,
    settings: QualitySettings,
    step_minutes: int,
    end: pd.Timestamp,
    months: Iterable[str],
) -> Iterator[tuple[str, pa.Table]]:
    """Rows of `clean_load` for each of these months, which rise and begin before the `cleaning_end`.

    `series` are rows of `meters`, whose order the result has.
    """
    in_arrow, offsets = pa.table({name: arrow_column(series[name]) for name in CLEANED_COLUMNS}), hour_offsets(series)
    real_steps = [row for row, (meter_id, _) in enumerate(keys_of(series)) if meter_id in settings.real_steps]

    @lru_cache(maxsize=3)
    def sums_of(month: str) -> tuple[HourlySums, IntervalSums | None]:
        (first, last), readings = month_span(month), Readings.of(readings_of(month), in_arrow)
        hours = (last - first) // HOUR
        steps = IntervalSums.of(readings, series, first - HOUR, hours + 3, step_minutes) if step_minutes < 60 else None
        return HourlySums.of(readings, offsets, first - HOUR, hours + 2), steps

    for month in months:
        span = load_span(month, settings, end)
        hourly, steps = zip(*(sums_of(name) for name in months_between(*span)), strict=True)
        to_kwh = partial(unit_factors, span[0], series, conversions_between(units, *span))
        in_event = excluded = None
        if schedule or schedule.exclusions:
            times = pd.date_range(*span, freq="h", inclusive="left")
            in_event, excluded = schedule.touched(series, times), schedule.exclusions.touched(series, times)
        hours = clean_hours(HourlySums.joined(hourly, *span), settings, to_kwh, real_steps, in_event, excluded)
        if step_minutes < 60:
            valid = np.where(np.isnan(hours.kwh), np.nan, hours.measured_kwh)
            hours = replace(hours, step_kwh=step_loads(steps, hours.start, valid))
        yield month, hours.table(in_arrow, offsets, *month_span(month))


def clean_weather_months(
    weather_of: WeatherOfMonth, data_end: pd.Timestamp, months: Iterable[str]
) -> Iterator[tuple[str, pa.Table]]:
    """Rows of `clean_weather`. They go on past `data_end`, as observed weather stands in where none is forecast."""
    read = lru_cache(maxsize=3)(weather_of)
    for month in months:
        span = weather_span(month)
        rows = pd.concat([read(name) for name in months_between(*span)], ignore_index=True)
        hours = hourly_weather(rows[in_span(rows.timestamp, *span)], data_end)
        yield month, CLEAN_WEATHER.conform(hours[in_span(hours.interval_start, *month_span(month))])
