import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest

from loadkin.errors import CannotServeError
from loadkin.forecasting.isolation import isolated
from loadkin.forecasting.selection import tasks_for
from loadkin.schemas.serving import ADAPTATION_HISTORY, ADAPTATIONS, ADAPTED_WEIGHTS
from loadkin.schemas.similarity import DONORS
from loadkin.stages import adapting
from tests.portfolios import begin_on, simulated_history, task_on
from tests.stages.world import day, finish

pytestmark = pytest.mark.slow


def test_targets_are_the_young_series_and_those_named(world):
    begin_on(world.history, 3, 25)
    world.settings |= {"training": {"target_under_days": 20}, "meters": {"m0": {"target": True}}}
    rows = world.adapt(30)
    assert list(rows.index) == ["m0", "m3"]
    new = rows.loc["m3"]
    assert (new.data_start, new.data_end, new.shared_version) == (day(25), day(30), "auto-1")
    assert (list(new.donors), new.weight, new.gain_pct, new.held_out_days) == (["m0"], 0.5, 3.0, 2)


def test_a_method_with_no_shared_model_adapts_to_every_series_and_says_how_long_first(world, toy, caplog):
    toy.needs_adapting = True
    world.settings |= {"training": {"target_under_days": 0}}
    with caplog.at_level(logging.INFO):
        assert len(world.adapt(14)) == 4
    assert "should take about 7 minutes" in caplog.text  # Four targets at 100 s.
    assert len(world.lake.manifest(ADAPTED_WEIGHTS).parts) == 1


def test_a_new_meter_is_adapted_and_forecast_without_retraining_or_touching_the_others(world, toy):
    begin_on(world.history, 3, 30)
    assert set(world.forecast(30).meter_id) == {"m0", "m1", "m2"}
    forecast = world.forecast(32)
    assert len(toy.fitted) == 1 and toy.adapted == ["m0", "m1", "m2", "m3"]
    assert forecast[forecast.meter_id == "m3"].adapted_version.notna().all()


def test_a_young_meter_is_adapted_again_when_its_history_has_grown_by_half(world):
    begin_on(world.history, 3, 26)
    ends = [world.adapt(number).data_end["m3"] for number in (30, 31, 32)]
    assert ends == [day(30), day(30), day(32)]


def test_adapted_models_are_replaced_with_the_shared_one_and_old_forecasts_stay_traceable(world):
    old, new = (set(world.forecast(number).adapted_version) for number in (14, 21))
    assert len(old) == 4 and not old & new
    assert set(world.lake.read(ADAPTATIONS).version) == new
    assert set(world.lake.read(ADAPTATION_HISTORY).version) == old | new
    assert len(world.lake.manifest(ADAPTED_WEIGHTS).parts) == 1


def test_a_meter_whose_adapting_raises_or_gives_nan_falls_back_alone_to_the_shared_model(world, toy):
    toy.faults = {("adapt", "m1"): RuntimeError("singular"), ("adapt", "m2"): np.nan}
    forecast = world.forecast(14).drop_duplicates("meter_id")
    assert set(forecast.method) == {"auto"}
    assert list(forecast.adapted_version.notna()) == [True, False, False, True]
    toy.faults = {}
    errors = world.adapt(14).error.dropna().to_dict()
    assert errors == {"m1": "RuntimeError: singular", "m2": "training gave weights that are not finite"}
    assert world.adapt(15).error.isna().all()


def test_with_no_shared_model_such_a_meter_falls_back_to_profile(world, toy):
    toy.needs_adapting, toy.faults = True, {("adapt", "m1"): CannotServeError("it has one carrier")}
    forecast = world.forecast(14).drop_duplicates("meter_id")
    assert list(forecast.method) == ["auto", "profile", "auto", "auto"]
    assert list(forecast.fallback_reason.dropna()) == ["it has one carrier"]


