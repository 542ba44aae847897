import pandas as pd
import pytest

from tests.portfolios import START, begin_on, simulated_history

ZONE = "Europe/Berlin"


@pytest.fixture(scope="session")
def portfolio():
    """Plain frames over the end of a month and the spring clock change, with a new meter, a gap and a spike."""
    start = START + pd.Timedelta(days=58)
    history = simulated_history(meters=5, days=40, start=start, zone=ZONE)
    begin_on(history, 4, 30)
    history.load[1, 700:702], history.load[2, 720] = float("nan"), 9000
    times = pd.date_range(start, periods=history.load.shape[1], freq="h", name="timestamp")
    wide = pd.DataFrame(history.load.T.astype(float).round(3), times, history.series.meter_id)
    readings = wide.melt(value_name="kwh", ignore_index=False).dropna().reset_index()
    weather = history.weather.rename(columns={"interval_start": "timestamp"})
    return readings, weather[["site_id", "timestamp", "air_temperature_c"]]


@pytest.fixture
def readings(portfolio):
    return portfolio[0].copy()
