"""`chronos` and `ensemble`. Most tests download real weights."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from loadkin.errors import SettingsError
from loadkin.evaluation.metrics import pinball
from loadkin.features.days import LocalDays
from loadkin.methods.chronos.contexts import context_of
from loadkin.methods.chronos.model import load_pipeline
from loadkin.methods.ensemble import learn_weights
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import LEVELS
from loadkin.settings import Settings
from tests.foundation import CHRONOS_2, SMALL, require_model
from tests.portfolios import begin_on, simulated_history, task_on

pytestmark = pytest.mark.service

CHRONOS, OFFICE, HOME, WEDNESDAY, SATURDAY = get_method("chronos"), 0, 1, 23, 26


def settings(model):
    return Settings.model_validate({"methods": {"chronos": {"model": str(model)}, "auto": {"steps": 2}}})


def forecast(history, row, day=WEDNESDAY, model=CHRONOS_2):
    require_model(model)
    return CHRONOS.forecast(task_on(history, day, 24, settings(model)), Weights(), {}, [row])[0]


def normalised_mae(history, quantiles, row, day=WEDNESDAY):
    actual = history.load[row, day * 24 :][:24]
    return np.abs(quantiles[:, 3] - actual).mean() / actual.mean()


def test_a_cold_day_ahead_raises_the_forecast():
    history = simulated_history(meters=2, days=30)
    mild = forecast(history, HOME)
    assert normalised_mae(history, mild, HOME) < 0.06
    history.weather.loc[WEDNESDAY * 24 :, "air_temperature_c"] -= 6
    assert (forecast(history, HOME) - mild)[:, 3].mean() == pytest.approx(8 * 0.04 * 6, rel=0.4)


def test_late_readings_are_forecast_across_without_weather():
    whole = simulated_history(meters=1, days=30)
    late = replace(whole, load=whole.load.copy(), weather=whole.weather[:0])
    late.load[OFFICE, (WEDNESDAY - 1) * 24 - 5 :] = np.nan
    assert normalised_mae(whole, forecast(late, OFFICE), OFFICE) < 0.15


def test_a_meter_that_has_seen_only_working_days_learns_the_weekend_from_its_donors():
    histories = [simulated_history(meters=meters, days=30) for meters in (6, 1)]
    for history in histories:
        begin_on(history, OFFICE, SATURDAY - 3)
    helped, alone = (
        pinball(variant.load[OFFICE, SATURDAY * 24 :][:24], forecast(variant, OFFICE, SATURDAY))
        for variant in histories
    )
    assert helped < 0.5 * alone


def test_donors_that_fit_badly_fill_in_nothing():
    history = simulated_history(meters=6, days=30)
    begin_on(history, OFFICE, WEDNESDAY - 3)
    days = LocalDays.of(task_on(history, WEDNESDAY).portfolio, 42)
    alike, unlike = (len(context_of(days, OFFICE, np.array(donors), 42).load) for donors in ([2, 4], [1, 3]))
    assert (alike, unlike) == (21 * 24, 3 * 24)


def test_a_model_in_a_folder_serves_and_its_missing_outer_quantiles_lie_beyond_the_others(tmp_path):
    require_model(SMALL)
    load_pipeline(SMALL, "cpu").model.save_pretrained(tmp_path)
    history = simulated_history(meters=2, days=30)
    quantiles = forecast(history, HOME, model=tmp_path)
    np.testing.assert_allclose(quantiles, forecast(history, HOME, model=SMALL))
    assert (np.diff(quantiles) > 0).all()


def test_a_model_that_cannot_be_loaded_is_a_clear_error(tmp_path):
    pytest.importorskip("chronos")
    with pytest.raises(SettingsError, match=r"cannot be loaded(.|\n)*\[methods.chronos\]"):
        CHRONOS.forecast(task_on(simulated_history(days=9), 9, 24, settings(tmp_path)), Weights(), {}, [0])


def test_a_missing_extra_is_a_clear_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    load_pipeline.cache_clear()
    with pytest.raises(SettingsError, match="foundation extra"):
        get_method("ensemble").fit(task_on(simulated_history(days=9), 9))


def test_each_length_of_history_leans_to_the_method_that_is_better_there():
    rng = np.random.default_rng(0)
    actual, classes = rng.normal(size=(3000, 24)), np.arange(3000) % 2
    right = np.broadcast_to(np.quantile(actual, LEVELS), (3000, 24, len(LEVELS)))
    young = (classes == 0)[:, None, None]
    weights = learn_weights(right + 3 * ~young, right + 3 * young, actual, classes)
    assert weights == pytest.approx([0, 1, 0.5], abs=0.06)


def test_the_ensemble_lies_between_its_members_by_the_weight_that_it_reports():
    require_model(SMALL)
    ensemble, task = get_method("ensemble"), task_on(simulated_history(meters=4, days=40), 40, 24, settings(SMALL))
    shared = ensemble.fit(task)
    auto, chronos, both = (
        get_method(name).forecast(task, shared, {}, [OFFICE])[0, :, 3] for name in ("auto", "chronos", "ensemble")
    )
    weight = ensemble.transfer_stages(shared)[-1].share[-1]
    assert shared.metadata["chronos"]["days"] == 6 * 4
    assert weight < 0.4  # Blind to the weather, the small model is the worse one here.
    np.testing.assert_allclose(both, (1 - weight) * auto + weight * chronos, rtol=1e-5)
