"""What the product asks of the five methods beyond their papers."""

from dataclasses import replace

import numpy as np
import pytest

from loadkin.errors import CannotServeError
from loadkin.evaluation.metrics import coverage
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import MEDIAN
from loadkin.settings import Settings
from tests.portfolios import begin_on, simulated_history, task_on

pytestmark = pytest.mark.slow

SMALL = {
    "fusion-adversarial": {"hidden_size": 8},
    "tcn-bigru": {"hidden_size": 4},
    "multi-energy-mmd": {"channels": 2},
    "quantile-seq2seq": {"hidden_size": 8},
    "kshape-datn": {"hidden_size": 16},
}


def settings_of(name, **changes):
    return Settings(methods={name.replace("-", "_"): {"steps": 2, "batch_size": 8, **SMALL[name], **changes}})


def adapt_and_forecast(name, task, row=0):
    method = get_method(name)
    return method.forecast(task, Weights(), method.adapt(task, Weights(), [row]), [row])[0]


def assert_usable(quantiles, hours):
    assert quantiles.shape == (hours, 7)
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()


@pytest.mark.parametrize("from_profile", [True, False])
@pytest.mark.parametrize("name", SMALL)
def test_a_week_ahead_from_four_gappy_lagging_days_of_export_with_no_weather_or_donor(name, from_profile):
    history = simulated_history(1, 20, carriers=("electricity", "gas"))
    history = replace(history, weather=history.weather[:0])
    history.load[0] -= 100
    history.load[1] = 0
    for row in (0, 1):
        begin_on(history, row, 13)
    history.load[0, 17 * 24 + 5 :] = history.load[0, ::7] = np.nan
    quantiles = adapt_and_forecast(name, task_on(history, 20, 168, settings_of(name, from_profile=from_profile)))
    assert_usable(quantiles, 168)
    assert -130 < quantiles[:, MEDIAN].mean() < -60


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("fusion-adversarial", "none"),
        ("tcn-bigru", "dann"),
        ("multi-energy-mmd", "wdgrl"),
        ("quantile-seq2seq", "coral"),
        ("kshape-datn", "dan"),
    ],
)
def test_another_domain_loss_can_take_the_place_of_the_papers(name, loss):
    history = simulated_history(3, 10, carriers=("electricity", "gas"))
    papers, other = (
        adapt_and_forecast(name, task_on(history, 10, 1, settings_of(name, from_profile=False, steps=4, **changes)))
        for changes in ({}, {"domain_loss": loss})
    )
    assert_usable(other, 1)
    assert not np.array_equal(papers, other)


def test_a_model_forecasts_across_a_lag_and_past_its_horizon_in_step_with_the_clock():
    history, method = simulated_history(4, 33), get_method("kshape-datn")
    settings = settings_of(method.name, from_profile=False, steps=250, batch_size=32, learning_rate=0.02)
    adapted = method.adapt(task_on(history, 30, 12, settings), Weights(), [1])
    actual = history.load[1, 31 * 24 :].copy()
    history.load[1, 31 * 24 - 9 :] = np.nan
    # Under other settings, as when tuning has changed them since the model was stored.
    quantiles = method.forecast(task_on(history, 31, 48), Weights(), adapted, [1])[0]
    assert np.corrcoef(quantiles[:, MEDIAN], actual)[0, 1] > 0.85
    assert np.mean((quantiles[:, 0] < actual) & (actual < quantiles[:, -1])) > 0.6


def test_the_interval_holds_a_load_that_is_mostly_nothing_though_the_point_is_its_mean():
    history = simulated_history(1, 40)
    history.load[0] = np.random.default_rng(0).random(40 * 24) < 0.3
    settings = settings_of("kshape-datn", from_profile=False, steps=40, batch_size=32, learning_rate=0.02)
    quantiles = adapt_and_forecast("kshape-datn", task_on(history, 40, 6, settings))
    widened = 0.3 + np.array([-0.3, 0, 0.7]) * 7 / 6  # For holding out only eight days.
    assert quantiles.mean(axis=0)[[0, MEDIAN, -1]] == pytest.approx(widened, abs=0.15)


