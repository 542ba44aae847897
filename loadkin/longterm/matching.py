"""Weighs the donors of a series by all that is known of it: its readings, its bills, its size and the register."""

import numpy as np

from loadkin.events.baseline import known_mean
from loadkin.features.register import mismatches, register_column, register_columns
from loadkin.longterm.blocks import Block
from loadkin.longterm.profiles import LoadProfiles

# Each distance is 1 for a typical donor, and is then multiplied by one of these.
_SIZE, _OTHER_SITE, _BILLS, _MISMATCH = 0.4, 0.5, 0.5, 100
_NEAR_DONORS = 6  # The donor of this rank has 1/e of the weight of the nearest.
_ALL_DONORS = 0.1  # The share of the weight that goes to all donors alike, since the whole portfolio shares seasons.
_NEAR_GENERIC = 1.5
_LEAST_VOLATILITY = 0.02
_CLEAR_SIGN = 0.2  # Of the size. Smoothing may take a profile a little past zero.
_KIND_WORDS = {
    "home": "home|house|domestic|resident|flat|apartment|dwelling",
    "school": "school|kindergarten|nursery",
    "university": "universit|college|campus|lab",
    "office": "office",
    "care home": "nursing|care|hospital|hotel|dorm",
    "business": "business|shop|retail|commerc|store|factory|industr",
    "grid": "grid|substation|feeder|zone",
}


def donor_weights(block: Block, donors: LoadProfiles, match_on: tuple[str, ...]) -> np.ndarray:
    """[series, donors]. A series is not its own donor, so it must not be the only one."""
    past = slice(block.today + 1)
    expected = block.seasons.on_dates(donors.year)[:, past]
    by_hours, size = _by_readings(block.load[:, past], block.ordinary[:, past], expected)
    by_bills, billed_size = _by_bills(block.periods, expected)
    for estimate in (billed_size, block.annual_kwh / 8766):
        size = np.where(np.isnan(size), estimate, size)
    by_size = np.nan_to_num(np.abs(np.log((np.abs(size[:, None]) + 1e-6) / (donors.size + 1e-6))))
    distance = _over_typical(by_hours) + _BILLS * _over_typical(by_bills) + _SIZE * _over_typical(by_size)
    if donors.is_generic:
        unlike, is_itself = _other_kinds(block, donors, match_on), np.zeros(distance.shape, bool)
    else:
        distance += _OTHER_SITE * (donors.series.site_id.fillna("") != block.series.site_id.fillna("")[0]).to_numpy()
        unlike = mismatches(block.series, donors.series, match_on)
        is_itself = block.series.meter_id.to_numpy()[:, None] == donors.series.meter_id.to_numpy()
    # Bills say nothing of export, so a net load is no donor for a series that is not known to have one.
    # Likewise, a consumer is no donor for a generator.
    floors, ceilings = (block.bounds == 0)[..., None]
    exports, imports = ((sign * donors.year).max(axis=(1, 2, 3)) > _CLEAR_SIGN for sign in (-1, 1))
    unlike = unlike + ((exports & floors) | (imports & ceilings))
    unlike = np.where(is_itself, np.inf, unlike)
    suitable = unlike == unlike.min(axis=1, keepdims=True)
    ranks = np.argsort(np.argsort(distance + _MISMATCH * ~suitable, axis=1, kind="stable"), axis=1)
    near = suitable * np.exp(-ranks / (_NEAR_GENERIC if donors.is_generic else _NEAR_DONORS))
    if donors.is_generic:
        return _as_shares(near).astype(np.float32)
    return ((1 - _ALL_DONORS) * _as_shares(near) + _ALL_DONORS * _as_shares(suitable)).astype(np.float32)


def steady_weights(block: Block, donors: LoadProfiles, weights: np.ndarray) -> np.ndarray:
    """Moves weight to the donors whose year is likely to repeat, since a tenant who left one is no season.

    Those are the donors with a steady level, and where no bills tell of the seasons, those that agree with the others.
    """
    if donors.is_generic:
        return weights
    levels, steady = np.abs(donors.year).mean(axis=(2, 3)), weights / (donors.volatility + _LEAST_VOLATILITY) ** 2
    agreeing = steady
    for _ in range(2):
        apart = np.abs(levels - (_as_shares(agreeing) @ levels)[:, None]).mean(axis=2)
        agreeing = steady / (1 + (apart / ((_as_shares(agreeing) * apart).sum(axis=1, keepdims=True) + 1e-3)) ** 2)
    return _as_shares(np.where(block.has_bills[:, None], steady, agreeing)).astype(np.float32)


def _by_readings(load: np.ndarray, ordinary: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean squared difference of the two loads, each over its own level, in the hours read. Also that level."""
    size = known_mean(np.abs(load), (1, 2))
    relative = np.where(ordinary, load / (size[:, None, None] + 1e-9), np.nan).reshape(len(load), -1)
    hours = np.flatnonzero(np.isfinite(relative).any(axis=0))
    relative, expected = relative[:, hours], expected.reshape(len(expected), -1)[:, hours].T
    shares, relative = _as_shares(np.isfinite(relative)).astype(np.float32), np.nan_to_num(relative)
    level = shares @ np.abs(expected) + 1e-3
    squares = (shares * relative**2).sum(axis=1, keepdims=True) + shares @ expected**2 / level**2
    return np.sqrt((squares - 2 * (shares * relative) @ expected / level).clip(min=0)), size


def _by_bills(periods: list[np.ndarray], expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How differently the energy is shared among the bills, and the mean load in them."""
    running = np.pad(expected.sum(axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
    distances, sizes = np.zeros((len(periods), len(expected))), np.full(len(periods), np.nan)
    for row, (start, end, kwh) in enumerate(bills.T for bills in periods):
        if len(kwh):
            energy = running[:, end.astype(int)] - running[:, start.astype(int)]
            distances[row] = np.abs(_as_shares(energy) - _as_shares(kwh[None])).sum(axis=1).round(6)
            sizes[row] = kwh.sum() / (24 * (end - start).sum())
    return distances, sizes


def _other_kinds(block: Block, generic: LoadProfiles, match_on: tuple[str, ...]) -> np.ndarray:
    """[series, profiles] marks the generic profiles of another kind than the register's words for the series."""
    columns, named = register_columns(block.series), np.zeros((len(block.series), len(generic)), bool)
    for name in ("kind", *match_on):
        if (texts := register_column(columns, name)) is not None:
            for number, kind in enumerate(generic.series.kind):
                if kind in _KIND_WORDS:
                    named[:, number] |= texts.fillna("").str.contains(rf"\b(?:{_KIND_WORDS[kind]})", case=False)
    return np.asarray(~named, int)


def _over_typical(distances: np.ndarray) -> np.ndarray:
    return np.asarray(distances / (np.median(distances, axis=1, keepdims=True) + 1e-6))


def _as_shares(values: np.ndarray) -> np.ndarray:
    return np.asarray(values / (np.abs(values).sum(axis=1, keepdims=True) + 1e-12))
