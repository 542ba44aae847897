"""Readings that are almost surely no load: placeholder zeros, missing-value markers, lumps and copied days.

Each is recognised by being new for its series, so a meter that often reads zero or repeats itself is left alone. Like
all of cleaning, the rules look only at earlier hours. Arrays are [series, hours].
"""

from collections.abc import Sequence

import numpy as np

_LOOKBACK_HOURS = 21 * 24
_LEAST_HISTORY_HOURS = 6 * 24  # Less has not shown a weekend, on which a site may read zero.
_USUAL_ZERO_SHARE = 0.05  # A site that reads zero for one day a week is well above this, and one earlier fault below.
_USUAL_ZERO_RUNS = 3
_FADED_SHARE = 0.3  # Load that had fallen to this share of its mean was ending anyway, as heating does in spring.
_NINES = (99, 999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99)
_READINGS_AN_HOUR = (1, 2, 4)  # An hour's load is the sum of its readings, and so of their codes.
_LEAP_FACTOR = 3.0  # Real load passes through a code now and then, but seldom in so large a move.
_RARE_REPEAT_SHARE = 0.01  # A meter that repeats itself more counts in steps so coarse that it may hit a code.
_ABOVE_PEAK = 2.0
_LUMP_GAP_HOURS = 3
_LUMP_SHARES = (0.3, 3.0)  # Of the energy that the missing hours would have used at the mean load.
_COPY_LAGS_HOURS = (24, 7 * 24)
_COPY_CHANGES = 6  # So many repeated values that each differ from the hour before do not come about by chance.
_USUAL_REPEAT_SHARE = 0.2


def runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the row, the first hour and the hour after the last of each run of True."""
    padded = np.zeros((len(marked), marked.shape[1] + 2), bool)
    padded[:, 1:-1] = marked
    rows, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    return rows[::2], edges[::2], edges[1::2]


def placeholder_zeros(load: np.ndarray, longest: int) -> np.ndarray:
    """Finds sudden zeros in a series that has hardly had any. Those beyond `longest` hours pass for a shutdown."""
    if not (zero := load == 0).any():
        return zero
    rows, starts, ends = runs(zero)
    first_hours = zero & np.diff(zero, axis=1, prepend=False)
    known, size = np.isfinite(load), np.abs(load)
    hours, last_hours = (_sum_before(known, rows, starts, span) for span in (_LOOKBACK_HOURS, 24))
    energy, last_energy = (_sum_before(size, rows, starts, span) for span in (_LOOKBACK_HOURS, 24))
    sudden = (hours >= _LEAST_HISTORY_HOURS) & (last_energy * hours >= _FADED_SHARE * energy * last_hours)
    sudden &= _sum_before(zero, rows, starts) < _USUAL_ZERO_SHARE * hours
    sudden &= _sum_before(first_hours, rows, starts) < _USUAL_ZERO_RUNS
    return _marked(zero.shape, rows, starts, np.minimum(ends, starts + longest), sudden)


def markers(load: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Finds codes for a missing value, such as -1, -99 and 9999."""
    before = _hour_before(load, np.nan)
    return _known_codes(load, before, peak) | _negative_codes(load, load == before)


