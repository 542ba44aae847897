"""How long each reading is, going by the spacing of the stamps."""

from dataclasses import dataclass
from statistics import mode

import numpy as np
import pandas as pd

from loadkin.ingest.limits import MAX_INTERVAL_SECONDS, too_coarse
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import DAY

_MIN_FINER_RUN = 4  # So many equal steps in a row are a change to a finer interval, not stray rows.
_MIN_COARSER_RUN = 12  # A coarser one needs more proof, since every other row may simply be missing.
_MIN_COARSE_STEPS = 3
_USUAL_STEPS = (60, 120, 180, 300, 360, 600, 720, 900, 1200, 1800, 3600)


@dataclass(frozen=True)
class Runs:
    """Stretches of equal steps, by channel and time."""

    channel: np.ndarray
    step: np.ndarray
    rows: np.ndarray

    def channel_sums(self, values: np.ndarray) -> np.ndarray:
        """For each run, the sum over the runs of its channel."""
        return np.bincount(self.channel, values)[self.channel]

    def nearest_steps(self, marked: np.ndarray) -> list[np.ndarray]:
        """For each run, the step of its channel's last marked run, and that of its next; 0 where there is none."""
        places, last = np.arange(len(marked)), len(marked) - 1
        before = np.maximum.accumulate(np.where(marked, places, 0))
        after = np.minimum.accumulate(np.where(marked, places, last)[::-1])[::-1]
        return [self.step[run] * (marked[run] & (self.channel[run] == self.channel)) for run in (before, after)]


@dataclass(frozen=True)
class Spacing:
    """The rows by channel and time, with the steps between them. Times are in seconds."""

    order: np.ndarray | slice
    channel: np.ndarray
    steps: np.ndarray
    """The time to the next row; 0 at a channel's last row, and at a repeat."""

    @classmethod
    def of(cls, channel: np.ndarray, time: np.ndarray) -> "Spacing":
        order: np.ndarray | slice = slice(None)
        same = channel[1:] == channel[:-1]
        steps = np.diff(time)
        if (channel[1:] < channel[:-1]).any() or (same & (steps < 0)).any():
            del steps
            order = np.argsort(time + (channel.astype(np.int64) << 36), kind="stable")
            channel = channel[order]
            same, steps = channel[1:] == channel[:-1], np.diff(time[order])
        clipped = np.zeros(len(channel), np.int32)
        clipped[:-1] = steps.clip(0, 2**31 - 1, out=steps)
        clipped[:-1][~same] = 0
        return cls(order, channel, clipped)

    def runs(self) -> Runs:
        steps, channel = self.steps, self.channel
        first = np.flatnonzero(np.append(True, (steps[1:] != steps[:-1]) | (channel[1:] != channel[:-1])))
        return Runs(channel[first], steps[first], np.diff(first, append=len(steps)))

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self.order, slice):
            return values
        unsorted = np.empty_like(values)
        unsorted[self.order] = values
        return unsorted


def infer_lengths(
    channel: np.ndarray, time: np.ndarray, at_end: bool, source: Source, earlier: np.ndarray | None = None
) -> np.ndarray:
    """Returns each row's length: its channel's commonest step, or that of a stretch which keeps to another.

    A gap is never a long reading. `earlier` has each channel's step in the rows that these carry on from, or 0. That
    step stands unless these rows contradict it.
    """
    spacing = Spacing.of(channel, time)
    runs = spacing.runs()
    usual = np.zeros(len(runs.step), np.int64)
    if earlier is not None and earlier.any():
        usual = earlier[runs.channel]
        usual = np.where(runs.channel_sums(runs.step % usual.clip(1) != 0), 0, usual)
    if not usual.all():
        # A meter that is new, and has too few rows to tell, takes the step of the others.
        seconds = list(source.earlier_rows.interval_seconds.values())
        usual = np.where(usual, usual, _usual_steps(runs, time, source, mode(seconds) if seconds else 0)[runs.channel])
    proof = np.where(runs.step < usual, _MIN_FINER_RUN, _MIN_COARSER_RUN)
    sustained = (runs.step == usual) | ((runs.rows >= proof) & np.isin(runs.step, _USUAL_STEPS))
    # A row's own step is the one after it if it marks a start, and the one before it if it marks an end.
    before, after = runs.nearest_steps(sustained)
    first, second = (after, before) if at_end else (before, after)
    lengths = np.repeat(np.select([first > 0, second > 0], [first, second], usual).astype(np.int32), runs.rows)
    if at_end:
        lengths[1:] = np.where(spacing.steps[:-1] > 0, lengths[:-1], lengths[1:])
    moving, off_grid = runs.rows * (runs.step > 0), (runs.step % usual != 0) & ~np.isin(runs.step, _USUAL_STEPS)
    if (uneven := 2 * runs.channel_sums(moving * off_grid) > runs.channel_sums(moving)).any():
        row_steps = np.roll(spacing.steps, 1) if at_end else spacing.steps
        rows = np.repeat(uneven, runs.rows) & (row_steps > 0)
        lengths[rows] = np.minimum(row_steps[rows], MAX_INTERVAL_SECONDS)
        source.assume("The stamps are unevenly spaced, so each value holds from one stamp to the next, up to an hour.")
    return spacing.in_file_order(lengths)


