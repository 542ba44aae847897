"""The load that a series would have had without events, from the ordinary days around each day."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadkin.events.schedule import NO_EVENT, Schedule
from loadkin.features.days import LocalDays

_SERIES_AT_ONCE = 250
_LEVEL_DAYS = 8  # A day this far off counts 1/e as much for the level,
_WEEKDAY_DAYS = 42  # and this far off for how the weekdays differ, which changes slowly.
_FAINT = 1e-7  # The weight of a day that is to count only where there is no other.
_STORED_WEIGHT = 1e-3  # Of the profile in `event_effects`: as much as a day two months off.
_ODD_DAY = 4  # A day this many typical residuals from its neighbours counts half: a fault, or an event not listed.
_NIGHT = slice(1, 5)
_BUSY_DAY_OFF = (0.6, 0.9)  # Shares of a working day's activity: below the first it is idle, above the second open.


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, np.float32), where=bottom > 0)


def known_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Works like `np.nanmean`, but gives NaN without a warning where all values are NaN."""
    return ratio(np.nansum(values, axis), np.isfinite(values).sum(axis), np.nan)


def decay(days: int, scale: float) -> np.ndarray:
    """[days, days] weights that fall by 1/e every `scale` days."""
    apart = np.abs(np.arange(days)[:, None] - np.arange(days))
    return np.asarray(np.exp(-apart / scale) + _FAINT, np.float32)


