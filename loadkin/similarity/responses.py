"""The weather sensitivity of established series, hour by hour, for the table `weather_responses`."""

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.features.drivers import places_of, weather_drivers
from loadkin.features.portfolio import Portfolio
from loadkin.features.sensitivity import MIN_DAYS, changes, sensitivities
from loadkin.schemas.table import SeriesKey


def weather_responses(portfolio: Portfolio) -> dict[SeriesKey, np.ndarray]:
    """[drivers * 24] kWh for each unit of each driver, for the series that have enough days with weather."""
    days = LocalDays.of(portfolio)
    place_of, sites, calendars = places_of(days)
    drivers, weather_known = weather_drivers(days, sites, calendars)
    responses = {}
    for place in np.flatnonzero(weather_known.any(axis=(1, 2))):
        rows = np.flatnonzero(place_of == place)
        load = np.where(portfolio.measured[rows], portfolio.load[rows], np.nan)
        load = days.fold(load, portfolio.calendar_rows[rows])
        valid = np.isfinite(load)
        size = np.abs(np.nan_to_num(load, copy=False)).sum(axis=(1, 2)) / np.maximum(valid.sum(axis=(1, 2)), 1)
        load /= np.where(size > 0, size, 1)[:, None, None].astype(np.float32)
        lags = changes(load, valid & weather_known[place], drivers[place], days.day_off[calendars[place]])
        slopes, counted = next(sensitivities(lags, [load.shape[1]]))
        for row, kwh in zip(
            rows[counted > MIN_DAYS], (slopes.reshape(len(rows), -1) * size[:, None])[counted > MIN_DAYS], strict=True
        ):
            responses[portfolio.keys[row]] = kwh.astype(np.float32)
    return responses
