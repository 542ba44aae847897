"""Splits an hourly forecast into half or quarter hours, as the series' own recent hours were split.

Each value that an hour may take is split as an analogue was: a past hour at the same clock time, on the same kind of
day, with a load near that value. So a ramp, a timer and a kettle each keep their shape, whatever the method.
"""

import numpy as np

from loadkin.evaluation.distributions import even_levels, quantiles_of, values_at
from loadkin.features.portfolio import Portfolio

_SAMPLES = 120
_ANALOGUES = 12
_LEAST_ALIKE = 4  # With fewer days of the same kind, days of either kind serve.
_MOST_SCALED = 1.5  # An analogue's unevenness grows with the load, but a large load is seldom all in one step.


def has_steps(portfolio: Portfolio, rows: np.ndarray) -> np.ndarray:
    """Which of these rows have recent readings as fine as the forecast interval."""
    return (
        np.ones(len(rows), bool) if portfolio.step_load is None else np.isfinite(portfolio.step_load[rows, :, 0]).any(1)
    )


def split_hours(portfolio: Portfolio, rows: np.ndarray, hourly: np.ndarray) -> np.ndarray:
    """Maps [rows, hours, quantiles + 1], the mean last, to [rows, steps, quantiles + 1]. With no analogue, evenly."""
    if portfolio.step_load is None:
        return hourly
    steps, now, calendar = portfolio.step_load.shape[-1], portfolio.now, portfolio.calendar
    split, kinds = np.repeat(hourly[:, :, None], steps, axis=2), 2 * calendar.hour + calendar.day_off
    for place in np.flatnonzero(has_steps(portfolio, rows) & np.isfinite(hourly).all(axis=(1, 2))):
        row, series_kinds = rows[place], kinds[portfolio.calendar_rows[rows[place]]]
        past = np.flatnonzero(np.isfinite(portfolio.step_load[row, :, 0]))
        load, values = portfolio.load[row, past], values_at(hourly[place, :, :-1], even_levels(_SAMPLES))
        analogues, has_analogue = _analogues(series_kinds[past], load, series_kinds[now:], values)
        uneven = (steps * portfolio.step_load[row, past] - load[:, None])[
            analogues[has_analogue]
        ]  # [hours, samples, steps]
        if sign := 1 if (load >= 0).all() else -1 if (load <= 0).all() else 0:
            scale = np.maximum(sign * values[has_analogue], 0) / np.maximum(sign * load[analogues[has_analogue]], 1e-9)
            uneven *= np.minimum(scale, _MOST_SCALED)[..., None]
        split[place, has_analogue, :, :-1] = quantiles_of((values[has_analogue, :, None] + uneven).swapaxes(1, 2))
        split[place, has_analogue, :, -1] += uneven.mean(axis=1)
    return split.reshape(len(rows), -1, hourly.shape[-1]) / steps


def _analogues(
    kinds: np.ndarray, load: np.ndarray, wanted: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[hours, samples] places among the past hours, and [hours] where there are any. A kind is 2 * hour + day off."""
    few = np.repeat((np.bincount(kinds, minlength=48).reshape(24, 2) < _LEAST_ALIKE).any(axis=1), 2)
    kinds, wanted = (np.where(few[array], array // 2 * 2, array) for array in (kinds, wanted))

    def sort_key(kind: np.ndarray, kwh: np.ndarray) -> np.ndarray:
        return np.asarray(kind + 0.9 * ((kwh - load.min()) / (np.ptp(load) + 1e-9)).clip(0, 1))

    order = np.argsort(keys := sort_key(kinds, load), kind="stable")
    first, end = (np.searchsorted(keys[order], wanted + side)[:, None] for side in (0, 1))
    count = np.minimum(end - first, _ANALOGUES)
    nearest = np.searchsorted(keys[order], sort_key(wanted[:, None], values))
    places = (nearest - count // 2).clip(first, end - count) + np.arange(values.shape[1]) % count.clip(min=1)
    return order[places.clip(max=len(order) - 1)], count[:, 0] > 0
