"""The record of every version of every inbox file, and of the parts made from it.

Saving the ledger is ingest's one true commit. The source tables are views of it, so a run that dies between
their commits is finished by the next one.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, Field, InstanceOf, TypeAdapter

from loadkin.code_version import code_version
from loadkin.fingerprint import digest, fingerprint
from loadkin.ingest.legacy_ids import KeptIds
from loadkin.ingest.merge import merge_registers
from loadkin.ingest.names import INBOX
from loadkin.ingest.stamp_sides import StampSide, agreed_sides, is_outvoted
from loadkin.ingest.zones import Zones
from loadkin.lake.lake import WHOLE, Lake
from loadkin.lake.manifest import Manifest, Part
from loadkin.schemas.source import REGISTER
from loadkin.schemas.table import Table
from loadkin.settings import Settings
from loadkin.settings.ingest import FileSettings, settings_of_file

LEDGER = Table("inbox_ledger", "Its manifest is the ledger, and keeps every part from being swept.", (), source=True)
RECOVERED = f"{INBOX}/(recovered)"
"""Stands for the folder of the files whose names were lost with the ledger."""
_RELEASED_SIDES = {"start": "so the start is taken", "end": "Stamps mark the end of each interval, since"}


class Entry(BaseModel):
    """One version of one file."""

    path: str
    order: int
    """Of two files that overlap, the one with the higher order wins."""
    state: str
    """Size and time, as listed before it was read."""
    arrived_at: datetime
    status: Literal["waiting", "read", "refused", "duplicate"] = "waiting"
    checksum: str = ""
    length: int = 0
    read_with: str = ""
    """Fingerprint of its settings and of the readers' code."""
    zoned_ids: list[str] | None = Field(default_factory=list)
    """Whose zones were looked up to read it; None if there were too many to list."""
    zoned_with: str = ""
    retry_at: datetime | None = None
    """When its first future-dated reading is no longer in the future."""
    copy_of: int | None = None
    kind: str | None = None
    format: str | None = None
    reason: str | None = None
    assumptions: list[str] = Field(default_factory=list)
    timezone: str | None = None
    artificial: bool = False
    """Simulated load, or typical-year weather."""
    sites: dict[str, tuple[float, float] | None] = Field(default_factory=dict)
    meter_sites: dict[str, str] = Field(default_factory=dict)
    """The sites of the meters whose weather it holds beside their load."""
    stamp_sides: dict[str, StampSide] = Field(default_factory=dict)
    empty_meters: list[str] = Field(default_factory=list)
    read_before: bool = False
    """The first release, whose ledger lacks this key, read a version of the file, or a download like it."""
    as_released: bool = False
    """This version has not been read since."""
    released: dict[str, str] = Field(default_factory=dict)
    """A summary of what that release read from this version."""
    released_stamp: str | None = None
    """The end of an interval that it took the stamps of this version to mark, where the file did not say."""
    kept_ids: KeptIds = Field(default_factory=dict)
    parts: dict[str, InstanceOf[Part]] = Field(default_factory=dict, exclude=True)
    """The parts by `table/month`."""

    def options(self, settings: Settings) -> FileSettings:
        return settings_of_file(settings.files, self.path.removeprefix(INBOX + "/"))

    def is_due(self, settings: Settings, zones: Zones) -> bool:
        options = self.options(settings)
        outdated = self.read_with != reading_fingerprint(options, settings.forecast.covariates)
        outdated |= self.zoned_with != zones.fingerprint(self.zoned_ids)
        return (outdated or is_outvoted(self.stamp_sides, zones.stamp_sides)) and not options.withdrawn


def due_check(settings: Settings, zones: Zones) -> Callable[[Entry], bool]:
    """Returns `Entry.is_due`, which is worked out once for all the files that were read alike."""
    known: dict[tuple, bool] = {}

    def is_due(entry: Entry) -> bool:
        ids = None if entry.zoned_ids is None else tuple(entry.zoned_ids)
        matches = tuple([table.matches(entry.path.removeprefix(INBOX + "/")) for table in settings.files])
        alike = (entry.read_with, entry.zoned_with, ids, matches, tuple(entry.stamp_sides.items()))
        if alike not in known:
            known[alike] = entry.is_due(settings, zones)
        return known[alike]

    return is_due


