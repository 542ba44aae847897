"""Stretches of load that depart from what was expected and may be real, each to the hour and with its likely kind."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loadkin.quality.expected_load import EXTREME_FACTOR, SHIFT_HOURS, SHIFT_LEAVES, ExpectedLoad

HIGHER, EXCESS_USE, LOWER, ZEROS = "higher load", "excess use", "lower load", "zeros"
CHANGED_SIGN, SHIFTED_CLOCK, OTHER_PATTERN = "changed sign", "shifted clock", "other pattern"
PATTERN_KINDS = (SHIFTED_CLOCK, OTHER_PATTERN)

_LASTING_HOURS = 72  # A rise that lasts this long is excess use.
_LEVEL_SHARE = 0.6  # Where the change of level makes up less of the error, it is the pattern that changed.
_SHIFTS_HOURS = (*range(-13, -1), *range(2, 14))  # A shift of one hour is within the usual error.
_SHIFT_TEST_HOURS = 7 * 24
_ONGOING_HOURS = 3
_PAUSE_SHARE = 0.25  # A departure is over once the load has been ordinary for this share of the time that it lasted.


@dataclass(frozen=True)
class Departure:
    row: int
    start: int
    """An hour of the portfolio's grid."""
    end: int
    kind: str
    factor: float
    """The load over the expected load. NaN if next to nothing was expected."""
    shift_hours: int
    extreme: bool
    ongoing: bool
    """Whether it may go on: neither an ordinary day nor a long pause has followed it."""
    reaches_last_reading: bool
    days: slice
    """Its local days."""


def departures(expected: ExpectedLoad, *, ongoing_only: bool = False) -> Iterator[Departure]:
    for row in np.flatnonzero(expected.still_departs if ongoing_only else expected.begins.any(axis=1)).tolist():
        firsts = np.flatnonzero(expected.begins[row]).tolist()
        stretches = list(zip(firsts, [*firsts[1:], expected.begins.shape[1]], strict=True))
        earliest = 0
        for first, following in stretches[-2:] if ongoing_only else stretches:
            last = int(np.flatnonzero(expected.departs[row, :following])[-1])
            is_last = first == firsts[-1]
            departure = _departure(expected, row, slice(first, last + 1), earliest, following, is_last)
            earliest = departure.end
            if is_last or not ongoing_only:
                yield departure


def _departure(
    expected: ExpectedLoad, row: int, days: slice, earliest: int, following_day: int, is_last: bool
) -> Departure:
    portfolio = expected.days.portfolio
    load, (wanted, spread, day) = portfolio.load[row], expected.hourly(row)
    first, last, before, after, following = np.searchsorted(
        day[: portfolio.now], [days.start, days.stop, days.start - 1, days.stop + 1, following_day]
    )
    present = first + np.flatnonzero(np.isfinite(load[first:last]))
    errors = load[present] - wanted[present]
    size = max(float(np.abs(wanted[present]).mean()), 1e-9)
    shift = _clock_shift(load, wanted, present[:_SHIFT_TEST_HOURS])
    is_level = not shift and abs(errors.mean()) >= _LEVEL_SHARE * np.abs(errors).mean()

    # The stretch is the run of hours around those days in which the errors most exceed half their mean.
    hours = slice(max(before, min(earliest, first)), min(after, following))
    around = (load[hours] - wanted[hours]) / (np.abs(wanted[hours]) + size)
    around = around * np.sign(errors.mean()) if is_level else np.abs(around)
    typical = np.nanmean(around[present - hours.start])
    start, end = _heaviest_run(np.nan_to_num(np.minimum(around, 2 * typical) - typical / 2), np.isfinite(around))
    start, end = start + hours.start, end + hours.start
    newest = portfolio.now - int(portfolio.lag_hours[row])
    longest_pause = max(_ONGOING_HOURS, _PAUSE_SHARE * (end - start))
    ongoing = bool(is_last and expected.still_departs[row] and newest - end <= longest_pause)
    reaches = ongoing and newest - end <= _ONGOING_HOURS
    end = newest if reaches else end

    present = start + np.flatnonzero(np.isfinite(load[start:end]))
    actual, usual = float(load[present].mean()), float(wanted[present].mean())
    factor = actual / usual if abs(usual) > np.nan_to_num(spread[present]).mean() / 2 else np.nan
    if shift or not is_level:
        kind = SHIFTED_CLOCK if shift else OTHER_PATTERN
    elif not load[present].any():
        kind = ZEROS
    elif (load[present] * wanted[present] < 0).mean() > 0.9:
        kind = CHANGED_SIGN
    elif actual < usual:
        kind = LOWER
    else:
        kind = EXCESS_USE if end - start >= _LASTING_HOURS and not factor > 2 * EXTREME_FACTOR else HIGHER
    extreme = is_level and 2 * expected.extreme[row, days].sum() >= expected.departs[row, days].sum()
    return Departure(row, int(start), int(end), kind, factor, shift, bool(extreme), ongoing, reaches, days)


def _clock_shift(load: np.ndarray, wanted: np.ndarray, hours: np.ndarray) -> int:
    """Returns by how many hours the readings lag behind the expected load, or 0 if no shift explains them."""
    if len(hours) < SHIFT_HOURS:
        return 0
    shifted = wanted[np.clip(hours - np.array([0, *_SHIFTS_HOURS])[:, None], 0, len(wanted) - 1)]
    errors = np.abs(load[hours] - shifted).mean(axis=1)
    return _SHIFTS_HOURS[errors[1:].argmin()] if errors[1:].min() < SHIFT_LEAVES * errors[0] else 0


def _heaviest_run(weights: np.ndarray, present: np.ndarray) -> tuple[int, int]:
    """Returns the start and the end of the run of present hours that has the greatest sum."""
    places = np.flatnonzero(present)
    totals = np.append(0, np.cumsum(weights[places]))
    end = max(int((totals - np.minimum.accumulate(totals)).argmax()), 1)
    return int(places[totals[:end].argmin()]), int(places[end - 1]) + 1
