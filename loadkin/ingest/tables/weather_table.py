"""A table of weather, as observations and forecasts in the lake's units."""

import re

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.limits import too_coarse
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.dates import DAY, NEVER, NONE
from loadkin.ingest.tables.intervals import Spacing, spoken
from loadkin.ingest.tables.meter_table import check_stamps
from loadkin.ingest.tables.numbers import MISSING, holds_numbers, read_numbers
from loadkin.ingest.tables.placing import Placer, Rows
from loadkin.ingest.tables.preamble import bare_id, stated
from loadkin.ingest.tables.series import as_times
from loadkin.ingest.tables.stamps import read_stamps
from loadkin.ingest.tables.table import Column, Table
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.tables.vocabulary import DAY_FIRST_WORDS
from loadkin.schemas.source import WEATHER_VARIABLES

# For each variable, patterns over a heading's plain words, the best first.
_VARIABLES = {
    "air_temperature_c": (
        r"air temp\w*|temperature 2m|dry ?bulb|tt tu|tt 10|t2m|temp air|tair|(luft|aussen|buiten)temp\w*"
        r"|out(side|door) (air )?temp\w*",
        r"temp(erat\w+)?|tmp[cf]|t [cf]",
    ),
    "dew_point_c": (r"dew ?(point|temp\w*)|dwpt|dwp[cf]|taupunkt\w*|rosee|rocio|rugiada|dauwpunt|td|temp dew",),
    "relative_humidity_pct": (
        r"relative ?humidity|rhum|relh|rh|rf (tu|10)",
        r"humid\w+|\w*feucht\w*|humedad|umidita|\w*vochtigheid",
    ),
    "pressure_hpa": (
        r"pressure hpa|sea (level|lvl) pressure|pressure msl",
        r"pres|pressure|luftdruck|pression\w*|presion|luchtdruk",
    ),
    "wind_speed_m_s": (
        r"wind ?speed(?! \d{2,3}m)|wind ?speed 10m|wspd|windgeschw\w*|windsnelheid|(vitesse|velocidad"
        r"|velocita).* (vent|viento|vento)",
    ),
    "ghi_w_m2": (
        r"ghi|shortwave radiation|global (horizontal )?(ir)?radia\w+|globalstrahlung|globale straling"
        r"|solar (ir)?radia\w+",
    ),
}
_NOT_THE_AIR = (
    r"apparent|feels|soil|wet|dew|max\w*|min\w*|sea|water|indoor|inside|surface|skin|\d{2,3}m|\d+ ?hpa|supply|return"
)
_NOT_HOURLY = r"daily|monthly|normals|source|uncert|flag|change|tendency|vapou?r|gust|backup"
_SITE_HEADING = r"site( id)?|stations?( (id|code|number))?|location( id)?|stn|wmo( id)?|estacion|stazione|city"
_PLACE_HEADINGS = (r"latitude|lat", r"longitude|lon|lng")
_NO_VALUE_CODES = (-99, -99.9, -999, -999.9, -9900, -9999, 999.9, 9999, 9999.9)
_WIND_UNITS = {"km h|kmh|kph": 1 / 3.6, "mph|mp h": 0.44704, "kn|kt|kts|knots": 0.514444, "m s|ms|mps": 1.0}
_COLDEST_C, _HOTTEST_C = -95, 65  # Just beyond the records for the air.
_UNREADABLE = NONE + 1
_MAX_STEP = 6 * 3600  # Synoptic reports and far forecasts are three or six hours apart.


def temperature_column(table: Table) -> Column | None:
    return _find(table, "air_temperature_c")


