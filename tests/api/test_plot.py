import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import loadkin

pytestmark = pytest.mark.slow

OPTIONS = {"timezone": "Europe/Berlin", "method": "profile", "horizon_hours": 30}


@pytest.fixture(scope="module")
def forecast(portfolio):
    return loadkin.forecast(portfolio[0], as_of="2024-03-30", **OPTIONS)


def drawn(*frames, **options):
    axes = loadkin.plot(*frames, ax=Figure().subplots(), **options)
    axes.figure.draw_without_rendering()
    return axes, {artist.get_label(): artist for artist in (*axes.lines, *axes.collections)}


def test_the_median_the_intervals_and_the_load_with_its_gaps_are_drawn_on_the_local_clock(readings, forecast):
    axes, parts = drawn(forecast, readings, meter_id="m1", timezone="Europe/Berlin", days=3)
    meter_rows = forecast[forecast.meter_id == "m1"]
    assert list(parts["Median"].get_ydata()) == list(meter_rows.q50)
    assert set(parts["90% interval"].get_paths()[0].vertices[:, 1]) == {*meter_rows.q05, *meter_rows.q95}
    hours = pd.date_range(end=meter_rows.interval_start.max(), periods=3 * 24 + 30, freq="h")
    load = readings[readings.meter_id == "m1"].set_index("timestamp").kwh.reindex(hours)
    assert load.isna().sum() == 2 and np.allclose(parts["Measured"].get_ydata(), load, equal_nan=True)
    assert axes.get_xlabel() == "Europe/Berlin" and np.allclose(axes.get_xticks() * 24 % 12, 11)  # UTC+1.


def test_of_a_backtest_each_hour_shows_the_forecast_issued_last(readings):
    forecasts = loadkin.backtest(readings, start="2024-03-20", days=2, **OPTIONS).forecasts
    medians = forecasts.q50[forecasts.meter_id == "m0"]
    assert list(drawn(forecasts)[1]["Median"].get_ydata()) == [*medians[:24], *medians[30:]]


def test_what_cannot_be_drawn_is_named(readings, forecast):
    with pytest.raises(ValueError, match=r'meter_id: .*Did you mean "m1"'):
        drawn(forecast, meter_id="m11")
    with pytest.raises(ValueError, match="forecast: give the frame"):
        drawn(readings, forecast)
    with pytest.raises(ValueError, match="several methods"):
        drawn(pd.concat([forecast, forecast.assign(method="auto")]))
    with pytest.raises(ValueError, match='readings: it has none of "m0"'):
        drawn(forecast, readings[readings.meter_id != "m0"])