@dataclass(frozen=True)
class EventBlock:
    """Some series that have events and share a clock and days off, by local day."""

    rows: np.ndarray
    slots: np.ndarray
    """[times] each hour's place in the flattened days."""
    load: np.ndarray
    """[series, days, 24]"""
    kinds: np.ndarray
    """[2, series, days, 24] as `Schedule.hourly` gives them."""
    day_off: np.ndarray
    """[days]"""
    weekday: np.ndarray
    """[days], and 7 for a public holiday."""

    @cached_property
    def lowest(self) -> np.ndarray:
        """[series, 1, 1] 0, or the lowest load of a series that exports."""
        return np.asarray(np.nan_to_num(self.load).min(axis=(1, 2), keepdims=True).clip(max=0))

    @cached_property
    def in_event(self) -> np.ndarray:
        return np.asarray((self.kinds != NO_EVENT).any(axis=0))

    def each_kind(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yields each kind, closures first, with the series that have it and its hours as [those, days, 24]."""
        for layer in self.kinds:
            for kind in np.unique(layer[layer != NO_EVENT]).tolist():
                hours = layer == kind
                kind_rows = np.flatnonzero(hours.any(axis=(1, 2)))
                yield kind, kind_rows, hours[kind_rows]

    def hourly(self, by_day: np.ndarray) -> np.ndarray:
        """[series, days, 24] to [series, times]"""
        return by_day.reshape(len(by_day), -1)[:, self.slots]


def blocks(days: LocalDays, schedule: Schedule, rows: np.ndarray) -> Iterator[EventBlock]:
    portfolio = days.portfolio
    for calendar in np.unique(portfolio.calendar_rows[rows]):
        alike, slots = rows[portfolio.calendar_rows[rows] == calendar], days.slots[calendar]
        for first in range(0, len(alike), _SERIES_AT_ONCE):
            batch_rows = alike[first : first + _SERIES_AT_ONCE]
            kinds = np.full((2, len(batch_rows), len(days.dates) * 24), NO_EVENT, np.int32)
            kinds[..., slots] = schedule.hourly(portfolio.series.iloc[batch_rows], portfolio.times)
            load = days.fold(portfolio.load[batch_rows], portfolio.calendar_rows[batch_rows])
            weekday = np.where(days.holiday[calendar], 7, days.weekday)
            yield EventBlock(batch_rows, slots, load, kinds.reshape(2, *load.shape), days.day_off[calendar], weekday)


@dataclass(frozen=True)
class EventBaseline:
    """Each array is [series, days, 24] in kWh, but where it says otherwise."""

    usual: np.ndarray
    """The load without events; NaN where no ordinary day of that type is known. No day counts for its own value."""
    swing: np.ndarray
    """How far `usual` lies above the idle load, which a closure would leave; 0 where it is unknown."""
    size: np.ndarray
    """[series, days, 1] the mean absolute load of a working day or of a day off, whichever is higher."""
    support: np.ndarray
    """How many ordinary days `usual` rests on, the further ones counting less."""
    noise: np.ndarray
    """[series, 2, 24] the variance of ordinary working days and days off about `usual`, over `size` squared."""
    newest: np.ndarray
    """[series, 2, 24] a working day and a day off, as of the last day."""

    @classmethod
    def of(cls, block: EventBlock, stored: np.ndarray | None = None) -> "EventBaseline":
        """`stored` is an earlier `newest`, which serves where the block has no ordinary days."""
        load = np.where(block.in_event, np.nan, block.load)
        count, off = load.shape[1], block.day_off
        near, far = decay(count, _LEVEL_DAYS), decay(count, _WEEKDAY_DAYS)
        for kernel in (near, far):
            np.fill_diagonal(kernel, _FAINT)
        weights = np.isfinite(load) * _outlier_weights(load, near * (off[:, None] == off))[..., None]
        levels, supports = [], []
        for day_type, day_mask in enumerate((~off, off)):
            total, weight = (
                near[:, day_mask] @ array[:, day_mask] for array in (np.nan_to_num(load) * weights, weights)
            )
            supports.append(weight)
            if stored is not None:
                profile = stored[:, day_type, None]
                total, weight = (
                    total + _STORED_WEIGHT * np.nan_to_num(profile),
                    weight + _STORED_WEIGHT * np.isfinite(profile),
                )
            levels.append(ratio(total, weight, np.nan))
        working, resting = levels
        usual = np.where(off[:, None], resting, working)
        residuals = np.nan_to_num(load - usual) * weights
        for weekday in np.unique(block.weekday):
            day_mask = block.weekday == weekday
            kernel = far[np.ix_(day_mask, day_mask)]
            usual[:, day_mask] += kernel @ residuals[:, day_mask] / (kernel @ weights[:, day_mask] + 1)
        size = np.fmax(*(known_mean(np.abs(level), 2) for level in levels))
        size = np.nan_to_num(np.where(np.isnan(size), known_mean(np.abs(block.load), (1, 2))[:, None], size))[..., None]
        return cls(
            usual,
            np.nan_to_num(usual - _idle_load(working, resting)),
            size,
            np.where(off[:, None], supports[1], supports[0]),
            np.nan_to_num(variance_by_day_type(load - usual, size, off)),
            np.stack([working[:, -1], resting[:, -1]], axis=1),
        )

    def swing_left(self, expected: np.ndarray, cells: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
        """What remains of `swing` in these cells, once a closure has brought their load to `expected`."""
        swing = self.swing[cells]
        left = swing + np.nan_to_num(expected - self.usual[cells])
        return np.asarray(left.clip(np.minimum(swing, 0), np.maximum(swing, 0)))


def variance_by_day_type(residuals: np.ndarray, size: np.ndarray, day_off: np.ndarray) -> np.ndarray:
    """[series, 2, 24] over `size` squared, from the mean absolute residual, which one faulty day moves less."""
    sizes = size * np.isfinite(residuals)
    mean = [
        ratio(np.nansum(np.abs(residuals[:, day_mask]), 1), sizes[:, day_mask].sum(1), np.nan)
        for day_mask in (~day_off, day_off)
    ]
    return np.asarray(np.stack(mean, axis=1) ** 2 * np.float32(np.pi / 2))


def _idle_load(working: np.ndarray, day_off: np.ndarray) -> np.ndarray:
    """[..., 24] the load of a day off, or of the nights for a site that is open then too or has had none."""
    either = np.where(np.isnan(day_off), working, day_off)
    night = np.fmin(either, known_mean(either[..., _NIGHT], -1)[..., None])
    busy = ratio(np.nansum(either - night, -1), np.nansum(working - night, -1), 1)
    return np.asarray(either + np.interp(busy, _BUSY_DAY_OFF, (0, 1)).astype(np.float32)[..., None] * (night - either))


def _outlier_weights(load: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """[series, days] each day's weight, which falls from 1 to 0 as its mean departs from its neighbours'."""
    daily = load.mean(axis=2)
    residuals = np.abs(daily - ratio(np.nan_to_num(daily) @ kernel, np.isfinite(daily).astype(np.float32) @ kernel))
    return np.asarray(1 / (1 + ratio(np.nan_to_num(residuals), _ODD_DAY * known_mean(residuals, 1)[:, None]) ** 4))


def relative_swing(usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the swing over the size, [series, 2, 24], and that size, [series, 1, 1], of profiles like `newest`."""
    size = np.nan_to_num(np.fmax(*known_mean(np.abs(usual), 2).T))[:, None, None]
    return ratio(np.nan_to_num(usual - _idle_load(usual[:, :1], usual[:, 1:])), size), size
