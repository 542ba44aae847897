"""The portfolio on the device, by local day, ready for windows to be cut from it by indexing alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from loadkin.features.days import LocalDays
from loadkin.features.neighbours import neighbourhoods
from loadkin.features.portfolio import Portfolio
from loadkin.methods.auto.responses import fit_responses
from loadkin.schemas.table import SeriesKey

CONTEXT_DAYS = 28
MIN_HOURS = 12  # Of a day to be learnt from, and of the history before it.
DRIVERS = ("cold", "heat", "lasting cold", "lasting heat", "humidity", "sun", "frost", "great heat")


@dataclass(frozen=True)
class Tensors:
    """A place is a calendar within a neighbourhood: its series share weather, holidays and neighbours."""

    days: LocalDays
    unit: np.ndarray
    """[series] kWh that one unit of `load` stands for."""
    place_of: np.ndarray
    """[series]"""
    load: Tensor
    """[series + 1, days, 24], 0.0 where unknown and -0.0 for a reading of zero. The last row (-1) is empty."""
    known: Tensor
    sound: Tensor
    """Where the load is a reading fit to learn from."""
    drivers: Tensor
    """[places, days, drivers, 24]"""
    weather_known: Tensor
    """[places, days, 24]"""
    holiday: Tensor
    """[places, days]"""
    weekday: Tensor
    """[days]"""
    neighbours: Tensor
    """[places, members] rows of `load`."""
    same_site: Tensor
    """[places, members]"""
    responses: Tensor
    """[series + 1, drivers * 24 + 1] as `fit_responses` gives them."""

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        device: str,
        with_neighbours: bool,
        responses: Mapping[SeriesKey, np.ndarray] | None = None,
    ) -> "Tensors":
        """`responses` are a trained model's, in kWh. Without them, they are fitted on this portfolio."""
        days = LocalDays.of(portfolio, empty_days_before=CONTEXT_DAYS)
        load = days.fold(portfolio.load, portfolio.calendar_rows)
        load = np.concatenate([load, np.full_like(load[:1], np.nan)])
        known = np.isfinite(load)
        np.nan_to_num(load, copy=False)
        unit = np.abs(load).sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)
        unit[unit == 0] = 1
        load /= unit[:, None, None]
        load[known & (load == 0)] = -0.0
        sound = known.copy()
        sound[:-1] &= days.fold(portfolio.measured, portfolio.calendar_rows) == 1

        groups, members = neighbourhoods(portfolio)
        members = members if with_neighbours else np.full_like(members[:, :1], -1)
        pairs = np.column_stack([groups, portfolio.calendar_rows])
        _, first, place_of = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        sites, calendars, neighbours = (
            portfolio.site_rows[first],
            portfolio.calendar_rows[first],
            members[groups[first]],
        )
        drivers, weather_known = _drivers(days, sites, calendars)

        place_of = place_of.ravel()
        slopes = np.zeros((len(load), len(DRIVERS) * 24 + 1), np.float32)
        if responses is None:
            for place, calendar in enumerate(calendars):
                rows = np.flatnonzero(place_of == place)
                arrays = load[rows], sound[rows] & weather_known[place], drivers[place], days.day_off[calendar]
                slopes[rows] = fit_responses(*map(torch.as_tensor, arrays)).numpy()
        else:
            for key in responses.keys() & portfolio.rows.keys():
                slopes[portfolio.rows[key]] = [*responses[key] / unit[portfolio.rows[key]], 1]

        def put(array: np.ndarray) -> Tensor:
            return torch.as_tensor(np.ascontiguousarray(array), device=device)

        return cls(
            days=days,
            unit=unit[:-1],
            place_of=place_of,
            load=put(load),
            known=put(known),
            sound=put(sound),
            drivers=put(drivers),
            weather_known=put(weather_known),
            holiday=put(days.holiday[calendars]),
            weekday=put(days.weekday),
            neighbours=put(neighbours),
            same_site=put((portfolio.site_rows[neighbours] == sites[:, None]) & (neighbours >= 0)),
            responses=put(slopes),
        )

    def responses_in_kwh(self) -> dict[SeriesKey, np.ndarray]:
        slopes, keys = self.responses.cpu().numpy(), self.days.portfolio.keys
        return {keys[row]: np.float32(self.unit[row]) * slopes[row, :-1] for row in np.flatnonzero(slopes[:, -1])}

    def learnable_days(self) -> np.ndarray:
        """[series, days] the days with enough sound readings that follow a day with any."""
        learnable = self.sound[:-1].sum(-1) >= MIN_HOURS
        learnable[:, 1:] &= self.known[:-1, :-1].any(-1)
        return learnable.cpu().numpy()

    def typical_error(self) -> np.ndarray:
        """[series] the mean miss of repeating yesterday or last week."""
        total, hours = 0.15 * 48, 48.0  # A usual miss, weighing as two days, steadies the estimate of a new series.
        for days in (1, 7):
            both = self.known[:, days:] & self.known[:, :-days]
            total += ((self.load[:, days:] - self.load[:, :-days]).abs_() * both).sum((1, 2)).cpu().numpy()
            hours += both.sum((1, 2)).cpu().numpy()
        return np.asarray(total / hours + 0.01, np.float32)


def _drivers(days: LocalDays, sites: np.ndarray, calendars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weather as load feels it. Where it is unknown, the latest value at that clock hour stands in, else 0."""
    weather = {name: values[sites] for name, values in days.portfolio.weather.items()}
    temperature = weather["air_temperature_c"]

    def smoothed(hours: float) -> np.ndarray:
        means = pd.DataFrame(temperature.T).ewm(halflife=hours).mean().to_numpy().T
        return np.where(np.isnan(temperature), np.nan, means)

    def excess(degrees: np.ndarray) -> np.ndarray:
        return 0.3 * np.log1p(np.exp(np.clip(degrees / 3, -30, 30)))

    felt, lasting = (temperature + smoothed(3)) / 2, smoothed(14)
    hourly = [
        excess(15 - felt),
        excess(felt - 19),
        excess(13 - lasting),
        excess(lasting - 18),
        excess(weather["dew_point_c"] - 13),
        weather["ghi_w_m2"] / 400,
        excess(5 - felt),
        excess(felt - 26),
    ]
    folded = np.stack([days.fold(values, calendars) for values in hourly], axis=2)
    present = np.isfinite(folded)
    newest = np.maximum.accumulate(present * np.arange(folded.shape[1])[:, None, None], axis=1)
    return np.nan_to_num(np.take_along_axis(folded, newest, axis=1)), present[:, :, 0]