def _known_codes(load: np.ndarray, before: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Finds the usual codes where they lie far beyond the peak, or are very unlikely to have been hit by chance.

    That is so if a series whose readings hardly ever repeat leaps to a code, or gives one for a third hour.
    """
    size, repeated = np.abs(load), load == before
    far, third = size > _ABOVE_PEAK * peak, repeated & _hour_before(repeated, False)
    size_before = np.abs(before)
    leap = (size > _LEAP_FACTOR * size_before) | (_LEAP_FACTOR * size < size_before)
    nines = (size > min(_NINES) - 1) & (far | third | leap)
    nines[nines] = _is_code(size[nines], _NINES)
    minus_ones = third & (load < 0)
    minus_ones[minus_ones] = _is_code(size[minus_ones], [1])
    rows, hours = np.nonzero(nines | minus_ones)
    marked = np.zeros(load.shape, bool)
    if not len(rows):
        return marked
    compared = _sum_before(np.isfinite(load - before), rows, hours)
    rare = (compared >= _LEAST_HISTORY_HOURS) & (_sum_before(repeated, rows, hours) < _RARE_REPEAT_SHARE * compared)
    marked[rows, hours] = rare | (nines & far)[rows, hours]
    # A code that lasts soon is the peak itself, and no rare repeat, so it stays marked for as long as it is repeated.
    for row, start, end in zip(*runs(repeated & marked.any(axis=1, keepdims=True)), strict=True):
        marked[row, start - 1 : end] = np.logical_or.accumulate(marked[row, start - 1 : end])
    return marked


def _is_code(sizes: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    return np.isclose(sizes[:, None], np.outer(codes, _READINGS_AN_HOUR).ravel(), rtol=1e-6).any(axis=1)


def _negative_codes(load: np.ndarray, repeated: np.ndarray) -> np.ndarray:
    """Finds any negative reading that is whole or repeated, in a series that otherwise only imports."""
    marked, code = np.zeros(load.shape, bool), load < 0
    if not code.any():
        return marked
    code &= repeated | (load == np.rint(load))
    exported = (load < 0) & ~code
    rows, starts, ends = runs(code)
    # The first hour of a code that is not whole looks like an export, so one such hour is allowed for.
    imports_only = _sum_before(exported, rows, starts) <= repeated[rows, starts]
    imports_only &= _sum_before(load > 0, rows, starts) >= 24
    # A meter that counts whole kWh has whole exports too.
    imports_only &= _sum_before(code & ~repeated, rows, starts) < _USUAL_ZERO_RUNS
    for row, start, end in zip(rows[imports_only], starts[imports_only], ends[imports_only], strict=True):
        marked[row, start:end] = np.logical_and.accumulate(load[row, start:end] == load[row, start])
    return marked


def lumps(load: np.ndarray, missed: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Finds the readings that follow `missed` hours and hold about the energy of all of them."""
    if not (missed[:, :-1] & (load > _ABOVE_PEAK * peak)[:, 1:]).any():
        return np.zeros(load.shape, bool)
    rows, starts, ends = runs(missed)
    after = np.minimum(ends, load.shape[1] - 1)
    large = (ends - starts >= _LUMP_GAP_HOURS) & (ends == after) & (load[rows, after] > _ABOVE_PEAK * peak[rows, after])
    rows, starts, ends = rows[large], starts[large], ends[large]
    hours = _sum_before(np.isfinite(load), rows, starts)
    owed = (ends - starts + 1) * _sum_before(load, rows, starts) / np.maximum(hours, 1)
    fits = (load[rows, ends] >= _LUMP_SHARES[0] * owed) & (load[rows, ends] <= _LUMP_SHARES[1] * owed)
    return _marked(load.shape, rows, ends, ends + 1, fits)


def copies(load: np.ndarray) -> np.ndarray:
    """Finds hours that repeat those of a day or a week before exactly, from the hour at which that is beyond chance."""
    copied, changed = np.zeros(load.shape, bool), np.diff(load, axis=1, prepend=np.nan) != 0
    for lag in _COPY_LAGS_HOURS:
        difference = np.full(load.shape, np.nan, load.dtype)
        difference[:, lag:] = load[:, lag:] - load[:, :-lag]
        same = difference == 0
        rows, starts, ends = runs(same)
        rows, starts, ends = (column[ends - starts >= _COPY_CHANGES] for column in (rows, starts, ends))
        if not len(rows):
            continue
        compared = _sum_before(np.isfinite(difference), rows, starts)
        is_new = compared >= _LEAST_HISTORY_HOURS
        is_new &= _sum_before(same, rows, starts) < _USUAL_REPEAT_SHARE * compared
        for row, start, end in zip(rows[is_new], starts[is_new], ends[is_new], strict=True):
            copied[row, start:end] |= np.cumsum(changed[row, start:end]) >= _COPY_CHANGES
    return copied


def _hour_before(values: np.ndarray, first: float) -> np.ndarray:
    shifted = np.full_like(values, first)
    shifted[:, 1:] = values[:, :-1]
    return shifted


def _sum_before(values: np.ndarray, rows: np.ndarray, hours: np.ndarray, span: int = _LOOKBACK_HOURS) -> np.ndarray:
    """Sums the `span` hours before each of these cells, passing over NaN."""
    distinct, places = np.unique(rows, return_inverse=True)
    totals = np.zeros((len(distinct), values.shape[1] + 1))
    np.nancumsum(values[distinct], axis=1, out=totals[:, 1:])
    return np.asarray(totals[places, hours] - totals[places, np.maximum(hours - span, 0)])


def _marked(
    shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, ends: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Returns an array that is True in the chosen runs."""
    marked = np.zeros(shape, bool)
    for row, start, end in zip(rows[chosen], starts[chosen], ends[chosen], strict=True):
        marked[row, start:end] = True
    return marked
