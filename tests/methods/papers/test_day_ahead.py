"""The five methods a day ahead: the starting profile, the network's correction, and intervals from recent errors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import loadkin
from loadkin.evaluation.metrics import coverage, mae, pinball
from loadkin.forecasting.selection import last_days
from loadkin.methods.papers.day_ahead import corrected_quantiles, recent_origins
from loadkin.methods.papers.starting_profile import StartingProfile
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import MEDIAN
from tests.methods.papers.test_serving import SMALL, adapt_and_forecast, settings_of
from tests.portfolios import simulated_history, task_on

pytestmark = pytest.mark.slow


def replayed(name, history, days, settings=None, horizon=24):
    """The first series' load and forecasts from each of these midnights, by a model trained at the first."""
    method = get_method(name)
    adapted = method.adapt(task_on(history, days[0], horizon, settings), Weights(), [0])
    forecasts = [method.forecast(task_on(history, day, horizon), Weights(), adapted, [0])[0] for day in days]
    return np.stack([history.load[0, 24 * day : 24 * day + horizon] for day in days]), np.stack(forecasts)


@pytest.fixture(scope="module")
def steady_office():
    history, hours = simulated_history(1, 49, carriers=("electricity", "gas")), np.arange(49 * 24)
    at_work = np.array([20, 22, 22, 21, 14, 5, 0])[hours // 24 % 7] * (np.abs(hours % 24 - 13) < 5)
    history.load[:] = 10 + at_work + np.random.default_rng(0).normal(0, 0.5, history.load.shape)
    return history, pinball(*replayed("last-week", history, range(42, 49)))


@pytest.mark.parametrize("name", SMALL)
def test_even_a_barely_trained_method_beats_last_week_on_an_office_whose_weeks_repeat(name, steady_office):
    history, last_weeks_loss = steady_office
    actual, quantiles = replayed(name, history, range(42, 49), settings_of(name))
    assert pinball(actual, quantiles) < 0.95 * last_weeks_loss
    assert 85 < coverage(actual, quantiles) < 97


def test_the_network_carries_on_a_deviation_that_lasts():
    history = simulated_history(1, 62)
    history.load[0] = 100 + lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=62 * 24))
    settings = (settings_of("kshape-datn", steps=steps, batch_size=32, learning_rate=0.02) for steps in (0, 100))
    alone, corrected = (replayed("kshape-datn", history, range(42, 62), variant, horizon=3) for variant in settings)
    assert mae(corrected[0], corrected[1][..., MEDIAN]) < 0.7 * mae(alone[0], alone[1][..., MEDIAN])


def test_a_correction_counts_only_at_the_leads_where_it_has_lately_been_right():
    history = simulated_history(1, 43)
    history.load[0] = np.random.default_rng(0).normal(100, 10, 43 * 24)
    profile, origins = StartingProfile.of(task_on(history, 42).portfolio, 0), recent_origins(42 * 24)
    hours = origins[:, None] + np.arange(24)
    start = profile.at(hours, origins[:, None])
    correction = (history.load[0, hours] - start) * np.where(np.arange(24) < 6, 1, -1)
    medians = corrected_quantiles(profile, origins, correction, np.zeros((4, 1)))[:, MEDIAN]
    assert medians == pytest.approx(np.r_[history.load[0, hours[0, :6]], start[0, 6:]])


def test_the_interval_is_wide_at_the_hours_and_in_the_weeks_that_have_had_large_errors():
    history = simulated_history(1, 100)
    hours = np.arange(100 * 24)
    noise = np.where(hours % 24 < 12, 1, 10) * np.where(hours < 42 * 24, 1, 3)
    history.load[0] = np.random.default_rng(0).normal(500, noise)
    _, quantiles = replayed("kshape-datn", history, [42, 99], settings_of("kshape-datn", steps=0))
    widths = (quantiles[..., -1] - quantiles[..., 0]) / (2 * 1.645)
    assert np.c_[widths[:, 2:8].mean(1), widths[:, 15:].mean(1)] == pytest.approx(np.array([[1, 10], [3, 30]]), rel=0.7)
    assert widths[1].mean() / widths[0].mean() == pytest.approx(3, rel=0.2)


def test_a_holiday_starts_from_days_off_and_its_interval_allows_for_work():
    history = simulated_history(1, 29, start=pd.Timestamp("2024-03-01", tz="UTC"), country="GB")
    history.load[0] = np.where((np.arange(29 * 24) // 24 + 4) % 7 < 5, 30, 10)
    good_friday = adapt_and_forecast("kshape-datn", task_on(history, 28, 24, settings_of("kshape-datn", steps=0)))
    assert good_friday[12] == pytest.approx([10, 10, 10, 10, 30, 30, 30])


def test_a_source_has_no_labels_on_the_hours_that_the_target_holds_out():
    method = get_method("kshape-datn")
    trainer, _ = method.trainer(task_on(simulated_history(3, 20), 20, 24, settings_of(method.name)), 0, [2])
    held_out, source = (domain.labels.isfinite() for domain in (trainer.held_out, trainer.sources[0]))
    assert (held_out.sum(), source.sum(), (held_out & source).sum()) == (4 * 24, 15 * 24, 0)


def test_a_forecast_is_the_same_however_much_more_history_it_is_given():
    history, method = simulated_history(1, 100), get_method("kshape-datn")
    adapted = method.adapt(task_on(history, 90, 24, settings_of(method.name)), Weights(), [0])
    task = task_on(history, 99, 48)
    recent = last_days(history, task.portfolio.issue_time, method.context_days).at(task.portfolio.issue_time, 48)
    whole, cut = (
        method.forecast(variant, Weights(), adapted, [0]) for variant in (task, replace(task, portfolio=recent))
    )
    assert cut == pytest.approx(whole)


def test_it_has_steps_a_mean_totals_and_the_calendar_like_any_method():
    times = pd.date_range("2024-01-01", periods=30 * 48, freq="30min", tz="UTC")
    at_work = (times.day_of_week < 5) & (np.abs(times.hour - 13) < 5)
    kwh = (2 + 8 * at_work) * np.where(times.minute, 1.5, 0.5) * np.random.default_rng(0).normal(1, 0.02, len(times))
    result = loadkin.forecast_totals(
        pd.DataFrame({"meter_id": "office", "timestamp": times, "kwh": kwh}),
        calendar=pd.DataFrame({"start": ["2024-02-01"], "end": ["2024-02-01"], "event": ["Closed"]}),
        timezone="UTC",
        as_of="2024-01-31T00:00Z",
        horizon_hours=48,
        step_minutes=30,
        method="kshape-datn",
        settings={"methods": {"kshape_datn": {"steps": 2, "hidden_size": 8}}},
    )
    assert set(result.forecasts.method) == {"kshape-datn"}
    means = result.forecasts["mean"].to_numpy()
    assert means[24:26] == pytest.approx([5, 15], rel=0.1)
    assert means[48 + 25] < 0.6 * means[25]
    assert result.groups["mean"].to_numpy() == pytest.approx(means)
