"""A table whose header has been found, and what its format settles that the table does not say."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.heading import NEVER_LOAD, SELDOM_LOAD, Heading, plain_words, read_heading

# A few bad cells are slips. More means that the column is not what it was taken for.
_MAX_BAD_SHARE = 0.1
_ALWAYS_TOLERATED = 2


@dataclass(frozen=True)
class Convention:
    """What a named format is known to mean. A setting overrides it, except for `zone`."""

    name: str = "table"
    date_order: str | None = None
    stamp: str | None = None
    unit: str | None = None
    carrier: str | None = None
    direction: str | None = None
    cumulative: bool | None = None
    meter_id: str | None = None
    interval_seconds: int | None = None
    zone: str | None = None
    """The clock that the format fixes."""
    default_zone: str | None = None
    """Its clock unless the file's own settings name another."""
    likely_zone: str = "Europe/London"
    """The zone that a question suggests. It is never assumed."""
    standard_time: bool = False
    """Whether the stamps are on the zone's clock without daylight saving."""
    temperature_unit: str | None = None
    likely_celsius: bool = False
    """Whether °C is taken for temperatures that fit more than one unit."""
    wind_unit: str | None = None
    radiation_before_stamp: bool = False
    """Whether radiation is that of the interval which ends at its stamp."""
    simulated: bool = False
    column_a_meter: bool = False
    """Every column but that of the stamps is a meter, whatever it is called."""


@dataclass(frozen=True, eq=False)
class RawColumn:
    title: str
    cells: Cells
    place: int
    legend: str = ""
    """What a line above the table says of it."""
    parts: tuple["RawColumn", ...] = ()
    """The columns of the file that it was put together from."""
    is_repeat: bool = False
    """Whether a column to its left has the same title."""

    @cached_property
    def heading(self) -> Heading:
        heading = read_heading(self.title)
        if self.legend and not heading.concepts and not heading.unit:
            meant = read_heading(self.legend).concepts & {"demand", "weather", *NEVER_LOAD, *SELDOM_LOAD}
            return replace(heading, concepts=meant)
        return heading

    @property
    def places(self) -> list[int]:
        return [part.place for part in self.parts] or [self.place]

    @property
    def label(self) -> str:
        """The name by which settings and messages refer to the column."""
        numbered = f"column {self.place + 1}"
        return f"{self.title} ({numbered})" if self.title and self.is_repeat else self.title or numbered

    def __str__(self) -> str:
        return f'column "{self.label[:80]}"' if self.title else self.label


@dataclass(frozen=True)
class RawTable:
    columns: list[RawColumn]
    preamble: list[list[str]] = field(default_factory=list)
    separator: str = ""
    first_row: int = 1
    """The number, in the file, of the first row of data."""
    row_numbers: np.ndarray | None = None
    """Each row's number, counted from `first_row`, once rows have been picked or repeated."""
    convention: Convention = Convention()

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def find(self, pattern: str | re.Pattern[str]) -> RawColumn | None:
        return next((column for column in self.columns if column.heading.matches(pattern)), None)

    def has(self, *patterns: str) -> bool:
        return all(self.find(pattern) for pattern in patterns)

    def says(self, concept: str) -> bool:
        return any(column.heading.says(concept) for column in self.columns[:50])

    def named(self, label: str, setting: str, source: Source) -> RawColumn:
        """The column that a setting names."""
        for key in (str, plain_words):
            for column in self.columns:
                if key(label) in (key(each.label) for each in (column, *column.parts)):
                    return column
        labels = [column.label for column in self.columns]
        nearest = get_close_matches(label, labels, n=1, cutoff=0)[0]
        mended = _with_label(getattr(source.options, setting), label, nearest)
        raise source.refusal(f'it has no column "{label}", only {listed(labels)}.', None, **{setting: (mended,)})

    def report_columns(self, source: Source) -> None:
        """Once the table is read, notes what became of each of its columns."""
        uses = source.findings.uses
        for column in self.columns:
            if column.title or column.place in uses:
                source.findings.columns[column.label] = uses.get(column.place, "left out")
        uses.clear()

    def following(self, **convention: object) -> "RawTable":
        return replace(self, convention=replace(self.convention, **convention))  # type: ignore[arg-type]

    def with_columns(self, columns: Iterable[RawColumn]) -> "RawTable":
        return replace(self, columns=list(columns))

    def take(self, rows: np.ndarray) -> "RawTable":
        return replace(
            self,
            columns=[replace(column, cells=column.cells.take(rows)) for column in self.columns],
            row_numbers=rows if self.row_numbers is None else self.row_numbers[rows],
        )

    def row_number(self, row: int) -> int:
        return self.first_row + int(row if self.row_numbers is None else self.row_numbers[row])

    def leave_out(
        self,
        rows: np.ndarray,
        good: int,
        column: RawColumn,
        fault: str,
        source: Source,
        remedy: str = "Mend or remove those rows.",
    ) -> None:
        """Reports the rows with a bad cell, and refuses the file if they are many."""
        if not len(rows):
            return
        example = f'row {self.row_number(rows[0])}, {column}: "{column.cells.text(rows[0])[:40]}" {fault}'
        if len(rows) > max(_ALWAYS_TOLERATED, _MAX_BAD_SHARE * (good + len(rows))) or not good:
            raise RefusedFileError(f"{example}, and {len(rows):,} rows are like it.\n{remedy}")
        source.assume(f"Left out {len(rows):,} row(s) like {example}.")


def _with_label(setting: object, wrong: str, right: str) -> object:
    """The value of a setting, with one column's label replaced wherever it stands."""
    if isinstance(setting, dict):
        return {_with_label(key, wrong, right): _with_label(value, wrong, right) for key, value in setting.items()}
    if isinstance(setting, tuple):
        return [_with_label(each, wrong, right) for each in setting]
    return right if setting == wrong else setting
