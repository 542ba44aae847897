"""Settings of reading files."""

import codecs
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from fnmatch import translate
from functools import cache
from typing import Literal

from pydantic import Field, field_validator

from loadkin.settings.section import Section, Zone, suggest

Carrier = Literal["electricity", "cooling", "heating", "gas"]
EnergyUnit = Literal[
    "Wh", "kWh", "MWh", "GWh", "J", "kJ", "MJ", "GJ", "therm", "BTU", "kBTU", "MMBTU", "ton-hour", "m3", "ft3", "ccf"
]
PowerUnit = Literal["W", "kW", "MW", "GW", "BTU/h", "kBTU/h", "MMBTU/h", "ton"]
WeatherVariable = Literal[
    "air_temperature_c", "dew_point_c", "relative_humidity_pct", "pressure_hpa", "wind_speed_m_s", "ghi_w_m2"
]
WEATHER_UNITS = {
    "air_temperature_c": ("C", "F", "K"),
    "dew_point_c": ("C", "F", "K"),
    "relative_humidity_pct": ("%", "fraction"),
    "pressure_hpa": ("hPa", "kPa", "Pa", "inHg", "mmHg"),
    "wind_speed_m_s": ("m/s", "km/h", "mph", "kn"),
    "ghi_w_m2": ("W/m2", "kW/m2", "J/cm2", "kJ/m2", "MJ/m2", "J/m2", "Wh/m2", "kWh/m2", "MJ/m2/h"),
}


