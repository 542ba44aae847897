import json

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import CannotServeError, ComputeError, DamagedFileError, LoadkinError
from loadkin.forecasting import training
from loadkin.forecasting.selection import sample_series
from loadkin.lake.shared_models import roll_back
from loadkin.methods.protocol import Weights
from loadkin.schemas.serving import MODEL_WEIGHTS, MODELS
from tests.portfolios import begin_on, simulated_history
from tests.stages.world import day

pytestmark = pytest.mark.slow


def test_a_model_is_recorded_with_its_data_settings_seed_and_device(world):
    world.settings |= {"seed": 7, "methods": {"auto": {"steps": 20}}, "compute": {"device": "cpu"}}
    model = world.train(30).loc["auto-1"]
    assert (model.data_start, model.data_end, model.series, model.donors) == (day(0), day(30), 4, 4)
    assert (model.seed, model.device, model.status, model.gate) == (7, "cpu", "serving", "skipped")
    assert json.loads(model.settings)["steps"] == 20
    assert world.lake.manifest(MODEL_WEIGHTS).parts["auto-1"].file.endswith(".safetensors")
    assert list(world.lake.read(MODELS).version) == ["auto-1"]


def test_new_readings_retrain_only_once_the_model_is_a_week_old(world):
    world.train(14)
    assert len(world.train(20)) == 1
    assert list(world.train(21).status) == ["replaced", "serving"]


@pytest.mark.parametrize(
    ("change", "versions"),
    [
        ({"seed": 1}, 2),
        ({"forecast": {"horizon_hours": 24}}, 2),
        ({"methods": {"auto": {"steps": 5}}}, 2),
        ({"methods": {"lightgbm": {"trees": 5}}}, 1),
    ],
)
def test_only_a_change_of_its_own_settings_retrains_a_model(world, change, versions):
    world.train(14)
    world.settings |= change
    assert len(world.train(14)) == versions


def test_a_change_of_its_code_retrains_a_model(world, monkeypatch):
    world.train(14)
    monkeypatch.setattr("loadkin.stages.configuration.method_version", lambda method: "newer")
    assert world.train(14).reason["auto-2"] == "its settings or code changed"


def test_a_model_never_serves_a_time_before_the_end_of_its_data(world):
    world.train(30)
    assert set(world.forecast(28).model_version) == {"auto-2"}
    assert world.models().data_end["auto-2"] == day(28)


def test_a_model_of_a_few_days_is_retrained_when_there_are_three_times_as_many(world):
    world.train(2)
    assert len(world.train(5)) == 1
    assert world.train(6).reason["auto-2"] == "the portfolio had outgrown it"


def test_each_method_in_use_gets_a_model(world):
    world.settings |= {"meters": {"m1": {"method": "last-week"}}}
    assert set(world.train(14).index) == {"auto-1", "last-week-1"}
    assert list(world.train(21).index) == ["auto-1", "last-week-1", "auto-2"]  # The baseline has nothing to learn.


def test_training_leaves_out_a_meter_that_begins_later_and_stops_at_the_cap(world, toy, monkeypatch):
    begin_on(world.history, 3, 20)
    world.train(14)
    monkeypatch.setattr(training, "MAX_TRAINING_SERIES", 2)
    world.train(14, retrain=True)
    assert [len(portfolio.keys) for portfolio in toy.fitted] == [3, 2]


def test_a_sample_follows_from_the_seed_and_keeps_series_with_their_donors():
    series = simulated_history(meters=40, days=1).series
    pairs = pd.DataFrame({"meter_id": series.meter_id, "carrier": "electricity"})
    donors = pairs.assign(donor_id=[f"m{number ^ 1}" for number in range(40)])
    first, again, other = (set(sample_series(series, donors, 10, seed).meter_id) for seed in (0, 0, 1))
    assert first == again != other
    assert len(first) == 10 and first == set(donors[donors.meter_id.isin(first)].donor_id)


def test_the_promotion_check_tries_a_model_without_the_last_week_and_serves_one_with_it(world, toy):
    world.train(30)
    model = world.train(37).loc["auto-2"]
    assert [portfolio.issue_time for portfolio in toy.fitted] == [day(30), day(30), day(37)]
    assert (model.gate, model.status, model.data_end) == ("passed", "serving", day(37))
    assert model.gate_loss_pct == pytest.approx(model.gate_bar_pct)  # Both are the same toy.


def test_a_worse_model_is_rejected_and_not_tried_again_for_a_week(world, toy):
    world.train(30)
    toy.bias = 2.0
    assert list(world.train(37).status) == ["serving", "rejected"]
    assert set(world.forecast(38).model_version) == {"auto-1"}
    assert len(world.models()) == 2
    toy.bias = 1.0
    assert list(world.train(44).status) == ["replaced", "rejected", "serving"]


