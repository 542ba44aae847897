"""Explanations of simulated offices whose true effects are known."""

import json

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.api.frames import Frames
from loadkin.events.schedule import Schedule
from loadkin.forecasting.explained_days import explained_days
from loadkin.forecasting.explaining import explain
from loadkin.reports.explanations import meter_explanations, total_explanations
from loadkin.schemas.table import SERIES

pytestmark = pytest.mark.slow

TIMES = pd.date_range("2024-10-28", "2024-12-27", freq="h", tz="UTC", inclusive="left")
BASE_KWH, OPEN_KWH, KWH_A_DEGREE, KWH_A_PENNY = 20, 60, 2, -1
TUESDAY, CHRISTMAS = pd.Timestamp("2024-12-10", tz="UTC"), pd.Timestamp("2024-12-25", tz="UTC")


class TrueModel(loadkin.Method):
    """Knows how the office is simulated, and takes only its level from the last hour."""

    name = "profile"

    def forecast(self, task, shared, adapted, rows):
        portfolio, points = task.portfolio, []
        for row in rows:
            hour, day_off = (
                marks[portfolio.calendar_rows[row]] for marks in (portfolio.calendar.hour, portfolio.calendar.day_off)
            )
            kwh = office(hour, day_off, portfolio.weather["air_temperature_c"][portfolio.site_rows[row]])
            for price in portfolio.covariates.values():
                kwh = kwh + KWH_A_PENNY * price.values[price.rows[row]]
            last = np.flatnonzero(np.isfinite(portfolio.load[row]))[-1]
            points.append(kwh[portfolio.now :] + portfolio.load[row, last] - kwh[last])
        return np.array(points)[..., None] + np.linspace(-1, 1, 7)


def office(hour, day_off, temperature):
    return BASE_KWH + OPEN_KWH * ((hour >= 8) & (hour < 18) & ~day_off) + KWH_A_DEGREE * (15 - temperature)


def simulated(temperature, closed=False):
    day_off = (TIMES.day_of_week > 4) | (TIMES >= CHRISTMAS) | closed
    weather = pd.DataFrame({"timestamp": TIMES, "air_temperature_c": temperature})
    return pd.Series(office(TIMES.hour.to_numpy(), day_off, temperature), TIMES, name="office"), weather


def explained(load, weather, as_of, method, day=None, **options):
    given = {"weather": weather, "as_of": as_of, "horizon_hours": 24} | options
    model = loadkin.fit(load, country="GB", subdivision="ENG", method=method, **given)
    parts = model.explain(load, day=day, **given)
    assert list(parts["mean"]) == list(model.predict(load, day=day, **given)["mean"])
    assert parts.loc[:, "baseline":].sum(axis=1).to_numpy() == pytest.approx(parts["mean"].to_numpy(), abs=1e-5)
    return parts


