"""The demo's inbox: a simulated portfolio, with new meters and a few planted faults."""

import numpy as np
import pandas as pd

from loadkin.ingest.names import INBOX
from loadkin.simulation import loads
from loadkin.simulation.weather import Town, forecast_of, simulate_weather

_SEED = 7
_DAYS = 120
_FORECAST_DAYS = 9  # Enough for a week's horizon, also in a run a day or two later.
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)

_TOWNS = (
    Town("simulated-england", "Europe/London", "GB", "ENG", 52.2, -0.9, mean_c=10.5, seasonal_swing_c=6.5),
    Town("simulated-bavaria", "Europe/Berlin", "DE", "BY", 48.4, 11.7, mean_c=9.5, seasonal_swing_c=9.5),
)
_KINDS = {
    "office": (loads.office, 8),
    "school": (loads.school, 5),
    "shop": (loads.shop, 5),
    "home": (loads.home, 8),
    "solar-home": (loads.solar_home, 4),
}
_NEW_METER_DAYS = {"office": 3, "school": 10, "shop": 5, "home": 14, "solar-home": 7}
_CAMPUS = {"electricity": loads.office, "heating": loads.heating, "cooling": loads.cooling}

REGISTER_PATH = f"{INBOX}/meters.csv"
NOTICE = b"""# Simulated data

`loadkin demo` made this lake, and makes it anew each time it runs. No meter, reading or weather in it is real.

The meters named `new-...` are 3 to 14 days old, and `campus-hall` has three carriers. These faults are planted:

| Where | Fault |
|---|---|
| `home-02` | A gap of 2 hours, which is filled |
| `office-04` | A gap of 50 hours |
| `shop-03` | Stuck on one value for the last 60 hours |
| `office-07` | A dead sensor, giving noise around zero for 12 days |
| `school-02` | A spike |
| `shop-01` | A day of readings given twice |
| `home-08` | No readings for the last 20 days |
| `simulated-broken-export.csv` | A file that cannot be read |
"""
_UNREADABLE = b"meter_id,timestamp,kwh\n" + b"shop-02,Invalid Date,31.2\n" * 24


def demo_files(end: pd.Timestamp) -> dict[str, bytes]:
    times = pd.date_range(end - _DAYS * _DAY, end + _FORECAST_DAYS * _DAY, freq="h", inclusive="left")
    rng = np.random.default_rng(_SEED)
    weather = [simulate_weather(town, times, rng) for town in _TOWNS]
    observed = [hours[hours.timestamp < end] for hours in weather]
    readings, register = _portfolio(observed, rng)
    return {
        REGISTER_PATH: _csv(register),
        f"{INBOX}/simulated-readings.csv": _csv(_with_faults(readings, end, rng)),
        f"{INBOX}/simulated-weather.csv": _csv(pd.concat(observed)),
        f"{INBOX}/simulated-weather-forecast.csv": _csv(pd.concat(forecast_of(hours, end, rng) for hours in weather)),
        f"{INBOX}/simulated-broken-export.csv": _UNREADABLE,
    }


def _portfolio(weather: list[pd.DataFrame], rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The readings and the register. Meters take the towns in turn."""
    meters = [("campus-hall", "campus", _CAMPUS, _DAYS)]
    for kind, (model, count) in _KINDS.items():
        meters += [(f"{kind}-{number:02}", kind, {"electricity": model}, _DAYS) for number in range(1, count + 1)]
        meters.append((f"new-{kind}", kind, {"electricity": model}, _NEW_METER_DAYS[kind]))
    surroundings = [loads.Surroundings.of(town, hours) for town, hours in zip(_TOWNS, weather, strict=True)]
    readings, register = [], []
    for number, (meter_id, kind, models, days) in enumerate(meters):
        place = number % len(_TOWNS)
        for carrier, model in models.items():
            series = {"timestamp": weather[place].timestamp, "kwh": model(surroundings[place], rng)}
            readings.append(pd.DataFrame({"meter_id": meter_id, "carrier": carrier, **series}).tail(days * 24))
        register.append({"meter_id": meter_id, **vars(_TOWNS[place]), "kind": kind, "data": "simulated"})
    return pd.concat(readings, ignore_index=True), pd.DataFrame(register).drop(columns=["mean_c", "seasonal_swing_c"])


def _with_faults(readings: pd.DataFrame, end: pd.Timestamp, rng: np.random.Generator) -> pd.DataFrame:
    hours_ago = (end - readings.timestamp) / _HOUR

    def span(meter_id: str, days_ago: float, hours: int) -> pd.Series:
        return (readings.meter_id == meter_id) & hours_ago.between(days_ago * 24 - hours, days_ago * 24, "right")

    kwh = readings.kwh.copy()
    stuck = span("shop-03", 2.5, 60)
    kwh[stuck] = kwh[stuck].iloc[0]
    dead_sensor = span("office-07", 16, 12 * 24)
    kwh[dead_sensor] = rng.normal(0, 0.02, dead_sensor.sum())
    kwh[span("school-02", 6, 1)] = 9999
    gaps = span("office-04", 6, 50) | span("home-02", 4, 2)
    stale = span("home-08", 20, 20 * 24)
    faulty = readings.assign(kwh=kwh)
    return pd.concat([faulty[~gaps & ~stale], faulty[span("shop-01", 3, 24)]])


def _csv(rows: pd.DataFrame) -> bytes:
    times = rows.select_dtypes("datetimetz")
    stamps = {name: np.datetime_as_string(times[name].to_numpy("datetime64[s]"), timezone="UTC") for name in times}
    return rows.assign(**stamps).round(3).to_csv(index=False, lineterminator="\n").encode()
