"""A lake's clean tables, as the core takes them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.dataset import CovariateTable
from loadkin.forecasting.covariates import match_covariates
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.schemas.covariates import COVARIATES
from loadkin.shards import Shard


@dataclass(frozen=True)
class StoredMonths:
    stored: Snapshot

    def read(self, month: str, columns: Sequence[str] | None = None) -> pa.Table:
        return self.stored.read_encoded(self._keys([month]), columns=columns)

    def matching(self, months: Sequence[str], where: pc.Expression) -> pa.Table:
        return self.stored.read_encoded(self._keys(months), where=where)

    def only(self, shard: Shard) -> "StoredMonths":
        return StoredMonths(self.stored.only(shard))

    def _keys(self, months: Sequence[str]) -> list[str]:
        """A source table has a part for each file, under `month/order`, and the file that wins sorts last."""
        return sorted(key for key in self.stored.parts if key.partition("/")[0] in months)


def stored_covariates(lake: Lake, names: Collection[str], meters: pd.DataFrame) -> CovariateTable:
    """`meters` are all the rows of that table."""
    stored = lake.snapshot(COVARIATES)
    return match_covariates(names, StoredMonths(stored), {key[:7] for key in stored.parts}, meters)
