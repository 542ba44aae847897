"""A grid of cells, before anything is known about what they mean."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.ingest.limits import check_table_size

TOP_ROWS = 300  # The header must lie within these. The longest preambles in use have a few dozen lines.
PADDING = " \t\r\n\0\u00a0\u202f\u200b\ufeff"
_SAMPLE_CELLS = 60
_BATCH_ROWS = 50_000


class Cells:
    """One column. Stamps and ids repeat, so whatever is costly is done once for each distinct text."""

    def __init__(self, array: pa.ChunkedArray | pa.Array) -> None:
        self.array = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])

    @classmethod
    def coded(cls, codes: np.ndarray, texts: Sequence[str] | pa.Array) -> "Cells":
        return cls(pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(texts, pa.string())))

    def __len__(self) -> int:
        return len(self.array)

    @property
    def is_number(self) -> bool:
        """Whether the file itself typed the column as numbers."""
        kind = self.array.type
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, pa.Array]:
        """A code for each row, and the distinct texts that the codes index. An empty cell is the empty text."""
        array = self.array if pa.types.is_dictionary(self.array.type) else pc.dictionary_encode(self.array)
        encoded = array.unify_dictionaries().combine_chunks()
        texts, codes = _as_text(encoded.dictionary), encoded.indices
        if codes.null_count:
            texts, codes = pa.concat_arrays([texts, pa.array([""])]), codes.cast(pa.int32()).fill_null(len(texts))
        return codes.to_numpy(), texts

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not empty, from all over the column."""
        rows = np.random.default_rng(0).integers(max(len(self), 1), size=_SAMPLE_CELLS)
        texts = self.texts(np.unique(rows) if len(self) > _SAMPLE_CELLS else np.arange(len(self)))
        if not any(texts):
            codes, distinct = self.distinct
            texts = distinct.take(np.unique(codes)[:_SAMPLE_CELLS]).to_pylist()
        return [text for text in texts if text]

    def texts(self, rows: np.ndarray) -> list[str]:
        """Returns the cells of `rows`, which must ascend.

        It works chunk by chunk, since Arrow would join a whole column to take a few cells of it.
        """
        texts: list[str] = []
        start = 0
        for chunk in self.array.chunks:
            inside = rows[np.searchsorted(rows, start) : np.searchsorted(rows, start + len(chunk))]
            texts += _as_text(chunk.take(inside - start)).to_pylist() if len(inside) else []
            start += len(chunk)
        return texts

    def text(self, row: int) -> str:
        return self.texts(np.array([row]))[0]

    def take(self, rows: np.ndarray) -> "Cells":
        return Cells(self.array.take(rows))


@dataclass(frozen=True)
class Sheet:
    top: list[list[str]]
    """The first rows, as text."""
    columns_from: Callable[[int], list[Cells]]
    """Returns the columns from the given row down. Call it only once, since it frees a large file's bytes."""
    separator: str = ""
    """Empty where the file has typed cells, in which a point is a decimal point."""
    name: str = ""
    header_row: int | None = None
    """The header's row, if the file's format fixes it."""


def sheet_of_rows(rows: list[list[str]], name: str = "") -> Sheet:
    return Sheet(trimmed(rows[:TOP_ROWS]), lambda first: to_cells(columns_of(rows[first:])), name=name)


def sheet_of_columns(names: list[str], columns: list[Cells], preamble: Sequence[list[str]] = ()) -> Sheet:
    check_table_size(len(columns[0]) if columns else 0, len(columns))
    rows = zip(*(cells.texts(np.arange(min(len(cells), TOP_ROWS))) for cells in columns), strict=True)
    return Sheet([*preamble, names, *map(list, rows)], lambda _: columns, header_row=len(preamble))


def trimmed(rows: Iterable[list[str]]) -> list[list[str]]:
    return [[cell.strip(PADDING) for cell in row] for row in rows]


def columns_of(rows: Iterable[list[str]]) -> list[list[pa.Array]]:
    """Batches of columns, from rows of any length."""
    batches, count, rest = [], 0, iter(rows)
    while batch := list(islice(rest, _BATCH_ROWS)):
        count += len(batch)
        check_table_size(count, max(map(len, batch)))
        columns = list(zip_longest(*batch, fillvalue="")) or [("",) * len(batch)]
        batches.append([pa.array(column, pa.string()) for column in columns])
    return batches


def to_cells(batches: list[list[pa.Array]]) -> list[Cells]:
    width = max(map(len, batches), default=0)
    check_table_size(sum(len(batch[0]) for batch in batches), width)
    columns = []
    for place in range(width):
        chunks = [batch[place] if place < len(batch) else pa.repeat("", len(batch[0])) for batch in batches]
        if any(pa.types.is_dictionary(chunk.type) for chunk in chunks):
            chunks = [chunk.dictionary_encode() for chunk in chunks]
        columns.append(Cells(pa.chunked_array(chunks)))
    return columns


def _as_text(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_timestamp(array.type) and array.type.tz:
        plain = array.cast(pa.timestamp(array.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(plain, "Z", "").fill_null("")
    if pa.types.is_floating(array.type) and pc.all(pc.equal(array, pc.round(array))).as_py():
        array = array.cast(pa.int64(), safe=False)  # An id or an epoch must not turn into 1.7e+09.
    return pc.utf8_trim(array.cast(pa.string()), PADDING).fill_null("")
