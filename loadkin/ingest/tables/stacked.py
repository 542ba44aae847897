"""Tables that stand below one another under the same headings, and cover the same times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source
from loadkin.ingest.tables.numbers import holds_numbers, probe_numbers
from loadkin.ingest.tables.table import RawColumn, RawTable

_TITLE = "stacked table"
_MIN_SHARED_STAMPS = 0.3  # Downloads that were joined end to end overlap by less.
_MAX_ROUNDING = 0.011


def block_column(columns: list[RawColumn], anchor: int, blocks: np.ndarray) -> list[RawColumn]:
    """Returns a column that numbers the blocks if they share stamps, so that the settings can choose among them."""
    codes, numbers = pd.factorize(blocks)
    rows = pd.DataFrame({"block": codes, "stamp": columns[anchor].cells.distinct[0]}).drop_duplicates()
    if len(numbers) < 2 or rows.stamp.duplicated().mean() < _MIN_SHARED_STAMPS:
        return []
    return [RawColumn(_TITLE, Cells.coded(codes, [str(number + 1) for number in range(len(numbers))]), len(columns))]


def with_block_directions(table: RawTable, source: Source) -> RawTable:
    """Takes a block that is never positive, one that is never negative, and their sum for export, import and net."""
    block = next((column for column in table.columns if column.title == _TITLE), None)
    if block is None or len(block.cells.distinct[1]) != 3 or source.options.keep_rows:
        return table
    loads = [column for column in table.columns if column.heading.unit and holds_numbers(column.cells)]
    if len(loads) != 1:
        return table
    codes = block.cells.distinct[0]
    values = probe_numbers(loads[0], table, source, np.arange(len(table)))
    blocks = [values[(codes == code) & ~np.isnan(values)] for code in range(3)]
    if len(set(map(len, blocks))) > 1:
        return table
    order = np.argsort([each.sum() for each in blocks])
    exported, net, imported = (blocks[place] for place in order)
    adds_up = np.allclose(imported + exported, net, atol=_MAX_ROUNDING)
    if not (adds_up and (exported <= 0).all() and (imported >= 0).all()):
        return table
    source.assume("Its three tables are taken for export, import and their sum, going by their signs.")
    directions = Cells.coded(np.argsort(order)[codes], ["export", "net", "import"])
    return table.with_columns(
        replace(c, title="direction", cells=directions) if c is block else c for c in table.columns
    )
