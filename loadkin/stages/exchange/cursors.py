"""Where a source's cursor stands, and the rows that move it on."""

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pydantic import BaseModel

PARSERS: dict[str, Any] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "Decimal": Decimal,
    "int": int,
    "float": float,
    "str": str,
}


class Position(BaseModel, frozen=True):
    """The greatest value of the cursor that is stored, and a summary of the rows that have it."""

    value: str
    kind: str
    rows: int
    checksum: int
    """A sum over the rows, so their order does not matter."""
    previous: str | None = None
    """The next lower value. If a row appears between the two, `value` ran ahead of its turn."""

    @property
    def parsed(self) -> Any:
        return PARSERS[self.kind](self.value)


@dataclass(frozen=True)
class Chunk:
    rows: pa.Table
    position: Position | None
    """Where the cursor stands once these rows are stored."""
    future: str | None = None
    """A checksum of the rows whose cursor lies in the future, if they are among these."""
