"""The portfolio on the device, by local day, ready for windows to be cut from it by indexing alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from loadkin.features.days import LocalDays
from loadkin.features.drivers import DRIVERS, places_of, weather_drivers
from loadkin.features.portfolio import NO_DONOR

CONTEXT_DAYS = 28
MIN_HOURS = 12  # Of a day to be learnt from, and of the history before it.

_FLAT = 0.005


@dataclass(frozen=True)
class Tensors:
    """By series, with one more row that is empty and stands for `NO_DONOR`; and by place, a site with a calendar."""

    load: Tensor
    """[series + 1, days, 24] over each series' `size`; 0 where unknown."""
    known: Tensor
    sound: Tensor
    """Where the load is a reading fit to learn from."""
    size: Tensor
    """[series + 1] the mean absolute load, in kWh."""
    closure: Tensor
    """[series + 1, days] how far a known closure makes a working day like a day off, from 0 to 1."""
    place: Tensor
    """[series + 1]"""
    donors: Tensor
    """[series + 1, donors] rows, nearest first."""
    responses: Tensor
    """[series + 1, drivers * 24 + 1] how the load answers to the weather, then 1 if that is known."""
    drivers: Tensor
    """[places, days, drivers, 24]"""
    weather_known: Tensor
    """[places, days, 24]"""
    weekday: Tensor
    """[places, days] counted from the first day of the working week, so that the weekend ends on day 6."""
    weekend: Tensor
    holiday: Tensor
    year_end: Tensor
    """The days from Christmas Eve to New Year's Day."""

    @classmethod
    def of(cls, days: LocalDays, donors: pd.DataFrame, device: str) -> "Tensors":
        """`days` begin with `CONTEXT_DAYS` empty ones, and `donors` are rows of that table."""
        portfolio = days.portfolio
        load = days.fold(portfolio.load, portfolio.calendar_rows)
        load = np.concatenate([load, np.full_like(load[:1], np.nan)])
        known = np.isfinite(load)
        np.nan_to_num(load, copy=False)
        size = (np.abs(load).sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)).astype(np.float32)
        size[size == 0] = 1
        load /= size[:, None, None]
        # A stuck meter is forecast and scored too. Tuned without its hours, a network forgets that it stays stuck.
        sound = np.abs(np.diff(load.reshape(len(load), -1), prepend=np.float32(0))).reshape(
            load.shape
        ) <= _FLAT * np.abs(load)
        sound[:-1] |= days.fold(portfolio.measured, portfolio.calendar_rows) == 1
        sound &= known
        slopes = np.zeros((len(load), len(DRIVERS) * 24 + 1), np.float32)
        for row, key in enumerate(portfolio.keys):
            if key in portfolio.weather_responses:
                slopes[row, :-1], slopes[row, -1] = portfolio.weather_responses[key] / size[row], 1
        place, sites, calendars = places_of(days)
        drivers, weather_known = weather_drivers(days, sites, calendars)
        holiday, dates = days.holiday[calendars], pd.DatetimeIndex(days.dates.astype("datetime64[D]"))
        year_end = ((dates.month == 12) & (dates.day >= 24)) | (dates.day_of_year == 1)
        arrays = {
            "load": load,
            "known": known,
            "sound": sound,
            "size": size,
            "closure": np.zeros(load.shape[:2], np.float32),
            "place": np.append(place, 0),
            "donors": np.pad(portfolio.donor_rows(donors), ((0, 1), (0, 0)), constant_values=NO_DONOR),
            "responses": slopes,
            "drivers": drivers,
            "weather_known": weather_known,
            "weekday": _working_week(days.weekday, days.weekend[calendars]),
            "weekend": days.weekend[calendars],
            "holiday": holiday,
            "year_end": np.tile(year_end, (len(holiday), 1)),
        }
        return cls(**{name: torch.as_tensor(np.ascontiguousarray(one), device=device) for name, one in arrays.items()})

    def learnable_days(self) -> np.ndarray:
        """[series, days] the days with enough sound readings that follow a day with any."""
        learnable = self.sound[:-1].cpu().numpy().sum(-1) >= MIN_HOURS
        learnable[:, 1:] &= self.known[:-1, :-1].cpu().numpy().any(-1)
        return np.asarray(learnable)

    def typical_error(self) -> Tensor:
        """[series + 1, days] the mean miss of repeating the day or the week before, in the days before each day."""
        misses, hours = self.load.new_zeros(2, *self.load.shape[:2])
        for lag in (1, 7):
            both = (self.known[:, lag:] & self.known[:, :-lag]).to(self.load.dtype)
            misses[:, lag:] += (self.load[:, lag:] - self.load[:, :-lag]).abs_().mul_(both).sum(-1)
            hours[:, lag:] += both.sum(-1)
        # A usual miss steadies the estimate of a new series, and the series' own that of a month without change.
        overall = (misses.sum(1, keepdim=True) + 0.15 * 48) / (hours.sum(1, keepdim=True) + 48)
        month = (_sum_before(misses, 28) + 120 * overall) / (_sum_before(hours, 28) + 120)
        return (_sum_before(misses, 4) + 60 * month) / (_sum_before(hours, 4) + 60) + 0.003


def _working_week(weekday: np.ndarray, weekend: np.ndarray) -> np.ndarray:
    """By the newest week of each place, since a country may move its weekend."""
    newest = weekend[:, -7:]
    last = np.where(newest & ~np.roll(newest, -1, axis=1), weekday[-7:], -1).max(axis=1)
    return (weekday - last[:, None] - 1) % 7


def _sum_before(daily: Tensor, days: int) -> Tensor:
    running = torch.nn.functional.pad(daily, (days + 1, 0)).cumsum(1)
    return (running[:, days:-1] - running[:, : -days - 1]).clamp(min=0)
