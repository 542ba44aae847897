"""How an established series' load answers to the weather, hour by hour. A donor lends that to a young meter."""

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.features.drivers import places_of, weather_drivers
from loadkin.features.portfolio import Portfolio
from loadkin.schemas.table import SeriesKey

_MIN_DAYS = 50
# Ridge penalties over a series' own noise, so that an erratic home's answer is mostly shrunk away.
_RIDGE_TO_ZERO = 30
_RIDGE_TO_ITS_MEAN = 120
_LEAST_NOISE = 0.005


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
        sound = np.isfinite(load)
        size = np.abs(np.nan_to_num(load, copy=False)).sum(axis=(1, 2)) / np.maximum(sound.sum(axis=(1, 2)), 1)
        load /= np.where(size > 0, size, 1)[:, None, None].astype(np.float32)
        slopes, counted = _regress(load, sound & weather_known[place], drivers[place], days.day_off[calendars[place]])
        for row, kwh in zip(rows[counted > _MIN_DAYS], (slopes * size[:, None])[counted > _MIN_DAYS], strict=True):
            responses[portfolio.keys[row]] = kwh.astype(np.float32)
    return responses


def _regress(
    load: np.ndarray, sound: np.ndarray, drivers: np.ndarray, day_off: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the series of one place, the slopes [series, drivers * 24] and the number of days that they rest on.

    `load` and `sound` are [series, days, 24] and `drivers` is [days, drivers, 24]. The regression is on changes
    since the day and the week before, so that what merely goes with the season, such as a school's terms, drops out.
    """
    series, count = len(load), drivers.shape[1]
    load, sound, drivers = (np.ascontiguousarray(np.moveaxis(values, 2, 0)) for values in (load, sound, drivers))
    gram, cross = np.zeros((24, series, count * count)), np.zeros((24, series, count))
    days, squares = np.zeros(series), np.zeros(series)
    for lag in (1, 7):
        paired = (sound[..., lag:] & sound[..., :-lag] & (day_off[lag:] == day_off[:-lag])).astype(np.float32)
        x, y = drivers[:, lag:] - drivers[:, :-lag], (load[..., lag:] - load[..., :-lag]) * paired
        gram += paired @ (x[..., None] * x[..., None, :]).reshape(24, -1, count * count)
        cross += y @ x
        days += paired.sum(axis=(0, 2)) / 48
        squares += np.square(y).sum(axis=(0, 2)) / 48
    gram, cross = _with_adjacent_hours(gram).reshape(24, series, count, count), _with_adjacent_hours(cross)[..., None]
    noise = (squares / np.maximum(days, 1) + _LEAST_NOISE)[:, None, None]
    ridge = noise * np.eye(count)
    mean = np.linalg.solve(gram.mean(axis=0) + _RIDGE_TO_ZERO * ridge, cross.mean(axis=0))
    slopes = np.linalg.solve(gram + _RIDGE_TO_ITS_MEAN * ridge, cross + _RIDGE_TO_ITS_MEAN * noise * mean)
    return slopes[..., 0].transpose(1, 2, 0).reshape(series, -1), days


def _with_adjacent_hours(sums: np.ndarray) -> np.ndarray:
    return 0.5 * sums + 0.25 * (np.roll(sums, 1, axis=0) + np.roll(sums, -1, axis=0))
