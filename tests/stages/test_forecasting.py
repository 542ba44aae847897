import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import CannotServeError, LakeError, LoadkinError
from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.backtest_summary import backtest_bytes, backtest_scores, backtest_summary
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, MODELS, SCORED_HOURS
from loadkin.settings import Settings
from loadkin.stages.status import lake_status, status_text
from tests.portfolios import begin_on
from tests.stages.world import SPREAD, day

pytestmark = pytest.mark.slow

COLUMNS = ["meter_id", "carrier", "issued_at", "interval_start", "method", *QUANTILE_NAMES, "interval_minutes", "mean"]


def published(world, suffix):
    return io.BytesIO(world.lake.storage.read(f"forecasts/latest.{suffix}"))


def test_every_series_with_a_day_of_recent_readings_is_forecast_from_the_issue_time(world):
    begin_on(world.history, 1, 29)
    world.history.load[2, 20 * 24 :] = np.nan  # Ten days late.
    world.history.load[3, 15 * 24 :] = np.nan  # Stale.
    world.forecast(30)
    latest = pd.read_parquet(published(world, "parquet"))
    assert list(latest.columns) == COLUMNS
    assert list(latest.meter_id) == ["m0"] * 48 + ["m1"] * 48 + ["m2"] * 48
    assert list(latest.interval_start) == list(pd.date_range(day(30), periods=48, freq="h")) * 3
    assert np.allclose(latest.q50[:48], world.history.load[0, 23 * 24 : 25 * 24])


def test_quantiles_are_ordered_and_negative_only_for_a_series_that_has_been(world, toy):
    toy.spread = SPREAD[::-1] * 20
    world.history.load[1, 10 * 24] = -1
    forecast = world.forecast(14)
    assert (np.diff(forecast[QUANTILE_NAMES]) >= 0).all()
    assert list(forecast.groupby("meter_id").q05.min() < 0) == [False, True, False, False]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (np.nan, "it gave no finite forecast"),
        (CannotServeError("no weather"), "no weather"),
        (KeyError("x"), "KeyError: 'x'"),
    ],
)
def test_a_meter_that_cannot_be_forecast_falls_back_alone(world, toy, caplog, fault, reason):
    toy.faults = {("forecast", "m2"): fault}
    forecast = world.forecast(14)
    assert np.isfinite(forecast[QUANTILE_NAMES]).all(axis=None)
    series = forecast.drop_duplicates("meter_id")
    assert list(series.method) == ["auto", "auto", "profile", "auto"]
    assert list(series.model_version.isna()) == [False, False, True, False]
    assert list(series.fallback_reason.dropna()) == [reason]
    assert f"profile served m2 in place of auto: {reason}" in caplog.text


def test_a_second_forecast_is_the_latest_and_the_first_is_scored(world):
    begin_on(world.history, 3, 14)
    first = world.forecast(14)
    world.history.load[3] = world.history.load[1]
    world.history.series.loc[3, "first_reading_at"] = day(0)
    second = world.forecast(14, method="profile")
    assert set(pd.read_parquet(published(world, "parquet")).method) == {"profile"}
    assert list(second.groupby("meter_id").revision.max()) == [1, 1, 1, 0]
    assert len(world.lake.read(FORECASTS)) == len(first) + len(second)
    world.forecast(16)
    assert list(world.lake.read(SCORED_HOURS).groupby("meter_id").method.agg(set)) == [{"auto"}] * 3 + [{"profile"}]


def test_a_rerun_that_gives_the_same_forecast_adds_nothing(world, toy):
    world.forecast(30)
    parts = world.lake.manifest(FORECASTS).parts
    world.history.load[0, 0] += 1  # Too long ago to matter.
    world.forecast(30)
    assert world.lake.manifest(FORECASTS).parts == parts


