"""Turns one meter's year into another plausible one, so that the network cannot learn the meters by heart."""

import numpy as np

from loadkin.simulation.weather import wander
from pretraining.public import YEAR_HOURS
from pretraining.simulated import DAYS, by_clock, cooling_demand, drift, heating_demand, log_uniform, solar, spells
from pretraining.sites import Site


def reshaped(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """Other habits: hours, peaks, base load, answer to the weather, and solar panels."""
    if rng.random() < 0.35:
        load = np.roll(load, rng.choice([-2, -1, -1, 1, 1, 2]))
    if rng.random() < 0.03:
        load = np.roll(load, rng.integers(-48, 49))
    if rng.random() < 0.35:
        load = np.sign(load) * np.abs(load) ** log_uniform(rng, 0.65, 1.4)
    if rng.random() < 0.2:
        load = load - rng.uniform(-1, 0.8) * np.nanquantile(np.abs(load), 0.02)
    if rng.random() < 0.25:
        load = load * by_clock(rng, 0.08)
    load = load / np.nanmean(np.abs(load))
    if rng.random() < 0.2:
        demand = heating_demand(rng, site) if rng.random() < 0.6 else cooling_demand(rng, site)
        follows = rng.random()
        load = load + log_uniform(rng, 0.04, 0.7) * demand * by_clock(rng, 0.2) * (1 + follows * (np.abs(load) - 1))
    if rng.random() < 0.05:
        load = load - log_uniform(rng, 0.2, 3) * solar(rng, site)
        load = np.maximum(load, 0) if rng.random() < 0.3 else load
    return load


def disturbed(rng: np.random.Generator, load: np.ndarray) -> np.ndarray:
    """What happens to meters: noise, cycling plant, steps in the level, coarse pulses, outages, flat runs and gaps."""
    if rng.random() < 0.15:
        load = load * np.exp(log_uniform(rng, 0.01, 0.1) * wander(rng, YEAR_HOURS, log_uniform(rng, 0.3, 8)))
    if rng.random() < 0.05:
        period = rng.choice([2, 5, 7, rng.uniform(2, 14)])
        turns = np.arange(YEAR_HOURS) / period + rng.choice([0.02, 0.3]) * drift(rng, 3) + 0.1
        size = log_uniform(rng, 0.3, 3) * np.nanstd(load) * (load if rng.random() < 0.3 else 1)
        load = load + size * (turns % 1 < rng.uniform(0.2, 0.5))
    if rng.random() < 0.15:
        load = load * np.exp(0.06 * drift(rng, 10))
    if rng.random() < 0.15:
        steps = np.zeros(YEAR_HOURS)
        steps[rng.integers(YEAR_HOURS, size=6)] = rng.normal(0, 0.18, 6)
        load = load * np.exp(steps.cumsum())
    if rng.random() < 0.1:
        load = _in_regimes(rng, load)
    if rng.random() < 0.08:
        pulse = log_uniform(rng, 0.02, 0.3)
        counted = np.floor(np.nancumsum(load) / pulse) * pulse
        load = np.where(np.isnan(load), np.nan, np.diff(counted, prepend=0))
    if rng.random() < 0.03:
        load = np.where(spells(rng, 4, 100, YEAR_HOURS), 0, load)
    if rng.random() < 0.05:
        load = np.where(rng.random(YEAR_HOURS) < 0.002, load * rng.choice([0, 0.5, 2, 5]), load)
    if rng.random() < 0.07:  # A publisher's fill: the last value held, or a straight line.
        hours, kept = np.arange(YEAR_HOURS), ~spells(rng, 6, log_uniform(rng, 30, 500), YEAR_HOURS)
        held = load[np.maximum.accumulate(hours * kept)]
        load = held if rng.random() < 0.7 else np.interp(hours, hours[kept], load[kept])
    if rng.random() < 0.12:
        load = np.where(spells(rng, 25, log_uniform(rng, 2, 40), YEAR_HOURS), np.nan, load)
    return load


def _in_regimes(rng: np.random.Generator, load: np.ndarray) -> np.ndarray:
    """Large steps that last for days or weeks: a feed is switched, or plant starts to run around the clock."""
    changes = rng.integers(YEAR_HOURS, size=rng.integers(4, 24))
    regime = np.searchsorted(np.sort(changes), np.arange(YEAR_HOURS))
    levels = rng.laplace(0, log_uniform(rng, 0.15, 0.9), len(changes) + 1).clip(-2.5, 2.5)
    levels[:: 2 if rng.random() < 0.5 else len(levels)] = 0  # Half of such meters keep coming back to normal.
    if rng.random() < 0.6:
        return np.asarray(load * np.exp(levels[regime]))
    return np.asarray(load + np.nanmean(np.abs(load)) * np.expm1(np.abs(levels))[regime])


def with_closures(rng: np.random.Generator, load: np.ndarray, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """Makes spells of working days more like days off. Gives the load, and [days] by how much, as a user might know."""
    days, weekday = load.reshape(DAYS, 24), site.at.weekday[::24]
    closed = spells(rng, rng.integers(8, 20), 4) & site.at.working[::24]
    depth = min(rng.uniform(0.2, 1.4), 1)
    actual = (depth + rng.normal(0, 0.08, DAYS)).clip(0, 1.05) * closed
    idle = days[np.minimum(np.arange(DAYS) - weekday + rng.choice([5, 6], DAYS), DAYS - 1)]
    days = np.where(closed[:, None], days + actual[:, None] * (idle - days), days)
    return days.ravel(), np.clip(depth + rng.normal(0, 0.1), 0.1, 1) * closed
