"""How unlike its earlier days each day of a series is: the distance to each, over the usual distance to the nearest.

A vacation day is like a weekend, and a second cold spell like the first, so they are near. A wrong multiplier or clock,
or another meter's readings, are like no earlier day, even where they lie within the error of the expected load.
"""

import numpy as np

_LEAST_LAG, _MOST_LAG = 2, 59  # The days before a day that it is compared with. A change may have begun the day before.
_LINEAR_SHARE = 0.1  # Hours are compared by their ratio, but those below this share of the mean load by difference.
_SHARED_HOURS = 0.8  # Of a day's readings, the share that an earlier day must have too.
_OTHER_KIND_FACTOR = 1.5  # A working day that is like a day off, or the reverse, is somewhat further from it.
_OTHER_WEATHER_SHARE = 0.05  # So, for each °C, is a frosty day that is like a mild one, as when load is shed.
_USUAL_QUANTILE, _LEAST_DISTANCE = 0.85, 0.01
_FIRST_USUAL_DAY = 7  # Until every weekday has been seen, distances are larger than usual.


def day_distances(
    load: np.ndarray, day_off: np.ndarray, special: np.ndarray, degrees: np.ndarray, newest_days: np.ndarray
) -> np.ndarray:
    """Maps [series, days, 24] to [series, days, start]: the distance of each day to the nearest one before a change
    that starts on that day, or 0 if there is none to compare it with.

    `degrees` are each day's degrees of cold less those of heat. Each series' newest day stands for the 24 hours up to
    its last reading.
    """
    (series, days, _), present = load.shape, np.isfinite(load)
    rows, numbers, marks, hours = np.arange(series), np.arange(days), present.astype(np.float32), present.sum(axis=2)
    size = np.fmax(np.abs(load), 0).sum(axis=(1, 2)) / np.maximum(hours.sum(axis=1), 1)
    scaled = np.arcsinh(load / (_LINEAR_SHARE * size + 1e-9).astype(np.float32)[:, None, None])
    sums, shared = np.zeros((series, days, days), np.float32), marks @ marks.transpose(0, 2, 1)
    for lag in range(_LEAST_LAG, min(_MOST_LAG + 1, days)):
        sums[:, numbers[lag:], numbers[:-lag]] = _summed_gaps(scaled[:, lag:], scaled[:, :-lag])

    end = 24 * days - present.reshape(series, -1)[:, ::-1].argmax(axis=1)
    end = np.where(end > 24 * (newest_days + 2), 24 * (newest_days + 1), end)  # Stray readings do not count.
    slots = (end[:, None] - 24 * np.maximum(newest_days[:, None] - numbers, 0))[..., None] + np.arange(-24, 0)
    windows = np.where(slots >= 0, scaled.reshape(series, -1)[rows[:, None, None], np.maximum(slots, 0)], np.nan)
    newest, known = (rows, newest_days), np.isfinite(windows)
    sums[newest] = _summed_gaps(windows, windows[:, -1:])
    shared[newest], hours[newest] = (known & known[:, -1:]).sum(axis=2), known[:, -1].sum(axis=1)

    lags = numbers[:, None] - numbers
    compared = (shared >= np.maximum(_SHARED_HOURS * hours, 1)[..., None]) & (lags >= _LEAST_LAG) & (lags <= _MOST_LAG)
    sums /= np.where(compared, shared, np.nan)
    np.multiply(sums, _OTHER_KIND_FACTOR, sums, where=(day_off[..., None] != day_off[:, None]) & ~special[..., None])
    sums *= 1 + _OTHER_WEATHER_SHARE * np.fmax(np.abs(degrees[..., None] - degrees[:, None]), 0)
    nearest = np.full_like(sums, np.nan)
    np.fmin.accumulate(sums[..., :-_LEAST_LAG], axis=2, out=nearest[..., _LEAST_LAG:])

    age = np.logical_or.accumulate(hours > 0, axis=1).cumsum(axis=1)
    counts = (hours >= _SHARED_HOURS * 24) & (age > _FIRST_USUAL_DAY)
    usual = np.sort(np.where(counts[:, None] & (lags > 0), nearest[:, None, :, -1], np.nan), axis=2)
    places = np.rint(_USUAL_QUANTILE * np.maximum(np.isfinite(usual).sum(axis=2) - 1, 0)).astype(int)
    nearest /= usual[rows[:, None], numbers, places][:, None] + _LEAST_DISTANCE
    return np.asarray(np.fmax(nearest, 0))


def _summed_gaps(days: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = days - others
    return np.asarray(np.einsum("...h->...", np.fmax(np.abs(gaps, out=gaps), 0, out=gaps)))
