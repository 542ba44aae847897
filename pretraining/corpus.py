"""Draws the portfolios that the starter trains on. Each draw is other years, mixtures and simulations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch

from loadkin.methods.auto.calendars import HARDLY_SPECIAL
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from pretraining import simulated
from pretraining.calendars import REGIONS, Calendar, observed_closures, term_breaks
from pretraining.groups import Group, joined, stacked
from pretraining.public import LONGEST_DAYS, YEAR_DAYS, Recording
from pretraining.simulated import log_uniform
from pretraining.sites import Site

SHARES = {
    "buildings": 0.27,
    "buildings over years": 0.12,
    "gas and heat": 0.055,
    "homes": 0.11,
    "solar homes": 0.015,
    "balancing authorities": 0.08,
    "businesses and plants": 0.02,
    "charging sites": 0.01,
    "simulated buildings": 0.045,
    "simulated chains": 0.07,
    "simulated homes": 0.045,
    "simulated substations": 0.075,
    "simulated zones": 0.045,
    "simulated plants": 0.02,
    "simulated heating and cooling": 0.02,
}
"""Of the training windows."""

_HELD_OUT_WEEK_IN = 17  # It shares no factor with 52, so that no season is held out in every year.
_FIRST_YEAR_WEIGHT = 0.5  # Only the later years of a meter teach the long memory.
_SPECIAL_DAY_WEIGHT = 2.2
_TWO_YEARS_DAYS = 2 * YEAR_DAYS + 56
# Of a few chains, a network would learn the weeks by heart, and not to ask a young meter's donors.
_TOWNS_WITH_CHAINS, _CHAINS_A_TOWN, _BRANCHES = 11, 5, 8


def held_out_weeks(calendar: Calendar) -> np.ndarray:
    """Marks, among the days of a group's tensors, the whole weeks that training never has as labels."""
    first = (calendar.start - pd.Timestamp("1970-01-05")).days - CONTEXT_DAYS
    return np.asarray((first + np.arange(calendar.listed.name.shape[1])) // 7 % _HELD_OUT_WEEK_IN == 0)


def recorded_group(rng: np.random.Generator, kind: str, span: Recording, *, with_weather: bool = True) -> Group:
    calendar = Calendar(span.start, span.days, span.country, span.subdivision)
    site_rows, site_ids = pd.factorize(span.site_ids)
    recorded = [span.weather.get(site_id) for site_id in site_ids]
    sites = [Site.of(rng, calendar, weather, with_weather=with_weather and weather is not None) for weather in recorded]
    return Group(kind, calendar, sites, site_rows, span.load.mean(axis=-1))


@dataclass(frozen=True)
class Corpus:
    recordings: dict[str, list[Recording]]
    """By the kind of load, with the sites that are held out."""

    @cached_property
    def training(self) -> dict[str, list[Recording]]:
        """The recordings without the sites that are held out."""
        return {
            kind: [recording.only(~recording.held_out) for recording in recordings if not recording.held_out.all()]
            for kind, recordings in self.recordings.items()
        }

    def groups(self, rng: np.random.Generator) -> list[Group]:
        return [*self._recorded(rng), *self._homes(rng), *self._substations(rng), *self._simulated(rng)]

    def draw(self, rng: np.random.Generator) -> tuple[Tensors, np.ndarray]:
        """The tensors of many portfolios, and [series, days] how often each day is to be drawn."""
        groups, pieces, parts = self.groups(rng), [], []
        for group in groups:
            tensors, usable = group.augmented(rng)
            age = tensors.whole[:-1].cumsum(1).numpy()
            weights = np.where(age > YEAR_DAYS, 1, _FIRST_YEAR_WEIGHT) * (usable & ~held_out_weeks(group.calendar))
            pieces.append(tensors)
            parts.append(
                torch.as_tensor(weights * np.where(tensors.listed_closure[0] > HARDLY_SPECIAL, _SPECIAL_DAY_WEIGHT, 1))
            )
        weights, kinds = stacked(parts).numpy(), np.concatenate([[group.kind] * len(group.load) for group in groups])
        for kind, share in SHARES.items():
            weights[kinds == kind] *= share / weights[kinds == kind].sum()
        return joined(pieces), weights

    def _span(self, rng: np.random.Generator, kind: str, most_days: int = LONGEST_DAYS) -> Recording:
        return self.training[kind][0].span(rng, most_days)

    def _recorded(self, rng: np.random.Generator) -> Iterator[Group]:
        for kind, recordings in self.training.items():
            for recording in recordings * (1 + (kind == "buildings over years")) * (kind != "homes"):
                if len((span := recording.span(rng)).load):
                    group = recorded_group(rng, kind, span, with_weather=rng.random() < 0.95)
                    at_its_site = (group.load[group.site_rows == row] for row in group.site_rows)
                    yield replace(group, load=np.array(list(map(partial(_mixed, rng), group.load, at_its_site))))

    def _homes(self, rng: np.random.Generator) -> Iterator[Group]:
        for with_weather in (False, True, True):
            span = self._span(rng, "homes")
            group = recorded_group(rng, "homes", span)
            site = Site.of(rng, group.calendar, with_weather=with_weather)
            homes = [_mixed(rng, _interval(rng, load), group.load) for load in span.load]
            for row in np.flatnonzero(rng.random(len(homes)) < 0.2):
                homes[row] = homes[row] + log_uniform(rng, 0.2, 2) * simulated.home(rng, site).mean(axis=-1)
            yield _at_one_site("homes", site, homes)

    def _substations(self, rng: np.random.Generator) -> Iterator[Group]:
        for _ in range(4):  # One region's weather moves all its substations.
            span = self._span(rng, "balancing authorities")
            loads, region = span.load[..., 0], rng.integers(len(span.load))
            group = recorded_group(rng, "", span.only(np.array([region])), with_weather=rng.random() < 0.5)
            shares, others = rng.uniform(0.1, 0.5, 13), loads[rng.integers(len(loads), size=13)]
            mixed = [share * other + (1 - share) * loads[region] for share, other in zip(shares, others, strict=True)]
            substations = [_substation(rng, load, group.sites[0]) for load in mixed]
            yield _at_one_site("simulated substations", group.sites[0], substations)
        group = recorded_group(rng, "", self._span(rng, "homes"))
        members = (rng.random((24, len(group.load))) < rng.uniform(0.1, 0.8, (24, 1))) * rng.random(
            (24, len(group.load))
        )
        with np.errstate(invalid="ignore"):
            feeders = members @ np.nan_to_num(group.load) / (members @ np.isfinite(group.load))
        substations = [_substation(rng, load, group.sites[0]) for load in feeders]
        yield _at_one_site("simulated substations", group.sites[0], substations)

    def _simulated(self, rng: np.random.Generator) -> Iterator[Group]:
        weeks, buildings = self._mild_weeks, self._building_weeks

        def simulated_site(days: int) -> Site:
            source = "buildings over years" if rng.random() < 0.25 else "balancing authorities"
            span = self._span(rng, source, days)
            calendar = Calendar(span.start, span.days, *REGIONS[rng.integers(len(REGIONS))])
            recorded = span.weather.get(rng.choice(span.site_ids)) if rng.random() < 0.65 else None
            return Site.of(rng, calendar, recorded, with_weather=rng.random() < 0.9)

        def group(
            kind: str, size: int, days: int, simulate: Callable[[Site, np.ndarray, np.ndarray], np.ndarray]
        ) -> Group:
            """`simulate` is given the site, the meter's closures and the site's breaks."""
            site = simulated_site(days)
            calendar, breaks = site.calendar, term_breaks(rng, site.calendar)
            worked = (calendar.weekday >= 5) & ~calendar.within(calendar.listed.weekend)
            closures = observed_closures(rng, calendar, calendar.listed, size)
            loads = [simulate(site.observing(closure, worked), closure, breaks) for closure in closures]
            return _at_one_site(kind, site, loads)

        def zone(usual: np.ndarray, site: Site, *_: np.ndarray) -> np.ndarray:
            load = simulated.zone(rng, site, (usual + weeks[rng.integers(len(weeks))]) / 2)
            return _substation(rng, load, site) if rng.random() < 0.5 else load

        def building(site: Site, closure: np.ndarray, breaks: np.ndarray) -> np.ndarray:
            real = buildings[rng.integers(len(buildings))]
            return simulated.building(rng, site, simulated.usual_week(rng, real), real, closure, breaks)

        def chain(town: Site) -> Iterator[np.ndarray]:
            """Its branches share their week, their breaks and some of their ups and downs."""
            week = simulated.chain_week(rng, simulated.usual_week(rng, buildings[rng.integers(len(buildings))]))
            breaks, variety = term_breaks(rng, town.calendar) * (rng.random() < 0.65), rng.uniform(0, 0.8) ** 2
            shared = np.exp(log_uniform(rng, 0.005, 0.06) * simulated.drift(rng, town, log_uniform(rng, 1, 10)))
            for closure in observed_closures(rng, town.calendar, town.calendar.listed, _BRANCHES):
                real = buildings[rng.integers(len(buildings))]
                usual = week + variety * rng.uniform(0, 1.5) * (simulated.usual_week(rng, real) - week)
                yield shared * simulated.building(rng, town, usual, real, closure, breaks)

        def thermal(site: Site, closure: np.ndarray, breaks: np.ndarray) -> np.ndarray:
            shut = (closure > 0.5) | (breaks * rng.uniform(0, 2) > 0.5)
            return simulated.thermal(rng, site.observing(shut, np.zeros_like(shut)))

        for _ in range(10):
            yield group("simulated buildings", int(rng.integers(6, 16)), LONGEST_DAYS, building)
        for town in (simulated_site(LONGEST_DAYS) for _ in range(_TOWNS_WITH_CHAINS)):
            loads = [load for _ in range(_CHAINS_A_TOWN) for load in chain(town)]
            yield _at_one_site("simulated chains", town, loads)
        for _ in range(6):
            yield group("simulated zones", 10, _TWO_YEARS_DAYS, partial(zone, weeks[rng.integers(len(weeks))]))
        for days in (YEAR_DAYS, YEAR_DAYS, _TWO_YEARS_DAYS):
            yield group("simulated homes", 26, days, lambda site, *_: _interval(rng, simulated.home(rng, site)))
        for _ in range(3):
            yield group("simulated plants", 12, _TWO_YEARS_DAYS, lambda site, *_: simulated.plant(rng, site))
            yield group("simulated heating and cooling", 12, _TWO_YEARS_DAYS, thermal)

    @cached_property
    def _mild_weeks(self) -> np.ndarray:
        """[zones, 7, 24] each balancing authority's median week in April and October."""
        recording = self.training["balancing authorities"][0]
        days, load = (
            pd.date_range(recording.start, periods=recording.days),
            recording.load.reshape(-1, recording.days, 24),
        )
        mild = days.month.isin([4, 10])
        return np.stack([np.nanmedian(load[:, mild & (days.day_of_week == day)], axis=1) for day in range(7)], axis=1)

    @cached_property
    def _building_weeks(self) -> np.ndarray:
        """[buildings, 52, 168] from Mondays on, with the mean load in each gap."""
        years = [
            np.roll(recording.load[:, : 24 * YEAR_DAYS, 0], 24 * recording.start.day_of_week, axis=1)
            for recording in self.training["buildings"]
        ]
        return np.nan_to_num(np.concatenate(years), nan=1).reshape(-1, 52, 168)


def _at_one_site(kind: str, site: Site, loads: list[np.ndarray]) -> Group:
    return Group(kind, site.calendar, [site], np.zeros(len(loads), int), np.array(loads))


def _interval(rng: np.random.Generator, load: np.ndarray) -> np.ndarray:
    """Mostly the hour. Else the same part of every hour, which is rougher."""
    return load.mean(axis=-1) if rng.random() < 0.85 else load[:, rng.integers(load.shape[1])]


def _mixed(rng: np.random.Generator, load: np.ndarray, others: np.ndarray) -> np.ndarray:
    other = others[rng.integers(len(others))]
    overlaps = np.isfinite(load + other).sum() > 0.7 * np.isfinite(load).sum()
    return load + log_uniform(rng, 0.1, 1) * other if overlaps and rng.random() < 0.25 else load


def _substation(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """A wider area's load, with the noise, the few large customers and the generation of a small one."""
    load = load / np.nanmean(np.abs(load)) * site.at.noise(rng, log_uniform(rng, 0.005, 0.05))
    if rng.random() < 0.4:
        load = load + log_uniform(rng, 0.05, 2) * simulated.plant(rng, site)
    if rng.random() < 0.2:
        load = load - log_uniform(rng, 0.1, 2) * simulated.wind(rng, site)
    if rng.random() < 0.25:
        load = load - log_uniform(rng, 0.1, 3) * simulated.solar(rng, site)
    return np.maximum(load, 0) if rng.random() < 0.6 else load
