"""Green Button XML (ESPI): an Atom feed whose entries are tied together by links."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from loadkin.errors import RefusedFileError
from loadkin.ingest.limits import MAX_INTERVAL_SECONDS, check_document_size, too_coarse
from loadkin.ingest.merge import standing
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.cumulative import Energies
from loadkin.ingest.tables.intervals import spoken
from loadkin.ingest.tables.series import SeriesName, readings_frame
from loadkin.ingest.tables.units import UNITS

# ESPI's codes.
_UNITS = {"72": "Wh", "38": "W", "31": "J", "169": "therm", "132": "BTU", "42": "m3", "119": "ft3"}
_COMMODITIES = {
    "1": "electricity",
    "2": "electricity",
    "7": "gas",
    "8": "gas",
    "10": "heating",
    "12": "heating",
    "13": "cooling",
}
_SERVICES = {"0": "electricity", "1": "gas", "4": "heating", "5": "heating"}
_DIRECTIONS = {"": "import", "0": "import", "1": "import", "19": "export", "4": "net"}
_REGISTER_BEHAVIOURS = ("1", "2", "3", "9")
_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_LONGEST_SECONDS = 7 * 10**9


@dataclass
class _AtomEntry:
    kind: str
    elements: list[Element]
    place: int
    self_href: str = ""
    up: str = ""
    related: list[str] = field(default_factory=list)

    def value(self, name: str) -> str:
        return _text(self.elements[0], name)


def read_green_button(content: bytes, source: Source) -> Contents:
    entries = _entries(_parse(content))
    of_kind = {kind: [entry for entry in entries if entry.kind == kind] for kind in _RESOURCES}
    if not of_kind["IntervalBlock"]:
        raise RefusedFileError("it is XML, but not Green Button interval data.\nDownload that, or a CSV file.")
    series: dict[SeriesName, list[np.ndarray]] = {}
    longest = 0.0
    for block in of_kind["IntervalBlock"]:
        reading = _owner(block, of_kind["MeterReading"])
        point = _owner(reading or block, of_kind["UsagePoint"])
        kind = _reading_type(reading or block, of_kind["ReadingType"])
        if kind is None:
            raise RefusedFileError("it does not say which unit its readings have.\nDownload the whole feed again.")
        rows = _interval_readings(block, kind)
        longest = max(longest, rows[:, 1].max(initial=0))
        if (long := rows[:, 1] > MAX_INTERVAL_SECONDS).any():
            source.assume("Readings that cover more than an hour, such as daily or monthly ones, are left out.")
        if kind.value("accumulationBehaviour") in _REGISTER_BEHAVIOURS and _only_climbs(rows[:, 2]):
            source.assume("Readings of a running total are left out.")
        elif (~long).any() and (meaning := _meaning(kind, point, source)):
            carrier, direction, factor, is_power = meaning
            rows = rows[~long]
            rows[:, 2] *= factor * (rows[:, 1] / 3600 if is_power else 1)
            series.setdefault((_meter(point, len(of_kind["UsagePoint"]), source), carrier, direction), []).append(rows)
    if not series and longest > MAX_INTERVAL_SECONDS:
        raise too_coarse(spoken(longest))
    if not series and any(_UNITS.get(kind.value("uom")) in ("m3", "ft3") for kind in of_kind["ReadingType"]):
        raise source.question(
            "it is not electricity, but a volume. If that is gas, give its calorific value.", kwh_per_m3=(11.2,)
        )
    if not series:
        raise RefusedFileError("it has no interval readings of electricity, gas or heat.\nDownload the usage data.")
    return Contents("green_button_xml", readings=_readings(series))


def _parse(content: bytes) -> Element:
    check_document_size(len(content))
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", content.decode()))
    except DefusedXmlException as error:
        raise RefusedFileError("it declares XML entities, which are never expanded.\nRemove its DOCTYPE.") from error
    except ParseError as error:
        raise RefusedFileError(f"it is not well-formed XML ({error}).\nDownload it again.") from error


def _entries(root: Element) -> list[_AtomEntry]:
    entries: list[_AtomEntry] = []
    for holder in root.findall("{*}entry") or [root]:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in holder.findall("{*}link")]
        self_link, up = (next((href for rel, href in links if rel == wanted), "") for wanted in ("self", "up"))
        for kind in _RESOURCES:
            if elements := holder.findall(f".//{{*}}{kind}"):
                entries.append(
                    _AtomEntry(
                        kind, elements, len(entries), self_link, up, [href for rel, href in links if rel == "related"]
                    )
                )
    return entries


def _text(element: Element, name: str) -> str:
    return (element.findtext(f".//{{*}}{name}") or "").strip()


def _owner(entry: _AtomEntry, candidates: list[_AtomEntry]) -> _AtomEntry | None:
    """Finds the entry's owner by its links, else by its path. Failing both, it is the last candidate before it."""
    linked = (each for each in candidates if {entry.up, entry.self_href} & set(each.related) - {""})
    nested = (
        each for each in candidates if each.self_href and (entry.self_href or entry.up).startswith(each.self_href + "/")
    )
    before = [each for each in candidates if each.place < entry.place] or candidates[:1]
    return next(linked, None) or next(nested, None) or (before[-1] if before else None)


