"""Fitting once, then predicting, saving and loading."""

import json
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.forecasting import kept_donors
from tests.api.scaled import Scaled, long_frame
from tests.operations.lakes import at
from tests.portfolios import begin_on, simulated_history

pytestmark = pytest.mark.slow

FITTED_DAY, DAYS = 60, 100
REGISTER = pd.DataFrame({"meter_id": [f"m{number}" for number in range(6)], "kind": ["office", "home"] * 3})
CLOSURE = pd.DataFrame(
    {"start": [at(FITTED_DAY).date()], "end": [at(FITTED_DAY).date()], "event": "Closed", "kind": "office"}
)
OPTIONS = {"meters": REGISTER, "timezone": "UTC", "as_of": at(FITTED_DAY), "settings": {"donors": {"count": 2}}}


class Mine(Scaled):
    name = "mine"


@pytest.fixture(scope="module")
def loads():
    """Six meters to fit on; and m6, an office, and m7, a home, which begin long after that."""
    history = simulated_history(meters=8, days=DAYS)
    for row in (6, 7):
        begin_on(history, row, DAYS - 5)
    rows = long_frame(history)
    return rows[rows.meter_id < "m6"], rows[rows.meter_id >= "m6"]


@pytest.fixture(scope="module")
def method():
    return Mine()


@pytest.fixture(scope="module")
def model(loads, method):
    return loadkin.fit(loads[0], calendar=CLOSURE, method=method, **OPTIONS)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_forecast_is_a_fit_and_a_prediction_which_trains_nothing(loads, model, method):
    trainings = method.trainings
    predicted = model.predict(loads[0], as_of=at(FITTED_DAY))
    assert method.trainings == trainings and set(predicted.method) == {"mine"}
    whole = loadkin.forecast(loads[0], calendar=CLOSURE, method=Mine(), **OPTIONS)
    pd.testing.assert_frame_equal(predicted, whole, check_exact=True)


@pytest.mark.parametrize("meter_id", ["m0", "m1"])
def test_a_meter_alone_keeps_its_donors_and_its_events_also_after_loading(loads, model, saved, meter_id):
    together = model.predict(loads[0], as_of=at(FITTED_DAY)).query("meter_id == @meter_id").reset_index(drop=True)
    alone = loadkin.load(saved, method=Mine()).predict(loads[0].query("meter_id == @meter_id"), as_of=at(FITTED_DAY))
    pd.testing.assert_frame_equal(alone, together, check_exact=True)


def test_new_meters_get_kept_donors_of_their_kind_weeks_after_the_fit(loads, saved):
    method = Mine()
    forecast = loadkin.load(saved, method=method).predict(loads[1], horizon_hours=24)
    assert forecast.groupby("meter_id").size().to_dict() == {"m6": 24, "m7": 24} and set(forecast.method) == {"mine"}
    donors, portfolio = method.tasks[-1].donors.groupby("meter_id").donor_id.agg(set), method.tasks[-1].portfolio
    assert donors["m6"] < {"m0", "m2", "m4"} and donors["m7"] < {"m1", "m3", "m5"}
    kept = portfolio.load[portfolio.rows[min(donors["m6"]), "electricity"]]
    assert portfolio.times[np.flatnonzero(np.isfinite(kept))[-1]] == at(FITTED_DAY) - pd.Timedelta(hours=1)


def test_a_file_keeps_a_bounded_set_of_donors_or_none_and_no_secret(loads, tmp_path, monkeypatch):
    monkeypatch.setattr(kept_donors, "MOST_KEPT", 4)
    secret = {"alerts": {"webhook": "https://example.org/secret"}}
    model = loadkin.fit(loads[0], method="profile", **OPTIONS | {"settings": secret})
    model.save(tmp_path / "with")
    model.save(tmp_path / "without", keep_donors=False)
    with zipfile.ZipFile(tmp_path / "with") as archive, zipfile.ZipFile(tmp_path / "without") as bare:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {"json", "parquet", "safetensors"}
        assert len(pd.read_parquet(archive.open("kept_donors/series.parquet"))) == 4
        assert b"secret" not in archive.read("model.json")
        assert not any("kept_donors" in name for name in bare.namelist())
    assert len(loadkin.load(tmp_path / "without").predict(loads[1])) == 2 * 48


