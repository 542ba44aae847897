"""The column of a wide table that adds up the others."""

import re

import numpy as np

from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.table import RawColumn

_SUM_TOLERANCE = 0.005  # A published total differs from the sum of its rounded parts by less.
_LOSSES = 0.1  # One that is called a total may also hold losses, or a small meter that has no column.
_PROBED_ROWS = 500


def total_columns(values: dict[RawColumn, np.ndarray], source: Source) -> set[RawColumn]:
    probes = {column: each[:: max(len(each) // _PROBED_ROWS, 1)] for column, each in values.items()}
    rest = [column for column in values if not is_called_total(column)]
    totals = {column for column in values if column not in rest and rest}
    if source.options.value_columns:  # The user says that it is load, so only the values can say otherwise.
        parts = np.array([probes[column] for column in rest])
        totals = {column for column in totals if is_sum_of(probes[column], parts, called_total=True)}
    if len(rest) > 2 or (len(rest) == 2 and not totals):
        grid = np.array([probes[column] for column in rest])
        place = int(np.nansum(abs(grid), axis=1).argmax())
        others = np.delete(grid, place, axis=0)
        # A column named like the others ("m3" beside "m1" and "m2") is one of them, whatever its values.
        shapes = [shape_of(column) for column in rest]
        several = np.nan_to_num(others).any(axis=1).sum() > 1 or rest[place].heading.says("total")
        if shapes.count(shapes[place]) == 1 and several and is_sum_of(grid[place], others, called_total=False):
            totals.add(rest[place])
    for column in totals:
        source.explain(column, "left out: the total of the other columns")
    if totals:
        source.assume(f"Left out {listed(sorted(column.title for column in totals))}, the total of the other columns.")
    return totals


def is_called_total(column: RawColumn) -> bool:
    return column.heading.says("total") and not column.heading.name


def is_sum_of(whole: np.ndarray, parts: np.ndarray, *, called_total: bool) -> bool:
    """`parts` has a row for each part."""
    whole, sums = np.nan_to_num(whole), np.nansum(parts, axis=0)
    if called_total:
        return bool(np.isclose(whole, sums, rtol=_LOSSES)[whole != 0].sum() * 2 >= (whole != 0).sum())
    return bool(np.ptp(whole)) and bool(np.isclose(whole, sums, rtol=_SUM_TOLERANCE).mean() > 0.95)


def shape_of(column: RawColumn) -> str:
    """Returns the column's title without numbers and lone letters, which "Block A" and "Block B" share."""
    return re.sub(r"\d+|(?<![^\W_])[^\W_](?![^\W_])", "#", column.title)
