"""Draws series by their names, so that others' coming or going changes little of a sample."""

from collections.abc import Sequence

import pandas as pd

from loadkin.fingerprint import fingerprint
from loadkin.schemas.table import SeriesKey, keys_of


def shuffled(keys: Sequence[SeriesKey], seed: int) -> list[SeriesKey]:
    return sorted(keys, key=lambda key: fingerprint(seed, key))


def drawn(series: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    """Draws at most so many of the rows, in their order."""
    if len(series) <= size:
        return series
    chosen = set(shuffled(keys := keys_of(series), seed)[:size])
    return series[[key in chosen for key in keys]].reset_index(drop=True)
