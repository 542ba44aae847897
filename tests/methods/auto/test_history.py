"""What the starter takes from a long history, holiday lists, covariates and donors, on simulated loads."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import torch

from loadkin.evaluation.metrics import coverage, pinball
from loadkin.features.covariates import Covariate
from loadkin.features.days import LocalDays
from loadkin.methods.auto.checkpoints import ensemble_of, starter
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from tests.portfolios import begin_on, simulated_history, task_on

AUTO = get_method("auto")
NO_FINE_TUNING = Settings.model_validate({"methods": {"auto": {"steps": 0}}})
NOON, STAFF_KWH = 12, 10  # What the staff of the first simulated office use.
LOW, MEDIAN, HIGH = 0, 3, 6


def forecast(history, day, row=0, fitted_on=None, **changes):
    task = task_on(history, day, settings=NO_FINE_TUNING)
    shared = AUTO.fit(task if fitted_on is None else task_on(fitted_on, day, settings=NO_FINE_TUNING))
    return AUTO.forecast(replace(task, portfolio=replace(task.portfolio, **changes)), shared, {}, [row])[0]


def ending_on(last_day, days, country=None, subdivision=None, meters=1):
    """A history whose last day is the one to forecast."""
    start = pd.Timestamp(last_day, tz="UTC") - pd.Timedelta(days=days)
    history = simulated_history(meters, days + 1, start=start, country=country)
    history.series["subdivision"] = subdivision
    return history


def set_staff(history, days, present):
    """Opens or shuts the offices on these dates."""
    for day in days:
        if 0 <= (number := (pd.Timestamp(day, tz="UTC") - history.start).days) < history.load.shape[1] // 24:
            change = int(present) - (pd.Timestamp(day).day_of_week < 5)
            for row in range(0, len(history.load), 2):
                history.load[row, 24 * number + 8 : 24 * number + 18] += change * 2 * (5 + 3 * row)


def staff_share(history, quantiles):
    """Of each quantile at noon of the last day: 0 for a shut office and 1 for an open one."""
    temperature = history.weather.air_temperature_c.to_numpy()[NOON - 24]
    return (quantiles[NOON] - 5 * (1 + 0.04 * (15 - temperature))) / STAFF_KWH


def with_yearly_breaks(meters=1):
    """The offices shut for the same week of each year, which no list has. The last day is its Monday."""
    history = ending_on("2024-10-21", 740, meters=meters)
    for monday in ("2022-10-24", "2023-10-23", "2024-10-21"):
        set_staff(history, pd.date_range(monday, periods=5), present=False)
    return history


def test_a_break_that_came_in_both_earlier_years_is_foreseen_on_its_first_day():
    history = with_yearly_breaks()
    assert staff_share(history, forecast(history, 740))[MEDIAN] < 0.6
    begin_on(history, 0, 700)
    assert staff_share(history, forecast(history, 740))[MEDIAN] > 0.85


def test_a_young_meters_interval_allows_for_a_break_of_its_donors_earlier_years():
    history = with_yearly_breaks(meters=11)
    begin_on(history, 0, 726)
    with_their_past = staff_share(history, forecast(history, 740))
    history.load[1:, : 700 * 24] = np.nan
    assert with_their_past[LOW] < staff_share(history, forecast(history, 740))[LOW] - 0.2


@pytest.mark.parametrize("opens", [False, True])
def test_a_meter_of_three_weekdays_is_forecast_to_do_on_saturday_what_its_donors_do(opens):
    history = ending_on("2024-10-19", 70, meters=11)
    set_staff(history, pd.date_range(end="2024-10-19", periods=11, freq="7D"), present=opens)
    begin_on(history, 0, 67)
    assert staff_share(history, forecast(history, 70))[MEDIAN] == pytest.approx(int(opens), abs=0.3)


def test_an_ordinary_calendar_ahead_takes_away_what_the_date_says():
    history = with_yearly_breaks()
    portfolio = task_on(history, 740).portfolio
    quantiles = forecast(history, 740, calendar=portfolio.calendar.ordinary_from(portfolio.now))
    assert staff_share(history, quantiles)[MEDIAN] > 0.85


def test_a_heat_wave_is_forecast_from_last_summer_when_the_last_weeks_had_none():
    history = ending_on("2024-06-12", 400)
    temperature = history.weather.air_temperature_c.to_numpy().copy()
    for day in (*range(30, 120, 4), 400):
        temperature[24 * day : 24 * (day + 1)] = 30
    history.weather["air_temperature_c"] = temperature
    history.load[0] += 0.8 * np.maximum(temperature - 20, 0)
    actual, with_last_summer = history.load[0, -24:], forecast(history, 400)
    begin_on(history, 0, 300)
    assert pinball(actual, with_last_summer) < 0.6 * pinball(actual, forecast(history, 400))


DOUBTFUL_DAYS = {
    "a holiday of Texas' own offices": ("US", "TX", "2024-08-27", "2023-08-28"),
    "an English bank holiday, with no subdivision": ("GB", None, "2024-08-26", "2023-08-28"),
    "Carnival": ("BR", None, "2024-02-12", "2023-02-20"),
    "Midsummer Eve": ("SE", None, "2024-06-21", "2023-06-23"),
    "a bridge day": ("DE", "BE", "2024-05-10", "2023-05-19"),
    "a Sunday that is worked in China": ("CN", None, "2024-02-04", "2023-01-29"),
}


@pytest.mark.parametrize(("country", "subdivision", "day", "_"), DOUBTFUL_DAYS.values(), ids=DOUBTFUL_DAYS)
def test_with_nothing_known_of_a_listed_day_the_interval_spans_open_and_shut(country, subdivision, day, _):
    history = ending_on(day, 28, country, subdivision)
    share = staff_share(history, forecast(history, 28))
    assert share[LOW] < 0.2
    assert share[HIGH] > 0.85


@pytest.mark.parametrize("present", [True, False], ids=["open", "shut"])
@pytest.mark.parametrize(
    ("country", "subdivision", "day", "last_year"), list(DOUBTFUL_DAYS.values())[1:], ids=list(DOUBTFUL_DAYS)[1:]
)
def test_a_meter_is_forecast_to_do_on_a_listed_day_what_it_did_last_year(country, subdivision, day, last_year, present):
    history = ending_on(day, 400, country, subdivision)
    # Carnival has two days, and all of China's worked weekend days go by one name.
    alike = {
        "BR": ["2023-02-21"],
        "CN": ["2023-01-28", "2023-04-23", "2023-05-06", "2023-06-25", "2023-10-07", "2023-10-08"],
    }
    set_staff(history, [last_year, *alike.get(country, [])], present)
    assert staff_share(history, forecast(history, 400))[MEDIAN] == pytest.approx(int(present), abs=0.3)


def test_a_listed_day_whose_morning_was_shut_is_no_longer_in_doubt():
    history = ending_on("2024-08-26", 28, "GB")
    set_staff(history, ["2024-08-26"], present=False)
    task = replace(
        task_on(history, 28, 13, NO_FINE_TUNING), portfolio=history.at(pd.Timestamp("2024-08-26 11:00Z"), 13)
    )
    from_eleven = AUTO.forecast(task, AUTO.fit(task), {}, [0])[0]
    assert staff_share(history, np.roll(from_eleven, 11, axis=0))[HIGH] < 0.6


@pytest.mark.parametrize("present", [True, False], ids=["open", "shut"])
@pytest.mark.parametrize("source", ["donors", "portfolio"])
def test_a_young_meter_is_forecast_to_do_on_a_listed_day_what_others_did(source, present):
    portfolio = ending_on("2024-08-26", 400, "GB", meters=11)
    set_staff(portfolio, [date(2023, 8, 28)], present)
    young = portfolio if source == "donors" else ending_on("2024-08-26", 400, "GB")
    begin_on(young, 0, 386)
    quantiles = forecast(young, 400, fitted_on=portfolio if source == "portfolio" else ending_on("2024-08-26", 400))
    assert staff_share(young, quantiles)[MEDIAN] == pytest.approx(int(present), abs=0.35)


@pytest.fixture(scope="module")
def priced():
    """A home that uses 4 kWh less while the price is high, as it is on the last evening."""
    history, rng = simulated_history(meters=2, days=91), np.random.default_rng(0)
    dear = np.repeat(rng.random(91 * 4) < 0.2, 6)
    dear[-24:] = np.arange(24) >= 18
    history.load[1] -= 4 * dear
    return history, np.where(dear, 0.6, 0.12), rng.normal(size=len(dear))


def covariates(**named):
    return {name: Covariate(np.array([values], np.float32), np.zeros(2, int)) for name, values in named.items()}


def test_a_price_moves_the_forecast_by_its_effect(priced):
    history, price, _ = priced
    dear, cheap = (
        forecast(history, 90, 1, covariates=covariates(price=values))
        for values in (price, np.concatenate([price[:-24], np.full(24, 0.12)]))
    )
    assert (dear - cheap)[19:23, MEDIAN] == pytest.approx(-4, abs=0.5)
    assert pinball(history.load[1, -24:], dear) < 0.5 * pinball(history.load[1, -24:], forecast(history, 90, 1))


def test_the_names_order_and_units_of_covariates_do_not_matter(priced):
    history, price, noise = priced
    given = covariates(a=price, b=noise), covariates(z=1000 * price + 5, y=noise / 7)
    np.testing.assert_allclose(*(forecast(history, 90, 1, covariates=named) for named in given), atol=0.01)


def test_a_covariate_of_noise_hardly_changes_the_forecast(priced):
    history, _, noise = priced
    np.testing.assert_allclose(
        forecast(history, 90, 1, covariates=covariates(noise=noise)), forecast(history, 90, 1), rtol=0.01
    )


def test_the_interval_is_wider_where_a_covariate_is_missing_ahead(priced):
    history, price, _ = priced
    known, ends_at_noon = (
        forecast(history, 90, 1, covariates=covariates(price=values))
        for values in (price, np.concatenate([price[:-12], np.full(12, np.nan)]))
    )
    ratios = np.ptp(ends_at_noon, axis=1) / np.ptp(known, axis=1)
    assert ratios[:9] == pytest.approx(1, abs=0.15)
    assert (ratios[12:] > 1.5).all()


def test_a_small_swing_on_a_high_level_keeps_its_shape_and_its_interval():
    history, hours = simulated_history(meters=1, days=29), np.arange(29 * 24)
    history.load[0] = 2000 + 3 * np.sin(hours * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, len(hours))
    quantiles = forecast(history, 28)
    assert np.ptp(quantiles[:, MEDIAN]) == pytest.approx(6, abs=0.8)
    assert coverage(history.load[0, -24:], quantiles) > 70
    assert np.ptp(quantiles, axis=1).mean() < 2


def test_donors_whose_readings_ended_weeks_ago_are_matched_by_their_last_weeks():
    history, saturday = simulated_history(meters=11, days=97), 96
    begin_on(history, 0, saturday - 3)
    history.load[1:, 60 * 24 :] = np.nan
    task = task_on(history, saturday)
    tensors = Tensors.of(LocalDays.of(task.portfolio, CONTEXT_DAYS), task.donors, "cpu")
    day = np.array([saturday + CONTEXT_DAYS])
    donors = ensemble_of(starter(), "cpu").make_windows(tensors, WindowIndex.of(tensors, day * 0, day * 24, day)).donors
    assert donors.usable.all()
    assert (donors.features["correlation"] > 0.8).all()  # Wednesday to Friday meet Wednesday to Friday.
    assert not donors.features["at_the_site"].any()


@pytest.mark.parametrize("shown_days", [745, 20])
def test_a_training_window_sees_nothing_after_its_origin_or_before_the_days_shown(shown_days):
    history, ensemble = ending_on("2024-12-31", 500, "DE", "BY", meters=5), ensemble_of(starter(), "cpu")
    origin, day = 24 * 493 + 10, 494  # At 10:00 on Christmas Eve, for Christmas Day.

    def outputs():
        task = task_on(history, 501, horizon=0)
        tensors = Tensors.of(LocalDays.of(task.portfolio, CONTEXT_DAYS), task.donors, "cpu", for_training=True)
        where = (np.array([value]) for value in (0, origin + 24 * CONTEXT_DAYS, day + CONTEXT_DAYS))
        windows = ensemble.make_windows(tensors, WindowIndex.of(tensors, *where, shown_days=np.array([shown_days])))
        return windows.unscaled(ensemble.encode(windows).forecast()) * tensors.size[0]

    before, rng = outputs(), np.random.default_rng(0)
    history.load[:, origin:] = rng.permuted(history.load[:, origin:], axis=1)  # It keeps each series' size.
    hidden = slice(max(origin - 24 * shown_days, 0))
    history.load[0, hidden] = rng.permuted(history.load[0, hidden])
    torch.testing.assert_close(outputs(), before, rtol=1e-4, atol=1e-4)