def test_a_run_with_nothing_new_loads_no_method_and_writes_nothing(world):
    world.forecast(14)
    world.forecast(16)
    script = f"""
import sys
import pandas as pd
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage
from loadkin.run import Request, Run
from loadkin.stages.status import lake_status
from tests.stages.world import finish

lake = Lake.open({world.lake.location()!r})
Storage.write = None
finish(Run(lake, lake.read_settings(), Request(as_of=pd.Timestamp("{day(16)}"))))
assert not {{"torch", "loadkin.methods.auto", "loadkin.methods.profile"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=__file__.partition("tests")[0])


def test_a_run_that_dies_before_publishing_is_finished_by_the_next(world, monkeypatch):
    def disk_full(lake, path, content):
        raise LakeError("no space left")

    world.forecast(14)
    with monkeypatch.context() as patch, pytest.raises(LakeError):
        patch.setattr(Lake, "publish", disk_full)
        world.forecast(15)
    assert set(pd.read_parquet(published(world, "parquet")).issued_at) == {day(14)}
    assert set(world.forecast(15).revision) == {0}
    assert set(pd.read_csv(published(world, "csv")).issued_at) == {"2024-01-16T00:00:00Z"}


def test_a_damaged_latest_forecast_is_issued_again(world):
    before = world.forecast(14)
    world.damage(FORECASTS)
    assert world.forecast(14).equals(before)


def test_ids_are_unchanged_in_parquet_and_never_formulas_in_csv(world):
    ids = ["007", "=1+1", "NA", 'Süd, "北"']
    world.history.series["meter_id"] = ids
    world.forecast(14)
    parquet = pd.read_parquet(published(world, "parquet"))
    text = pd.read_csv(published(world, "csv"), dtype={"meter_id": str}, keep_default_na=False)
    assert list(parquet.meter_id.unique()) == ids
    assert list(text.meter_id.unique()) == ["007", "'=1+1", "NA", 'Süd, "北"']
    assert list(text.columns) == COLUMNS and np.allclose(text[QUANTILE_NAMES], parquet[QUANTILE_NAMES])


@pytest.mark.parametrize(
    ("number", "cause"),
    [(5, "the readings begin only at 2024-01-11"), (10.5, "no meter has a day of"), (40, "every meter is stale")],
)
def test_a_time_at_which_nothing_can_be_forecast_is_an_error_that_says_why(world, number, cause):
    for row in range(4):
        begin_on(world.history, row, 10)
    world.history.load[:, 20 * 24 :] = np.nan
    with pytest.raises(LoadkinError, match=f"Nothing can be forecast at .*{cause}"):
        world.forecast(number)
    assert world.models().empty


def test_intervals_that_were_too_narrow_are_widened(world, toy):
    toy.spread = SPREAD / 10
    assert set(world.forecast(14).spread_factor) == {1.0}
    forecast = world.forecast(16)
    assert set(forecast.revision) == {0} and (forecast.spread_factor > 1).all()
    assert np.allclose(forecast.q95 - forecast.q50, 0.02 * forecast.q50 * forecast.spread_factor, atol=1e-5)


def test_a_backtest_adapts_to_its_own_meters_and_leaves_the_serving_tables_alone(world, toy):
    lake = world.backtest(30, days=3, meters=("m1",))
    rows = pd.read_parquet(io.BytesIO(backtest_bytes(lake, FORECASTS, ".parquet")))
    assert list(rows.columns) == [*COLUMNS, "requested_method", "weather", "actual_kwh"] and set(rows.meter_id) == {
        "m1"
    }
    assert list(rows.issued_at.unique()) == [day(30), day(31), day(32)]
    assert toy.adapted == ["m1"] and len(toy.fitted[0].keys) == 4 and toy.fitted[0].issue_time == day(30)
    assert not any(world.lake.manifest(table).parts for table in (MODELS, FORECASTS, SCORED_HOURS))
    assert not world.lake.storage.exists("forecasts")


def test_a_backtest_calibrates_on_its_earlier_days_and_not_on_later_hours(world, toy):
    toy.spread = SPREAD / 3
    before = world.backtest(30, days=3).read(FORECASTS)
    assert list(before.groupby("issued_at").spread_factor.max() > 1) == [False, True, True]
    world.history.load[:, 31 * 24 :] *= 3
    after = world.backtest(30, days=3).read(FORECASTS)
    same = (before[QUANTILE_NAMES] == after[QUANTILE_NAMES]).all(axis=1).groupby(before.issued_at).all()
    assert list(same) == [True, True, False]


def test_a_backtest_of_a_large_portfolio_goes_shard_by_shard_to_the_same_forecasts(world, monkeypatch):
    whole = world.backtest(30, days=2).read(FORECASTS)
    world.settings["compute"] = {"shard_meters": 2}
    monkeypatch.setattr("loadkin.forecasting.replay._MOST_SHARDS_HELD", 1)
    pd.testing.assert_frame_equal(world.backtest(30, days=2).read(FORECASTS), whole)


def test_a_stored_model_that_does_not_fit_its_method_does_not_serve_and_says_why(world, toy):
    def check(shared):
        raise CannotServeError("it has one input more")

    world.train(30)
    toy.check = check
    forecast = world.forecast(31)
    assert set(forecast.method) == {"profile"}
    assert "auto-1 does not fit this Loadkin (it has one input more)" in forecast.fallback_reason.iloc[0]


def test_a_backtest_run_for_several_methods_holds_them_all(world, toy):
    toy.faults = {("forecast", "m0"): np.nan}
    lake = world.backtest(30, days=2, methods=("auto", "last-week"))
    assert len(lake.read(FORECAST_METRICS)) == 8
    scores, hours = backtest_scores(lake), lake.read(SCORED_HOURS).query("requested_method == 'auto'")
    assert scores.hours.to_dict() == {"auto": 4 * 2 * 48, "last-week": 4 * 2 * 48}
    assert scores.rmse_kwh["auto"] == pytest.approx(((hours.kwh - hours.q50) ** 2).mean() ** 0.5)
    assert scores.skill_pct["last-week"] == 0
    assert "profile served in place of auto in 25.0% of its forecasts" in backtest_summary(lake)
    assert set(pd.read_csv(io.BytesIO(backtest_bytes(lake, FORECASTS, ".csv"))).method) == {
        "auto",
        "profile",
        "last-week",
    }


def test_status_tells_what_is_waiting_stale_or_failing_and_when_models_were_trained(world, toy):
    assert "none yet" in status_text(lake_status(world.lake, Settings(), day(0)))
    world.history.load[3, 10 * 24 :] = np.nan
    begin_on(world.history, 2, 30)
    world.history.load[2, 30 * 24 - 3 : 30 * 24] = 1.0
    toy.faults = {("adapt", "m1"): np.nan}
    world.forecast(30)
    world.lake.storage.write("inbox/new.csv", b"meter_id,timestamp,kwh\n")
    status = json.loads(json.dumps(lake_status(world.lake, Settings(), day(31)), allow_nan=False))
    assert status["waiting"] == ["inbox/new.csv"]
    assert status["stale"] == [{"meter_id": "m3", "carrier": "electricity", "last_reading_end": "2024-01-11T00:00:00Z"}]
    assert [[row["meter_id"] for row in status[key]] for key in ("not_forecastable", "not_adapted")] == [["m2"], ["m1"]]
    assert (status["forecast"]["issued_at"], status["forecast"]["age_hours"]) == ("2024-01-31T00:00:00Z", 24)
    assert [(model["version"], model["adapted"]) for model in status["models"]] == [("auto-1", 1)]
    assert "m3 (electricity): readings end 2024-01-11 00:00 UTC" in status_text(status)


@pytest.mark.parametrize(("device", "served_by"), [("auto", "auto"), ("mps", "profile")])
def test_a_fault_on_a_gpu_is_tried_again_on_the_cpu_unless_the_gpu_was_asked_for(
    world, toy, monkeypatch, device, served_by
):
    def only_on_the_cpu(step):
        def call(task, *arguments):
            if task.device != "cpu":
                raise RuntimeError("no such operator")
            return step(task, *arguments)

        return call

    monkeypatch.setattr("loadkin.compute.device.gpus", lambda: ["mps"])
    for step in ("fit", "adapt", "forecast"):
        setattr(toy, step, only_on_the_cpu(getattr(toy, step)))
    world.settings["compute"] = {"device": device}
    assert set(world.forecast(14).method) == {served_by}
    assert sorted(toy.adapted) == ["m0", "m1", "m2", "m3"] * (served_by == "auto")
