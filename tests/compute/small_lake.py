"""Six simulated meters in a lake, and the shortest way from there to their forecast."""

import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.cleaning import clean_load
from loadkin.stages.donors import rank_donors
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.training import train_shared
from loadkin.stages.validation import validate
from resources.compute import ClusterResource
from resources.expectations import ExpectationsResource
from tests.portfolios import begin_on, simulated_history


def lay_meters(location, settings):
    """A file each. `m0` is ten days old, and the others forty."""
    lake, history = Lake.open(location, create=True), simulated_history(meters=6, days=40)
    begin_on(history, 0, 30)
    times = pd.date_range(history.start, periods=history.load.shape[1], freq="h")
    lake.storage.write("loadkin.toml", settings.encode())
    for meter_id, load in zip(history.series.meter_id, history.load, strict=True):
        readings = pd.DataFrame({"meter_id": meter_id, "timestamp": times, "kwh": load}).dropna()
        lake.storage.write(f"inbox/{meter_id}.csv", readings.to_csv(index=False).encode())
    return lake


def run_to_forecast(lake):
    settings = lake.read_settings()
    run = Run(lake, settings, workers=ClusterResource().workers(lake, settings))
    ingest_inbox(run)
    clean_load(run)
    validate(run, ExpectationsResource().make_context)
    for stage in (rank_donors, train_shared, adapt_targets, issue_forecasts):
        stage(run)
    return latest_forecast(lake)


def latest_forecast(lake):
    return pd.read_parquet(lake.location("forecasts/latest.parquet"))
