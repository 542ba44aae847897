"""The calendar and the weather of a site, recorded or simulated, for loads to be simulated in."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.simulation.loads import Surroundings
from loadkin.simulation.weather import Town, simulate_weather, wander
from pretraining.calendars import Calendar
from pretraining.public import WEATHER

_REPORTED_SHARES = (1.0, 0.6, 0.4)  # Of the sites that have weather, by variable.


@dataclass(frozen=True)
class Site:
    calendar: Calendar
    at: Surroundings
    temperature: np.ndarray
    dew_point: np.ndarray
    reported: dict[str, np.ndarray]
    """What the network is given: some of the weather, from a station some way off."""

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        calendar: Calendar,
        recorded: np.ndarray | None = None,
        *,
        with_weather: bool = True,
    ) -> "Site":
        """`recorded` is [hours, WEATHER]. A variable that it lacks altogether is simulated."""
        times, hours = calendar.empty_portfolio.times, 24 * calendar.days
        south = -1 if calendar.country in ("AU", "NZ", "BR") else 1
        latitude = rng.uniform(20, 58)
        mean_c, swing_c = 32 - 0.43 * latitude + rng.normal(0, 2), south * rng.uniform(4, 13)
        town = Town("", "UTC", calendar.country, "", south * latitude, rng.uniform(-20, 5), mean_c, swing_c)
        simulated = simulate_weather(town, times, rng)
        temperature = simulated.air_temperature_c.to_numpy() + 0.6 * wander(rng, hours, 4)
        dryness, sun = (100 - simulated.relative_humidity_pct.to_numpy()) / 5, simulated.ghi_w_m2.to_numpy()
        measured = np.column_stack([temperature, temperature - dryness, sun])
        shares = np.array(_REPORTED_SHARES)
        if recorded is not None and np.isfinite(recorded[:, 0]).any():
            # Shifted, lest the network know a day by its temperatures.
            shifted = recorded + (rng.normal(0, 1.5) + 0.25 * wander(rng, hours, 24))[:, None] * [1, 1, 0]
            lacking = np.isnan(recorded).all(axis=0)
            measured = np.where(lacking, np.column_stack([shifted[:, 0], shifted[:, 0] - dryness, sun]), shifted)
            shares = np.where(lacking, shares / 4, np.sqrt(shares))
        temperature, dew_point, sun = pd.DataFrame(measured).interpolate(limit_direction="both").to_numpy().T
        measured[:, 2] *= np.exp(0.12 * wander(rng, hours, 3))
        clock, felt = calendar.empty_portfolio.calendar, smoothed(temperature, 4)
        at = Surroundings(
            hour=clock.hour[0] + 0.5,
            day=np.arange(hours) // 24,
            weekday=clock.weekday[0],
            holiday=clock.holiday[0],
            cold=np.maximum(15 - felt, 0),
            warmth=np.maximum(felt - 17, 0),
            sun=sun / 1000,
        )
        reported = np.where(with_weather & (rng.random(len(shares)) < shares), measured, np.nan)
        return cls(calendar, at, temperature, dew_point, dict(zip(WEATHER, reported.T, strict=True)))

    @property
    def hours(self) -> int:
        return len(self.temperature)

    @property
    def days(self) -> int:
        return self.hours // 24

    def observing(self, closure: np.ndarray, worked: np.ndarray) -> "Site":
        """For a meter with these closures. `worked` marks the weekend days that are listed as worked."""
        weekday = np.where(worked[self.at.day], 4, self.at.weekday)
        return replace(self, at=replace(self.at, weekday=weekday, holiday=closure[self.at.day] > 0.5))

    def felt(self, rng: np.random.Generator) -> np.ndarray:
        """The temperature as one building feels it, through its walls and windows."""
        local = self.temperature + rng.uniform(0.2, 1.2) * wander(rng, self.hours, rng.uniform(4, 30))
        local = local + rng.uniform(0, 4) * self.at.sun * (rng.random() < 0.5)
        slow = rng.uniform(0.1, 0.6)
        return (1 - slow) * smoothed(local, rng.uniform(0.3, 3)) + slow * smoothed(local, rng.uniform(6, 36))


def smoothed(values: np.ndarray, halflife: float) -> np.ndarray:
    return np.asarray(pd.Series(values).ewm(halflife=halflife).mean())
