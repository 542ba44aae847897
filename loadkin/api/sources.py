"""What a lake's ingest would make of the API's frames, in memory.

The frames go through the inbox's own reader, as plain Parquet files, so stamps, clock changes, intervals and repeats
mean just what they mean in a lake.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.api.arguments import in_own_words
from loadkin.api.frames import long_readings, long_weather, register_rows
from loadkin.errors import ArgumentError, RefusedFileError
from loadkin.features.dataset import MonthsInMemory
from loadkin.ingest.arrival import by_month, with_issue_times, without_future
from loadkin.ingest.merge import merge_readings, merge_registers, merge_weather
from loadkin.ingest.meters import NO_WEATHER, NO_ZONE, WeatherSites, describe_meters
from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Choices, Contents, OpenQuestionError, Source
from loadkin.ingest.spans import reading_spans
from loadkin.ingest.zones import Zones
from loadkin.quality.notices import Notice, about_clocks, about_named_meters, about_register, about_series, about_twins
from loadkin.schemas.source import METER_READINGS, REGISTER, WEATHER_READINGS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.shards import EVERY_METER, Shard
from loadkin.text import some_names

log = logging.getLogger(__name__)

_REMEDIES = {
    "timezone": 'Pass timezone=, such as "Europe/London", or give the stamps a zone.',
    "interval_minutes": "Add a column interval_minutes.",
    "date_order": "Convert the stamps with pandas.to_datetime(dayfirst=...).",
}
_AS_ASKED = "Stamps have no offset, and are read in"  # The caller has named that zone.
_OWN_WORDS = {
    NO_ZONE: "It has no time zone, so its days are UTC days. Pass timezone=, or give one in meters=.",
    NO_WEATHER: "No weather was given, so it is forecast without.",
}


class _Frame(Source):
    def question(
        self, doubt: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        remedy = next((_REMEDIES[key] for key in choices if key in _REMEDIES), "Mend the frame.")
        return OpenQuestionError(f"{in_own_words(doubt)}\n{remedy}")


@dataclass(frozen=True)
class Sources:
    meters: pd.DataFrame
    """Rows of `meters`."""
    spans: pd.DataFrame
    """Rows of `series_spans`, without the month."""
    readings: MonthsInMemory
    weather: MonthsInMemory
    notices: list[Notice]

    @classmethod
    def of(cls, readings: Any, weather: Any, meters: Any, settings: Settings, now: pd.Timestamp) -> "Sources":
        register = {}
        if meters is not None:
            rows = _read(register_rows(meters), _Frame("meters"), "register").register
            register = merge_registers([REGISTER.conform(rows)])
        frame = long_readings(readings)
        zones = Zones.of(register, settings.timezone or _zone_of(frame, readings))
        load = _monthly_readings(frame, zones, now)
        hours, sites = _monthly_weather(weather, zones, now)
        spans = pd.concat(reading_spans(rows, zones.default, _is_artificial(readings)) for rows in load.parts.values())
        weather_sites = WeatherSites.of([(sites, _is_artificial(weather))], register)
        if own := weather is not None and weather.attrs.get("meter_sites"):  # As `read` found them beside the load.
            weather_sites = weather_sites.with_own(own, general=set(sites))
        described = describe_meters(spans, register, weather_sites, settings).to_pandas()
        if described.empty:
            raise ArgumentError("settings: every meter is retired.")
        described["warnings"] = [[_OWN_WORDS.get(text, text) for text in own] for own in described.warnings]
        known = set(spans.meter_id)
        notices = [
            *about_named_meters(settings, known, "settings"),
            *about_register(register, known, "meters"),
            *about_clocks(described, now),
            *about_twins(set(described.meter_id)),
        ]
        return cls(described, spans, load, hours, notices)

    def readings_of(self, month: str, shard: Shard = EVERY_METER) -> pd.DataFrame:
        rows = self.readings.only(shard).read(month)
        return merge_readings(rows, np.zeros(len(rows), np.int8))

    def weather_of(self, month: str) -> pd.DataFrame:
        return merge_weather(self.weather.read(month).to_pandas())

    def log_warnings(self) -> None:
        """Of what had to be assumed about the meters, but for the plain fact that no weather was given."""
        for notice in (*self.notices, *about_series(self.meters, "warnings")):
            if notice.text != _OWN_WORDS[NO_WEATHER]:
                log.warning("%s", notice)


def _monthly_readings(frame: pd.DataFrame, zones: Zones, now: pd.Timestamp) -> MonthsInMemory:
    rows = _read(frame.drop(columns="known_at", errors="ignore"), _Frame("readings", zones=zones), "readings").readings
    if "known_at" in frame:
        rows = _with_known_at(rows, frame)
    source = _Frame("readings")
    begun, _ = without_future(rows, now, source)
    if begun.empty:
        raise ArgumentError("readings: all are dated in the future.\nCheck their stamps.")
    if len(begun) < len(rows):
        count, names = f"{len(rows) - len(begun):,}", some_names(rows.meter_id[rows.interval_start > now])
        log.warning("readings: those dated in the future are left out: %s. Check the stamps of %s.", count, names)
    return MonthsInMemory(METER_READINGS, dict(by_month(METER_READINGS, begun, "interval_start")))


def _monthly_weather(weather: Any, zones: Zones, now: pd.Timestamp) -> tuple[MonthsInMemory, dict[str, Any]]:
    """With the place of each site, where that is known."""
    if weather is None:
        return MonthsInMemory(WEATHER_READINGS), {}
    source = _Frame("weather", zones=zones)
    contents = _read(long_weather(weather), source, "weather")
    rows = with_issue_times(contents.weather, now, source)
    sites = {site: contents.places.get(site) for site in rows.site_id.unique()}
    return MonthsInMemory(WEATHER_READINGS, dict(by_month(WEATHER_READINGS, rows, "timestamp"))), sites


def _read(frame: pd.DataFrame, source: Source, part: str) -> Any:
    """The `Contents` that the reader finds, which must have this `part`."""
    zoned = {name: column.dt.tz_convert("UTC") for name, column in frame.select_dtypes("datetimetz").items()}
    mixed = {name: column.astype("string") for name, column in frame.items() if column.dtype == object}
    try:
        contents: Contents = read_file(frame.assign(**zoned, **mixed).to_parquet(index=False), source)
    except RefusedFileError as error:
        cause, _, remedy = str(error).partition("\n")
        remedy = remedy if isinstance(error, OpenQuestionError) else ""  # The others are about files.
        raise ArgumentError(f"{source.path}: {cause}\n{remedy}".strip()) from error.__cause__
    if getattr(contents, part) is None:
        raise ArgumentError(f"{source.path}: it cannot be read as {part}.\nSee help(loadkin.forecast) for its columns.")
    for sentence in source.findings.assumptions:
        log.log(logging.INFO if sentence.startswith(_AS_ASKED) else logging.WARNING, "%s: %s", source.path, sentence)
    return contents


def _with_known_at(rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """`read` marks energy that was spread over a gap in a running total, which no forecast in that gap may see."""
    late = frame.dropna(subset="known_at")
    if len(late) and not all(isinstance(late[name].dtype, pd.DatetimeTZDtype) for name in ("timestamp", "known_at")):
        raise ArgumentError("readings: with a column known_at, both it and the stamps must be times with a zone.")
    key = [name for name in SERIES if name in late]
    starts, known_at = (pd.to_datetime(late[name], utc=True) for name in ("timestamp", "known_at"))
    late = late[key].astype(str).assign(interval_start=starts, known_at=known_at)
    late = late.groupby([*key, "interval_start"], as_index=False).known_at.max()
    return rows.drop(columns="known_at", errors="ignore").astype(dict.fromkeys(key, str)).merge(late, "left")


def _zone_of(frame: pd.DataFrame, given: Any) -> str | None:
    """The named zone of the stamps, or the one that `read` was given. UTC is how stamps are kept, and no clock."""
    zone = getattr(frame.timestamp.dtype, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # Of zoneinfo, or of pytz.
    return name if name not in (None, "UTC") else given.attrs.get("timezone")


def _is_artificial(given: Any) -> bool:
    """As `read` found it: simulated load, or typical-year weather."""
    return given is not None and bool(given.attrs.get("artificial"))