def read_weather_table(table: Table, source: Source) -> Contents:
    issued = table.find(r"issued( at)?( utc)?|issue time")
    table = table.with_columns(column for column in table.columns if column is not issued)
    timeline = find_timeline(table, source)
    dated = timeline.dated
    columns = {name: column for name in _VARIABLES if (column := _find(table, name))}
    values = {name: read_numbers(column, table, source, dated) for name, column in columns.items()}
    values = {name: np.where(np.isin(each, _NO_VALUE_CODES), np.nan, each) for name, each in values.items()}
    valued = np.logical_or.reduce([~np.isnan(each) for each in values.values()])
    check_stamps(table, timeline, valued, source)
    codes, sites = _sites(table, source)
    kept = dated & valued & np.array(list(map(bool, sites)))[codes]
    if not (kept & ~np.isnan(values["air_temperature_c"])).any():
        raise RefusedFileError(f"{columns['air_temperature_c']} holds no values.\nExport or download the file again.")
    rows = Rows(kept, codes[kept], sites, valued[kept], valued[kept])
    times = Placer(timeline, table.convention, source, of_sites=True).instants(rows)
    steps = Spacing.of(rows.channel, times).steps
    if issued is None and steps.any() and (step := np.median(steps[steps > 0])) > _MAX_STEP and (steps > 0).sum() > 2:
        raise too_coarse(spoken(min(step, 366 * DAY)))
    issue_times = np.full(len(times), NONE)
    if issued and any(not re.match(MISSING, text) for text in issued.cells.sample):
        issue_times = _issue_times(issued, table, rows, source)
        times[issue_times == _UNREADABLE] = NONE
    if repeats := pd.DataFrame({"site": rows.channel, "time": times, "issued": issue_times}).duplicated().sum():
        source.assume(
            f"{repeats:,} row(s) repeat a time, and the last is kept. If a clock went back then, set timezone."
        )
    converted = {name: _convert(name, columns[name], each[kept], table, source) for name, each in values.items()}
    weather = weather_frame(np.array(sites, object)[rows.channel], times, converted, issue_times)
    return Contents(table.convention.name, weather=weather[times > NEVER], places=_places(table, codes, sites, source))


def weather_frame(
    sites: np.ndarray | str, times: np.ndarray, values: dict[str, np.ndarray], issued: np.ndarray | None = None
) -> pd.DataFrame:
    issued_at = as_times(np.full(len(times), NONE) if issued is None else issued)
    variables = {name: values.get(name, np.nan) for name in WEATHER_VARIABLES}
    return pd.DataFrame({"site_id": sites, "timestamp": as_times(times), "issued_at": issued_at, **variables})


def _issue_times(column: Column, table: Table, rows: Rows, source: Source) -> np.ndarray:
    """`NONE` for an observation."""
    stamps = read_stamps(column.cells, table.convention.date_order, source)
    local = np.maximum(stamps.day + stamps.time, NONE)
    blank = np.array([bool(re.match(MISSING, text)) for text in column.cells.distinct[1].to_pylist()])
    # Issue times repeat by nature, so each is placed once for each site.
    places, pairs = pd.factorize(rows.channel.astype(np.int64) * len(local) + stamps.codes[rows.chosen])
    site, text = np.divmod(pairs, len(local))
    given = local[text] > NEVER
    timeline = Timeline(
        column, frozenset(), local[text], stamps.offset[text], zone="UTC" if "utc" in column.heading.plain else None
    )
    times = np.where(blank[text], NONE, _UNREADABLE)
    if given.any():
        placer = Placer(timeline, table.convention, source, of_sites=True)
        times[given] = placer.instants(Rows(given, site[given], rows.owners, given[given], given[given]))
    bad = np.arange(len(table))[rows.chosen][times[places] == _UNREADABLE]
    table.leave_out(bad, len(places) - len(bad), column, "is not a time", source)
    return times[places]


def _find(table: Table, variable: str) -> Column | None:
    unwanted = _NOT_HOURLY + (f"|{_NOT_THE_AIR}" if variable == "air_temperature_c" else "")
    columns = [column for column in table.columns if not re.search(rf"\b({unwanted})\b", column.heading.plain)]
    for pattern in _VARIABLES[variable]:
        for column in columns:
            if re.search(rf"\b({pattern})\b", column.heading.plain) and holds_numbers(column.cells):
                return column
    return None


