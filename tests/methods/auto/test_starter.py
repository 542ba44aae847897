"""The starter that Loadkin ships, by itself and tuned."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from loadkin.evaluation.metrics import coverage, pinball
from loadkin.features.days import LocalDays
from loadkin.methods.auto import fine_tuning
from loadkin.methods.auto.checkpoints import STARTER_FILE, ensemble_of, starter
from loadkin.methods.auto.fine_tuning import best_share
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from tests.portfolios import begin_on, simulated_history, task_on

AUTO, PROFILE = get_method("auto"), get_method("profile")
WEDNESDAY = 58


def settings(**auto):
    return Settings.model_validate({"methods": {"auto": auto}})


def shares(shared):
    return {stage.name: stage.share for stage in AUTO.transfer_stages(shared)}


def week_ahead(method, shared, history, first_day, rows):
    """The load and the forecasts of seven days, each from its midnight."""
    days = [method.forecast(task_on(history, day), shared, {}, rows) for day in range(first_day, first_day + 7)]
    return history.load[rows, first_day * 24 :][:, :168], np.concatenate(days, axis=1)


def outputs(history, rows, days):
    """[windows, 24, quantiles + 1] in kWh, straight from the network."""
    task = task_on(history, history.load.shape[1] // 24)
    tensors, days = Tensors.of(LocalDays.of(task.portfolio, CONTEXT_DAYS), task.donors, "cpu"), days + CONTEXT_DAYS
    ensemble = ensemble_of(starter(), "cpu")
    windows = ensemble.make_windows(tensors, WindowIndex.of(tensors, rows, days * 24, days))
    return (windows.unscaled(ensemble.encode(windows).forecast()) * tensors.size[rows, None, None]).numpy()


def test_it_takes_at_most_five_megabytes():
    assert STARTER_FILE.stat().st_size <= 5_000_000


@pytest.mark.parametrize("weather", [True, False])
def test_a_lone_meter_of_three_days_is_served_far_better_than_by_its_profile(weather):
    history = simulated_history(meters=1, days=70)
    history = history if weather else replace(history, weather=history.weather[:0])
    begin_on(history, 0, WEDNESDAY - 3)
    shared = AUTO.fit(task_on(history, WEDNESDAY))
    assert shares(shared) == {"starter": 1, "tuning": 0}
    ours, profile = (week_ahead(*model, history, WEDNESDAY, [0]) for model in ((AUTO, shared), (PROFILE, Weights())))
    assert pinball(*ours) < 0.8 * pinball(*profile)
    assert coverage(*ours) > 80


def test_it_serves_the_southern_summer_as_it_does_the_northern_winter():
    north, south = (
        simulated_history(1, 70, start=pd.Timestamp("2024-01-01", tz=zone).tz_convert("UTC"), zone=zone)
        for zone in ("UTC", "Australia/Brisbane")
    )
    shared = AUTO.fit(task_on(north, 20))
    np.testing.assert_allclose(
        *(AUTO.forecast(task_on(one, WEDNESDAY), shared, {}, [0]) for one in (north, south)), rtol=1e-4
    )


def test_the_mean_of_a_spiky_load_is_unbiased_where_the_median_is_not():
    history, rng = simulated_history(meters=12, days=60), np.random.default_rng(0)
    history.load[:] = 0.2 * rng.lognormal(0, 0.3, history.load.shape)
    history.load[:] += (rng.random(history.load.shape) < 0.15) * rng.gamma(2, 0.5, history.load.shape)
    forecast = outputs(history, np.repeat(np.arange(12), 20), np.tile(np.arange(35, 55), 12))
    expected = 0.2 * np.exp(0.3**2 / 2) + 0.15
    assert forecast[..., -1].mean() == pytest.approx(expected, rel=0.08)
    assert forecast[..., 3].mean() < 0.8 * expected


def unlike_anything(days, meters=8):
    """Meters that run on every third day."""
    history = simulated_history(meters=meters, days=days)
    history.load[:] += 30 * (np.arange(days * 24) // 24 % 3 == 0)
    return history


def test_tuning_earns_a_share_on_a_portfolio_that_is_unlike_the_starters_data():
    history = unlike_anything(67)
    tuned = AUTO.fit(task_on(history, 60, settings=settings(steps=40)))
    starter_only = AUTO.transfer_stages(tuned)[0].model
    before, after = (pinball(*week_ahead(AUTO, shared, history, 60, [0, 1])) for shared in (starter_only, tuned))
    assert shares(tuned)["tuning"] > 0.5
    assert after < 0.9 * before


def test_tuning_on_days_that_mislead_gets_no_share_and_changes_no_weight():
    history = unlike_anything(85)
    history.load[:, 40 * 24 :] = np.nan
    history.load[:, 68 * 24 :] = simulated_history(meters=8, days=85).load[:, 68 * 24 :]
    history.load[:, 68 * 24 : 71 * 24] = np.nan
    shared = AUTO.fit(task_on(history, 85, settings=settings(steps=30, learning_rate=0.1)))
    assert shares(shared)["tuning"] == 0
    for name, tensor in starter().tensors.items():
        np.testing.assert_array_equal(shared.tensors[name], tensor)


@pytest.mark.parametrize(("lowest", "expected"), [(0.3, 0.3), (-1, 0), (2, 1)])
def test_the_best_share_is_where_the_loss_is_lowest(lowest, expected):
    def loss(forecasts):
        return float((forecasts[0] - lowest) ** 2)

    assert best_share(loss, [torch.zeros(1)], [torch.ones(1)]) == pytest.approx(expected)
    assert best_share(loss, [torch.zeros(1)], [torch.full([1], torch.nan)]) == 0


@pytest.mark.parametrize(("meters", "all_layers"), [(4, False), (24, True)])
def test_a_few_meters_tune_only_the_last_layers(meters, all_layers):
    tuned = AUTO.fit(task_on(unlike_anything(60, meters), 60, settings=settings(steps=4))).tensors
    changed = {name for name, tensor in starter().tensors.items() if not np.array_equal(tuned[name], tensor)}
    assert "0.head.weight" in changed
    assert ("0.day_load.weight" in changed) == all_layers


@pytest.mark.parametrize(("given", "rounds"), [({}, 2), ({"learning_rate": 1e-6}, 1), ({"steps": 4}, 1)])
def test_a_second_round_follows_a_large_gain_unless_the_steps_are_set(monkeypatch, given, rounds):
    history, trained, fit = unlike_anything(60, meters=24), [], fine_tuning.fit_network
    monkeypatch.setattr(fine_tuning, "_STEPS_BY_DAYS", {0: 4})
    monkeypatch.setattr(fine_tuning, "fit_network", lambda *args, **named: trained.append(fit(*args, **named)))
    AUTO.fit(task_on(history, 60, settings=settings(**given)))
    assert len(trained) == rounds


def test_a_width_that_cannot_apply_to_it_is_said_and_trained_from_scratch(caplog):
    shared = AUTO.fit(task_on(simulated_history(meters=2, days=30), 30, settings=settings(steps=2, width=16)))
    assert shared.tensors["0.clock"].shape == (24, 16)
    assert shares(shared)["starter"] == 0
    assert "trains from scratch, since width = 16 cannot apply to the starter" in caplog.text


def test_loading_a_model_draws_none_of_the_callers_random_numbers():
    before = torch.get_rng_state()
    ensemble_of(starter(), "cpu")
    assert torch.equal(torch.get_rng_state(), before)
