"""Draws the portfolios that the starter trains on. Each draw is other years, mixtures and simulations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from loadkin.features.calendar import build_calendar
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import NO_DONOR, Portfolio
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.settings import Settings
from loadkin.similarity.donors import donor_table
from loadkin.similarity.responses import weather_responses
from pretraining import simulated
from pretraining.augmentation import disturbed, reshaped, with_closures
from pretraining.public import YEAR_HOURS, Recording, read_recordings
from pretraining.simulated import DAYS, log_uniform
from pretraining.sites import Site

SHARES = {
    "buildings": 0.43,
    "homes": 0.17,
    "solar homes": 0.02,
    "simulated homes": 0.08,
    "balancing authorities": 0.07,
    "substations": 0.09,
    "simulated zones": 0.08,
    "simulated plants": 0.03,
    "simulated heating and cooling": 0.03,
}
"""Of the training windows."""

_UNCHANGED_SHARE = 0.3
_SETTINGS = Settings.model_validate({"donors": {"count": 12}})


@dataclass(frozen=True)
class Group:
    """Meters that may donate to each other."""

    kind: str
    calendar: Recording
    """Gives the first day and the country."""
    sites: list[Site]
    site_rows: np.ndarray
    load: list[np.ndarray]


@dataclass(frozen=True)
class Corpus:
    buildings: list[Recording]
    authorities: Recording
    homes: Recording
    solar_homes: Recording

    @classmethod
    def read(cls, folder: Path) -> "Corpus":
        years = (read_recordings(folder / name, by_first_month=True) for name in ("buildings", "bdg1-other"))
        others = ("eia-930", "sgsc-homes", "fontana-solar-homes")
        return cls(
            [recording for recordings in years for recording in recordings],
            *(read_recordings(folder / name, by_first_month=False)[0] for name in others),
        )

    def draw(self, rng: np.random.Generator) -> tuple[Tensors, np.ndarray]:
        """The tensors of many portfolios, and [series, days] how often each day is to be drawn."""
        groups = [*self._buildings(rng), *self._homes(rng), *self._grids(rng), *self._simulated(rng)]
        tensors = _joined([_tensors(rng, group) for group in groups])
        kinds = np.concatenate([[group.kind] * len(group.load) for group in groups])
        weights = tensors.learnable_days().astype(np.float64)
        for kind, share in SHARES.items():
            weights[kinds == kind] *= share / weights[kinds == kind].sum()
        return tensors, weights

    def _buildings(self, rng: np.random.Generator) -> Iterator[Group]:
        for recording in self.buildings:
            year = recording.year(rng)
            site_rows, site_ids = pd.factorize(year.site_ids)
            sites = [_site(rng, year, year.weather.get(site_id), site_id in year.weather) for site_id in site_ids]
            loads = year.load[..., 0]
            mixed = [_mixed(rng, load, loads[site_rows == row]) for load, row in zip(loads, site_rows, strict=True)]
            yield Group("buildings", year, sites, site_rows, mixed)

    def _homes(self, rng: np.random.Generator) -> Iterator[Group]:
        for with_weather in (False, True, True):
            year = self.homes.year(rng)
            site, loads = _site(rng, year, None, with_weather), year.load.mean(axis=-1)
            homes = [_mixed(rng, _step(rng, load), loads) for load in year.load]
            for row in np.flatnonzero(rng.random(len(homes)) < 0.25):
                homes[row] = homes[row] + log_uniform(rng, 0.2, 2) * simulated.home(rng, site).mean(axis=-1)
            yield _at_one_site("homes", year, site, homes)
        year = self.solar_homes.year(rng)
        homes = [_mixed(rng, load, year.load[..., 0]) for load in year.load[..., 0]]
        yield _at_one_site("solar homes", year, _site(rng, year, None, False), homes)

    def _grids(self, rng: np.random.Generator) -> Iterator[Group]:
        for kind in ("balancing authorities", "balancing authorities", "substations"):
            year = self.authorities.year(rng)
            site, loads = _site(rng, year, None, False), list(year.load[..., 0])
            if kind == "substations":  # One region's weather moves all its substations.
                regions = loads[rng.integers(len(loads))], loads[rng.integers(len(loads))]
                loads = [0.3 * load + regions[row % 2] * 0.7 for row, load in enumerate(loads)]
                loads = [_substation(rng, load, site) for load in loads]
            yield _at_one_site(kind, year, site, loads)
        year = self.homes.year(rng)
        site, homes = _site(rng, year, None, False), year.load.mean(axis=-1)
        members = (rng.random((30, len(homes))) < rng.uniform(0.1, 0.8, (30, 1))) * rng.random((30, len(homes)))
        with np.errstate(invalid="ignore"):
            feeders = members @ np.nan_to_num(homes) / (members @ np.isfinite(homes))
        yield _at_one_site("substations", year, site, [_substation(rng, load, site) for load in feeders])

    def _simulated(self, rng: np.random.Generator) -> Iterator[Group]:
        weeks = _mild_weeks(self.authorities)
        stations = [(one, site_id) for one in self.buildings for site_id in one.weather]

        def group(kind: str, size: int, simulate: Callable[[Site], np.ndarray]) -> Group:
            recording, site_id = stations[rng.integers(len(stations))]
            year = recording.year(rng)
            site = _site(rng, year, year.weather[site_id] if rng.random() < 0.75 else None, rng.random() < 0.9)
            return _at_one_site(kind, year, site, [simulate(site) for _ in range(size)])

        def zone(usual: np.ndarray, site: Site) -> np.ndarray:
            load = simulated.zone(rng, site, (usual + weeks[rng.integers(len(weeks))]) / 2)
            return _substation(rng, load, site) if rng.random() < 0.25 else load

        for _ in range(8):
            yield group("simulated zones", 14, partial(zone, weeks[rng.integers(len(weeks))]))
        for _ in range(4):
            yield group("simulated homes", 28, lambda site: _step(rng, simulated.home(rng, site)))
        for _ in range(3):
            yield group("simulated plants", 15, partial(simulated.plant, rng))
            yield group("simulated heating and cooling", 15, partial(simulated.thermal, rng))


def _site(rng: np.random.Generator, year: Recording, recorded: np.ndarray | None, with_weather: bool) -> Site:
    return Site.of(rng, year.start, year.country, year.subdivision, recorded, with_weather=with_weather)


def _at_one_site(kind: str, year: Recording, site: Site, loads: list[np.ndarray]) -> Group:
    return Group(kind, year, [site], np.zeros(len(loads), int), loads)


def _step(rng: np.random.Generator, load: np.ndarray) -> np.ndarray:
    """Mostly the hour. Else the same part of every hour, which is how a step under an hour is forecast."""
    return load.mean(axis=-1) if rng.random() < 0.85 else load[:, rng.integers(load.shape[1])]


def _mixed(rng: np.random.Generator, load: np.ndarray, others: np.ndarray) -> np.ndarray:
    return load + log_uniform(rng, 0.1, 1) * others[rng.integers(len(others))] if rng.random() < 0.25 else load


def _substation(rng: np.random.Generator, load: np.ndarray, site: Site) -> np.ndarray:
    """A wider area's load, with the noise, the few large customers and the generation of a small one."""
    load = load / np.nanmean(np.abs(load)) * site.at.noise(rng, log_uniform(rng, 0.005, 0.05))
    if rng.random() < 0.4:
        load = load + log_uniform(rng, 0.05, 2) * simulated.plant(rng, site)
    if rng.random() < 0.2:
        load = load - log_uniform(rng, 0.1, 2) * simulated.wind(rng)
    return np.maximum(load, 0) if rng.random() < 0.7 else load


