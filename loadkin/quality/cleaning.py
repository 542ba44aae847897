"""Flagging and filling hourly load.

A backtest cleans once and cuts at many issue times, so an hour's value and flag depend on no later hour. The one
exception is a filled gap, which needs the hour that closes it; `History.at` takes it out while it is open. Changes of
unit are handed in, as they were known at the first issue time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.ingest.spans import LIVE_VALUES
from loadkin.quality.false_readings import copies, lumps, markers, placeholder_zeros, runs
from loadkin.quality.hourly import HourlySums
from loadkin.quality.units import PREFIX, TOLERANCE
from loadkin.schemas.table import SERIES, TEXT, TIME
from loadkin.settings.quality import QualitySettings
from loadkin.times import HOUR, HOUR_US, MINUTE_US

FLAGS = ("measured", "filled", "partial", "stuck", "spike", "unit", "zero", "marker", "lump", "copy", "excluded")
MEASURED, FILLED, PARTIAL, STUCK, SPIKE, UNIT, ZERO, MARKER, LUMP, COPY, EXCLUDED = range(len(FLAGS))
GAP = -1

_PEAK_DAYS = 21  # Longer than most holidays, so that the return from one is no spike.
IMPORT_DAYS = 3  # A series that imported this lately has a gap, not a net load, in an hour with only export.
CONTEXT_DAYS = _PEAK_DAYS + IMPORT_DAYS + 1
"""How far before a month cleaning looks. It is under 28, so a month needs only the month before."""

_MIN_COVERED = 0.5  # With less of an hour, its neighbours say more about it than its own readings.
_WHOLLY_COVERED = 0.999  # Intervals such as 20 s do not add up to exactly one hour.
_HOUSEHOLD_KWH = 5.0  # A home can use this much in an hour however long it stood empty, so it is never a spike.
_FLAT_SHARE = 0.005  # Of the level, or around zero of the recent peaks; even an idle building moves by more.
# A day's moves from hour to hour, over its range: 1 for a line across a gap, 2 for a wave, and 5 to 9 for noise.
_SMOOTH_TRAVEL = (1.5, 3.5)
_NOISE_KWH = 0.005  # The few watts of a dead sensor that has no earlier peaks to go by.
_LEAP_HOURS = 48  # By then a whole day shows a change of unit, and it is handed in.
_GLITCH_HOURS = 2  # A leap that is over this soon was a spike.


@dataclass(frozen=True)
class CleanHours:
    """Arrays of [series, hours]."""

    start: pd.Timestamp
    kwh: np.ndarray
    measured_kwh: np.ndarray
    flags: np.ndarray
    overhang_minutes: np.ndarray
    step_kwh: np.ndarray | None = None
    """[series, hours, steps], NaN where the readings are not that fine."""

    def table(self, series: pa.Table, offsets: np.ndarray, start: pd.Timestamp, end: pd.Timestamp) -> pa.Table:
        """The rows of `clean_load` in this span, for the series that have these `hour_offsets`."""
        first, last = ((time - self.start) // HOUR for time in (start, end))
        rows, hours = np.nonzero(self.flags[:, first:last] != GAP)
        cells = rows, hours + first
        times = start.value // 1000 + hours * HOUR_US
        overhang = self.overhang_minutes[cells].astype(np.int64) * MINUTE_US
        return pa.table(
            {
                **{name: series[name].cast(TEXT).take(rows) for name in SERIES},
                "interval_start": pa.array(times + offsets[rows] * MINUTE_US, TIME),
                "kwh": pa.array(self.kwh[cells], from_pandas=True),
                "measured_kwh": pa.array(self.measured_kwh[cells], from_pandas=True),
                "flag": pa.array(FLAGS).take(self.flags[cells]),
                "known_at": pa.array(times + HOUR_US + overhang, TIME, mask=overhang == 0),
                "step_kwh": _lists(np.full((len(rows), 1), np.nan) if self.step_kwh is None else self.step_kwh[cells]),
            }
        )


def clean_hours(
    sums: HourlySums,
    settings: QualitySettings,
    to_kwh: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    real_steps: Sequence[int] = (),
    in_event: np.ndarray | None = None,
    excluded: np.ndarray | None = None,
) -> CleanHours:
    """The sums start at a UTC midnight, and nothing after their last hour is known.

    `to_kwh` gives the factor of each hour's load. `real_steps` are the rows that never change their unit.
    `in_event` and `excluded` mark the hours of the calendar's events and of its excluded periods.
    """
    load, covered = _net_load(sums)
    load[sums.overhang_minutes[:, -1] > 0, -1] = np.nan  # Its last reading is not over yet.
    flags = np.where(np.isnan(load), GAP, np.where(covered < _WHOLLY_COVERED, PARTIAL, MEASURED)).astype(np.int8)
    # What ingest spread over a gap in a cumulative register is a fill too, and as open until the gap's end.
    spread = (sums.overhang_minutes > 60) & (flags != GAP)
    flags[spread] = FILLED
    measured = np.where(flags == MEASURED, load, np.nan)

    if excluded is not None:
        flags[excluded & (flags != GAP)], load[excluded], spread[excluded] = EXCLUDED, np.nan, False

    factors = to_kwh(load)
    load *= factors
    implausible = np.abs(load) > settings.max_kwh
    load[implausible] = np.nan
    peak = _recent_peak(load)
    may_be_zero = np.zeros(load.shape, bool) if in_event is None else in_event.copy()
    may_be_zero[list(real_steps)] = True
    false_readings = _false_readings(np.where(spread, np.nan, load), flags == GAP, peak, may_be_zero, settings)
    spikes = implausible | _spikes(load, peak, settings.spike_factor)
    # After a fall that was taken for a change of unit, a leap may be the end of an outage.
    onsets = spikes & ~implausible & ~_trailing_max(factors != 1, _PEAK_DAYS * 24)
    onsets[list(real_steps)] = False
    leapt = _hours_after_leap(load, onsets, peak, settings.spike_factor)
    load[leapt > _GLITCH_HOURS] /= PREFIX
    spikes = np.where(leapt > 0, leapt <= _GLITCH_HOURS, spikes | _repeats(load, spikes))
    load[spikes] = np.nan
    flags[_stuck(np.where(spread, np.nan, load), peak, settings.stuck_hours)] = STUCK
    converted = ((factors != 1) | (leapt > _GLITCH_HOURS)) & ~spikes & (flags != EXCLUDED)
    flags[spikes], flags[converted], measured[converted] = SPIKE, UNIT, np.nan
    for flag, hours in false_readings.items():
        left_out = hours if flag == LUMP else hours & ~spikes
        flags[left_out], load[left_out] = flag, np.nan
    overhang_minutes = sums.overhang_minutes * (flags != GAP)
    _fill_short_gaps(load, flags, settings.fill_hours)
    return CleanHours(sums.start, load, measured, flags, overhang_minutes)


def _false_readings(
    load: np.ndarray, gaps: np.ndarray, peak: np.ndarray, may_be_zero: np.ndarray, settings: QualitySettings
) -> dict[int, np.ndarray]:
    """Returns the hours that get each flag. Where two flags meet, the later counts."""
    zeros, codes = placeholder_zeros(load, settings.zero_hours) & ~may_be_zero, markers(load, peak)
    return {COPY: copies(load), ZERO: zeros, LUMP: lumps(load, gaps | zeros | codes, peak), MARKER: codes}


def _lists(values: np.ndarray) -> pa.Array:
    """A list for each row, and null for a row of NaN."""
    known = np.isfinite(values[:, 0])
    offsets = np.append(0, np.cumsum(known * values.shape[1])).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, values[known].ravel(), mask=pa.array(~known))


def _net_load(sums: HourlySums) -> tuple[np.ndarray, np.ndarray]:
    """Import less export, scaled up to a whole hour, and the share covered. Files leave out hours of no export."""
    imports = _trailing_max(sums.covered[0] > 0, IMPORT_DAYS * 24)
    covered = np.where(imports, sums.covered[0], sums.covered[1]).astype(np.float64)
    covered[np.abs(covered - 1) <= 1 - _WHOLLY_COVERED] = 1
    return (sums.kwh[0] - sums.kwh[1]) / np.where(covered >= _MIN_COVERED, covered, np.nan), covered


def _recent_peak(load: np.ndarray) -> np.ndarray:
    """The second highest daily peak of the UTC days before, so that one spike does not hide the next; NaN if none."""
    series, hours = load.shape
    padded = np.pad(np.fmax(np.abs(load), -1), ((0, 0), (_PEAK_DAYS * 24, -hours % 24)), constant_values=-1)
    daily = padded.reshape(series, -1, 24).max(axis=2)[:, :-1]
    second = np.sort(np.lib.stride_tricks.sliding_window_view(daily, _PEAK_DAYS, axis=1), axis=2)[..., -2]
    return np.repeat(np.where(second >= 0, second, np.nan), 24, axis=1)[:, :hours]


def _spikes(load: np.ndarray, peak: np.ndarray, factor: float) -> np.ndarray:
    """Far beyond both the recent peaks and the last 24 hours: a level shift thus loses at most its first hour."""
    spikes = np.zeros(load.shape, bool)
    suspect = (np.abs(load) > np.maximum(factor * peak, _HOUSEHOLD_KWH)) & (peak > _NOISE_KWH)
    rows = np.flatnonzero(suspect.any(axis=1))
    for signed in (load[rows], -load[rows]) if len(rows) else ():
        last_day = _trailing_max(np.nan_to_num(signed), 24)[:, :-1]
        spikes[rows, 1:] |= suspect[rows, 1:] & (signed[:, 1:] > factor * np.maximum(last_day, 0))
    return spikes


def _repeats(load: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """The hours that soon give a spike's very value again, as a mark for missing values does, such as -9999."""
    repeats = np.zeros(load.shape, bool)
    for row, hour in zip(*np.nonzero(spikes), strict=True):
        hours = slice(hour, hour + _LEAP_HOURS)
        repeats[row, hours] |= load[row, hours] == load[row, hour]
    return repeats


