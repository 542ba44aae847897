"""A large portfolio is worked on in shards: ranges of meter ids, so that none of its readings need be held whole."""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.text_columns import TextColumn, by_value


@dataclass(frozen=True)
class Shard:
    """The meters from `first` up to `stop`, which is left out. A group's row, which has no meter, is in the first."""

    first: str = ""
    stop: str | None = None

    @classmethod
    def around(cls, meter_ids: pd.Series) -> "Shard":
        """The narrowest that has all of these."""
        return cls(meter_ids.min(), meter_ids.max() + "\0") if len(meter_ids) else cls("", "")

    def has(self, meter_id: str) -> bool:
        return self.first <= meter_id and (self.stop is None or meter_id < self.stop)

    def meets(self, least: str, most: str) -> bool:
        return self.first <= most and (self.stop is None or least < self.stop)

    def of(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Returns those of the rows that are in it."""
        return rows if self == EVERY_METER else rows[self._holds(pa.array(rows.meter_id, from_pandas=True))]

    def filtered(self, rows: pa.Table) -> pa.Table:
        return rows if self == EVERY_METER or (held := self._holds(rows["meter_id"])).all() else rows.filter(held)

    def _holds(self, meter_ids: TextColumn) -> np.ndarray:
        return _by_meter(meter_ids, self.has, pa.bool_())


EVERY_METER = Shard()


def shards_of(meter_ids: Iterable[str], most_meters: int) -> tuple[Shard, ...]:
    """Returns shards of even size. Any id falls into just one of them, also one that is not among these."""
    ids = sorted(set(meter_ids))
    count = -(-len(ids) // most_meters)
    borders = [ids[number * len(ids) // count] for number in range(1, count)]
    return tuple(Shard(first, stop) for first, stop in zip(["", *borders], [*borders, None], strict=True))


def split_rows(rows: pd.DataFrame, shards: Sequence[Shard]) -> Iterator[pd.DataFrame]:
    """The rows of each of these `shards_of`, in one pass. They keep their order and their index."""
    if len(shards) == 1:
        yield shards[0].of(rows)
        return
    places = split_places(pa.array(rows.meter_id, from_pandas=True), shards)
    order = np.concatenate(places)
    ordered = rows if (np.diff(order) > 0).all() else rows.take(order)
    for first, end in pairwise([0, *accumulate(map(len, places))]):
        yield ordered.iloc[first:end]


def split_places(meter_ids: TextColumn, shards: Sequence[Shard]) -> list[np.ndarray]:
    """Returns, for each of these `shards_of`, the places of its rows."""
    firsts = [shard.first for shard in shards]
    numbers = _by_meter(meter_ids, lambda meter_id: bisect(firsts, meter_id) - 1, pa.int32())
    order = np.argsort(numbers.astype(np.min_scalar_type(len(shards))), kind="stable")
    return np.split(order, np.cumsum(np.bincount(numbers, minlength=len(shards)))[:-1])


def _by_meter(meter_ids: TextColumn, function: Callable[[str], int], result_type: pa.DataType) -> np.ndarray:
    encoded = pc.dictionary_encode(meter_ids)
    return by_value(encoded, lambda ids: pa.array(map(function, ids.to_pylist()), result_type), function(""))
