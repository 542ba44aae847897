"""Cuts what the network sees: a series' last weeks, the same weeks of its donors, and the day to forecast."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from loadkin.methods.auto.borrowing import Borrowed, borrow
from loadkin.methods.auto.statistics import CLIP, Statistics, scale_of
from loadkin.methods.auto.tensors import CONTEXT_DAYS, MIN_HOURS, Tensors


@dataclass(frozen=True)
class Queries:
    """Which B windows to cut. Each field is [B], but `donors`."""

    rows: Tensor
    origin: Tensor
    """The slot after the last one that may be seen."""
    day: Tensor
    """The day to forecast."""
    donors: Tensor
    """[B, donors] rows."""
    stand_in: Tensor
    """The same day, or in training a Sunday whose load and weather pose as a holiday on that day."""
    shown_days: Tensor
    """Older days are hidden, so that the network can practise on short histories."""
    with_weather: Tensor
    with_weather_ahead: Tensor

    @classmethod
    def of(
        cls, tensors: Tensors, rows: np.ndarray, origin: np.ndarray, day: np.ndarray, **changed: np.ndarray
    ) -> "Queries":
        """Of all that is known at the origins, but for the fields that are `changed`."""
        everywhere = np.ones(len(rows), bool)
        arrays = {"rows": rows, "origin": origin, "day": day, "stand_in": day, "shown_days": CONTEXT_DAYS * everywhere}
        arrays |= {"with_weather": everywhere, "with_weather_ahead": everywhere} | changed
        given = {name: torch.as_tensor(values, device=tensors.load.device) for name, values in arrays.items()}
        return cls(**{"donors": tensors.donors[given["rows"]]} | given)

    def split(self, size: int) -> list["Queries"]:
        return [Queries(*part) for part in zip(*(getattr(self, f.name).split(size) for f in fields(self)), strict=True)]


@dataclass(frozen=True)
class Calendar:
    """Each field is [B, C + 1], the day to forecast last."""

    weekday: Tensor
    weekend: Tensor
    holiday: Tensor
    """On a day that would else be a working day."""
    off: Tensor
    after_a_day_off: Tensor
    before_a_day_off: Tensor
    closure: Tensor
    year_end: Tensor

    def weekly(self) -> Tensor:
        """[B, C + 1, 11]"""
        flags = torch.stack([self.holiday, self.off, self.after_a_day_off, self.before_a_day_off], dim=-1)
        # The starter knows weeks of five working days, so a sixth poses as the fifth.
        weekday = torch.where(self.weekend, self.weekday.clamp(min=5), self.weekday.clamp(max=4))
        return torch.cat([one_hot(weekday, 7).float(), flags], dim=-1)

    def special(self) -> Tensor:
        """[B, C + 1, 2]"""
        return torch.stack([self.closure, self.year_end], dim=-1)


@dataclass(frozen=True)
class Windows:
    """B windows of C days, oldest first. Loads are less their `centre` and over their `scale`."""

    own: Tensor
    """[B, C, 24]"""
    seen: Tensor
    centre: Tensor
    """[B]"""
    scale: Tensor
    spread: Tensor
    """[B] the standard deviation of the load that was seen."""
    borrowed: Borrowed
    drivers: Tensor
    """[B, C, drivers, 24]"""
    drivers_ahead: Tensor
    """[B, drivers, 24]"""
    weather_known: Tensor
    """[B, C + 1, 24]"""
    calendar: Calendar
    days_before: Tensor
    """[B, C] from each day to the one to forecast."""
    lead: Tensor
    """[B, 24] hours from the origin."""
    statistics: Statistics

    def unscaled(self, values: Tensor) -> Tensor:
        """[B, 24, outputs]"""
        return values * self.scale[:, None, None] + self.centre[:, None, None]


def outcome(tensors: Tensors, queries: Queries, windows: Windows) -> tuple[Tensor, Tensor]:
    """[B, 24] the load of the day to forecast, and which of its hours can be learnt from."""
    cells = queries.rows, queries.stand_in
    counts = tensors.sound[cells] & (windows.lead >= 0) & (windows.seen.sum((1, 2)) >= MIN_HOURS)[:, None]
    return tensors.load[cells], counts


def cut(tensors: Tensors, queries: Queries, min_donors_at_the_site: int = 0, clip: float = CLIP) -> Windows:
    """With fewer donors at the series' own site than this, only their answers to the weather are borrowed."""
    device, place = tensors.load.device, tensors.place[queries.rows]
    clock, offsets = torch.arange(24, device=device), torch.arange(1 - CONTEXT_DAYS, 1, device=device)
    days = ((queries.origin - 1) // 24)[:, None] + offsets  # [B, C]
    age = (queries.origin[:, None, None] - (days[..., None] * 24 + clock)).flatten(1)  # [B, C * 24]
    own, known = _gather(tensors, queries.rows, days[:, 0])
    seen = known * ((age > 0) & (age <= 24 * queries.shown_days[:, None]))
    count = seen.sum(-1, keepdim=True).clamp(min=1)
    centre = (own * seen).sum(-1, keepdim=True) / count
    own = (own - centre) * seen
    spread = (own.square().sum(-1, keepdim=True) / count).sqrt()
    scale = scale_of(centre, spread)
    own = (own / scale).clamp(-clip, clip)

    present = (queries.donors >= 0) & (queries.donors != queries.rows[:, None])
    at_the_site = (tensors.place[queries.donors] == place[:, None]) & present
    borrowed = borrow(
        (own, seen),
        _gather(tensors, queries.donors, days[:, :1]),
        tensors.responses[queries.donors],
        level=centre / scale,
        present=present,
        at_the_site=at_the_site,
        lent=(age > 0) & (at_the_site.sum(-1, keepdim=True) >= min_donors_at_the_site),
    )

    at_all, ahead = queries.with_weather.float(), queries.with_weather_ahead.float()
    drivers = _consecutive(tensors.drivers, place, days[:, 0]).view(len(own), CONTEXT_DAYS, -1, 24)
    drivers *= at_all[:, None, None, None]
    drivers_ahead = drivers[:, -1].lerp(tensors.drivers[place, queries.stand_in], (at_all * ahead)[:, None, None])
    weather_known = tensors.weather_known[place[:, None], torch.cat([days, queries.stand_in[:, None]], dim=1)]
    weather_known = weather_known * at_all[:, None, None]
    weather_known[:, -1] *= ahead[:, None]
    calendar = _calendar(tensors, queries, torch.cat([days, queries.day[:, None]], dim=1))
    own, seen = own.unflatten(1, (-1, 24)), seen.unflatten(1, (-1, 24))
    lead = (queries.day[:, None] * 24 + clock - queries.origin[:, None]).float()
    return Windows(
        own=own,
        seen=seen,
        centre=centre[:, 0],
        scale=scale[:, 0],
        spread=spread[:, 0],
        borrowed=borrowed,
        drivers=drivers,
        drivers_ahead=drivers_ahead,
        weather_known=weather_known,
        calendar=calendar,
        days_before=(queries.day[:, None] - days).float(),
        lead=lead,
        statistics=Statistics.of(
            (own, seen), (borrowed.load[:, 0], borrowed.seen), calendar.off[:, :-1], drivers, lead
        ),
    )


def _calendar(tensors: Tensors, queries: Queries, days: Tensor) -> Calendar:
    place = tensors.place[queries.rows, None]
    weekend, holiday = tensors.weekend[place, days], tensors.holiday[place, days]
    holiday[:, -1] |= queries.stand_in != queries.day

    def off(shift: int) -> Tensor:
        cells = place, (days + shift).clamp(0, tensors.weekday.shape[1] - 1)
        return tensors.holiday[cells] | tensors.weekend[cells]

    return Calendar(
        weekday=tensors.weekday[place, days],
        weekend=weekend,
        holiday=(holiday & ~weekend).float(),
        off=(holiday | weekend).float(),
        after_a_day_off=off(-1).float(),
        before_a_day_off=off(1).float(),
        closure=tensors.closure[queries.rows[:, None], days],
        year_end=tensors.year_end[place, days].float(),
    )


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