def swinging(seed=0):
    return (
        10 + np.repeat(np.random.default_rng(seed).normal(0, 3, len(TIMES) // 24), 24) + np.sin(np.arange(len(TIMES)))
    )


def test_a_cold_day_and_a_new_level_are_each_credited_with_their_true_effect():
    temperature = swinging()
    load, weather = simulated(temperature - 5 * (TIMES >= TUESDAY))
    parts = explained(load + 7 * (TUESDAY - pd.Timedelta(days=2) <= TIMES), weather, TUESDAY, TrueModel())
    today = TIMES.get_loc(TUESDAY) + np.arange(24)
    tuesdays = today - 168 * np.arange(1, 5)[:, None]
    colder = temperature[tuesdays].mean(axis=0) - temperature[today] + 5
    assert parts.baseline.to_numpy() == pytest.approx(load.to_numpy()[tuesdays].mean(axis=0), abs=0.01)
    assert parts.weather.to_numpy() == pytest.approx(KWH_A_DEGREE * colder, abs=0.01)
    assert list(parts.recent_load) == pytest.approx([7] * 24, abs=0.01)
    assert (parts.calendar == 0).all()


def test_a_new_meter_is_set_against_the_weather_of_its_own_days():
    load, weather = simulated(np.sin(np.arange(len(TIMES)) * np.pi / 12) + np.where(TIMES < "2024-12-09", 12, 2))
    friday = TUESDAY + pd.Timedelta(days=3)
    readings = pd.concat({"old": load, "new": load[TUESDAY:]}, axis=1)
    means = explained(readings, weather, friday, TrueModel()).groupby("meter_id")[["weather", "recent_load"]].mean()
    assert means.to_numpy().ravel() == pytest.approx([0, 0, 10 * KWH_A_DEGREE, 0], abs=0.01)


def test_a_holidays_quiet_morning_counts_as_calendar_in_every_step():
    load, weather = simulated(swinging())
    parts = explained(load, weather, CHRISTMAS + pd.Timedelta(hours=12), TrueModel(), step_minutes=30, horizon_hours=6)
    assert list(parts.calendar) == pytest.approx([-OPEN_KWH / 2] * 12, abs=0.01)
    assert list(parts.recent_load) == pytest.approx([0] * 12, abs=0.01)


def test_a_closure_that_began_weeks_ago_still_counts_as_calendar():
    load, weather = simulated(10 + np.sin(np.arange(len(TIMES))), closed=TIMES >= "2024-11-25")
    calendar = pd.DataFrame({"start": ["2024-11-25"], "end": ["2024-12-20"], "event": ["Closed"]})
    sums = explained(load, weather, TUESDAY, "profile", calendar=calendar, day="2024-12-10").loc[:, "mean":].sum()
    assert sums.calendar == pytest.approx(-10 * OPEN_KWH, rel=0.1)
    assert abs(sums.recent_load) < OPEN_KWH


def test_auto_credits_a_cold_christmas_to_the_weather_and_the_calendar():
    load, weather = simulated(np.where(TIMES >= CHRISTMAS, 0, swinging()))
    noise = np.random.default_rng(1).normal(0, 1, len(load))
    sums = explained(load + noise, weather, CHRISTMAS, "auto").loc[:, "mean":].sum()
    assert sums.weather > 0 and sums.calendar < -10 * OPEN_KWH / 3  # Its sizes are for the benchmarks to judge.


def test_a_covariate_gets_a_column_with_its_true_effect():
    load, weather = simulated(swinging())
    price = 5 + np.sin(np.arange(len(TIMES)) * np.pi / 12) + 3 * (TIMES >= TUESDAY)
    covariates = pd.DataFrame({"timestamp": TIMES, "price": price})
    parts = explained(load + KWH_A_PENNY * price, weather, TUESDAY, TrueModel(), covariates=covariates)
    assert list(parts.price) == pytest.approx([3 * KWH_A_PENNY] * 24, abs=0.01)
    assert list(parts.recent_load) == pytest.approx([0] * 24, abs=0.01)


def test_the_page_names_the_holiday_and_estimates_a_large_total_from_a_sample():
    load, weather = simulated(np.where(TIMES >= CHRISTMAS, 5.0, 10.0) + np.sin(np.arange(len(TIMES)) * np.pi / 12))
    readings = pd.concat({f"m{number:02}": load for number in range(40)}, axis=1)
    model = loadkin.fit(readings, weather=weather, country="GB", as_of=CHRISTMAS, method=TrueModel())
    _, issued, _ = model._forecast(Frames.of(readings, weather), model._state.settings, CHRISTMAS, None)
    days = explained_days(explain(issued, set(issued.task.portfolio.keys[:30])), Schedule())
    # A usual day has 24 * 30 + 600 = 1,320 kWh. The holiday takes 600, and five degrees add 240.
    sentence = "27% below a usual Wednesday: −45% from Christmas Day, +18% from the weather (5 °C colder)."
    total = total_explanations(days[SERIES].drop_duplicates(), days, "UTC")[0]
    assert (total["title"], total["sentence"]) == ("Wednesday 25 December", sentence)
    assert "30 of its 40 meters" in total["note"]
    meters = meter_explanations(issued.task.portfolio.series.assign(history_days=50), days)
    assert (meters[0][0]["sentence"], meters[39][0]["sentence"]) == (sentence, "27% below a usual Wednesday.")
    assert json.loads(days.causes[1])["Boxing Day"] == pytest.approx(-600)
