"""A group of meters that may donate to each other, and its way to tensors."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from loadkin.features.covariate_effects import covariate_effects
from loadkin.features.covariates import Covariate
from loadkin.features.days import LocalDays
from loadkin.features.drivers import places_of, weather_drivers
from loadkin.features.portfolio import NO_DONOR, Portfolio
from loadkin.methods.auto.calendars import ListedDays
from loadkin.methods.auto.tensors import BY_PLACE, CONTEXT_DAYS, Tensors
from loadkin.settings import Settings
from loadkin.similarity.donors import donor_table
from pretraining.augmentation import closed_on, disturbed, reshaped, with_a_covariate
from pretraining.calendars import Calendar, observed_closures, term_breaks, with_invented_days
from pretraining.public import WEATHER
from pretraining.simulated import log_uniform
from pretraining.sites import Site

_UNCHANGED_SHARE, _COVARIATE_SHARE = 0.35, 0.06
_SHARE_WITH_BREAKS = 0.35
_SETTINGS = Settings.model_validate({"donors": {"count": 12}})


@dataclass(frozen=True)
class Group:
    kind: str
    calendar: Calendar
    sites: list[Site]
    site_rows: np.ndarray
    load: np.ndarray
    """[meters, hours]"""

    def portfolio(self, load: np.ndarray) -> Portfolio:
        empty = self.calendar.empty_portfolio
        series = empty.series.iloc[np.zeros(len(load), int)].reset_index(drop=True)
        series = series.assign(meter_id=np.arange(len(load)).astype(str), site_id=self.site_rows.astype(str))
        unknown = np.full(load.shape[1], np.nan)
        return replace(
            empty,
            series=series.assign(carrier="electricity", first_reading_at=empty.times[0], may_donate=True),
            load=load,
            measured=np.isfinite(load),
            weather={
                name: np.array([*(site.reported[name] for site in self.sites), unknown], "f4") for name in WEATHER
            },
            site_rows=self.site_rows,
            weather_sources=np.full(len(self.sites) + 1, "observed", object),
            calendar_rows=np.zeros(len(load), int),
        )

    def tensors(self, rng: np.random.Generator, load: np.ndarray, listed: ListedDays) -> Tensors:
        """Through the code that a lake's portfolio goes through, so that training and serving cannot part ways."""
        portfolio = self.portfolio(load)
        # Ranked at one time, so at most others the donors are less alike than in service.
        ranked_at = 24 * rng.integers(60, self.calendar.days)
        donors: pd.DataFrame = donor_table(
            replace(portfolio, load=load[:, :ranked_at]), np.arange(len(load)), _SETTINGS
        )
        return Tensors.of(LocalDays.of(portfolio, CONTEXT_DAYS), donors, "cpu", for_training=True, listed=listed)

    def augmented(self, rng: np.random.Generator) -> tuple[Tensors, np.ndarray]:
        """The tensors with most meters changed, and [meters, days] the days that may be learnt from."""
        load, (listed, invented) = self.load.astype(np.float32), with_invented_days(rng, self.calendar)
        closures, covariates = observed_closures(rng, self.calendar, invented, len(load)), {}
        if self.kind == "buildings over years" and rng.random() < _SHARE_WITH_BREAKS:
            breaks = term_breaks(rng, self.calendar) * (self.calendar.weekday < 5)
            closures = np.maximum(closures, breaks * rng.uniform(-0.5, 1.6, (len(load), 1)).clip(0, 1))
        usable = np.ones((len(load), listed.name.shape[1]), bool)
        for row, site in enumerate(self.sites[number] for number in self.site_rows):
            changes = rng.random() > _UNCHANGED_SHARE
            load[row], copied = closed_on(
                rng, reshaped(rng, load[row], site) if changes else load[row], site, closures[row]
            )
            usable[row, CONTEXT_DAYS + copied] = False  # The network would have seen them coming.
            if changes:
                load[row] = disturbed(rng, load[row], site)
            if rng.random() < _COVARIATE_SHARE:
                load[row], covariates[row] = with_a_covariate(rng, load[row], site)
        effect = np.zeros((len(load) + 1, usable.shape[1], 24), np.float32)
        if rows := list(covariates):
            fitted_days = CONTEXT_DAYS + np.array([log_uniform(rng, 7, 0.6 * self.calendar.days) for _ in rows])
            usable[rows] = usable[rows] & (np.arange(usable.shape[1]) > fitted_days[:, None])
            effect[rows] = self._covariate_effects(load, covariates, fitted_days)
            load -= effect[:-1, CONTEXT_DAYS : CONTEXT_DAYS + self.calendar.days].reshape(load.shape)
        tensors = self.tensors(rng, load, listed)
        tensors = replace(tensors, covariate_effect=torch.as_tensor(effect) / tensors.size[:, None, None])
        return tensors, usable & tensors.learnable_days()

    def _covariate_effects(
        self, load: np.ndarray, covariates: dict[int, np.ndarray], fitted_days: np.ndarray
    ) -> np.ndarray:
        """As fitted on each meter's first days alone, so that they are as wrong on the later days as in service."""
        covariate = Covariate(np.array(list(covariates.values()), np.float32), np.arange(len(covariates)))
        portfolio = replace(self.portfolio(load).only(np.array(list(covariates))), covariates={"simulated": covariate})
        days = LocalDays.of(portfolio, CONTEXT_DAYS)
        place, sites, calendars = places_of(days)
        folded = days.fold(portfolio.load, portfolio.calendar_rows)
        valid = np.isfinite(folded) & (np.arange(folded.shape[1]) < fitted_days[:, None])[..., None]
        return covariate_effects(
            days, np.nan_to_num(folded), valid, place, weather_drivers(days, sites, calendars)[0]
        ).effect


def joined(pieces: list[Tensors]) -> Tensors:
    """One portfolio of all. A group of fewer days or donors than the others is filled up with nothing."""
    rows = places = 0
    moved = []
    for piece in pieces:
        donors = torch.where(piece.donors == NO_DONOR, NO_DONOR, piece.donors + rows)
        donors = torch.nn.functional.pad(donors, (0, _SETTINGS.donors.count - donors.shape[1]), value=NO_DONOR)
        moved.append(replace(piece, donors=donors, place=piece.place + places))
        rows, places = rows + len(piece.load) - 1, places + len(piece.drivers)
    arrays = {}
    for name in (field.name for field in fields(Tensors) if field.name != "covariate_spread"):
        parts = [getattr(piece, name) for piece in moved]
        arrays[name] = stacked(parts if name in BY_PLACE else [*(part[:-1] for part in parts), parts[-1][-1:]])
    return Tensors(**arrays, covariate_spread=torch.zeros(()).expand_as(arrays["load"]))


def stacked(parts: list[Tensor]) -> Tensor:
    """Along the first dimension, with zeros after the end of each other dimension that is shorter than the longest."""
    ends = np.cumsum([len(part) for part in parts])
    whole = parts[0].new_zeros([ends[-1], *np.max([part.shape for part in parts], axis=0)[1:]])
    for part, end in zip(parts, ends, strict=True):
        whole[(slice(end - len(part), end), *map(slice, part.shape[1:]))] = part
    return whole
