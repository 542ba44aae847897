"""The donors' K-shape clusters and K-medoids day types, which help to shape a meter with only an annual figure.

Little says which donors are like such a meter, so what their clusters share counts beside their own quirks.
Bills tell more, and with them the clusters did slight harm.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.longterm.blocks import Block
from loadkin.longterm.profiles import LoadProfiles
from loadkin.similarity.clusters import Shapes, find_day_types, find_shape_clusters
from loadkin.similarity.kmedoids import nearest_medoid
from loadkin.similarity.kshape import nearest_centre
from loadkin.similarity.shape import z_normalise

LEAST_DONORS = 20  # Fewer form clusters of two or three, which are not worth the seconds that tslearn takes to load.

_CLUSTER_SHARE = 0.3  # Of a donor's weight, which it shares with its cluster.
_DAY_TYPE_SHARE = 0.2  # Of the way from a donor's day to the medoid of its type, if the two rise and fall together.


@dataclass(frozen=True)
class DonorClusters:
    same_cluster: np.ndarray
    """[donors, donors] by their mean weeks."""
    to_medoids: np.ndarray
    """[donors, 7, 24] what would give each mean day the shape of its type. The day's energy stays the same."""

    @classmethod
    def of(cls, donors: LoadProfiles, seed: int) -> "DonorClusters":
        weeks = donors.year.mean(axis=1, dtype=float).reshape(len(donors), -1)
        days = weeks.reshape(-1, 24)
        labels, _ = nearest_centre(weeks, find_shape_clusters(_shapes(weeks), seed)[0])
        medoids, _ = find_day_types(_shapes(days), seed)
        nearest = medoids[nearest_medoid(days, medoids)]
        # A rare kind of day, such as a bakery's, has no medoid that is like it.
        correlation = (z_normalise(days) * z_normalise(nearest)).mean(axis=1, keepdims=True).clip(min=0)
        changes = correlation * (nearest - days - (nearest - days).mean(axis=1, keepdims=True))
        return cls(labels[:, None] == labels, changes.reshape(-1, 7, 24).astype(np.float32))

    def reshaped(self, prior: LoadProfiles, donors: LoadProfiles, weights: np.ndarray, block: Block) -> LoadProfiles:
        """Changes the week, but not the seasons, of the series with no readings or bills.

        `prior` is the donors' mean by these weights. A donor that has no weight gets none.
        """
        weights = weights * (block.series.first_reading_at.isna().to_numpy() & ~block.has_bills)[:, None]
        even = (weights > 0) * (weights @ self.same_cluster) / ((weights > 0) @ (1.0 * self.same_cluster)).clip(min=1)
        week = _CLUSTER_SHARE * np.tensordot(even - weights, donors.year.mean(axis=1), 1)
        week += _DAY_TYPE_SHARE * np.tensordot(weights, self.to_medoids, 1)
        season = np.abs(prior.year).mean(axis=(2, 3), keepdims=True)
        return replace(prior, year=prior.year + season * week[:, None].astype(np.float32))


def _shapes(points: np.ndarray) -> Shapes:
    return Shapes(pd.DataFrame(), points, np.ones(len(points), bool))
