"""Meters and sites keep the ids that the first release gave them, since registers, forecasts and scores use those."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Contents, Findings, Source

KeptIds = dict[str, dict[str, str]]
"""For each of `meter_id` and `site_id`, maps an id as it is read today to the id that the lake knows."""
Totals = dict[str, str]
"""Maps each id to the count and the sum of its values."""

VALUE_OF = {"meter_id": "kwh", "site_id": "air_temperature_c"}
_MAX_NOTED = 5


@dataclass(frozen=True)
class LegacyIds:
    """What one file inherits from the files that the first release read into this lake."""

    read_before: bool = False
    kept: Mapping[tuple[str, str, str], str] = field(default_factory=dict)
    """The lake's id, by the format, the column and the id as it is read today."""
    named_by_path: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """The id that was taken from a similar file's path, by format and column, if that file has not been read since."""
    released: Mapping[str, Totals] = field(default_factory=dict)
    """The totals that the first release read from this very file, by column."""
    as_released: bool = False
    stamp: str | None = None
    """The end of an interval that the first release took the stamps to mark."""


def read_keeping_ids(content: bytes, source: Source, legacy_ids: LegacyIds) -> Contents:
    """Reads a file under the ids that the lake knows, and records in the source's findings which ids were kept."""
    source = replace(
        source, read_before=legacy_ids.read_before, as_released=legacy_ids.as_released, released_stamp=legacy_ids.stamp
    )
    if not (legacy_ids.kept or legacy_ids.named_by_path or legacy_ids.released):
        held = [content]
        del content
        return read_file(held.pop(), source)
    # Until its ids are known, a file cannot find its zone in the register, so any zone must do.
    zones = source.zones
    findings = Findings(zoned_ids=source.findings.zoned_ids)
    contents = read_file(
        content, replace(source, zones=replace(zones, default=zones.default or "UTC"), findings=findings)
    )
    kept = {column: ids for column in VALUE_OF if (ids := _ids_to_keep(contents, column, source, legacy_ids))}
    source.findings.kept_ids = kept
    source.findings.zoned_ids |= {old for ids in kept.values() for old in ids.values()}
    if not kept and (zones.default or not findings.zoned_ids):
        source.findings.take_in(findings, single=True)
        return contents
    del contents
    meters, sites = (
        known | {new: known[old] for new, old in kept.get(column, {}).items() if old in known}
        for column, known in (("meter_id", zones.meters), ("site_id", zones.sites))
    )
    contents = read_file(content, replace(source, zones=replace(zones, meters=meters, sites=sites)))
    for column, ids in kept.items():
        source.findings.settings.pop(column, None)
        for new, old in list(ids.items())[:_MAX_NOTED]:
            what = column.removesuffix("_id")
            source.assume(
                f'The {what} "{new}" keeps the id "{old}", which an earlier release gave it in this lake. '
                f"To change that, set {column}."
            )
    return _renamed(contents, kept.get("meter_id", {}), kept.get("site_id", {}))


def totals_by_id(rows: pd.DataFrame, column: str) -> Totals:
    totals = rows.groupby(column, observed=True)[VALUE_OF[column]].agg(["count", "sum"])
    return {name: f"{count} {total:.5g}" for name, count, total in totals.itertuples()}


def _ids_to_keep(contents: Contents, column: str, source: Source, legacy_ids: LegacyIds) -> dict[str, str]:
    rows = contents.readings if column == "meter_id" else contents.weather
    if rows is None or getattr(source.options, column) or source.options.meter_column:
        return {}
    totals = totals_by_id(rows, column)
    if legacy_ids.released:
        return _matched(totals, legacy_ids.released.get(column, {}))
    kept = {new: old for new in totals if (old := legacy_ids.kept.get((contents.format, column, new)))}
    if not kept and len(totals) == 1 and (old := legacy_ids.named_by_path.get((contents.format, column))):
        kept = dict.fromkeys(totals, old)
    return {new: old for new, old in kept.items() if old not in totals}


def _matched(today: Totals, released: Totals) -> dict[str, str]:
    """Maps today's ids to the old ones. A file's only id matches its only old id, and several match by their totals."""
    came, gone = today.keys() - released.keys(), released.keys() - today.keys()
    if len(today) == len(released) == 1:
        return dict(zip(came, gone, strict=True))
    olds = {released[old]: old for old in gone}
    counts = Counter([*(today[new] for new in came), *(released[old] for old in gone)])
    return {new: olds[today[new]] for new in sorted(came) if today[new] in olds and counts[today[new]] == 2}


def _renamed(contents: Contents, meters: dict[str, str], sites: dict[str, str]) -> Contents:
    def rename(rows: pd.DataFrame | None, column: str, ids: dict[str, str]) -> pd.DataFrame | None:
        return rows if rows is None or not ids else rows.assign(**{column: rows[column].map(lambda n: ids.get(n, n))})

    return replace(
        contents,
        readings=rename(contents.readings, "meter_id", meters),
        weather=rename(contents.weather, "site_id", sites),
        places={sites.get(site, site): place for site, place in contents.places.items()},
        meter_sites={meters.get(meter, meter): sites.get(site, site) for meter, site in contents.meter_sites.items()},
    )