def test_a_method_that_fails_on_everything_is_not_tried_on_each_of_thousands():
    calls = []

    def work(rows):
        calls.append(rows)
        raise ValueError("broken")

    results, causes = isolated(work, range(4000))
    assert not results and causes == dict.fromkeys(range(4000), "ValueError: broken")
    assert len(calls) < 100


def test_a_damaged_file_of_adapted_models_is_made_again(world):
    before = world.forecast(14)
    world.damage(ADAPTED_WEIGHTS)
    assert world.forecast(14).equals(before)


def test_a_killed_run_keeps_the_batches_that_it_had_finished(world, toy, monkeypatch):
    monkeypatch.setattr(adapting, "_SECONDS_BETWEEN_COMMITS", 0)
    toy.faults = {("adapt", "m3"): KeyboardInterrupt()}
    with pytest.raises(KeyboardInterrupt):
        world.adapt(14)
    toy.faults = {}
    assert world.forecast(14).adapted_version.notna().all()
    assert toy.adapted == ["m0", "m1", "m2", "m3"]


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


class Travelling:
    def map(self, work, items):
        return (copied(copied(work)(copied(item))) for item in items)


def test_work_survives_the_journey_to_a_worker(world):
    finish(replace(world.prepare(14), workers=Travelling()))
    assert world.lake.read(ADAPTATIONS).version.notna().sum() == 4


def test_a_batch_carries_its_meters_carriers_and_donors_and_no_others():
    history = simulated_history(meters=6, days=10, carriers=("electricity", "gas"))
    history.series.loc[history.series.meter_id.isin(["m3", "m5"]), ["timezone", "site_id"]] = ["Asia/Tokyo", "far"]
    task, target = task_on(history, 9), [("m0", "electricity")]
    cut = next(tasks_for(task, [target])).portfolio
    assert cut.keys == [(meter, carrier) for meter in ("m0", "m2", "m4") for carrier in ("electricity", "gas")]
    row, whole = cut.rows["m4", "gas"], task.portfolio
    assert np.array_equal(cut.load[row], whole.load[whole.rows["m4", "gas"]])
    temperature = cut.weather["air_temperature_c"]
    assert len(temperature) == 2 and np.isnan(temperature[-1]).all()
    assert np.array_equal(temperature[cut.site_rows[row]], whole.weather["air_temperature_c"][0])


def test_a_method_with_no_shared_model_is_given_one_batch_and_its_donors_at_a_time(world, toy):
    toy.needs_adapting, toy.targets_per_batch = True, 1
    rows, donors = world.adapt(14), world.lake.read(DONORS)
    expected = [{meter_id, *donors.donor_id[donors.meter_id == meter_id]} for meter_id in toy.adapted]
    assert [set(portfolio.series.meter_id) for portfolio in toy.seen] == expected
    assert max(map(len, expected)) < len(rows)


@pytest.fixture
def settled(world):
    """With a week of scored forecasts behind it, and models from day 28."""
    world.settings |= {"forecast": {"horizon_hours": 168}, "meters": {"m0": {"target": True}}}
    world.settings |= {"training": {"target_under_days": 0}}
    for number in (21, 28):
        world.forecast(number)
    return world


def test_a_drifting_meter_is_adapted_early_and_once_even_if_it_is_no_target(settled, toy):
    settled.history.load[:2, 28 * 24 :] *= 2
    toy.adapted.clear()
    rows = settled.adapt(30)
    assert rows.reason.to_dict() == {"m0": "its error drifted", "m1": "its error drifted"}
    assert settled.adapt(31).equals(rows)
    assert toy.adapted == ["m0", "m1"] and len(settled.models()) == 2
    assert list(settled.adapt(35).index) == ["m0"]


def test_the_shared_model_is_retrained_early_when_most_meters_drift(settled):
    settled.history.load[:3, 28 * 24 :] *= 2
    assert settled.train(30).reason["auto-3"] == "most series drifted"
    assert len(settled.train(31)) == 3
