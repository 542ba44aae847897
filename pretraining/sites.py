"""A year of calendar and weather, recorded or simulated, for loads to be simulated in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.features.calendar import build_calendar
from loadkin.simulation.loads import Surroundings
from loadkin.simulation.weather import Town, simulate_weather, wander
from pretraining.public import YEAR_HOURS


@dataclass(frozen=True)
class Site:
    at: Surroundings
    temperature: np.ndarray
    dew_point: np.ndarray
    reported: dict[str, np.ndarray]
    """What the network is given: some of the weather, from a station some way off."""

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        start: pd.Timestamp,
        country: str,
        subdivision: str,
        recorded: np.ndarray | None = None,
        *,
        with_weather: bool = True,
    ) -> "Site":
        """`recorded` is [hours, 2] the temperature and the dew point. The sun is always simulated."""
        times = pd.date_range(start, periods=YEAR_HOURS, freq="h", tz="UTC")
        south = -1 if country == "AU" else 1
        latitude = rng.uniform(20, 58)
        mean_c, swing_c = 32 - 0.43 * latitude + rng.normal(0, 2), south * rng.uniform(4, 13)
        town = Town("", "UTC", country, subdivision, south * latitude, rng.uniform(-20, 5), mean_c, swing_c)
        simulated = simulate_weather(town, times, rng)
        temperature = simulated.air_temperature_c.to_numpy() + 0.6 * wander(rng, YEAR_HOURS, 4)
        dew_point = temperature - (100 - simulated.relative_humidity_pct.to_numpy()) / 5
        measured = np.column_stack([temperature, dew_point])
        if recorded is not None:  # Shifted, lest the network know a day by its temperatures.
            measured = recorded + rng.normal(0, 1.5) + 0.4 * wander(rng, YEAR_HOURS, 24)[:, None]
            temperature, dew_point = pd.DataFrame(measured).interpolate(limit_direction="both").fillna(10).to_numpy().T
        sun = simulated.ghi_w_m2.to_numpy()
        reported = {
            "air_temperature_c": (measured[:, 0], 1.0),
            "dew_point_c": (measured[:, 1], 0.6),
            "ghi_w_m2": (sun * np.exp(0.15 * wander(rng, YEAR_HOURS, 3)), 0.35),
        }
        register = pd.DataFrame({"timezone": ["UTC"], "country": country, "subdivision": subdivision})
        calendar, _ = build_calendar(register, times)
        at = Surroundings(
            hour=calendar.hour[0] + 0.5,
            day=np.arange(YEAR_HOURS) // 24,
            weekday=calendar.weekday[0],
            holiday=calendar.holiday[0],
            cold=np.maximum(15 - smoothed(temperature, 4), 0),
            warmth=np.maximum(smoothed(temperature, 4) - 17, 0),
            sun=sun / 1000,
        )
        given = {
            name: values if with_weather and rng.random() < chance else np.full(YEAR_HOURS, np.nan)
            for name, (values, chance) in reported.items()
        }
        return cls(at, temperature, dew_point, given)

    def felt(self, rng: np.random.Generator) -> np.ndarray:
        """The temperature as one building feels it, through its walls and windows."""
        local = self.temperature + rng.uniform(0.2, 1.2) * wander(rng, YEAR_HOURS, rng.uniform(4, 30))
        local = local + rng.uniform(0, 4) * self.at.sun * (rng.random() < 0.5)
        slow = rng.uniform(0.1, 0.6)
        return (1 - slow) * smoothed(local, rng.uniform(0.3, 3)) + slow * smoothed(local, rng.uniform(6, 36))


def smoothed(values: np.ndarray, halflife: float) -> np.ndarray:
    return np.asarray(pd.Series(values).ewm(halflife=halflife).mean())
