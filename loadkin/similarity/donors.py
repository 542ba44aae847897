"""Which established meters are most like a series: a cheap screen of all, then SBD and MMD on a shortlist."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from loadkin.features.portfolio import Portfolio
from loadkin.features.register import count_mismatches, value_codes
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SERIES, rows_among
from loadkin.settings import Settings
from loadkin.settings.quality import DonorSettings
from loadkin.similarity.mmd import mmd
from loadkin.similarity.recent_days import RecentDays, relative_load
from loadkin.similarity.shape import sbd_matrix

COMPARED_DAYS = 28  # Four of each weekday, within one season, and twice the longest lag that is forecast.
_SHORTLIST_PER_DONOR = 4
_MIN_SHORTLIST = 32
_SCREENED_AT_ONCE = 256
_WEIGHT_SCALE = 0.2  # A donor this much further off, where a typical candidate is 1 away, has 1/e of the weight.
# Added to a candidate's distance. One that lives through the series' weather and holidays is a better donor.
OTHER_SITE, OTHER_CALENDAR = 0.15, 0.15
_MISMATCH = 10  # Likewise for each column of `match_on` that differs. It outweighs any likeness of the load.
_DECIMALS = 9  # Distances that differ by less are ties, which go by meter id and not by rounding.
_TINY = 1e-9


def donor_table(portfolio: Portfolio, rows: Sequence[int] | np.ndarray, settings: Settings) -> pd.DataFrame:
    """Rows of the `donors` table for these rows of the portfolio. A series with no recent load gets none."""
    days = RecentDays.of(portfolio, COMPARED_DAYS)
    # Where a donor lacks an hour that the series has, its typical week stands in.
    complete = np.where(np.isnan(days.load), days.typical_week.astype(np.float32)[:, days.weekdays], days.load)
    targets = np.asarray(rows, np.int64)
    targets = targets[np.isfinite(days.load[targets]).any(axis=(1, 2))]
    length = max(_MIN_SHORTLIST, _SHORTLIST_PER_DONOR * settings.donors.count)
    records, codes = [], value_codes(portfolio.series, settings.donors.match_on)
    for group, pool in donor_pools(eligibility(portfolio, settings.donors), targets):
        for row, shortlist in zip(group, _shortlists(portfolio, days, codes, group, pool, length), strict=True):
            sbd, discrepancy = _distances(days.load[row], complete[shortlist], settings.donors.max_shift_hours)
            distance = (_over_typical(sbd) + _over_typical(discrepancy)) / 2 + _elsewhere(portfolio, row, shortlist)
            distance += _MISMATCH * count_mismatches(codes[row], codes[shortlist])
            nearest = np.argsort(distance.round(_DECIMALS), kind="stable")[: settings.donors.count]
            weights = np.exp((distance.min() - distance[nearest]) / _WEIGHT_SCALE)
            records += [
                (
                    *portfolio.keys[row],
                    portfolio.keys[shortlist[place]][0],
                    rank,
                    sbd[place],
                    discrepancy[place],
                    weight,
                )
                for rank, (place, weight) in enumerate(zip(nearest, weights / weights.sum(), strict=True), 1)
            ]
    table = pd.DataFrame(records, columns=DONORS.schema.names).sort_values(["meter_id", "carrier", "rank"])
    return DONORS.conform(table).to_pandas()


def eligibility(portfolio: Portfolio, settings: DonorSettings) -> pd.DataFrame:
    """Returns, for each series, its recent `hours`, and whether it is `forecastable`, `fit` to donate, and
    `established` too.
    """
    fit = portfolio.series.may_donate.to_numpy(bool) & portfolio.forecastable
    return portfolio.series[SERIES].assign(
        hours=np.isfinite(portfolio.load).sum(axis=1),
        forecastable=portfolio.forecastable,
        fit=fit,
        established=fit & (portfolio.history_days >= settings.established_days),
    )


def outdated_series(series: pd.DataFrame, donors: pd.DataFrame, settings: DonorSettings) -> np.ndarray:
    """Marks the forecastable series that have a donor which may no longer serve them, or fewer than they could.

    `series` is their `eligibility`.
    """
    rows, theirs = (rows_among(series, donors[name], donors.carrier) for name in ("meter_id", "donor_id"))
    rows, theirs, outdated = rows[rows >= 0], theirs[rows >= 0], series.forecastable.to_numpy(copy=True)
    held = np.bincount(rows, minlength=len(series))
    for group, pool in donor_pools(series, np.flatnonzero(series.forecastable)):
        unfit = np.bincount(rows[~np.isin(theirs, pool)], minlength=len(series))
        wanted = np.minimum(settings.count, len(pool) - np.isin(group, pool))
        outdated[group] = (held[group] < wanted) | (unfit[group] > 0)
    return np.asarray(outdated)


def donor_pools(series: pd.DataFrame, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of targets, each with the rows that may donate to it by meter id. Targets with none are left out."""
    carriers = series.carrier.to_numpy()
    by_id = np.argsort(series.meter_id.to_numpy(), kind="stable")
    for carrier in sorted(set(carriers[targets])):
        waiting = targets[carriers[targets] == carrier]
        for eligible in (series.established.to_numpy(), series.fit.to_numpy()):
            pool = by_id[(eligible & (carriers == carrier))[by_id]]
            served = len(pool) > np.isin(waiting, pool)  # A series is not its own donor.
            if served.any():
                yield waiting[served], pool
            waiting = waiting[~served]


