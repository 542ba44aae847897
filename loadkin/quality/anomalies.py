"""Rows of `anomalies`: false and stuck readings, and the departures that nothing else explains."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pandas as pd

from loadkin.quality.cleaning import COPY, LUMP, MARKER, SPIKE, STUCK, ZERO
from loadkin.quality.departures import PATTERN_KINDS, ZEROS, Departure, departures
from loadkin.quality.expected_load import ExpectedLoad
from loadkin.quality.false_readings import runs
from loadkin.quality.levels import Levels
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.times import HOUR, MINUTE

FALSE_KINDS = {ZERO: ZEROS, MARKER: "missing-value marker", LUMP: "lump", COPY: "copied day", SPIKE: "spike"}
STUCK_KIND = "stuck"
BAND_DEVIATIONS = 1.645
"""The expected band is to hold 90% of ordinary hours."""

_LEAST_ZERO_HOURS = 3  # Fewer are a power cut or a dropout, and not worth a row.
_REGIONAL_PEERS = ["carrier", "timezone"]
_PEERS = ["site_id", *_REGIONAL_PEERS]
# Other sites share weather and seasons. A larger change is news even so, and so is a fall in a frost or a heat wave.
_REGIONAL_FACTOR = 1.5
_SITE_FACTOR = 3.0  # A larger change is news even if a whole site has it, as when a file's gas turns from kWh to m³.
_LEAST_PEERS = 5
_PEER_SHARE, _SHARED_PART = 0.35, 0.7  # A change is shared if this share of the peers has at least this part of it.
_YEAR_DAYS, _SEASON_DAYS = 364, 14
_SEASONAL_SHARE = 0.7  # A change is seasonal if the load moved by this much of it, on a log scale, a year before.
_SEASONAL_MARGIN = 1.3  # It must also have come within this factor of today's load.
_USUAL_STUCK_STRETCHES = 2  # So many earlier ones, each at least half as long, make flatness usual for a series.
_NAMES = [*SERIES, "site_id", "timezone"]
_COLUMNS = [
    *(*_NAMES, "start", "end", "kind", "expected_kwh", "actual_kwh", "low_kwh", "high_kwh"),
    *("used", "factor", "shift_hours", "extreme", "ongoing", "clipped"),
    *("log_ratio", "first_day", "last_day", "site_may_share", "region_may_share"),
]
_NO_ROWS = pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(["start", "end"], "datetime64[us, UTC]"))


@dataclass(frozen=True)
class Candidates:
    """The anomalies of one shard, before it is known which of them other series share."""

    rows: list[tuple]
    """Each has the `_COLUMNS`."""
    names: np.ndarray
    """[series, `_NAMES`]"""
    dates: np.ndarray
    log_ratio: np.ndarray
    """[series, dates] the logarithm of the load over the expected load."""


def find_candidates(
    expected: ExpectedLoad, flags: np.ndarray, left_out_kwh: np.ndarray, levels: Mapping[SeriesKey, Levels]
) -> Candidates:
    """`flags` and `left_out_kwh` are [series, hours], and end at the issue time, as the portfolio's load does."""
    portfolio = expected.days.portfolio
    names = np.column_stack([portfolio.series[name].to_numpy(object, na_value="") for name in _NAMES])
    described = [*_flagged(expected, flags, left_out_kwh), *_departing(expected, flags, levels)]
    rows = [(*names[row], *columns) for row, *columns in described]
    return Candidates(rows, names, expected.days.dates, expected.log_ratio)


