"""How unlike its earlier days each day of a series is: the distance to each, over the usual distance to the nearest.

A vacation day is like a weekend, and a second cold spell like the first, so they are near. A wrong multiplier or clock,
or another meter's readings, are like no earlier day, even where they lie within the error of the expected load.
"""

import numpy as np

LAGS = np.arange(2, 60)
"""How many days before a day lie those that it is compared with. A change may have begun on the day before."""

_LINEAR_SHARE = 0.2  # Hours are compared by their ratio, but those below this share of the mean load by difference.
_SHARED_HOURS = 0.8  # Of a day's readings, the share that an earlier day must have too.
_OTHER_KIND_FACTOR = 1.5  # A working day that is like a day off, or the reverse, is somewhat further from it.
_OTHER_WEATHER_SHARE = 0.05  # So, for each °C, is a frosty day that is like a mild one, as when load is shed.
_USUAL_QUANTILE, _LEAST_DISTANCE = 0.85, 0.01
_FIRST_USUAL_DAY = 7  # Until every weekday has been seen, distances are larger than usual.


def day_distances(
    load: np.ndarray, day_off: np.ndarray, special: np.ndarray, degrees: np.ndarray, newest_days: np.ndarray
) -> np.ndarray:
    """Maps [series, days, 24] to [series, days, `LAGS`], NaN where two days cannot be compared.

    `degrees` are each day's degrees of cold less those of heat. Each series' newest day stands for the 24 hours up to
    its last reading.
    """
    (series, days, _), present = load.shape, np.isfinite(load)
    size = np.nansum(np.abs(load), axis=(1, 2)) / np.maximum(present.sum(axis=(1, 2)), 1)
    scaled = np.arcsinh(load / (_LINEAR_SHARE * size + 1e-9).astype(np.float32)[:, None, None])
    rows, marks, hours = np.arange(series), present.astype(np.float32), present.sum(axis=2)
    sums, shared = np.zeros((2, series, days, len(LAGS)), np.float32)
    for place, lag in enumerate(LAGS[days > LAGS].tolist()):
        sums[:, lag:, place] = _summed_gaps(scaled[:, lag:], scaled[:, :-lag])
        shared[:, lag:, place] = np.einsum("sdh,sdh->sd", marks[:, lag:], marks[:, :-lag])

    end = 24 * days - present.reshape(series, -1)[:, ::-1].argmax(axis=1)
    end = np.where(end > 24 * (newest_days + 2), 24 * (newest_days + 1), end)  # Stray readings do not count.
    slots = end[:, None, None] - 24 * np.append(0, LAGS)[:, None] + np.arange(-24, 0)
    windows = np.where(slots >= 0, scaled.reshape(series, -1)[rows[:, None, None], np.maximum(slots, 0)], np.nan)
    newest, known = (rows, newest_days), np.isfinite(windows)
    sums[newest] = _summed_gaps(windows[:, 1:], windows[:, :1])
    shared[newest], hours[newest] = (known[:, 1:] & known[:, :1]).sum(axis=2), known[:, 0].sum(axis=1)

    sums /= np.where(shared >= np.maximum(_SHARED_HOURS * hours, 1)[..., None], shared, np.nan)
    other_kind = (day_off[..., None] != _earlier(day_off, LAGS)) & ~special[..., None]
    np.multiply(sums, _OTHER_KIND_FACTOR, sums, where=other_kind)
    sums *= 1 + _OTHER_WEATHER_SHARE * np.fmax(np.abs(degrees[..., None] - _earlier(degrees, LAGS)), 0)
    age = np.logical_or.accumulate(hours > 0, axis=1).cumsum(axis=1)
    counts = (hours >= _SHARED_HOURS * 24) & (age > _FIRST_USUAL_DAY)
    nearest = np.sort(_earlier(np.where(counts, np.fmin.reduce(sums, axis=2), np.nan), LAGS - 1), axis=2)
    places = np.rint(_USUAL_QUANTILE * np.maximum(np.isfinite(nearest).sum(axis=2, keepdims=True) - 1, 0))
    sums /= np.take_along_axis(nearest, places.astype(int), axis=2) + _LEAST_DISTANCE
    return np.asarray(sums)


def _summed_gaps(days: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = days - others
    return np.asarray(np.einsum("sdh->sd", np.fmax(np.abs(gaps, out=gaps), 0, out=gaps)))


def _earlier(daily: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Maps [series, days] to [series, days, lags], NaN before the first day."""
    padded = np.hstack([np.full((len(daily), lags[-1]), np.nan, np.float32), daily])
    return np.asarray(padded[:, np.arange(daily.shape[1])[:, None] + lags[-1] - lags])
