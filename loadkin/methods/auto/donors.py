"""What a window takes from its donors: their last weeks on its own scale, their weather sensitivity and their past."""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.methods.auto.architecture import CLIP, Architecture
from loadkin.methods.auto.calendars import LAST_YEAR, RELATED_DAYS, YEAR_BEFORE
from loadkin.methods.auto.layouts import Features
from loadkin.methods.auto.memory import schedule_changes
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.window_index import WindowIndex

_MATCH_DAYS = 14  # Donors are matched on the newest days only, since meters part ways with the season.
_ELSEWHERE = 0.15  # Added to the distance of a donor that has other weather or holidays.
_UNUSABLE = 1e3
_LEAST_SHARED = 0.8  # Of the series' hours, for a donor to be matched on them.
_SAME_WEEKDAY, _SAME_HOLIDAY = map(list, zip(LAST_YEAR, YEAR_BEFORE, strict=True))
_LAST_HOLIDAY = [RELATED_DAYS.index("the last holiday")]


@dataclass(frozen=True)
class Blends:
    """Two fixed blends of the donors: a narrow one of the nearest, and a wide one."""

    load: Tensor
    """[B, 2, C, 24]"""
    seen: Tensor
    """[B, C, 24]"""
    sensitivity: Tensor
    """[B, 2, drivers, 24]"""
    distance: Tensor
    """[B] the logarithm of the nearest donor's."""
    at_the_site: Tensor
    """[B, 2] the share of each blend that has the series' own weather and holidays."""


@dataclass(frozen=True)
class Donors:
    """P donors for each of B windows, for the network to weigh one by one."""

    usable: Tensor
    """[B, P]"""
    load: Tensor
    """[B, P, C, 24] over each donor's size. It goes on past the origin, so it may be read only where `whole`."""
    whole: Tensor
    """[B, P, C]"""
    gain: Tensor
    """[B, P, 1] with `offset`, brings a donor's load to the window's scale."""
    offset: Tensor
    sensitivity: Tensor
    """[B, P, drivers, 24] on the window's scale."""
    departures: Tensor
    """[B, P, 2, 24] from what was usual: on this day in earlier years, and on the last holiday."""
    schedule_changes: Tensor
    """[B, 2] their mean on this day a year and two years before: near -1 where a break began for all of them."""
    features: Features
    """[B, P, ...]"""
    blends: Blends


