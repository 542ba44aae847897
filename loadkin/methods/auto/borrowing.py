"""What a window borrows from its donors: their last weeks on its own scale, and their answers to the weather."""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.methods.auto.statistics import CLIP, scale_of

_MATCH_DAYS = 14  # Donors are matched on the newest days only, since meters part ways with the season.
_ELSEWHERE = 0.15  # Added to the distance of a donor that has other weather or holidays.
_UNUSABLE = 1e3


@dataclass(frozen=True)
class Borrowed:
    """Two blends of the donors: a narrow one of the nearest, and a wide one."""

    load: Tensor
    """[B, 2, C, 24]"""
    seen: Tensor
    """[B, C, 24]"""
    responses: Tensor
    """[B, 2, drivers, 24]"""
    distance: Tensor
    """[B] the logarithm of the nearest donor's."""
    at_the_site: Tensor
    """[B, 2] the share of each blend that has the series' own weather and holidays."""


def borrow(
    series: tuple[Tensor, Tensor],
    donors: tuple[Tensor, Tensor],
    responses: Tensor,
    *,
    level: Tensor,
    present: Tensor,
    at_the_site: Tensor,
    lent: Tensor,
) -> Borrowed:
    """Each donor is scaled on just the hours that the series has, so that it fills in the rest.

    `series` is its scaled load and mask, [B, C * 24], whose mean was `level`; `donors` are theirs, [B, P, C * 24].
    `lent` marks the hours that may be borrowed.
    """
    load, known = donors
    own, mask, recent, there = (values[..., -_MATCH_DAYS * 24 :] for values in (*series, *donors))
    total, product = (torch.stack([mask, own], dim=1) @ recent.mT).unbind(1)  # [B, P]
    shared, squares = ((mask[:, None] @ values.mT)[:, 0] for values in (there, recent.square()))
    hours, divisor = mask.sum(-1, keepdim=True).clamp(min=1), shared.clamp(min=1)
    centre = total / divisor
    scale = scale_of(centre, (squares / divisor - centre.square()).clamp(min=0).sqrt())
    own_centre = own.sum(-1, keepdim=True) / hours
    own_spread = (own.square().sum(-1, keepdim=True) / hours - own_centre.square()).clamp(min=0).sqrt()
    own_scale = scale_of(own_centre + level, own_spread)
    correlation = (product / divisor - own_centre * centre) / (own_scale * scale)
    swing = torch.asinh(centre / scale) - torch.asinh((own_centre + level) / own_scale)
    distance = (1 - correlation).clamp(min=0) + 0.1 * swing.square() + _ELSEWHERE * ~at_the_site

    usable = present & (shared > 0.8 * hours)
    distance = torch.where(usable, distance + 1 - known.mean(-1), _UNUSABLE)
    nearest = distance.amin(-1, keepdim=True)
    weights = torch.stack([(-distance / (0.25 * nearest + 0.01)).softmax(-1), (-distance / 0.4).softmax(-1)], dim=1)
    weights = weights * usable[:, None]  # [B, 2, P]
    gain = weights * (own_scale / scale)[:, None]
    cover, offset = (torch.cat([weights, gain * centre[:, None]], dim=1) @ known).chunk(2, dim=1)
    seen = ((cover[:, 0] > 0.1) & lent).float()
    blends = ((gain @ load - offset) / cover.clamp(min=0.1) + own_centre[..., None]).clamp(-CLIP, CLIP) * seen[:, None]

    size = (own_centre + level).abs() / (centre.abs() + 0.05)
    sized = weights * torch.stack([(size * own_scale / scale).sqrt(), size], dim=1)
    slopes = sized @ responses[..., :-1] / (weights @ responses[..., -1:] + 1e-3)
    return Borrowed(
        load=blends.unflatten(-1, (-1, 24)),
        seen=seen.unflatten(-1, (-1, 24)),
        responses=slopes.unflatten(-1, (-1, 24)),
        distance=(nearest[:, 0].clamp(max=2) + 0.02).log() / 2,
        at_the_site=(weights * at_the_site[:, None]).sum(-1),
    )