def stated_lengths(lengths: np.ndarray) -> np.ndarray:
    """Mends lengths taken from an end that is inclusive (00:59), or that lies across a change of the clock."""
    lengths = np.where(
        lengths >= 240, lengths + np.isin((lengths + 60) % DAY, _USUAL_STEPS) * 60 * (lengths % 300 == 240), lengths
    )
    lengths = lengths + (lengths % 60 == 59)
    known = lengths[lengths > 0]
    usual = int(pd.Series(known).mode().iloc[0]) if len(known) else DAY
    if usual > MAX_INTERVAL_SECONDS:
        raise too_coarse(spoken(usual))
    across = (lengths == 0) | (lengths == usual + 3600) | ((lengths == usual - 3600 + DAY) & (lengths < DAY))
    return np.where(across, usual, lengths).astype(np.int32)


def without_jitter(channel: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A logger's stamps stray by a few seconds from the grid that it means."""
    if not (time % 60).any():
        return time
    steps = Spacing.of(channel, time).steps
    step = round(float(np.median(steps[steps > 0])) / 60) * 60 if steps.any() else 0
    if step not in _USUAL_STEPS:
        return time
    grid = min(step, 900)
    nearest = (time + grid // 2) // grid * grid
    close = abs(time - nearest) <= min(60, grid // 10)
    return np.where(close, nearest, time) if close.mean() > 0.9 else time


def spoken(seconds: float) -> str:
    count, name = (seconds / DAY, "day") if seconds >= DAY else (seconds / 3600, "hour")
    return f"{count:.3g} {name}" + ("" if count == 1 else "s")


def _usual_steps(runs: Runs, time: np.ndarray, source: Source, earlier_step: int) -> np.ndarray:
    """Returns the usual interval by channel. One with too few rows to tell takes the step of the others."""
    pairs, pair_of_run = np.unique(runs.channel.astype(np.int64) << 32 | runs.step, return_inverse=True)
    (channel, step), rows = np.divmod(pairs, 2**32), np.bincount(pair_of_run, runs.rows)

    def commonest(among: np.ndarray) -> np.ndarray:
        """Each channel's commonest step among these pairs, the commonest of all first."""
        order = np.flatnonzero(among)[np.lexsort((step[among], -rows[among]))]
        return order[np.sort(np.unique(channel[order], return_index=True)[1])]

    coarse = commonest(step > 0)
    coarse = coarse[(step[coarse] > MAX_INTERVAL_SECONDS) & (rows[coarse] >= _MIN_COARSE_STEPS)]
    is_fine = (step > 0) & (step <= MAX_INTERVAL_SECONDS) & ~np.isin(channel, channel[coarse])
    if earlier_step:
        fallback = earlier_step
    elif is_fine.any():
        fallback = int(np.bincount(step[is_fine], rows[is_fine]).argmax())
    elif len(coarse):
        raise too_coarse(spoken(step[coarse[0]]))
    elif (time % 3600).any():
        raise source.question("it has too few rows to show how long an interval is.", interval_minutes=(15, 30, 60))
    else:
        fallback = 3600
        source.assume("It has too few rows to show how long an interval is, so an hour is taken.", interval_minutes=60)
    usual, fine = np.full(runs.channel.max() + 1, fallback), commonest(is_fine)
    usual[channel[fine]], usual[channel[coarse]] = step[fine], step[coarse]
    return usual
