"""Tables of both load and weather: telling them from weather alone, and the site that each meter gets."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import OFFERED, Choices, Contents, Findings, Source, listed
from loadkin.ingest.tables.heading import Heading
from loadkin.ingest.tables.loads import possible_loads
from loadkin.ingest.tables.numbers import holds_numbers, probe_numbers
from loadkin.ingest.tables.preamble import bare_id
from loadkin.ingest.tables.roles import numeric_columns
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.tables.totals import shape_of
from loadkin.ingest.tables.units import LIKELY_UNITS
from loadkin.ingest.tables.weather_columns import TEMPERATURE
from loadkin.ingest.tables.weather_table import read_weather_rows, site_column, site_places

# Where temperatures are given in °F. Anywhere else, those of a user's own table are in °C.
_FAHRENHEIT_ZONES = (
    "US/",
    *(f"America/{town}" for town in ("New_York", "Chicago", "Denver", "Los_Angeles", "Phoenix", "Anchorage")),
    *(f"America/{town}" for town in ("Detroit", "Boise", "Indiana", "Kentucky", "North_Dakota", "Puerto_Rico")),
    *(f"Etc/GMT+{hours}" for hours in range(5, 11)),
    "Pacific/Honolulu",
)
_SAME_WEATHER_C = 0.05
_BEYOND_WEATHER = 1100  # Above air pressure in hPa, and sunshine in W/m².
_MIN_LOAD_LEVELS = 10  # A column with fewer different values holds codes.


def says_load(heading: Heading) -> bool:
    """A table of weather may speak of solar energy, of a state, or of the volume of water in the soil."""
    in_energy = heading.unit and heading.unit.kind != "volume"
    is_plain = in_energy or heading.says("demand", "electricity") or (heading.is_load and not heading.name)
    is_other = heading.is_not_load or (heading.says("generation", "ambient", "time") and not heading.says("demand"))
    return bool(is_plain) and not is_other and heading.plain != "state"


def holds_load(table: RawTable, weather: list[RawColumn], source: Source) -> bool:
    """Says whether there is load in a table that has an air temperature.

    It asks the user where load might otherwise be dropped silently.
    """
    if source.options.value_columns is not None:
        return bool(source.options.value_columns)
    rest = [column for column in table.columns if column not in weather]
    if any(says_load(column.heading) and holds_numbers(column.cells) for column in rest):
        return True
    if table.convention.temperature_unit or table.convention.name == "plain":
        return False
    if any(column.heading.meter_rank in (0, 1, 2) for column in rest):
        return True
    if site_column(table) or source.options.weather_columns:
        return False
    timeline = find_timeline(table, source)
    numeric = numeric_columns([column for column in rest if column not in timeline.columns])
    unknown = [
        column
        for column in possible_loads(table, numeric, timeline, source, by_rows=False)
        if _varies_as_load(probe_numbers(column, table, source))
    ]
    known = len(weather) + sum(column.heading.says("weather", "ambient") for column in numeric)
    consumers = [column for column in unknown if column.heading.says("consumer")]
    # Unknown columns among known variables are likelier weather, unless a unit of load is set, or their size says not,
    # or there is one, or one numbered set, that has no unit of its own.
    suspect = known == 1 or bool(source.options.unit and len(unknown) >= known)
    suspect |= len({shape_of(column) for column in unknown}) == 1 and not re.search(r"[(\[]", unknown[0].title)
    suspect |= any(np.nanmedian(probe_numbers(column, table, source)) > _BEYOND_WEATHER for column in unknown)
    unexplained = any(not re.search(r"[(\[]", column.title) for column in unknown)
    if unknown and (consumers or suspect or unexplained) and not source.read_before:
        labels = [column.label for column in unknown]
        offers = [[column.label for column in consumers or unknown]]
        offers += [[label] for label in labels[:OFFERED] if len(labels) > 1]
        as_load: Choices = {"value_columns": tuple(offers)} | ({} if source.options.unit else {"unit": LIKELY_UNITS})
        as_weather: Choices = {"value_columns": ([],)}
        ambiguity = f"beside its weather, these columns could be load: {listed(labels)}."
        if consumers or suspect:
            raise source.question(ambiguity, ("If it holds weather alone", as_weather), **as_load)
        raise source.question(f"{ambiguity} If none is, say so.", ("If some are load", as_load), **as_weather)
    if unknown:
        source.assume(f"Not read: {listed([c.label for c in unknown])}. If one is load, name it in value_columns.")
    return False


def with_weather(
    contents: Contents,
    table: RawTable,
    timeline: Timeline,
    columns: dict[str, RawColumn],
    meter: RawColumn | None,
    source: Source,
) -> Contents:
    """An ambiguity in the weather never holds up the load: the weather is then left out, with its remedy."""
    assert contents.readings is not None
    trial = replace(source, findings=Findings(zoned_ids=source.findings.zoned_ids))
    try:
        weather = _read_weather(table, timeline, columns, meter, sorted(contents.readings.meter_id.unique()), trial)
    except RefusedFileError as error:
        cause, *remedy = str(error).splitlines()
        lines = [line for line in remedy if not line.startswith("#")]
        setting = (
            f" To read it, set {lines[-1].replace('  # or', ' or')}."
            if "[[files]]" in remedy
            else f" {' '.join(remedy)}"
        )
        source.assume(f"Its weather is left out: {cause}{setting}")
        source.explain(columns[TEMPERATURE], f"left out: {cause}")
        return contents
    source.findings.take_in(trial.findings, single=True)
    return replace(contents, weather=weather.weather, places=weather.places, meter_sites=weather.meter_sites)


def _read_weather(
    table: RawTable,
    timeline: Timeline,
    columns: dict[str, RawColumn],
    meter: RawColumn | None,
    read: list[str],
    source: Source,
) -> Contents:
    """`read` are the meters that have readings."""
    codes, owners = np.zeros(len(table), np.int32), read[:1]
    if meter and not source.options.meter_id:
        codes, texts = meter.cells.distinct
        known = set(read)
        owners = [name if (name := bare_id(text)) in known else "" for text in texts.to_pylist()]
    zone = source.zones.meters.get(read[0]) or source.options.timezone or source.zones.default or ""
    source.findings.zoned_ids.add(read[0])
    table = table.following(likely_celsius=not zone.startswith(_FAHRENHEIT_ZONES))
    rows, weather = read_weather_rows(table, timeline, columns, codes, owners, source, of_sites=False)
    meters = weather.site_id.to_numpy()
    stations = site_column(table)
    if stations and not source.options.site_id and stations.heading.plain != "location":
        names = np.array([bare_id(text) for text in stations.cells.distinct[1].to_pylist()], object)
        sites = names[stations.cells.distinct[0][rows]]
        weather = weather.assign(site_id=np.where(sites == "", meters, sites))
    elif source.options.site_id or (len(read) > 1 and _is_shared(weather)):
        weather = weather.assign(site_id=source.fallback_id("site_id"))
    served = pd.Series(weather.site_id.to_numpy(), meters)
    site_of = served[~served.index.duplicated(keep="last")].to_dict()
    source.assume("Its weather is read too, and serves its meters unless the register names another site.")
    return Contents(
        table.convention.name,
        weather=weather.drop_duplicates(["site_id", "timestamp", "issued_at"], keep="last"),
        places=site_places(table, rows, weather.site_id),
        meter_sites=site_of if meter else dict.fromkeys(read, site_of[read[0]]),
    )


def _varies_as_load(values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    levels = np.clip(len(values) // 4, 2, _MIN_LOAD_LEVELS)
    return bool(len(np.unique(values)) >= levels) and bool((values > 0).mean() > 0.9)


def _is_shared(weather: pd.DataFrame) -> bool:
    """Whether all meters have the same temperature at each time."""
    by_time = weather.groupby("timestamp")[TEMPERATURE]
    return not (by_time.max() - by_time.min() > _SAME_WEATHER_C).any()
