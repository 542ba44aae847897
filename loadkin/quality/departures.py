"""Stretches of load that depart from what was expected and may be real, each to the hour and with its likely kind."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from loadkin.quality.day_comparison import EXTREME_FACTOR
from loadkin.quality.expected_load import THERMAL_CARRIERS, ExpectedLoad

HIGHER, EXCESS_USE, LOWER, ZEROS = "higher load", "excess use", "lower load", "zeros"
CHANGED_SIGN, SHIFTED_CLOCK, OTHER_PATTERN = "changed sign", "shifted clock", "other pattern"
PATTERN_KINDS = (SHIFTED_CLOCK, OTHER_PATTERN)

_LASTING_HOURS = 72  # A rise that lasts this long is excess use.
_LEVEL_SHARE = 0.6  # Where the change of level makes up less of the error, it is the pattern that changed.
_SHIFTS_HOURS = (*range(-13, -1), *range(2, 14))  # A shift of one hour is within the usual error.
_LEAST_SHIFT_HOURS, _SHIFT_TEST_HOURS = 12, 7 * 24
_SHIFT_LEAVES = 0.6  # A shift of the clock explains the readings if it leaves at most this share of their error.
_MULTIPLIER_LEAVES = 0.5  # A wrong multiplier keeps the pattern, up to an error of this share of the load.
_IDLE_SHARE = 0.1  # An hour that is below this share of the mean, and was expected to be, cannot show a change.
_ONGOING_HOURS = 3
_PATTERN_PAUSE_HOURS = 16  # A pattern need not show at night, nor at the weekend.
_PAUSE_SHARE = 0.5  # A departure is over once the load has been ordinary for this share of the time that it lasted.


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
    switched: bool
    """Whether it looks like heating or cooling that was turned on or off, and not like a wrong multiplier."""
    ongoing: bool
    """Whether it may go on: neither an ordinary day nor a long pause has followed it."""
    reaches_last_reading: bool
    days: slice
    """Its local days."""


def departures(expected: ExpectedLoad, since: int) -> Iterator[Departure]:
    """Yields those that may reach beyond this hour of the portfolio's grid."""
    first_day = max(int(expected.days.slots[:, max(since, 0)].min()) // 24 - 1, 0)
    for row in np.flatnonzero(expected.departs[:, first_day:].any(axis=1)).tolist():
        firsts, earliest = np.flatnonzero(expected.begins[row]).tolist(), 0
        for first, following in pairwise([*firsts, expected.begins.shape[1]]):
            last = int(np.flatnonzero(expected.departs[row, :following])[-1])
            if following >= first_day:
                departure = _departure(expected, row, slice(first, last + 1), earliest, following, first == firsts[-1])
                earliest = departure.end
                if last >= first_day:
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
    idle = np.maximum(np.abs(load), np.abs(wanted[: portfolio.now])) < _IDLE_SHARE * size
    around = np.where(idle[hours], np.nan, load[hours] - wanted[hours]) / (np.abs(wanted[hours]) + size)
    around = around * np.sign(errors.mean()) if is_level else np.abs(around)
    within = present[~idle[present]] - hours.start
    around = np.minimum(around, 2 * np.abs(around[within]).mean())
    start, end = _heaviest_run(around - np.abs(around[within].mean()) / 2, np.isfinite(around))
    start, end = start + hours.start, end + hours.start
    newest = portfolio.now - int(portfolio.lag_hours[row])
    since_end, weekend = ~idle[end:newest], expected.days.weekend[portfolio.calendar_rows[row], day[end:newest]]
    pause = since_end.sum() if is_level else (since_end & ~weekend).sum()
    longest_pause = max(_ONGOING_HOURS if is_level else _PATTERN_PAUSE_HOURS, _PAUSE_SHARE * (end - start))
    ongoing = bool(is_last and expected.still_departs[row] and pause <= longest_pause)
    reaches = bool(ongoing and since_end.sum() <= _ONGOING_HOURS)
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
    is_scaled = (
        np.abs(load[present] - factor * wanted[present]).sum() < _MULTIPLIER_LEAVES * np.abs(load[present]).sum()
    )
    switched = bool(is_level and not is_scaled and portfolio.keys[row][1] in THERMAL_CARRIERS)
    return Departure(row, int(start), int(end), kind, factor, shift, bool(extreme), switched, ongoing, reaches, days)


def _clock_shift(load: np.ndarray, wanted: np.ndarray, hours: np.ndarray) -> int:
    """Returns by how many hours the readings lag behind the expected load, or 0 if no shift explains them."""
    if len(hours) < _LEAST_SHIFT_HOURS:
        return 0
    shifted = wanted[np.clip(hours - np.array([0, *_SHIFTS_HOURS])[:, None], 0, len(wanted) - 1)]
    errors = np.abs(load[hours] - shifted).mean(axis=1)
    return _SHIFTS_HOURS[errors[1:].argmin()] if errors[1:].min() < _SHIFT_LEAVES * errors[0] else 0


def _heaviest_run(weights: np.ndarray, present: np.ndarray) -> tuple[int, int]:
    """Returns the start and the end of the run of present hours that has the greatest sum."""
    places = np.flatnonzero(present)
    totals = np.append(0, np.cumsum(weights[places]))
    end = max(int((totals - np.minimum.accumulate(totals)).argmax()), 1)
    return int(places[totals[:end].argmin()]), int(places[end - 1]) + 1
