"""Thins out the series that may donate, so that the search for donors grows with the portfolio and not its square."""

import numpy as np
import pandas as pd

from loadkin.features.portfolio import Portfolio
from loadkin.fingerprint import fingerprint
from loadkin.similarity.donors import COMPARED_DAYS, OTHER_CALENDAR, OTHER_SITE
from loadkin.similarity.recent_days import RecentDays, relative_load
from loadkin.similarity.shape import z_normalise

_A_CLUSTER = 4  # Candidates. With fewer, a rare kind of meter would have only one donor of its kind.
_PLACE_AXES = 16  # Random directions in this many are all but at right angles.
_ROWS_AT_ONCE = 10_000


def screening_points(portfolio: Portfolio) -> np.ndarray:
    """[series, axes]. Half the squared distance of two is about what the screen for donors makes of them."""
    weeks = relative_load(RecentDays.of(portfolio, COMPARED_DAYS).typical_week).reshape(len(portfolio.series), -1)
    swing = np.log(weeks.std(axis=1, keepdims=True) + 0.01) / np.sqrt(2)
    sites = np.sqrt(OTHER_SITE) * _directions(portfolio.series[["site_id"]])
    calendars = np.sqrt(OTHER_CALENDAR) * _directions(portfolio.series[["timezone", "country", "subdivision"]])
    return np.hstack([z_normalise(weeks) / np.sqrt(weeks.shape[1]), swing, sites, calendars]).astype(np.float32)


def spread_sample(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The rows of so many points: the most central few of each of many small clusters, however rare its kind."""
    from sklearn.cluster import kmeans_plusplus

    seeds, _ = kmeans_plusplus(points, max(size // _A_CLUSTER, 1), random_state=seed % 2**32)
    pieces = np.array_split(points, -(-len(points) // _ROWS_AT_ONCE))
    clusters = np.concatenate([((seeds**2).sum(axis=1) - 2 * piece @ seeds.T).argmin(axis=1) for piece in pieces])
    centres = pd.DataFrame(points, copy=False).groupby(clusters).mean().reindex(range(len(seeds))).to_numpy()
    off_centre = pd.Series(np.square(points - centres[clusters]).sum(axis=1))
    return np.sort(np.argsort(off_centre.groupby(clusters).rank(method="first").to_numpy(), kind="stable")[:size])


def _directions(places: pd.DataFrame) -> np.ndarray:
    """A unit vector for each row, the same for equal rows in any shard."""
    codes, distinct = pd.MultiIndex.from_frame(places.astype("string").fillna("")).factorize()
    drawn = np.array(
        [np.random.default_rng(int(fingerprint(value), 16)).normal(size=_PLACE_AXES) for value in distinct]
    )
    return np.asarray((drawn / np.linalg.norm(drawn, axis=1, keepdims=True))[codes])
