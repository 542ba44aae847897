"""Each series' recent errors as normal scores, which tell how errors move together across meters and steps.

They are the errors of a simple forecast, a mean of recent days of the same kind that is corrected for the weather. So
they are there on a lake's first day, and cost the same whatever the method.
"""

import numpy as np
import pandas as pd

from loadkin.features.days import LocalDays
from loadkin.features.drivers import DRIVERS, places_of, weather_drivers
from loadkin.features.portfolio import Portfolio

_HALF_LIFE_DAYS = 5
_NEWEST_DAY = 2  # A forecast for tomorrow has not seen today.
_UNLIKE = 1e-4  # The weight of a day of another kind, or a newer one. It tells only where there is no other.
_RIDGE = 0.02
_DAYS_TO_CENTRE = 4  # With few days, a lasting error is more likely real than the load's skew.


def recent_errors(portfolio: Portfolio, rows: np.ndarray) -> np.ndarray:
    """[rows, steps before the issue time], NaN where there is no valid reading or none before it."""
    days, calendars = LocalDays.of(portfolio), portfolio.calendar_rows[rows]
    load = step_loads(portfolio, rows, np.where(portfolio.measured[rows], portfolio.load[rows], np.nan))
    folded = np.stack([days.fold(load[..., step], calendars) for step in range(load.shape[-1])], axis=-1)
    place_of, sites, place_calendars = places_of(days)
    used, places = np.unique(place_of[rows], return_inverse=True)
    drivers, errors = weather_drivers(days, sites[used], place_calendars[used])[0], np.empty(load.shape, np.float32)
    for place, calendar in enumerate(place_calendars[used]):
        in_place, weights = places == place, _weights(days.day_off[calendar])
        weather = _less_recent_days(drivers[[place]], weights)[0].swapaxes(1, 2).reshape(-1, len(DRIVERS))
        residuals = _less_recent_days(folded[in_place], weights).reshape(in_place.sum(), len(weather), -1)
        residuals = _less_weather(residuals, np.nan_to_num(weather)).reshape(folded[in_place].shape)
        errors[in_place] = _by_clock_hour(residuals).reshape(in_place.sum(), len(weather), -1)[
            :, days.slots[calendar, : portfolio.now]
        ]
    return _normal_scores(errors.reshape(len(rows), -1), 24 * load.shape[-1])


def step_loads(portfolio: Portfolio, rows: np.ndarray, hourly: np.ndarray) -> np.ndarray:
    """Splits `hourly`, the last hours' load, into [rows, hours, steps]: as measured, or else evenly."""
    if portfolio.step_load is None:
        return hourly[..., None]
    steps = portfolio.step_load[rows, -hourly.shape[1] :]
    return np.where(np.isnan(steps + hourly[..., None]), hourly[..., None] / steps.shape[-1], steps)


def _weights(day_off: np.ndarray) -> np.ndarray:
    """[days, days] the weight of each earlier day in the simple forecast of a day."""
    age = np.subtract.outer(*[np.arange(len(day_off))] * 2)
    alike = np.equal.outer(day_off, day_off) & (age >= _NEWEST_DAY)
    return ((age > 0) * np.where(alike, 1, _UNLIKE) * 0.5 ** (age.clip(min=0) / _HALF_LIFE_DAYS)).astype(np.float32)


def _less_recent_days(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtracts from [rows, days, ...] each day's weighted mean of the days before it."""
    flat = values.reshape(*values.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        usual = weights @ np.nan_to_num(flat) / (weights @ np.isfinite(flat).astype(np.float32))
    return np.asarray(flat - usual).reshape(values.shape)


def _less_weather(residuals: np.ndarray, weather: np.ndarray) -> np.ndarray:
    """[rows, hours, steps], less what a ridge regression on [hours, drivers] explains.

    Each row has matrix products of its own. Rounding could otherwise depend on the other rows, and change ranks.
    """
    hourly = np.ascontiguousarray(residuals.mean(axis=-1))[:, None]
    products = (weather[:, :, None] * weather[:, None]).reshape(len(weather), -1)
    gram = (np.isfinite(hourly) @ products).reshape(len(hourly), len(DRIVERS), -1)
    ridge = (_RIDGE * np.trace(gram, axis1=1, axis2=2) + 3)[:, None, None] * np.eye(len(DRIVERS))
    slopes = np.linalg.solve(gram + ridge, (np.nan_to_num(hourly) @ weather).swapaxes(1, 2))
    return np.asarray(residuals - weather @ slopes)


def _by_clock_hour(residuals: np.ndarray) -> np.ndarray:
    """Divides residuals of [rows, days, 24, steps] by their usual size at that clock hour."""
    sums, counts = np.nansum(np.abs(residuals), axis=(1, 3)), np.isfinite(residuals).sum(axis=(1, 3))
    overall = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True).clip(min=1)
    return np.asarray(residuals / ((sums + 3 * overall) / (counts + 3) + 1e-12)[:, None, :, None])


def _normal_scores(errors: np.ndarray, steps_a_day: int) -> np.ndarray:
    """Returns normal scores by rank, so that a spike counts for no more than any other rare error.

    Equal errors get one score.
    """
    from scipy.special import ndtri  # It is slow to load, and many backtests have no totals.

    known = np.isfinite(errors).sum(axis=1, keepdims=True)
    scores = ndtri((pd.DataFrame(errors.T).rank().to_numpy().T - 0.5) / known.clip(min=1))
    of_zero = ndtri(
        ((errors < 0).sum(axis=1, keepdims=True) + (errors == 0).sum(axis=1, keepdims=True) / 2 + 1) / (known + 2)
    )
    return np.asarray(scores - of_zero * _DAYS_TO_CENTRE / (_DAYS_TO_CENTRE + known / steps_a_day), np.float32)
