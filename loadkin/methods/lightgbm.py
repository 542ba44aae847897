"""`lightgbm`: boosted trees over the whole portfolio, on each series' own recent days, scaled."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loadkin.compute.openmp import import_lightgbm
from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import (
    CELLS,
    cell_of,
    conformal_factors,
    conformity_scores,
    for_every_cell,
    scale_intervals,
    widened,
)
from loadkin.features.covariate_effects import CovariateEffects, covariate_effects
from loadkin.features.days import LocalDays
from loadkin.features.drivers import places_of, weather_drivers
from loadkin.methods.baseline import latest
from loadkin.methods.profile import same_kind_of_day
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings

if TYPE_CHECKING:
    import lightgbm
else:
    lightgbm = import_lightgbm()

_CONTEXT_DAYS = 28
_MAX_DAYS, _MIN_DAYS = 12_000, 14  # Days of series to learn from.
_HELD_OUT_EVERY = 9
_MAX_LAG_HOURS = 72
_SCALES = "stretch"  # The key of the conformal scales, as released models name it.


@dataclass(frozen=True)
class FeatureTable:
    """The features of N days, as known at each day's origin.

    Loads have `centre` subtracted and are divided by `scale`.
    """

    features: np.ndarray
    """[N * 24, features]"""
    centre: np.ndarray
    """[N, 24]"""
    scale: np.ndarray
    """[N, 1]"""
    lead: np.ndarray
    cells: np.ndarray
    covariate_spread: np.ndarray
    """The standard deviation, in kWh, of the effect of the covariates that are unknown."""


class LightGbm(Method):
    """One model gives the median of each hour, and one for each other quantile gives its distance from that.

    The effect of the covariates is taken out of the recent days and put into the day ahead, and is one more feature.
    So a model serves with any covariates, also if it was trained without.
    """

    name = "lightgbm"
    context_days = _CONTEXT_DAYS + 1

    def fit(self, task: Task) -> Weights:
        portfolio, rng = task.portfolio, np.random.default_rng(task.settings.seed)
        days = LocalDays.of(portfolio, empty_days_before=_CONTEXT_DAYS)
        valid = days.fold(np.where(portfolio.measured, portfolio.load, np.nan), portfolio.calendar_rows)
        present = np.isfinite(valid).any(-1)
        rows, day = np.nonzero(present[:, 1:] & present[:, :-1])
        if len(rows) < _MIN_DAYS:
            raise CannotServeError(f"the portfolio has under {_MIN_DAYS} days of readings in all to learn from")
        picked = rng.choice(len(rows), min(_MAX_DAYS, 4 * len(rows)), replace=len(rows) < _MAX_DAYS)
        rows, day, kind = rows[picked], day[picked] + 1, rng.random(len(picked))
        lead = rng.integers(-20, task.horizon + _MAX_LAG_HOURS * (kind > 0.9))
        lead = np.where(kind < 0.6, np.maximum(lead, 0) // 24 * 24, lead)  # Most forecasts are issued at midnight.
        shown = np.exp(rng.uniform(0, 2 * np.log(_CONTEXT_DAYS), len(rows))).round()  # Half practise short histories.
        table = _table(days, rows, np.maximum(day * 24 - lead, _CONTEXT_DAYS * 24), day, shown)
        actual = np.where(table.lead >= 0, (valid[rows, day] - table.centre) / table.scale, np.nan).ravel()
        held = np.isfinite(actual) & np.repeat(day % _HELD_OUT_EVERY == 0, 24)
        used = np.isfinite(actual) & ~held
        if not used.any():
            raise CannotServeError("the portfolio has too few days in a row to learn from")
        boosters = _grow(table.features[used], actual[used], task.settings)
        factors = np.ones(CELLS)
        if held.any():
            needed = conformity_scores(_predict(boosters, table.features[held]), actual[held])
            factors = conformal_factors(needed, table.cells.ravel()[held])
        texts = [np.frombuffer(booster.model_to_string().encode(), np.uint8) for booster in boosters]
        return Weights(dict(zip(map(str, LEVELS), texts, strict=True)), {_SCALES: factors.tolist()})

    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        days = LocalDays.of(task.portfolio, empty_days_before=_CONTEXT_DAYS)
        ahead = days.days_ahead(np.asarray(rows, int))
        table = _table(days, ahead.rows, ahead.origins, ahead.days, np.full(len(ahead.rows), _CONTEXT_DAYS))
        boosters = [lightgbm.Booster(model_str=shared.tensors[str(level)].tobytes().decode()) for level in LEVELS]
        quantiles = _predict(boosters, table.features).reshape(-1, 24, len(LEVELS))
        quantiles = scale_intervals(quantiles, for_every_cell(shared.metadata[_SCALES])[table.cells])
        kwh = quantiles * table.scale[..., None] + table.centre[..., None]
        return ahead.hourly(widened(kwh, table.covariate_spread))


def _grow(features: np.ndarray, actual: np.ndarray, settings: Settings) -> list[lightgbm.Booster]:
    method_settings = settings.methods.lightgbm
    options = {
        "objective": "quantile",
        "learning_rate": method_settings.learning_rate,
        "min_data_in_leaf": 100,
        "max_bin": 63,
    }
    options |= {"seed": settings.seed, "deterministic": True, "force_col_wise": True, "verbose": -1}

    def grow(level: float, labels: np.ndarray, trees: int, leaves: int) -> lightgbm.Booster:
        data = lightgbm.Dataset(features, labels)
        return lightgbm.train(options | {"alpha": level, "num_leaves": leaves}, data, max(trees, 1))

    median = grow(0.5, actual, method_settings.trees, method_settings.leaves)
    errors = actual - np.asarray(median.predict(features))
    return [
        median if level == 0.5 else grow(level, errors, method_settings.trees // 4, method_settings.leaves // 2 + 1)
        for level in LEVELS
    ]


def _predict(boosters: list[lightgbm.Booster], features: np.ndarray) -> np.ndarray:
    # A model that was trained without covariates lacks the last feature, and one that is given none has it as 0.
    wanted = boosters[0].num_feature()
    features = np.pad(features[:, :wanted], ((0, 0), (0, max(wanted - features.shape[1], 0))))
    predicted = np.column_stack([np.asarray(booster.predict(features)) for booster in boosters])
    return np.sort(np.where(np.arange(len(LEVELS)) == MEDIAN, 0, predicted) + predicted[:, [MEDIAN]], axis=1)


def _table(days: LocalDays, rows: np.ndarray, origins: np.ndarray, day: np.ndarray, shown: np.ndarray) -> FeatureTable:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # The mean of nothing is NaN, as wanted.
        return _features(days, rows, origins, day, shown)


def _covariate_effects(days: LocalDays, load: np.ndarray) -> CovariateEffects:
    measured = days.fold(days.portfolio.measured, days.portfolio.calendar_rows) == 1
    places, sites, calendars = places_of(days)
    drivers, _ = weather_drivers(days, sites, calendars)
    size = np.nan_to_num(np.nanmean(np.abs(load), axis=(1, 2), keepdims=True)) + 1e-9
    effects = covariate_effects(days, np.nan_to_num(load) / size, measured & np.isfinite(load), places, drivers)
    return CovariateEffects(effects.effect * size, effects.spread * size)


def _features(
    days: LocalDays, rows: np.ndarray, origins: np.ndarray, day: np.ndarray, shown: np.ndarray
) -> FeatureTable:
    portfolio = days.portfolio
    calendars, clock = portfolio.calendar_rows[rows], np.arange(24)
    context = ((origins - 1) // 24)[:, None] + np.arange(1 - _CONTEXT_DAYS, 1)
    age = origins[:, None, None] - (context[..., None] * 24 + clock)
    load = days.fold(portfolio.load, portfolio.calendar_rows)
    effect = spread = np.zeros((len(rows), 1), np.float32)
    if portfolio.covariates:
        effects = _covariate_effects(days, load)
        load, effect, spread = load - effects.effect, effects.effect[rows, day], effects.spread[rows, day]
    load = load[rows[:, None], context]
    load[(age <= 0) | (age > 24 * shown[:, None, None])] = np.nan
    level = np.nanmean(load, axis=(1, 2))[:, None]
    scale = np.nanstd(load, axis=(1, 2))[:, None] + 0.03 * np.abs(level) + 1e-6
    load = (load - level[..., None]) / scale[..., None]
    day_off = days.day_off[calendars[:, None], np.column_stack([context, day])]
    alike = np.where((day_off[:, :-1] == day_off[:, -1:])[..., None], load, np.nan)
    weekday = np.where(((day[:, None] - context) % 7 == 0)[..., None], load, np.nan)
    newest, profile = latest(load), same_kind_of_day(load, day_off, _CONTEXT_DAYS)
    base = np.nan_to_num(np.where(np.isnan(profile), newest, profile))
    surprise = load[:, -1] - same_kind_of_day(load[:, :-1], day_off, _CONTEXT_DAYS - 1)
    temperature = days.fold(portfolio.weather["air_temperature_c"][portfolio.site_rows], portfolio.calendar_rows)
    ahead = temperature[rows, day]
    before = np.where(np.isnan(load), np.nan, temperature[rows[:, None], context])
    warming = ahead - same_kind_of_day(before, day_off, _CONTEXT_DAYS)
    lead, history = day[:, None] * 24 + clock - origins[:, None], np.isfinite(load).any(-1).sum(1, keepdims=True)
    loads = [newest, latest(alike), latest(weekday), np.nanmean(weekday, 1), np.nanmean(alike, 1), np.nanmin(load, 1)]
    loads += [np.nanmean(load[:, -7:], 1), np.roll(base, 1, 1), np.roll(base, -1, 1), np.nanmedian(load, 1)]
    columns = [
        *(values - base for values in loads),
        *(base, np.nanstd(alike, 1), np.nanstd(load[:, -7:], 1), level / scale, np.isnan(profile)),
        *(np.nanmean(surprise, 1)[:, None], np.nanmean(np.abs(surprise), 1)[:, None]),
        np.take_along_axis(newest - base, ((origins - 1) % 24)[:, None], axis=1),
        *(ahead, warming, ahead - latest(before), ahead.mean(1)[:, None], warming.mean(1)[:, None]),
        *(clock, lead, history, days.weekday[day, None], days.holiday[calendars, day, None], day_off[:, -2:-1]),
        day_off[:, -1:],
        *([effect / scale] if portfolio.covariates else []),
    ]
    features = np.stack([np.broadcast_to(column, lead.shape) for column in columns], axis=-1, dtype=np.float32)
    centre = level + base * scale + effect
    return FeatureTable(features.reshape(-1, len(columns)), centre, scale, lead, cell_of(lead, history), spread)


METHOD = LightGbm()
