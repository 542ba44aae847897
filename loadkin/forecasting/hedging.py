"""Keeps a forecast from staking all on a change that may or may not be real.

An extreme change is hidden from the method for its first day, unless it is heating or cooling that was turned on or
off. A weather forecast in °F is hidden altogether. For the first week of any change that the newest readings still
show, sudden zeros included, the 90% interval reaches both the load that was expected before it and the load if it goes
on.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from loadkin.events.schedule import Schedule
from loadkin.features.portfolio import RECENT_SPAN_DAYS, Portfolio
from loadkin.quality.departures import PATTERN_KINDS, ZEROS, departures
from loadkin.quality.expected_load import expected_load
from loadkin.quality.weather_ahead import without_fahrenheit
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.schemas.table import SeriesKey
from loadkin.settings.quality import QualitySettings

_LEAST_UNUSUAL_HOURS = 4  # Fewer are a peak, which can lift a day's mean but is no new level.
_HELD_HOURS = 24  # In public data, an extreme change that has lasted a day is more likely than not to last another.
_HEDGED_HOURS = 7 * 24
_RANGE_DAYS, _RANGE_MARGIN = np.arange(2, 16), 0.2
_REACH_DEVIATIONS = 1.28  # The outermost quantile reaches this far beyond the middle of the other outcome.
_WIDER_AFTER_EXCLUSION = 0.5  # What made a period worth excluding is seldom quite over when it ends.
_FULL_EXCLUSION_HOURS, _AFTERMATH_HOURS = 48, 10 * 24

_Outcomes = dict[int, list[tuple[np.ndarray, np.ndarray]]]
_Replaced = list[tuple[int, slice | np.ndarray, float]]


@dataclass(frozen=True)
class Hedge:
    portfolio: Portfolio
    """What the methods are to see."""
    outcomes: _Outcomes
    """By row, the load over the horizon and its spread for each outcome that the intervals must cover."""
    widening: np.ndarray
    """[series] the factor on the intervals that follows an excluded period."""

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        rows: np.ndarray,
        schedule: Schedule,
        settings: QualitySettings,
        as_expected: Collection[SeriesKey] = (),
    ) -> "Hedge":
        """`rows` are to be forecast. The other series are donors, whose changes matter only if they are hidden."""
        portfolio = without_fahrenheit(portfolio)
        recent = portfolio.last_days(RECENT_SPAN_DAYS)
        out_of_range, zeros = _ends_out_of_range(recent), list(_zeros_at_the_end(recent))
        lately_shut = [
            row for row, left_out, is_shut in zeros if is_shut and -left_out[0] < _HEDGED_HOURS + recent.lag_hours[row]
        ]
        judged = np.union1d(rows, np.flatnonzero(out_of_range))
        judged = judged[[row in lately_shut or portfolio.keys[row] not in as_expected for row in judged.tolist()]]
        outcomes, replaced = _changes(recent, judged, out_of_range, lately_shut, schedule, settings)
        for row, left_out, is_shut in zeros:
            outcomes.setdefault(row, []).append((np.zeros(recent.horizon), np.zeros(recent.horizon)))
            if is_shut:
                replaced.append((row, left_out, 0.0))
        excluded = schedule.exclusions.touched(portfolio.series, recent.times[: recent.now][-_AFTERMATH_HOURS:])
        share = np.minimum(excluded.sum(axis=1) / _FULL_EXCLUSION_HOURS, 1)
        return cls(_with_hours_replaced(portfolio, replaced), outcomes, 1 + _WIDER_AFTER_EXCLUSION * share)

    def widened(self, rows: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        """`forecast` is [rows, horizon, quantiles + the mean]. The median and the mean stay as they are."""
        forecast = forecast.copy()
        quantiles, median = forecast[..., : len(LEVELS)], forecast[..., [MEDIAN]]
        quantiles += (quantiles - median) * (self.widening[rows, None, None] - 1)
        for place in np.flatnonzero(np.isin(rows, list(self.outcomes))):
            for load, spread in self.outcomes[rows[place]]:
                for side, column, further in ((-1, 0, np.minimum), (1, -1, np.maximum)):
                    reach = side * (quantiles[place, :, column] - median[place, :, 0])
                    hours = side * (load - median[place, :, 0]) > np.minimum(spread, reach)
                    bound = load + side * _REACH_DEVIATIONS * spread
                    quantiles[place, hours, column] = further(quantiles[place, hours, column], bound[hours])
        return forecast


def _changes(
    portfolio: Portfolio,
    judged: np.ndarray,
    out_of_range: np.ndarray,
    lately_shut: Collection[int],
    schedule: Schedule,
    settings: QualitySettings,
) -> tuple[_Outcomes, _Replaced]:
    """Returns what may follow the changes that are going on in the `judged` rows, and the hours to hide."""
    outcomes, replaced = _Outcomes(), _Replaced()
    if not len(judged):
        return outcomes, replaced
    recent, now = portfolio.only(judged), portfolio.now
    in_event = schedule.touched(recent.series, recent.times)
    expected = expected_load(recent, in_event)

    def ahead(place: int) -> tuple[np.ndarray, np.ndarray]:
        wanted, spread, _ = expected.hourly(place)
        return np.where(in_event[place, now:], np.nan, wanted[now:]), spread[now:]

    longest_lag = int(recent.lag_hours[expected.still_departs].max(initial=0))
    for change in departures(expected, since=now - longest_lag - 24):
        place, row, hours = change.row, int(judged[change.row]), change.end - change.start
        if not change.reaches_last_reading or hours >= _HEDGED_HOURS or recent.keys[place][0] in settings.real_steps:
            continue
        wanted, spread, _ = expected.hourly(place)
        errors = (recent.load[place] - wanted[:now])[change.start : change.end]
        if (np.abs(errors) > spread[change.start : change.end]).sum() < max(_LEAST_UNUSUAL_HOURS, hours / 3):
            continue
        usual, spread_ahead = ahead(place)
        outcomes[row] = [(usual, spread_ahead)]
        if change.kind not in PATTERN_KINDS:
            changed = usual * change.factor if np.isfinite(change.factor) else usual + np.nanmean(errors)
            outcomes[row].append((changed, spread_ahead * np.fmax(abs(change.factor), 0.5)))
        doubtful = change.extreme and out_of_range[row] and change.kind != ZEROS and not change.switched
        if doubtful and hours <= _HELD_HOURS:
            replaced.append((row, slice(change.start - now, None), np.nan))
    for place in np.flatnonzero(np.isin(judged, list(lately_shut))).tolist():
        outcomes.setdefault(int(judged[place]), []).append(ahead(place))
    return outcomes, replaced


def _ends_out_of_range(portfolio: Portfolio) -> np.ndarray:
    """Returns [series] whether the newest readings lie well above or below those of their hours in the last weeks."""
    newest = portfolio.now - portfolio.lag_hours[:, None, None] + np.arange(-_LEAST_UNUSUAL_HOURS, 0)
    hours = newest - 24 * np.append(0, _RANGE_DAYS)[:, None]
    load = np.take_along_axis(portfolio.load[:, None], np.maximum(hours, 0), axis=2)
    sums = np.where(hours >= 0, load, np.nan).sum(axis=2)
    lowest, highest = np.fmin.reduce(sums[:, 1:], axis=1), np.fmax.reduce(sums[:, 1:], axis=1)
    lowest, highest = lowest - _RANGE_MARGIN * np.abs(lowest), highest + _RANGE_MARGIN * np.abs(highest)
    return np.asarray(~((sums[:, 0] >= lowest) & (sums[:, 0] <= highest)))


def _zeros_at_the_end(portfolio: Portfolio) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Yields the series whose readings end in zeros that began as placeholders.

    With each go the hours that were left out, counted from the issue time, and whether the zeros have outlasted them.
    """
    if portfolio.zeroed is None:
        return
    for row in np.flatnonzero(portfolio.zeroed.any(axis=1)).tolist():
        hours = np.flatnonzero(portfolio.zeroed[row])
        hours = hours[hours > np.flatnonzero(np.abs(portfolio.load[row]) > 0).max(initial=-1)]
        if len(hours):
            yield row, hours - portfolio.now, bool((portfolio.load[row, hours[-1] :] == 0).any())


def _with_hours_replaced(portfolio: Portfolio, replaced: _Replaced) -> Portfolio:
    if not replaced:
        return portfolio
    load, measured = portfolio.load.copy(), portfolio.measured.copy()
    step_load = None if portfolio.step_load is None else portfolio.step_load.copy()
    for row, hours, value in replaced:
        load[row, hours], measured[row, hours] = value, np.isfinite(value)
        if step_load is not None:
            step_load[row, hours] = value
    return replace(portfolio, load=load, measured=measured, step_load=step_load)
