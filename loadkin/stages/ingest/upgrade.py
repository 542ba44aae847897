"""What a lake carries over from the release that first read its files: their ids, and word of what has changed."""

from collections import ChainMap
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from loadkin.ingest.legacy_ids import VALUE_OF, LegacyIds, totals_by_id
from loadkin.ingest.names import INBOX
from loadkin.ingest.source import Source, listed
from loadkin.lake.lake import Lake
from loadkin.schemas.source import METER_READINGS, WEATHER_READINGS
from loadkin.stages.ingest.ledger import Entry, Ledger

_Kept = dict[tuple[str, str, str], str]


@dataclass
class LegacyIdIndex:
    """Downloads are alike if their paths give one name: they share a folder, or differ only in a date."""

    newest: dict[str, Entry] = field(default_factory=dict)
    read_before: set[str] = field(default_factory=set)
    kept: _Kept = field(default_factory=dict)
    kept_by_name: dict[str, _Kept] = field(default_factory=dict)
    named_by_path: dict[str, set[tuple[str, str]]] = field(default_factory=dict)
    stamps: dict[str, set[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, ledger: Ledger) -> "LegacyIdIndex":
        index = cls({entry.path: entry for entry in ledger.entries if entry.status != "waiting"})
        for entry in (entry for entry in ledger.entries if entry.read_before or entry.kept_ids):
            name, kept = _name_of(entry.path), _kept_by(entry)
            index.read_before.add(name)
            index.kept |= kept
            index.stamps.setdefault(name, set()).update(filter(None, [entry.released_stamp]))
            index.kept_by_name.setdefault(name, {}).update(kept)
            for column in VALUE_OF if entry.as_released else ():
                # The release's ledger has no other record of where an id came from.
                sentence = f'The file names no {column.removesuffix("_id")}, so it is called "{name}"'
                if any(each.startswith(sentence) for each in entry.assumptions):
                    index.named_by_path.setdefault(name, set()).add((entry.format or "", column))
        return index

    def of_file(self, path: str) -> LegacyIds:
        if not self.read_before:
            return LegacyIds()
        stamps, entry = self.stamps.get(_name_of(path), set()), self.newest.get(path)
        legacy_ids = replace(self._ids_of(path), stamp=min(stamps) if len(stamps) == 1 else None)
        return with_own_stamp(legacy_ids, entry) if entry else legacy_ids

    def _ids_of(self, path: str) -> LegacyIds:
        name, entry = _name_of(path), self.newest.get(path)
        kept_ids, alike = _kept_by(entry) if entry else {}, self.kept_by_name.get(name, {})
        if entry and entry.released:  # Its ids were settled against the release's own rows.
            return LegacyIds(read_before=True, kept=kept_ids)
        taken = {key[:2] for key, old in alike.items() if old == name}
        unclaimed = dict.fromkeys(self.named_by_path.get(name, set()) - taken, name)
        return LegacyIds(name in self.read_before, ChainMap(kept_ids, alike, self.kept), unclaimed)


def with_own_stamp(legacy_ids: LegacyIds, entry: Entry) -> LegacyIds:
    """Returns the legacy ids for the version of a file that this entry stands for."""
    as_released = bool(entry.as_released or entry.released or entry.released_stamp)
    return replace(legacy_ids, as_released=as_released, stamp=entry.released_stamp or legacy_ids.stamp)


def stored_rows(lake: Lake, entry: Entry) -> dict[str, pd.DataFrame]:
    """Returns the file's readings under `meter_id`, and its weather under `site_id`."""
    rows_by_column, ledger = {}, Ledger(lake, [])
    for column, table in (("meter_id", METER_READINGS), ("site_id", WEATHER_READINGS)):
        parts = (ledger.rows(part, table) for name, part in entry.parts.items() if name.startswith(f"{table.name}/"))
        if tables := [rows for rows in parts if rows is not None]:
            rows_by_column[column] = pa.concat_tables(tables).to_pandas(strings_to_categorical=True)
    return rows_by_column


def legacy_ids_in(rows: dict[str, pd.DataFrame]) -> LegacyIds:
    """Returns the legacy ids for a file whose stored rows are still those of the first release."""
    return LegacyIds(
        read_before=True, released={column: totals_by_id(column_rows, column) for column, column_rows in rows.items()}
    )


def summary(rows: dict[str, pd.DataFrame]) -> dict[str, str]:
    facts = {}
    if (readings := rows.get("meter_id")) is not None:
        facts["meters"] = listed(sorted(readings.meter_id.unique()))
        facts["readings"] = f"{len(readings):,}"
        facts["first interval"] = f"{readings.interval_start.min():%Y-%m-%d %H:%M} UTC"
        for (carrier, direction), kwh in readings.groupby(["carrier", "direction"], observed=True).kwh.sum().items():
            facts[f"{carrier} {direction}"] = f"{kwh:,.3f} kWh"
    if (weather := rows.get("site_id")) is not None:
        facts["weather sites"] = listed(sorted(weather.site_id.unique()))
        facts["first weather"] = f"{weather.timestamp.min():%Y-%m-%d %H:%M} UTC"
        facts["mean temperature"] = f"{weather.air_temperature_c.mean():.2f} °C"
    return facts


def changes(released: dict[str, str], today: dict[str, str]) -> list[str]:
    """Describes the change as an assumption, if two summaries differ."""
    differences = [
        f"{fact} from {released.get(fact, 'none')} to {today.get(fact, 'none')}"
        for fact in released | today
        if released.get(fact) != today.get(fact)
    ]
    return [f"It is read differently than by an earlier release: {'; '.join(differences)}."] if differences else []


def _name_of(path: str) -> str:
    return Source(path.removeprefix(INBOX + "/")).fallback_id("meter_id")


def _kept_by(entry: Entry) -> _Kept:
    return {
        (entry.format or "", column, new): old for column, ids in entry.kept_ids.items() for new, old in ids.items()
    }
