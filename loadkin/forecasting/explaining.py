"""Splits the mean of any method's forecast into a usual load and the causes that move it, by counterfactual forecasts.

The weather ahead, then each covariate, and then the calendar are made usual, one on top of the other. Each is credited
with the change that this makes. So cold weather counts for little in a closed building, and no effect is counted twice.
"""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.features.portfolio import Portfolio
from loadkin.features.usual_days import UsualDays, special_day_names
from loadkin.forecasting.predicting import IssuedForecast
from loadkin.quantiles import KWH_DECIMALS
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.text import some_names

log = logging.getLogger(__name__)

BASELINE, RECENT_LOAD, WEATHER, CALENDAR = "baseline", "recent_load", "weather", "calendar"
_STEP_COLUMNS = [*SERIES, "issued_at", "interval_start", "interval_minutes", "method", "mean"]
_RESERVED = {*_STEP_COLUMNS, "date", "period", "timezone", BASELINE, RECENT_LOAD, WEATHER, CALENDAR}
_LEAST_DAYS_TO_RECALL_A_YEAR = 300  # A method that sees fewer days has nothing from this time of last year.


@dataclass(frozen=True)
class Explanation:
    """An explanation of a forecast. Its arrays are [series, steps], in the order of the forecast's rows."""

    issued: IssuedForecast
    baseline: np.ndarray
    effects: dict[str, np.ndarray]
    """The effects in kWh, of the weather, the calendar and each covariate. They are NaN for a series that was
    not attributed.
    """
    warming_c: np.ndarray
    """By how much the temperature lies above that of the usual days; NaN where it is unknown."""

    def steps(self) -> pd.DataFrame:
        """A row for each series and step, in which the columns after `mean` add up to it."""
        rows = self.issued.forecast[_STEP_COLUMNS]
        baseline = self.baseline.ravel().round(KWH_DECIMALS)
        effects = {name: kwh.ravel().round(KWH_DECIMALS) + 0.0 for name, kwh in self.effects.items()}
        rest = (rows["mean"] - baseline - sum(effects.values())).round(KWH_DECIMALS)
        return rows.assign(**{BASELINE: baseline, RECENT_LOAD: rest}, **effects)


def explain(issued: IssuedForecast, attributed: Collection[SeriesKey] | None = None) -> Explanation:
    """Every series gets its baseline. Only the `attributed`, by default all, are forecast again for their effects."""
    portfolio, recent, rows = issued.task.portfolio, issued.events.portfolio, issued.rows
    steps_an_hour = 60 // issued.task.settings.forecast.step_minutes
    wanted = np.array([attributed is None or portfolio.keys[row] in attributed for row in rows])
    in_event = np.zeros((len(recent.series), len(recent.times)), bool)
    in_event[issued.events.rows] = issued.events.hours
    columns = {name: f"{name}_covariate" if name in _RESERVED else name for name in portfolio.covariates}
    effects = {name: np.full(issued.hourly_mean.shape, np.nan) for name in (WEATHER, CALENDAR, *columns.values())}
    baseline, warming = np.empty((*issued.hourly_mean.shape, steps_an_hour)), np.empty(issued.hourly_mean.shape)
    for usual in UsualDays.groups_of(recent, rows):
        members = rows[usual.places]
        baseline[usual.places] = _usual_load(recent, usual, members, in_event[members, : recent.now])
        temperature = recent.weather["air_temperature_c"][recent.site_rows[members]]
        warming[usual.places] = temperature[:, recent.now :] - usual.mean(temperature[:, : recent.now])
        if len(places := usual.places[wanted[usual.places]]):
            counterfactual = _Counterfactual(issued, usual, rows[places], portfolio, issued.hourly_mean[places])
            effects[WEATHER][places] = counterfactual.with_usual_weather()
            for name, column in columns.items():
                effects[column][places] = counterfactual.with_usual_covariate(name)
            effects[CALENDAR][places] = counterfactual.with_ordinary_days()
    by_step = {name: np.repeat(kwh / steps_an_hour, steps_an_hour, axis=1) for name, kwh in effects.items()}
    return Explanation(issued, baseline.reshape(len(rows), -1), by_step, np.repeat(warming, steps_an_hour, axis=1))


