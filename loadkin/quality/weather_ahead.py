"""Whether the weather of the hours to forecast fits that of the last days."""

from dataclasses import replace

import numpy as np

from loadkin.features.portfolio import Portfolio

LAST_DAYS_HOURS = 72
MOST_CHANGE_C = 18  # Few cold snaps are as sharp, and °F read as °C is further out than this down to -17 °C.


def change_ahead_c(portfolio: Portfolio) -> np.ndarray:
    """Returns [sites] by how much the first days ahead are warmer than the last days; NaN if either is unknown."""
    past, ahead = np.split(portfolio.weather["air_temperature_c"], [portfolio.now], axis=1)
    return _mean(ahead[:, :LAST_DAYS_HOURS]) - _mean(past[:, -LAST_DAYS_HOURS:])


def without_fahrenheit(portfolio: Portfolio) -> Portfolio:
    """Takes the weather ahead from the sites where it is far too warm. A forecast that is far too cold may be right."""
    too_warm = change_ahead_c(portfolio) > MOST_CHANGE_C
    if not too_warm.any():
        return portfolio
    hidden = too_warm[:, None] & (np.arange(len(portfolio.times)) >= portfolio.now)
    weather = {variable: np.where(hidden, np.nan, values) for variable, values in portfolio.weather.items()}
    return replace(portfolio, weather=weather, weather_sources=np.where(too_warm, "none", portfolio.weather_sources))


def _mean(hourly: np.ndarray) -> np.ndarray:
    hours = np.isfinite(hourly).sum(axis=1)
    return np.asarray(np.nansum(hourly, axis=1) / np.where(hours > 0, hours, np.nan))
