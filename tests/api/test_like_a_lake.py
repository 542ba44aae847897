"""The API gives what a lake gives."""

import numpy as np
import pandas as pd
import pytest

import loadkin
from tests.operations.lakes import drop, latest, succeed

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


def test_readings_after_the_issue_time_do_not_move_it(folder, frames):
    readings = frames["readings"]
    ruined = readings.assign(kwh=readings.kwh.mask(readings.timestamp >= AS_OF, -500))
    forecast = loadkin.forecast(**frames | {"readings": ruined}, **OPTIONS, as_of=AS_OF)
    pd.testing.assert_frame_equal(forecast, latest(folder), check_exact=True)


def test_the_verdicts_equal_a_lakes(folder, frames):
    verdicts = loadkin.check(**frames, timezone="Europe/Berlin", as_of=AS_OF)
    stored = loadkin.open_lake(folder).table("meter_profiles")
    pd.testing.assert_frame_equal(verdicts[stored.columns], stored.assign(reasons=stored.reasons.map(list)))
    assert verdicts.set_index("meter_id").reasons["m2"] == ["Hours left out as spikes: 1."]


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
