"""The portfolio on the device, by local day, ready for windows to be made from it by indexing alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from loadkin.features.covariate_effects import covariate_effects
from loadkin.features.days import LocalDays
from loadkin.features.drivers import DRIVERS, places_of, weather_drivers
from loadkin.features.portfolio import NO_DONOR
from loadkin.features.sensitivity import MIN_DAYS, changes, sensitivities
from loadkin.methods.auto.calendars import NO_DAY, ListedDays, calendar_arrays, latest_marked
from loadkin.methods.auto.closures import measured_closures

CONTEXT_DAYS = 28
"""The recent days, which the network reads hour by hour."""
MEMORY_DAYS = 745
"""How far back days are retrieved from: two years, and the days that show what was usual then."""
MIN_HOURS = 12  # Of a day to be learnt from, and of the history before it.
BY_PLACE = (
    *("drivers", "weather_known", "weather_is_forecast", "daily_weather", "usual_weather", "sensitivity_version"),
    *("weekday", "weekend", "listed_closure", "day_name", "year_end", "special_days", "related_days"),
)

_FLAT = 0.005
_USUAL_DAYS = (3, 2)  # Working days, and weekend days.
_OLDEST_USUAL_DAYS = 24  # Christmas leaves two weeks with no ordinary working day.
_REFIT_EVERY_DAYS, _NEWEST_FIT_DAYS = 91, 15


@dataclass(frozen=True)
class Tensors:
    """By series, with one more row that is empty and stands for `NO_DONOR`; and by place, a site with a calendar."""

    load: Tensor
    """[series + 1, days, 24] less the `covariate_effect`, over each series' `size`; 0 where unknown."""
    known: Tensor
    valid: Tensor
    """Where the load is a reading fit to learn from."""
    covariate_effect: Tensor
    covariate_spread: Tensor
    """The standard deviation of the effect of the covariates that are unknown."""
    whole: Tensor
    """[series + 1, days] True where all hours are known."""
    usual: Tensor
    """[series + 1, 2, days, 24] the mean of the last ordinary working days before each day, and of the last weekend."""
    usual_known: Tensor
    """[series + 1, 2, days]"""
    closure: Tensor
    """[series + 1, days] how far a listed working day turned out like a day off, from 0 to 1."""
    closure_weight: Tensor
    """[series + 1, days] how clearly the load showed that, from 0 to 1."""
    size: Tensor
    """[series + 1] the mean absolute load, in kWh."""
    end: Tensor
    """[series + 1] the slot after the last known one."""
    place: Tensor
    donors: Tensor
    """[series + 1, donors] rows, nearest first."""
    sensitivity: Tensor
    """[series + 1, versions, drivers * 24] the weather sensitivity, as fitted at several times."""
    sensitivity_days: Tensor
    """[series + 1, versions] the days that it rests on; 0 where they are too few."""
    sensitivity_version: Tensor
    """[places, days] the newest version that has seen nothing of this day or later ones."""
    drivers: Tensor
    """[places, days, drivers, 24]"""
    weather_known: Tensor
    """[places, days, 24]"""
    weather_is_forecast: Tensor
    """[places]"""
    daily_weather: Tensor
    """[places, days, drivers]"""
    usual_weather: Tensor
    """[places, 2, days, drivers] on the days of `usual`."""
    weekday: Tensor
    """[places, days] counted from the first day of the working week, so that the weekend ends on day 6."""
    weekend: Tensor
    listed_closure: Tensor
    """[places, days] the chance that a working day is treated as a day off, before any meter's own past is asked."""
    day_name: Tensor
    year_end: Tensor
    """The days from Christmas Eve to New Year's Day."""
    special_days: Tensor
    """[places, some] the days that have a `listed_closure`, then `NO_DAY`."""
    related_days: Tensor
    """[places, days, RELATED_DAYS]"""

    @classmethod
    def of(
        cls,
        days: LocalDays,
        donors: pd.DataFrame,
        device: str,
        *,
        for_training: bool = False,
        learnt_closures: Mapping[int, float] | None = None,
        listed: ListedDays | None = None,
    ) -> "Tensors":
        """`days` begin with `CONTEXT_DAYS` empty ones, and `donors` are rows of that table.

        Windows for training lie in the past, so they get weather sensitivities that were fitted before them.
        """
        portfolio, listed = days.portfolio, listed or ListedDays.of(days)
        place, sites, calendars = places_of(days)
        drivers, weather_known = weather_drivers(days, sites, calendars)
        arrays = _load_arrays(days, place, drivers)
        measured, place = arrays.pop("measured"), np.append(place, 0)
        kinds = np.stack([listed.working, listed.weekend], axis=1)[calendars]  # [places, 2, days]
        arrays["usual"], arrays["usual_known"] = _usual(arrays["load"], kinds[place] & arrays["whole"][:, None])
        arrays |= {name: rows[calendars] for name, rows in calendar_arrays(days, listed, learnt_closures or {}).items()}
        arrays["closure"], arrays["closure_weight"] = measured_closures(
            arrays["load"],
            arrays["usual"],
            arrays["whole"] & arrays["usual_known"].all(axis=1),
            arrays["special_days"][place],
        )
        arrays |= _weather_sensitivity(
            arrays["load"], measured, place, (drivers, weather_known, days.day_off[calendars]), for_training
        )
        daily_weather = drivers.mean(axis=-1)
        arrays |= {
            "place": place,
            "donors": np.pad(portfolio.donor_rows(donors), ((0, 1), (0, 0)), constant_values=NO_DONOR),
            "drivers": drivers,
            "weather_known": weather_known,
            "weather_is_forecast": portfolio.weather_sources[sites] == "forecast",
            "daily_weather": daily_weather,
            "usual_weather": _usual(daily_weather, kinds)[0],
        }
        return cls(**{name: _on_device(array, device) for name, array in arrays.items()})

    def learnable_days(self) -> np.ndarray:
        """[series, days] the days with enough valid readings that follow a day with any."""
        learnable = self.valid[:-1].cpu().numpy().sum(-1, dtype=np.uint8) >= MIN_HOURS
        learnable[:, 1:] &= self.known[:-1, :-1].cpu().numpy().any(-1)
        return np.asarray(learnable)

    def typical_error(self) -> Tensor:
        """[series + 1, days] the mean error of repeating the day or the week before, in the days before each day."""
        errors, hours = self.load.new_zeros(2, *self.load.shape[:2])
        for lag in (1, 7):
            both = (self.known[:, lag:] & self.known[:, :-lag]).view(torch.uint8).to(self.load.dtype)
            errors[:, lag:] += (self.load[:, lag:] - self.load[:, :-lag]).abs_().mul_(both).sum(-1)
            hours[:, lag:] += both.sum(-1)
        # A usual error steadies the estimate of a new series, and the series' own that of a month without change.
        overall = (errors.sum(1, keepdim=True) + 0.15 * 48) / (hours.sum(1, keepdim=True) + 48)
        month = (_sum_before(errors, 28) + 120 * overall) / (_sum_before(hours, 28) + 120)
        return (_sum_before(errors, 4) + 60 * month) / (_sum_before(hours, 4) + 60) + 0.0015


