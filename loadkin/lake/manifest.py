"""A manifest names the immutable files that make up a table. Writing it is what commits a stage."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any

from pydantic import BaseModel, Field, field_serializer, field_validator

from loadkin.fingerprint import fingerprint as fingerprint_of
from loadkin.times import month_key

Member = tuple[str, str, int, int, str, datetime | None]
"""The key, checksum, offset, rows, fingerprint and start of a part in a pack."""


class Pack(BaseModel, frozen=True):
    """A file that holds the rows of several parts, end to end."""

    checksum: str
    rows: int


class Part(BaseModel, frozen=True):
    """The rows of one partition: a file, one for each shard, or a stretch of a pack."""

    file: str
    checksum: str
    rows: int = 0
    fingerprint: str = ""
    """A fingerprint of what this part was made from."""
    meters: tuple[str, str] | None = None
    """The least and the greatest `meter_id` in the file, where a null is the empty text."""
    start: datetime | None = None
    """In `meter_readings`, its earliest `interval_start`."""
    shard_of: str | None = None
    """Only in a stored manifest, which lists each file under a key of its own: that of the partition."""
    shards: tuple["Part", ...] = Field(default=(), exclude=True)
    pack: Pack | None = Field(default=None, exclude=True)
    """If given, `file` is shared with other parts, and `checksum` is that of the file that this part once had."""
    offset: int = Field(default=0, exclude=True)
    """The part's first row in its pack."""
    members: list[Member] | None = None
    """Only in a stored manifest, which lists a pack once: the parts in it."""

    @classmethod
    def of(cls, files: Sequence["Part"], fingerprint: str = "") -> "Part":
        """Builds the part from a staged file for each shard, in order."""
        files = [file.model_copy(update={"fingerprint": "", "shard_of": None}) for file in files]
        files = [file for file in files if file.rows] or files[:1]
        if len(files) == 1:
            return files[0].model_copy(update={"fingerprint": fingerprint})
        checksum, rows = fingerprint_of([file.checksum for file in files]), sum(file.rows for file in files)
        return cls(file="", checksum=checksum, rows=rows, fingerprint=fingerprint, shards=tuple(files))

    @property
    def files(self) -> tuple["Part", ...]:
        return self.shards or (self,)

    @property
    def file_checksum(self) -> str:
        return self.pack.checksum if self.pack else self.checksum


class Manifest(BaseModel, frozen=True, populate_by_name=True):
    parts: dict[str, Part] = {}
    """The parts by partition key. The key of a table that grows starts with the month, `YYYY-MM`."""
    fingerprint: str = ""
    """A fingerprint of what the table was made from."""
    data_end: datetime | None = None
    """No reading from this time on went into the table."""
    metadata: dict[str, Any] = Field(default={}, validation_alias="facts", serialization_alias="facts")
    """What its stage keeps beside the rows. It is stored under the key `facts`."""

    @field_serializer("parts")
    def _file_by_file(self, parts: dict[str, Part]) -> dict[str, dict[str, Any]]:
        """Programs that read a lake without Loadkin expect a `file` in each of the `parts`."""
        stored: dict[str, dict[str, Any]] = {}
        members: dict[str, list[Member]] = {}
        for key, file in _files(parts):
            if file.pack is None:
                stored[key] = file.model_dump(mode="json", exclude_none=True)
                continue
            if file.file not in members:
                members[file.file] = []
                pack = {"file": file.file, "checksum": file.pack.checksum, "rows": file.pack.rows}
                stored[f"{key}#pack"] = pack | {"meters": file.meters, "members": members[file.file]}
            members[file.file].append((key, file.checksum, file.offset, file.rows, file.fingerprint, file.start))
        return stored

    @field_validator("parts")
    @classmethod
    def _by_partition(cls, files: dict[str, Part]) -> dict[str, Part]:
        shards: dict[str, list[Part]] = {}
        whole: dict[str, Part] = {}
        for key, file in files.items():
            if file.shard_of is not None:
                shards.setdefault(file.shard_of, []).append(file)
            elif file.members is not None:
                whole |= _unpacked(file, file.members)
            else:
                whole[key] = file
        return whole | {key: Part.of(shard_parts, shard_parts[0].fingerprint) for key, shard_parts in shards.items()}

    @cached_property
    def _sorted_keys(self) -> list[str]:
        return sorted(self.parts)

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @property
    def months(self) -> set[str]:
        return {key[:7] for key in self.parts}

    def keys(self, start: datetime | None = None, end: datetime | None = None) -> list[str]:
        """The partitions of the months that the span touches, but those known to begin after it; without one, all."""
        keys = self._sorted_keys
        first = 0 if start is None else bisect_left(keys, month_key(start))
        if end is None:
            return keys[first:]
        stop = bisect_right(keys, month_key(end), key=lambda key: key[:7])
        return [key for key in keys[first:stop] if (self.parts[key].start or end) <= end]

    def content(self, start: datetime | None = None, end: datetime | None = None) -> str:
        """A fingerprint of the rows in those partitions, for the stages that read them."""
        return self._whole_content if start is None and end is None else self._content_of(self.keys(start, end))

    @cached_property
    def _whole_content(self) -> str:
        return self._content_of(self._sorted_keys)

    def _content_of(self, keys: list[str]) -> str:
        return fingerprint_of([(key, self.parts[key].checksum) for key in keys])


def _unpacked(stored: Part, members: list[Member]) -> dict[str, Part]:
    file, meters, pack = stored.file, stored.meters, Pack(checksum=stored.checksum, rows=stored.rows)
    return {
        key: Part(
            file=file, checksum=checksum, rows=rows, fingerprint=made, meters=meters, start=start, pack=pack, offset=at
        )
        for key, checksum, at, rows, made, start in members
    }


def _files(parts: dict[str, Part]) -> Iterator[tuple[str, Part]]:
    for key, part in parts.items():
        if not part.shards:
            yield key, part
        for number, file in enumerate(part.shards):
            yield f"{key}#{number:05d}", file.model_copy(update={"shard_of": key, "fingerprint": part.fingerprint})
