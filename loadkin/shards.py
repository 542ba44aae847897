"""A large portfolio is worked on in shards: ranges of meter ids, so that none of its readings need be held whole."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc


@dataclass(frozen=True)
class Shard:
    """The meters from `first` up to `stop`, which is left out. A group's row, which has no meter, is in the first."""

    first: str = ""
    stop: str | None = None

    @classmethod
    def around(cls, meter_ids: pd.Series) -> "Shard":
        """The narrowest that has all of these."""
        return cls(meter_ids.min(), meter_ids.max() + "\0")

    def has(self, meter_id: str) -> bool:
        return self.first <= meter_id and (self.stop is None or meter_id < self.stop)

    def meets(self, least: str, most: str) -> bool:
        return self.first <= most and (self.stop is None or least < self.stop)

    def holds(self, rows: pd.DataFrame) -> np.ndarray:
        ids = rows.meter_id.astype("string").fillna("")
        inside = ids >= self.first
        return np.asarray((inside if self.stop is None else inside & (ids < self.stop)).to_numpy(bool))

    def of(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Those of the rows that are in it."""
        return rows if self == EVERY_METER else rows[self.holds(rows)]

    def narrowed(self, where: pc.Expression | None) -> pc.Expression | None:
        """A filter that keeps only those of its rows that are in this shard."""
        if self == EVERY_METER:
            return where
        meter_id = pc.field("meter_id")
        inside = meter_id >= self.first if self.stop is None else (meter_id >= self.first) & (meter_id < self.stop)
        inside = inside if self.first else inside | meter_id.is_null()
        return inside if where is None else inside & where


EVERY_METER = Shard()


def shards_of(meter_ids: Iterable[str], most_meters: int) -> tuple[Shard, ...]:
    """Of even size. Any id falls into just one of them, also one that is not among these."""
    ids = sorted(set(meter_ids))
    count = -(-len(ids) // most_meters)
    borders = [ids[number * len(ids) // count] for number in range(1, count)]
    return tuple(Shard(first, stop) for first, stop in zip(["", *borders], [*borders, None], strict=True))


def split_rows(rows: pd.DataFrame, shards: Sequence[Shard]) -> Iterator[pd.DataFrame]:
    """The rows of each of these `shards_of`, in one pass. They keep their order and their index."""
    if len(shards) == 1:
        yield shards[0].of(rows)
        return
    codes, ids = pd.factorize(rows.meter_id, use_na_sentinel=True)
    firsts = np.array([shard.first for shard in shards], object)
    numbers = np.append(np.searchsorted(firsts, ids.to_numpy(object), "right") - 1, 0)[codes]
    order = np.argsort(numbers, kind="stable")
    for own in np.split(order, np.cumsum(np.bincount(numbers, minlength=len(shards)))[:-1]):
        yield rows.take(own)
