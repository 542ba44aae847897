"""Small simulated portfolios, as arrays, for tests that need no lake."""

import numpy as np
import pandas as pd

from loadkin.features.history import History
from loadkin.methods.protocol import Task
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.settings import Settings

START = pd.Timestamp("2024-01-01", tz="UTC")


def simulated_history(meters=6, days=60, *, start=START, zone="UTC", country=None, carriers=("electricity",), seed=0):
    """Even meters are offices and odd ones homes; all use more in the cold. Change its arrays in place as you need."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, periods=days * 24, freq="h")
    local = times.tz_convert(zone)
    hour, working = local.hour.to_numpy(), local.day_of_week.to_numpy() < 5
    daily = np.interp(np.arange(len(times)) / 24, np.arange(days + 1), rng.normal(0, 4, days + 1))
    temperature = 8 + daily + 3 * np.sin((hour - 9) * np.pi / 12)
    shapes = [1 + 2 * (working & (hour >= 8) & (hour < 18)), 1 + 1.5 * np.exp(-((hour - 19) ** 2) / 6)]
    keys = [(number, carrier) for number in range(meters) for carrier in carriers]
    load = np.array(
        [
            (5 + 3 * number) * (shapes[number % 2] + 0.04 * (15 - temperature) + rng.normal(0, 0.05, len(times)))
            for number, _ in keys
        ],
        np.float32,
    )
    series = pd.DataFrame({"meter_id": [f"m{number}" for number, _ in keys], "carrier": [name for _, name in keys]})
    series = series.assign(
        site_id="town", timezone=zone, country=country, subdivision=None, first_reading_at=start, may_donate=True
    )
    weather = pd.DataFrame({"site_id": "town", "interval_start": times, "issued_at": None, "flag": "measured"})
    weather = weather.assign(**dict.fromkeys(WEATHER_VARIABLES, np.nan) | {"air_temperature_c": temperature})
    weather = CLEAN_WEATHER.conform(weather).to_pandas()
    return History(series, start, load, np.ones(load.shape, bool), np.zeros(load.shape, bool), weather)


def begin_on(history, row, day):
    """Makes a series new: it has no readings before this day of the history."""
    history.load[row, : day * 24] = np.nan
    history.measured[row, : day * 24] = False
    history.series.loc[row, "first_reading_at"] = history.start + pd.Timedelta(days=day)


def donors_of_the_same_kind(history):
    rows = []
    for meter_id, carrier in zip(history.series.meter_id, history.series.carrier, strict=True):
        kin = [m for m in history.series.meter_id.unique() if m != meter_id and int(m[1:]) % 2 == int(meter_id[1:]) % 2]
        rows += [(meter_id, carrier, m, rank, 0.1 * rank, 0.1 * rank, 1 / len(kin)) for rank, m in enumerate(kin, 1)]
    return DONORS.conform(pd.DataFrame(rows, columns=DONORS.schema.names)).to_pandas()


def task_on(history, day, horizon=24, settings=None):
    portfolio = history.at(history.start + pd.Timedelta(days=day), horizon)
    return Task(portfolio, donors_of_the_same_kind(history), settings or Settings(), horizon)
