"""Weather files whose columns are known by their place: EPW, TMY3, ISD-Lite and Meteostat's bulk files."""

import re
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.dates import DAY, NEVER, read_dates
from loadkin.ingest.tables.header import table_at
from loadkin.ingest.tables.numbers import read_numbers
from loadkin.ingest.tables.stamps import HOUR, read_stamps
from loadkin.ingest.tables.table import RawTable
from loadkin.ingest.tables.weather_table import read_weather_table, weather_frame

# Place in the row, the factor to the lake's unit, and the code for no value.
_EPW = {
    "air_temperature_c": (6, 1, 99.9),
    "dew_point_c": (7, 1, 99.9),
    "relative_humidity_pct": (8, 1, 999),
    "pressure_hpa": (9, 0.01, 999_999),
    "ghi_w_m2": (13, 1, 9999),
    "wind_speed_m_s": (21, 1, 999),
}
_ISD_LITE = {
    "air_temperature_c": (4, 0.1, -9999),
    "dew_point_c": (5, 0.1, -9999),
    "pressure_hpa": (6, 0.1, -9999),
    "wind_speed_m_s": (8, 0.1, -9999),
}
_TMY3 = {
    "air_temperature_c": "dry bulb c",
    "dew_point_c": "dew point c",
    "relative_humidity_pct": "rhum",
    "pressure_hpa": "pressure mbar",
    "ghi_w_m2": "ghi w m 2",
    "wind_speed_m_s": "wspd m s",
}
_METEOSTAT = ["date", "hour", "temp", "dwpt", "rhum", "prcp", "snow", "wdir", "wspd", "wpgt", "pres", "tsun", "coco"]
_YEAR = re.compile(r"(18|19|20)\d\d")


def read_epw(sheet: Sheet, source: Source) -> Contents | None:
    station = next((row for row in sheet.top[:5] if len(row) > 8 and row[0] == "LOCATION"), None)
    first = next((n for n, row in enumerate(sheet.top) if len(row) > 21 and _YEAR.fullmatch(row[0])), None)
    if station is None or first is None:
        return None
    table = table_at(sheet, first, [], first)
    days, hours = _days_and_hours(table, source)
    values = _values(table, _EPW, source)
    station = station[: max(place for place, cell in enumerate(station) if cell) + 1]
    # Counted from the end, since a comma in the town's name adds a field.
    number, north, east, offset = station[-5:-1] if len(station) >= 10 else [*station[5:9], "", "", "", ""][:4]
    return _typical_year("epw", (number, north, east, offset), days + (hours - 1) * HOUR, values, source)


def read_tmy3(sheet: Sheet, source: Source) -> Contents | None:
    number = next((n for n, row in enumerate(sheet.top[:6]) if row and row[0].lower() == "date (mm/dd/yyyy)"), 0)
    station = next((row for row in sheet.top[:number] if len(row) > 5 and row[0].isdecimal() and row[3]), None)
    if station is None:
        return None
    table = table_at(sheet, number + 1, sheet.top[number], number)
    days = read_stamps(
        table.columns[0].cells, "mdy", replace(source, options=source.options.model_copy(update={"date_order": "mdy"}))
    )
    times = read_stamps(table.columns[1].cells, None, source, dated=False)
    for stamps in table.columns[:2]:
        source.explain(stamps, "time")
    fields = {name: (column.place, 1.0, -9900.0) for name, title in _TMY3.items() if (column := table.find(title))}
    ends = np.where(times.time == 0, DAY, times.time)[times.codes]
    local = np.where(ends > NEVER, days.day[days.codes] + ends - HOUR, ends)
    return _typical_year(
        "tmy3", (station[0], station[4], station[5], station[3]), local, _values(table, fields, source), source
    )


