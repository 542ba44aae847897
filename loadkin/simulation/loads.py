"""Simulated hourly load of several kinds of building, in kWh. Each call draws another building of its kind."""

from dataclasses import dataclass

import holidays
import numpy as np
import pandas as pd

from loadkin.simulation.weather import Town, wander


@dataclass(frozen=True)
class Surroundings:
    """The calendar and the weather that a simulated building responds to, as arrays by hour."""

    hour: np.ndarray
    day: np.ndarray
    """Local days since the first."""
    weekday: np.ndarray
    holiday: np.ndarray
    cold: np.ndarray
    """Degrees below the point at which heating starts, as a building feels them."""
    warmth: np.ndarray
    sun: np.ndarray
    """Irradiance, as a share of a clear noon's."""

    @classmethod
    def of(cls, town: Town, weather: pd.DataFrame) -> "Surroundings":
        local = pd.DatetimeIndex(weather.timestamp).tz_convert(town.timezone)
        days_off = holidays.country_holidays(town.country, subdiv=town.subdivision, years=set(local.year))
        felt = weather.air_temperature_c.ewm(halflife=4).mean().to_numpy()
        return cls(
            hour=local.hour.to_numpy() + 0.5,
            day=pd.factorize(local.date)[0],
            weekday=local.day_of_week.to_numpy(),
            holiday=pd.Index(local.date).isin(list(days_off)),
            cold=np.maximum(15 - felt, 0),
            warmth=np.maximum(felt - 17, 0),
            sun=weather.ghi_w_m2.to_numpy() / 1000,
        )

    @property
    def working(self) -> np.ndarray:
        return (self.weekday < 5) & ~self.holiday

    def between(self, opens: float, closes: float) -> np.ndarray:
        """1 within these clock hours and 0 outside, with soft edges."""
        return (np.tanh(self.hour - opens) - np.tanh((self.hour - closes) / 1.3)) / 2

    def around(self, hour: float | np.ndarray, width: float) -> np.ndarray:
        return np.exp(-(((self.hour - hour) / width) ** 2) / 2)

    def by_day(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        return rng.normal(0, spread, self.day[-1] + 1)[self.day]

    def noise(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """A factor that varies from hour to hour and drifts over days."""
        return np.exp(spread * (wander(rng, len(self.hour), 2) + 0.7 * wander(rng, len(self.hour), 120)))


def office(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    staff = at.working * np.where(at.weekday == 4, rng.uniform(0.7, 0.95), 1) * (1 + at.by_day(rng, 0.05))
    busy = staff * at.between(rng.uniform(6.5, 8.5), rng.uniform(17, 19.5))
    climate = (rng.uniform(0.005, 0.025) * at.cold + rng.uniform(0.03, 0.06) * at.warmth) * (0.4 + busy)
    return rng.uniform(25, 120) * (rng.uniform(0.3, 0.6) + busy + climate) * at.noise(rng, 0.03)


def school(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    lessons = at.between(rng.uniform(7, 8), rng.uniform(14, 15.5)) + 0.25 * at.around(11.5, 1)
    clubs = 0.3 * at.around(19, 1.2) * np.isin(at.weekday, rng.choice(5, 2, replace=False))
    busy = at.working * (lessons + clubs) * (1 + at.by_day(rng, 0.06))
    climate = rng.uniform(0.01, 0.03) * at.cold * (0.25 + busy)
    return rng.uniform(15, 60) * (rng.uniform(0.15, 0.3) + busy * (1 - 0.2 * at.sun) + climate) * at.noise(rng, 0.04)


def shop(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    opens, closes = rng.uniform(7, 9), rng.uniform(19, 22)
    busy = np.where((at.weekday == 6) | at.holiday, 0.7 * at.between(10, 16), at.between(opens, closes))
    chillers = rng.uniform(0.4, 0.8) * (1 + 0.04 * at.warmth - 0.01 * at.cold)
    return rng.uniform(8, 40) * (chillers + busy * np.where(at.weekday == 5, 1.1, 1)) * at.noise(rng, 0.03)


def home(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    morning = at.around(rng.uniform(6.5, 8) + 2 * ~at.working, 1)
    evening = at.around(rng.uniform(18, 20.5) + at.by_day(rng, 0.5), 2)
    active = 0.5 * morning + evening + np.where(at.working, rng.uniform(0, 0.3), 0.45) * at.between(9, 18)
    appliances = (rng.random(len(active)) < 0.2 * active) * rng.gamma(3, 0.3, len(active))
    heating = rng.uniform(0, 0.03) * at.cold * (0.4 + active)
    return rng.uniform(0.7, 1.5) * ((0.15 + 0.55 * active + heating) * at.noise(rng, 0.15) + appliances)


def solar_home(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    """A home's load net of its solar panels, which is negative at a sunny noon."""
    return home(at, rng) - rng.uniform(3, 6) * at.sun


def heating(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    running = 0.4 + at.working * (0.6 * at.between(6, 18) + 0.5 * at.around(6.5, 1))
    return (6 + 9 * at.cold) * running * at.noise(rng, 0.06)


def cooling(at: Surroundings, rng: np.random.Generator) -> np.ndarray:
    busy = at.working * at.between(8, 18)
    return (np.maximum(14 - 0.5 * at.cold, 4) + (12 + 14 * at.warmth + 30 * at.sun) * (0.2 + busy)) * at.noise(
        rng, 0.06
    )