def reading_fingerprint(options: FileSettings, covariates: tuple[str, ...]) -> str:
    return fingerprint(
        options.model_dump(exclude_defaults=True), sorted(covariates), code_version("loadkin.stages.ingest.intake")
    )


_ENTRIES = TypeAdapter(list[Entry])


def _entry_from(saved: dict) -> Entry:
    as_released = "read_before" not in saved and saved["status"] in ("read", "duplicate")
    if as_released:
        # The release's ledger has no other record of the side that it took.
        said = " ".join(saved.get("assumptions", ()))
        sides = [side for side, sentence in _RELEASED_SIDES.items() if sentence in said]
        saved = saved | {"read_before": True, "as_released": True}
        saved["released_stamp"] = sides[0] if len(sides) == 1 else None
    return Entry.model_validate(saved)


@dataclass
class Ledger:
    lake: Lake
    entries: list[Entry]
    """Lowest order first."""
    saved: Manifest = field(default_factory=Manifest)

    @classmethod
    def load(cls, lake: Lake) -> "Ledger":
        manifest = lake.manifest(LEDGER)
        entries = {each["order"]: _entry_from(each) for each in manifest.metadata.get("entries", [])}
        for key, part in manifest.parts.items():
            order, _, name = key.partition("/")
            entries[int(order)].parts[name] = part
        return cls(lake, list(entries.values()), manifest)

    def save(self) -> None:
        parts = {f"{entry.order}/{name}": part for entry in self.entries for name, part in entry.parts.items()}
        saved = _ENTRIES.dump_python(self.entries, mode="json", exclude_defaults=True)
        for entry, fields in zip(self.entries, saved, strict=True):
            fields["read_before"] = entry.read_before  # Its absence marks the ledger of the first release.
        metadata = {"entries": saved}
        if metadata != self.saved.metadata or parts != self.saved.parts:
            self.saved = self.lake.commit(LEDGER, parts, metadata=metadata)
            entries = {entry.order: entry for entry in self.entries}
            for key, part in self.saved.parts.items():
                if part is not parts[key]:  # It has moved into a pack.
                    order, _, name = key.partition("/")
                    entries[int(order)].parts[name] = part

    def newest(self) -> dict[str, Entry]:
        return {entry.path: entry for entry in self.entries}

    def withdrawn(self, settings: Settings) -> set[str]:
        """Returns the paths of the files that the settings withdraw."""
        return {
            entry.path
            for table in settings.files
            if table.withdrawn
            for entry in self.entries
            if table.matches(entry.path.removeprefix(INBOX + "/")) and entry.options(settings).withdrawn
        }

    def in_force(self, settings: Settings) -> list[Entry]:
        withdrawn = self.withdrawn(settings)
        return [entry for entry in self.entries if entry.parts and entry.path not in withdrawn]

    def parts_by_table(self, settings: Settings) -> defaultdict[str, dict[str, Part]]:
        """The parts of each table are keyed `month/order`, so that sorted keys put the winning file last."""
        tables = defaultdict[str, dict[str, Part]](dict)
        for entry in self.in_force(settings):
            for name, part in entry.parts.items():
                table, _, month = name.partition("/")
                tables[table][f"{month}/{entry.order:08d}"] = part
        return tables

    def registers(self, settings: Settings) -> list[Part]:
        name = f"{REGISTER.name}/{WHOLE}"
        registers = Ledger(self.lake, [entry for entry in self.entries if name in entry.parts])
        return [entry.parts[name] for entry in registers.in_force(settings)]

    def content(self, part: Part) -> bytes | None:
        """Returns the content, or None if the part is damaged or missing."""
        try:
            content = self.lake.storage.read(part.file)
        except FileNotFoundError:
            return None
        return content if digest(content) == part.file_checksum else None

    def rows(self, part: Part, table: Table) -> pa.Table | None:
        content = self.content(part)
        if content is None:
            return None
        rows = pq.read_table(pa.BufferReader(content), schema=table.schema)
        return rows.slice(part.offset, part.rows) if part.pack else rows

    def register(self, settings: Settings) -> dict[str, dict]:
        """The row of each meter."""
        registers = (self.rows(part, REGISTER) for part in self.registers(settings))
        return merge_registers(rows for rows in registers if rows is not None)

    def zones(self, settings: Settings) -> Zones:
        sides = agreed_sides(entry.stamp_sides for entry in self.in_force(settings) if entry.stamp_sides)
        return replace(Zones.of(self.register(settings), settings.timezone), stamp_sides=sides)
