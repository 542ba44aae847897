"""Load that leaves its range and stays out, as after a wrong multiplier or with a current clamp put on backwards."""

import numpy as np
import pandas as pd

from loadkin.text import day_text

_LEAST_FACTOR = 5
_HOURS_BEFORE, _HOURS_AFTER = 7 * 24, 24  # A whole week shows the range, weekend included.


def find_shifts(load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For [series, hours]: the first hour of each one's shift, or -1, and its mean since then over its mean before.

    Every hour since lies outside the range of those before. Zeros do not count, as they have a rule of their own.
    """
    load = np.where(load == 0, np.nan, load).astype(np.float64)
    hours_before, mean_before, least_before, most_before = (own[:, :-1] for own in _so_far(load))
    hours, mean, least, most = (own[:, -2::-1] for own in _so_far(load[:, ::-1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = mean / mean_before
    turned = ((least_before > 0) & (most < 0)) | ((most_before < 0) & (least > 0))
    scaled = (np.abs(factor) >= _LEAST_FACTOR) | (np.abs(factor) <= 1 / _LEAST_FACTOR)
    shifted = (turned | scaled) & ((least > most_before) | (most < least_before)) & np.isfinite(load[:, 1:])
    shifted &= (hours_before >= _HOURS_BEFORE) & (hours >= _HOURS_AFTER)
    first, found = shifted.argmax(axis=1), shifted.any(axis=1)
    return np.where(found, first + 1, -1), np.where(found, factor[np.arange(len(load)), first], np.nan)


def describe_shifts(load: np.ndarray, times: pd.DatetimeIndex) -> list[str]:
    """For each series, its shift in words, or nothing."""
    return [
        f"{_change(factor)} on {day_text(times[hour])}" if hour >= 0 else ""
        for hour, factor in zip(*find_shifts(load), strict=True)
    ]


def _change(factor: float) -> str:
    if factor < 0:
        return "changed its sign"
    return f"rose {factor:,.0f}-fold" if factor > 1 else f"fell {1 / factor:,.0f}-fold"


def _so_far(load: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each [series, hours]: the number, mean, least and most of the values up to each hour."""
    hours = np.isfinite(load).cumsum(axis=1)
    mean = np.nancumsum(load, axis=1) / np.maximum(hours, 1)
    return hours, mean, np.fmin.accumulate(load, axis=1), np.fmax.accumulate(load, axis=1)
