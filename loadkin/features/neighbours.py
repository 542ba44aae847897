"""The meters that share a series' clock and carrier, and if possible its site: those that live through its days."""

import zlib

import numpy as np

from loadkin.features.portfolio import Portfolio

MAX_NEIGHBOURS = 64  # Bounds the cost of a forecast however large the portfolio.
_ESTABLISHED_DAYS = 28


def neighbourhoods(portfolio: Portfolio) -> tuple[np.ndarray, np.ndarray]:
    """The neighbourhood of each series, and [neighbourhoods, members] their rows, padded with -1.

    The choice does not depend on the order of the series, or on those that were not chosen.
    """
    places = portfolio.series[["timezone", "carrier"]].assign(site=portfolio.site_rows)
    groups = places.groupby(list(places.columns), sort=False).ngroup().to_numpy()
    kinds = places.groupby(["timezone", "carrier"], sort=False).ngroup().to_numpy()
    shuffled = np.array([zlib.crc32(meter_id.encode()) for meter_id in portfolio.series.meter_id])
    order = np.lexsort((shuffled, portfolio.history_days < _ESTABLISHED_DAYS))
    order = order[(portfolio.series.may_donate.to_numpy(bool) & portfolio.forecastable)[order]]
    members = np.full((groups.max() + 1, MAX_NEIGHBOURS), -1)
    for group, row in enumerate(np.unique(groups, return_index=True)[1]):
        alike = order[kinds[order] == kinds[row]]
        chosen = alike[np.argsort(groups[alike] != group, kind="stable")][:MAX_NEIGHBOURS]
        members[group, : len(chosen)] = chosen
    return groups, members[:, : max(1, (members >= 0).sum(axis=1).max())]
