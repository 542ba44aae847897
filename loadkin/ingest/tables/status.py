"""Status columns, which mark the values beside them as valid or not."""

import re
from itertools import groupby

import numpy as np

from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import plain_words
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.vocabulary import HEADINGS

_MAX_STATUSES = 200  # A column with more different texts holds no statuses.


def without_invalid(
    values: dict[RawColumn, np.ndarray], table: RawTable, source: Source
) -> dict[RawColumn, np.ndarray]:
    """Returns the values of each column, with NaN wherever a status column marks them as invalid."""
    statuses = [column for column in table.columns if column not in values and _is_status(column)]
    values = dict(values)
    for status in statuses:
        invalid = _invalid_rows(status)
        described = _described_by(status, set(statuses), table) if invalid.any() else []
        marked = [column for column in described if column in values]
        if count := sum(int((invalid & ~np.isnan(values[column])).sum()) for column in marked):
            values |= {column: np.where(invalid, np.nan, values[column]) for column in marked}
            source.assume(f"Left out {count:,} value(s) that {status} marks as invalid.")
            source.explain(status, "marks invalid values")
    return values


def _is_status(column: RawColumn) -> bool:
    return column.heading.unit is None and any(map(_is_status_word, column.heading.plain.split()))


def _is_status_word(word: str) -> bool:
    return any(HEADINGS[name].fullmatch(word) for name in ("status", "valid", "invalid"))


def _invalid_rows(status: RawColumn) -> np.ndarray:
    """A cell says so in words, or answers a heading such as "is_valid" or "error" with yes or no."""
    codes, texts = status.cells.distinct
    if len(texts) > _MAX_STATUSES:
        return np.zeros(len(codes), bool)
    words = [plain_words(text) for text in texts.to_pylist()]
    mark = HEADINGS["invalid"]
    if all(not text or HEADINGS["yes"].fullmatch(text) or HEADINGS["no"].fullmatch(text) for text in words):
        for heading, answer in (("valid", "no"), ("invalid", "yes")):
            if re.search(rf"\b({HEADINGS[heading].pattern})\b", status.heading.plain):
                mark = HEADINGS[answer]
    return np.array([bool(mark.fullmatch(text)) for text in words])[codes]


def _described_by(status: RawColumn, statuses: set[RawColumn], table: RawTable) -> list[RawColumn]:
    """Returns the columns that its heading names. Else those to its left, where statuses and values alternate."""
    subject = {word for word in status.heading.plain.split() if not _is_status_word(word)}
    others = [column for column in table.columns if column not in statuses]
    if subject and (named := [column for column in others if subject <= set(column.heading.plain.split())]):
        return named
    runs = [list(run) for _, run in groupby(table.columns, key=statuses.__contains__)]
    places = [place for place, run in enumerate(runs) if run[0] in statuses]
    status_place = next(place for place in places if status in runs[place])
    return runs[status_place - 1] if status_place and len(places) > 1 else others
