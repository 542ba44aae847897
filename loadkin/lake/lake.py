"""Reading and committing the lake's tables and stored files."""

import hashlib
import json
import os
import uuid
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from loadkin.errors import DamagedFileError, DamagedManifestError, LakeError
from loadkin.fingerprint import digest
from loadkin.ingest.names import INBOX
from loadkin.lake.compaction import compacted
from loadkin.lake.manifest import Manifest, Part
from loadkin.lake.parquet import meter_range, parquet_bytes
from loadkin.lake.snapshot import Snapshot
from loadkin.lake.storage import UNFINISHED_SUFFIX, Storage
from loadkin.schemas.source import METER_READINGS
from loadkin.schemas.table import Table
from loadkin.settings import SETTINGS_FILE, Settings, parse_settings

FORMAT_VERSION = 3
"""Version 2 added shards and version 3 packs. An older lake is read as it is, until it first gets such files."""
FORMAT_FILE = "format.json"
WHOLE = "all"  # The partition key of a table that is kept in one file.
DAMAGED = "damaged"
PARTIAL = "partial"
"""The fingerprint of a part that has lost some of its shards to damage."""

_LARGE_MANIFEST_BYTES = 2**16
_MAX_PARSED_MANIFESTS = 16
_parsed_manifests: dict[str, tuple[bytes, Manifest]] = {}  # By location. A run asks for each one dozens of times.