def test_threads_predict_at_once_what_each_would_alone(loads, model):
    def predict(day):
        return model.predict(loads[0], as_of=at(day))

    days = range(FITTED_DAY, FITTED_DAY + 4)
    with ThreadPoolExecutor(4) as pool:
        assert all(predicted.equals(predict(day)) for day, predicted in zip(days, pool.map(predict, days), strict=True))


def test_a_time_that_the_model_has_already_seen_is_refused(loads, model):
    with pytest.raises(ValueError, match="as_of: the model has learnt from readings up to 2024-03-01"):
        model.predict(loads[0], as_of=at(FITTED_DAY - 1))


def test_a_file_that_does_not_fit_the_code_is_refused(saved):
    changed, reshaped = Mine(), Mine()
    changed.input_names = ("load", "donor_load", "wind")
    reshaped.check = lambda shared: Mine().check(loadkin.Weights({"mean": np.zeros(2)}))
    for method, message in ((changed, "now gives .*wind"), (reshaped, "another shape"), (None, r"method=Mine\(\)")):
        with pytest.raises(loadkin.LoadkinError, match=message):
            loadkin.load(saved, method=method)


def test_a_missing_damaged_or_later_file_is_refused(saved, tmp_path):
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-100])
    with zipfile.ZipFile(tmp_path / "later", "w") as archive:
        archive.writestr("model.json", json.dumps({"format_version": 99, "loadkin_version": "9.0"}))
    for name, message in (("missing", "cannot be opened"), ("cut", "is damaged"), ("later", "Upgrade Loadkin to 9.0")):
        with pytest.raises(loadkin.LoadkinError, match=message):
            loadkin.load(tmp_path / name)


def test_a_long_context_reaches_the_method_and_changes_nothing_else(loads):
    """A negative reading long ago must not let the forecast go below zero."""
    readings, long, short = loads[0].copy(), Mine(), Mine()
    readings.loc[0, "kwh"], long.context_days = -1, 750
    for method in (long, short):
        method.forecast = lambda task, *args, seen=method.tasks: (
            seen.append(task) or np.full((len(args[2]), 48, 7), -1.0)
        )
    options = {"start": at(DAYS - 3).date(), "days": 2, "timezone": "UTC", "meter_ids": "m0"}
    results = [loadkin.backtest(readings, method=method, **options) for method in (long, short)]
    assert [task.portfolio.now // 24 for task in (*long.tasks, *short.tasks)] == [DAYS - 3, DAYS - 2, 57, 57]
    assert results[0].scores.equals(results[1].scores) and (results[0].forecasts.q50 == 0).all()


def test_anybodys_forecast_is_scored_as_a_backtests_own(loads):
    result = loadkin.backtest(loads[0], start=at(70).date(), days=2, timezone="UTC", method=["profile", Mine()])
    pd.testing.assert_frame_equal(loadkin.score(result.forecasts, loads[0], timezone="UTC"), result.scores)
    later = loads[0][loads[0].timestamp.between(at(70), at(71), "left")]
    theirs = pd.DataFrame(
        {"unique_id": later.meter_id, "ds": later.timestamp.dt.tz_localize(None), "mean": later.kwh + 2}
    )
    scores = loadkin.score(theirs, loads[0], timezone="UTC")
    assert np.allclose(scores.mae_kwh, 2) and list(scores.hours) == [24] * 6
    assert scores[["pinball_kwh", "coverage90_pct", "skill_pct"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="none of its intervals has a reading"):
        loadkin.score(theirs.assign(unique_id="x" + theirs.unique_id), loads[0], timezone="UTC")


def test_a_forecast_imports_neither_the_file_reader_nor_great_expectations():
    script = """
import sys, loadkin, pandas as pd
times = pd.date_range("2024-01-01", periods=99, freq="h", tz="Europe/London")
loadkin.forecast(pd.Series(1.0 + times.hour, times), method="profile")
sys.exit(", ".join({"great_expectations", "dagster", "loadkin.ingest.reader", "torch"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
