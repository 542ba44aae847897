from dataclasses import replace

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.longterm.climate import Climate
from tests.portfolios import simulated_history, task_on


def test_a_weather_forecast_in_fahrenheit_is_not_used_in_the_long_term():
    site = task_on(simulated_history(meters=1, days=64), 60, horizon=48).portfolio
    dates, celsius = LocalDays.of(site).dates, site.weather["air_temperature_c"]
    fahrenheit = np.where(np.arange(len(site.times)) < site.now, celsius, 1.8 * celsius + 32)
    misread = replace(site, weather={**site.weather, "air_temperature_c": fahrenheit})
    assert Climate.of(site, dates, dates[60]).known[60].all()
    assert not Climate.of(misread, dates, dates[60]).known[60].any()
