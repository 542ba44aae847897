"""Arrow columns of text, plain or dictionary-encoded. A function of encoded text is computed once for each value."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

TextColumn: TypeAlias = pa.Array | pa.ChunkedArray


def as_text(column: TextColumn) -> TextColumn:
    """Plain text, also from a column that has no values and so has no type."""
    return column if column.type in (pa.string(), pa.large_string()) else column.cast(pa.string())


def by_value(column: TextColumn, function: Callable[[pa.Array], pa.Array], of_null: int | bool) -> np.ndarray:
    """What the function gives for each row's text, where a null becomes `of_null`."""

    def of_values(values: pa.Array) -> np.ndarray:
        given = function(values)
        return np.asarray((given.fill_null(of_null) if given.null_count else given).to_numpy(zero_copy_only=False))

    if not pa.types.is_dictionary(column.type):
        return of_values(as_text(column))
    result, first = np.empty(len(column), bool if isinstance(of_null, bool) else np.int32), 0
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        by_code = of_values(as_text(chunk.dictionary))
        chunk_result, first = result[first : first + len(chunk)], first + len(chunk)
        if len(by_code) == 1 and not chunk.null_count:
            chunk_result[:] = by_code[0]
        else:
            indices = chunk.indices.fill_null(len(by_code)) if chunk.null_count else chunk.indices
            np.append(by_code, of_null).astype(result.dtype).take(indices.to_numpy(), out=chunk_result, mode="clip")
    return result


def has_text(column: TextColumn, text: str) -> np.ndarray:
    return by_value(column, lambda values: pc.equal(values, pa.scalar(text, values.type)), False)


def places_in(column: TextColumn, known: pa.Array) -> np.ndarray:
    """The place of each row's text among the known; -1 if it has none."""
    return by_value(column, lambda values: pc.index_in(values, known), -1)


def sorted_codes(column: pa.ChunkedArray) -> tuple[np.ndarray, int]:
    """A code for each row that rises with its text, and a number above every code."""
    chunks = [chunk.dictionary for chunk in column.chunks] if pa.types.is_dictionary(column.type) else [column.unique()]
    texts = sorted({text for chunk in chunks for text in chunk.to_pylist()} - {None})
    return places_in(column, pa.array(texts, pa.string())).astype(np.int64), len(texts)


def categorical(texts: pd.Series, rows: np.ndarray) -> pd.Categorical:
    """These rows of the texts, each of which is held once."""
    codes, distinct = texts.array.factorize()
    return pd.Categorical.from_codes(codes[rows], distinct, validate=False)
