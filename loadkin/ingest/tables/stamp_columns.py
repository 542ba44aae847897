"""Tables with a row a meter and a column a stamp, turned into a row a reading."""

from itertools import islice

import numpy as np
import pyarrow as pa

from loadkin.ingest.containers.sheet import Cells, Sheet
from loadkin.ingest.tables.dates import is_dated
from loadkin.ingest.tables.header import table_at
from loadkin.ingest.tables.table import RawColumn, RawTable

_MIN_STAMPS = 12  # A row of data may hold a few.
_MAX_LABELS = 20
_MAX_DATED_ROWS = 5  # A preamble has two or three.


def with_stamps_in_rows(sheet: Sheet) -> RawTable | None:
    """Returns the transposed table, or None unless a header of stamps stands over rows of numbers."""
    dated = (
        (number, place)
        for number, row in enumerate(sheet.top[:-1])
        for place in islice((at for at, cell in enumerate(row[:_MAX_LABELS]) if is_dated(cell)), 1)
    )
    for number, first in islice(dated, _MAX_DATED_ROWS):
        row, below = sheet.top[number : number + 2]
        titles = set(row[first : first + _MIN_STAMPS])
        if len(titles) == _MIN_STAMPS and all(map(is_dated, titles)) and not any(map(is_dated, below[first:])):
            return _stacked(table_at(sheet, number + 1, row, number), first)
    return None


def _stacked(wide: RawTable, first: int) -> RawTable:
    """Each meter's readings stay together and in their order, which places a repeated hour."""
    stamped = [column for column in wide.columns[first:] if is_dated(column.title)]
    rows, count = len(wide), len(stamped)
    labels = wide.with_columns(wide.columns[:first]).take(np.repeat(np.arange(rows), count))
    kind = pa.float64() if all(column.cells.is_number for column in stamped) else pa.string()
    cells = Cells(pa.chunked_array([chunk.cast(kind) for column in stamped for chunk in column.cells.array.chunks]))
    values = cells.take(np.arange(rows * count).reshape(count, rows).T.ravel())
    titles = list(dict.fromkeys(column.title for column in stamped))
    places = {title: place for place, title in enumerate(titles)}
    stamps = Cells.coded(np.tile([places[column.title] for column in stamped], rows), titles)
    return labels.with_columns(
        [*labels.columns, RawColumn("time", stamps, first), RawColumn("value", values, first + 1)]
    )