def _hours_after_leap(load: np.ndarray, spikes: np.ndarray, peak: np.ndarray, factor: float) -> np.ndarray:
    """From a spike of about 1,000 times the hour before, numbers the hours from 1 for as long as they stay up."""
    numbers = np.zeros(load.shape, np.int16)
    for row, hour in zip(*np.nonzero(spikes), strict=True):
        before = load[row, max(hour - 24, 0) : hour]
        before = np.abs(before[np.abs(before) > _NOISE_KWH])
        live = len(set(before)) >= LIVE_VALUES
        if numbers[row, hour] or not live or abs(load[row, hour]) < before[-1] * PREFIX / TOLERANCE:
            continue
        hours = slice(hour, hour + _LEAP_HOURS)
        size = np.abs(load[row, hours]) / peak[row, hour]
        up = (size > factor**0.5) & (size < factor * PREFIX)
        up &= np.logical_and.accumulate(up | ~(size > 0))  # A gap or a zero says nothing of the unit.
        repeats = size == size[0]  # As a mark for missing values does, such as 9999.
        numbers[row, hours] = np.where(repeats, 1, 1 + np.cumsum(up & ~repeats)) * up
    return numbers


def _stuck(load: np.ndarray, peak: np.ndarray, hours: int) -> np.ndarray:
    """The hours that end a flat stretch of this length. A meter that reads exactly zero is off, not stuck."""
    highest, lowest = _trailing_max(load, hours), -_trailing_max(-load, hours)
    size = np.maximum(highest, -lowest)
    flat = highest - lowest <= _FLAT_SHARE * np.abs(load)
    if len(rows := np.flatnonzero((flat & (highest > lowest)).any(axis=1))):
        flat[rows] &= ~_swings(load[rows])
    stuck = (flat | (size <= np.fmax(_FLAT_SHARE * peak, _NOISE_KWH))) & (size > 0)
    stuck[:, : hours - 1] = False
    return stuck


