"""Named formats that are ordinary tables. Each is known by its headings, and adds only what the table does not say."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pyarrow.compute as pc

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.limits import too_coarse
from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import is_number
from loadkin.ingest.tables.preamble import stated
from loadkin.ingest.tables.stamps import HOUR
from loadkin.ingest.tables.table import Convention, RawColumn, RawTable
from loadkin.ingest.tables.zone_names import fixed_zone

_PLAIN = Convention("plain", stamp="start", cumulative=False)
# The headings that mark a format, and its convention.
_BY_HEADINGS = (
    (("lcl ?id",), Convention("low_carbon_london", "dmy", zone="UTC", cumulative=False)),
    (("mprn", "read type"), Convention("esb_hdf", "dmy", likely_zone="Europe/Dublin")),
    (
        (r"(code )?ean( code)?", "register|registre", "volume"),
        Convention("fluvius", "dmy", likely_zone="Europe/Brussels"),
    ),
    ((r"consumption.*", "(interval )?start", "(interval )?end"), Convention("octopus", unit="kWh")),
    (("horodate", "valeur"), Convention("enedis", "dmy", stamp="end", likely_zone="Europe/Paris")),
    (("type", "date", "start time", "end time"), Convention("us_utility", "mdy", likely_zone="America/Los_Angeles")),
    (("hour start", "electricity 1.*"), Convention("dsmr_reader", unit="kWh")),
    (("time", r"import( t1)? kwh", r"export( t1)? kwh"), Convention("p1", likely_zone="Europe/Amsterdam")),
    (("datetime beginning (utc|ept)",), Convention("pjm", "mdy", unit="MW")),
    (("time stamp", "name", "ptid"), Convention("nyiso", "mdy", unit="MW", likely_zone="America/New_York")),
    (("ercot", "coast"), Convention("ercot", "mdy", stamp="end", unit="MW", likely_zone="America/Chicago")),
    (("air temperature", "dew temperature"), Convention("building_data_genome", temperature_unit="C", wind_unit="m/s")),
    (("stn", "yyyymmdd", "hh"), Convention("knmi", zone="UTC", radiation_before_stamp=True)),
    (("temp", "rhum", "wspd"), Convention("meteostat", default_zone="UTC", temperature_unit="C", wind_unit="km/h")),
)
_GENOME_CARRIERS = {"chilledwater": "cooling", "hotwater": "heating", "steam": "heating", "gas": "gas"}
_ENERGYPLUS_METERS = {
    "electricity": "electricity",
    "gas": "gas",
    "naturalgas": "gas",
    "districtcooling": "cooling",
    "districtheating": "heating",
    "districtheatingwater": "heating",
}
_LCD_PRESSURES = ("hourlystationpressure", "hourlysealevelpressure", "hourlyaltimetersetting")
_LCD_TITLES = {
    **{name: name for name in ("station", "date", "latitude", "longitude")},
    "hourlydrybulbtemperature": "dry bulb",
    "hourlydewpointtemperature": "dew point",
    "hourlyrelativehumidity": "relative humidity",
    "hourlysealevelpressure": "sea level pressure",
    "hourlywindspeed": "wind speed",
}
_PJM_ZONES = "pjm[ew]?|pjm load|aep|comed|dayton|deok|dom|duq|ekpc|fe|ni"


def with_convention(table: RawTable, source: Source) -> RawTable:
    if table.has("meter id", "timestamp", "kwh") or table.has("site id", "timestamp", "air temperature c"):
        return replace(table, convention=_PLAIN)
    for recognise in _SPECIAL:
        if known := recognise(table, source):
            return known
    for headings, convention in _BY_HEADINGS:
        if table.has(*headings):
            return replace(table, convention=convention)
    if stated(table.preamble, "account number") or table.find(r"energy (delivered|received|consumption) time period"):
        return table.following(name="us_utility", date_order="mdy", likely_zone="America/Los_Angeles")
    if table.find(r".*\b(\w*datum|zeit\w*|uhrzeit)\b.*") and not table.find(r".*\btijd.*"):
        return table.following(name="lastgang", likely_zone="Europe/Berlin")
    return table


def _energyplus(table: RawTable, source: Source) -> RawTable | None:
    """Only the facility's own meters count: every other column is a part of one."""
    pattern = re.compile(r"([a-z ]+) facility ([a-z ]+) (hourly|time ?step)")
    stamps = table.find("date time")
    matches = [(match, column) for column in table.columns if (match := pattern.fullmatch(column.heading.plain))]
    if stamps is None or not (matches or any(re.search(r"\[\w*\] ?\(\w+\)$", each.title) for each in table.columns)):
        return None
    meters = [
        replace(column, title=f"{carrier} ({match[2]})")
        for match, column in matches
        if (carrier := _ENERGYPLUS_METERS.get(match[1].replace(" ", "")))
    ]
    if not source.options.value_columns:
        if not meters:
            raise RefusedFileError(
                "it has no hourly Facility column.\nAdd Output:Meter for Electricity:Facility, hourly."
            )
        source.assume("Only the Facility columns are read, since the end uses are parts of them.")
        table = table.with_columns([stamps, *meters])
    convention = Convention("energyplus", "mdy", "end", cumulative=False, standard_time=True, simulated=True)
    return replace(
        _without_design_days(table, stamps, source), convention=replace(convention, likely_zone="America/New_York")
    )


