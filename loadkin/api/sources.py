"""What a lake's ingest and cleaning would make of the API's frames, in memory."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.api.bills import bill_rows
from loadkin.api.calendars import calendar_rows, register_of
from loadkin.api.covariates import rows_of, split_covariates
from loadkin.api.frames import Frames, long_readings, long_weather
from loadkin.api.typed import reading_rows, weather_rows
from loadkin.errors import ArgumentError
from loadkin.events.matching import matched_columns
from loadkin.events.schedule import Schedule
from loadkin.features.dataset import CovariateTable, Dataset, MonthsInMemory
from loadkin.forecasting.covariates import match_covariates
from loadkin.forecasting.steps import Inputs
from loadkin.ingest.arrival import by_month, with_issue_times
from loadkin.ingest.bills.meters import describe_billed
from loadkin.ingest.merge import WEATHER_KEY, merge_readings, merge_weather
from loadkin.ingest.meters import NO_WEATHER, NO_ZONE, WeatherSites, describe_meters
from loadkin.ingest.source import Source
from loadkin.ingest.spans import reading_spans
from loadkin.ingest.zones import Zones
from loadkin.longterm.bills import Bills
from loadkin.quality.levels import daily_levels
from loadkin.quality.months import clean_load_months, cleaning_end, months_reached
from loadkin.quality.notices import (
    Notice,
    about_clocks,
    about_holidays,
    about_named_meters,
    about_register,
    about_series,
    about_twins,
)
from loadkin.quality.units import conversions_between, find_unit_changes
from loadkin.quality.validator import Validator
from loadkin.quality.weather import hourly_weather
from loadkin.quality.zeros import since_first_load
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER
from loadkin.schemas.source import METER_READINGS, SERIES_SPANS, WEATHER_READINGS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.shards import EVERY_METER, Shard
from loadkin.text import some_names
from loadkin.times import in_span, month_span

log = logging.getLogger(__name__)

_OWN_WORDS = {
    NO_ZONE: "It has no time zone, so its days are UTC days. Pass timezone=, or give one in meters=.",
    NO_WEATHER: "No weather was given, so it is forecast without.",
}


@dataclass(frozen=True)
class Remembered:
    """What a fitted model knows of the meters, so that it need not be passed again."""

    register: Mapping[str, dict] = field(default_factory=dict)
    timezone: str | None = None
    """The clock of readings that name none."""
    calendar: pd.DataFrame | None = None
    series: pd.DataFrame | None = None
    """The series in the columns that a calendar or a covariate can name."""
    covariates: pd.DataFrame = field(default_factory=COVARIATES.empty_frame)
    """The rows of `covariates` for the past of the donors that it keeps."""


@dataclass(frozen=True)
class Sources:
    settings: Settings
    meters: pd.DataFrame
    """Rows of `meters`."""
    spans: pd.DataFrame
    """Rows of `series_spans`, which are not cut into months."""
    readings: MonthsInMemory
    weather: pd.DataFrame
    """Rows of `weather_readings`, one for each site, time and issue time."""
    calendar: pd.DataFrame
    to_remember: Remembered
    notices: list[Notice]
    covariates: CovariateTable
    bills: Bills
    fitted_series: pd.DataFrame | None = None
    """The series that a fitted model was given, in the columns that a calendar can name."""

    @classmethod
    def of(
        cls, frames: Frames, settings: Settings, now: pd.Timestamp, remembered: Remembered | None = None
    ) -> "Sources":
        given, earlier = register_of(frames.meters), remembered or Remembered()
        register = {**earlier.register, **{name: earlier.register.get(name, {}) | row for name, row in given.items()}}
        named, only_named = settings.forecast.covariates, remembered is not None
        frames, covariate_frames = split_covariates(frames, named, _columns_of(register), only_named=only_named)
        if names := tuple(dict.fromkeys([*named, *(name for given in covariate_frames for name in given.names)])):
            settings = with_fields(settings, "forecast", covariates=names)
        frame, weather = None if frames.readings is None else long_readings(frames.readings), frames.weather
        zones = Zones.of(register, settings.timezone or _zone_of(frame, frames.readings) or earlier.timezone)
        load = MonthsInMemory(METER_READINGS) if frame is None else _monthly_readings(frame, zones, now)
        hours, sites = _weather(weather, zones, now)
        simulated = _is_artificial(frames.readings)
        spans = SERIES_SPANS.empty_frame()
        if load.parts:
            spans = reading_spans(pa.concat_tables(load.parts.values()), zones.default, simulated)
        weather_sites = WeatherSites.of([(sites, _is_artificial(weather))], register)
        if beside_load := weather is not None and weather.attrs.get("meter_sites"):  # As `read` found them.
            weather_sites = weather_sites.with_own(beside_load, general=set(sites))
        empty = () if frame is None else _with_a_blank(frame)
        meters = describe_meters(spans, register, weather_sites, settings, empty).to_pandas()
        bill_table, elsewhere = bill_rows(frames.bills), set(() if earlier.series is None else earlier.series.meter_id)
        on_the_clock = settings.model_copy(update={"timezone": zones.default})
        billed, notes = describe_billed(bill_table, meters, register, weather_sites, on_the_clock, elsewhere)
        bills = Bills(bill_table, billed.to_pandas())
        if meters.empty and not bills:
            if frame is None and bill_table.empty:
                raise ArgumentError("readings: there are none.\nPass some, or bills=, or meters= with annual_kwh.")
            raise ArgumentError("settings: every meter is retired.")
        for rows in (meters, bills.meters):
            rows["warnings"] = [[_OWN_WORDS.get(text, text) for text in texts] for texts in rows.warnings]
        known = set(spans.meter_id)
        billed_only = set(bills.meters.meter_id) - known
        notices = [
            *(Notice("register", ("meters",), note) for note in notes),
            *about_series(bills.meters, "warnings"),
            *(() if remembered else about_named_meters(settings, known | billed_only, "settings")),
            *about_register(
                {name: row for name, row in given.items() if name not in billed_only},
                known - (earlier.register.keys() - given.keys()),
                "meters",
            ),
            *(about_clocks(meters, now) if len(meters) else ()),
            *about_twins(set(meters.meter_id)),
            *(() if remembered else about_holidays(meters)),
        ]
        covariates = _covariates(names, rows_of(covariate_frames, zones), meters, earlier)
        calendar, to_remember = calendar_rows(frames.calendar), Remembered(register, zones.default)
        if frames.calendar is None and earlier.calendar is not None:
            calendar = earlier.calendar
        return cls(
            settings, meters, spans, load, hours, calendar, to_remember, notices, covariates, bills, earlier.series
        )

    @cached_property
    def series(self) -> pd.DataFrame:
        """Rows of `meters`, with those of the series that have only bills or an annual figure."""
        return self.bills.with_meters(self.meters)

    @cached_property
    def schedule(self) -> Schedule:
        """Matches events against the whole portfolio, since among a few meters a real column could pass for a note."""
        if self.calendar.empty:
            return Schedule()
        portfolio = pd.concat([matched_columns(self.series), self.fitted_series])
        return Schedule.of(self.calendar, portfolio.drop_duplicates(SERIES, ignore_index=True))

    def inputs(self) -> Inputs:
        validator = Validator(
            self.settings.quality, lambda shard: shard.of(self.spans), self.readings_of, self.weather_of, self.schedule
        )
        return Inputs(self.meters, self.calendar, self.cleaned, validator, self.bills)

    def readings_of(self, month: str, shard: Shard = EVERY_METER) -> pa.Table:
        rows = self.readings.only(shard).read(month)
        return merge_readings(rows, np.zeros(len(rows), np.int8))

    def weather_of(self, month: str) -> pd.DataFrame:
        return self.weather[in_span(self.weather.timestamp, *month_span(month))]

    def cleaned(self, issue_time: pd.Timestamp, data_end: pd.Timestamp) -> Dataset:
        """Returns the dataset, cleaned by what is known at the issue time.

        A backtest asks for each day, and is mostly given what it had before.
        """
        meters = since_first_load(self.meters, issue_time)
        load = self._clean_load(meters, issue_time, data_end) if len(meters) else {}
        weather = self._reused(
            CLEAN_WEATHER.name,
            data_end,
            lambda: by_month(CLEAN_WEATHER, hourly_weather(self.weather, data_end), "interval_start"),
        )
        cleaned = MonthsInMemory(CLEAN_LOAD, load), MonthsInMemory(CLEAN_WEATHER, weather)
        return Dataset(meters, *cleaned, issue_time, self.settings.forecast.horizon_hours, covariates=self.covariates)

    def _clean_load(self, meters: pd.DataFrame, issue_time: pd.Timestamp, data_end: pd.Timestamp) -> dict:
        quality, minutes = self.settings.quality, self.settings.forecast.step_minutes
        end = cleaning_end(self.meters, data_end)
        units = find_unit_changes(daily_levels(self.spans, meters, issue_time), quality)
        months = [month for month in months_reached(self.readings.parts) if month_span(month)[0] < end]
        return self._reused(
            CLEAN_LOAD.name,
            (end, meters.first_reading_at.tolist(), conversions_between(units, meters.first_reading_at.min(), end)),
            partial(clean_load_months, self.readings_of, meters, units, self.schedule, quality, minutes, end, months),
        )

    def log_warnings(self) -> None:
        """Logs what had to be assumed about the meters, but for the plain fact that no weather was given."""
        for notice in (*self.notices, *about_series(self.meters, "warnings")):
            if notice.text != _OWN_WORDS[NO_WEATHER]:
                log.warning("%s", notice)

    @cached_property
    def _last_cleaned(self) -> dict[str, tuple[object, dict]]:
        return {}

    def _reused(self, table: str, made_from: object, clean: Callable[[], Any]) -> dict:
        if table not in self._last_cleaned or self._last_cleaned[table][0] != made_from:
            self._last_cleaned[table] = made_from, dict(clean())
        return self._last_cleaned[table][1]


def _monthly_readings(frame: pd.DataFrame, zones: Zones, now: pd.Timestamp) -> MonthsInMemory:
    rows = reading_rows(frame, zones)
    if (future := rows.interval_start.array > now).all():
        raise ArgumentError("readings: all are dated in the future.\nCheck their stamps.")
    if future.any():
        count, names = f"{future.sum():,}", some_names(rows.meter_id[future])
        log.warning("readings: those dated in the future are left out: %s. Check the stamps of %s.", count, names)
        rows = rows[~future]
    return MonthsInMemory(METER_READINGS, dict(by_month(METER_READINGS, rows, "interval_start")))


def _with_a_blank(frame: pd.DataFrame) -> set[str]:
    """The meters that have a row without a value."""
    return {name.strip() for name in frame.meter_id.array[frame.kwh.array.isna()].dropna().unique()}


def _weather(weather: Any, zones: Zones, now: pd.Timestamp) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Returns the weather, and the place of each site, where that is known."""
    if weather is None:
        return WEATHER_READINGS.empty_frame(), {}
    rows, places = weather_rows(long_weather(weather), zones)
    rows = with_issue_times(rows, now, Source("weather"))
    sites = {site: places.get(site) for site in rows.site_id.unique()}
    return merge_weather(rows) if rows.duplicated(WEATHER_KEY).any() else rows, sites


