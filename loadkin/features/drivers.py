"""Weather as load feels it: degrees of cold and heat, smoothed as a building smooths them, humidity and sun."""

import numpy as np
import pandas as pd

from loadkin.features.days import LocalDays

DRIVERS = ("cold", "heat", "lasting cold", "lasting heat", "humidity", "sun", "frost", "great heat")


def places_of(days: LocalDays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A place is a weather site with a calendar. Gives each series' place, and each place's site and calendar."""
    pairs = np.column_stack([days.portfolio.site_rows, days.portfolio.calendar_rows])
    places, place_of = np.unique(pairs, axis=0, return_inverse=True)
    return place_of.ravel(), places[:, 0], places[:, 1]


def weather_drivers(days: LocalDays, sites: np.ndarray, calendars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[places, days, drivers, 24], and [places, days, 24] where the temperature is known.

    Where a driver is unknown, its latest value at that clock hour stands in, else 0.
    """
    weather = {name: values[sites] for name, values in days.portfolio.weather.items()}
    temperature = weather["air_temperature_c"]

    def smoothed(hours: float) -> np.ndarray:
        means = pd.DataFrame(temperature.T).ewm(halflife=hours).mean().to_numpy().T
        return np.where(np.isnan(temperature), np.nan, means)

    def excess(degrees: np.ndarray) -> np.ndarray:
        return 0.3 * np.log1p(np.exp(np.clip(degrees / 3, -30, 30)))

    felt, lasting = (temperature + smoothed(3)) / 2, smoothed(14)
    hourly = {
        "cold": excess(15 - felt),
        "heat": excess(felt - 19),
        "lasting cold": excess(13 - lasting),
        "lasting heat": excess(lasting - 18),
        "humidity": excess(weather["dew_point_c"] - 13),
        "sun": weather["ghi_w_m2"] / 400,
        "frost": excess(5 - felt),
        "great heat": excess(felt - 26),
    }
    folded = np.stack([days.fold(hourly[name], calendars) for name in DRIVERS], axis=2)
    present = np.isfinite(folded)
    cells = np.arange(folded.size).reshape(folded.shape)
    newest = np.maximum.accumulate(np.where(present, cells, cells[:, :1]), axis=1)
    return np.where(present, folded, 0).take(newest), present[:, :, DRIVERS.index("cold")]
