"""Weather as it came, made hourly."""

import numpy as np
import pandas as pd

from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.times import HOUR_US, NO_TIME, microseconds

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

_FLAGS = pd.Index(["measured", "filled"])


def hourly_weather(readings: pd.DataFrame, data_end: pd.Timestamp) -> pd.DataFrame:
    """Rows of `clean_weather`.

    An observation is carried forward over a gap, since a line to the next would let later weather alter earlier
    hours. A forecast is known whole when it is issued, so it is interpolated.
    """
    if readings.empty:
        return CLEAN_WEATHER.empty_frame()
    # A source is one site's observations, or one forecast for it. Their hours are laid end to end on one line.
    site_codes, sites = pd.factorize(readings.site_id, sort=True)
    issue_codes, issues = pd.factorize(microseconds(readings.issued_at), sort=True)
    hours = microseconds(readings.timestamp) // HOUR_US
    first_hour, span = hours.min(), np.ptp(hours) + 2 * REACH_HOURS
    cells, cell_of_row = np.unique(
        (site_codes * len(issues) + issue_codes) * span + hours - first_hour, return_inverse=True
    )
    observed, end = issues[cells // span % len(issues)] == NO_TIME, data_end.value // 1000 // HOUR_US - first_hour
    variables = {}
    for name in WEATHER_VARIABLES:
        values = readings[name].to_numpy(float)
        if (plausible := (values >= PLAUSIBLE[name][0]) & (values <= PLAUSIBLE[name][1])).any():
            counts, sums = (np.bincount(cell_of_row[plausible], w, len(cells)) for w in (None, values[plausible]))
            known = counts > 0
            variables[name] = _filled(cells[known], sums[known] / counts[known], observed[known], span, end)
    cells = np.sort(pd.unique(np.concatenate([cells[:0], *(filled[0] for filled in variables.values())])))
    columns, is_filled = {name: np.full(len(cells), np.nan) for name in WEATHER_VARIABLES}, np.zeros(len(cells), int)
    for name, (known_cells, values, added) in variables.items():
        places = np.searchsorted(cells, known_cells)
        columns[name][places] = values
        is_filled[places] |= added & (name == "air_temperature_c")
    source, hours = np.divmod(cells, span)
    keys = {
        "site_id": sites.take(source // len(issues)),
        "issued_at": pd.DatetimeIndex(issues[source % len(issues)], dtype="datetime64[us, UTC]"),
        "interval_start": pd.DatetimeIndex((hours + first_hour) * HOUR_US, dtype="datetime64[us, UTC]"),
    }
    return pd.DataFrame(keys | columns | {"flag": _FLAGS.take(is_filled)}, copy=False)


def _filled(
    cells: np.ndarray, values: np.ndarray, observed: np.ndarray, span: int, data_end: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The known cells and values with those that fill the short gaps after them, and which of them were added."""
    missing = np.where(np.diff(cells // span, append=-1) == 0, np.diff(cells, append=0) - 1, np.inf)
    # An observation is not carried on into the hours to be forecast, where it would pass for observed weather.
    room = np.where(missing <= CARRIED_HOURS, missing, np.clip(data_end - cells % span - 1, 0, CARRIED_HOURS))
    counts = 1 + np.where(observed, room, np.where(missing <= _INTERPOLATED_HOURS, missing, 0)).astype(np.int64)
    rows = np.repeat(np.arange(len(cells)), counts)
    steps = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    slope = np.where(observed, 0, np.diff(values, append=0) / (missing + 1))
    return cells[rows] + steps, values[rows] + slope[rows] * steps, steps > 0