def _without_design_days(table: RawTable, stamps: RawColumn, source: Source) -> RawTable:
    """Leaves out the design days, which come before the first stretch of consecutive hours that lasts over a day."""
    codes, texts = stamps.cells.distinct
    matches = [re.match(r"(\d\d)/(\d\d)\s+(\d\d):(\d\d)", text) for text in texts.to_pylist()]
    if sum(map(bool, matches)) * 2 < len(matches):
        return table
    first_days = np.cumsum([0, 0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    hours = np.array(
        [(first_days[min(int(m[1]), 12)] + int(m[2])) * 24 + int(m[3]) + int(m[4]) / 60 if m else -1 for m in matches]
    )
    rows = np.flatnonzero(hours[codes] >= 0)
    spacings = np.diff(hours[codes[rows]]) % (366 * 24)
    over_leap_day = hours[codes[rows[:-1]]] == 60 * 24
    stretches = np.split(rows, np.flatnonzero((spacings > 1) & ~(over_leap_day & (spacings <= 25))) + 1)
    days = [len(stretch) / 24 * np.median(spacings) if len(spacings) else 0 for stretch in stretches]
    if len(stretches) > 1 and max(days) <= 1:
        raise RefusedFileError("it holds design days only, which are no real dates.\nSimulate a run period.")
    first = next((place for place, length in enumerate(days) if length > 1), 0)
    if first:
        source.assume("The design days before the run period are left out.")
    return table.take(np.concatenate(stretches[first:]))


def _home_assistant(table: RawTable, source: Source) -> RawTable | None:
    if not table.has("entity id", "state", "last (changed|updated)"):
        return None
    entities = table.find("entity id")
    assert entities
    other = pc.match_substring_regex(entities.cells.distinct[1], r"(^|[._])(gas|water|cost|compensation)(_|$)")
    unknown = other.to_numpy(zero_copy_only=False)[entities.cells.distinct[0]]
    if unknown.any() and not source.options.unit and not table.find("unit.*"):
        if unknown.all():
            raise source.question(
                "its entity seems not to be in kWh.", unit=("kWh", "m3"), carrier=("electricity", "gas")
            )
        source.assume("Entities of gas, water or cost are left out, since the file gives no units.")
        table = table.take(np.flatnonzero(~unknown))
    source.assume("The direction is not taken from an entity's name: all are read as import.", direction="import")
    return replace(table, convention=Convention("home_assistant", unit="kWh", cumulative=True))


def _register_codes(table: RawTable, source: Source) -> RawTable | None:
    """Energie Manager Online: each code is a register, and a negative factor marks one of export."""
    code, factor = table.find("code"), table.find("factor")
    if not (code and factor and table.has("value")):
        return None
    (codes, names), (factors, texts) = code.cells.distinct, factor.cells.distinct
    exports = pc.starts_with(texts, "-").to_numpy(zero_copy_only=False)[factors]
    labels = [
        "gas m3" if name.lower().startswith("g") else f"{way} tariff {place}"
        for place, name in enumerate(names.to_pylist())
        for way in ("import", "export")
    ]
    columns = [column for column in table.columns if not column.heading.matches("code|factor|type|name")]
    columns.append(RawColumn("register", Cells.coded(codes * 2 + exports, labels), code.place))
    columns.append(replace(factor, cells=Cells.coded(factors, pc.utf8_ltrim(texts, "-"))))
    return replace(table, columns=columns, convention=Convention("energie_manager", unit="kWh", cumulative=True))


def _grid_operator(table: RawTable, source: Source) -> RawTable | None:
    """Recognises PJM's and ENTSO-E's files of one area, which only the heading of the values names."""
    if (load := table.find(f"({_PJM_ZONES}) mw")) and table.has("date ?time"):
        convention = Convention("pjm", stamp="end", meter_id=load.title[:-3], likely_zone="America/New_York")
        return replace(table, convention=convention)
    if load := table.find(r"actual total load mw.*"):
        area = re.search(r"\|\s*(\S.*)$| - (\S.*)$", re.sub(r" - (?=\w+\|)", " ", load.title))
        return replace(
            table, convention=Convention("entsoe", "dmy", meter_id=area[area.lastindex or 1] if area else None)
        )
    return None


def _building_data_genome(table: RawTable, source: Source) -> RawTable | None:
    """Recognises columns such as Office_Abbey or Panther_lodging_Dean. Only the file's name gives the carrier."""
    titles = [column.title for column in table.columns[1:] if column.title]
    pattern = r"(Office|PrimClass|UnivClass|UnivDorm|UnivLab)_[A-Z]\w*|[A-Z][a-z]+_[a-z ]+_[A-Z]\w*"
    if not titles or table.columns[0].heading.plain != "timestamp" or not all(re.fullmatch(pattern, t) for t in titles):
        return None
    word = read_heading(PurePosixPath(source.member or source.path).name).plain.partition(" ")[0]
    if word in ("water", "irrigation") and not source.options.carrier:
        raise RefusedFileError("by its name it holds water, which is not load.\nRemove it from the inbox.")
    carrier = _GENOME_CARRIERS.get(word, "electricity")
    source.assume(f"The meters measure {source.options.carrier or carrier}.", carrier=source.options.carrier or carrier)
    direction = "export" if word == "solar" else None
    return replace(
        table,
        convention=Convention(
            "building_data_genome",
            unit="kWh",
            carrier=carrier,
            direction=direction,
            cumulative=False,
            column_a_meter=True,
        ),
    )


def _noaa_lcd(table: RawTable, source: Source) -> RawTable | None:
    kinds = table.find("report ?type")
    if not (kinds and table.has("date", "hourly ?dry ?bulb ?temp.*")):
        return None
    codes, texts = kinds.cells.distinct
    routine = pc.equal(texts, "FM-15").to_numpy(zero_copy_only=False)[codes]
    summary = pc.match_substring_regex(texts, "^SO[DM]").to_numpy(zero_copy_only=False)[codes]
    if routine.sum() * 3 > (~summary).sum():
        source.assume("Only the routine hourly reports (FM-15) are read, since special ones cluster in bad weather.")
    else:
        routine = ~summary
    if not routine.any():
        raise too_coarse("a day or more")
    # Both layouts use the same headings. Pressure in inches of mercury gives away the one in Fahrenheit.
    named = {column.heading.plain.replace(" ", ""): column for column in reversed(table.columns)}
    pressures = [named[name] for name in _LCD_PRESSURES if name in named]
    readings = [text for column in pressures for text in column.cells.sample if is_number(text)]
    metric = bool(re.match(r"\d{3}", readings[0])) if readings else table.has("latitude", "name")
    units = {"temperature_unit": "C", "wind_unit": "m/s"} if metric else {"temperature_unit": "F", "wind_unit": "mph"}
    wanted = table.with_columns(
        replace(named[name], title=title) for name, title in _LCD_TITLES.items() if name in named
    )
    return wanted.take(np.flatnonzero(routine)).following(
        name="noaa_lcd", standard_time=True, likely_zone="America/New_York", **units
    )


def _dwd(table: RawTable, source: Source) -> RawTable | None:
    stamps = table.find("mess datum")
    if not (stamps and table.has("stations id")):
        return None
    if min(stamps.cells.sample, default="2") < "2002":
        source.assume("Before 2002 some stations kept Central European Time, so old rows may be an hour late.")
    return replace(table, convention=Convention("dwd", zone="UTC", temperature_unit="C"))


def _nasa_power(table: RawTable, source: Source) -> RawTable | None:
    """Recognises a NASA POWER table.

    Its local solar time (LST) is that of the 15-degree band of longitude in which the place lies.
    """
    text = " ".join(cell for row in table.preamble for cell in row)
    clock = re.search(r"NASA/POWER.*?\bin (UTC|LST)\b", text)
    longitude = re.search(r"(?i)longitude\s+(-?\d+(?:\.\d+)?)", text)
    if not clock or (clock[1] == "LST" and not longitude):
        return None
    hours = round(float(longitude[1]) / 15) if longitude and clock[1] == "LST" else 0
    return replace(table, convention=Convention("nasa_power", zone=fixed_zone(hours * HOUR)))


def _spanish(table: RawTable, source: Source) -> RawTable | None:
    """Recognises Spain's CUPS files, whose hours are named by their end unless the day's first is written as 00:00."""
    if not table.has("cups"):
        return None
    hours = table.find("hora|time")
    from_zero = hours and pc.any(pc.match_substring_regex(hours.cells.distinct[1], "^00?:00")).as_py()
    convention = Convention("spain_cups", "dmy", unit="kWh", cumulative=False, likely_zone="Europe/Madrid")
    return replace(table, convention=replace(convention, stamp=None if from_zero else "end"))


def _enedis_totals(table: RawTable, source: Source) -> RawTable | None:
    kind = stated(table.preamble, "type de donnees")
    if kind and stated(table.preamble, "identifiant prm") and "courbe" not in kind.lower():
        raise RefusedFileError(f'it is Enedis\'s "{kind[:40]}" export.\nDownload the "Courbe de charge" instead.')
    return None


def _nixtla(table: RawTable, source: Source) -> RawTable | None:
    """Beside `ds`, the load is `y`, and any other column is a feature."""
    if not table.has("ds") or not (load := table.find("y")) or source.options.value_columns:
        return None
    return table.with_columns(replace(each, title="load") if each is load else each for each in table.columns)


def _meteostat_daily(table: RawTable, source: Source) -> RawTable | None:
    if table.has("tavg", "tmin"):
        raise too_coarse("a day")
    return None


_SPECIAL: tuple[Callable[[RawTable, Source], RawTable | None], ...] = (
    _energyplus,
    _home_assistant,
    _register_codes,
    _grid_operator,
    _building_data_genome,
    _noaa_lcd,
    _dwd,
    _nasa_power,
    _spanish,
    _enedis_totals,
    _meteostat_daily,
    _nixtla,
)
