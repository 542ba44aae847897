"""What each series' own past shows of each kind of event."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.events.baseline import EventBaseline, EventBlock, blocks, known_mean, ratio, variance_by_day_type
from loadkin.events.effect import Effect, remaining_share
from loadkin.events.schedule import NO_EVENT, Schedule
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio

_LEAST_SWING = 0.05  # Of the size. With less, the meter is idle already, and depth cannot be told.
_LEAST_SIZE = 0.2  # Of the events' mean. A gas meter's summer says nothing of its winter.
_LASTING_NOISE = 0.25  # The share of the noise, such as a cold week, that more days do not average away.
_SIGNIFICANT = 2  # An effect whose square is under this many times its noise is taken for none.
_SPREAD_OF_CHANGE = 0.25  # The next event may differ by this share from one that was seen for a single day.


@dataclass(frozen=True)
class EventMeasurements:
    """What was measured of events of one kind, for the series that have readings during it."""

    rows: np.ndarray
    effect: Effect
    days: np.ndarray
    """[series] the number of its days that could be compared with ordinary days."""
    load: np.ndarray
    """[series, 2, 24] the mean kWh during it, NaN where it was not seen."""

    @classmethod
    def none(cls) -> "EventMeasurements":
        return cls(np.zeros(0, int), Effect.unknown(0), np.zeros(0, int), np.zeros((0, 2, 24), np.float32))

    def of(self, rows: np.ndarray) -> "EventMeasurements":
        """Selects these series. One that was not measured gets an unknown effect."""
        places = pd.Index(self.rows).get_indexer(rows)
        days, load = np.zeros(len(rows), int), np.full((len(rows), 2, 24), np.nan, np.float32)
        days[places >= 0], load[places >= 0] = self.days[places[places >= 0]], self.load[places[places >= 0]]
        return EventMeasurements(rows, self.effect.take(places), days, load)

    @classmethod
    def joined(cls, parts: list["EventMeasurements"]) -> "EventMeasurements":
        rows, days, load, *effect = map(
            np.concatenate,
            zip(*((part.rows, part.days, part.load, *part.effect.arrays) for part in parts), strict=True),
        )
        return cls(rows, Effect(*effect), days, load)


def measure(portfolio: Portfolio, schedule: Schedule) -> tuple[np.ndarray, list[tuple[int, EventMeasurements]]]:
    """Returns each series' `EventBaseline.newest`, and the measurements of each kind of event."""
    days = LocalDays.of(portfolio)
    usual, measured = np.full((len(portfolio.load), 2, 24), np.nan, np.float32), []
    for block in blocks(days, schedule, np.arange(len(usual))):
        baseline = EventBaseline.of(block)
        usual[block.rows], expected = baseline.newest, baseline.usual.copy()
        for kind, kind_rows, hours in block.each_kind():
            # Hours that another event shares would give a closure that event's effect.
            shared = (block.kinds[1, kind_rows] != NO_EVENT) & (block.kinds[1, kind_rows] != kind)
            measurements, change = _measure_kind(block, baseline, expected, kind_rows, hours, shared)
            measured.append((kind, measurements))
            expected[kind_rows] += change  # An event during a closure is set against the closure.
    return usual, measured


def _measure_kind(
    block: EventBlock,
    baseline: EventBaseline,
    expected: np.ndarray,
    kind_rows: np.ndarray,
    hours: np.ndarray,
    shared: np.ndarray,
) -> tuple[EventMeasurements, np.ndarray]:
    """Returns the measurements, and [kind_rows, days, 24] the change in kWh that they explain."""
    days = np.flatnonzero(hours.any(axis=(0, 2)))
    cells, off = np.ix_(kind_rows, days), block.day_off[days]
    types, day_type = (~off, off), off.astype(int)
    load = np.where((hours & ~shared)[:, days], block.load[cells], np.nan)
    before, size = expected[cells], baseline.size[cells]
    swing = baseline.swing_left(before, cells)
    excess = np.where(size > _LEAST_SIZE * size.mean(axis=1, keepdims=True), load - before, np.nan)
    seen = np.isfinite(excess)
    counts = np.stack([seen[:, day_mask].sum(axis=1) for day_mask in types], axis=1).astype(np.float32)

    least = (_LEAST_SWING * size) ** 2
    depths = ratio(-np.nansum(excess * swing, axis=2), (np.maximum(swing**2, least) * seen).sum(axis=2), np.nan)
    depth = np.stack([_median(depths[:, day_mask]) for day_mask in types], axis=1).clip(0, 1)[..., None]
    rest = ratio(excess + depth[:, day_type] * swing, size, np.nan)
    shift = np.stack([_median(rest[:, day_mask]) for day_mask in types], axis=1)

    relative = np.where(seen, ratio(swing, size), np.nan)
    change = shift - depth * np.nan_to_num(
        np.stack([known_mean(relative[:, day_mask], 1) for day_mask in types], axis=1)
    )
    noise = baseline.noise[kind_rows] * (ratio(np.ones_like(counts), counts) + _LASTING_NOISE) * (counts > 0)
    chance = ratio(noise.sum(axis=2), (change**2 * (counts > 0)).sum(axis=2), 1)[..., None]
    strength = (1 - (_SIGNIFICANT * chance.clip(max=1)) ** 2).clip(0, 1) * (counts > 0)
    depth, shift, change = depth * strength, shift * strength, change * strength

    kwh = shift[:, day_type] * size - depth[:, day_type] * swing
    left = np.where(seen, remaining_share(before, kwh, block.lowest[kind_rows]), np.nan)
    usual_noise = (
        baseline.noise[kind_rows] * np.stack([known_mean(left[:, day_mask], 1) for day_mask in types], axis=1) ** 2
    )
    scatter = variance_by_day_type(excess - kwh, size, off) * ratio(counts, counts - 1, 1)
    variance = np.nan_to_num(scatter - (1 + _LASTING_NOISE) * usual_noise).clip(min=0)
    variance += ratio((_SPREAD_OF_CHANGE * change) ** 2, counts)

    explained = np.zeros(hours.shape, np.float32)
    explained[:, days] = kwh * hours[:, days]
    mean_load = np.stack([known_mean(load[:, day_mask], 1) for day_mask in types], axis=1)
    effect = Effect(depth, shift, variance, counts)
    return EventMeasurements(block.rows[kind_rows], effect, seen.any(axis=2).sum(axis=1), mean_load), explained


def _median(values: np.ndarray) -> np.ndarray:
    """Returns the median over axis 1, leaving out NaN; 0 where there is no value."""
    ordered = np.sort(np.concatenate([values, np.full((len(values), 1, *values.shape[2:]), np.nan)], axis=1), axis=1)
    count = np.isfinite(ordered).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, place, axis=1)[:, 0] for place in ((count - 1) // 2, count // 2))
    return np.nan_to_num((low + high) / 2).astype(np.float32)
