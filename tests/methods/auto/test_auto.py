"""`auto` on the awkward cases. One model is trained on a simulated portfolio, and meets meters that it never saw."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import CannotServeError
from loadkin.evaluation.metrics import coverage, pinball
from loadkin.features.days import LocalDays
from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.auto.windows import make_windows
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from tests.portfolios import begin_on, simulated_history, task_on

AUTO = get_method("auto")
TUNED = Settings.model_validate({"methods": {"auto": {"steps": 40}}})
FROM_SCRATCH = Settings.model_validate({"methods": {"auto": {"starter": False, "steps": 160, "width": 32}}})
OFFICE, HOME = 0, 1
WEDNESDAY, SATURDAY = 58, 54  # Days of a history that starts on a Monday.


@pytest.fixture(scope="module", params=[TUNED, FROM_SCRATCH], ids=["tuned", "from scratch"])
def shared(request):
    history = simulated_history(meters=16, days=100, zone="Europe/Berlin", country="DE", start=at("2023-10-02"))
    history.load[15] -= sunshine(history, 90)
    history.load[14, 40 * 24 : 70 * 24] = 0
    shut_on_holidays(history, range(0, 14, 2))
    return AUTO.fit(task_on(history, 100, 72, request.param))


def shut_on_holidays(history, offices):
    calendar = history.at(history.start + pd.Timedelta(hours=history.load.shape[1])).calendar
    shut = calendar.holiday[0] & (calendar.weekday[0] < 5) & (calendar.hour[0] >= 8) & (calendar.hour[0] < 18)
    for row in offices:
        history.load[row, shut] -= 2 * (5 + 3 * row)


def at(day):
    return pd.Timestamp(day, tz="UTC")


def sunshine(history, peak):
    return peak * np.clip(np.sin((np.arange(history.load.shape[1]) % 24 - 6) * np.pi / 12), 0, None)


def unseen(**options):
    return simulated_history(**{"meters": 16, "days": 70, "seed": 1} | options)


def forecast(shared, history, row, day=WEDNESDAY, horizon=24):
    """The adapted forecast, and what then happened."""
    task = task_on(history, day, horizon)
    quantiles = AUTO.forecast(task, shared, AUTO.adapt(task, shared, [row]), [row])[0]
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    return quantiles, history.load[row, day * 24 : day * 24 + horizon]


def miss(quantiles, actual):
    return np.abs(quantiles[:, 3] - actual).mean() / np.abs(actual).mean()


def test_one_day_of_history_is_enough(shared):
    history = unseen()
    begin_on(history, OFFICE, WEDNESDAY - 1)
    assert miss(*forecast(shared, history, OFFICE)) < 0.12


def test_a_meter_that_has_seen_only_working_days_learns_the_weekend_from_its_donors(shared):
    history = unseen()
    begin_on(history, OFFICE, SATURDAY - 3)
    quantiles, actual = forecast(shared, history, OFFICE, SATURDAY)
    alone = get_method("profile").forecast(task_on(history, SATURDAY), shared, {}, [OFFICE])[0]
    assert pinball(actual, quantiles) < 0.4 * pinball(actual, alone)


def test_a_meter_with_no_donors_at_all_is_served(shared):
    assert miss(*forecast(shared, unseen(meters=1), OFFICE)) < 0.12


def test_no_weather(shared):
    history = unseen()
    assert miss(*forecast(shared, replace(history, weather=history.weather[:0]), HOME)) < 0.2


def test_weather_missing_for_the_horizon(shared):
    history = unseen()
    assert miss(*forecast(shared, replace(history, weather=history.weather[: WEDNESDAY * 24]), HOME)) < 0.2


def test_a_cold_day_ahead_raises_the_forecast(shared):
    history = unseen()
    mild, _ = forecast(shared, history, HOME)
    history.weather.loc[WEDNESDAY * 24 :, "air_temperature_c"] -= 6
    cold, _ = forecast(shared, history, HOME)
    assert (cold - mild)[:, 3].mean() == pytest.approx(8 * 0.04 * 6, rel=0.4)  # As the simulation has it.


def test_readings_two_days_late_are_forecast_across(shared):
    history = unseen()
    actual = history.load[OFFICE, WEDNESDAY * 24 : (WEDNESDAY + 1) * 24].copy()
    history.load[OFFICE, (WEDNESDAY - 2) * 24 - 5 :] = np.nan
    assert miss(forecast(shared, history, OFFICE)[0], actual) < 0.12


def test_a_holiday_of_one_subdivision_lowers_only_its_own_offices(shared):
    history = unseen(zone="Europe/Berlin", country="DE", start=at("2024-04-01"))
    corpus_christi, noon = (at("2024-05-30") - history.start).days, 10
    shut_on_holidays(history, range(0, 16, 2))
    noons = {}
    for subdivision in ("BY", "BE"):
        history.series["subdivision"] = subdivision
        noons[subdivision] = forecast(shared, history, OFFICE, corpus_christi)[0][noon, 3]
    assert noons["BY"] < 0.65 * noons["BE"]


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
def test_an_office_opens_by_the_local_clock_after_it_changes(shared, change):
    history = unseen(zone="Europe/Berlin", start=at(change) - pd.Timedelta(days=60))
    quantiles, actual = forecast(shared, history, OFFICE, 59, horizon=72)
    assert np.diff(quantiles[:, 3]).argmax() == np.diff(actual).argmax()


def test_solar_export_is_forecast_below_zero(shared):
    history = unseen()
    history.load[HOME] -= sunshine(history, 20)
    quantiles, actual = forecast(shared, history, HOME)
    assert quantiles[12, -1] < 0
    assert miss(quantiles, actual) < 0.2


def test_a_meter_that_has_read_zero_for_weeks_is_forecast_near_zero(shared):
    history = unseen()
    history.load[HOME, (WEDNESDAY - 21) * 24 :] = 0
    assert np.abs(forecast(shared, history, HOME)[0][:, 3]).mean() < 0.1 * history.load[HOME, :240].mean()


def test_a_meter_that_has_only_ever_read_zero_is_forecast_at_zero(shared):
    history = unseen()
    history.load[HOME] = 0
    assert np.abs(forecast(shared, history, HOME)[0]).max() < 0.01


def test_a_level_shift_is_followed_within_days(shared):
    history = unseen()
    history.load[HOME, (WEDNESDAY - 4) * 24 :] *= 2
    assert miss(*forecast(shared, history, HOME)) < 0.2  # The old level would miss by 0.5.


def test_a_week_ahead(shared):
    quantiles, actual = forecast(shared, unseen(), OFFICE, horizon=168)
    assert miss(quantiles, actual) < 0.12
    assert coverage(actual, quantiles) > 75


def test_a_young_target_is_not_adapted(shared):
    history = unseen()
    begin_on(history, OFFICE, WEDNESDAY - 20)
    (model,) = AUTO.adapt(task_on(history, WEDNESDAY), shared, [OFFICE]).values()
    assert (model.weight, model.gain_pct, dict(model.weights.tensors)) == (0, None, {})


def with_a_habit_of_its_own():
    """It alone grows from day to day in the small hours, so a forecast from its past falls short there."""
    history, hours = unseen(days=98), np.arange(98 * 24)
    history.load[HOME] += (hours % 24 // 4 == 1) * 0.3 * hours / 24
    return history, task_on(history, 91)


def test_adapting_gains_on_a_meter_that_the_shared_model_gets_wrong(shared):
    history, task = with_a_habit_of_its_own()
    adapted = AUTO.adapt(task, shared, [HOME])
    actual = history.load[HOME, 91 * 24 : 92 * 24]
    before, after = (pinball(actual, AUTO.forecast(task, shared, own, [HOME])[0]) for own in ({}, adapted))
    assert adapted["m1", "electricity"].gain_pct > 2
    assert after < 0.98 * before


def test_adapting_is_the_same_alone_and_in_a_batch(shared):
    _, task = with_a_habit_of_its_own()
    alone, together = (AUTO.adapt(task, shared, rows)["m1", "electricity"] for rows in ([HOME], [OFFICE, HOME, 2]))
    np.testing.assert_allclose(alone.weights.tensors["slopes"], together.weights.tensors["slopes"], atol=1e-3)
    assert (alone.donors, alone.held_out_days) == (("m3", "m5", "m7", "m9"), 7)


def test_a_meter_borrows_from_its_ranked_donors_and_from_no_other(shared):
    def saturday(changed):
        history = unseen()
        begin_on(history, OFFICE, SATURDAY - 3)
        history.load[changed, : (SATURDAY - 4) * 24] *= 3
        return forecast(shared, history, OFFICE, SATURDAY)[0]

    donors, others = list(range(2, 16, 2)), list(range(1, 16, 2))
    np.testing.assert_array_equal(saturday(others), saturday([]))
    assert np.abs(saturday(donors) - saturday([])).max() > 0.1


def test_without_the_starter_too_few_days_in_all_are_refused_so_that_profile_serves():
    with pytest.raises(CannotServeError, match="days of readings"):
        AUTO.fit(task_on(simulated_history(meters=2, days=6), 5, 24, FROM_SCRATCH))


def test_a_reading_of_zero_is_seen_and_a_gap_is_not():
    history = unseen(meters=2, days=10)
    history.load[0, -10:-6], history.load[0, -3:-1] = 0, np.nan
    task = task_on(history, 10)
    days = LocalDays.of(task.portfolio, CONTEXT_DAYS)
    tensors, ahead = Tensors.of(days, task.donors, "cpu"), days.days_ahead(np.array([0]))
    index = WindowIndex.of(tensors, ahead.rows, ahead.origins, ahead.days)
    assert make_windows(tensors, index, Architecture.small(16)).seen.sum() == 240 - 2
