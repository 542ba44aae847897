"""Open-Meteo's CSV and JSON."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells, Sheet, sheet_of_columns
from loadkin.ingest.limits import too_coarse
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.numbers import holds_numbers
from loadkin.ingest.tables.preamble import stated
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.weather_table import read_weather_table
from loadkin.ingest.tables.zone_names import fixed_zone

_LOCATION = ("latitude", "longitude", "utc_offset_seconds")
_BLOCKS = ("hourly", "minutely_15")
_TIME, _TEMPERATURE = r"time( \w+)?", r"temperature 2m\b.*"


def open_meteo_sheets(document: Any) -> list[Sheet] | None:
    """The hourly block of each location, laid out as in the CSV form. None for any other JSON."""
    places = document if isinstance(document, list) else [document]
    if not places or not all(isinstance(place, dict) and "utc_offset_seconds" in place for place in places):
        return None
    sheets = []
    for number, place in enumerate(places):
        name = next((name for name in _BLOCKS if isinstance(place.get(name), dict)), None)
        if name is None:
            raise too_coarse("a day or more")
        block, units = place[name], place.get(f"{name}_units")
        if len(
            {len(values) if isinstance(values, list) else -1 for values in block.values()} - {0}
        ) != 1 or not isinstance(block.get("time"), list):
            raise RefusedFileError("its hourly arrays are empty, or differ in length.\nDownload it again.")
        titles = [f"{key} ({units[key]})" if isinstance(units, dict) and key in units else key for key in block]
        columns = [
            Cells(pa.array(["" if each is None else str(each) for each in values], pa.string()))
            for values in block.values()
        ]
        preamble = [list(_LOCATION), [str(place.get(key, "")) for key in _LOCATION]]
        sheets.append(replace(sheet_of_columns(titles, columns, preamble), name=str(number) if len(places) > 1 else ""))
    return sheets


def is_open_meteo(table: RawTable) -> bool:
    return table.has(_TIME, _TEMPERATURE)


def read_open_meteo(table: RawTable, source: Source) -> list[Contents]:
    numbers = table.find("location id")
    if numbers is None:
        return [_read_location(table, source)]
    codes, texts = numbers.cells.distinct
    header = next((row for row in table.preamble if "latitude" in row), [])
    locations = []
    for code, number in enumerate(texts.to_pylist()):
        if number.isdecimal() and (codes == code).any():
            location_table = table.with_columns(column for column in table.columns if column is not numbers).take(
                np.flatnonzero(codes == code)
            )
            preamble = [header, *(row for row in table.preamble if row[:1] == [number])]
            locations.append(_read_location(replace(location_table, preamble=preamble), replace(source, sheet=number)))
    return locations


def _read_location(table: RawTable, source: Source) -> Contents:
    written = stated(table.preamble, "utc offset seconds") or ""
    offset = pd.to_numeric(re.sub(r",(?=0$|00$)", ".", written).replace("\u2212", "-"), errors="coerce")
    if abs(offset) <= 14 * 3600 and offset % 60 == 0:
        table = table.following(zone=fixed_zone(int(offset)))
    else:
        if re.search(r"\d", written) and not source.options.timezone:
            raise source.question(f'its UTC offset, "{written[:40]}" seconds, cannot be read.', timezone=("UTC",))
        table = table.following(likely_zone="UTC")
    if source.sheet.isdecimal():
        site = f"{source.fallback_id('site_id')}-{source.sheet}"
        source = replace(source, options=source.options.model_copy(update={"site_id": site}))
    is_mean = table.find(r"shortwave radiation\b(?! instant).*") is not None
    table = table.following(name="open_meteo", radiation_before_stamp=is_mean)
    runs = {days: read_weather_table(part, source) for days, part in _by_days_ahead(table, source).items()}
    weather = pd.concat([_issued_earlier(run.weather, days, source) for days, run in runs.items()], ignore_index=True)
    return replace(next(iter(runs.values())), weather=weather)


def _by_days_ahead(table: RawTable, source: Source) -> dict[int, RawTable]:
    """Splits a download from the Previous Runs API into a table for each lead time that has a temperature."""
    if named := (source.options.weather_columns or {}).get("air_temperature_c"):
        return {_days_ahead(table.named(named, "weather_columns", source)): table}
    temperatures = [c for c in table.columns if c.heading.matches(_TEMPERATURE) and holds_numbers(c.cells)]
    leads = sorted({_days_ahead(column) for column in temperatures})
    stamps = table.find(_TIME)
    parts = {
        days: table.with_columns(c for c in table.columns if c is stamps or _days_ahead(c) == days) for days in leads
    }
    return parts or {0: table}


def _days_ahead(column: RawColumn) -> int:
    match = re.search(r"\bprevious day ?(\d)\b", column.heading.plain)
    return int(match[1]) if match else 0


def _issued_earlier(weather: pd.DataFrame, days: int, source: Source) -> pd.DataFrame:
    if not days:
        return weather
    source.assume("Columns such as previous_day1 are forecasts, each issued that many days before its stamp.")
    return weather.assign(issued_at=weather.timestamp.dt.floor("h") - pd.Timedelta(days=days))