def _load_arrays(days: LocalDays, place: np.ndarray, drivers: np.ndarray) -> dict[str, np.ndarray]:
    portfolio = days.portfolio
    load = days.fold(portfolio.load, portfolio.calendar_rows)
    load = np.concatenate([load, np.full_like(load[:1], np.nan)])
    known, measured = np.isfinite(load), np.zeros(load.shape, bool)
    measured[:-1] = days.fold(portfolio.measured, portfolio.calendar_rows) == 1
    measured &= known
    load[~known] = 0
    size = (np.abs(load).sum(axis=(1, 2), dtype=np.float64) / np.maximum(known.sum(axis=(1, 2)), 1)).astype(np.float32)
    size[size == 0] = 1
    load /= size[:, None, None]
    # A stuck meter is forecast and scored too. Fine-tuned without its hours, a network forgets that it stays stuck.
    valid, doubtful = measured.copy(), np.flatnonzero(known & ~measured)
    values = load.ravel()[doubtful]
    valid.ravel()[doubtful] = np.abs(values - load.ravel()[doubtful - 1]) <= _FLAT * np.abs(values)
    effect = spread = np.broadcast_to(np.float32(0), load.shape)
    if portfolio.covariates:
        effects = covariate_effects(days, load[:-1], measured[:-1], place, drivers)
        effect, spread = (np.pad(array, ((0, 1), (0, 0), (0, 0))) for array in (effects.effect, effects.spread))
        load -= effect * known
    arrays = {"load": load, "known": known, "measured": measured, "valid": valid, "whole": known.all(axis=-1)}
    end = known[0].size - known.reshape(len(known), -1)[:, ::-1].argmax(axis=1)
    return arrays | {"size": size, "end": end, "covariate_effect": effect, "covariate_spread": spread}


