"""What happens to a running total besides counting: resets, dropouts, changes of unit, and export."""

import numpy as np

from loadkin.ingest.source import Source

_MAX_GLITCH_ROWS = 12
_LEAP = 20  # No reading holds so many times the usual increment.
_PREFIX = 1000  # From Wh to kWh, or from kWh to MWh.
_MIN_EXPORT_FALLS = 3


def falls_on_export(totals: np.ndarray) -> bool:
    """A net total falls from reading to reading. A reset is a single fall."""
    falling = np.diff(totals) < 0
    in_runs = falling & (np.append(falling[1:], False) | np.append(False, falling[:-1]))
    return bool(in_runs.sum() >= _MIN_EXPORT_FALLS and in_runs.sum() * 2 > falling.sum())


def is_reset(totals: np.ndarray) -> np.ndarray:
    """Marks the resets. A small fall is only a correction, which the next readings make good."""
    gains = np.diff(totals)
    if falls_on_export(totals):
        return abs(gains) > _LEAP * np.quantile(abs(gains[gains != 0]), 0.9)
    small = 3 * _usual_increment(totals)
    return (gains < 0) & ((-gains > np.maximum(small, 1e-4 * totals[:-1])) | (totals[1:] < totals[:-1] / 2))


def without_dropouts(time: np.ndarray, totals: np.ndarray, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Leaves out the zeros of a sensor that is offline or not yet installed.

    A zero that a new meter counts on from stays.
    """
    zero = totals == 0
    if not zero.any() or zero.all():
        return time, totals
    leap = _LEAP * _usual_increment(totals[~zero])
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False))
    keep = np.ones(len(totals), bool)
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        before, after = abs(totals[first - 1]) if first else None, abs(totals[stop]) if stop < len(totals) else None
        if before is None or after is None:
            keep[first:stop] = (before or after or 0) <= _PREFIX / _LEAP * leap
        else:
            keep[first:stop] = not (after > leap and after > 0.9 * before)
    if not keep.all():
        source.assume(f"Left out {(~keep).sum():,} reading(s) of 0 in a running total that stands far above it.")
    return time[keep], totals[keep]


def in_one_unit(time: np.ndarray, totals: np.ndarray, *, in_wh: bool, source: Source) -> np.ndarray:
    """Mends a total that goes on a thousand times as large, or as small. The change is taken to be to or from Wh."""
    earlier, later = totals[:-1], totals[1:]
    # The total grows a little between the two readings, so the ratio is not exact.
    up = (earlier > 0) & (later >= 0.999 * _PREFIX * earlier) & (later <= 1.1 * _PREFIX * earlier)
    down = (later > 0) & (earlier <= 1.001 * _PREFIX * later) & (earlier >= _PREFIX * later / 1.1)
    if not (up | down).any():
        return totals
    powers = np.append(0, np.cumsum(up.astype(int) - down))
    mended = totals / float(_PREFIX) ** (powers - (powers.max() if in_wh else powers.min()))
    # After a reset the total is also far smaller, but its increments are as large as before.
    increments = [_usual_increment(mended[powers == power]) for power in np.unique(powers)]
    if max(increments) > np.sqrt(_PREFIX) * min((increment for increment in increments if increment), default=0):
        return totals
    moment = np.datetime64(int(time[1:][up | down][0]), "s").astype("datetime64[m]")
    source.assume(
        f"At {str(moment).replace('T', ' ')} UTC a running total changes its unit a thousandfold. The "
        f"{'smaller values are taken as kWh' if in_wh else 'larger values are divided by 1,000'}."
    )
    return mended


def without_glitches(time: np.ndarray, totals: np.ndarray, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Leaves out the wild numbers that a restarting logger reports before it returns to the old total."""
    keep, gains = np.ones(len(totals), bool), np.diff(totals)
    drops = np.flatnonzero(is_reset(totals))
    for drop in drops[-gains[drops] > _LEAP * _usual_increment(totals)]:
        after = totals[drop + 1 : drop + 2 + _MAX_GLITCH_ROWS]
        recent = slice(max(drop - _MAX_GLITCH_ROWS, 0), drop + 1)
        before = np.where(keep[recent], totals[recent], np.inf)[::-1]
        if (back := (after >= totals[drop]).argmax()) and after[back] - after[back - 1] > -gains[drop] / 2:
            keep[drop + 1 : drop + 1 + back] = False
        elif (up := (before <= totals[drop + 1]).argmax()) and before[up - 1] - before[up] > -gains[drop] / 2:
            keep[drop + 1 - up : drop + 1] = False
    if not keep.all():
        source.assume("Left out readings at which a running total leaps away and comes straight back.")
    return time[keep], totals[keep]


def _usual_increment(totals: np.ndarray) -> float:
    gains = np.diff(totals)
    return float(np.median(gains[gains > 0])) if (gains > 0).any() else 0