def without_shared(shards: Sequence[Candidates]) -> pd.DataFrame:
    """Drops the moderate changes of level that a series' peers share, as in a vacation or a heating season.

    Its peers are the series of its site and carrier or, where those are too few, of its time zone and carrier.
    """
    if not any(shard.rows for shard in shards):
        return _NO_ROWS.copy()
    in_order = sorted((row for shard in shards for row in shard.rows), key=itemgetter(0, 1, len(_NAMES)))
    rows = pd.DataFrame(in_order, columns=_COLUMNS)
    if sum(len(shard.names) for shard in shards) < _LEAST_PEERS:
        return rows
    shared = np.zeros(len(rows), bool)
    if len(moderate := rows[rows.site_may_share]):
        at_site, in_region = (_peers_surplus(moderate, shards, peers) for peers in (_PEERS, _REGIONAL_PEERS))
        shared[moderate.index] = np.where(np.isnan(at_site), moderate.region_may_share & (in_region > 0), at_site > 0)
    return rows[~shared].reset_index(drop=True)


def _peers_surplus(changes: pd.DataFrame, shards: Sequence[Candidates], peers: list[str]) -> np.ndarray:
    """Returns a number for each change that is positive if its peers share it, and NaN if it has too few peers."""
    dates, groups = np.unique(np.concatenate([shard.dates for shard in shards])), defaultdict(list)
    for shard in shards:
        on_all_dates = np.full((len(shard.names), len(dates)), np.nan)
        on_all_dates[:, np.searchsorted(dates, shard.dates)] = shard.log_ratio
        for names, ratios in zip(shard.names[:, [_NAMES.index(name) for name in peers]], on_all_dates, strict=True):
            groups[tuple(names)].append(ratios)
    keys = list(zip(*(changes[name].tolist() for name in peers), strict=True))
    edges = {key: _falls_and_rises(np.array(groups[key])) for key in set(keys)}
    falls, rises = np.stack([edges[key] for key in keys], axis=1)
    log_ratio = changes.log_ratio.to_numpy(float)[:, None]
    log_ratio = log_ratio.clip(-np.log(_SITE_FACTOR), np.log(_SITE_FACTOR))  # A rise from nothing has no true size.
    theirs = np.where(log_ratio > 0, rises, falls)
    during = (dates >= changes.first_day.to_numpy()[:, None]) & (dates <= changes.last_day.to_numpy()[:, None])
    surplus = np.where(during, (theirs - _SHARED_PART * log_ratio) * np.sign(log_ratio), np.nan)
    return np.where(np.isnan(surplus).all(axis=1), np.nan, np.nansum(surplus, axis=1))


def _falls_and_rises(log_ratios: np.ndarray) -> np.ndarray:
    """From [peers, dates], [2, dates] how far enough of them fell, and rose; NaN where they are too few."""
    count = np.isfinite(log_ratios).sum(axis=0)
    # The quantiles are rounded towards the median, as the series is one of its own peers.
    places = np.array([np.ceil(_PEER_SHARE * (count - 1)), np.floor((1 - _PEER_SHARE) * (count - 1))]).clip(0)
    edges = np.take_along_axis(np.sort(log_ratios, axis=0), places.astype(int), axis=0)
    return np.where(count >= _LEAST_PEERS, edges, np.nan)


def _flagged(expected: ExpectedLoad, flags: np.ndarray, left_out_kwh: np.ndarray) -> Iterator[tuple]:
    """Yields the false readings, and the stuck stretches that are not usual for their series."""
    portfolio = expected.days.portfolio
    offset = portfolio.now - flags.shape[1]
    for flag, kind in (FALSE_KINDS | {STUCK: STUCK_KIND}).items():
        rows, starts, ends = runs(flags == flag)
        load = portfolio.load[:, offset:] if flag == STUCK else left_out_kwh
        for place, (row, start, end) in enumerate(zip(rows, starts, ends, strict=True)):
            earlier = slice(np.searchsorted(rows, row), place)
            if flag == STUCK and (2 * (ends[earlier] - starts[earlier]) >= end - start).sum() >= _USUAL_STUCK_STRETCHES:
                continue
            if flag != ZERO or end - start >= _LEAST_ZERO_HOURS:
                stretch = _stretch(expected, row, offset + start, offset + end, kind, load[row, start:end])
                ongoing = offset + end >= portfolio.now - portfolio.lag_hours[row]
                clipped = start < 24 and (flags[row, :start] < 0).all()  # It may have begun before the window.
                yield (
                    row,
                    *stretch,
                    flag == STUCK,
                    np.nan,
                    0,
                    False,
                    bool(ongoing),
                    bool(clipped),
                    np.nan,
                    0,
                    0,
                    False,
                    False,
                )


