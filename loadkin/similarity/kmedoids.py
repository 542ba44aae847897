"""K-medoids, by the `kmedoids` package's FasterPAM.

It stands in for scikit-learn-extra, whose last release, of 2023, does not import under NumPy 2.
"""

import numpy as np

from loadkin.similarity.choice import MAX_CLUSTERS, Clustering, Trial, distinct_rows, mean_silhouette

_SAME = 1e-9


def cluster_points(points: np.ndarray, *, max_k: int = MAX_CLUSTERS, seed: int = 0) -> Clustering:
    """Tries each k on finite points [n, features], by Euclidean distance. Memory grows with n²."""
    from scipy.spatial.distance import cdist

    distances = cdist(points, points)
    distinct = distinct_rows(distances, _SAME)
    trials = []
    for k in range(1, min(max_k, len(distinct)) + 1):
        medoids = find_medoids(distances, k, distinct, seed)
        to_medoids = distances[:, medoids]
        labels = to_medoids.argmin(axis=1)
        inertia = float(to_medoids.min(axis=1).sum())
        trials.append(Trial(points[medoids], labels, inertia, mean_silhouette(distances, labels)))
    return Clustering(trials)


def nearest_medoid(points: np.ndarray, medoids: np.ndarray) -> np.ndarray:
    return ((medoids**2).sum(axis=1) - 2 * points @ medoids.T).argmin(axis=1)


def find_medoids(distances: np.ndarray, k: int, distinct: np.ndarray, seed: int) -> np.ndarray:
    """The rows of k medoids, searched from a draw among the distinct rows."""
    import kmedoids

    start = np.random.default_rng(seed).choice(distinct, k, replace=False)
    return np.sort(kmedoids.fasterpam(distances, start, n_cpu=1).medoids).astype(np.int64)
