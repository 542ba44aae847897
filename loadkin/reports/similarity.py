"""Clusters, day types and donors, as the pages show them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.compute.workers import threaded
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.reports.grid import Grid, packed, records
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.similarity import CENTRES, DONORS, K_CHOICE, SHAPE_CLUSTERS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of, series_rows
from loadkin.shards import Shard, split_rows

DONORS_LISTED = 5
DONORS_DRAWN = 3
UNTYPED = -1

Weeks = dict[SeriesKey, str]
"""The typical week of each series that has one, packed."""


@dataclass(frozen=True)
class Similarity:
    """The day types, typical weeks and donors of some series, which are addressed by row."""

    keys: list[SeriesKey]
    first_day: int
    day_types: np.ndarray
    """Series by day."""
    weeks: Weeks
    donors: dict[int, list[dict[str, Any]]]

    @classmethod
    def of(cls, series: pd.DataFrame, ranking: pd.DataFrame, weeks: Weeks, day_types: Snapshot) -> "Similarity":
        """`ranking` has the series' `listed_donors`, and `weeks` the typical weeks of both series and donors."""
        ranking, donors = ranking.sort_values("rank"), defaultdict(list)
        shown = records(ranking[["donor_id", "sbd", "mmd", "weight"]].rename(columns={"donor_id": "meter_id"}))
        for row, donor in zip(series_rows(series, ranking).tolist(), shown, strict=True):
            donors[row].append(donor)
        return cls(keys_of(series), *_day_types(day_types, series), weeks, dict(donors))

    def counted_days(self) -> pd.Series:
        """The number of series, by the day since 1970 and its type."""
        _, days = np.nonzero(typed := self.day_types != UNTYPED)
        return pd.DataFrame({"day": self.first_day + days, "type": self.day_types[typed]}).value_counts()

    def view(self, row: int) -> dict[str, Any]:
        carrier = self.keys[row][1]
        donors = [
            {**donor, "week": self.weeks.get((donor["meter_id"], carrier)) if place < DONORS_DRAWN else None}
            for place, donor in enumerate(self.donors.get(row, []))
        ]
        days = {"first_day": self.first_day, "day_types": self.day_types[row].tolist()}
        return {"week": self.weeks.get(self.keys[row]), "donors": donors, **days}


def listed_donors(lake: Lake) -> pd.DataFrame:
    return lake.read(DONORS, where=pc.field("rank") <= DONORS_LISTED)


def donors_weeks(run: Run, grid: Grid, ranking: pd.DataFrame) -> Weeks:
    """Returns the typical weeks of those of the grid's series that are drawn as donors."""
    drawn = ranking[ranking["rank"] <= DONORS_DRAWN]
    series = grid.series[[*SERIES, "timezone", "hour_offset_minutes"]]
    series = series[series_rows(drawn.assign(meter_id=drawn.donor_id)[SERIES].drop_duplicates(), series) >= 0]
    grids = (
        Grid(shard_part.reset_index(drop=True), grid.start, grid.end)
        for shard_part in split_rows(series, run.shards)
        if len(shard_part)
    )
    weeks_by_shard = threaded(run.workers).map(partial(read_weeks, run.lake.snapshot(CLEAN_LOAD)), grids)
    return {key: week for shard_part in weeks_by_shard for key, week in shard_part.items()}


def read_weeks(clean_load: Snapshot, grid: Grid) -> Weeks:
    return grid.typical_weeks(*grid.read_load(clean_load.only(Shard.around(grid.series.meter_id)), "kwh"))


def clusters_of(lake: Lake, series: pd.DataFrame) -> np.ndarray:
    return np.asarray(series[SERIES].merge(lake.read(SHAPE_CLUSTERS), on=SERIES, how="left").cluster.to_numpy(float))


def overview(lake: Lake, counted_days: list[pd.Series]) -> dict[str, Any]:
    """Builds the overview from the `counted_days` of every shard."""
    centres, tried = lake.read(CENTRES), lake.read(K_CHOICE)
    clusterings = {name: _clustering(name, centres, tried) for name in ("shape_clusters", "day_types")}
    counts = pd.concat(counted_days).reset_index()
    first = int(counts.day.min()) if len(counts) else 0
    places = (counts.day.to_numpy(int) - first, counts.type.to_numpy(int))
    days = np.zeros([cluster_places.max(initial=-1) + 1 for cluster_places in places], int)
    np.add.at(days, places, counts["count"].to_numpy(int))
    return {**clusterings, "first_day": first, "days": days.tolist()}


def _day_types(stored: Snapshot, roster: pd.DataFrame) -> tuple[int, np.ndarray]:
    typed = stored.read_arrow()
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
