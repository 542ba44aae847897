"""The change in kWh that events make to each hour of a portfolio, past and ahead, and its uncertainty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.events.baseline import EventBaseline, EventBlock, decay, ratio, relative_swing
from loadkin.events.effect import Effect, remaining_share
from loadkin.events.kinds import is_closure
from loadkin.events.schedule import NO_EVENT, Schedule

_MEMORY_DAYS = 3.0  # A day of an event tells 1/e as much about one this much later.
_OTHER_DAY_TYPE = 0.05  # What a day off tells about a working day, and the reverse.
_EFFECT_DAYS = 0.2  # The fitted effect counts as this many of the event's newest days.
_SETTLING_DAYS = 0.5  # So many of the event's newest days halve the standard deviation of its effect.
_SKEW = 0.25  # A closure's load is more often far above what is expected than far below.
_REOPENING_DAYS = 7.0
_REOPENING_SPREAD = 0.35  # Of the load that was put back into the past, when no ordinary day is near.
_CLEAR = 4  # A day's change is left in the past if its square is under this many times the noise.


@dataclass(frozen=True)
class EventChanges:
    """The changes that events make in a block; each array is [series, days, 24].

    A series' main event is the kind with most hours ahead.
    """

    without: np.ndarray
    """The load as if there had been no event."""
    throughout: np.ndarray
    """The load as if the main event had been held every day, and no other."""
    main: np.ndarray
    """True in the hours of the main event."""
    gain: np.ndarray
    """Multiplies the forecast, which is of `throughout` in the main event's hours and of `without` in the others."""
    offset: np.ndarray
    """Is added to the forecast after `gain`."""
    below: np.ndarray
    """The standard deviation that the effect's uncertainty adds below the median. `above` is its counterpart."""
    above: np.ndarray

    @classmethod
    def of(cls, block: EventBlock, schedule: Schedule, effects: pd.DataFrame, now: int) -> "EventChanges":
        """`effects` are rows of `event_effects`, indexed by the block's series, and `now` is a place in its slots."""
        stored = np.full((len(block.rows), 2, 24), np.nan, np.float32)
        np.fmax.at(stored, effects.index.to_numpy(), _profiles(effects.usual_kwh))
        baseline = EventBaseline.of(block, stored)
        usual, size, day_type = baseline.usual, baseline.size, block.day_off.astype(int)
        swing, noise = relative_swing(baseline.newest)[0], baseline.noise[:, day_type] * size**2
        alike = np.where(day_type[:, None] == day_type, np.float32(1), np.float32(_OTHER_DAY_TYPE))
        fading, today = decay(len(day_type), _MEMORY_DAYS), block.slots[now - 1] // 24
        memory, newest = fading * alike, fading[today] * alike
        # The days ahead keep what the newest days have shown, however far ahead they lie.
        memory[today + 1 :] = newest[today + 1 :]
        change, main_change, below, above = np.zeros((4, *usual.shape), np.float32)
        main, most_hours = np.zeros(usual.shape, bool), np.zeros(len(usual), int)
        for kind, kind_rows, hours in block.each_kind():
            name, before = schedule.kinds[kind], usual[kind_rows] + change[kind_rows]
            effect, known = effect_of(name, effects, kind_rows, swing[kind_rows]), np.isfinite(before)
            fitted = effect.shift[:, day_type] * size[kind_rows]
            fitted -= effect.depth[:, day_type] * baseline.swing_left(before, kind_rows)
            variance = effect.variance[:, day_type] * size[kind_rows] ** 2
            # The days that have been seen correct the effect, as far as it is less certain than an ordinary day is.
            seen = hours & np.isfinite(block.load[kind_rows]) & np.isin(block.kinds[1, kind_rows], (kind, NO_EVENT))
            residuals, seen = np.nan_to_num(block.load[kind_rows] - before - fitted) * seen, seen.astype(np.float32)
            left = remaining_share(before, fitted, block.lowest[kind_rows])
            informative = ratio(variance, variance + left**2 * noise[kind_rows])
            local, latest = (
                (fitted + ratio(informative * (kernel @ residuals), informative * (kernel @ seen) + _EFFECT_DAYS))
                * known
                for kernel in (memory, newest)
            )
            change[kind_rows] += local * hours
            # Once the method has seen days of the event, its own intervals take over.
            variance *= hours * (_SETTLING_DAYS / (memory @ seen + _SETTLING_DAYS)) ** 2
            skew = _SKEW * is_closure(name) * ratio(-fitted, np.sqrt(variance)).clip(0, 1)
            below[kind_rows] += variance * (1 - skew) ** 2
            above[kind_rows] += variance * (1 + skew) ** 2
            ahead = block.hourly(hours)[:, now:].sum(axis=1)
            more = ahead > most_hours[kind_rows]
            most_hours[kind_rows[more]], main[kind_rows[more]] = ahead[more], hours[more]
            main_change[kind_rows[more]] = np.where(hours, local, latest * hours.any(axis=1, keepdims=True))[more]

        removal = _removal(block, usual, change, noise)
        without, level = block.load + removal, np.nan_to_num(usual)
        damping = 1 - remaining_share(usual, main_change, block.lowest)
        moved = without + main_change - damping * (without - level)
        throughout = np.where(main, block.load + (main_change - change), moved)

        start = level + main * main_change
        rest = change - main * main_change
        gain = remaining_share(start, rest, block.lowest)
        reopening = _reopening_variance(block, baseline, removal)
        spreads = np.sqrt(below + reopening), np.sqrt(above + reopening)
        return cls(without, throughout, main, gain, rest + (1 - gain) * start, *spreads)


def _removal(block: EventBlock, usual: np.ndarray, change: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """What to add to the past. A small change may be the weather or a trend, which the method should still see."""
    chance = ratio((noise * block.in_event).sum(axis=2), (change**2).sum(axis=2), 1)[..., None]
    clear = (1 - (_CLEAR * chance.clip(max=1)) ** 2).clip(0, 1)
    # An hour that did not follow the event is brought no further than to the usual load.
    gap, margin = np.nan_to_num(usual - block.load), np.sqrt(noise)
    removal = np.clip(-change * clear, np.minimum(gap - margin, 0), np.maximum(gap + margin, 0))
    return np.asarray(removal * np.isfinite(block.load))


def _reopening_variance(block: EventBlock, baseline: EventBaseline, removal: np.ndarray) -> np.ndarray:
    """A method takes the load that was put back for measured, and so is too sure of the days after an event."""
    read = np.isfinite(block.load)
    recent = decay(len(block.day_off), _REOPENING_DAYS) * (block.day_off[:, None] == block.day_off)
    unknown = np.isnan(baseline.usual) & block.in_event & read
    put_back = np.where(unknown, baseline.size / _REOPENING_SPREAD, np.abs(removal))
    put_back = ratio(recent @ put_back, recent @ read.astype(np.float32))
    return np.asarray((_REOPENING_SPREAD * put_back) ** 2 / (1 + baseline.support) * ~block.in_event)


def _profiles(column: pd.Series) -> np.ndarray:
    return np.array(column.tolist(), np.float32).reshape(-1, 2, 24)


def effect_of(kind: str, effects: pd.DataFrame, kind_rows: np.ndarray, swing: np.ndarray) -> Effect:
    effect = Effect.assumed(is_closure(kind), swing)
    learnt = effects[(effects.kind == kind) & (effects.basis != "assumed") & effects.index.isin(kind_rows)]
    for name in ("depth", "shift", "variance"):
        getattr(effect, name)[np.searchsorted(kind_rows, learnt.index)] = _profiles(learnt[name])
    return effect
