"""A few simulated meters, as arrays, to try a method on."""

import numpy as np
import pandas as pd

from loadkin.features.history import History
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.times import DAY

START = pd.Timestamp("2024-01-01", tz="UTC")
ISSUE_TIME = START + 50 * DAY
NEW_ROWS = [0, 1]
"""The new meter, in both its carriers."""

_METERS, _NEW_DAYS, _DAYS_AFTER = 6, 21, 2


def example_history() -> History:
    """A daily wave with some noise, and a temperature. It goes on for two days after the issue time."""
    times = pd.date_range(START, ISSUE_TIME + _DAYS_AFTER * DAY, freq="h", inclusive="left")
    series = pd.MultiIndex.from_product(
        [[f"meter {number}" for number in range(_METERS)], ["electricity", "cooling"]], names=["meter_id", "carrier"]
    ).to_frame(index=False)
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(len(times)) / 24
    load = rng.normal(10 + 5 * np.sin(angle + 0.1 * np.arange(len(series))[:, None]), 1).astype(np.float32)
    load[np.ix_(NEW_ROWS, times < ISSUE_TIME - _NEW_DAYS * DAY)] = np.nan
    known = np.isfinite(load)
    series = series.assign(site_id="town", timezone="UTC", country=None, subdivision=None, labels="{}", may_donate=True)
    series["first_reading_at"] = times[known.argmax(axis=1)]
    weather = pd.DataFrame({"site_id": "town", "interval_start": times, "issued_at": None, "flag": "measured"})
    temperature = rng.normal(8 - 3 * np.cos(angle), 1)
    weather = weather.assign(**dict.fromkeys(WEATHER_VARIABLES, np.nan) | {"air_temperature_c": temperature})
    return History(series, START, load, known, np.zeros_like(known), CLEAN_WEATHER.conform(weather).to_pandas())
