"""Choosing the number of clusters by elbow and silhouette."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MAX_CLUSTERS = 8


@dataclass(frozen=True)
class Trial:
    """One clustering of the points."""

    centres: np.ndarray
    labels: np.ndarray
    inertia: float
    silhouette: float
    """NaN for a single cluster."""

    @property
    def k(self) -> int:
        return len(self.centres)


@dataclass(frozen=True)
class Clustering:
    trials: Sequence[Trial]
    """The trials by rising k, from one cluster."""

    @property
    def elbow(self) -> Trial:
        """Where the inertia lies furthest below the straight line from the first trial to the last."""
        k, inertia = np.array([(trial.k, trial.inertia) for trial in self.trials]).T
        return self.trials[int(np.argmax(np.interp(k, k[[0, -1]], inertia[[0, -1]]) - inertia))]

    @property
    def chosen(self) -> Trial:
        """The best silhouette at the elbow or next to it: by itself, the silhouette nearly always asks for two."""
        elbow = self.elbow.k
        near = [trial for trial in self.trials if trial.k > 1 and abs(trial.k - elbow) <= 1]
        return max(near, key=lambda trial: trial.silhouette, default=self.trials[0])


def distinct_rows(distances: np.ndarray, tolerance: float) -> np.ndarray:
    """The first of each set of points that are all but the same. There can be no more clusters than these."""
    return np.flatnonzero(~np.tril(distances <= tolerance, -1).any(axis=1))


def mean_silhouette(distances: np.ndarray, labels: np.ndarray) -> float:
    import kmedoids

    return float(kmedoids.silhouette(distances, labels.astype(np.uint64), n_cpu=1)[0]) if labels.any() else np.nan
