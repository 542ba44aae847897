"""The profile of recent days of the same kind."""

import numpy as np
import pandas as pd
import pytest

from loadkin.methods.papers.starting_profile import StartingProfile, interquartile_mean
from tests.portfolios import simulated_history, task_on


def clock_of(history):
    times = pd.date_range(history.start, periods=history.load.shape[1], freq="h")
    return times.tz_convert(history.series.timezone[0])


def profile_from(history, day, horizon=24):
    portfolio = task_on(history, day, horizon).portfolio
    return StartingProfile.of(portfolio, 0).at(portfolio.now + np.arange(horizon), np.array(portfolio.now))


def test_the_interquartile_mean_is_that_of_the_middle_half_by_weight():
    values = np.array([[1, 1000, 3, 5], [np.nan, 9, 1, 3], [np.nan] * 4])
    weights = np.array([[1, 1, 1, 1], [9, 1, 2, 1], [1, 1, 1, 1]])
    assert interquartile_mean(values, weights) == pytest.approx([4, 2, np.nan], nan_ok=True)


def test_the_days_around_a_holiday_and_a_clock_change_each_start_from_their_own_kind():
    history = simulated_history(1, 40, start=pd.Timestamp("2024-03-01", tz="UTC"), zone="Europe/London", country="GB")
    clock = clock_of(history)
    working = (clock.day_of_week < 5) & (clock.strftime("%m-%d") != "03-29")
    history.load[0] = np.where(working, 10 + clock.hour, 2)
    # From Easter Saturday on. The clock goes forward on Sunday, and only England's Monday would be a holiday.
    assert profile_from(history, 29, 96) == pytest.approx(history.load[0, 29 * 24 : 33 * 24])


def test_where_weeks_repeat_each_weekday_keeps_its_own_load():
    history = simulated_history(1, 49)
    history.load[0] = np.array([10, 20, 30, 40, 50, 3, 1])[clock_of(history).day_of_week]
    assert profile_from(history, 42, 168) == pytest.approx(history.load[0, 42 * 24 :], rel=0.02)


def test_it_follows_the_latest_days_of_a_load_that_wanders_and_many_of_a_noisy_one():
    history = simulated_history(1, 46)
    history.load[0] = 100 + np.arange(46).repeat(24)
    assert profile_from(history, 45) == pytest.approx(145, abs=2)  # The mean of the last two weeks is 137.5.
    history.load[0] = np.random.default_rng(0).normal(100, 10, 46 * 24)
    assert (profile_from(history, 45) - 100).std() < 6


def test_a_deviation_depends_on_no_reading_of_the_23_hours_before_it_though_the_clock_goes_forward():
    history = simulated_history(1, 12, start=pd.Timestamp("2024-03-21", tz="UTC"), zone="Europe/London")
    hour = 9 * 24 + 12  # Noon on Saturday, 23 hours before noon on Sunday.
    before = StartingProfile.of(task_on(history, 12).portfolio, 0).deviations()
    history.load[0, hour] += 1000
    changed = StartingProfile.of(task_on(history, 12).portfolio, 0).deviations() - before
    assert changed[hour] == pytest.approx(1000)
    assert not changed[24:hour].any() and not changed[hour + 1 : hour + 24].any()