def _reading_type(reading: _AtomEntry, kinds: list[_AtomEntry]) -> _AtomEntry | None:
    wanted = {href.rpartition("ReadingType/")[2] for href in reading.related if "ReadingType/" in href}
    if linked := [
        kind for kind in kinds if kind.self_href in reading.related or kind.self_href.rpartition("/")[2] in wanted
    ]:
        return min(linked, key=lambda kind: (kind.self_href not in reading.related, abs(kind.place - reading.place)))
    meanings = {(kind.value("uom"), kind.value("powerOfTenMultiplier"), kind.value("flowDirection")) for kind in kinds}
    return kinds[0] if len(meanings) == 1 else None


def _meaning(kind: _AtomEntry, point: _AtomEntry | None, source: Source) -> tuple[str, str, float, bool] | None:
    """The carrier, the direction, the factor to kWh or kW, and whether it is power."""
    unit = UNITS.get(source.options.unit or _UNITS.get(kind.value("uom"), ""))
    direction = _DIRECTIONS.get(kind.value("flowDirection"))
    service, commodity = point.value("kind") if point else "", kind.value("commodity")
    carrier = source.options.carrier or _SERVICES.get(service) or _COMMODITIES.get(commodity)
    if unit and (unit.carrier == "gas" or (not carrier and not service and commodity in ("", "0"))):
        carrier = source.options.carrier or unit.carrier
    if unit is None or direction is None or carrier is None:
        source.assume(
            "Readings that are not the active energy of a known carrier, such as water or kvarh, are left out."
        )
        return None
    if unit.kind == "volume" and not source.options.kwh_per_m3:
        source.assume("Gas that is metered by volume is left out. Set kwh_per_m3 for the file to read it.")
        return None
    if carrier != "electricity":
        source.assume(f"Readings in {unit.name} are {carrier}, not electricity, and are stored as kWh.")
    power = kind.value("powerOfTenMultiplier") or "0"
    if not re.fullmatch(r"[-+]?\d\d?", power):
        raise RefusedFileError(f'its powerOfTenMultiplier is "{power[:20]}".\nDownload it again.')
    factor = unit.factor * 10.0 ** int(power) * ((source.options.kwh_per_m3 or 1) if unit.kind == "volume" else 1)
    return (
        carrier,
        "power" if unit.kind == "power" and direction == "import" else direction,
        factor,
        unit.kind == "power",
    )


def _interval_readings(block: _AtomEntry, kind: _AtomEntry) -> np.ndarray:
    """Returns a row for each reading, with its start, its length in seconds and its value."""
    rows = []
    for reading in (each for element in block.elements for each in element.findall("{*}IntervalReading")):
        start, length, value = (_text(reading, name) for name in ("start", "duration", "value"))
        try:
            seconds = (
                datetime.fromisoformat(start).timestamp()
                if re.search(r"T.*(Z|[-+]\d\d:\d\d)$", start)
                else float(start)
            )
            row = (
                seconds / 1000 if seconds > 1e11 else seconds,
                float(length or kind.value("intervalLength")),
                float(value or "nan"),
            )
            if not (0 < row[0] < _LONGEST_SECONDS and 0 <= row[1] < _LONGEST_SECONDS):
                raise ValueError
        except ValueError as error:
            raise RefusedFileError(
                f'an IntervalReading cannot be read (start "{start[:30]}", value "{value[:30]}").\nDownload it again.'
            ) from error
        rows += [row] if np.isfinite(row[2]) else []
    table = np.array(rows).reshape(-1, 3)
    if len(table):  # At a change of the clock, some utilities write a length that is an hour out.
        usual = Counter(table[:, 1]).most_common(1)[0][0]
        table[np.isin(table[:, 1], (0, usual + 3600)), 1] = usual
    return table[table[:, 1] >= 1]


def _only_climbs(values: np.ndarray) -> bool:
    """Some utilities label interval values as cumulative, so the label alone does not tell."""
    return bool((np.diff(values) >= 0).all() and (np.diff(values) > 0).sum() > 5)


def _meter(point: _AtomEntry | None, points: int, source: Source) -> str:
    """The usage point's number. Its title is often an address, and a short number is any utility's first."""
    number = point.self_href.rpartition("/")[2] if point else ""
    if points > 1 and point:
        number = number if number and number != "UsagePoint" else str(point.place)
        return number if len(number) > 4 else f"{source.fallback_id('meter_id')}-{number}"
    if source.options.meter_id or len(number) <= 4 or number == "UsagePoint":
        return source.fallback_id("meter_id")
    return number


def _readings(series: dict[SeriesName, list[np.ndarray]]) -> pd.DataFrame:
    names: list[SeriesName] = []
    pieces = []
    for (meter, carrier, direction), blocks in series.items():
        has = {way for name in series if name[:2] == (meter, carrier) for way in name[2:]}
        repeats = {"power": has & {"import", "net"}, "net": {"import", "export"} <= has}
        repeats["import"] = repeats["export"] = "net" in has and not repeats["net"]
        if not repeats[direction]:
            rows = np.concatenate(blocks)
            rows = rows[np.argsort(-rows[:, 1], kind="stable")]  # Where two resolutions overlap, the finer wins.
            start, length = rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64)
            kept = standing(np.zeros(len(rows), np.int64), start, length, -length)[0]
            amount = abs(rows[kept, 2]) if direction == "export" else rows[kept, 2]
            pieces.append((np.full(len(kept), len(names)), start[kept], length[kept], amount))
            names.append((meter, carrier, "export" if direction == "export" else "import"))
    return readings_frame(names, Energies(*map(np.concatenate, zip(*pieces, strict=True))))
