"""Finds the shape clusters and the day types when they are due, and else places what is new in them."""

import logging

import numpy as np
import pandas as pd

from loadkin.code_version import code_version
from loadkin.features.portfolio import Portfolio
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.similarity import CENTRES, DAY_TYPES, K_CHOICE, SHAPE_CLUSTERS
from loadkin.schemas.table import Table
from loadkin.similarity.clusters import daily_shapes, find_day_types, find_shape_clusters, weekly_shapes
from loadkin.similarity.donors import COMPARED_DAYS
from loadkin.similarity.kmedoids import nearest_medoid
from loadkin.similarity.kshape import nearest_centre
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due

log = logging.getLogger(__name__)


_TYPED_DAYS = 56
_OUTGROWN = 2  # Centres no longer stand for the series or days once those are this many times as many.


def cluster_shapes(run: Run) -> None:
    due = _clustering_due(run, SHAPE_CLUSTERS, COMPARED_DAYS)
    if due.nothing:
        return
    weeks = weekly_shapes(_recent_load(run, COMPARED_DAYS), COMPARED_DAYS)
    count = len(weeks.members)
    centres, trials = _stored_clustering(due, count)
    if count and not len(centres):
        log.info("Clustering the weekly shapes of %d series.", count)
        centres, trials = find_shape_clusters(weeks, run.settings.seed)
    labels, sbd = nearest_centre(weeks.points, centres) if count else np.zeros((2, 0), int)
    _write_clustering(due, weeks.members.assign(cluster=labels, sbd=sbd), labels, centres, trials)


def type_days(run: Run) -> None:
    due = _clustering_due(run, DAY_TYPES, _TYPED_DAYS)
    if due.nothing:
        return
    days = daily_shapes(_recent_load(run, _TYPED_DAYS), _TYPED_DAYS)
    count = len(days.members)
    centres, trials = _stored_clustering(due, count)
    if count and not len(centres):
        log.info("Finding the types of %d days.", count)
        centres, trials = find_day_types(days, run.settings.seed)
    labels = nearest_medoid(days.points, centres) if count else np.zeros(0, int)
    _write_clustering(due, days.members.assign(day_type=labels), labels, centres, trials)


def _recent_load(run: Run, days: int) -> Portfolio:
    return read_dataset(run).without_weather().history(days).at(run.issue_time)


def _clustering_due(run: Run, table: Table, days: int) -> Due:
    """A run that was killed between the three tables of a clustering leaves checksums that do not agree."""
    written = run.lake.manifest(table).metadata.get("kept", {}).get("checksums")
    return Due.of(
        run, table, days, (run.settings.seed, code_version(__name__)), intact=written == _checksums(run.lake, table)
    )


def _checksums(lake: Lake, table: Table) -> list[str]:
    parts = (lake.manifest(shared).parts.get(table.name) for shared in (CENTRES, K_CHOICE))
    return [part.checksum for part in parts if part]


def _stored_clustering(due: Due, points: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Its centres and its trials; none if it is due anew, or was found when there was far less to cluster."""
    if due.anew or points > _OUTGROWN * due.kept["points"]:
        due.kept["points"] = points
        return np.array([]), pd.DataFrame()
    centres, trials = (due.run.lake.read(shared, [due.table.name]) for shared in (CENTRES, K_CHOICE))
    return np.array(centres["shape"].tolist()), trials


def _write_clustering(
    due: Due, members: pd.DataFrame, labels: np.ndarray, centres: np.ndarray, trials: pd.DataFrame
) -> None:
    lake, name, k = due.run.lake, due.table.name, len(centres)
    shapes = pd.DataFrame({"cluster": range(k), "members": np.bincount(labels, minlength=k), "shape": centres.tolist()})
    for shared, rows in ((CENTRES, shapes), (K_CHOICE, trials)):
        part = lake.stage(shared, rows.assign(clustering=name))
        lake.commit(shared, lake.manifest(shared).parts | {name: part}, data_end=due.run.issue_time)
    metadata = {"k": k, "silhouette": float(trials.silhouette[trials.chosen].item())} if k > 1 else {"k": k}
    due.write(members, metadata, checksums=_checksums(lake, due.table))
