"""A table of weather, as observations and forecasts in the lake's units."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.limits import too_coarse
from loadkin.ingest.source import AS_COVARIATE, Contents, Source, listed
from loadkin.ingest.tables.clashes import separating_columns, which_rows
from loadkin.ingest.tables.dates import DAY, NEVER, NONE
from loadkin.ingest.tables.intervals import Spacing, spoken
from loadkin.ingest.tables.numbers import MISSING, holds_numbers, read_numbers
from loadkin.ingest.tables.placing import Placer, Rows
from loadkin.ingest.tables.preamble import bare_id, stated
from loadkin.ingest.tables.roles import numeric_columns
from loadkin.ingest.tables.rows import check_stamps
from loadkin.ingest.tables.series import as_times
from loadkin.ingest.tables.stamps import HOUR, read_stamps
from loadkin.ingest.tables.status import without_invalid
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.tables.weather_columns import TEMPERATURE, find_weather_columns, in_lake_units
from loadkin.ingest.tables.zone_names import weather_zone_in
from loadkin.ingest.vocabulary import HEADINGS
from loadkin.schemas.source import WEATHER_VARIABLES

ISSUE_HEADING = r"issued( at)?( utc)?|issue time"
_PLACE_HEADINGS = (r"latitude?(?: \w+)?|lat", r"longitude?(?: \w+)?|lon|lng")
_NO_VALUE_CODES = (-99, -99.9, -999, -999.9, -9900, -9999, 999.9, 9999, 9999.9)
UNREADABLE = NONE + 1
_MAX_SPACING = 6 * 3600  # Synoptic reports and far forecasts are three or six hours apart.
_MAX_CLASHING_SHARE = 0.2


def read_weather_table(table: RawTable, source: Source) -> Contents:
    issued = table.find(ISSUE_HEADING)
    timeline = find_timeline(table.with_columns(column for column in table.columns if column is not issued), source)
    columns = find_weather_columns(table, source)
    if not columns:
        raise RefusedFileError("its air temperature holds no values.\nExport or download the file again.")
    codes, sites = _sites(table, source)
    has_clock = timeline.zone or timeline.zones or timeline.offset is not None or table.convention.zone
    if not (has_clock or source.options.timezone):
        timeline = replace(timeline, zone=weather_zone_in(table.preamble, source))
    rows, weather = read_weather_rows(table, timeline, columns, codes, sites, source, of_sites=True)
    if table.convention.name in ("plain", "table"):  # A weather service's own formats have dozens of other columns.
        others = [column for column in table.columns if column.title and column.place not in source.findings.uses]
        others = [column for column in others if not any(map(column.heading.matches, _PLACE_HEADINGS))]
        if unused := [column.label for column in numeric_columns(others) if column not in columns.values()]:
            source.assume(f"Not used: {listed(unused)}. {AS_COVARIATE}")
    if timeline.numbered_hours:
        source.assume("Weather under hour 1 is that at 01:00.")
        weather = weather.assign(timestamp=weather.timestamp + pd.Timedelta(hours=1))
    key = ["site_id", "timestamp", "issued_at"]
    if repeats := weather.duplicated(key).sum():
        clashes = repeats - weather.duplicated([*key, TEMPERATURE]).sum()
        if clashes > _MAX_CLASHING_SHARE * len(weather) and table.convention.name in ("table", "lastgang"):
            apart = [each for each in separating_columns(table, timeline, codes) if each not in columns.values()]
            if apart:
                ambiguity = (
                    f"{clashes:,} stamps repeat with different values, so it may hold several sites or quantities."
                )
                raise which_rows(ambiguity, apart, weather.site_id.nunique() > 1, source)
        source.assume(
            f"{repeats:,} row(s) repeat a time, and the last is kept. If a clock went back then, set timezone."
        )
    places = site_places(table, rows, weather.site_id)
    ends = timeline.numbered_hours or (source.options.stamp or timeline.side) == "end"
    if (ends or table.convention.radiation_before_stamp) and weather.ghi_w_m2.notna().any():
        source.assume("Radiation describes the interval before its stamp, and is moved to the start of that interval.")
        weather = _with_radiation_at_start(weather)
    return Contents(table.convention.name, weather=weather, places=places)


def _with_radiation_at_start(weather: pd.DataFrame) -> pd.DataFrame:
    weather = weather.sort_values("timestamp", kind="stable")
    following = weather.groupby(["site_id", "issued_at"], dropna=False)[["timestamp", "ghi_w_m2"]].shift(-1)
    is_next = following.timestamp - weather.timestamp <= pd.Timedelta(hours=1)
    return weather.assign(ghi_w_m2=following.ghi_w_m2.where(is_next))


def read_weather_rows(
    table: RawTable,
    timeline: Timeline,
    columns: dict[str, RawColumn],
    codes: np.ndarray,
    owners: list[str],
    source: Source,
    *,
    of_sites: bool,
) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows of the table that hold weather, and that weather. `codes` gives each row's site or meter."""
    dated = timeline.dated
    numbers = without_invalid({c: read_numbers(c, table, source, dated) for c in columns.values()}, table, source)
    values = {name: np.where(np.isin(numbers[c], _NO_VALUE_CODES), np.nan, numbers[c]) for name, c in columns.items()}
    valued = np.logical_or.reduce([~np.isnan(each) for each in values.values()])
    check_stamps(table, timeline, valued, source)
    kept = dated & valued & np.array(list(map(bool, owners)))[codes]
    if not (kept & ~np.isnan(values[TEMPERATURE])).any():
        raise RefusedFileError(f"{columns[TEMPERATURE]} holds no values.\nExport or download the file again.")
    rows = Rows(kept, codes[kept], owners, valued[kept], valued[kept])
    times = Placer(timeline, table, source, of_sites).instants(rows)
    spacings = Spacing.of(rows.channel, times).steps
    spacing = float(np.median(spacings[spacings > 0])) if spacings.any() else HOUR
    issued = table.find(ISSUE_HEADING)
    if issued is None and spacing > _MAX_SPACING and (spacings > 0).sum() > 2:
        raise too_coarse(spoken(min(spacing, 366 * DAY)))
    issue_times = np.full(len(times), NONE)
    if issued and any(not re.match(MISSING, text) for text in issued.cells.sample):
        issue_times = issue_times_of(issued, table, rows, source)
        times[issue_times == UNREADABLE] = NONE
        source.explain(issued, "issue time of a forecast")
    converted = in_lake_units(columns, {name: each[kept] for name, each in values.items()}, spacing, table, source)
    weather = weather_frame(np.array(owners, object)[rows.channel], times, converted, issue_times)
    if not (placed := times > NEVER).any():
        raise RefusedFileError("none of its weather has a time.\nExport or download the file again.")
    return np.flatnonzero(kept)[placed], weather[placed]


