"""Each paper's way of choosing its source. The candidates are the target's ranked donors."""

import numpy as np

from loadkin.methods.protocol import Task
from loadkin.similarity.choice import Clustering
from loadkin.similarity.kshape import cluster_series
from loadkin.similarity.mmd import mmd
from loadkin.similarity.recent_days import RecentDays, relative_load
from loadkin.similarity.shape import sbd_matrix

_COMPARED_DAYS = 182  # Zhu and Dong compare half a year.
_LEAST_SOURCE_HOURS = 7 * 24
_MOST_MERGED = 4


def ranked_donors(task: Task, row: int) -> list[int]:
    """Returns the donors' rows, nearest first."""
    portfolio, donors = task.portfolio, task.donors
    meter_id, carrier = portfolio.keys[row]
    target_donors = donors[(donors.meter_id == meter_id) & (donors.carrier == carrier)].sort_values("rank")
    rows = [
        portfolio.rows[key] for donor_id in target_donors.donor_id if (key := (donor_id, carrier)) in portfolio.rows
    ]
    return [donor for donor in rows if np.isfinite(portfolio.load[donor]).sum() >= _LEAST_SOURCE_HOURS]


def shape_clusters(task: Task, row: int, candidates: list[int]) -> tuple[Clustering, np.ndarray]:
    """K-shape on the mean weeks of the target, first, and the candidates; and the SBD to each candidate's hours."""
    days = _side_by_side(task, row, candidates)
    clustering = cluster_series(days.typical_week.reshape(len(days.load), -1), seed=task.settings.seed)
    hours = days.load.reshape(len(days.load), -1)
    return clustering, sbd_matrix(hours[:1], hours[1:])[0]


def nearest_in_shape_cluster(task: Task, row: int) -> list[int]:
    """Zhu and Dong: the nearest by SBD in the target's cluster, or of all if the target has its cluster to itself."""
    candidates = ranked_donors(task, row)
    if len(candidates) < 2:
        return candidates
    clustering, distances = shape_clusters(task, row, candidates)
    labels = clustering.elbow.labels
    return [candidates[np.lexsort((distances, labels[1:] != labels[0]))[0]]]


def merged_by_mmd(task: Task, row: int) -> list[int]:
    """Liu: the nearest by MMD between days, and then each next one that brings the merged days nearer the target's."""
    candidates = ranked_donors(task, row)
    if len(candidates) < 2:
        return candidates
    days = np.nan_to_num(relative_load(_side_by_side(task, row, candidates).load))
    target_days, others = days[0], days[1:]
    # One bandwidth throughout, or the distances could not be compared.
    bandwidth = float(np.median(((others - target_days) ** 2).sum(axis=2))) or 1.0
    distances = mmd(target_days, others, bandwidth)
    chosen: list[int] = []
    least = np.inf
    for place in np.argsort(distances, kind="stable"):
        merged = float(mmd(target_days, others[[*chosen, place]].reshape(-1, 24), bandwidth))
        if merged < least and len(chosen) < _MOST_MERGED:
            chosen, least = [*chosen, place], merged
    return [candidates[place] for place in chosen]


def _side_by_side(task: Task, row: int, candidates: list[int]) -> RecentDays:
    """The target and its candidates, in just the local hours for which the target has readings."""
    days = RecentDays.of(task.portfolio, _COMPARED_DAYS)
    known = np.isfinite(days.load[row])
    seen = known.any(axis=1)
    return RecentDays(np.where(known, days.load[[row, *candidates]], np.nan)[:, seen], days.dates[seen])
