"""How unlike its earlier days each day of a series is: the distance to each, over the usual distance to the nearest.

A vacation day is like a weekend, and a second cold spell like the first, so they are near. A wrong multiplier or clock,
or another meter's readings, are like no earlier day, even where they lie within the error of the expected load.
"""

import numpy as np

_LINEAR_SHARE = 0.2  # Hours are compared by their ratio, but those below this share of the mean load by difference.
_SHARED_HOURS = 0.8  # Of a day's readings, the share that an earlier day must have too.
_LEAST_LAG_DAYS = 2  # A change may have begun on the day before.
_OTHER_KIND_FACTOR = 1.5  # A working day that is like a day off, or the reverse, is somewhat further from it.
_OTHER_WEATHER_SHARE = 0.05  # So, for each °C, is a frosty day that is like a mild one, as when load is shed.
_USUAL_QUANTILE, _LEAST_DISTANCE = 0.85, 0.01
_FIRST_USUAL_DAY = 7  # Until every weekday has been seen, distances are larger than usual.


def day_distances(
    load: np.ndarray, day_off: np.ndarray, special: np.ndarray, degrees: np.ndarray, newest_days: np.ndarray
) -> np.ndarray:
    """Maps [series, days, 24] to [series, days, earlier days], NaN where two days cannot be compared.

    `degrees` are each day's degrees of cold less those of heat.
    Each series' newest day stands for the 24 hours up to its last reading.
    """
    (series, days, _), present = load.shape, np.isfinite(load)
    size = np.nansum(np.abs(load), axis=(1, 2)) / np.maximum(present.sum(axis=(1, 2)), 1)
    scaled = np.arcsinh(load / (_LINEAR_SHARE * size + 1e-9).astype(np.float32)[:, None, None])
    rows, marks = np.arange(series), present.astype(np.float32)
    sums, shared = np.full((series, days, days), np.nan, np.float32), marks @ marks.transpose(0, 2, 1)
    for lag in range(_LEAST_LAG_DAYS, days):  # Each lag fills one diagonal.
        sums.reshape(series, -1)[:, lag * days :: days + 1] = _summed_gaps(scaled[:, lag:], scaled[:, :-lag])

    last_hours = 24 * (days - newest_days) - present.reshape(series, -1)[:, ::-1].argmax(axis=1)
    hourly = np.pad(scaled.reshape(series, -1), ((0, 0), (24, 24)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(hourly, 24 * days, axis=1)[rows, np.minimum(last_hours, 48)]
    windows, newest = windows.reshape(load.shape), (rows, newest_days)
    sums[newest] = np.where(np.isnan(sums[newest]), np.nan, _summed_gaps(windows, windows[newest][:, None]))
    shared[newest] = (np.isfinite(windows) & np.isfinite(windows[newest][:, None])).sum(axis=2)

    hours = shared.diagonal(axis1=1, axis2=2)
    sums /= np.where(shared >= np.maximum(_SHARED_HOURS * hours, 1)[..., None], shared, np.nan)
    np.multiply(sums, _OTHER_KIND_FACTOR, sums, where=(day_off[..., None] != day_off[:, None]) & ~special[..., None])
    sums *= 1 + _OTHER_WEATHER_SHARE * np.fmax(np.abs(degrees[..., None] - degrees[:, None]), 0)
    age = np.logical_or.accumulate(hours > 0, axis=1).cumsum(axis=1)
    counts = (hours >= _SHARED_HOURS * 24) & (age > _FIRST_USUAL_DAY)
    sums /= _quantile_so_far(np.where(counts, np.fmin.reduce(sums, axis=2), np.nan))[..., None] + _LEAST_DISTANCE
    return sums


def _summed_gaps(days: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = days - others
    return np.asarray(np.einsum("sdh->sd", np.fmax(np.abs(gaps, out=gaps), 0, out=gaps)))


def _quantile_so_far(daily: np.ndarray) -> np.ndarray:
    """Returns [series, days] the usual quantile of the days before each, passing over NaN."""
    earlier = np.sort(np.where(np.tri(daily.shape[1], k=-1, dtype=bool), daily[:, None], np.nan), axis=2)
    counts = np.isfinite(daily).cumsum(axis=1) - np.isfinite(daily)
    places = np.rint(_USUAL_QUANTILE * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(earlier, places[..., None], axis=2)[..., 0]
