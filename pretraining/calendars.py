"""The calendar of a training portfolio: its listed days, which of them each meter observes, and simulated terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from loadkin.features.calendar import build_calendar
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio
from loadkin.methods.auto.calendars import ListedDays
from loadkin.methods.auto.tensors import CONTEXT_DAYS
from pretraining.public import YEAR_DAYS

REGIONS = (
    *(("US", "TX"), ("US", ""), ("GB", ""), ("GB", "ENG"), ("DE", ""), ("DE", "BY"), ("FR", ""), ("ES", "")),
    *(("SE", ""), ("NL", ""), ("BR", ""), ("CN", ""), ("JP", ""), ("AU", "VIC"), ("NZ", ""), ("CA", "ON"), ("IT", "")),
)
"""Where simulated portfolios lie."""

_INVENTED_CLOSURES = (0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 0.8, 0.8)
_LIKE_THE_SITE, _CHANGE_OF_MIND = 0.8, 0.05


@dataclass(frozen=True)
class Calendar:
    """The wall clock stands in for UTC, so that every day has 24 hours."""

    start: pd.Timestamp
    days: int
    country: str
    subdivision: str

    @cached_property
    def empty_portfolio(self) -> Portfolio:
        times = pd.date_range(self.start, periods=24 * self.days, freq="h", tz="UTC")
        series = pd.DataFrame({"timezone": ["UTC"], "country": self.country, "subdivision": self.subdivision})
        load, site = np.full((1, len(times)), np.nan, np.float32), np.zeros(1, int)
        return Portfolio(series, times, load, load > 0, {}, site, np.array(["none"]), *build_calendar(series, times))

    @cached_property
    def listed(self) -> ListedDays:
        return ListedDays.of(LocalDays.of(self.empty_portfolio, CONTEXT_DAYS))

    @property
    def weekday(self) -> np.ndarray:
        return np.asarray((self.start.day_of_week + np.arange(self.days)) % 7)

    def within(self, by_day: np.ndarray) -> np.ndarray:
        """From an array of `ListedDays` to [days]."""
        return by_day[0, CONTEXT_DAYS : CONTEXT_DAYS + self.days]


def with_invented_days(rng: np.random.Generator, calendar: Calendar) -> tuple[ListedDays, ListedDays]:
    """Lists a few more working days, each in every year. Gives all the listed days, and the invented ones alone.

    A real list has too few doubtful days for a network to learn what the chance of a closure means.
    """
    listed = calendar.listed
    closure, name = np.zeros_like(listed.closure), np.zeros_like(listed.name)
    for first in rng.integers(CONTEXT_DAYS, CONTEXT_DAYS + YEAR_DAYS, size=rng.integers(2, 10)):
        closure[0, first::YEAR_DAYS], name[0, first::YEAR_DAYS] = rng.choice(_INVENTED_CLOSURES), first
    free = (listed.name == 0) & ~listed.weekend
    invented = replace(listed, closure=closure * free, name=name * free)
    return replace(listed, closure=listed.closure + invented.closure, name=listed.name + invented.name), invented


def observed_closures(rng: np.random.Generator, calendar: Calendar, listed: ListedDays, meters: int) -> np.ndarray:
    """[meters, days] how far each treats each listed day as a day off. Most do as their site does, year after year."""
    chance = calendar.within(listed.closure)
    names, name_of = np.unique(calendar.within(listed.name), return_inverse=True)
    keenness = np.where(
        rng.random((meters, len(names))) < _LIKE_THE_SITE, *(rng.random((n, len(names))) for n in (1, meters))
    )
    keenness = np.where(rng.random((meters, 1)) < 0.1, rng.random((meters, 1)), keenness)[:, name_of]
    keenness = np.where(rng.random(keenness.shape) < _CHANGE_OF_MIND, rng.random(keenness.shape), keenness)
    depth = rng.uniform(0.35, 1.9, (meters, len(names))).clip(max=1)[:, name_of]
    return np.asarray((keenness < chance) * (depth + rng.normal(0, 0.05, depth.shape)).clip(0, 1.05))


def term_breaks(rng: np.random.Generator, calendar: Calendar) -> np.ndarray:
    """[days] how deep a site's break is. Breaks come back each year, by the week or at a holiday, but not surely."""
    day, weekday, depth = np.arange(calendar.days), calendar.weekday, np.zeros(calendar.days)
    dates = pd.date_range(calendar.start, periods=calendar.days)
    name, chance = calendar.within(calendar.listed.name), calendar.within(calendar.listed.closure)
    anchors = [np.flatnonzero((dates.month == 12) & (dates.day == 25))] * (rng.random() < 0.85)
    for holiday in rng.choice(np.unique(name[chance > 0.5]), rng.integers(1, 4)):
        anchors.append(np.flatnonzero((name == holiday) & (np.roll(name, 1) != holiday)))
    anchors += [np.flatnonzero(dates.day_of_year == rng.integers(1, 366)) for _ in range(rng.integers(2, 6))]
    if rng.random() < 0.25:  # Such as a works that shuts once a year, at any season.
        anchors = anchors[-1:]
    shuts = rng.random() < 0.5  # A school shuts from one day to the next, and a campus thins out.
    for number, yearly in enumerate(anchors):
        summer, by_week = 0 < number == len(anchors) - 1, rng.random() < 0.7
        before, length = rng.integers(0, 8), rng.integers(28, 90) if summer else rng.choice([3, 5, 9, 9, 16, 16, 23])
        deep, fading = (1.0, 0.01) if shuts else (rng.uniform(0.35, 1), rng.choice([0.01, 0.01, 1.5, 3]))
        for anchor in yearly[rng.random(len(yearly)) < 0.95]:
            first = anchor - before + 7 * rng.choice([-1, 0, 1], p=[0.06, 0.88, 0.06])
            first -= (weekday[first % calendar.days] + 2) % 7 * by_week  # To the Saturday before.
            inside = np.clip(np.minimum(day - first, first + length - 1 - day) / fading + 1, 0, 1)
            depth = np.maximum(depth, inside * deep * rng.uniform(0.85, 1.1))
    return depth.clip(max=1)
