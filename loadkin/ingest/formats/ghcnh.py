"""NOAA's Global Historical Climatology Network hourly (GHCNh), as pipe-separated text or Parquet.

A row is one report, in UTC and metric units. Beside each value stand its quality code and the source that set it.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells, Sheet
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.header import table_at
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.weather_beside_load import says_load
from loadkin.ingest.tables.weather_table import read_weather_table

# The headings that Loadkin's reader of weather tables knows them by.
_TITLES = {
    "temperature": "air_temperature_c",
    "dew_point_temperature": "dew_point_c",
    "relative_humidity": "relative_humidity_pct",
    "wind_speed": "wind_speed_m_s",
    "sea_level_pressure": "pressure_hpa",
    "station_level_pressure": "pressure_hpa",
}
_TIME_PARTS = ("year", "month", "day", "hour", "minute")

# From Table 3 of GHCNh's documentation. Any other code is suspect or erroneous, or names a check that was failed.
_VALID = ("", "Null", "0", "1", "4", "5", "9")
_ACCEPTED_BY_VALIDATOR = ("A", "I", "M", "P", "R")  # Not C and U, which also name failed checks.
_SOURCES_WITH_VALIDATORS = ("313", "314", "315", "322", "335", "343", "344", "346")
_SOURCES_WHERE_5_IS_REMOVED = ("220", "221", "222", "223", "347", "348")
_SOURCE_WHERE_1_IS_AN_ISSUE = "345"  # In its humidity and wind speed.


def read_ghcnh(sheet: Sheet, source: Source) -> Contents | None:
    number = sheet.header_row or 0
    titles = {title.lower() for row in sheet.top[number : number + 1] for title in row}
    if not (
        titles >= {"temperature", "temperature_quality_code", "temperature_source_code"}
        and titles & {"station", "station_id"}
        and ("date" in titles or titles >= set(_TIME_PARTS))
    ):
        return None
    if any(says_load(read_heading(title)) for title in titles):  # Someone has joined it to their readings.
        return None
    whole = table_at(sheet, number + 1, sheet.top[number], number)
    named = {column.title.lower(): column for column in whole.columns}
    station = named.get("station") or named["station_id"]
    columns = [
        replace(station, title="site_id"),
        replace(named["date"], title="timestamp") if "date" in named else _stamps(named),
        *(named[title] for title in ("latitude", "longitude") if title in named),
        *_valid_variables(named, source),
    ]
    reports = np.flatnonzero(~_among(station, [station.title]))  # The header is repeated where files were joined.
    table = RawTable(columns, separator=whole.separator, first_row=whole.first_row).take(reports)
    contents = read_weather_table(table.following(name="ghcnh", zone="UTC"), source)
    whole.report_columns(source)
    return contents


def _stamps(named: dict[str, RawColumn]) -> RawColumn:
    parts = tuple(named[title] for title in _TIME_PARTS)
    year, month, day, hour, minute = (pd.Series(_texts(part), dtype=str).str.zfill(2) for part in parts)
    codes, texts = pd.factorize(year + "-" + month + "-" + day + "T" + hour + ":" + minute)
    return RawColumn("timestamp", Cells.coded(codes, list(texts)), parts[0].place, parts=parts)


def _valid_variables(named: dict[str, RawColumn], source: Source) -> list[RawColumn]:
    """Returns the weather columns without their flagged values. Pressure at sea level is preferred, as in ISD-Lite."""
    variables: dict[str, RawColumn] = {}
    for variable, title in _TITLES.items():
        if variable not in named or title in variables:
            continue
        column = named[variable]
        given = ~_among(column, ["", "Null", "-9999", column.title])
        valid = given & _is_valid(variable, named)
        if flagged := int((given & ~valid).sum()):
            source.assume(f"Left out {flagged:,} value(s) of {variable} that NOAA's quality control flagged.")
        if valid.any():
            codes, texts = column.cells.distinct
            cells = Cells.coded(np.where(valid, codes, len(texts)), [*texts.to_pylist(), ""])
            variables[title] = replace(column, title=title, cells=cells)
        elif variable == "temperature":
            raise RefusedFileError(
                "it has no temperature that passed NOAA's quality control.\nDownload another station or year."
            )
    return list(variables.values())


def _is_valid(variable: str, named: dict[str, RawColumn]) -> np.ndarray | bool:
    quality, origin = (named.get(f"{variable}_{kind}_code") for kind in ("quality", "source"))
    if quality is None or origin is None:
        return quality is None or _among(quality, _VALID)
    valid = _among(quality, _VALID) | _among(quality, _ACCEPTED_BY_VALIDATOR) & _among(origin, _SOURCES_WITH_VALIDATORS)
    valid &= ~(_among(quality, ["5"]) & _among(origin, _SOURCES_WHERE_5_IS_REMOVED))
    if variable in ("relative_humidity", "wind_speed"):
        valid &= ~(_among(quality, ["1"]) & _among(origin, [_SOURCE_WHERE_1_IS_AN_ISSUE]))
    return valid


def _among(column: RawColumn, wanted: Collection[str]) -> np.ndarray:
    codes, texts = column.cells.distinct
    return np.array([text in wanted for text in texts.to_pylist()], bool)[codes]


def _texts(column: RawColumn) -> np.ndarray:
    codes, texts = column.cells.distinct
    return np.array(texts.to_pylist(), object)[codes]
