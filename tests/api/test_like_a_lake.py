"""The API gives what a lake gives."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.settings import Settings
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.donors import rank_donors
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.scoring import score_forecasts
from loadkin.stages.training import train_shared
from loadkin.stages.validation import validate
from tests.api.scaled import Scaled, long_frame
from tests.operations.lakes import at, drop, latest, succeed
from tests.portfolios import begin_on, simulated_history

pytestmark = pytest.mark.slow

AS_OF = "2024-04-03T06:00Z"
TOML = 'timezone = "Europe/Berlin"\nseed = 3\n[methods.auto]\nsteps = 20\n[meters.m3]\nmethod = "last-week"\n'
OPTIONS = {
    "timezone": "Europe/Berlin",
    "seed": 3,
    "settings": {"methods": {"auto": {"steps": 20}}, "meters": {"m3": {"method": "last-week"}}},
}
REGISTER = pd.DataFrame({"meter_id": ["m0", "m1"], "timezone": ["Europe/London", None], "country": ["GB", "DE"]})


@pytest.fixture(scope="module")
def folder(portfolio, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    for name, rows in zip(("readings", "weather", "meters"), (*portfolio, REGISTER), strict=True):
        drop(folder, f"{name}.csv", rows)
    (folder / "loadkin.toml").write_text(TOML)
    succeed("run", "--lake", folder, "--as-of", AS_OF)
    return folder


@pytest.fixture(scope="module")
def frames(folder):
    return {name: loadkin.read(folder / f"inbox/{name}.csv") for name in ("readings", "weather", "meters")}


def test_a_forecast_equals_a_lakes_first(folder, frames):
    assert set(latest(folder).method) == {"auto", "last-week"}
    pd.testing.assert_frame_equal(loadkin.forecast(**frames, **OPTIONS, as_of=AS_OF), latest(folder), check_exact=True)


def test_the_serving_model_forecasts_as_its_lake_does_also_from_a_file(folder, frames, tmp_path):
    loadkin.open_lake(folder).model().save(tmp_path / "model")
    forecast = loadkin.load(tmp_path / "model").predict(frames["readings"], weather=frames["weather"], as_of=AS_OF)
    pd.testing.assert_frame_equal(forecast, latest(folder), check_exact=True)


def test_a_backtest_that_refits_weekly_gives_what_daily_runs_of_a_lake_do(tmp_path, monkeypatch):
    """The meter m4 starts three days old, and the load of m0 doubles near the end, so that its error drifts."""
    first_day, days, method = 20, 13, Scaled()
    monkeypatch.setitem(sys.modules, "loadkin.methods.auto", SimpleNamespace(METHOD=method))
    history = simulated_history(meters=5, days=first_day + days + 1)
    begin_on(history, 4, first_day - 3)
    history.load[0, (first_day + days - 3) * 24 :] *= 2
    readings = long_frame(history)
    values = {
        "timezone": "UTC",
        "donors": {"count": 2},
        "training": {"target_under_days": 19, "gate_tolerance_pct": 1e6},
    }
    drop(tmp_path, "readings.csv", readings)
    lake = Lake.open(tmp_path, create=True)
    for day in range(first_day, first_day + days):
        run = Run(lake, Settings.model_validate(values), Request(as_of=at(day)))
        for stage in (ingest_inbox, clean_load, clean_weather, partial(validate, make_context=None), score_forecasts):
            stage(run)
        for stage in (rank_donors, train_shared, adapt_targets, issue_forecasts):
            stage(run)
    reader = loadkin.open_lake(tmp_path)
    assert list(reader.table("models").reason) == ["there was none", "it was a week old"]
    assert {"its history had grown", "its error drifted"} <= set(reader.table("adaptation_history").reason)
    served = reader.table("forecasts").sort_values(["meter_id", "issued_at", "interval_start"], ignore_index=True)
    columns = ["meter_id", "issued_at", "interval_start", "method", "q05", "q50", "q95", "mean"]
    options = {"start": at(first_day).date(), "days": days, "settings": values}
    refitted, once = (loadkin.backtest(readings, **options, refit_days=every).forecasts for every in (7, None))
    pd.testing.assert_frame_equal(refitted[columns], served[columns], check_exact=True)
    assert list((once.q50 == served.q50).groupby(served.issued_at).all()[:3]) == [True, False, False]


def test_a_lake_and_the_api_hedge_a_change_as_a_backtest_does_which_searches_every_series_again(tmp_path):
    history = simulated_history(meters=4, days=41)
    history.load[0, 40 * 24 - 12 :] *= 10
    history.load[1, 40 * 24 - 60 :] = 0
    readings, options = long_frame(history), {"timezone": "UTC", "method": "profile"}
    drop(tmp_path, "readings.csv", readings)
    (tmp_path / "loadkin.toml").write_text('timezone = "UTC"')
    succeed("run", "--lake", tmp_path, "--as-of", at(40).isoformat(), "--method", "profile")
    columns = ["meter_id", "interval_start", "q05", "q50", "q95"]
    searched = loadkin.backtest(readings, start=at(40).date(), days=1, **options).forecasts[columns]
    pd.testing.assert_frame_equal(latest(tmp_path)[columns], searched)
    pd.testing.assert_frame_equal(loadkin.forecast(readings, as_of=at(40), **options)[columns], searched)
    means, usual = searched.groupby("meter_id")[["q50", "q95"]].mean(), history.load[:, : 35 * 24].mean(axis=1)
    assert means.q50["m0"] < 2 * usual[0] and means.q95["m0"] > 5 * usual[0]
    assert means.q95["m1"] > usual[1] / 2


def test_readings_after_the_issue_time_do_not_move_it(folder, frames):
    readings = frames["readings"]
    ruined = readings.assign(kwh=readings.kwh.mask(readings.timestamp >= AS_OF, -500))
    forecast = loadkin.forecast(**frames | {"readings": ruined}, **OPTIONS, as_of=AS_OF)
    pd.testing.assert_frame_equal(forecast, latest(folder), check_exact=True)


def test_the_verdicts_equal_a_lakes(folder, frames):
    verdicts = loadkin.check(**frames, timezone="Europe/Berlin", as_of=AS_OF)
    stored = loadkin.open_lake(folder).table("meter_profiles")
    pd.testing.assert_frame_equal(verdicts[stored.columns], stored.assign(reasons=stored.reasons.map(list)))
    (reason,) = verdicts.set_index("meter_id").reasons["m2"]
    assert reason == "Hours left out as spikes: 1. If there is no more of this, the warning ends by 27 Apr 2024."


def test_a_backtest_equals_the_commands_and_its_scores_follow_from_its_forecasts(folder, frames, tmp_path):
    out = tmp_path / "out.parquet"
    words = "--start 2024-03-30 --days 3 --horizon 30 --meters m0,m1 --history-days 5 --method profile,auto"
    succeed("backtest", "--lake", folder, *words.split(), "--out", out)
    asked = {"horizon_hours": 30, "meter_ids": ["m0", "m1"], "history_days": 5, "method": ["profile", "auto"]}
    result = loadkin.backtest(**frames, **OPTIONS, start="2024-03-30", days=3, **asked)
    pd.testing.assert_frame_equal(result.forecasts, pd.read_parquet(out), check_exact=True)
    hours = result.forecasts.merge(frames["readings"].rename(columns={"timestamp": "interval_start"}))
    errors = (hours.kwh - hours.q50).abs().groupby([hours.meter_id, hours.method]).mean()
    assert len(result.scores) == 4 and np.allclose(result.scores.mae_kwh, errors)
    assert result.verdicts.set_index("meter_id").history_days["m0"] < 5.1


def test_every_table_of_a_lake_is_read_and_nothing_is_written(folder):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    lake = loadkin.open_lake(folder)
    tables = {name: lake.table(name) for name in lake.tables}
    pd.testing.assert_frame_equal(tables["latest"], latest(folder))
    assert len(tables["forecasts"]) == 5 * 48 and tables["tuning_trials"].empty
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before
    with pytest.raises(ValueError, match='Did you mean "forecasts"'):
        lake.table("forecast")
    with pytest.raises(loadkin.LoadkinError, match="give another location"):
        loadkin.open_lake(folder / "inbox")