def _elsewhere(portfolio: Portfolio, targets: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    sites, calendars = portfolio.site_rows, portfolio.calendar_rows
    other_site, other_calendar = (rows[targets] != rows[candidates] for rows in (sites, calendars))
    return np.asarray(OTHER_SITE * other_site + OTHER_CALENDAR * other_calendar)


def _shortlists(
    portfolio: Portfolio, days: RecentDays, codes: np.ndarray, targets: np.ndarray, pool: np.ndarray, length: int
) -> Iterator[np.ndarray]:
    """Yields, for each target, the candidates whose mean week is nearest in shape and swing, over the hours it has
    seen.
    """
    weeks = relative_load(days.typical_week[pool]).reshape(len(pool), -1)
    for first in range(0, len(targets), _SCREENED_AT_ONCE):
        batch = targets[first : first + _SCREENED_AT_ONCE]
        target_weeks = relative_load(days.seen_week[batch]).reshape(len(batch), -1)
        share = np.isfinite(target_weeks) / np.isfinite(target_weeks).sum(axis=1, keepdims=True)  # [batch, 168]
        target_weeks = np.nan_to_num(target_weeks)
        target_weeks = target_weeks - (share * target_weeks).sum(axis=1, keepdims=True)
        own_spread = np.sqrt((share * target_weeks**2).sum(axis=1, keepdims=True))
        spread = np.sqrt(np.maximum(share @ (weeks**2).T - (share @ weeks.T) ** 2, 0))  # [batch, pool]
        correlation = (share * target_weeks) @ weeks.T / (own_spread * spread + _TINY)
        swing = spread / (share @ np.abs(weeks).T + _TINY)
        distance = 1 - correlation + ((swing - own_spread) / (swing + own_spread + _TINY)) ** 2
        distance += _elsewhere(portfolio, batch[:, None], pool)
        distance += _MISMATCH * count_mismatches(codes[batch, None], codes[pool])
        for row, order in zip(batch, np.argsort(distance.round(_DECIMALS), axis=1, kind="stable"), strict=True):
            yield pool[np.sort(order[pool[order] != row][:length])]


def _distances(target: np.ndarray, candidates: np.ndarray, max_shift: int) -> tuple[np.ndarray, np.ndarray]:
    """SBD of the hours in order, and MMD of the days as points, both over just the hours that the series has."""
    known = np.isfinite(target)
    seen = np.flatnonzero(known.any(axis=1))
    span = slice(seen[0], seen[-1] + 1)
    load = np.where(known[span], np.concatenate([target[None, span], candidates[:, span]]), np.nan)  # [1 + n, days, 24]
    hours = load.reshape(len(load), -1)
    points = np.nan_to_num(relative_load(load[:, seen - seen[0]]))
    return sbd_matrix(hours[:1], hours[1:], max_shift=max_shift)[0], mmd(points[0], points[1:])


def _over_typical(distances: np.ndarray) -> np.ndarray:
    """Puts the two measures on one scale."""
    return distances / (distances.mean() + _TINY)
