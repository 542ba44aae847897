"""Which rows of `meters` the further columns of a calendar pick out."""

import json
from bisect import bisect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from loadkin.schemas.source import REGISTER_FIELDS
from loadkin.schemas.table import SERIES

_NOTES = {"comment", "note", "description", "detail", "remark", "reason", "summary", "url", "uid"}
_EVERYONE = {"all", "*"}
_TRIVIAL = {"", "yes", "no", "true", "false", "y", "n", "0", "1", *_EVERYONE}  # Any column may hold these.
_NEAR_COLUMN = 0.75  # "site" is 0.8 like "site_id", and "type" 0.5 like "timezone".
_NEIGHBOURS = 15  # Comparing a value with every one of 100,000 would take a second.


def matched_columns(meters: pd.DataFrame) -> pd.DataFrame:
    """The columns of `meters` that a calendar can name."""
    return meters[[*SERIES, *REGISTER_FIELDS, "labels"]]


def _folded(value: object) -> str:
    return "".join(str(value).casefold().split())


def _heading(column: str) -> str:
    return "".join(filter(str.isalnum, column.casefold()))


@dataclass(frozen=True)
class RegisterColumn:
    name: str
    values: pd.Series
    """The values as text, by row of `meters`, without the blanks."""

    @cached_property
    def rows(self) -> dict[str, list[int]]:
        rows_by_value: dict[str, list[int]] = {}
        for row, value in zip(self.values.index.tolist(), self.values.tolist(), strict=True):
            rows_by_value.setdefault(_folded(value), []).append(row)
        return rows_by_value

    def rows_of(self, value: str) -> list[int]:
        rows = self.rows.get(_folded(value), [])
        if self.name == "meter_id":  # Meters "a1" and "A1" may both exist.
            return [row for row in rows if self.values[row] == value.strip()] or rows
        return rows

    @cached_property
    def _sorted(self) -> tuple[list[str], list[str]]:
        return sorted(self.rows), sorted(value[::-1] for value in self.rows)

    def nearest(self, value: str) -> str | None:
        """A slip leaves the start or the end of a value whole, so its neighbours in either order are compared."""
        word, candidates = _folded(value), set()
        for known, direction in zip(self._sorted, (1, -1), strict=True):
            place = bisect(known, word[::direction])
            candidates |= {
                neighbour[::direction] for neighbour in known[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
            }
        close = get_close_matches(word, candidates, n=1)
        return self.values[self.rows[close[0]][0]] if close else None


@dataclass(frozen=True)
class Register:
    columns: Mapping[str, RegisterColumn]
    """The columns by their heading, without case, spaces and punctuation."""

    @classmethod
    def of(cls, meters: pd.DataFrame) -> "Register":
        meters = meters.reset_index(drop=True)
        by_name = {name: meters[name] for name in (*SERIES, *REGISTER_FIELDS) if name in meters}
        labels: dict[str, dict[int, object]] = {}
        for row, text in meters.get("labels", pd.Series()).dropna().items():
            for name, value in json.loads(text).items():
                labels.setdefault(name, {})[row] = value
        columns: dict[str, RegisterColumn] = {}
        for name, values in (
            *by_name.items(),
            *((name, pd.Series(rows, dtype=object)) for name, rows in labels.items()),
        ):
            register_column = RegisterColumn(name, values.dropna().astype(str).astype(object))
            if other := columns.get(_heading(name)):  # Two register files may spell one heading differently.
                register_column = RegisterColumn(other.name, other.values.combine_first(register_column.values))
            columns[_heading(name)] = register_column
        return cls(columns)

    def lacks(self, column: str) -> bool:
        return _heading(column) not in self.columns

    def probably_meant(self, column: str, values: Iterable[str]) -> str | None:
        """Guesses which of the register's columns an unknown one means, by its values or its name.

        None if it is a note.
        """
        heading = _heading(column)
        if heading.removesuffix("s") in _NOTES:
            return None
        telling = {_folded(value) for value in values} - _TRIVIAL
        for known in self.columns.values():
            if any(value in known.rows for value in telling):
                return known.name
        close = get_close_matches(heading, self.columns, n=1, cutoff=_NEAR_COLUMN)
        close += [name for name in ("meterid", "siteid") if name.removesuffix("id") in heading and name in self.columns]
        return self.columns[close[0]].name if close else None

    def match(self, restrictions: Mapping[str, Iterable[str]]) -> tuple[np.ndarray | None, list[str]]:
        """The rows that have one of the values in every column, or None for all; and what was not found."""
        picked, missing = [], []
        for column, values in restrictions.items():
            known = self.columns[_heading(column)]
            rows = {value: known.rows_of(value) for value in values}
            absent = [value for value, matched_rows in rows.items() if not matched_rows]
            if any(_folded(value) in _EVERYONE for value in absent):
                continue
            picked.append(
                np.unique(np.array([row for matched_rows in rows.values() for row in matched_rows], np.int64))
            )
            for value in absent:
                nearest = known.nearest(value)
                missing.append(f'No meter has {known.name} "{value}".' + f' Did you mean "{nearest}"?' * bool(nearest))
        both = reduce(lambda first, other: first[np.isin(first, other)], picked) if picked else None
        if both is not None and not len(both) and not missing:
            missing.append(f"No meter has both its {' and its '.join(restrictions)}.")
        return both, missing
