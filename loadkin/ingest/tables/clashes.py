"""The question to ask where a table gives different values for one meter or site and one time."""

import re

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import OFFERED, Choices, OpenQuestionError, Source
from loadkin.ingest.tables.channels import row_kinds
from loadkin.ingest.tables.directions import goes_with_export, paired
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import holds_numbers
from loadkin.ingest.tables.roles import Roles
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.vocabulary import HEADINGS

_MAX_COLUMNS = 40  # A column that names meters or kinds of row stands among the first.
_MAX_REPEATS_LEFT = 0.6  # It need not tell all rows apart, since two columns may do that together.


def ask_about_clash(
    table: RawTable, timeline: Timeline, roles: Roles, source: Source, ambiguity: str, clashing: list[RawColumn]
) -> RefusedFileError:
    if len(clashing) > 1:
        rest = [column for column in roles.loads if column not in clashing]
        likeliest = sorted(clashing, key=lambda c: (not goes_with_export(c, roles.loads), bool(c.heading.name)))[
            :OFFERED
        ]
        offers = (paired([column, *rest], roles.loads) for column in likeliest)
        return source.question(ambiguity, value_columns=tuple([column.label for column in offer] for offer in offers))
    meters = row_kinds(Roles([], roles.meter, [], [], None), len(table))[0]
    columns = [column for column in separating_columns(table, timeline, meters) if column not in roles.loads]
    return which_rows(ambiguity, columns, len(np.unique(meters[timeline.dated])) > 1, source)


def separating_columns(table: RawTable, timeline: Timeline, known: np.ndarray) -> list[RawColumn]:
    """Returns the columns that tell apart the rows which share a stamp and their code in `known`.

    Text comes before numbers.
    """
    rows = pd.DataFrame({"time": timeline.local, "known": known})[timeline.dated]
    repeats, separating = rows.duplicated().sum(), []
    for column in table.columns[:_MAX_COLUMNS]:
        codes = column.cells.distinct[0][timeline.dated]
        measures = column.heading.unit or any(re.fullmatch(r"-?\d+[.,]\d+", text) for text in column.cells.sample)
        if column in timeline.columns or measures or not 1 < len(pd.unique(codes)) <= len(rows) / 2:
            continue
        if (left := rows.assign(kind=codes).duplicated().sum()) <= repeats * _MAX_REPEATS_LEFT:
            separating.append((left, holds_numbers(column.cells), column.place, column))
    return [column for *_, column in sorted(separating, key=lambda each: each[:3])]


def which_rows(ambiguity: str, columns: list[RawColumn], has_meters: bool, source: Source) -> RefusedFileError:
    """Returns the question for rows that share a stamp and differ in value.

    `columns` are those that tell them apart.
    """
    if not columns:
        return OpenQuestionError(
            f"{ambiguity}\nNo column tells them apart. Add one that names the meter, or give each meter its own file."
        )
    column, texts = columns[0], likeliest_rows(columns[0])
    kept = source.options.keep_rows or {}
    keep: Choices = {"keep_rows": tuple({**kept, column.label: [text]} for text in texts[:OFFERED])}
    meters: Choices = {"meter_column": tuple(each.label for each in columns[:OFFERED])}
    of_kinds = column.heading.matches(HEADINGS["label"]) or any(read_heading(text).is_not_load for text in texts[:50])
    if source.options.meter_column or ((of_kinds or has_meters) and column.heading.meter_rank is None):
        return source.question(ambiguity, ("If each is a meter or a site", meters), **keep)
    return source.question(ambiguity, ("To read only some of the rows", keep), **meters)


def likeliest_rows(column: RawColumn) -> list[str]:
    """Returns the column's distinct cells, with those that sound like load first."""
    texts = [text for text in column.cells.distinct[1][:200].to_pylist() if text]
    return sorted(texts, key=lambda text: ((label := read_heading(text)).is_not_load, not label.is_load))
