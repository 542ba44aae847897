"""Finds the shape clusters and the day types when they are due, and else places what is new in them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from loadkin.code_version import code_version
from loadkin.compute.workers import on_a_worker, threaded
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import Portfolio
from loadkin.features.sampling import drawn
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.run import Run
from loadkin.schemas.similarity import CENTRES, DAY_TYPES, K_CHOICE, SHAPE_CLUSTERS
from loadkin.schemas.table import Table, series_rows
from loadkin.similarity import clusters
from loadkin.similarity.clusters import Shapes
from loadkin.similarity.donors import COMPARED_DAYS
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due

log = logging.getLogger(__name__)

_TYPED_DAYS = 56
_OUTGROWN = 2  # Centres no longer stand for the series or days once those are this many times as many.
_DRAWN_SERIES = 2000  # From which the centres are found.


@dataclass(frozen=True)
class _ClusteredTable:
    table: Table
    label: str
    days: int
    doing: str
    shapes: Callable[[Portfolio, int], Shapes]
    find: Callable[[Shapes, int], tuple[np.ndarray, pd.DataFrame]]
    place: Callable[[Shapes, np.ndarray], pd.DataFrame]


def cluster_shapes(run: Run) -> None:
    steps = clusters.weekly_shapes, clusters.find_shape_clusters, clusters.place_weeks
    _update(run, _ClusteredTable(SHAPE_CLUSTERS, "cluster", COMPARED_DAYS, "Clustering the weekly shapes", *steps))


def type_days(run: Run) -> None:
    steps = clusters.daily_shapes, clusters.find_day_types, clusters.place_days
    _update(run, _ClusteredTable(DAY_TYPES, "day_type", _TYPED_DAYS, "Finding the types of the days", *steps))


def _update(run: Run, clustering: _ClusteredTable) -> None:
    lake, table = run.lake, clustering.table
    # A run that was killed between the three tables of a clustering leaves checksums that do not agree.
    intact = lake.manifest(table).metadata.get("kept", {}).get("checksums") == _checksums(lake, table)
    due = Due.of(run, table, clustering.days, (run.settings.seed, code_version(__name__)), intact=intact)
    if due.nothing:
        return
    dataset, centres = read_dataset(run, with_weather=False), np.array([])
    if not due.anew and due.kept["points"]:
        shapes, trials = (lake.read(shared, [table.name]) for shared in (CENTRES, K_CHOICE))
        centres = np.array(shapes["shape"].tolist())
        part, members = _place(run, dataset, clustering, centres)
    if not len(centres) or part.rows > _OUTGROWN * due.kept["points"]:
        centres, trials = _find_centres(run, dataset, clustering)
        part, members = _place(run, dataset, clustering, centres)
        due.kept["points"] = part.rows

    k = len(centres)
    shapes = pd.DataFrame({"cluster": range(k), "members": members, "shape": centres.tolist()})
    for shared, rows in ((CENTRES, shapes), (K_CHOICE, trials)):
        staged = lake.stage(shared, rows.assign(clustering=table.name))
        lake.commit(shared, lake.manifest(shared).parts | {table.name: staged}, data_end=run.issue_time)
    metadata = {"k": k, "silhouette": float(trials.silhouette[trials.chosen].item())} if k > 1 else {"k": k}
    due.commit(part, metadata, checksums=_checksums(lake, table))


def _find_centres(run: Run, dataset: Dataset, clustering: _ClusteredTable) -> tuple[np.ndarray, pd.DataFrame]:
    series, profiles = dataset.meters, dataset.profiles
    if series.empty:  # The lake has only bills.
        return np.array([]), pd.DataFrame()
    able = series_rows(profiles[profiles.verdict != "not_forecastable"], series) >= 0
    series = drawn(
        series[able] if len(series) > _DRAWN_SERIES and able.any() else series, _DRAWN_SERIES, run.settings.seed
    )
    portfolio = dataset.history(clustering.days, series=series, workers=run.workers).at(dataset.issue_time)
    shapes = clustering.shapes(portfolio, clustering.days)
    if not len(shapes.members):
        return np.array([]), pd.DataFrame()
    log.info("%s of %s series.", clustering.doing, f"{len(dataset.meters):,}")
    return on_a_worker(run.workers, partial(clustering.find, shapes, run.settings.seed))


def _place(run: Run, dataset: Dataset, clustering: _ClusteredTable, centres: np.ndarray) -> tuple[Part, np.ndarray]:
    """The rows of the table, and the number of each cluster's members."""
    if not len(centres):
        return run.lake.stage(clustering.table, pd.DataFrame()), np.zeros(0, int)
    place = partial(_place_shard, run.lake, clustering, centres)
    parts, members = zip(*threaded(run.workers).map(place, dataset.by_shard()), strict=True)
    return Part.of(parts), np.sum(members, axis=0)


def _place_shard(
    lake: Lake, clustering: _ClusteredTable, centres: np.ndarray, shard: Dataset
) -> tuple[Part, np.ndarray]:
    shapes = clustering.shapes(shard.history(clustering.days).at(shard.issue_time), clustering.days)
    rows = clustering.place(shapes, centres)
    return lake.stage(clustering.table, rows), np.bincount(rows[clustering.label], minlength=len(centres))


def _checksums(lake: Lake, table: Table) -> list[str]:
    parts = (lake.manifest(shared).parts.get(table.name) for shared in (CENTRES, K_CHOICE))
    return [part.checksum for part in parts if part]
