"""Simulated weather of a town."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Town:
    site_id: str
    timezone: str
    country: str
    subdivision: str
    latitude: float
    longitude: float
    mean_c: float
    seasonal_swing_c: float


def wander(rng: np.random.Generator, hours: int, memory_hours: float) -> np.ndarray:
    """Noise of unit spread that changes over about this many hours."""
    kernel = np.exp(-np.arange(int(5 * memory_hours) + 1) / memory_hours)
    return np.convolve(rng.normal(size=hours + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")


def simulate_weather(town: Town, times: pd.DatetimeIndex, rng: np.random.Generator) -> pd.DataFrame:
    """Returns hourly weather in the plain form of a weather file."""
    year = 2 * np.pi * times.day_of_year.to_numpy() / 365.25
    hour_angle = np.radians(15 * (times.hour.to_numpy() + 0.5 - 12) + town.longitude)
    latitude, declination = np.radians(town.latitude), np.radians(-23.44) * np.cos(year + 0.17)
    sun = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    clear = 1 / (1 + np.exp(-1.5 * wander(rng, len(times), 18)))
    daily = (1.5 + 3 * clear) * np.cos(hour_angle - np.radians(45))
    fronts = 3.5 * np.convolve(wander(rng, len(times) + 11, 72), np.full(12, 1 / 12), "valid")
    return pd.DataFrame(
        {
            "site_id": town.site_id,
            "timestamp": times,
            "air_temperature_c": town.mean_c - town.seasonal_swing_c * np.cos(year - 0.35) + daily + fronts,
            "relative_humidity_pct": np.clip(88 - 20 * clear - 3 * daily, 25, 100),
            "ghi_w_m2": 1000 * np.maximum(sun, 0) ** 1.15 * (0.2 + 0.8 * clear),
        }
    )


def forecast_of(weather: pd.DataFrame, issued_at: pd.Timestamp, rng: np.random.Generator) -> pd.DataFrame:
    """The weather from that time on, with an error that grows with the lead."""
    ahead = weather[weather.timestamp >= issued_at]
    error = wander(rng, len(ahead), 24) * (0.5 + np.arange(len(ahead)) / 100)
    return ahead.assign(air_temperature_c=ahead.air_temperature_c + error, issued_at=issued_at)