def read_isd_lite(sheet: Sheet, source: Source) -> Contents | None:
    rows = [row for row in sheet.top[:20] if any(row)]
    fitting = [
        row for row in rows if len(row) == 12 and _YEAR.fullmatch(row[0]) and re.fullmatch(r"[-\d]+", "".join(row))
    ]
    if not rows or rows[0] not in fitting[:1]:
        return None
    table = table_at(sheet, 0, [], 0)
    days, hours = _days_and_hours(table, source)
    source.assume("Stamps are in UTC, as the format has it.")
    name = PurePosixPath(source.member or source.path).name
    station = None if source.options.site_id else re.match(r"\w{6}-\d{5}(?!\d)", name)
    site = station[0] if station else source.fallback_id("site_id")
    return Contents("isd_lite", weather=_observed(site, days + hours * HOUR, _values(table, _ISD_LITE, source)))


def read_meteostat_bulk(sheet: Sheet, source: Source) -> Contents | None:
    row = next((row for row in sheet.top if any(row)), [])
    if (
        len(row) != len(_METEOSTAT)
        or not re.fullmatch(r"\d{4}-\d\d-\d\d", row[0])
        or not re.fullmatch(r"[012]?\d", row[1])
    ):
        return None
    table = table_at(sheet, 0, _METEOSTAT, 0)
    convention = {"default_zone": "UTC", "temperature_unit": "C", "wind_unit": "km/h"}
    contents = read_weather_table(table.following(name="meteostat", **convention), source)
    table.report_columns(source)
    return contents


def _days_and_hours(table: RawTable, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Reads each row's day and hour from the columns of year, month, day and hour, which come first."""
    year, month, day, hour = (
        np.nan_to_num(read_numbers(c, table, source)).clip(0, 9999).astype(int) for c in table.columns[:4]
    )
    for column in table.columns[:4]:
        source.explain(column, "time")
    codes, dates = pd.factorize(year * 10_000 + month.clip(0, 99) * 100 + day.clip(0, 99))
    return read_dates([str(date) for date in dates], None, source)[codes], hour.clip(0, 24)


def _values(table: RawTable, fields: dict, source: Source) -> dict[str, np.ndarray]:
    values = {}
    for name, (place, factor, no_value) in fields.items():
        numbers = read_numbers(table.columns[place], table, source)
        values[name] = np.where(numbers == no_value, np.nan, numbers * factor)
        source.explain(table.columns[place], f"weather: {name}")
    table.report_columns(source)
    return values


def _observed(site: str, times: np.ndarray, values: dict[str, np.ndarray]) -> pd.DataFrame:
    weather = weather_frame(site, times, values).dropna(subset="timestamp")
    return weather.dropna(subset=list(values), how="all")


def _typical_year(
    name: str, station: tuple[str, str, str, str], local: np.ndarray, values: dict[str, np.ndarray], source: Source
) -> Contents:
    try:
        north, east, offset = (float(text.replace(",", ".")) for text in station[1:])
        if not abs(offset) <= 14 or not np.isfinite(north + east):
            raise ValueError
    except ValueError as error:
        raise RefusedFileError("its first line lacks the station's place or offset.\nDownload it again.") from error
    stamps = pd.Series(np.where(local > NEVER, local, np.nan)).astype("datetime64[s]")
    months = (stamps.dt.year * 12 + stamps.dt.month).dropna().diff().dropna()
    if source.options.year or not months.isin((0, 1)).all():
        year = source.year("it is a typical year, whose months come from different years.")
        days = pd.to_datetime({"year": year, "month": stamps.dt.month, "day": stamps.dt.day}, errors="coerce")
        local = np.where(days.isna(), NEVER - DAY, days.to_numpy("datetime64[s]").astype(np.int64) + local % DAY)
    source.assume(f"Rows describe the hour that ends at their stamp, at UTC{offset:+g} all year.")
    if source.options.typical_year is None:
        source.assume("It is taken for a typical year, which serves simulated loads only.", typical_year=True)
    site = source.options.site_id or (station[0] if station[0].strip("09?- ") else source.fallback_id("site_id"))
    weather = _observed(site, np.where(local > NEVER, local - round(offset * HOUR), 2 * NEVER), values)
    return Contents(name, weather=weather, places={site: (north, east)}, artificial=True)