@dataclass(frozen=True)
class Lake:
    storage: Storage
    scope: str = ""
    """A folder, such as a backtest's, that takes everything but the source tables."""
    only: frozenset[str] | None = None
    """If given, the scope takes these tables alone."""
    publishes: bool = True
    """Whether files for users are published as the lake's own. If not, the scope takes them."""

    @classmethod
    def open(cls, location: str | Path, *, create: bool = False) -> "Lake":
        """Unless it is to `create` the lake, it writes nothing."""
        lake = cls(storage := Storage.at(location))
        try:
            if create:
                storage.make_folder(INBOX)
                lake.mark_format()
            if not _known_format(storage) and not storage.exists(INBOX):
                raise LakeError(
                    f"{storage.location()}: there is no lake here, as it has no {INBOX}/ folder.\n"
                    "Make one with `loadkin init`, or name another with --lake."
                )
        except OSError as error:
            raise LakeError(f"{location}: cannot be opened ({error}).\nCheck the path and its permissions.") from error
        return lake

    def mark_format(self) -> None:
        """A folder with just an inbox is a lake, and its first writer gives it a format version."""
        if not self.storage.exists(FORMAT_FILE):
            _write_format(self.storage, FORMAT_VERSION)

    def scoped(self, folder: str) -> "Lake":
        return replace(self, scope=folder.strip("/") + "/", publishes=False)

    def for_trial_run(self, tables: Iterable[Table], *, publishes: bool = True) -> "Lake":
        """The lake for a run that must leave these tables as they are, and so has its own."""
        return replace(self, scope="aside/", only=frozenset(table.name for table in tables), publishes=publishes)

    @property
    def is_trial_run(self) -> bool:
        return self.only is not None

    def published(self, path: str) -> str:
        """Where a file for users lies in the storage."""
        return path if self.publishes else self.scope + path

    @property
    def local_folder(self) -> Path:
        """Returns the folder for what must stay on this machine: the lock and Dagster's instance."""
        if self.storage.is_local:
            return Path(self.storage.path(".local"))
        name = hashlib.sha256(self.storage.location().encode()).hexdigest()[:16]
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "loadkin", name)

    def read_settings(self) -> Settings:
        if not self.storage.exists(SETTINGS_FILE):
            return Settings()
        return parse_settings(self.storage.read(SETTINGS_FILE), self.storage.location(SETTINGS_FILE))

    def manifest(self, table: Table) -> Manifest:
        """Empty if the table was never written."""
        return self._read_manifest(self._manifest_path(table))

    def read(
        self,
        table: Table,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pd.DataFrame:
        """The rows of these partitions (see `Manifest.keys`), or of all."""
        return self.read_arrow(table, keys, columns=columns, where=where).to_pandas()

    def read_arrow(
        self,
        table: Table,
        keys: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pa.Table:
        parts = self.manifest(table).parts
        return self.staged(table, parts).read_arrow(
            sorted(parts) if keys is None else keys, columns=columns, where=where
        )

    def snapshot(self, table: Table, keys: Iterable[str] | None = None) -> Snapshot:
        """Returns a snapshot of those of these partitions that the table has, or of all."""
        parts = self.manifest(table).parts
        return self.staged(
            table, {key: parts[key] for key in (sorted(parts) if keys is None else keys) if key in parts}
        )

    def staged(self, table: Table, parts: Mapping[str, Part]) -> Snapshot:
        """Returns a snapshot to read parts whether or not they are committed."""
        return Snapshot(table, parts, partial(self._fetch, table))

    def read_bytes(self, table: Table, key: str) -> bytes:
        """A part that was staged with `stage_bytes`."""
        return self._fetch(table, key, self.manifest(table).parts[key])

    def stage(self, table: Table, rows: pd.DataFrame | pa.Table, fingerprint: str = "") -> Part:
        """Stores a part, which no reader sees until it is committed. Any worker may do this."""
        rows = table.conform(rows)
        part = self.stage_bytes(table, parquet_bytes(rows), "parquet", fingerprint)
        start = pc.min(rows["interval_start"]).as_py() if table == METER_READINGS else None
        return part._replace(rows=len(rows), meters=meter_range(rows), start=start)

    def stage_bytes(self, table: Table, content: bytes, suffix: str, fingerprint: str = "") -> Part:
        checksum = digest(content)
        file = f"tables/{table.name}/{checksum}.{suffix}"
        self._store(table, file, content)
        return Part(file=file, checksum=checksum, fingerprint=fingerprint)

    def commit(
        self,
        table: Table,
        parts: Mapping[str, Part],
        *,
        fingerprint: str = "",
        data_end: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> Manifest:
        """Makes these parts, and no others, the table. Its older small files are compacted on the way."""
        parts = compacted(parts, partial(self._fetch, table), partial(self._store, table))
        # The metadata are made as they will be read, with lists in place of tuples.
        manifest = Manifest(parts, fingerprint, data_end, to_jsonable_python(dict(metadata or {}), inf_nan_mode="null"))
        needed = max((3 if part.pack else 2 if part.shards else 1 for part in parts.values()), default=1)
        if needed > 1 and _known_format(self.storage) < needed:
            _write_format(self.storage, needed)
        self._write_manifest(self._manifest_path(table), manifest)
        return manifest

    def fence(self, manifest_path: str) -> None:
        """Commits a table again as it is, after which the store refuses a commit that an earlier writer had begun."""
        self._write_manifest(manifest_path, self._read_manifest(manifest_path))

    def write(
        self,
        table: Table,
        rows: pd.DataFrame | pa.Table,
        *,
        fingerprint: str = "",
        data_end: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> Manifest:
        """Replaces a table that is kept in one file."""
        parts = {WHOLE: self.stage(table, rows)}
        return self.commit(table, parts, fingerprint=fingerprint, data_end=data_end, metadata=metadata)

    def publish(self, path: str, content: bytes | IO[bytes]) -> str:
        """Writes a file for users, such as a report, and gives its location."""
        self.storage.write(self.published(path), content)
        return self.location(path)

    def location(self, path: str = "") -> str:
        return self.storage.location(self.published(path))

    def table_names(self) -> set[str]:
        """Returns the tables that have a manifest in this scope, whether or not it can be read."""
        paths = self.storage.files(self.scope + "manifests")
        return {Path(path).name.partition(".")[0] for path in paths if not path.endswith(UNFINISHED_SUFFIX)}

    def unnamed_files(self) -> list[str]:
        """Returns the whole files under `tables/` that no manifest names."""
        scoped = replace(self, only=None)  # Another trial run may keep more tables in this scope.
        manifests = (scoped.manifest(Table(name, "", ())) for name in self.table_names())
        named = {path for manifest in manifests for path in manifest.files}
        stored = (path for path in self.storage.files(self.scope + "tables") if not path.endswith(UNFINISHED_SUFFIX))
        return [path for path in stored if path.removeprefix(self.scope) not in named]

    def sweep(self, tables_before: Container[str] | None = None) -> None:
        """Deletes what a writer has superseded or left unfinished. Only that writer may call it, under the lock.

        The files of a table that has no manifest are kept, unless it is known to have had none when the writer began.
        """
        committed, superseded = self.table_names(), []
        for path in self.unnamed_files():
            name = Path(path).parent.name
            if name in committed or (tables_before is not None and name not in tables_before):
                superseded.append(path)
        folders = (self.scope + "manifests", self.scope + "tables", "forecasts", "similarity", "reports")
        stored = (path for folder in folders for path in self.storage.files(folder))
        for path in (*superseded, *(path for path in stored if path.endswith(UNFINISHED_SUFFIX))):
            self.storage.remove(path)

    def move_to_damaged(self, path: str) -> None:
        self.storage.write(f"{DAMAGED}/{path}", self.storage.read(path))
        self.storage.remove(path)

    def discard_manifest(self, table: Table) -> None:
        """Moves both copies to `damaged/`. The spare goes first, since alone it would pass for no manifest."""
        for path in (_spare(self._manifest_path(table)), self._manifest_path(table)):
            if self.storage.exists(path):
                self.move_to_damaged(path)

    def reads_spare(self, table: Table) -> bool:
        path = self._manifest_path(table)
        return self._parse_manifest(path) is None and self._parse_manifest(_spare(path)) is not None

    def quarantine_damage(self, *tables: Table) -> list[str]:
        """Takes each damaged file out of these tables, and says which parts it was in. Call it only under the lock.

        Without the fingerprints of the table and the part, the stage that made them finds its work undone.
        """
        damaged_parts = []
        for table in tables:
            manifest, parts = self.manifest(table), {}
            files = {file.file: file for part in manifest.parts.values() for file in part.files}
            damaged = set()
            for path, file in files.items():
                if digest(content := self._content(table, file)) != file.file_checksum:
                    damaged.add(path)
                    if content:
                        self.storage.write(f"{DAMAGED}/{path}", content)
            for key, part in manifest.parts.items():
                valid = [file for file in part.files if file.file not in damaged]
                if len(valid) == len(part.files):
                    parts[key] = part
                    continue
                damaged_parts.append(f"{table.name} ({key})")
                if valid:
                    parts[key] = Part.of(valid, PARTIAL)
            if damaged:
                self.commit(table, parts, data_end=manifest.data_end, metadata=manifest.metadata)
        return damaged_parts

    def _read_manifest(self, path: str) -> Manifest:
        if manifest := self._parse_manifest(path) or self._parse_manifest(_spare(path)):
            return manifest
        if not self.storage.exists(path) and not self.storage.exists(_spare(path)):
            return Manifest()
        if manifest := self._parse_manifest(path):  # A writer has made its first commit since the first look.
            return manifest
        raise DamagedManifestError(
            f"{self.storage.location(path)}: this manifest and its spare are both damaged.\n"
            "Delete nothing. `loadkin run` rebuilds it from the stored files."
        )

    def _parse_manifest(self, path: str) -> Manifest | None:
        """Returns the manifest, or None if the file is missing or damaged."""
        try:
            content = self.storage.read(path)
            known_content, manifest = _parsed_manifests.get(self.storage.location(path), (None, None))
            if content != known_content:
                manifest = Manifest.from_json(content)
                self._remember_manifest(path, content, manifest)
        except (FileNotFoundError, ValidationError):
            return None
        return manifest

    def _remember_manifest(self, path: str, content: bytes, manifest: Manifest) -> None:
        if len(content) >= _LARGE_MANIFEST_BYTES:
            if len(_parsed_manifests) > _MAX_PARSED_MANIFESTS:
                _parsed_manifests.clear()
            _parsed_manifests[self.storage.location(path)] = content, manifest

    def _write_manifest(self, path: str, manifest: Manifest) -> None:
        content, lease = manifest.to_json(), self.storage.lease
        if lease:  # The store tells versions apart by their content, so that must never repeat.
            content = f'{{"nonce":"{uuid.uuid4().hex}",'.encode() + content.removeprefix(b"{")
        with lease.committing(path) if lease else nullcontext():
            self.storage.write(path, content)
        self.storage.write(_spare(path), content)
        self._remember_manifest(path, content, manifest)

    def _fetch(self, table: Table, key: str, part: Part) -> bytes:
        content = self._content(table, part)
        if digest(content) != part.file_checksum:
            raise DamagedFileError(
                f"{self.storage.location(self._home(table) + part.file)}: this part of {table.name} ({key}) is damaged "
                "or missing.\n`loadkin run --verify` quarantines it under damaged/, and rebuilds what it can."
            )
        return content

    def _store(self, table: Table, file: str, content: bytes) -> None:
        replace(self.storage, fenced=False).write(self._home(table) + file, content)

    def _content(self, table: Table, part: Part) -> bytes:
        try:
            return self.storage.read(self._home(table) + part.file)
        except FileNotFoundError:
            return b""

    def _home(self, table: Table) -> str:
        return "" if table.source or (self.only is not None and table.name not in self.only) else self.scope

    def _manifest_path(self, table: Table) -> str:
        return f"{self._home(table)}manifests/{table.name}.json"


def _spare(manifest_path: str) -> str:
    return manifest_path.removesuffix(".json") + ".spare.json"


def _write_format(storage: Storage, version: int) -> None:
    storage.write(FORMAT_FILE, json.dumps({"format_version": version}).encode())


def _known_format(storage: Storage) -> int:
    """0 if the lake has none yet."""
    if not storage.exists(FORMAT_FILE):
        return 0
    where = storage.location(FORMAT_FILE)
    try:
        version = int(json.loads(storage.read(FORMAT_FILE))["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise LakeError(f"{where}: the lake's format version cannot be read.\nRestore it from a backup.") from error
    if version > FORMAT_VERSION:
        raise LakeError(
            f"{where}: this lake has format version {version}, and this Loadkin reads up to {FORMAT_VERSION}.\n"
            "Upgrade Loadkin. Nothing in the lake was changed."
        )
    return version
