"""What the lake keeps of transfer with the real `auto`: what donors lend, and what each step gained."""

import numpy as np
import pytest

from loadkin.evaluation.metrics import pinball
from loadkin.features.drivers import DRIVERS
from loadkin.forecasting import donor_sensitivity, training, transfer_stages
from loadkin.lake.shared_models import Versions
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.serving import ADAPTATIONS, TRANSFER_STEPS
from loadkin.schemas.similarity import DONORS, WEATHER_RESPONSES
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.donors import rank_donors
from loadkin.stages.training import train_shared
from loadkin.stages.transfer_stages import record_transfer_stages
from tests.portfolios import begin_on, simulated_history, task_on
from tests.stages.world import World, day

pytestmark = pytest.mark.slow

TODAY = 80


@pytest.fixture
def lake_of_six(tmp_path):
    """`m5` began three days ago."""
    history = simulated_history(meters=6, days=TODAY + 3)
    begin_on(history, 5, TODAY - 3)
    world = World(tmp_path, history, methods={"auto": {"steps": 10}}, forecast={"horizon_hours": 24})
    months = history.weather.groupby(history.weather.interval_start.dt.strftime("%Y-%m"))
    world.lake.commit(CLEAN_WEATHER, {month: world.lake.stage(CLEAN_WEATHER, rows) for month, rows in months})
    return world


def steps_on(world, number):
    run = world.prepare(number)
    for stage in (train_shared, adapt_targets, record_transfer_stages):
        stage(run)
    return world.lake.read(TRANSFER_STEPS).set_index(["meter_id", "step"])


def test_every_donor_has_its_sensitivity_to_the_cold_however_few_series_are_trained_on(lake_of_six, monkeypatch):
    monkeypatch.setattr(training, "MAX_TRAINING_SERIES", 1)
    monkeypatch.setattr(donor_sensitivity, "_SERIES_AT_ONCE", 2)
    rank_donors(run := lake_of_six.prepare(TODAY))
    responses = run.lake.read(WEATHER_RESPONSES).set_index(["meter_id", "carrier"]).slopes.to_dict()
    assert {meter_id for meter_id, _ in responses} == set(run.lake.read(DONORS).donor_id) == {f"m{n}" for n in range(5)}
    for (meter_id, _), slopes in responses.items():
        by_driver = dict(zip(DRIVERS, slopes.reshape(len(DRIVERS), 24).mean(axis=1), strict=True))
        # Around 8 °C a degree is about 0.09 of the first driver, 0.03 of the second and 0.08 of the third.
        a_degree = 0.09 * by_driver["cold"] + 0.03 * by_driver["frost"] + 0.08 * by_driver["lasting cold"]
        assert a_degree == pytest.approx((5 + 3 * int(meter_id[1:])) * 0.04, rel=0.25)


def test_responses_see_nothing_of_the_days_that_models_are_checked_on(lake_of_six):
    rank_donors(lake_of_six.prepare(TODAY))
    before = lake_of_six.lake.read(WEATHER_RESPONSES)
    lake_of_six.history.load[:, (TODAY - 14) * 24 :] *= 2
    rank_donors(lake_of_six.prepare(TODAY, retrain=True))
    np.testing.assert_array_equal(
        *(np.stack(rows.slopes) for rows in (before, lake_of_six.lake.read(WEATHER_RESPONSES)))
    )


def test_each_meter_has_each_step_with_the_gain_that_its_last_week_shows(lake_of_six):
    steps, lake = steps_on(lake_of_six, TODAY), lake_of_six.lake
    assert list(steps.index) == [(f"m{n}", step) for n in range(6) for step in ("starter", "tuning", "adaptation")]
    auto, versions = get_method("auto"), Versions.read(lake)
    starter = auto.transfer_stages(versions.weights(versions.serving("auto")))[0].model
    tasks = [task_on(lake_of_six.history, number) for number in range(TODAY - 7, TODAY)]
    actual = lake_of_six.history.load[0, (TODAY - 7) * 24 : TODAY * 24]
    ours, profile = (
        pinball(actual, np.concatenate([method.forecast(task, weights, {}, [0])[0] for task in tasks]))
        for method, weights in ((auto, starter), (get_method("profile"), Weights()))
    )
    assert steps.gain_pct["m0", "starter"] == pytest.approx(100 * (1 - ours / profile), abs=0.2)
    assert steps.held_out_days[:, "starter"].tolist() == [7] * 5 + [2]
    assert steps.share[:, "adaptation"].tolist() == lake.read(ADAPTATIONS).weight.tolist()
    assert steps.note["m5", "adaptation"] == "the meter is too young to gain by it"


def test_only_a_meter_with_under_a_week_to_be_measured_on_is_measured_again_the_next_day(lake_of_six):
    steps_on(lake_of_six, TODAY)
    steps = steps_on(lake_of_six, TODAY + 1)
    assert steps.data_end[:, "starter"].tolist() == [day(TODAY)] * 5 + [day(TODAY + 1)]
    assert steps.held_out_days["m5", "starter"] == 3


def test_a_large_portfolio_has_its_gains_measured_for_its_first_series_and_its_shares_for_all(lake_of_six, monkeypatch):
    monkeypatch.setattr(transfer_stages, "_MOST_MEASURED", 2)
    starter = steps_on(lake_of_six, TODAY).xs("starter", level="step")
    assert list(starter.gain_pct.dropna().index) == ["m0", "m1"]
    assert list(starter.share) == [1.0] * 6
