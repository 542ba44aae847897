"""Makes what the network sees: a series' last weeks, its older days, its donors, and the day to forecast."""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.methods.auto.architecture import CLIP, Architecture
from loadkin.methods.auto.donors import Donors, days_of_donors, donor_features
from loadkin.methods.auto.memory import Memory, retrieve
from loadkin.methods.auto.statistics import Statistics
from loadkin.methods.auto.tensors import CONTEXT_DAYS, MEMORY_DAYS, MIN_HOURS, Tensors
from loadkin.methods.auto.window_calendar import WindowCalendar
from loadkin.methods.auto.window_index import WindowIndex


@dataclass(frozen=True)
class Windows:
    """B windows of C recent days, oldest first. Loads are less their `centre` and over their `scale`."""

    load: Tensor
    """[B, C, 24]"""
    seen: Tensor
    centre: Tensor
    """[B]"""
    scale: Tensor
    spread: Tensor
    """[B] the standard deviation of the load that was seen."""
    drivers: Tensor
    """[B, C, drivers, 24]"""
    drivers_ahead: Tensor
    """[B, drivers, 24]"""
    weather_known: Tensor
    """[B, C + 1, 24]"""
    weather_is_forecast: Tensor
    """[B]"""
    sensitivity: Tensor
    """[B, drivers, 24] the series' weather sensitivity over its whole history."""
    sensitivity_days: Tensor
    """[B]"""
    covariate_effect: Tensor
    """[B, 2, 24] on the day to forecast, and in the week before the origin."""
    days_before: Tensor
    """[B, C] from each day to the one to forecast."""
    lead: Tensor
    """[B, 24] hours from the origin."""
    calendar: WindowCalendar
    statistics: Statistics
    memory: Memory
    donors: Donors

    def unscaled(self, values: Tensor) -> Tensor:
        """From [B, 24, outputs] to the scale of `Tensors.load`."""
        return values * self.scale[:, None, None] + self.centre[:, None, None]


def labels(tensors: Tensors, index: WindowIndex, windows: Windows) -> tuple[Tensor, Tensor]:
    """[B, 24] the load of the day to forecast, and which of its hours can be learnt from."""
    cells = index.rows, index.day
    counts = tensors.valid[cells] & (windows.lead >= 0) & (windows.seen.sum((1, 2)) >= MIN_HOURS)[:, None]
    return tensors.load[cells], counts


def make_windows(tensors: Tensors, index: WindowIndex, architecture: Architecture) -> Windows:
    device, place = tensors.load.device, tensors.place[index.rows]
    clock, offsets = torch.arange(24, device=device), torch.arange(1 - CONTEXT_DAYS, 1, device=device)
    days = ((index.origin - 1) // 24)[:, None] + offsets  # [B, C]
    age = (index.origin[:, None, None] - (days[..., None] * 24 + clock)).flatten(1)  # [B, C * 24]
    load, known = _gather(tensors, index.rows, days[:, 0])
    seen = known * ((age > 0) & (age <= 24 * index.shown_days[:, None]))
    count = seen.sum(-1, keepdim=True).clamp(min=1)
    centre = (load * seen).sum(-1, keepdim=True) / count
    load = (load - centre) * seen
    spread = (load.square().sum(-1, keepdim=True) / count).sqrt()
    scale = architecture.scale(centre, spread)
    load = (load / scale).clamp(-architecture.clip, architecture.clip)
    donor_days = days_of_donors(tensors, index, days, count)
    donors = donor_features(
        tensors,
        index,
        architecture,
        series=(load, seen),
        donors=_gather(tensors, index.donors, donor_days[..., 0]),
        level=centre / scale,
        days=donor_days,
        before_the_origin=age > 0,
    )
    load, seen, centre, scale = load.unflatten(1, (-1, 24)), seen.unflatten(1, (-1, 24)), centre[:, 0], scale[:, 0]

    drivers, drivers_ahead, weather_known = _weather(tensors, index, days)
    version = index.rows, tensors.sensitivity_version[place, index.today]
    sees_all = index.shown_days >= MEMORY_DAYS
    sensitivity = (tensors.sensitivity[version] * (sees_all / scale)[:, None]).unflatten(1, (-1, 24))
    effects = tensors.covariate_effect[index.rows[:, None], torch.cat([index.day[:, None], days[:, -7:]], dim=1)]
    effects = torch.stack([effects[:, 0], effects[:, 1:].mean(1)], dim=1) / scale[:, None, None]
    calendar = WindowCalendar.of(tensors, index, days)
    lead = (index.day[:, None] * 24 + clock - index.origin[:, None]).float()
    nearest_donors = donors.blends.load[:, 0], donors.blends.seen
    return Windows(
        load=load,
        seen=seen,
        centre=centre,
        scale=scale,
        spread=spread[:, 0],
        drivers=drivers,
        drivers_ahead=drivers_ahead,
        weather_known=weather_known,
        weather_is_forecast=index.weather_is_forecast * weather_known[:, -1].mean(-1),
        sensitivity=sensitivity,
        sensitivity_days=tensors.sensitivity_days[version] * sees_all,
        covariate_effect=effects.clamp(-4 * CLIP, 4 * CLIP),
        days_before=(index.day[:, None] - days).float(),
        lead=lead,
        calendar=calendar,
        statistics=Statistics.of((load, seen), nearest_donors, calendar.day_off[:, :-1], drivers, lead),
        memory=retrieve(
            tensors,
            index,
            centre=centre,
            scale=scale,
            weather_ahead=drivers_ahead.mean(-1),
            sensitivity=sensitivity,
            closure_ahead=calendar.closure[:, -1],
        ),
        donors=donors,
    )


def _weather(tensors: Tensors, index: WindowIndex, days: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `drivers`, `drivers_ahead` and `weather_known` of `Windows`."""
    place, at_all, ahead = tensors.place[index.rows], index.with_weather.float(), index.with_weather_ahead.float()
    drivers = _consecutive(tensors.drivers, place, days[:, 0]).view(len(place), CONTEXT_DAYS, -1, 24)
    drivers *= at_all[:, None, None, None]
    true, other = (tensors.drivers[place, day] for day in (index.day, index.weather_error_day))
    told = true.lerp(other, index.weather_error[:, None, None]).maximum(true.clamp(max=0))
    known = tensors.weather_known[place[:, None], torch.cat([days, index.day[:, None]], dim=1)] * at_all[:, None, None]
    known[:, -1] *= ahead[:, None]
    return drivers, drivers[:, -1].lerp(told, (at_all * ahead)[:, None, None]), known


def _gather(tensors: Tensors, rows: Tensor, first_day: Tensor) -> tuple[Tensor, Tensor]:
    """The load and its mask, [*rows, C * 24]."""
    rows = rows % len(tensors.load)
    known = _consecutive(tensors.known.view(torch.uint8), rows, first_day)  # Floats are made far faster from bytes.
    return _consecutive(tensors.load, rows, first_day), known.float()


def _consecutive(daily: Tensor, rows: Tensor, first_day: Tensor) -> Tensor:
    """From [rows, days, ...], each row's C days from its first day on, flattened."""
    size = daily[0, 0].numel()
    starts = rows * daily.shape[1] + first_day
    return daily.view(-1).unfold(0, CONTEXT_DAYS * size, size).index_select(0, starts.flatten()).view(*rows.shape, -1)