@pytest.mark.parametrize(("from_profile", "days"), [(True, 3), (False, 2)])
def test_a_target_with_a_day_too_few_is_refused_and_does_not_stop_the_others(from_profile, days):
    history, method = simulated_history(2, 10), get_method("kshape-datn")
    begin_on(history, 0, 11 - days)
    begin_on(history, 1, 10 - days)
    task = task_on(history, 10, 1, settings_of(method.name, from_profile=from_profile))
    with pytest.raises(CannotServeError, match=rf"m0.*{days} days"):
        method.adapt(task, Weights(), [0])
    quantiles = method.forecast(task, Weights(), method.adapt(task, Weights(), [0, 1]), [0, 1])
    assert np.isnan(quantiles[0]).all()
    assert_usable(quantiles[1], 1)


def test_multi_energy_refuses_a_meter_with_one_carrier():
    with pytest.raises(CannotServeError, match="two or more carriers"):
        get_method("multi-energy-mmd").adapt(task_on(simulated_history(2, 10), 10), Weights(), [0])


def test_multi_energy_gives_each_carrier_its_own_forecast_from_one_model():
    history, method = simulated_history(1, 10, carriers=("heating", "gas", "cooling")), get_method("multi-energy-mmd")
    history.load[:] += np.array([[1000], [2000], [3000]])
    task = task_on(history, 10, 2, settings_of(method.name))
    adapted = method.adapt(task, Weights(), [0, 1, 2])
    assert len({model.weights.to_bytes() for model in adapted.values()}) == 1
    medians = method.forecast(task, Weights(), adapted, [0, 1, 2])[:, 0, MEDIAN]
    assert medians == pytest.approx([1000, 2000, 3000], abs=50)


def test_the_full_budget_is_the_papers_epochs_over_source_and_target():
    method = get_method("fusion-adversarial")
    task = task_on(
        simulated_history(3, 10), 10, 1, settings_of(method.name, from_profile=False, full_budget=True, batch_size=4)
    )
    trainer, _ = method.trainer(task, 0, [2])
    # Each loses its first 12 hours as origins, and the target holds out its ninth and fourth days.
    assert trainer.budget.steps == 50 * ((240 - 12) + (240 - 12 - 48)) // 4


def test_multi_energy_follows_a_level_that_it_never_saw_in_training():
    history, method = simulated_history(1, 40, carriers=("electricity", "heating")), get_method("multi-energy-mmd")
    history.load[:, 25 * 24 :] += 60  # Over four times the range.
    adapted = method.adapt(task_on(history, 25, 24, settings_of(method.name, steps=20)), Weights(), [0, 1])
    medians = method.forecast(task_on(history, 39, 24), Weights(), adapted, [0, 1])[..., MEDIAN]
    spans = np.ptp(history.load[:, : 25 * 24], axis=1)
    assert (np.abs(medians - history.load[:, 39 * 24 :]).mean(axis=1) < spans).all()


def test_a_networks_own_quantiles_are_stretched_to_hold_the_held_out_hours():
    history, method = simulated_history(1, 60), get_method("quantile-seq2seq")
    history.load[0] = np.random.default_rng(0).normal(50, 5, 60 * 24)
    task = task_on(history, 60, 6, settings_of(method.name, from_profile=False))  # Two steps teach it nothing.
    weights = method.adapt(task, Weights(), [0])["m0", "electricity"].weights
    unscaled = replace(weights, tensors={**weights.tensors, "held_out_scale": np.ones(1)})
    origins = np.arange(48, 59 * 24, 6)
    actual = history.load[0, origins[:, None] + np.arange(6)]
    raw, stretched = (coverage(actual, method.predict(task, model, 0, origins, 6)) for model in (unscaled, weights))
    assert raw < 40
    assert stretched > raw + 25


def test_a_model_of_an_earlier_release_is_refused_with_the_remedy():
    method = get_method("kshape-datn")
    task = task_on(simulated_history(1, 10), 10, 1, settings_of(method.name, from_profile=False))
    adapted = method.adapt(task, Weights(), [0])
    del adapted["m0", "electricity"].weights.metadata["settings"]["from_profile"]
    with pytest.raises(CannotServeError, match=r"earlier release.*trained again"):
        method.forecast(task, Weights(), adapted, [0])


def test_a_network_that_forecasts_alone_cannot_go_untrained():
    with pytest.raises(ValueError, match="Set steps to 1 or more"):
        settings_of("kshape-datn", from_profile=False, steps=0)
