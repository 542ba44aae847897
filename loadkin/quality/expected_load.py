"""The load that a series' earlier days, the weather and the calendar lead one to expect, and the days that depart.

Each day with some evidence of a change is tried as the start of one: the days from it on are forecast from those before
it, and their evidence is summed. One very odd day is enough, and so are many slightly odd ones. During a change the
expected load stays what it was before it, and a change that is over is not learnt from.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadkin.features.calendar import regions_of
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio
from loadkin.features.special_days import special_days
from loadkin.quality.daily_model import DailyModel, mean_before
from loadkin.quality.day_comparison import EXTREME_FACTOR, LEAST_FACTOR, Comparison, Days
from loadkin.quality.day_distances import day_distances
from loadkin.times import hour_offsets

THERMAL_CARRIERS = ("gas", "heating", "cooling")

_HEATING_BELOW_C, _COOLING_ABOVE_C = 15.0, 18.0
_JUDGED_HOURS, _LEARNT_HOURS = 6, 20
_SPECIAL_CLOSURE_CHANCE = 0.2
_LEAST_DAYS_TO_A_LEAP, _LEAST_DAYS_TO_ANOTHER = 2, 9  # Sooner after its start, an odd day is part of a change.
_ORDINARY_EVIDENCE = 1.4  # What a day has above this is summed, and what it lacks is taken off.
_TO_BEGIN, _TO_END = 1.7, 0.5  # Days depart if the sum passes the first, and until it has fallen by the second.
_KEPT_SHARE = 0.5  # Of a change of level, on a log scale. A day with more is nearer the new level than the old.
_CELLS_AT_ONCE = 2**18  # Of series times days squared, so that the arrays stay in the processor's cache.


@dataclass(frozen=True)
class ExpectedLoad:
    """Arrays are [series, days] unless noted. The days go on over the horizon."""

    days: LocalDays
    kwh: np.ndarray
    """[series, days, 24]"""
    spread: np.ndarray
    """The standard deviation of an hour's load around `kwh`."""
    log_ratio: np.ndarray
    """The logarithm of the day's load over the expected load. NaN where the day could not be judged."""
    departs: np.ndarray
    begins: np.ndarray
    """True on the first day of each stretch of days that depart."""
    extreme: np.ndarray
    """True where a day departs by more than any holiday or weather explains."""
    severe: np.ndarray
    """True during a cold snap or a heat wave."""
    still_departs: np.ndarray
    """[series] True where no ordinary day has ended the last stretch."""

    @cached_property
    def hour_offsets(self) -> np.ndarray:
        return hour_offsets(self.days.portfolio.series)

    def hourly(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the expected load, its spread and the local day, for each hour of the portfolio's grid."""
        slots = self.days.slots[self.days.portfolio.calendar_rows[row]]
        return self.kwh[row].ravel()[slots], self.spread[row, slots // 24], slots // 24


def expected_load(portfolio: Portfolio, in_event: np.ndarray) -> ExpectedLoad:
    """`in_event` is [series, times], and True during the calendar's events, whose days are not judged."""
    local, rows = LocalDays.of(portfolio), portfolio.calendar_rows
    load, drivers = local.fold(portfolio.load, rows), np.dstack([_degree_days(local), *_covariate_days(local)])
    hours, known = np.isfinite(load).sum(axis=2), np.isfinite(drivers)
    thermal = np.array([[carrier in THERMAL_CARRIERS] for _, carrier in portfolio.keys])
    days = Days(
        load,
        np.where(known, drivers, mean_before(drivers, known)),
        hours,
        (hours >= _JUDGED_HOURS) & ~(in_event.any() and (local.fold(in_event, rows) > 0).any(axis=2)),
        _special_days(local)[rows],
        local.weekend[rows],
        thermal,
    )
    spread, log_ratio = np.zeros((2, *hours.shape), np.float32)
    departs, begins, extreme, severe = np.zeros((4, *hours.shape), bool)
    expected = ExpectedLoad(
        local, np.zeros_like(load), spread, log_ratio, departs, begins, extreme, severe, np.zeros(len(load), bool)
    )
    step = max(_CELLS_AT_ONCE // hours.shape[1] ** 2, 1)
    for first in range(0, len(load), step):
        _judge(days.of(slice(first, first + step)), first, expected)
    return expected


def _judge(days: Days, first_row: int, expected: ExpectedLoad) -> None:
    """Fills in these series' rows of `expected`. A series is judged again from the end of each change on."""
    series, numbers = len(days.load), np.arange(days.load.shape[1])
    newest_days = numbers[-1] - (days.hours >= _JUDGED_HOURS)[:, ::-1].argmax(axis=1)
    degrees = days.drivers[..., 0] - days.drivers[..., 1]
    distances = day_distances(days.load, days.weekend | days.special, days.special, degrees, newest_days)
    load, learnt = _filled(days), days.judged & (days.hours >= _LEARNT_HOURS) & ~days.special
    rows, settled = np.arange(series), np.zeros(series, int)

    def record(row: int, start: int, compared: Comparison, place: int) -> None:
        for name in ("kwh", "spread", "log_ratio", "extreme", "severe"):
            getattr(expected, name)[first_row + row, start:] = getattr(compared, name)[place, start:]

    while len(rows):
        model = DailyModel(load[rows], days.drivers[rows], learnt[rows])
        ahead = Comparison(days.of(rows), model.day_ahead, np.einsum("sdd->sd", distances)[rows])
        for place, row in enumerate(rows.tolist()):
            record(row, settled[row], ahead, place)
        places, starts = np.nonzero((ahead.evidence > _ORDINARY_EVIDENCE) & (numbers >= settled[rows, None]))
        if not len(places):
            return
        tried, origins = rows[places], np.minimum(numbers, starts[:, None])
        since = Comparison(days.of(tried), model.from_day(places, starts), distances[tried[:, None], numbers, origins])
        departs, ends = _stretches(since, days.of(tried), starts)
        last: dict[int, int] = {}
        for place in np.flatnonzero(departs.any(axis=1)).tolist():
            row, start = int(tried[place]), starts[place]
            earlier = last.get(row)
            if earlier is None or (
                start < ends[earlier] and _is_new(since, earlier, departs[earlier, :start], days.weekend[row, start])
            ):
                last[row] = place
                record(row, start, since, place)
                expected.departs[first_row + row, start:] = departs[place, start:]
                expected.begins[first_row + row, start] = True
        for row, place in last.items():
            learnt[row, starts[place] : ends[place]], settled[row] = False, ends[place]
            expected.still_departs[first_row + row] = ends[place] == len(numbers)
        rows = np.array([row for row in last if settled[row] < len(numbers)], int)


def _stretches(since: Comparison, days: Days, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each of these starts, the days that depart and the ordinary day that ends them."""
    begun = np.arange(days.hours.shape[1]) >= starts[:, None]
    surplus = np.where(begun & np.isfinite(since.evidence), since.evidence - _ORDINARY_EVIDENCE, 0)
    surplus = np.where(begun & since.extreme, np.maximum(surplus, 2 * _TO_BEGIN), surplus)
    odd, ratios = surplus > 0, np.where(np.isnan(since.log_ratio), 0, since.log_ratio)
    odd[np.arange(len(starts)), starts] = True  # As it was found to be, whatever the rounding.
    level = (ratios * odd).cumsum(axis=1) / np.maximum(odd.cumsum(axis=1), 1)
    # The forecast grows less sure with each day, which must not end a change of level that is still there.
    keeps_level = (np.abs(level) > np.log(LEAST_FACTOR)) & (ratios * level > _KEPT_SHARE * level**2)
    # A change in a site's working days need not show at the weekend, nor in the first hours of a day.
    ordinary = ~keeps_level & ~days.weekend & ~days.special & (days.hours >= _LEARNT_HOURS)
    total = (surplus * (odd | ordinary)).cumsum(axis=1)
    is_over = np.logical_or.accumulate((np.maximum.accumulate(total, axis=1) - total > _TO_END) | (total < 0), axis=1)
    is_change = ((total > _TO_BEGIN) & ~is_over).any(axis=1)
    return (odd | keeps_level) & ~is_over & is_change[:, None], (~is_over).sum(axis=1)


def _is_new(since: Comparison, place: int, departed: np.ndarray, is_weekend: bool) -> bool:
    """Whether a change that starts on the day after those of `departed` is another one than theirs."""
    days, start, ratios = np.flatnonzero(departed), len(departed), since.log_ratio[place]
    leaps = np.abs(ratios[start] - ratios[days[-3:]]).min() > np.log(EXTREME_FACTOR)
    leaps &= since.extreme[place, start] or not is_weekend
    return bool(start - days[0] >= (_LEAST_DAYS_TO_A_LEAP if leaps else _LEAST_DAYS_TO_ANOTHER))


def _filled(days: Days) -> np.ndarray:
    """Returns the load with its missing hours taken from the series' mean day, moved to the level of their day."""
    present = np.isfinite(days.load)
    usual = np.where(present, days.load, 0).sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1)[:, None], 1)
    above = np.where(present, days.load - usual, 0).sum(axis=2) / np.maximum(days.hours, 1)
    return np.where(present, days.load, usual + above[..., None]).astype(np.float32)


def _degree_days(days: LocalDays) -> np.ndarray:
    """Returns [series, days, 2] the degrees of cold and of heat, NaN where there is no temperature."""
    portfolio = days.portfolio
    places, place_of = np.unique([portfolio.site_rows, portfolio.calendar_rows], axis=1, return_inverse=True)
    hourly = days.fold(portfolio.weather["air_temperature_c"][places[0]], places[1])
    hours = np.isfinite(hourly).sum(axis=2)
    mean = np.nansum(hourly, axis=2) / np.where(hours >= _JUDGED_HOURS, hours, np.nan)
    # A building still feels the day before.
    mean[:, 1:] += 0.3 * np.nan_to_num(mean[:, :-1] - mean[:, 1:])
    return np.stack([_HEATING_BELOW_C - mean, mean - _COOLING_ABOVE_C], axis=2).clip(0)[place_of.ravel()]


def _covariate_days(days: LocalDays) -> Iterator[np.ndarray]:
    """Yields [series, days] the standardised daily mean of each covariate, NaN where it is unknown."""
    for covariate in days.portfolio.covariates.values():
        hourly = days.fold(covariate.values[covariate.rows], days.portfolio.calendar_rows)
        daily = np.ma.masked_invalid(hourly).mean(axis=2)
        yield ((daily - daily.mean(axis=1, keepdims=True)) / daily.std(axis=1, keepdims=True)).filled(np.nan)


def _special_days(days: LocalDays) -> np.ndarray:
    """Returns [calendars, days], True where a site may be shut, or open, against the habit of its weekday."""
    regions, special = regions_of(days.portfolio.series), days.holiday.copy()
    dates = days.dates.astype("datetime64[D]").tolist()
    for calendar, row in zip(*np.unique(days.portfolio.calendar_rows, return_index=True), strict=True):
        country, subdivision = regions[row]
        listed = (special_days(country, subdivision, date.year).get(date) if country else None for date in dates)
        special[calendar] |= [day is not None and day.closure >= _SPECIAL_CLOSURE_CHANCE for day in listed]
    return special