def _usual_load(recent: Portfolio, usual: UsualDays, rows: np.ndarray, in_event: np.ndarray) -> np.ndarray:
    """[rows, horizon, steps an hour]. Hours that were not read in steps are split as the others were, or evenly."""
    ordinary = recent.measured[rows] & ~in_event
    hourly = usual.mean(recent.load[rows], ordinary)[..., None]
    if recent.step_load is None:
        return hourly
    steps = np.stack([usual.mean(load, ordinary) for load in np.moveaxis(recent.step_load[rows], -1, 0)], axis=-1)
    return np.asarray(hourly / steps.shape[-1] + np.nan_to_num(steps - steps.mean(axis=-1, keepdims=True)))


@dataclass
class _Counterfactual:
    """The forecast of some series, as one input after another is made usual. Each method gives that input's effect."""

    issued: IssuedForecast
    usual: UsualDays
    rows: np.ndarray
    portfolio: Portfolio
    mean: np.ndarray
    """[rows, horizon] with the inputs as they now stand."""

    def with_usual_weather(self) -> np.ndarray:
        portfolio = self.portfolio
        weather = {variable: self._usual_ahead(values) for variable, values in portfolio.weather.items()}
        changed = np.any([_differ(values, portfolio.weather[name]) for name, values in weather.items()], axis=0)
        return self._forecast_again(replace(portfolio, weather=weather), changed[portfolio.site_rows[self.rows]])

    def with_usual_covariate(self, name: str) -> np.ndarray:
        given = self.portfolio.covariates[name]
        usual = replace(given, values=self._usual_ahead(given.values))
        portfolio = replace(self.portfolio, covariates={**self.portfolio.covariates, name: usual})
        return self._forecast_again(portfolio, _differ(usual.values, given.values)[given.rows[self.rows]])

    def with_ordinary_days(self) -> np.ndarray:
        portfolio, events, now = self.portfolio, self.issued.events, self.portfolio.now
        calendar_row = portfolio.calendar_rows[self.rows[0]]
        special = (special_day_names(portfolio, calendar_row) != "") | portfolio.calendar.holiday[calendar_row]
        ordinary = replace(portfolio, calendar=portfolio.calendar.ordinary_from(now))
        if special[now]:  # A holiday's quiet morning would else pass for a fall in the level of an ordinary day.
            hidden = np.outer(portfolio.calendar_rows == calendar_row, ordinary.calendar.ordinary[calendar_row, :now])
            load, measured = np.where(hidden, np.nan, portfolio.load), portfolio.measured & ~hidden
            ordinary = replace(ordinary, load=load, measured=measured)
        long_memory = [min(now // 24, self.issued.served_by[row].method.context_days) for row in self.rows]
        changed = np.isin(self.rows, events.rows_with_events_ahead) | special[now:].any()
        changed |= np.array(long_memory) >= _LEAST_DAYS_TO_RECALL_A_YEAR
        self.issued = replace(self.issued, events=events.without_those_ahead())
        return self._forecast_again(ordinary, changed)

    def _usual_ahead(self, values: np.ndarray) -> np.ndarray:
        """[n, times]. A value ahead that is unknown stays so, and one that has no usual value stays as it is."""
        now, changed = self.portfolio.now, values.copy()
        usual = self.usual.mean(values[:, now - len(self.usual.weights) : now])
        changed[:, now:] = np.where(np.isnan(usual + values[:, now:]), values[:, now:], usual)
        return changed

    def _forecast_again(self, portfolio: Portfolio, changed: np.ndarray) -> np.ndarray:
        """Only the `changed` series are forecast. The others keep their mean, and so have no effect."""
        before, mean = self.mean, self.mean.copy()
        mean[changed] = self.issued.mean_given(portfolio, self.rows[changed])
        if (failed := np.isnan(mean).any(axis=1)).any():
            names = some_names([portfolio.keys[row][0] for row in self.rows[failed]])
            log.warning("The method failed on a counterfactual for %s, so that effect counts as recent load.", names)
        self.portfolio, self.mean = portfolio, np.where(failed[:, None], before, mean)
        return np.asarray(before - self.mean)


def _differ(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(values - others) > 0).any(axis=1))