def _usual(daily: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [rows, days, values] and [rows, 2, days] marks, the mean of the last marked days before each day."""
    rows, days, width = daily.shape
    usual, known = np.zeros((rows, 2, days, width), np.float32), np.zeros(kinds.shape, bool)
    flat, starts = daily.reshape(-1, width), days * np.arange(rows)[:, None]
    for kind, count in enumerate(_USUAL_DAYS):
        latest = latest_marked(kinds[:, kind], count)
        usual[:, kind] = sum(flat.take(starts + day, axis=0) for day in latest) / np.float32(count)
        known[:, kind] = (latest[-1] > NO_DAY) & (np.arange(days) - latest[-1] <= _OLDEST_USUAL_DAYS)
    return usual, known


def _weather_sensitivity(
    load: np.ndarray, measured: np.ndarray, place: np.ndarray, places: tuple[np.ndarray, ...], for_training: bool
) -> dict[str, np.ndarray]:
    drivers, weather_known, day_off = places
    days = load.shape[1]
    ends, version = [days], np.ones(days, np.int64)
    if for_training:
        ends = sorted(range(days - _NEWEST_FIT_DAYS, CONTEXT_DAYS + MIN_DAYS, -_REFIT_EVERY_DAYS))
        version = np.searchsorted(ends, np.arange(days), side="right")
    slopes = np.zeros((len(load), 1 + len(ends), len(DRIVERS) * 24), np.float32)
    counted = np.zeros(slopes.shape[:2], np.float32)
    old_enough = measured.sum(axis=(1, 2)) > 24 * MIN_DAYS
    for number in np.flatnonzero(weather_known.any(axis=(1, 2))):
        if len(rows := np.flatnonzero((place == number) & old_enough)):
            lags = changes(load[rows], measured[rows] & weather_known[number], drivers[number], day_off[number])
            for column, (fitted, count) in enumerate(sensitivities(lags, ends), 1):
                enough = count > MIN_DAYS
                slopes[rows[enough], column] = fitted.reshape(len(rows), -1)[enough]
                counted[rows[enough], column] = count[enough]
    return {
        "sensitivity": slopes,
        "sensitivity_days": counted,
        "sensitivity_version": np.tile(version, (len(drivers), 1)),
    }


def _on_device(array: Any, device: str) -> Tensor:
    if not any(array.strides):  # A constant takes no memory.
        return torch.tensor(array.flat[0], device=device).expand(array.shape)
    return torch.as_tensor(np.ascontiguousarray(array), device=device)


def _sum_before(daily: Tensor, days: int) -> Tensor:
    running = torch.nn.functional.pad(daily, (days + 1, 0)).cumsum(1)
    return (running[:, days:-1] - running[:, : -days - 1]).clamp(min=0)
