"""The load that a series' earlier days, the weather and the calendar lead one to expect, and the days that depart.

A Kalman filter follows each series' daily mean: a drifting level, an offset for each weekday, and a sensitivity to
cold, to heat and to each covariate. Its noise is learnt as it goes. Each day is judged before it is learnt from, and a
day that departs is not learnt from, so the expectation of a lasting change stays what it was before the change. To
depart, a day must be both far from what was expected and unlike the days before the change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loadkin.features.calendar import regions_of
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio
from loadkin.features.special_days import special_days
from loadkin.quality.day_distances import LAGS, day_distances

THERMAL_CARRIERS = ("gas", "heating", "cooling")

# The filter's variances, as multiples of the series' own noise: the level, seven weekdays, then cold and heat per °C.
_PRIOR_VARIANCE = np.array([1e4, *[100.0] * 7, 0.5, 0.5])
_DAILY_DRIFT = np.array([0.15, *[0.01] * 7, 0.002, 0.002])
_COVARIATE_VARIANCE = 1e4  # For each standard deviation of a covariate, which may explain nearly all of the load.
_HEATING_BELOW_C, _COOLING_ABOVE_C = 15.0, 18.0
# Weather that is unlike that of the last weeks may move the load by this share per °C, whatever it did before.
_UNSEEN_SENSITIVITY, _UNSEEN_THERMAL_SENSITIVITY = 0.004, 0.025
# Heating and cooling grow faster than in proportion, so each °C of a cold snap or a heat wave may add this share.
_SEVERE_SENSITIVITY, _SEVERE_BEYOND_C = 0.04, 3.0
_SEVERE_MISFIT_SHARE = 0.5  # The added load is not spread evenly over the day.
_MEMORY_DAYS, _SHAPE_MEMORY_WEEKS = 21, 3
_LEAST_ERRORS = 3  # Errors count from a series' second week, so it is judged from its eleventh day.
_LEAST_NOISE = 0.02
_JUDGED_HOURS, _LEARNT_HOURS = 6, 20
_CLIPPED_DEVIATIONS = 3.0
_SPECIAL_CLOSURE_CHANCE = 0.2
_NEW_STRETCH_DAYS, _OLD_STRETCH_DAYS = 2, 8
# A day's error is 1 at so many standard deviations of its mean, or at so many times the usual misfit of its shape.
_DEVIATIONS, _MISFITS = 2.0, 1.75
_LEAST_FACTOR, _LEAST_MISFIT_SHARE = 1.2, 0.05  # Less is of no consequence, however regular the load is.
# The evidence is the error times the distance from earlier days. The cap keeps a day that has been seen before from
# departing, and the least error one that the weather or a covariate explains.
_MOST_ERROR = 3.0
_TO_BEGIN, _TO_GO_ON = 2.25, 1.7
_LEAST_ERROR_TO_BEGIN = 1.1
_EXTREME_DEVIATIONS, _EXTREME_DISTANCE = 4.0, 0.9
EXTREME_FACTOR = 2.2
_BEYOND_RANGE = 1.4  # An extreme day also lies by this factor outside the range of the days that were learnt from.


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
    still_departs: np.ndarray
    """[series] True where no ordinary day has ended the last stretch."""

    def hourly(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the expected load, its spread and the local day, for each hour of the portfolio's grid."""
        slots = self.days.slots[self.days.portfolio.calendar_rows[row]]
        return self.kwh[row].ravel()[slots], self.spread[row, slots // 24], slots // 24


class _Filter:
    """What has been learnt of each series so far."""

    def __init__(self, series: int, covariates: int) -> None:
        prior = np.append(_PRIOR_VARIANCE, [_COVARIATE_VARIANCE] * covariates)
        self.state, self.covariance = np.zeros((series, len(prior))), np.tile(np.diag(prior), (series, 1, 1))
        self._variances = np.einsum("sii->si", self.covariance)[:, : len(_DAILY_DRIFT)]  # A view of the diagonal.
        self.shapes = np.zeros((7, series, 24), np.float32)
        self.weeks = np.zeros((7, series))
        self.drivers = np.zeros((series, 2 + covariates))
        self.days, self.errors, self.noise, self.misfit, self.size = np.zeros((5, series))
        self.lowest, self.highest = np.full(series, np.inf), np.full(series, -np.inf)

    def predict(self, weekday: int, drivers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Moves on a day. Returns its hourly load, its variance as a multiple of the noise, and the Kalman gain."""
        self._variances += _DAILY_DRIFT * (self.days > 0)[:, None]
        regressors = np.zeros(self.state.shape)
        regressors[:, 0], regressors[:, 1 + weekday], regressors[:, 8:] = 1, 1, drivers
        covariances = np.einsum("sij,sj->si", self.covariance, regressors)
        variance = 1 + np.einsum("si,si->s", covariances, regressors)
        mean, shape = np.einsum("si,si->s", self.state, regressors), self.shapes[weekday]
        usual, imports = _day_mean(shape), (shape.min(axis=1) >= 0) & (self.lowest >= 0)
        mean = np.where(imports, np.maximum(mean, 0), mean)
        scale = np.where(imports & (usual > 0), np.minimum(mean / np.where(usual > 0, usual, 1), 2), 1)
        return mean[:, None] + scale[:, None] * (shape - usual[:, None]), variance, covariances / variance[:, None]

    def learn(
        self, learnt: np.ndarray, weekday: int, day: "_Day", drivers: np.ndarray, variance: np.ndarray, gain: np.ndarray
    ) -> None:
        """Updates the `learnt` series. Once the noise is known, one odd day counts only as a fairly odd one."""
        is_known, most_misfit = self.errors >= _LEAST_ERRORS, 2 * self.misfit + _LEAST_NOISE * self.size
        limit = np.where(is_known, _CLIPPED_DEVIATIONS * day.deviation, np.inf)
        error = np.maximum(np.minimum(day.error, limit), -limit) * learnt
        self.state += gain * error[:, None]
        self.covariance -= np.einsum("si,sj->sij", gain * (variance * learnt)[:, None], gain)
        # A series that has only read zero, like heating in summer, has shown nothing of its noise.
        counts = learnt & (self.weeks[weekday] > 0) & (self.size > 0)
        self.errors += counts
        self.days += learnt
        self.weeks[weekday] += learnt
        of_errors, of_days = counts / _within(self.errors, _MEMORY_DAYS), learnt / _within(self.days, _MEMORY_DAYS)
        self.noise += of_errors * (error**2 / variance - self.noise)
        self.misfit += of_errors * (np.where(is_known, np.minimum(day.misfit, most_misfit), day.misfit) - self.misfit)
        self.size += of_days * (_day_mean(np.abs(day.load)) - self.size)
        self.drivers += of_days[:, None] * (drivers - self.drivers)
        of_weeks = learnt / _within(self.weeks[weekday], _SHAPE_MEMORY_WEEKS)
        self.shapes[weekday] += of_weeks[:, None] * (day.load - self.shapes[weekday])
        self.lowest = np.where(learnt, np.minimum(self.lowest, day.mean), self.lowest)
        self.highest = np.where(learnt, np.maximum(self.highest, day.mean), self.highest)


class _Day:
    """One day's readings, set against what was expected of them. Arrays are by series."""

    def __init__(
        self, load: np.ndarray, expected: np.ndarray, doubt: np.ndarray, weather_kwh: np.ndarray, known: _Filter
    ) -> None:
        """`doubt` is the variance of the day's expected mean, and `weather_kwh` what severe weather may add to it."""
        present = np.isfinite(load)
        self.hours = present.sum(axis=1)
        self.load = np.where(present, load, expected)
        errors, hours = self.load - expected, np.maximum(self.hours, 1)
        self.error = errors.sum(axis=1) / hours
        wanted = (expected * present).sum(axis=1) / hours
        expected_mean = _day_mean(expected)
        self.mean = expected_mean + self.error
        self.misfit = (np.abs(errors - self.error[:, None]) * present).sum(axis=1) / hours
        floor = 0.1 * known.size + 1e-9  # So that a change of next to nothing is no large factor.
        self.size = _day_mean(np.abs(expected)) + floor
        part_day = known.misfit**2 * (24 / hours - 1)
        # Severe weather also explains a rise that is smaller than expected, unless over half of it is missing.
        weather_kwh = weather_kwh * (self.error > np.minimum(known.size - expected_mean, 0) / 2)
        self.deviation = np.sqrt(doubt + part_day + weather_kwh**2 + (_LEAST_NOISE * self.size) ** 2)
        imports = (wanted >= 0) & (wanted + self.error >= 0) & (expected.min(axis=1) >= 0)
        base = np.where(imports, wanted + floor, self.size)
        change = self.error / base
        self.log_ratio = np.where(
            imports, np.log1p(np.maximum(change, -0.999)), np.sign(change) * np.log1p(np.abs(change))
        )
        self.deviations = np.abs(self.log_ratio) * base / self.deviation
        usual_misfit = known.misfit * np.maximum(self.size / (known.size + floor), 1)
        usual_misfit = np.hypot(usual_misfit, _SEVERE_MISFIT_SHARE * weather_kwh)
        mean = np.where(imports, (expected_mean + floor) * np.exp(self.log_ratio) - floor, self.mean)
        highest, lowest = (np.where(known.days > 0, edge, 0) for edge in (known.highest, known.lowest))
        beyond = mean - highest > (_BEYOND_RANGE - 1) * np.maximum(np.abs(highest), known.size)
        beyond |= lowest - mean > (1 - 1 / _BEYOND_RANGE) * np.maximum(np.abs(lowest), 0.5 * known.size)
        self.extreme = beyond & (np.abs(self.log_ratio) > np.log(EXTREME_FACTOR))
        self.extreme &= self.deviations > _EXTREME_DEVIATIONS
        of_level = self.deviations / _DEVIATIONS * (np.abs(self.log_ratio) > np.log(_LEAST_FACTOR))
        of_shape = self.misfit / (_MISFITS * usual_misfit + 1e-9) * (self.misfit > _LEAST_MISFIT_SHARE * self.size)
        self.relative_error = np.fmax(of_level, of_shape)


def expected_load(portfolio: Portfolio, in_event: np.ndarray) -> ExpectedLoad:
    """`in_event` is [series, times], and True during the calendar's events, whose days are not judged."""
    days, rows = LocalDays.of(portfolio), portfolio.calendar_rows
    load, drivers = days.fold(portfolio.load, rows), np.dstack([_degree_days(days), *_covariate_days(days)])
    has_event = np.asarray((days.fold(in_event, rows) > 0).any(axis=2))
    special, weekend = _special_days(days)[rows], days.weekend[rows]
    thermal = portfolio.series.carrier.isin(THERMAL_CARRIERS).to_numpy()
    sensitivity = np.where(thermal, _UNSEEN_THERMAL_SENSITIVITY, _UNSEEN_SENSITIVITY)

    can_be_judged = np.isfinite(load).sum(axis=2) >= _JUDGED_HOURS
    newest_days = load.shape[1] - 1 - can_be_judged[:, ::-1].argmax(axis=1)
    distances = day_distances(load, weekend | special, special, drivers[..., 0] - drivers[..., 1], newest_days)
    from_all = np.nan_to_num(np.fmin.reduce(distances, axis=2))
    known, kwh = _Filter(len(load), len(portfolio.covariates)), np.zeros_like(load)
    spread, log_ratio = np.full((2, *load.shape[:2]), np.nan, np.float32)
    departs, begins, extreme = np.zeros((3, *load.shape[:2]), bool)
    is_open, (began, last_ratio) = np.zeros(len(load), bool), np.zeros((2, len(load)))
    for number, weekday in enumerate(days.weekday):
        today = np.where(np.isnan(drivers[:, number]), known.drivers, drivers[:, number])
        kwh[:, number], variance, gain = known.predict(weekday, today)
        unseen = sensitivity * np.abs(today - known.drivers)[:, :2].sum(axis=1) * known.size
        doubt = variance * known.noise * (1 + _LEAST_ERRORS / np.maximum(known.errors, 1)) + unseen**2
        ready = (known.errors >= _LEAST_ERRORS) & (known.weeks[weekday] > 0) & (known.size > 0)
        spread[:, number] = np.where(ready, np.hypot(np.sqrt(doubt), 1.25 * known.misfit), np.nan)
        if not can_be_judged[:, number].any():
            continue
        # A front that arrives in the evening lifts the day's load, but shows only in the next day's mean temperature.
        degrees = np.fmax(today, drivers[:, min(number + 1, len(days.weekday) - 1)])[:, :2]
        severe = _SEVERE_SENSITIVITY * np.maximum(degrees - known.drivers[:, :2] - _SEVERE_BEYOND_C, 0).sum(axis=1)
        day = _Day(load[:, number], kwh[:, number], doubt, severe * known.size, known)
        judged = ready & can_be_judged[:, number] & ~has_event[:, number]
        ordinary = judged & ~special[:, number]
        distance = from_all[:, number].copy()
        if is_open.any():
            before = number - LAGS < began[is_open, None] - 1
            distance[is_open] = np.fmax(np.fmin.reduce(np.where(before, distances[is_open, number], np.nan), axis=1), 0)
        error = np.minimum(day.relative_error, _MOST_ERROR)
        extreme[:, number] = judged & day.extreme & (distance > _EXTREME_DISTANCE)
        strong = extreme[:, number] | (ordinary & (error > _LEAST_ERROR_TO_BEGIN) & (error * distance > _TO_BEGIN))
        leaps = (np.abs(day.log_ratio - last_ratio) > np.log(EXTREME_FACTOR)) & (number - began >= _NEW_STRETCH_DAYS)
        leaps &= day.extreme | ~weekend[:, number]
        leaps |= (number - began > _OLD_STRETCH_DAYS) & (from_all[:, number] > _TO_GO_ON)
        begins[:, number] = strong & (~is_open | leaps)
        departs[:, number] = strong | (is_open & judged & (error * distance > _TO_GO_ON))
        # A change in a site's working days need not show at the weekend, nor in the first hours of a day.
        ends = ordinary & ~weekend[:, number] & (day.hours >= _LEARNT_HOURS)
        is_open = departs[:, number] | (is_open & ~ends)
        began = np.where(begins[:, number], number, began)
        last_ratio = np.where(begins[:, number] | (strong & ~weekend[:, number]), day.log_ratio, last_ratio)
        log_ratio[:, number] = np.where(judged, day.log_ratio, np.nan)
        learnt = (day.hours >= _LEARNT_HOURS) & ~is_open & ~special[:, number] & ~has_event[:, number]
        known.learn(learnt, weekday, day, today, variance, gain)
    return ExpectedLoad(days, kwh, spread, log_ratio, departs, begins, extreme, is_open)


def _day_mean(hourly: np.ndarray) -> np.ndarray:
    """This and `_within` take a fraction of the time of `mean` and `clip`, which counts in the loop over the days."""
    return np.asarray(np.einsum("sh->s", hourly) / 24)


def _within(counts: np.ndarray, most: int) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum(counts, 1), most))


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
