"""Weather as it came, made hourly."""

import numpy as np
import pandas as pd

from loadkin.schemas.source import WEATHER_VARIABLES

PLAUSIBLE = {
    "air_temperature_c": (-90.0, 60.0),
    "dew_point_c": (-90.0, 40.0),
    "relative_humidity_pct": (0.0, 105.0),
    "pressure_hpa": (450.0, 1100.0),
    "wind_speed_m_s": (0.0, 90.0),
    "ghi_w_m2": (-20.0, 1600.0),
}
"""Just beyond what stations record, sensor offsets included; marks for missing, such as -99 and 999, fall outside."""

CARRIED_HOURS = 3  # Bridges a station that reports every three hours.
_INTERPOLATED_HOURS = 5  # Bridges a forecast in steps of six hours.
REACH_HOURS = max(CARRIED_HOURS, _INTERPOLATED_HOURS) + 1
"""How far from an hour the rows that go into it can lie."""

_HOUR = pd.Timedelta(hours=1)
_KEY = ["site_id", "issued_at", "interval_start"]


def hourly_weather(readings: pd.DataFrame, data_end: pd.Timestamp) -> pd.DataFrame:
    """Rows of `clean_weather`.

    An observation is carried forward over a gap, since a line to the next would let later weather alter earlier
    hours. A forecast is known whole when it is issued, so it is interpolated.
    """
    plausible = {name: readings[name].where(readings[name].between(*PLAUSIBLE[name])) for name in WEATHER_VARIABLES}
    rows = readings.assign(interval_start=readings.timestamp.dt.floor("h"), **plausible)
    hours = rows.groupby(_KEY, dropna=False)[WEATHER_VARIABLES].mean().reset_index()
    hours["source"] = hours.groupby(_KEY[:2], dropna=False).ngroup()
    fills = [_fills(hours.dropna(subset=name), name, data_end) for name in WEATHER_VARIABLES if hours[name].count()]
    hours = pd.concat([hours.assign(carried=False), *(fill for fill in fills if len(fill))])
    merged = hours.groupby(_KEY, dropna=False).agg({**dict.fromkeys(WEATHER_VARIABLES, "first"), "carried": "any"})
    merged = merged.dropna(subset=WEATHER_VARIABLES, how="all").reset_index()
    return merged.assign(flag=np.where(merged.carried, "filled", "measured"))


def _fills(known: pd.DataFrame, name: str, data_end: pd.Timestamp) -> pd.DataFrame:
    """Values for the hours that follow each known one. `known` is sorted by source and time."""
    following = known.groupby("source")[["interval_start", name]].shift(-1)
    missing = ((following.interval_start - known.interval_start) / _HOUR - 1).to_numpy(float)  # NaN after the last.
    observed = known.issued_at.isna().to_numpy()
    # An observation is not carried on into the hours to be forecast, where it would pass for observed weather.
    near = missing <= CARRIED_HOURS
    room = np.where(near, missing, np.clip((data_end - known.interval_start) / _HOUR - 1, 0, CARRIED_HOURS))
    counts = np.where(observed, room, np.where(missing <= _INTERPOLATED_HOURS, missing, 0)).astype(np.int64)
    rows = np.repeat(np.arange(len(known)), counts)
    steps = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    slope = np.where(observed, 0, (following[name] - known[name]).to_numpy(float) / (missing + 1))
    fills = known.iloc[rows][[*_KEY, name]].assign(carried=name == "air_temperature_c")
    fills["interval_start"] += steps.astype("timedelta64[h]")
    fills[name] += slope[rows] * steps
    return fills
