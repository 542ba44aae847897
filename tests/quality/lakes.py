"""Small lakes, taken through ingest, cleaning and validation."""

import numpy as np
import pandas as pd

from loadkin.run import Request, Run
from loadkin.settings import Settings
from loadkin.stages.backtest import BacktestRun
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.validation import validate
from resources.expectations import ExpectationsResource

START = pd.Timestamp("2024-01-01", tz="UTC")
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)


def office(days, seed=0, peak_hour=13):
    """Hourly kWh from a Monday on."""
    hours = np.arange(round(days * 24))
    busy = np.exp(-((hours % 24 - peak_hour) ** 2) / 12) * np.where(hours // 24 % 7 < 5, 1, 0.3)
    return 10 + 20 * busy + np.random.default_rng(seed).normal(0, 0.5, len(hours))


def readings(meter_id, kwh, start=START, minutes=60):
    """The rows of a readings file; a NaN has none."""
    times = pd.date_range(start, periods=len(kwh), freq=f"{minutes}min")
    return pd.DataFrame({"meter_id": meter_id, "timestamp": times, "kwh": kwh}).dropna()


def drop(lake, name, *frames):
    lake.storage.write(f"inbox/{name}.parquet", pd.concat(frames).to_parquet(index=False))


def cleaned(lake, as_of=None, settings=None, backtest=None, **request):
    given = lake, settings or Settings(timezone="UTC"), Request(as_of=as_of, **request), START + 1000 * DAY
    run = BacktestRun(*given, backtest=backtest) if backtest else Run(*given)
    ingest_inbox(run)
    clean_load(run)
    clean_weather(run)
    return run


def validated(lake, as_of=None, settings=None, **request):
    run = cleaned(lake, as_of, settings, **request)
    validate(run, ExpectationsResource().make_context)
    return run
