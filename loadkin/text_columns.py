"""Arrow columns of text, plain or dictionary-encoded. A function of the text is computed once for each value."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TextColumn: TypeAlias = pa.Array | pa.ChunkedArray


def by_value(column: TextColumn, function: Callable[[pa.Array], pa.Array], of_null: int | bool) -> np.ndarray:
    """What the function gives for each row's text, where a null becomes `of_null`."""
    result, first = np.empty(len(column), bool if isinstance(of_null, bool) else np.int32), 0
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        encoded = chunk if pa.types.is_dictionary(chunk.type) else chunk.cast(pa.string()).dictionary_encode()
        given = function(encoded.dictionary.cast(pa.string()))
        by_code = (given.fill_null(of_null) if given.null_count else given).to_numpy(zero_copy_only=False)
        chunk_result, first = result[first : first + len(chunk)], first + len(chunk)
        if len(by_code) == 1 and not encoded.null_count:
            chunk_result[:] = by_code[0]
        else:
            indices = encoded.indices.fill_null(len(by_code)) if encoded.null_count else encoded.indices
            np.append(by_code, of_null).astype(result.dtype).take(indices.to_numpy(), out=chunk_result, mode="clip")
    return result


def has_text(column: TextColumn, text: str) -> np.ndarray:
    return by_value(column, lambda values: pc.equal(values, text), False)


def places_in(column: TextColumn, known: pa.Array) -> np.ndarray:
    """The place of each row's text among the known; -1 if it has none."""
    return by_value(column, lambda values: pc.index_in(values, known), -1)


def sorted_codes(column: pa.ChunkedArray) -> tuple[np.ndarray, int]:
    """A code for each row that rises with its text, and a number above every code."""
    encoded = pc.dictionary_encode(column)
    texts = sorted({text for chunk in encoded.chunks for text in chunk.dictionary.to_pylist()})
    return places_in(encoded, pa.array(texts, pa.string())).astype(np.int64), len(texts)