def days_of_donors(tensors: Tensors, index: WindowIndex, days: Tensor, hours_seen: Tensor) -> Tensor:
    """[B, P, C] the series' recent `days`. A donor whose readings end too early to match it gives its last weeks."""
    missing = index.origin[:, None] - tensors.end[index.donors]
    too_early = missing > (1 - _LEAST_SHARED) * hours_seen.clamp(max=24 * _MATCH_DAYS)
    weeks = torch.minimum(-(-missing // (7 * 24)), days[:, :1] // 7) * too_early
    return days[:, None] - 7 * weeks[..., None]


def donor_features(
    tensors: Tensors,
    index: WindowIndex,
    architecture: Architecture,
    *,
    series: tuple[Tensor, Tensor],
    donors: tuple[Tensor, Tensor],
    level: Tensor,
    days: Tensor,
    before_the_origin: Tensor,
) -> Donors:
    """Each donor is scaled on just the hours that the series has, so that it fills in the rest.

    `series` is its scaled load and mask on the recent days, [B, C * 24], whose mean was `level`. `donors` are theirs
    on their `days`, [B, P, C * 24]. With too few donors at the series' own site, only their weather sensitivity is
    taken.
    """
    load, known = donors
    place = tensors.place[index.rows]
    present = (index.donors >= 0) & (index.donors != index.rows[:, None])
    at_the_site = (tensors.place[index.donors] == place[:, None]) & present
    at_the_site &= days[..., -1] == (index.origin[:, None] - 1) // 24  # Other weeks had other weather.
    gives_load = at_the_site.sum(-1, keepdim=True) >= architecture.min_donors_at_the_site

    target, mask, recent, there = (values[..., -_MATCH_DAYS * 24 :] for values in (*series, *donors))
    total, product = (torch.stack([mask, target], dim=1) @ recent.mT).unbind(1)  # [B, P]
    shared, squares = ((mask[:, None] @ values.mT)[:, 0] for values in (there, recent.square()))
    hours, divisor = mask.sum(-1, keepdim=True).clamp(min=1), shared.clamp(min=1)
    centre = total / divisor
    scale = architecture.scale(centre, (squares / divisor - centre.square()).clamp(min=0).sqrt())
    target_centre = target.sum(-1, keepdim=True) / hours
    target_spread = (target.square().sum(-1, keepdim=True) / hours - target_centre.square()).clamp(min=0).sqrt()
    target_scale = architecture.scale(target_centre + level, target_spread)
    correlation = (product / divisor - target_centre * centre) / (target_scale * scale)
    swing = torch.asinh(centre / scale) - torch.asinh((target_centre + level) / target_scale)
    distance = (1 - correlation).clamp(min=0) + 0.1 * swing.square() + _ELSEWHERE * ~at_the_site
    usable, coverage = present & (shared > _LEAST_SHARED * hours), known.mean(-1)
    distance = torch.where(usable, distance + 1 - coverage, _UNUSABLE)
    nearest = distance.amin(-1, keepdim=True)

    weights = torch.stack([(-distance / (0.25 * nearest + 0.01)).softmax(-1), (-distance / 0.4).softmax(-1)], dim=1)
    weights = weights * usable[:, None]  # [B, 2, P]
    gain, size = target_scale / scale, (target_centre + level).abs() / (centre.abs() + 0.05)
    gains = weights * gain[:, None]
    cover, offset = (torch.cat([weights, gains * centre[:, None]], dim=1) @ known).chunk(2, dim=1)
    seen = ((cover[:, 0] > 0.1) & before_the_origin & gives_load).float()
    blended = (gains @ load - offset) / cover.clamp(min=0.1) + target_centre[..., None]
    blended = blended.clamp(-CLIP, CLIP) * seen[:, None]

    version = index.donors, tensors.sensitivity_version[tensors.place[index.donors], index.today[:, None]]
    sensitivity, has_sensitivity = tensors.sensitivity[version], (tensors.sensitivity_days[version] > 0).float()
    between = (size * gain).sqrt()  # An effect may go with the load's level, or with its swing.
    sized = weights * torch.stack([between, size], dim=1)
    blends = Blends(
        load=blended.unflatten(-1, (-1, 24)),
        seen=seen.unflatten(-1, (-1, 24)),
        sensitivity=(sized @ sensitivity / (weights @ has_sensitivity[..., None] + 1e-3)).unflatten(-1, (-1, 24)),
        distance=(nearest[:, 0].clamp(max=2) + 0.02).log() / 2,
        at_the_site=(weights * at_the_site[:, None]).sum(-1),
    )

    load = load.unflatten(-1, (-1, 24))
    whole = tensors.whole[index.donors[..., None], days] & (days < index.today[:, None, None])
    whole = (whole & gives_load[..., None]).float()
    departures, has_departures, schedule = _departures(tensors, index)
    voting = weights[:, 1, :, None] * schedule.isfinite()
    features = {
        "distance": (distance.clamp(max=3) + 0.02).log(),
        "distance_beyond_the_nearest": ((distance - nearest).clamp(max=3) + 0.02).log() / 2,
        "correlation": correlation.clamp(-1, 1),
        "daily_correlation": _daily_correlation(series, load, whole),
        "swing": swing.clamp(-3, 3),
        "size_ratio": ((size + 1e-3) / gain).log().clamp(-3, 3),
        "at_the_site": at_the_site.float(),
        "coverage": coverage,
        "has_sensitivity": has_sensitivity,
        "has_last_year": has_departures[..., 0],
        "has_last_holiday": has_departures[..., 1],
    }
    gain, between = gain[..., None], between[..., None, None]
    return Donors(
        usable=usable,
        load=load,
        whole=whole,
        gain=gain,
        offset=target_centre[..., None] - gain * centre[..., None],
        sensitivity=sensitivity.unflatten(-1, (-1, 24)) * between,
        departures=departures * between,
        schedule_changes=(voting * schedule.nan_to_num()).sum(1) / (voting.sum(1) + 0.05),
        features=features,
        blends=blends,
    )


def _daily_correlation(series: tuple[Tensor, Tensor], load: Tensor, whole: Tensor) -> Tensor:
    """[B, P] of the changes in the daily mean since the day and the week before, shrunk where there are few."""
    target, seen = (values.unflatten(-1, (-1, 24)).mean(-1)[:, None] for values in series)
    theirs, both = load.mean(-1), whole * (seen == 1)
    paired = torch.cat([both[..., lag:] * both[..., :-lag] for lag in (1, 7)], dim=-1)
    target, theirs = (
        torch.cat([days[..., lag:] - days[..., :-lag] for lag in (1, 7)], dim=-1) for days in (target, theirs)
    )
    return torch.cosine_similarity(target * paired, theirs * paired, dim=-1, eps=1e-4) * (1 - 4 / (paired.sum(-1) + 4))


def _departures(tensors: Tensors, index: WindowIndex) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the `departures` of `Donors` over each donor's size, [B, P, 2] the share of their days that is known,
    and [B, P, 2] each donor's `schedule_changes`, which are NaN where unknown.
    """
    place = tensors.place[index.rows, None]
    related, weekend = tensors.related_days[place[:, 0], index.day], tensors.weekend[place, index.day[:, None]]
    same_holiday = related[:, _SAME_HOLIDAY]
    years = torch.where(tensors.weekend[place, same_holiday] == weekend, same_holiday, related[:, _SAME_WEEKDAY])
    days = torch.cat([years, related[:, _LAST_HOLIDAY]], dim=1)[:, None]  # [B, 1, 3]
    donors = index.donors[..., None]
    then = donors, weekend.long()[..., None], (days - (index.day - index.today)[:, None, None]).clamp(min=0)
    known = (tensors.whole[donors, days] & tensors.usual_known[then] & (days < index.today[:, None, None])).float()
    weights = known[:, :, None] * known.new_tensor([[1.0, 0.6, 0.0], [0.0, 0.0, 1.0]])  # [B, P, 2, 3]
    total = weights.sum(-1, keepdim=True)
    load, usual, on_a_day_off = tensors.load[donors, days], tensors.usual[then], (donors, 1, then[2][..., :2])
    activity, usual_activity = (profiles[:, :, :2] - tensors.usual[on_a_day_off] for profiles in (load, usual))
    comparable = (known[..., :2] > 0) & tensors.usual_known[on_a_day_off] & ~weekend[..., None]
    schedule = schedule_changes(activity, usual_activity).where(comparable, torch.nan)
    return weights / total.clamp(min=0.1) @ (load - usual), total[..., 0], schedule
