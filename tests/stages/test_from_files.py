"""The stages in order, from files to the forecast of the real `auto`."""

import numpy as np
import pandas as pd
import pytest

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.settings import Settings
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.clustering import cluster_shapes
from loadkin.stages.donors import rank_donors
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.validation import validate
from resources.expectations import ExpectationsResource
from tests.portfolios import begin_on, simulated_history
from tests.stages.world import day, finish

pytestmark = pytest.mark.slow

ISSUE_DAY = 35


def forecast_from(folder, history):
    times = pd.date_range(history.start, periods=history.load.shape[1], freq="h")
    readings = pd.DataFrame(history.load.T, times.rename("timestamp"), history.series.meter_id)
    lake = Lake.open(folder, create=True)
    readings.stack().dropna().rename("kwh").to_csv(folder / "inbox/readings.csv")
    weather = history.weather.rename(columns={"interval_start": "timestamp"})
    weather[["site_id", "timestamp", "air_temperature_c"]].to_csv(folder / "inbox/weather.csv", index=False)
    settings = Settings.model_validate({"timezone": "UTC", "methods": {"auto": {"steps": 20}}})
    run = Run(lake, settings, Request(as_of=day(ISSUE_DAY)))
    for stage in (ingest_inbox, clean_load, clean_weather):
        stage(run)
    validate(run, ExpectationsResource().make_context)
    cluster_shapes(run)
    rank_donors(run)
    finish(run)
    return read_latest(lake)


def portfolio():
    """A portfolio with a young target, and a donor whose gap is still open at the issue time."""
    history = simulated_history(meters=5, days=40)
    begin_on(history, 4, ISSUE_DAY - 4)
    history.load[0, ISSUE_DAY * 24 - 2 : ISSUE_DAY * 24] = np.nan
    return history


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    forecast = forecast_from(tmp_path_factory.mktemp("original"), portfolio())
    assert set(forecast.method) == {"auto"} and forecast.adapted_version.notna().any()
    return forecast


def test_the_same_inputs_and_seed_give_the_same_forecast(original, tmp_path):
    pd.testing.assert_frame_equal(forecast_from(tmp_path, portfolio()), original, check_exact=True)


def test_changing_every_reading_after_the_issue_time_does_not_move_the_forecast(original, tmp_path):
    history = portfolio()
    later = history.load[:, ISSUE_DAY * 24 :]
    later[:] = np.random.default_rng(0).uniform(-500, 500, later.shape)
    later[1], later[2, :5] = np.nan, np.nan
    pd.testing.assert_frame_equal(forecast_from(tmp_path, history), original, check_exact=True)