def _mild_weeks(recording: Recording) -> np.ndarray:
    """[zones, 7, 24] each one's median week in April and October."""
    days = pd.date_range(recording.start, periods=recording.load.shape[1] // 24)
    load = recording.load.reshape(len(recording.load), -1, 24)
    mild = days.month.isin([4, 10])
    return np.stack([np.nanmedian(load[:, mild & (days.day_of_week == day)], axis=1) for day in range(7)], axis=1)


def _tensors(rng: np.random.Generator, group: Group) -> Tensors:
    """Through the code that a lake's portfolio goes through, so that training and serving cannot part ways."""
    load, closure = np.array(group.load, np.float32), np.zeros((len(group.load), DAYS), np.float32)
    for row in np.flatnonzero(rng.random(len(load)) > _UNCHANGED_SHARE):
        site = group.sites[group.site_rows[row]]
        changed = reshaped(rng, load[row], site)
        if group.kind in ("buildings", "simulated plants", "simulated heating and cooling") and rng.random() < 0.15:
            changed, closure[row] = with_closures(rng, changed, site)
        load[row] = disturbed(rng, changed)
    times = pd.date_range(group.calendar.start, periods=YEAR_HOURS, freq="h", tz="UTC")
    series = pd.DataFrame({"meter_id": np.arange(len(load)).astype(str), "site_id": group.site_rows.astype(str)})
    series = series.assign(carrier="electricity", timezone="UTC", first_reading_at=times[0], may_donate=True)
    series = series.assign(country=group.calendar.country, subdivision=group.calendar.subdivision)
    weather = {
        name: np.array([*(site.reported[name] for site in group.sites), np.full(YEAR_HOURS, np.nan)], np.float32)
        for name in group.sites[0].reported
    }
    sources = np.full(len(group.sites) + 1, "observed", object)
    portfolio = Portfolio(
        series, times, load, np.isfinite(load), weather, group.site_rows, sources, *build_calendar(series, times)
    )
    # Ranked at one time of the year, so at most others the donors are less alike than in service.
    ranked_at = 24 * rng.integers(60, DAYS)
    donors = donor_table(replace(portfolio, load=load[:, :ranked_at]), np.arange(len(load)), _SETTINGS)
    portfolio = replace(portfolio, weather_responses=weather_responses(portfolio))
    tensors = Tensors.of(LocalDays.of(portfolio, CONTEXT_DAYS), donors, "cpu")
    tensors.closure[:-1, CONTEXT_DAYS : CONTEXT_DAYS + DAYS] = torch.as_tensor(closure)
    return tensors


def _joined(pieces: list[Tensors]) -> Tensors:
    rows = places = 0
    moved = []
    for piece in pieces:
        donors = torch.where(piece.donors == NO_DONOR, NO_DONOR, piece.donors + rows)
        donors = torch.nn.functional.pad(donors, (0, _SETTINGS.donors.count - donors.shape[1]), value=NO_DONOR)
        moved.append(replace(piece, donors=donors, place=piece.place + places))
        rows, places = rows + len(piece.load) - 1, places + len(piece.drivers)
    by_place = {"drivers", "weather_known", "weekday", "weekend", "holiday", "year_end"}
    joined = {}
    for name in (field.name for field in fields(Tensors)):
        parts = [getattr(piece, name) for piece in moved]
        joined[name] = torch.cat(parts if name in by_place else [*(part[:-1] for part in parts), parts[-1][-1:]])
    return Tensors(**joined)
