"""Clusters, day types and donors, as the pages show them."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.lake.lake import Lake
from loadkin.reports.grid import Grid, packed, records, series_rows
from loadkin.schemas.similarity import CENTRES, DAY_TYPES, DONORS, K_CHOICE, SHAPE_CLUSTERS
from loadkin.schemas.table import SERIES

DONORS_LISTED = 5
DONORS_DRAWN = 3
UNTYPED = -1


@dataclass(frozen=True)
class Similarity:
    """Rows are those of the roster."""

    clusters: np.ndarray
    first_day: int
    day_types: np.ndarray
    """Series by day."""
    weeks: np.ndarray
    donors: dict[int, list[dict[str, Any]]]
    clusterings: dict[str, Any]

    @classmethod
    def read(cls, lake: Lake, grid: Grid, kwh: np.ndarray) -> "Similarity":
        roster = grid.series
        clusters = roster[SERIES].merge(lake.read(SHAPE_CLUSTERS), on=SERIES, how="left").cluster.to_numpy(float)
        ranking = lake.read(DONORS)
        ranking = ranking[ranking["rank"] <= DONORS_LISTED].sort_values("rank")
        rows = series_rows(roster, ranking)
        ranking = ranking.assign(meter_id=ranking.donor_id)
        ranking["row"] = series_rows(roster, ranking)
        donors = defaultdict(list)
        for row, donor in zip(rows, records(ranking[["meter_id", "row", "sbd", "mmd", "weight"]]), strict=True):
            donors[int(row)].append(donor)
        centres, tried = lake.read(CENTRES), lake.read(K_CHOICE)
        clusterings = {name: _clustering(name, centres, tried) for name in ("shape_clusters", "day_types")}
        return cls(clusters, *_day_types(lake, roster), grid.typical_week(kwh), dict(donors), clusterings)

    def overview(self) -> dict[str, Any]:
        types = np.arange(self.day_types.max(initial=UNTYPED) + 1)
        days = (self.day_types[:, :, None] == types).sum(axis=0)
        return {**self.clusterings, "first_day": self.first_day, "days": days.tolist()}

    def view(self, row: int) -> dict[str, Any]:
        donors = [
            {**donor, "week": self._week(donor["row"]) if place < DONORS_DRAWN else None}
            for place, donor in enumerate(self.donors.get(row, []))
        ]
        return {"week": self._week(row), "donors": donors, "day_types": self.day_types[row].tolist()}

    def _week(self, row: int) -> str | None:
        return packed(self.weeks[row]) if row >= 0 and np.isfinite(self.weeks[row]).any() else None


def _day_types(lake: Lake, roster: pd.DataFrame) -> tuple[int, np.ndarray]:
    typed = lake.read_arrow(DAY_TYPES)
    rows = series_rows(roster, typed)
    typed, rows = typed.filter(rows >= 0), rows[rows >= 0]
    if not len(rows):
        return 0, np.full((len(roster), 0), UNTYPED)
    days = typed["date"].cast(pa.int32()).to_numpy()
    types = np.full((len(roster), days.max() - days.min() + 1), UNTYPED, np.int8)
    types[rows, days - days.min()] = typed["day_type"].to_numpy()
    return int(days.min()), types


def _clustering(name: str, centres: pd.DataFrame, tried: pd.DataFrame) -> dict[str, Any]:
    centres = centres[centres.clustering == name].sort_values("cluster")
    shapes = [packed(np.asarray(shape, float)) for shape in centres["shape"]]
    return {
        "centres": records(centres[["cluster", "members"]].assign(shape=shapes)),
        "tried": records(
            tried.loc[tried.clustering == name, ["k", "inertia", "silhouette", "chosen"]].sort_values("k")
        ),
    }
