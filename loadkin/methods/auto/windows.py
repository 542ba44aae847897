"""Cuts what the network sees: a series' last weeks, the same weeks of its kin, and the day to forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from loadkin.methods.auto.statistics import day_loads, side_of_the_mean, usual_quantiles, weather_slopes
from loadkin.methods.auto.tensors import CONTEXT_DAYS, MIN_HOURS, Tensors

CALENDAR_FEATURES, FACTS = 11, 5
_MATCH_DAYS = 14  # Kin are matched on the newest days only, since meters part ways with the season.
_MIN_AT_THE_SITE = 8  # With fewer, the network learns the neighbours' days by heart, so only their responses are lent.
_SMALLEST_SCALE = 1e-3
_CLIP = 8.0


@dataclass(frozen=True)
class Queries:
    """Which windows to cut. The W windows of each of G groups share a place and a moment, and so their neighbours."""

    rows: Tensor
    """[G, W]"""
    place: Tensor
    """[G]"""
    origin: Tensor
    """[G] the slot after the last one that may be seen."""
    day: Tensor
    """[G] the day to forecast."""
    stand_in: Tensor
    """[G] the same day, or in training a Sunday whose load and weather pose as a holiday on that day."""
    shown_days: Tensor
    """[G, W] older days are hidden, so that the network can practise on short histories."""
    with_kin: Tensor
    """[G]"""
    with_weather: Tensor
    """[G] 2: all of it; 1: none for the day to forecast; 0: none."""


@dataclass(frozen=True)
class Windows:
    """B = G * W windows of C days, oldest first. Loads are less their `centre` and over their `scale`."""

    own: Tensor
    """[B, C, 24]"""
    seen: Tensor
    kin: Tensor
    """[B, 2, C, 24] the nearest neighbours, and the neighbourhood at large."""
    kin_seen: Tensor
    """[B, C, 24]"""
    responses: Tensor
    """[B, 2, drivers, 24] how the same two blends answer to the weather."""
    drivers: Tensor
    """[G, C + 1, drivers, 24], the day to forecast last."""
    weather_known: Tensor
    """[G, C + 1, 24]"""
    calendar: Tensor
    """[G, C + 1, 11] weekday, holiday, day off, and whether the days before and after are off."""
    days_before: Tensor
    """[G, C] from each day to the one to forecast."""
    lead: Tensor
    """[G, 24] hours from the origin."""
    facts: Tensor
    """[B, 5] the level, spread and length of the series, and how near and how complete its kin are."""
    level: Tensor
    """[B] the mean load on the window's scale, by which an effect in proportion to load is multiplied."""
    centre: Tensor
    """[B]"""
    scale: Tensor
    day_loads: Tensor
    """[B, C, 36]"""
    side: Tensor
    """[B, C, 24] of its clock hour's mean that each load is on."""
    usual: Tensor
    """[B, quantiles, 24] the quantiles of each clock hour in the window."""
    slopes: Sequence[Tensor]
    """[B, drivers] how the series answered to the weather in the window, then how its nearest neighbours did."""

    def each(self, by_group: Tensor) -> Tensor:
        """[G, ...] to [B, ...]"""
        return by_group.repeat_interleave(len(self.own) // len(self.lead), dim=0)

    def unscaled(self, quantiles: Tensor) -> Tensor:
        return quantiles * self.scale[:, None, None] + self.centre[:, None, None]


def outcome(tensors: Tensors, queries: Queries, windows: Windows) -> tuple[Tensor, Tensor]:
    """[B, 24] the load of the day to forecast, and which of its hours can be learnt from."""
    cells = queries.rows, queries.stand_in[:, None]
    counts = (tensors.sound[cells] & (windows.lead >= 0)[:, None]).flatten(0, 1)
    return tensors.load[cells].flatten(0, 1), counts & (windows.seen.sum((1, 2)) >= MIN_HOURS)[:, None]


def cut(tensors: Tensors, queries: Queries) -> Windows:
    device = tensors.load.device
    clock, offsets = torch.arange(24, device=device), torch.arange(1 - CONTEXT_DAYS, 1, device=device)
    days = ((queries.origin - 1) // 24)[:, None] + offsets  # [G, C]
    age = (queries.origin[:, None, None] - (days[..., None] * 24 + clock)).flatten(1)[:, None]  # [G, 1, C * 24]
    own, known = _gather(tensors, queries.rows, days)
    seen = known * ((age > 0) & (age <= 24 * queries.shown_days[..., None]))
    count = seen.sum(-1, keepdim=True).clamp(min=1)
    centre = (own * seen).sum(-1, keepdim=True) / count
    own = (own - centre) * seen
    spread = (own.square().sum(-1, keepdim=True) / count).sqrt()
    scale = _scale(centre, spread)
    own = (own / scale).clamp(-_CLIP, _CLIP)
    kin, kin_seen, responses, distance = _kin(tensors, queries, days, age > 0, own, seen, centre / scale)

    all_days = torch.cat([days, queries.day[:, None]], dim=1)
    place = queries.place[:, None]
    lived = place, torch.cat([days, queries.stand_in[:, None]], dim=1)
    drivers, weather_known = tensors.drivers[lived], tensors.weather_known[lived].float()
    ahead, at_all = (queries.with_weather == 2).float(), (queries.with_weather > 0).float()
    drivers[:, -1] = torch.lerp(drivers[:, -2], drivers[:, -1], ahead[:, None, None])
    weather_known[:, -1] *= ahead[:, None]
    weekday, holiday = tensors.weekday[all_days], tensors.holiday[place, all_days]
    near = (all_days[..., None] + torch.tensor([0, -1, 1], device=device)).clamp(0, len(tensors.weekday) - 1)
    off = tensors.holiday[place[..., None], near] | (tensors.weekday[near] >= 5)
    holiday[:, -1] |= queries.stand_in != queries.day
    off[:, -1, 0] |= holiday[:, -1]
    facts = [torch.asinh(centre / scale) / 2, spread / scale, (count / 168).log(), distance, kin_seen.mean(-1, True)]
    own, seen, kin_seen = (values.view(-1, CONTEXT_DAYS, 24) for values in (own, seen, kin_seen))
    kin, drivers = kin.view(-1, 2, CONTEXT_DAYS, 24), drivers * at_all[:, None, None, None]
    days_off = off[:, :-1, 0].float().repeat_interleave(queries.rows.shape[1], dim=0)
    slopes = [weather_slopes(*loads, days_off, drivers[:, :-1]) for loads in ((own, seen), (kin[:, 0], kin_seen))]
    return Windows(
        own=own,
        seen=seen,
        kin=kin,
        kin_seen=kin_seen,
        responses=responses.reshape(-1, 2, *drivers.shape[2:]),
        drivers=drivers,
        weather_known=weather_known * at_all[:, None, None],
        calendar=torch.cat([one_hot(weekday, 7), (holiday & (weekday < 5))[..., None], off], dim=-1).float(),
        days_before=(queries.day[:, None] - days).float(),
        lead=(queries.day[:, None] * 24 + clock - queries.origin[:, None]).float(),
        facts=torch.cat(facts, dim=-1).flatten(0, 1),
        level=(centre.abs() / scale).clamp(max=12).flatten() / 4,
        centre=centre.flatten(),
        scale=scale.flatten(),
        day_loads=day_loads(own, seen, kin, kin_seen),
        side=side_of_the_mean(own, seen),
        usual=usual_quantiles(own, seen),
        slopes=slopes,
    )


def _gather(tensors: Tensors, rows: Tensor, days: Tensor) -> tuple[Tensor, Tensor]:
    """Load and mask, [G, rows, C * 24], of consecutive days."""
    starts = ((rows % len(tensors.load)) * tensors.load.shape[1] + days[:, :1]).flatten()
    load = tensors.load.view(-1).unfold(0, CONTEXT_DAYS * 24, 24).index_select(0, starts).view(*rows.shape, -1)
    # Only an unknown hour has no bit set. This is far cheaper than to gather `known` and make floats of it.
    return load, load.view(torch.int32).sign().float().abs_()


def _scale(centre: Tensor, spread: Tensor) -> Tensor:
    return spread + 0.03 * centre.abs() + _SMALLEST_SCALE


def _kin(
    tensors: Tensors, queries: Queries, days: Tensor, past: Tensor, own: Tensor, seen: Tensor, level: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Blends the neighbours, each scaled on just the hours that the series has, so that they fill in the rest."""
    members = tensors.neighbours[queries.place]
    load, known = _gather(tensors, members, days)  # [G, P, C * 24]
    newest = slice(-_MATCH_DAYS * 24, None)
    mask, recent, there = seen[..., newest], load[..., newest].mT, known[..., newest].mT
    sums = torch.cat([mask, own[..., newest]], dim=1) @ recent
    (total, product), shared = sums.chunk(2, dim=1), mask @ there  # [G, W, P]
    hours = mask.sum(-1, keepdim=True).clamp(min=1)
    centre = total / shared.clamp(min=1)
    variance = (mask @ recent.square() / shared.clamp(min=1) - centre.square()).clamp(min=0)
    own_centre = own[..., newest].sum(-1, keepdim=True) / hours
    own_spread = (own[..., newest].square().sum(-1, keepdim=True) / hours - own_centre.square()).clamp(min=0).sqrt()
    own_scale, scale = _scale(own_centre + level, own_spread), _scale(centre, variance.sqrt())
    correlation = (product / shared.clamp(min=1) - own_centre * centre) / (own_scale * scale)
    swing = torch.asinh(centre / scale) - torch.asinh((own_centre + level) / own_scale)
    distance = (1 - correlation).clamp(min=0) + 0.1 * swing.square() + 0.15 * ~tensors.same_site[queries.place, None]

    usable = (shared > 0.8 * hours) & (members[:, None] != queries.rows[..., None]) & queries.with_kin[:, None, None]
    distance = torch.where(usable, distance + (1 - known.mean(-1))[:, None], 1e3)
    nearest = distance.amin(-1, keepdim=True)
    weights = torch.stack([(-distance / (0.25 * nearest + 0.01)).softmax(-1), (-distance / 0.4).softmax(-1)], dim=2)
    weights = weights * usable[:, :, None]  # [G, W, 2, P]
    gain = weights * (own_scale / scale)[:, :, None]
    cover, offset = (torch.cat([weights, gain * centre[:, :, None]], dim=1).flatten(1, 2) @ known).chunk(2, dim=1)
    kin = ((gain.flatten(1, 2) @ load - offset) / cover.clamp(min=0.1)).unflatten(1, (-1, 2))
    crowded = tensors.same_site[queries.place].sum(-1) >= _MIN_AT_THE_SITE
    kin_seen = ((cover[:, ::2] > 0.1) & past & crowded[:, None, None]).float()
    kin = (kin + own_centre[..., None]).clamp(-_CLIP, _CLIP) * kin_seen[:, :, None]

    theirs, size = tensors.responses[members], (own_centre + level).abs() / (centre.abs() + 0.05)
    sized = weights * torch.stack([(size * own_scale / scale).sqrt(), size], dim=2)
    responses = sized.flatten(1, 2) @ theirs[..., :-1] / (weights.flatten(1, 2) @ theirs[..., -1:] + 1e-3)
    return kin, kin_seen, responses, (nearest.clamp(max=2) + 0.02).log() / 2
