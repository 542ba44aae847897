"""Inputs that other forecasting tools have been reported to get wrong without a word."""

import numpy as np
import pandas as pd
import pytest

import loadkin

NOW = pd.Timestamp("2025-02-12", tz="UTC")
TIMES = pd.date_range(NOW - pd.Timedelta(days=14), periods=16 * 24, freq="h")
PAST, WAVE = TIMES < NOW, np.sin(2 * np.pi * TIMES.hour.to_numpy() / 24)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
LOAD = pd.Series(5 + 2 * WAVE + 0.1 * NOISE, TIMES)[PAST]
CELSIUS = pd.Series(5 + 3 * WAVE, TIMES)


def warnings_of(caplog, load=LOAD, weather=CELSIUS):
    loadkin.check(load, weather=weather, timezone="UTC", as_of=NOW)
    return " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")


def test_weather_that_covers_the_horizon_gets_no_warning(caplog):
    assert warnings_of(caplog) == ""


@pytest.mark.parametrize("missing_hours", [36, 48])
def test_a_weather_forecast_that_ends_early_or_is_missing_is_warned_of(caplog, missing_hours):
    assert "some or all of the hours to forecast" in warnings_of(caplog, weather=CELSIUS[:-missing_hours])


def test_a_weather_forecast_in_fahrenheit_is_warned_of(caplog):
    assert "in °C and not °F" in warnings_of(caplog, weather=CELSIUS.where(PAST, 1.8 * CELSIUS + 32))


@pytest.mark.parametrize(("hours", "warned"), [(slice(-24, None), True), (slice(-72, -48), False)])
def test_one_day_of_zeros_is_warned_of_only_if_it_is_the_last(caplog, hours, warned):
    load = LOAD.copy()
    load.iloc[hours] = 0
    assert ("exactly zero for 24 hours" in warnings_of(caplog, load)) == warned


@pytest.mark.parametrize(("swing", "stuck"), [(3, False), (0, True)])
def test_a_steady_load_is_stuck_only_if_it_has_no_daily_swing(caplog, swing, stuck):
    assert ("stuck" in warnings_of(caplog, pd.Series(2000 + swing * WAVE + 0.3 * NOISE, TIMES)[PAST])) == stuck