def site_column(table: RawTable) -> RawColumn | None:
    columns = (table.find(pattern) for pattern in ("site id", HEADINGS["site"]))
    return next((column for column in columns if column and column.cells.sample), None)


def site_places(table: RawTable, rows: np.ndarray, sites: pd.Series) -> dict[str, tuple[float, float]]:
    """Latitude and longitude, from columns or from the preamble. `sites` has the site of each of the `rows`."""
    north, east = (table.find(pattern) for pattern in _PLACE_HEADINGS)
    if north and east and holds_numbers(north.cells) and holds_numbers(east.cells):
        degrees = pd.DataFrame(
            {c.place: _degrees(c.cells.distinct[1].to_pylist())[c.cells.distinct[0][rows]] for c in (north, east)}
        )
        places = degrees.groupby(sites.to_numpy()).last().dropna()
        return {site: (float(lat), float(lon)) for site, lat, lon in places.itertuples()}
    text = " ".join(cell for row in table.preamble for cell in row).lower()
    inline = [re.search(rf"\b{name}\b[^\d,;+-]{{0,25}}([-+]?\d+\.\d+)", text) for name in ("latitude", "longitude")]
    lat, lon = _degrees([stated(table.preamble, pattern) or "" for pattern in _PLACE_HEADINGS])
    if not np.isfinite(lat + lon) and all(inline) and not re.search(r"\d ?°? ?[sw]\b", text):
        lat, lon = _degrees([match[1] for match in inline if match])
    return {sites.iloc[0]: (float(lat), float(lon))} if np.isfinite(lat + lon) and sites.nunique() == 1 else {}


def weather_frame(
    sites: np.ndarray | str, times: np.ndarray, values: dict[str, np.ndarray], issued: np.ndarray | None = None
) -> pd.DataFrame:
    issued_at = as_times(np.full(len(times), NONE) if issued is None else issued)
    variables = {name: values.get(name, np.nan) for name in WEATHER_VARIABLES}
    return pd.DataFrame({"site_id": sites, "timestamp": as_times(times), "issued_at": issued_at, **variables})


def issue_times_of(column: RawColumn, table: RawTable, rows: Rows, source: Source, of_sites: bool = True) -> np.ndarray:
    """Returns each row's issue time in UTC: `NONE` for an observation, and `UNREADABLE` for a cell that is no time."""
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
    times = np.where(blank[text], NONE, UNREADABLE)
    if given.any():
        placer = Placer(timeline, table, source, of_sites)
        times[given] = placer.instants(Rows(given, site[given], rows.owners, given[given], given[given]))
    bad = np.arange(len(table))[rows.chosen][times[places] == UNREADABLE]
    table.leave_out(bad, len(places) - len(bad), column, "is not a time", source)
    return times[places]


def _sites(table: RawTable, source: Source) -> tuple[np.ndarray, list[str]]:
    column = next((each for each in table.columns if each.label == source.options.meter_column), site_column(table))
    if column is None:
        named = not source.options.site_id and stated(table.preamble, r"stations?( id)?|site id")
        return np.zeros(len(table), np.int32), [named or source.fallback_id("site_id")]
    source.explain(column, "weather site")
    codes, texts = column.cells.distinct
    merged, sites = pd.factorize(np.array([bare_id(text) for text in texts.to_pylist()], object))
    if source.options.site_id and len(set(column.cells.sample)) == 1:
        return np.zeros(len(table), np.int32), [source.options.site_id]
    return merged[codes], list(sites)


def _degrees(texts: list[str]) -> np.ndarray:
    return np.array(
        [float(t.replace(",", ".")) if re.fullmatch(r"[-+]?\d{1,3}([.,]\d+)?", t) else np.nan for t in texts]
    )