def _sites(table: Table, source: Source) -> tuple[np.ndarray, list[str]]:
    columns = (table.find(pattern) for pattern in ("site id", _SITE_HEADING))
    column = next((each for each in columns if each and each.cells.sample), None)
    if column is None:
        named = not source.options.site_id and stated(table.preamble, r"stations?( id)?|site id")
        return np.zeros(len(table), np.int32), [named or source.fallback_id("site_id")]
    codes, texts = column.cells.distinct
    merged, sites = pd.factorize(np.array([bare_id(text) for text in texts.to_pylist()], object))
    if source.options.site_id and len(set(column.cells.sample)) == 1:
        return np.zeros(len(table), np.int32), [source.options.site_id]
    return merged[codes], list(sites)


def _places(table: Table, codes: np.ndarray, sites: list[str], source: Source) -> dict[str, tuple[float, float]]:
    north, east = (table.find(pattern) for pattern in _PLACE_HEADINGS)
    if north and east and holds_numbers(north.cells) and holds_numbers(east.cells):
        degrees = pd.DataFrame(
            {each.place: _degrees(each.cells.distinct[1].to_pylist())[each.cells.distinct[0]] for each in (north, east)}
        )
        places = degrees.groupby(codes).last().dropna()
        return {sites[code]: (float(lat), float(lon)) for code, lat, lon in places.itertuples()}
    lat, lon = _degrees([stated(table.preamble, pattern) or "" for pattern in _PLACE_HEADINGS])
    return {sites[0]: (float(lat), float(lon))} if len(sites) == 1 and np.isfinite(lat + lon) else {}


def _degrees(texts: list[str]) -> np.ndarray:
    return np.array(
        [float(t.replace(",", ".")) if re.fullmatch(r"[-+]?\d{1,3}([.,]\d+)?", t) else np.nan for t in texts]
    )


def _convert(variable: str, column: Column, values: np.ndarray, table: Table, source: Source) -> np.ndarray:
    words, middle = column.heading.plain, np.nanmedian(values) if np.isfinite(values).any() else np.nan
    if variable in ("air_temperature_c", "dew_point_c"):
        unit = _temperature_unit(column, table, source)
        celsius = values if unit == "C" else (values - 32) / 1.8 if unit == "F" else values - 273.15
        if variable == "air_temperature_c" and (wild := (celsius < _COLDEST_C) | (celsius > _HOTTEST_C)).mean() > 0.1:
            doubt = f"{column} has values such as {values[wild][0]:g}, which are no air temperatures in °{unit}."
            raise source.question(doubt, temperature_unit=tuple(other for other in "FKC" if other != unit))
        return celsius
    if variable == "pressure_hpa" and words != "pressure hpa":  # Inches of mercury, kPa, hPa and Pa lie far apart.
        return values * (33.8639 if middle < 40 else 10 if middle < 120 else 1 if middle < 1200 else 0.01)
    if variable == "relative_humidity_pct" and middle <= 1 and not re.search("%|pct", column.title):
        return values * 100
    if variable == "wind_speed_m_s":
        for text in (words, table.convention.wind_unit or ""):
            for pattern, factor in _WIND_UNITS.items():
                if re.search(rf"\b({pattern})\b", text):
                    return values * factor
        source.assume(f"Left out {column}, which has no unit.")
        return values * np.nan
    return values


def _temperature_unit(column: Column, table: Table, source: Source) -> str:
    if source.options.temperature_unit:
        return source.options.temperature_unit
    for each in filter(None, (column, temperature_column(table))):
        words = each.heading.plain.replace("degrees", "").replace("deg", " ")
        if match := re.search(r"\b(?:tmp|dwp|o)?([cfk])\b|\b(c)elsius|\b(f)ahrenheit|\b(k)elvin", words):
            return str(match[match.lastindex or 1]).upper()
    words_used = (word for each in table.columns for word in each.heading.plain.split())
    unit = table.convention.temperature_unit or ("C" if any(map(DAY_FIRST_WORDS.fullmatch, words_used)) else None)
    if unit is None:
        raise source.question(f"{column} has no unit.", temperature_unit=("C", "F", "K"))
    source.assume(f"Temperatures are in °{unit}, as is usual for such a file.", temperature_unit=unit)
    return unit
