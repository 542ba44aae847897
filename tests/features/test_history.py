from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadkin.features.history import History
from tests.portfolios import START, simulated_history

ISSUE_TIME = START + pd.Timedelta(days=10)


def test_a_gap_still_open_at_the_issue_time_loses_its_fill():
    history = simulated_history(days=12)
    history.filled[0, 238:241] = history.filled[1, 235:238] = True
    load = history.at(ISSUE_TIME).load
    assert np.isnan(load[0, 238:]).all()
    assert np.isfinite(load[0, :238]).all()
    assert np.isfinite(load[1]).all()


def test_the_horizon_takes_the_weather_forecast_known_at_the_issue_time():
    history = simulated_history(days=12)
    issued = [
        history.weather.assign(issued_at=ISSUE_TIME + pd.Timedelta(hours=hours), air_temperature_c=float(hours))
        for hours in (-30, -6, 1)
    ]
    portfolio = replace(history, weather=pd.concat([history.weather, *issued])).at(ISSUE_TIME, 24)
    temperature = portfolio.weather["air_temperature_c"][0]
    assert (temperature[240:] == -6).all()
    assert np.allclose(temperature[:240], history.weather.air_temperature_c[:240])
    assert portfolio.weather_sources[0] == "forecast"
    assert history.at(ISSUE_TIME, 24).weather_sources[0] == "observed"


def test_holidays_follow_the_subdivision():
    history = simulated_history(meters=2, days=12, zone="Europe/Berlin", country="DE")
    history.series["subdivision"] = ["BY", "BE"]
    portfolio = history.at(ISSUE_TIME)
    epiphany_noon = 5 * 24 + 12
    assert portfolio.calendar.holiday[portfolio.calendar_rows, epiphany_noon].tolist() == [True, False]


def test_an_hour_is_hidden_until_the_reading_that_it_came_from_has_ended():
    history = simulated_history(days=12)
    waits = np.zeros(history.load.shape, np.uint16)
    waits[0, [230, 231]] = 9, 9  # Known at hours 240 and 241.
    load = replace(history, waits=waits).at(ISSUE_TIME).load
    assert np.flatnonzero(np.isnan(load[0])).tolist() == [231]


def test_no_variable_is_observed_ahead_where_the_weather_is_called_a_forecast():
    history = simulated_history(days=12)
    observed = history.weather.assign(dew_point_c=3.0)
    both = pd.concat([observed, history.weather.assign(issued_at=ISSUE_TIME)])
    portfolio = replace(history, weather=both).at(ISSUE_TIME, 24)
    assert portfolio.weather_sources[0] == "forecast"
    assert np.isfinite(portfolio.weather["dew_point_c"][0]).tolist() == [True] * 240 + [False] * 24
    assert np.isfinite(replace(history, weather=observed).at(ISSUE_TIME, 24).weather["dew_point_c"][0]).all()


@pytest.mark.parametrize(("country", "weekend"), [(None, {5, 6}), ("GB", {5, 6}), ("SA", {4, 5}), ("IL", {4, 5})])
def test_the_weekend_is_the_countrys(country, weekend):
    calendar = simulated_history(days=12, country=country).at(ISSUE_TIME).calendar
    assert set(calendar.weekday[calendar.day_off & ~calendar.holiday]) == weekend


def test_a_history_takes_only_the_wanted_donors_that_it_lacks_and_sorts_them_in():
    donors = simulated_history(meters=4, days=2)
    alone = History.joined([replace(donors, load=-donors.load)], np.array([2]))
    joined = alone.with_donors(donors, {(f"m{number}", "electricity") for number in (0, 2, 3)})
    assert joined.series.meter_id.tolist() == ["m0", "m2", "m3"]
    np.testing.assert_array_equal(joined.load, [donors.load[0], -donors.load[2], donors.load[3]])