def _covariates(
    names: tuple[str, ...], rows: pd.DataFrame, meters: pd.DataFrame, earlier: Remembered
) -> CovariateTable:
    if not names:
        return CovariateTable()
    if len(kept := earlier.covariates[earlier.covariates.name.isin(rows.name.unique())]):
        rows = pd.concat([kept, rows], ignore_index=True)
    portfolio = pd.concat([matched_columns(meters), earlier.series]).drop_duplicates(SERIES, ignore_index=True)
    months = dict(by_month(COVARIATES, rows, "interval_start"))
    return match_covariates(names, MonthsInMemory(COVARIATES, months), months, portfolio)


def _columns_of(register: Mapping[str, dict]) -> set[str]:
    labels = {row["labels"] for row in register.values() if "labels" in row}
    return {name for text in labels for name in json.loads(text)}


def _zone_of(frame: pd.DataFrame | None, given: Any) -> str | None:
    """The named zone of the stamps, or the one that `read` was given. UTC is how stamps are kept, and no clock."""
    if frame is None:
        return None
    zone = getattr(frame.timestamp.dtype, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # Of zoneinfo, or of pytz.
    return name if name not in (None, "UTC") else given.attrs.get("timezone")


def _is_artificial(given: Any) -> bool:
    """Says whether the frame is artificial, as `read` found it: simulated load, or typical-year weather."""
    return given is not None and bool(given.attrs.get("artificial"))