class FileSettings(Section):
    """One `[[files]]` table. Where several match a file, the later one wins, key by key."""

    pattern: str = "*"
    """A path below `inbox/`, a folder, or a file name. `*` stands for anything."""
    timezone: Zone | None = None
    """The clock of timestamps that have no offset, for meters with no zone in the register."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read a date such as 03/04/2025."""
    stamp: Literal["start", "end"] | None = None
    """Which end of its interval a timestamp marks."""
    year: int | None = Field(default=None, ge=1970, le=2100)
    """The year of a file that has none, or of a typical year."""
    interval_minutes: float | None = Field(default=None, gt=0, le=60)
    """The length of an interval, where the timestamps do not show it."""
    unit: EnergyUnit | PowerUnit | None = None
    """The unit of the load values, in place of what the file says."""
    carrier_units: dict[Carrier, EnergyUnit | PowerUnit] = Field(default_factory=dict)
    """The unit of each carrier, in a file that holds several: `{ electricity = "kWh", gas = "m3" }`."""
    scale: float | None = Field(default=None, allow_inf_nan=False)
    """What the load values are multiplied by, such as a transformer's ratio, or -1 where use is written as negative."""
    kwh_per_m3: float | None = Field(default=None, gt=0)
    """The calorific value of gas that is metered by volume."""
    temperature_unit: Literal["C", "F", "K", "0.1 C"] | None = None
    """The unit of the temperatures, in place of what the file says."""
    cumulative: bool | None = None
    """Whether the values are cumulative meter readings."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The text encoding, such as `cp1250`."""
    sheet: str | None = None
    """The one sheet of a workbook to read."""
    time_column: str | None = None
    """The column of timestamps."""
    time_format: str | None = None
    """The notation of the timestamps, in the codes of Python's `strptime`: `"%d-%m-%Y_%H%M"`."""
    meter_column: str | None = None
    """The column that names the meter, or the site in a table of weather alone."""
    value_columns: tuple[str, ...] | None = None
    """The columns that hold load. The others are left out. `[]` reads a file for its weather alone."""
    weather_columns: dict[WeatherVariable, str] | None = None
    """The column of each weather variable: `{ air_temperature_c = "T" }`. The others are left out; `{}` reads none."""
    weather_units: dict[WeatherVariable, str] = Field(default_factory=dict)
    """Each variable's unit, in place of the file's: `{ wind_speed_m_s = "km/h" }`, or `"0.1 m/s"` for tenths.

    The variables are `air_temperature_c` and `dew_point_c` (C, F, K), `relative_humidity_pct` (%, fraction),
    `pressure_hpa` (hPa, kPa, Pa, inHg, mmHg), `wind_speed_m_s` (m/s, km/h, mph, kn) and `ghi_w_m2` (W/m2, kW/m2, J/cm2,
    kJ/m2, MJ/m2, J/m2, Wh/m2, kWh/m2, MJ/m2/h).
    """
    issued_at: str | None = None
    """When the weather forecast in this file was issued: `"2025-03-04T06:00Z"`, or `"name"` for the time in its name.

    A time without an offset is in the file's `timezone`, else in UTC.
    """
    keep_rows: dict[str, str | tuple[str, ...]] | None = None
    """Read only the rows that have one of these texts in that column: `{ Type = ["Actual"] }`."""
    meter_id: str | None = Field(default=None, min_length=1)
    """The id for a file of one meter, in place of the id that it gives. For a calendar, the meter that it concerns."""
    site_id: str | None = Field(default=None, min_length=1)
    """The id for a weather file of one site. For a calendar, the site that it concerns."""
    calendar: bool | None = None
    """Whether a table is a calendar, where it could also be a register or readings."""
    event_column: str | None = None
    """The column that names the events of a calendar."""
    applies_to: dict[str, str | tuple[str, ...]] = Field(default_factory=dict)
    """Whom a calendar concerns, by columns of the register: `{ site_id = ["north", "south"] }`."""
    carrier: Carrier | None = None
    """What the meters measure, in place of what the file says."""
    direction: Literal["import", "export"] | None = None
    """The direction of values whose direction the file does not give."""
    simulated: bool | None = None
    """Whether the loads are simulated, so that typical-year weather may serve them."""
    typical_year: bool | None = None
    """Whether the weather is a typical year. Set it to false to let an EPW or TMY3 file serve real meters."""
    withdrawn: bool = False
    """Take all that was ever read from the file out of the tables."""

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str) -> str:
        try:
            codecs.decode(b"", name)
            b"    ".decode(name, "replace")
        except (LookupError, TypeError):
            raise ValueError(f'"{name}" is not a text encoding. Use a name such as "utf-8" or "cp1252".') from None
        return name

    @field_validator("issued_at", mode="before")
    @classmethod
    def _check_issued_at(cls, time: object) -> object:
        if time is None or time == "name":
            return time
        try:
            if ":" in str(time):  # A date alone would let a backtest see the forecast hours before it was made.
                return datetime.fromisoformat(str(time)).isoformat()
        except ValueError:
            pass
        raise ValueError(f'"{time}" is no date and time. Write it as "2025-03-04T06:00Z", or use "name".')

    @field_validator("scale")
    @classmethod
    def _check_scale(cls, scale: float | None) -> float | None:
        if scale == 0:
            raise ValueError("a scale of 0 would make every reading 0. To leave a file out, set withdrawn = true.")
        return scale

    @field_validator("weather_columns")
    @classmethod
    def _check_weather_columns(cls, columns: dict[str, str] | None) -> dict[str, str] | None:
        if columns and "air_temperature_c" not in columns:
            raise ValueError("weather needs a temperature. Name the column of air_temperature_c too.")
        return columns

    @field_validator("weather_units")
    @classmethod
    def _check_weather_units(cls, units: dict[str, str]) -> dict[str, str]:
        for variable, unit in units.items():
            if unit.removeprefix("0.1 ") not in (known := WEATHER_UNITS[variable]):
                raise ValueError(f'"{unit}" is not a unit of {variable}. {suggest(unit, list(known))}')
        return units

    def matches(self, path: str) -> bool:
        """`path` is relative to the inbox."""
        literal, match = _compiled(self.pattern)  # A name may hold brackets, which a pattern would read otherwise.
        return path == literal or bool(match(path := path.lower()) or match(path.rpartition("/")[2]))


@cache
def _compiled(pattern: str) -> tuple[str, Callable[[str], object]]:
    pattern = pattern.replace("\\", "/").removeprefix("./").removeprefix("inbox/").rstrip("/")
    forms = {pattern, pattern.replace("**/", ""), f"{pattern}/*"}
    return pattern, re.compile("|".join(translate(form.lower()) for form in forms)).match


def settings_of_file(tables: Sequence[FileSettings], path: str) -> FileSettings:
    chosen: dict[str, object] = {}
    for table in tables:
        if table.matches(path):
            chosen |= {key: getattr(table, key) for key in table.model_fields_set - {"pattern"}}
    return FileSettings().model_copy(update=chosen)