def test_a_model_whose_last_fit_goes_wrong_is_rejected_though_its_trial_passed(world, toy):
    world.train(30)
    toy.bias = lambda task: 2.0 if task.portfolio.issue_time == day(37) else 1.0
    assert list(world.train(37).status) == ["serving", "rejected"]


def test_a_serving_model_that_saw_the_week_does_not_set_the_bar(world, toy):
    toy.bias = 1.3
    world.train(30)
    toy.bias = 1.0
    world.train(37)
    toy.bias = 1.2  # Far behind auto-2, which was trained on most of the week, but ahead of auto-1, which was not.
    model = world.train(38, retrain=True).loc["auto-3"]
    assert model.gate == "passed" and model.note.endswith("for auto-1")
    toy.bias = 2.0
    assert world.train(38, retrain=True).status["auto-4"] == "rejected"


def test_the_promotion_check_is_skipped_where_history_is_short(world, toy):
    world.train(14)
    toy.bias = 2.0
    model = world.train(21).loc["auto-2"]
    assert (model.status, model.gate, model.note) == (
        "serving",
        "skipped",
        "history was too short for the promotion check",
    )


def test_weights_that_are_not_finite_never_serve_and_are_retried_a_day_later(world, toy):
    world.train(14)
    toy.bias = np.nan
    assert list(world.train(21).status) == ["serving", "failed"]
    assert len(world.train(21.5)) == 2
    toy.bias = 1.0
    assert world.train(22).status["auto-3"] == "serving"


def fails_with(error):
    def bias(task):
        raise error

    return bias


def test_profile_serves_while_a_method_cannot_be_trained(world, toy):
    toy.bias = fails_with(CannotServeError("too few windows"))
    forecast = world.forecast(14)
    assert set(forecast.method) == {"profile"}
    assert set(forecast.fallback_reason) == {"it could not be trained (too few windows)"}
    assert len(world.train(14)) == 1


def test_weights_that_cannot_be_stored_fail_the_method_and_not_the_run(world, toy):
    toy.fit = lambda task: Weights(metadata={"seen": {1, 2}})
    forecast = world.forecast(14)
    assert set(forecast.method) == {"profile"} and "not JSON serializable" in forecast.fallback_reason[0]


def test_a_missing_device_is_an_error_and_not_a_fallback(world, toy):
    toy.bias = fails_with(ComputeError("no GPU"))
    with pytest.raises(ComputeError):
        world.train(14)
    assert world.models().empty


def test_a_damaged_model_is_trained_again_and_forecasts_the_same(world):
    before = world.forecast(14)
    world.damage(MODEL_WEIGHTS)
    after = world.forecast(14)
    assert world.models().reason["auto-2"] == "its file was damaged"
    assert list(after.q50) == list(before.q50)


def test_a_rollback_brings_back_the_older_forecast_and_holds_for_a_week(world, toy):
    first = world.forecast(14)
    toy.bias = 2.0
    assert np.allclose(world.forecast(14, retrain=True).q50, 2 * first.q50)
    world.forecast(19)
    assert roll_back(world.lake).version == "auto-1"
    assert list(world.forecast(14).q50) == list(first.q50)
    assert list(world.train(25).status) == ["serving", "rolled_back"]
    assert world.train(26).status["auto-3"] == "serving"


def test_pruning_deletes_old_weights_and_keeps_their_records(world):
    world.settings |= {"training": {"keep_versions": 2}}
    for _ in range(3):
        models = world.train(14, retrain=True)
    assert list(models.stored) == [False, True, True]
    assert set(world.lake.manifest(MODEL_WEIGHTS).parts) == {"auto-2", "auto-3"}
    with pytest.raises(LoadkinError, match=r"no longer stored.\nUse one of: auto-2\."):
        roll_back(world.lake, "auto-1")
    roll_back(world.lake, "auto-2")
    world.settings |= {"training": {"keep_versions": 1}}
    assert list(world.train(14).stored) == [False, True, False]


def test_a_rollback_that_cannot_be_done_says_why_and_changes_nothing(world, toy):
    world.train(14)
    with pytest.raises(LoadkinError, match="no earlier model"):
        roll_back(world.lake)
    toy.bias = 1.1
    world.train(14, retrain=True)
    for version, cause in (("auto-9", "no such model"), ("auto-2", "already serving")):
        with pytest.raises(LoadkinError, match=cause):
            roll_back(world.lake, version)
    world.damage(MODEL_WEIGHTS, "auto-1")
    with pytest.raises(DamagedFileError):
        roll_back(world.lake, "auto-1")
    assert list(world.models().status) == ["replaced", "serving"]
