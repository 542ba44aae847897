"""Turns one meter's load into another plausible one, so that the network cannot learn the meters by heart."""

import numpy as np

from loadkin.simulation.weather import wander
from pretraining.simulated import by_clock, cooling_demand, drift, heating_demand, log_uniform, moments, solar, spells
from pretraining.sites import Site


def reshaped(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """Other habits: hours, peaks, base load, weather sensitivity, and solar panels."""
    if rng.random() < 0.35:
        load = np.roll(load, rng.choice([-2, -1, -1, 1, 1, 2]))
    if rng.random() < 0.03:
        load = np.roll(load, rng.integers(-48, 49))
    if rng.random() < 0.35:
        load = np.sign(load) * np.abs(load) ** log_uniform(rng, 0.65, 1.4)
    if rng.random() < 0.2:
        load = load - rng.uniform(-1, 0.8) * np.nanquantile(np.abs(load[::7]), 0.02)
    if rng.random() < 0.25:
        load = load * by_clock(rng, site, 0.08)
    load = load / (np.nanmean(np.abs(load)) + 1e-9)
    if rng.random() < 0.2:
        demand = heating_demand(rng, site) if rng.random() < 0.6 else cooling_demand(rng, site)
        follows = rng.random()
        load = load + log_uniform(rng, 0.04, 0.7) * demand * by_clock(rng, site, 0.2) * (
            1 + follows * (np.abs(load) - 1)
        )
    if rng.random() < 0.05:
        load = load - log_uniform(rng, 0.2, 3) * solar(rng, site)
        load = np.maximum(load, 0) if rng.random() < 0.3 else load
    if rng.random() < 0.03:  # A small swing on a high level.
        load = 1 + load * log_uniform(rng, 0.001, 0.05)
    return load


def disturbed(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """What happens to meters: noise, cycling plant, level shifts, coarse pulses, outages, flat runs and gaps."""
    if rng.random() < 0.15:
        load = load * np.exp(log_uniform(rng, 0.01, 0.1) * wander(rng, site.hours, log_uniform(rng, 0.3, 8)))
    if rng.random() < 0.05:
        period = rng.choice([2, 5, 7, rng.uniform(2, 14)])
        turns = np.arange(site.hours) / period + rng.choice([0.02, 0.3]) * drift(rng, site, 3) + 0.1
        size = log_uniform(rng, 0.3, 3) * np.nanstd(load) * (load if rng.random() < 0.3 else 1)
        load = load + size * (turns % 1 < rng.uniform(0.2, 0.5))
    if rng.random() < 0.15:
        load = load * np.exp(0.06 * drift(rng, site, 10))
    if rng.random() < 0.15:
        shifts, hours = np.zeros(site.hours), moments(rng, site, 5)
        shifts[hours] = rng.normal(0, 0.18, len(hours))
        load = load * np.exp(shifts.cumsum())
    if rng.random() < 0.1:
        load = _in_regimes(rng, load, site)
    if rng.random() < 0.08:
        pulse = log_uniform(rng, 0.02, 0.3)
        counted = np.floor(np.nancumsum(load) / pulse) * pulse
        load = np.where(np.isnan(load), np.nan, np.diff(counted, prepend=0))
    if rng.random() < 0.03:
        load = np.where(spells(rng, site, 4, 100), 0, load)
    if rng.random() < 0.05:
        load = np.where(rng.random(site.hours) < 0.002, load * rng.choice([0, 0.5, 2, 5]), load)
    if rng.random() < 0.07:  # A publisher's fill: the last value held, or a straight line.
        hours, kept = np.arange(site.hours), ~spells(rng, site, 6, log_uniform(rng, 30, 500))
        held = load[np.maximum.accumulate(hours * kept)]
        load = held if rng.random() < 0.7 else np.interp(hours, hours[kept], load[kept])
    if rng.random() < 0.12:
        load = np.where(spells(rng, site, 25, log_uniform(rng, 2, 40)), np.nan, load)
    return load


def _in_regimes(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """Large level shifts that last for days or weeks: a feed is switched, or plant starts to run around the clock."""
    changes = moments(rng, site, rng.uniform(4, 24))
    regime = np.searchsorted(changes, np.arange(site.hours))
    levels = rng.laplace(0, log_uniform(rng, 0.15, 0.9), len(changes) + 1).clip(-2.5, 2.5)
    levels[:: 2 if rng.random() < 0.5 else len(levels)] = 0  # Half of such meters keep coming back to normal.
    if rng.random() < 0.6:
        return np.asarray(load * np.exp(levels[regime]))
    return np.asarray(load + np.nanmean(np.abs(load)) * np.expm1(np.abs(levels))[regime])


def closed_on(
    rng: np.random.Generator, load: np.ndarray, site: Site, closure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moves days by their `closure` towards a later weekend day. Gives the load, and the days that were so copied."""
    days, closed = load.reshape(-1, 24).copy(), np.flatnonzero(closure)
    copied = closed - site.at.weekday[24 * closed] + rng.choice([5, 6, 6], len(closed))
    copied -= 7 * (copied >= site.days)
    days[closed] += closure[closed, None] * (days[copied] - days[closed])
    return days.ravel(), copied


def with_a_covariate(rng: np.random.Generator, load: np.ndarray, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The load, and a covariate: a tariff's events, a spot price, a plan, occupancy, another's forecast, or noise."""
    kind, at = rng.integers(6), site.at
    if kind == 0:
        dear, cheap = (spells(rng, site, rng.uniform(20, 120), rng.uniform(3, 12)) for _ in range(2))
        covariate = np.where(dear, rng.uniform(2, 6), np.where(cheap, 0.3, 1))
        moved = np.where(dear, -rng.uniform(0.05, 0.4), cheap * rng.uniform(0.05, 0.8))
        return load * (1 + moved * np.exp(at.by_day(rng, 0.3)) - rng.uniform(0, 0.3) * np.roll(moved, 3)), covariate
    if kind == 1:
        covariate = by_clock(rng, site, 0.3) * np.exp(0.3 * wander(rng, site.hours, 6) + 0.3 * drift(rng, site, 5))
        return load * covariate ** -rng.uniform(0.02, 0.4), covariate
    if kind == 2:
        shift = np.arange(site.hours) // rng.choice([2, 4, 8, 24])
        covariate = (rng.random(site.hours) * (rng.random(site.hours) < rng.uniform(0.2, 1)))[shift]
        return load + log_uniform(rng, 0.3, 8) * covariate * at.noise(rng, log_uniform(rng, 0.02, 0.3)), covariate
    if kind == 3:
        covariate = np.exp(rng.uniform(0.1, 0.4) * wander(rng, site.days, log_uniform(rng, 0.3, 6)))[at.day]
        return load * (1 + rng.uniform(0.2, 0.9) * (covariate - 1)), covariate
    if kind == 4:
        error = log_uniform(rng, 0.15, 1) * np.nanstd(load[168:] - load[:-168]) * wander(rng, site.hours, 8)
        return load, (np.roll(load, 1) + 2 * load + np.roll(load, -1)) / 4 + error
    return load, wander(rng, site.hours, log_uniform(rng, 0.3, 100))
