"""A manifest names the immutable files that make up a table. Writing it is what commits a stage."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic_core import to_json

from loadkin.fingerprint import digest
from loadkin.fingerprint import fingerprint as fingerprint_of
from loadkin.times import month_key


class Pack(NamedTuple):
    """A file that holds the rows of several parts, end to end."""

    checksum: str
    rows: int


class Part(NamedTuple):
    """The rows of one partition: a file, one for each shard, or a stretch of a pack.

    It is a plain tuple, since every run of an old lake reads a few hundred thousand.
    """

    file: str
    checksum: str
    rows: int = 0
    fingerprint: str = ""
    """A fingerprint of what this part was made from."""
    meters: tuple[str, str] | None = None
    """The least and the greatest `meter_id` in the file, where a null is the empty text."""
    start: datetime | None = None
    """In `meter_readings`, its earliest `interval_start`."""
    pack: Pack | None = None
    """If given, `file` is shared with other parts, and `checksum` is that of the file that this part once had."""
    offset: int = 0
    """The part's first row in its pack."""
    shards: tuple["Part", ...] = ()

    @classmethod
    def of(cls, files: Sequence["Part"], fingerprint: str = "") -> "Part":
        """Builds the part from a staged file for each shard, in order."""
        files = [file._replace(fingerprint="") for file in files]
        files = [file for file in files if file.rows] or files[:1]
        if len(files) == 1:
            return files[0]._replace(fingerprint=fingerprint)
        checksum, rows = fingerprint_of([file.checksum for file in files]), sum(file.rows for file in files)
        return cls(file="", checksum=checksum, rows=rows, fingerprint=fingerprint, shards=tuple(files))

    @property
    def files(self) -> tuple["Part", ...]:
        return self.shards or (self,)

    @property
    def file_checksum(self) -> str:
        return self.pack.checksum if self.pack else self.checksum


class _StoredFile(BaseModel):
    """Programs that read a lake without Loadkin expect a `file` in each of a stored manifest's `parts`."""

    file: str
    checksum: str
    rows: int = 0
    fingerprint: str = ""
    meters: tuple[str, str] | None = None
    start: datetime | None = None
    shard_of: str | None = None
    """The key of the partition that a shard belongs to. The shard is listed under a key of its own."""
    members: list[tuple[str, str, int, int, str, datetime | None]] | None = None
    """The key, checksum, offset, rows, fingerprint and start of each part in a pack. The pack is listed once."""


class _StoredManifest(BaseModel):
    parts: dict[str, _StoredFile] = {}
    fingerprint: str = ""
    data_end: datetime | None = None
    facts: dict[str, Any] = {}


@dataclass(frozen=True)
class Manifest:
    parts: dict[str, Part] = field(default_factory=dict)
    """The parts by partition key. The key of a table that grows starts with the month, `YYYY-MM`."""
    fingerprint: str = ""
    """A fingerprint of what the table was made from."""
    data_end: datetime | None = None
    """No reading from this time on went into the table."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """What its stage keeps beside the rows. It is stored under the key `facts`."""

    @classmethod
    def from_json(cls, content: bytes) -> "Manifest":
        stored = _StoredManifest.model_validate_json(content)
        shards: dict[str, list[Part]] = {}
        parts: dict[str, Part] = {}
        for key, listed in stored.parts.items():
            file, meters = listed.file, listed.meters
            part = Part(file, listed.checksum, listed.rows, listed.fingerprint, meters, listed.start)
            if listed.shard_of is not None:
                shards.setdefault(listed.shard_of, []).append(part)
            elif listed.members is None:
                parts[key] = part
            else:
                pack = Pack(listed.checksum, listed.rows)
                for member, checksum, offset, rows, made_from, start in listed.members:
                    parts[member] = Part(file, checksum, rows, made_from, meters, start, pack, offset)
        parts |= {key: Part.of(files, files[0].fingerprint) for key, files in shards.items()}
        return cls(parts, stored.fingerprint, stored.data_end, stored.facts)

    def to_json(self) -> bytes:
        listed: dict[str, dict[str, Any]] = {}
        members: dict[str, list[tuple]] = {}
        for key, part in self.parts.items():
            file, checksum, rows, made_from, meters, start, pack, offset, shards = part
            if pack:
                if file not in members:
                    members[file] = []
                    listed[f"{key}#pack"] = {"file": file, **pack._asdict(), "meters": meters, "members": members[file]}
                members[file].append((key, checksum, offset, rows, made_from, start))
            elif shards:
                for number, shard in enumerate(shards):
                    listed[f"{key}#{number:05d}"] = _listed(shard) | {"fingerprint": made_from, "shard_of": key}
            else:
                listed[key] = _listed(part)
        stored = {"parts": listed, "fingerprint": self.fingerprint, "data_end": self.data_end, "facts": self.metadata}
        return to_json(stored, inf_nan_mode="null")

    @cached_property
    def _sorted_keys(self) -> list[str]:
        return sorted(self.parts)

    @cached_property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @cached_property
    def files(self) -> set[str]:
        return {file.file for part in self.parts.values() for file in part.files}

    @property
    def months(self) -> set[str]:
        return {key[:7] for key in self.parts}

    def keys(self, start: datetime | None = None, end: datetime | None = None) -> list[str]:
        """The partitions of the months that the span touches, but those known to begin after it; without one, all."""
        keys = self._sorted_keys
        first = 0 if start is None else bisect_left(keys, month_key(start))
        if end is None:
            return keys[first:]
        last_month = month_key(end)
        last, stop = bisect_left(keys, last_month, first), bisect_right(keys, last_month, key=lambda key: key[:7])
        end = datetime.fromtimestamp(end.timestamp(), UTC)  # It compares far quicker than a pandas time.
        return keys[first:last] + [key for key in keys[last:stop] if (self.parts[key].start or end) <= end]

    def content(self, start: datetime | None = None, end: datetime | None = None) -> str:
        """A fingerprint of the rows in those partitions, for the stages that read them."""
        return self._whole_content if start is None and end is None else self._content_of(self.keys(start, end))

    @cached_property
    def _whole_content(self) -> str:
        return self._content_of(self._sorted_keys)

    def _content_of(self, keys: list[str]) -> str:
        return content_of((key, self.parts[key].checksum) for key in keys)


def content_of(checksums: Iterable[tuple[object, str]]) -> str:
    """Returns a fingerprint of some keys, each with a checksum."""
    return digest("".join([f"{key} {checksum}\n" for key, checksum in checksums]).encode())


def _listed(file: Part) -> dict[str, Any]:
    fields = _StoredFile.model_fields
    return {name: value for name, value in file._asdict().items() if name in fields and value is not None}
