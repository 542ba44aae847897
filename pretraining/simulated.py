"""Simulated loads of the kinds that the public sets lack. Each is by hour, and of a size near 1."""

import numpy as np

from loadkin.simulation.weather import wander
from pretraining.public import YEAR_DAYS
from pretraining.sites import Site


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drift(rng: np.random.Generator, site: Site, memory_days: float) -> np.ndarray:
    return np.interp(np.arange(site.hours) / 24, np.arange(site.days), wander(rng, site.days, memory_days))


def moments(rng: np.random.Generator, site: Site, a_year: float) -> np.ndarray:
    """Random hours, in order, about so many a year."""
    return np.sort(rng.integers(site.hours, size=rng.poisson(a_year * site.days / YEAR_DAYS)))


def spells(rng: np.random.Generator, site: Site, a_year: float, hours: float) -> np.ndarray:
    """True in about so many stretches a year, of about so many hours."""
    marked = np.zeros(site.hours, bool)
    for first in moments(rng, site, a_year):
        marked[first : first + 1 + int(rng.exponential(hours))] = True
    return marked


def by_clock(rng: np.random.Generator, site: Site, depth: float) -> np.ndarray:
    """A smooth factor that repeats every day."""
    angle = 2 * np.pi * np.arange(24) / 24
    waves = sum(rng.normal() / order * np.cos(order * angle + rng.uniform(0, 7)) for order in (1, 2, 3))
    return np.tile(np.exp(depth * waves), site.days)


def heating_demand(rng: np.random.Generator, site: Site) -> np.ndarray:
    """About 1 on a day ten degrees under the balance point."""
    return _beyond(rng, rng.uniform(9, 18) - site.felt(rng))


def cooling_demand(rng: np.random.Generator, site: Site) -> np.ndarray:
    humid = rng.uniform(0, 0.5) * np.maximum(site.dew_point - 13, 0)
    return _beyond(rng, site.felt(rng) + humid - rng.uniform(15, 24))


def _beyond(rng: np.random.Generator, degrees: np.ndarray) -> np.ndarray:
    softness = rng.uniform(0.7, 3)
    return np.asarray((softness * np.logaddexp(0, degrees / softness) / 10) ** rng.uniform(0.9, 1.4))


def solar(rng: np.random.Generator, site: Site) -> np.ndarray:
    passing_clouds = np.exp(rng.uniform(0.03, 0.25) * wander(rng, site.hours, 1.5))
    return np.minimum(np.roll(site.at.sun, rng.integers(-1, 2)) * passing_clouds, rng.uniform(0.7, 1.1))


def wind(rng: np.random.Generator, site: Site) -> np.ndarray:
    return 1 / (1 + np.exp(1 - 2 * wander(rng, site.hours, rng.uniform(6, 24))))


def home(rng: np.random.Generator, site: Site) -> np.ndarray:
    """[hours, 4] by quarter of an hour: a base load, appliances that follow the household's habits, and timers."""
    at, loose = site.at, log_uniform(rng, 0.2, 1.5)
    rises, retires = rng.normal(7, 1) + rng.uniform(0, 2) * ~at.working, rng.normal(22.8, 1)
    awake = np.sum(
        [
            (np.tanh(hour - rises - at.by_day(rng, 0.6 * loose)) - np.tanh(hour - retires - at.by_day(rng, loose))) / 2
            for hour in (at.hour, at.hour + 24)
        ],
        axis=0,
    ).clip(0, 1)
    goes_out = np.where(at.working, rng.uniform(0, 1), rng.uniform(0, 0.4)) + rng.normal(0, 0.2, 7)[at.weekday]
    out = (rng.random(site.days)[at.day] < goes_out) * at.between(rng.uniform(8, 10), rng.uniform(15, 19))
    away = spells(rng, site, rng.uniform(0, 9), 90)[::24][np.roll(at.day, rng.integers(9, 18))]
    present = awake * (1 - out) * (1 - (rng.random(site.days)[at.day] < 0.1 * loose) * at.between(17, 23)) * ~away
    meals = [(rises + 0.5, 0.8, 1.5), (rng.normal(12.7, 0.7), 1.0, 1.0), (rng.normal(18.7, 1.1), 1.2, 3.0)]
    habits = 0.5 + sum(rng.exponential(size) * at.around(h + at.by_day(rng, loose), width) for h, width, size in meals)
    active = (
        present
        * habits
        * np.exp(at.by_day(rng, 0.25) + 0.2 * drift(rng, site, 20) + rng.normal(0, 0.15, 7)[at.weekday])
    )
    steady = log_uniform(rng, 0.02, 0.3) * np.exp(0.12 * drift(rng, site, 15)) * at.noise(rng, rng.uniform(0.02, 0.12))
    in_use = log_uniform(rng, 0.03, 0.4) * present * (0.5 + (at.sun < 0.05) + 0.3 * habits)
    steady = steady + in_use * np.exp(rng.uniform(0.2, 0.5) * wander(rng, site.hours, 2.5))
    if rng.random() < 0.35:
        demand = heating_demand(rng, site) if rng.random() < 0.7 else cooling_demand(rng, site)
        used = 1 / (1 + np.exp(-2 * wander(rng, site.hours, 6) - rng.normal(0, 2)))
        steady = steady + log_uniform(rng, 0.05, 1.5) * demand * used * (rng.uniform(0, 0.6) + present)
    quarters = np.arange(4 * site.hours)
    fridge = np.sin(quarters * rng.uniform(0.5, 2) + 3 * np.repeat(wander(rng, site.hours, 24), 4)) > 0.3
    load = np.repeat(steady, 4) + rng.uniform(0.03, 0.12) * fridge
    for length, daily in ((1, (0.5, 8)), (3, (0.1, 1.5)), (6, (0.05, 0.8))):
        starts = rng.random(len(load)) < np.repeat(active / active.mean(), 4) * log_uniform(rng, *daily) / 96
        power = log_uniform(rng, 0.5, 2.2) * rng.lognormal(0, 0.45, len(load))
        load += np.convolve(starts * power, rng.uniform(0.3, 1, length))[: len(load)]
    if rng.random() < 0.2:
        load += _timer(rng, site, quarters)
    return np.asarray(load / load.mean()).reshape(-1, 4)


