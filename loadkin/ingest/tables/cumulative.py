"""Running totals: telling them from interval values, and taking their differences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.ingest.limits import MAX_CELLS, MAX_INTERVAL_SECONDS, too_coarse, too_large
from loadkin.ingest.source import Source
from loadkin.ingest.tables.cumulative_faults import (
    falls_on_export,
    in_one_unit,
    is_reset,
    without_dropouts,
    without_glitches,
)
from loadkin.ingest.tables.dates import DAY, NONE
from loadkin.ingest.tables.intervals import Spacing, spoken

_MAX_FALLING_SHARE = 0.1  # Load falls about as often as it rises; a register, only when it is reset.
_SURE_RISES = 24
_SUSPECT_RISES = 12
_HIGH_LEVEL = 100  # A register stands far above its increments, unless it is new.
_NET_LEVEL = 5000  # No load stands so many of its own increments high, so a file that does is asked about.
_MIN_ROUTINE_RESETS = 3


@dataclass(frozen=True)
class Energies:
    """Times are in seconds, UTC."""

    channel: np.ndarray
    start: np.ndarray
    length: np.ndarray
    amount: np.ndarray
    known_at: np.ndarray | None = None
    """For energy that was spread over a gap, the time of the reading that ended the gap; else `NONE`."""

    def take(self, rows: np.ndarray) -> "Energies":
        return Energies(*(None if array is None else array[rows] for array in vars(self).values()))  # type: ignore[arg-type]


def climbing(channel: np.ndarray, time: np.ndarray, values: np.ndarray) -> dict[int, str]:
    """Grades the channels whose values hardly ever fall: `sure` to be a register, `suspect`, `faint`, or `still`.

    Those that drift far above their increments, as a net total does, are graded `net` or `faintly net`.
    """
    spacing = Spacing.of(channel, time)
    ordered, count = values[spacing.order], int(channel.max()) + 1
    moved = spacing.steps[:-1] > 0
    rises = np.bincount(spacing.channel[:-1][moved & (ordered[1:] > ordered[:-1])], minlength=count)
    falls = np.bincount(spacing.channel[:-1][moved & (ordered[1:] < ordered[:-1])], minlength=count)
    # Two meters written row by row would seem to be one that climbs, were their falls under one stamp not counted.
    tied = ~moved & (spacing.channel[1:] == spacing.channel[:-1])
    tied_falls = np.bincount(spacing.channel[:-1][tied & (ordered[1:] < ordered[:-1])], minlength=count)
    falls += np.where(tied_falls * 2 > rises, tied_falls, 0)
    edges = np.searchsorted(spacing.channel, np.arange(count + 1))
    verdicts = {}
    for code in np.flatnonzero((falls <= np.maximum(_MAX_FALLING_SHARE * rises, rises > 2)) & (np.diff(edges) > 0)):
        channel_values, spacings = (
            ordered[edges[code] : edges[code + 1]],
            spacing.steps[edges[code] : edges[code + 1]],
        )
        gains = np.diff(channel_values)[np.diff(channel_values) > 0]
        days = spacings.sum(dtype=np.int64) / DAY
        if not len(gains):
            verdicts[int(code)] = "still"
            continue
        rare_falls = falls[code] <= 1 + days / 7 and len(gains) >= 3 * (1 + falls[code])
        high = (
            channel_values.max() > _HIGH_LEVEL * np.median(gains)
            and channel_values[0] > _HIGH_LEVEL * np.median(gains) / 5
        )
        long_climb = days >= 0.95 and len(gains) >= _SURE_RISES - 1 and np.ptp(gains) > 1e-6 * gains.max()
        sure = rare_falls and (
            long_climb or (high and (len(gains) >= _SUSPECT_RISES or channel_values[0] > 1000 * gains.max()))
        )
        suspect = len(gains) >= _SUSPECT_RISES or (high and rare_falls)
        verdicts[int(code)] = "sure" if sure else "suspect" if suspect else "faint"
    for other in set(np.flatnonzero(np.diff(edges) > _SURE_RISES).tolist()) - verdicts.keys():
        if (level := _net_level(ordered[edges[other] : edges[other + 1]])) > _HIGH_LEVEL:
            verdicts[other] = "net" if level > _NET_LEVEL else "faintly net"
    return verdicts


def _net_level(totals: np.ndarray) -> float:
    """Returns how many usual increments high the values stand, if they rise and fall smoothly; else 0."""
    probe = totals[:: len(totals) // _SURE_RISES + 1][:-1]
    after = totals[1 :: len(totals) // _SURE_RISES + 1][: len(probe)]
    if (abs(probe) > _HIGH_LEVEL / 10 * abs(after - probe)).mean() < 0.75 or not falls_on_export(totals):
        return 0
    gains = np.diff(totals)
    gains = gains[gains != 0]
    smooth = (np.sign(gains[1:]) == np.sign(gains[:-1])).mean() > 0.75
    return float(np.median(abs(totals)) / np.median(abs(gains))) if smooth else 0


def differences(
    code: int, time: np.ndarray, totals: np.ndarray, midnights: np.ndarray, *, in_wh: bool, source: Source
) -> Energies:
    """The energy between each reading of one register and the next. `midnights` are those of the file's clock."""
    order = np.argsort(time, kind="stable")
    order = order[np.append(np.diff(time[order]) > 0, True)]
    time, totals = without_dropouts(time[order], totals[order], source)
    if totals.max() <= 0 and not falls_on_export(-totals):  # A total that is written with a minus sign.
        totals = -totals
    time, totals = without_glitches(time, in_one_unit(time, totals, in_wh=in_wh, source=source), source)
    gains, spans = np.diff(totals).round(9), np.diff(time)
    resets = is_reset(totals)
    known = ~resets
    if falls_on_export(totals):
        source.assume("A running total falls from reading to reading, so it is a net total, and its falls are export.")
    if resets.any():
        # A counter that is read at midnight and then starts afresh has counted all that was used since.
        routine = resets.sum() >= _MIN_ROUTINE_RESETS and (totals[1:][resets] <= 2 * gains.max()).all()
        counted = resets & routine & np.isin(time[:-1], midnights) & (totals[1:] > 0)
        gains[counted], known = totals[1:][counted], known | counted
        fate = "counts from zero again" if known.all() else "has no reading for that interval"
        source.assume(f"Where a running total drops, it was reset or its meter was swapped, and it {fate}.")
    if not len(spans):
        return Energies(np.zeros(0, np.int32), time[:0], spans, gains)
    if spans.min() > MAX_INTERVAL_SECONDS:
        raise too_coarse(spoken(float(np.median(spans))))
    span_counts = pd.Series(spans[spans <= MAX_INTERVAL_SECONDS]).value_counts()
    interval = (
        int(span_counts.index[0])
        if span_counts.iloc[0] * 2 >= span_counts.sum() and span_counts.index[0] >= 60
        else MAX_INTERVAL_SECONDS
    )
    energies = Energies(np.full(len(gains), code, np.int32), time[:-1], spans, gains).take(known)
    return _spread(energies, interval, source)


def _spread(energies: Energies, interval: int, source: Source) -> Energies:
    """The energy across a gap is shared out evenly, so that it is not taken for a peak."""
    pieces = np.where(
        (energies.length > 1.5 * interval) | (energies.length > MAX_INTERVAL_SECONDS),
        -(-energies.length // interval),
        1,
    )
    if not (pieces > 1).any():
        return energies
    if pieces.sum() > MAX_CELLS // 10:
        raise too_large(f"its gaps come to {pieces.sum():,} intervals", f"{MAX_CELLS // 10:,}")
    source.assume("Across a gap in a running total, the energy is spread evenly.")
    whole = energies.take(np.repeat(np.arange(len(pieces)), pieces))
    offset = (np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)) * interval
    shared = np.repeat(pieces > 1, pieces)
    length = np.where(shared, np.minimum(interval, whole.length - offset), whole.length)
    known_at = np.where(shared, whole.start + whole.length, NONE)
    return Energies(whole.channel, whole.start + offset, length, whole.amount * length / whole.length, known_at)
