"""Groups a portfolio's series by their weekly shape, and its days by type."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.features.portfolio import Portfolio
from loadkin.schemas.table import SERIES
from loadkin.similarity.choice import Clustering
from loadkin.similarity.kmedoids import cluster_points, nearest_medoid
from loadkin.similarity.kshape import cluster_series, nearest_centre, on_the_clock
from loadkin.similarity.recent_days import RecentDays, known_mean, relative_load

_SAMPLED_SERIES = 120  # Fifteen for each of the most clusters tried; K-shape's time grows with it.
_SAMPLED_DAYS = 1500  # Their distances take 18 MB.
_WHOLE_DAY_HOURS = 23  # The day that the clock goes forward is whole too.
_HIGHEST_HOUR = 4  # Times the mean load. Unclipped, the one busy day of an empty home becomes a type of its own.


@dataclass(frozen=True)
class Shapes:
    """What is clustered."""

    members: pd.DataFrame
    """Whose each shape is."""
    points: np.ndarray
    """[members, hours]"""
    valid: np.ndarray
    """[members] whether it is fit to shape a centre."""


def weekly_shapes(portfolio: Portfolio, days: int) -> Shapes:
    """The typical week of each forecastable series, over so many recent days."""
    recent, rows = RecentDays.of(portfolio, days), np.flatnonzero(portfolio.forecastable)
    # A week that was mostly filled in would shape the centres after the filling.
    seen = np.isfinite(recent.seen_week[rows]).all(axis=(1, 2))
    valid = seen & portfolio.series.may_donate.to_numpy(bool)[rows]
    return Shapes(portfolio.series[SERIES].iloc[rows], recent.typical_week[rows].reshape(len(rows), 7 * 24), valid)


def daily_shapes(portfolio: Portfolio, days: int) -> Shapes:
    """Each whole local day of each series, among so many recent days."""
    recent, zones = RecentDays.of(portfolio, days), portfolio.series.timezone
    today = zones.map({zone: _date_in(portfolio.issue_time, zone) for zone in set(zones)})
    over = recent.dates < today.to_numpy()[:, None]
    rows, dates = np.nonzero((np.isfinite(recent.load).sum(axis=2) >= _WHOLE_DAY_HOURS) & over)
    # Over the series' level and not the day's own, so that a quiet Sunday differs from a busy Monday.
    points = relative_load(recent.load)[rows, dates].clip(-_HIGHEST_HOUR, _HIGHEST_HOUR)
    points = np.where(np.isnan(points), known_mean(points, axis=1)[:, None], points)
    members = portfolio.series[SERIES].iloc[rows].assign(date=recent.dates[dates].astype(np.int32))
    return Shapes(members, points, portfolio.series.may_donate.to_numpy(bool)[rows])


def find_shape_clusters(weeks: Shapes, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """The centres by K-shape, and each number of clusters that was tried."""
    sample = _sample(weeks, _SAMPLED_SERIES, seed)
    clustering = cluster_series(sample, seed=seed)
    chosen = clustering.chosen
    centres = [on_the_clock(centre, sample[chosen.labels == k]) for k, centre in enumerate(chosen.centres)]
    return np.array(centres), _trial_rows(clustering)


def find_day_types(days: Shapes, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """The medoids, and each number of types that was tried."""
    clustering = cluster_points(_sample(days, _SAMPLED_DAYS, seed), seed=seed)
    return clustering.chosen.centres, _trial_rows(clustering)


def place_weeks(weeks: Shapes, centres: np.ndarray) -> pd.DataFrame:
    """Rows of `shape_clusters`."""
    labels, sbd = nearest_centre(weeks.points, centres)
    return weeks.members.assign(cluster=labels, sbd=sbd)


def place_days(days: Shapes, medoids: np.ndarray) -> pd.DataFrame:
    """Rows of `day_types`."""
    return days.members.assign(day_type=nearest_medoid(days.points, medoids))


def _sample(shapes: Shapes, size: int, seed: int) -> np.ndarray:
    """Returns a sample of the valid points, unless they are too few to stand for the rest."""
    enough = shapes.valid.sum() >= min(size, len(shapes.points) / 2)
    points = shapes.points[shapes.valid] if enough else shapes.points
    return points[np.sort(np.random.default_rng(seed).permutation(len(points))[:size])]


def _date_in(time: pd.Timestamp, zone: str) -> int:
    return int(np.datetime64(time.tz_convert(zone).date()).astype(np.int64))


def _trial_rows(clustering: Clustering) -> pd.DataFrame:
    chosen = clustering.chosen
    rows = [(trial.k, trial.inertia, trial.silhouette, trial is chosen) for trial in clustering.trials]
    return pd.DataFrame(rows, columns=["k", "inertia", "silhouette", "chosen"])