def _timer(rng: np.random.Generator, site: Site, quarters: np.ndarray) -> np.ndarray:
    """A water heater, a storage heater or a car, which starts by the clock and runs until it is done."""
    hours = rng.uniform(0.5, 3) * rng.lognormal(0, rng.uniform(0.1, 0.5), site.days)
    if rng.random() < 0.5:
        hours = np.minimum(hours * 2 * heating_demand(rng, site).reshape(site.days, 24).mean(axis=1), 7)
    hours *= rng.random(site.days) < rng.choice([1, 1, 0.4])
    since = (quarters - rng.integers(-12, 20)) % len(quarters)
    return np.asarray(rng.uniform(1, 5) * (4 * hours[since // 96] - since % 96).clip(0, 1))


def zone(rng: np.random.Generator, site: Site, week: np.ndarray) -> np.ndarray:
    """A grid zone that heats and cools, from [7, 24] the week of a real one in mild weather."""
    at = site.at
    base = week[at.weekday, np.arange(site.hours) % 24]
    base = np.where(at.holiday, 0.3 * base + 0.7 * np.tile(week[6], site.days), base) ** rng.uniform(0.7, 1.6)
    base /= base.mean()
    peaks = 1 + rng.uniform(0, 0.4) * at.around(7 + 1.5 * ~at.working, 1.5) + rng.uniform(0, 0.2) * at.around(19, 2.5)
    heating = log_uniform(rng, 0.05, 0.8) * heating_demand(rng, site) * peaks * by_clock(rng, site, 0.08)
    cooling = log_uniform(rng, 0.05, 0.8) * cooling_demand(rng, site) * base * by_clock(rng, site, 0.1)
    lighting = rng.uniform(0, 0.1) * (at.sun < 0.05) * at.between(6, 22)
    rough = log_uniform(rng, 0.006, 0.03)
    noise = rough * (0.7 * wander(rng, site.hours, 2) + wander(rng, site.hours, 12) + drift(rng, site, 8))
    return np.asarray((base + heating + cooling + lighting) * np.exp(noise))


def plant(rng: np.random.Generator, site: Site) -> np.ndarray:
    """A factory, a pump or a server room: shifts, machines that run for spells, or a flat line."""
    at = site.at
    open_days = (at.weekday < rng.choice([5, 5, 6, 7])) & ~(at.holiday & (rng.random() < 0.7))
    opens = rng.uniform(0, 9)
    shifts = open_days * at.between(opens, opens + rng.uniform(6, 18)) * (1 + at.by_day(rng, rng.uniform(0, 0.2)))
    machines = sum(
        rng.exponential(0.3) * (wander(rng, site.hours, log_uniform(rng, 1, 100)) > rng.normal(0, 0.8))
        for _ in range(rng.integers(0, 4))
    )
    load = rng.uniform(0.05, 1) + rng.choice([0, 0.05, 1, 1]) * shifts + machines * rng.choice([0.1, 1])
    load = load * np.where(spells(rng, site, rng.uniform(0, 8), 20), rng.uniform(0, 0.7), 1)
    return np.asarray(load / load.mean() * at.noise(rng, log_uniform(rng, 0.003, 0.1)))


def thermal(rng: np.random.Generator, site: Site) -> np.ndarray:
    """Gas, heat or chilled water: plant that follows a schedule and the weather, and may be off for a season."""
    at, heats = site.at, rng.random() < 0.65
    demand = heating_demand(rng, site) if heats else cooling_demand(rng, site)
    opens = rng.uniform(3, 8)
    running = (at.working | (rng.random() < 0.35)) * (at.hour > opens) * (at.hour < opens + rng.uniform(9, 17))
    schedule = rng.choice([0, 0.3, 1]) + running * (1 + heats * rng.uniform(0, 1.2) * at.around(opens + 1, 1.2))
    daily = demand.reshape(site.days, 24).mean(axis=1)
    in_season = np.convolve(daily, np.ones(21) / 21, "same")[at.day] > rng.choice([0, np.quantile(daily, 0.3)])
    load = (np.maximum(demand - rng.uniform(0, 0.2), 0) * in_season + rng.choice([0, 0.03, 0.2])) * schedule
    load = load * at.noise(rng, log_uniform(rng, 0.04, 0.3))
    return np.asarray(load / max(load.mean(), 0.01))


def usual_week(rng: np.random.Generator, real: np.ndarray) -> np.ndarray:
    """[7, 24] in two seasons, from [52, 168] the weeks of a real building."""
    weeks = (rng.integers(52, size=(2, 1)) + np.arange(5)) % 52
    return np.asarray(np.median(real[weeks], axis=1).mean(axis=0).reshape(7, 24))


def chain_week(rng: np.random.Generator, usual: np.ndarray) -> np.ndarray:
    """[7, 24] the week of a chain of shops, restaurants or schools, whose weekend need not be that of an office."""
    hour, idle, busy = np.arange(24), np.quantile(usual, 0.1), usual[:4].mean(axis=0)
    if rng.random() < 0.6:
        opens, length = rng.uniform(4, 12), rng.uniform(7, 15)
        sharpness, peak = log_uniform(rng, 0.5, 3), rng.uniform(0, 0.6) * np.cos((hour - rng.uniform(0, 24)) / 2) ** 2
        is_open = (np.tanh(sharpness * (hour - opens)) - np.tanh(sharpness * (hour - opens - length))) / 2
        idle = rng.uniform(0.1, 0.7)
        busy = idle + is_open * (1 + peak)
    # Only the weekend varies. A weekday that is always shut looks like a yearly break, and taught it to ignore those.
    openness, closes = np.ones(7), np.full(7, 30.0)
    openness[5:] = [(0, 0), (1, 0), (1, 1)][rng.choice(3, p=[0.3, 0.4, 0.3])]
    openness[5:] = np.where(rng.random(2) < 0.35, rng.uniform(-0.3, 1.4, 2), openness[5:])
    closes[5:] = np.where(rng.random(2) < 0.4, rng.uniform(12, 19, 2), closes[5:])
    week = idle + (busy - idle) * openness.clip(min=0)[:, None] * (closes[:, None] - hour).clip(0, 1)
    return np.asarray(week / (np.abs(week).mean() + 1e-9))


def building(
    rng: np.random.Generator, site: Site, usual: np.ndarray, real: np.ndarray, closure: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Years of a building that keeps terms, from [7, 24] its week and the noise of [52, 168] a real one's weeks.

    `closure` and `breaks` are [days], from 0 to 1.
    """
    at, nearby = site.at, np.median([np.roll(real, weeks, axis=0) for weeks in range(-2, 3)], axis=0)
    noise = np.log((np.abs(real) + 0.1) / (np.abs(nearby) + 0.1)).reshape(-1, 7, 24).clip(-0.5, 0.5)
    noise -= 0.7 * noise.mean(axis=-1, keepdims=True)
    week = at.day // 7 + rng.integers(52) + rng.integers(5, 20) * (at.day // YEAR_DAYS)
    weekday, hour = at.weekday, np.arange(site.hours) % 24
    quietest = usual[usual.sum(axis=1).argmin()]
    idle = quietest if rng.random() < 0.7 and np.ptp(quietest) < 0.6 * np.ptp(usual) else np.full(24, quietest.min())
    in_break = breaks * (rng.random() < 0.8) * min(rng.uniform(0.2, 1.6), 1)
    away = np.maximum(closure, in_break.clip(max=1))[at.day]
    load = usual[weekday, hour] + away * (idle[hour] - usual[weekday, hour])
    load = load * (1 - rng.uniform(0, 0.45) ** 1.5 * in_break[at.day]) * np.exp(noise[week % 52, weekday, hour])
    for demand in (heating_demand, cooling_demand):
        if rng.random() < 0.5:
            load = load + log_uniform(rng, 0.03, 0.5) * demand(rng, site) * (1 + rng.random() * (load - 1))
    season = rng.uniform(0, 0.08) * np.resize(wander(rng, YEAR_DAYS, rng.uniform(4, 30)), site.days)[at.day]
    drifting = sum(log_uniform(rng, 0.01, most) * drift(rng, site, days) for most, days in ((0.05, 3), (0.2, 120)))
    return np.asarray(load * np.exp(season + drifting))
