"""A manifest names the immutable files that make up a table. Writing it is what commits a stage."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from loadkin.fingerprint import fingerprint as fingerprint_of
from loadkin.times import month_key


class Part(BaseModel, frozen=True):
    file: str
    checksum: str
    rows: int = 0
    fingerprint: str = ""
    """Of what this part was made from."""


class Manifest(BaseModel, frozen=True, populate_by_name=True):
    parts: dict[str, Part] = {}
    """By partition key. The key of a table that grows starts with the month, `YYYY-MM`."""
    fingerprint: str = ""
    """Of what the table was made from."""
    data_end: datetime | None = None
    """No reading from this time on went into the table."""
    metadata: dict[str, Any] = Field(default={}, validation_alias="facts", serialization_alias="facts")
    """What its stage keeps beside the rows. Format 1 stores it under the key `facts`."""

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @property
    def months(self) -> set[str]:
        return {key[:7] for key in self.parts}

    def keys(self, start: datetime | None = None, end: datetime | None = None) -> list[str]:
        """The partitions of the months that the span touches; without a span, all."""
        return [
            key
            for key in sorted(self.parts)
            if (start is None or key[:7] >= month_key(start)) and (end is None or key[:7] <= month_key(end))
        ]

    def content(self, start: datetime | None = None, end: datetime | None = None) -> str:
        """A fingerprint of the rows in those partitions, for the stages that read them."""
        return fingerprint_of([(key, self.parts[key].checksum) for key in self.keys(start, end)])
