"""What the covariates add to each series' load, fitted on its own history.

Each covariate gets the same few regressors, and all are fitted together and beside the weather. So their number, their
order and their units do not matter. An effect that could be chance is left out.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.features.sensitivity import Changes, changes, sensitivities

_HOURS_BEFORE, _HOURS_AFTER = 3, 2  # Load that a price moves comes back in the hours around it.
_RIDGE_TO_THE_MEAN_HOUR = 300
_CHANCE = 20.0  # The Wald statistic that noise seldom passes, with four regressors and each day in four changes.
_HOURS_THAT_MOVE_TOGETHER = 6
_FEW_DAYS = 8  # With about this many, the errors of a fit are half as large as those of its forecasts.


@dataclass(frozen=True)
class CovariateEffects:
    """Both are [series, days, 24], in the unit of the load."""

    effect: np.ndarray
    """Against each covariate's median. Where a covariate is unknown, its usual value at that hour stands in."""
    spread: np.ndarray
    """The standard deviation of the effect of those that are unknown."""


def covariate_effects(
    days: LocalDays, load: np.ndarray, valid: np.ndarray, places: np.ndarray, drivers: np.ndarray
) -> CovariateEffects:
    """`load` and `valid` are [series, days, 24]; `places` gives each series' row of the weather `drivers`."""
    portfolio, effects = days.portfolio, CovariateEffects(*np.zeros((2, *load.shape), np.float32))
    covariates = [portfolio.covariates[name] for name in sorted(portfolio.covariates)]
    sources = np.column_stack([places, *(covariate.rows for covariate in covariates)])
    distinct, source_of = np.unique(sources, axis=0, return_inverse=True)
    for number, (place, *variants) in enumerate(distinct):
        rows = np.flatnonzero(source_of.ravel() == number)
        calendar = portfolio.calendar_rows[rows[:1]]
        day_off, past = days.day_off[calendar[0]], np.arange(load.shape[1]) * 24 < days.issue_slots[calendar[0]]
        hourly = [covariate.values[variant] for covariate, variant in zip(covariates, variants, strict=True)]
        given = [days.fold(values[None], calendar)[0] for values in hourly if _can_serve(values, portfolio.now)]
        if not given:
            continue
        regressors = np.stack([_regressors(values, past, day_off) for values in given], axis=1)  # [days, given, 4, 24]
        together = np.concatenate([regressors.reshape(len(past), -1, 24), drivers[place]], axis=1)
        lags = changes(load[rows], valid[rows], together, day_off)
        slopes, counted = next(sensitivities(lags, [len(past)], _RIDGE_TO_THE_MEAN_HOUR))
        for column, values in enumerate(given):
            columns = slice(column * regressors.shape[2], (column + 1) * regressors.shape[2])
            trusted = slopes[:, columns] * _trust(lags, slopes, columns, counted)[:, None, None]
            effect = np.einsum("srh,drh->sdh", trusted.astype(np.float32), regressors[:, column])
            known = np.isfinite(values)
            effects.effect[rows] += effect
            effects.spread[rows] += ~known * effect[:, past & known.any(axis=1)].var(axis=1, keepdims=True)
    return CovariateEffects(effects.effect, np.sqrt(effects.spread))


def _can_serve(values: np.ndarray, now: int) -> bool:
    """A covariate must have varied, and be known for some of the horizon if there is one."""
    past = values[:now][np.isfinite(values[:now])]
    return bool(len(past) and np.ptp(past) > 0 and (now == len(values) or np.isfinite(values[now:]).any()))


def _regressors(values: np.ndarray, past: np.ndarray, day_off: np.ndarray) -> np.ndarray:
    """Maps [days, 24] to [days, 4, 24]: the parts above and below the median, and the hours before and after."""
    seen = values[past][np.isfinite(values[past])].astype(np.float64)
    standard = (values.clip(2 * seen.min() - seen.max(), 2 * seen.max() - seen.min()) - np.median(seen)) / seen.std()
    for kind in (day_off, ~day_off):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # An hour may never have been known.
            usual = np.nan_to_num(np.nanmedian(standard[past & kind][-28:], axis=0))
        standard[kind] = np.where(np.isnan(standard[kind]), usual, standard[kind])
    before, after = (
        np.mean([np.roll(standard, sign * hours) for hours in range(1, reach + 1)], axis=0) - standard
        for sign, reach in ((1, _HOURS_BEFORE), (-1, _HOURS_AFTER))
    )
    return np.stack([np.maximum(standard, 0), np.minimum(standard, 0), before, after], axis=1).astype(np.float32)


def _trust(lags: list[Changes], slopes: np.ndarray, columns: slice, days: np.ndarray) -> np.ndarray:
    """[series] from 0 to 1, by how far the changes that these columns explain exceed what chance would."""
    explained, by_day, by_hour = np.zeros((3, len(slopes)))
    mean_hour = slopes.mean(axis=-1).astype(np.float32)  # A slope for each hour would explain more by chance.
    for lag in lags:
        fitted = mean_hour[..., columns] @ lag.regressors[..., columns].swapaxes(1, 2) * lag.counts
        scores = fitted * (lag.load - mean_hour @ lag.regressors.swapaxes(1, 2))
        explained += (np.square(fitted) + scores).sum(axis=(0, 2))
        by_day += np.square(scores.sum(axis=0)).sum(axis=1)
        by_hour += np.square(scores).sum(axis=(0, 2))
    variance = np.maximum(by_day, _HOURS_THAT_MOVE_TOGETHER * by_hour / 2) * (1 + _FEW_DAYS / np.maximum(days, 1))
    return np.asarray((1 - _CHANCE * variance / (np.square(explained.clip(min=0)) + 1e-30)).clip(min=0))