def _departing(expected: ExpectedLoad, flags: np.ndarray, levels: Mapping[SeriesKey, Levels]) -> Iterator[tuple]:
    """Yields the departures that reach into the flags' hours, and are neither seasonal nor mostly stuck."""
    portfolio = expected.days.portfolio
    offset = portfolio.now - flags.shape[1]
    for change in departures(expected, since=offset):
        row, dates = change.row, expected.days.dates[change.days]
        load = portfolio.load[row, change.start : change.end]
        log_ratio = float(np.nanmean(expected.log_ratio[row, change.days]))
        if (
            change.end <= offset
            or (flags[row, max(change.start - offset, 0) : change.end - offset] == STUCK).mean() > 0.5
        ):
            continue
        if not _is_seasonal(levels[portfolio.keys[row]], change, dates[0], log_ratio, float(np.nanmean(load))):
            stretch = _stretch(expected, row, change.start, change.end, change.kind, load)
            details = change.factor, change.shift_hours, change.extreme, change.ongoing, False
            sharers = _who_may_share(change, log_ratio, bool(expected.severe[row, change.days].any()))
            yield row, *stretch, True, *details, log_ratio, dates[0], dates[-1], *sharers


def _who_may_share(change: Departure, log_ratio: float, in_severe_weather: bool) -> tuple[bool, bool]:
    """Whether a change would be no news if the series' site had it too, and whether if its region had."""
    factor = 1 if change.switched else np.exp(abs(log_ratio))
    site = change.switched or (factor < _SITE_FACTOR and not change.extreme and change.kind not in PATTERN_KINDS)
    return bool(site), bool(factor < _REGIONAL_FACTOR and not (log_ratio < 0 and in_severe_weather))


def _stretch(expected: ExpectedLoad, row: int, start: int, end: int, kind: str, load: np.ndarray) -> tuple:
    """Returns the columns from `start` to `high_kwh`. Hours with no reading count in neither sum."""
    portfolio = expected.days.portfolio
    wanted, spread, _ = (values[start:end].astype(float) for values in expected.hourly(row))
    wanted[np.isnan(spread)] = np.nan
    low, high = wanted - BAND_DEVIATIONS * spread, wanted + BAND_DEVIATIONS * spread
    low = np.where(wanted >= 0, np.maximum(low, 0), low)
    sums = wanted[np.isfinite(load)].sum(), np.nansum(load, dtype=float)
    offset = int(expected.hour_offsets[row]) * MINUTE
    return portfolio.times[start] + offset, portfolio.times[end - 1] + HOUR + offset, kind, *sums, low, high


def _is_seasonal(levels: Levels, departure: Departure, date: int, log_ratio: float, mean_kw: float) -> bool:
    """Whether the weekly level moved as far, the same way and to about this load, around this date a year before."""
    first, last = date - _YEAR_DAYS - _SEASON_DAYS, date - _YEAR_DAYS + _SEASON_DAYS
    kw = levels.kw[(levels.days >= first - 7) & (levels.days <= last + 7)]
    kw = kw[np.isfinite(kw)]
    if departure.kind in PATTERN_KINDS or departure.factor < 0 or len(kw) < 2 * _SEASON_DAYS or not kw.any():
        return False
    if not kw.min() / _SEASONAL_MARGIN <= mean_kw <= kw.max() * _SEASONAL_MARGIN:
        return False
    weekly = np.convolve(kw, np.ones(7) / 7, "valid")
    weekly = np.sign(log_ratio) * np.log(weekly + 0.1 * weekly.mean())
    return bool((weekly - np.minimum.accumulate(weekly)).max() >= _SEASONAL_SHARE * abs(log_ratio))
