"""Numbers as people write them: either decimal mark, thousands marks, and many ways to say "no value"."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.units import UNITS, Unit

MISSING = (
    r"(?i)^(|[-–—?.*/]+|na|nat|n/a|n\.a\.?|n/e|n/d|nan|<na>|null|none|nil|missing|unknown|unavailable|no data"
    r"|k\.a\.|m)$"
)
# A status letter, or the unit, may follow the digits.
_SUFFIX = r"\s*([A-Zs*]|(?i:[kmg]?wh|[kmg]w|therms?|m3|°[cf]?|%))$"
_NUMBER = re.compile(rf"[-+−(]?\s?(?=[.,]?\d)[\d.,'’\s]+([eE][-+]?\d+)?[-)]?({_SUFFIX})?")
_WELL_FORMED = {
    ".": r"^[-+]?((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d+)?$",
    ",": r"^[-+]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?$",
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_NUMBER = re.compile(r"-?\d+(?:([.,])(?:\d{1,2}|\d{4,}))?")
_SAMPLED_CELLS = 20_000
_PROBED_ROWS = 500
_UNIT_IN_CELL = r"(?i)\d\s*(?P<unit>[kmg]?wh?|therms?|m3)$"


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and text.count(".") * text.count(",") < 6


def holds_numbers(cells: Cells) -> bool:
    if cells.is_number:
        return cells.array.null_count < len(cells)
    texts = [text for text in cells.sample if not re.match(MISSING, text)]
    texts = texts or [text for text in cells.distinct[1][:100].to_pylist() if not re.match(MISSING, text)]
    return sum(map(is_number, texts)) * 2 >= max(len(texts), 1)


def read_numbers(column: RawColumn, table: RawTable, source: Source, rows: np.ndarray | None = None) -> np.ndarray:
    """Returns the column's numbers, with NaN for no value. Only unreadable cells among `rows` are reported."""
    cells = column.cells
    if cells.is_number:
        return _finite(cells.array.cast(pa.float64(), safe=False))
    mark = source.options.decimal or _decimal_mark(column, table, source)
    pieces, unread = [], []
    for chunk in cells.array.chunks:
        texts = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
        numbers, bad = _parse(texts.cast(pa.string()), mark)
        if pa.types.is_dictionary(chunk.type):
            numbers, bad = numbers.take(chunk.indices), bad.take(chunk.indices)
        pieces.append(numbers)
        unread.append(bad.fill_null(False).to_numpy(zero_copy_only=False))
    values = _finite(pa.chunked_array(pieces, pa.float64()))
    bad_rows = np.flatnonzero(np.concatenate(unread) & (True if rows is None else rows))
    table.leave_out(bad_rows, int(np.isfinite(values).sum()), column, "is not a number", source)
    return values