def _swings(load: np.ndarray) -> np.ndarray:
    """The hours that end a day in which the load rose and fell smoothly, however little. A steady plant does."""
    moves = np.abs(np.diff(load, axis=1, prepend=np.nan))
    days = np.lib.stride_tricks.sliding_window_view(
        np.pad(moves, ((0, 0), (22, 0)), constant_values=np.nan), 23, axis=1
    )
    travel, swing = days.sum(axis=2), _trailing_max(load, 24) + _trailing_max(-load, 24)
    return (travel > _SMOOTH_TRAVEL[0] * swing) & (travel < _SMOOTH_TRAVEL[1] * swing) & ((days > 0).sum(axis=2) > 12)


def _fill_short_gaps(load: np.ndarray, flags: np.ndarray, longest: int) -> None:
    rows, starts, ends = runs(flags == GAP)
    short = (ends - starts <= longest) & (starts > 0) & (ends < load.shape[1])
    rows, starts, ends = rows[short], starts[short], ends[short]
    before, after = load[rows, starts - 1], load[rows, ends]
    for step in range(longest):
        line = before + (after - before) * (step + 1) / (ends - starts + 1)
        inside = (starts + step < ends) & np.isfinite(line)
        cells = rows[inside], starts[inside] + step
        load[cells], flags[cells] = line[inside], FILLED


def _trailing_max(values: np.ndarray, hours: int) -> np.ndarray:
    """Returns the maximum over each hour and the `hours - 1` before it; NaN if one of them is.

    Each pass doubles the reach.
    """
    highest, reach = values.copy(), 1
    while reach < hours:
        step = min(reach, hours - reach)
        highest[:, step:] = np.maximum(highest[:, step:], highest[:, :-step])
        reach += step
    return highest