def probe_numbers(column: RawColumn, table: RawTable, source: Source, rows: np.ndarray | None = None) -> np.ndarray:
    """Parses the numbers of some rows, to judge a column by. Asks and reports nothing."""
    rows = np.arange(0, len(table), max(len(table) // _PROBED_ROWS, 1)) if rows is None else rows
    texts = column.cells.texts(rows)
    mark = source.options.decimal or _shown_mark(texts[:50]) or ("," if table.separator == ";" else ".")
    return _finite(pa.chunked_array([_parse(pa.array(texts, pa.string()), mark)[0]]))


def is_written_negative(channel: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Says for each row whether its channel has negative values and no positive ones."""
    count = channel.max(initial=0) + 1
    negatives, positives = (np.bincount(channel[rows], minlength=count) for rows in (values < 0, values > 0))
    return ((negatives > 0) & (positives == 0))[channel]


def unit_in_cells(column: RawColumn) -> Unit | None:
    """The unit written after the numbers, as in "1.5 kWh". Where they differ, that of the heading or the first."""
    matches = (re.search(_UNIT_IN_CELL, text) for text in column.cells.sample)
    units = (_unit_of_cell(match["unit"], column) for match in matches if match)
    written = next(filter(None, units), None)
    return written and (column.heading.unit or written)


def in_one_unit(values: np.ndarray, column: RawColumn, table: RawTable, source: Source) -> np.ndarray:
    """Converts cells with their own units, such as "950 Wh" and "1.2 kWh", to the column's unit."""
    if (base := unit_in_cells(column)) is None:
        return values
    codes, texts = column.cells.distinct
    written = pc.dictionary_encode(pc.struct_field(pc.extract_regex(texts, _UNIT_IN_CELL), "unit").fill_null(""))
    cell_units = [_unit_of_cell(text, column) for text in written.dictionary.to_pylist()]
    if source.options.unit:
        if len(set(cell_units) - {None}) == 1:  # The setting overrules it.
            return values
        base = UNITS[source.options.unit]
    units, unit_of_row = [unit or base for unit in cell_units], written.indices.to_numpy()[codes]
    if (unlike := np.array([unit.kind != base.kind for unit in units])[unit_of_row]).any():
        row = int(unlike.argmax())
        raise RefusedFileError(
            f'row {table.row_number(row)}, {column}: "{column.cells.text(row)[:40]}" cannot be turned into '
            f"{base.name}, as the other values are.\nSave each kind of value in a column of its own."
        )
    return values * np.array([unit.factor / base.factor for unit in units])[unit_of_row]


def _unit_of_cell(text: str, column: RawColumn) -> Unit | None:
    is_status_letter = text.lower() == "w" and column.heading.unit and column.heading.unit.kind != "power"
    return None if is_status_letter else read_heading(text).unit


def _finite(numbers: pa.ChunkedArray) -> np.ndarray:
    values = numbers.to_numpy()
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _parse(texts: pa.Array, mark: str) -> tuple[pa.Array, pa.Array]:
    """The numbers, and which cells are neither a number nor a way to say that there is none."""
    if mark == ".":
        try:
            return pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64()), pa.repeat(False, len(texts))
        except pa.ArrowInvalid:
            pass
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.replace_substring(pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-"), "’", "'")
    texts = pc.utf8_trim(texts, " \t\r\n\0'=\"")
    good = pc.match_substring_regex(texts, _WELL_FORMED[mark])
    bad = pc.invert(pc.or_(good, pc.match_substring_regex(texts, MISSING)))
    if pc.any(bad).as_py():
        mended = pc.replace_substring_regex(texts.filter(bad), _SUFFIX, "")
        mended = pc.replace_substring_regex(mended, r"^\(([^)]*)\)$|^([\d.,]+)-$", r"-\1\2")
        texts = pc.replace_with_mask(texts, bad.fill_null(False), mended)
        good = pc.match_substring_regex(texts, _WELL_FORMED[mark])
        bad = pc.and_(bad, pc.invert(good))
    digits = pc.if_else(good, texts, None)
    for other in (" ", "'", "," if mark == "." else "."):
        digits = pc.replace_substring(digits, other, "")
    return pc.replace_substring(digits, ",", ".").cast(pa.float64()), bad


def _decimal_mark(column: RawColumn, table: RawTable, source: Source) -> str:
    if mark := _shown_mark(column.cells.sample):
        return mark
    texts = column.cells.distinct[1][:_SAMPLED_CELLS].to_pylist()
    if mark := _shown_mark(texts):
        return mark
    ambiguous = next((text for text in texts if _EITHER_WAY.fullmatch(text)), None)
    if ambiguous is None or ("." in ambiguous and table.separator != ";"):
        return "."
    others = [other for other in table.columns[:200] if holds_numbers(other.cells) and not other.heading.says("time")]
    if mark := _shown_mark(text for other in others for text in other.cells.sample):
        return mark
    # Beside 1,234, a bare 987 suggests thousands. Beside 1,234 alone, the separator suggests what the comma is.
    bare = any(re.fullmatch(r"-?[1-9]\d{1,2}", text) for text in texts)
    # So does a bare 987 in another column of the same unit, but not enough to overrule a semicolon.
    alike = (other for other in others if other.heading.unit and other.heading.unit == column.heading.unit)
    torn = not bare and any(re.fullmatch(r"-?[1-9]\d{1,2}", text) for other in alike for text in other.cells.sample)
    if "," in ambiguous and table.separator == ("," if bare else ";") and not torn:
        mark = "." if bare else ","
        source.assume(
            f"In numbers such as {ambiguous}, the comma marks {'thousands' if bare else 'decimals'}.", decimal=mark
        )
        return mark
    raise source.question(
        f"in {column}, {ambiguous} could have a decimal mark or a thousands mark.",
        decimal=(".", ",") if torn and "," in ambiguous else (",", "."),
    )


def _shown_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark, going by the numbers that can be read in one way only."""
    votes = dict.fromkeys(_WELL_FORMED, 0)
    for text in texts:
        if plain := _PLAIN_NUMBER.fullmatch(text):
            if plain[1]:
                votes[plain[1]] += 1
            continue
        text = re.sub(r"\s", " ", re.sub(_SUFFIX, "", text)).replace("’", "'").replace("−", "-").strip("()-")
        fitting = [mark for mark, pattern in _WELL_FORMED.items() if re.match(pattern, text)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None
