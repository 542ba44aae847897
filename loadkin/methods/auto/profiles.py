"""What attention over past days makes of a window: daily profiles, and the offsets that may correct them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.methods.auto.tensors import DRIVERS
from loadkin.methods.auto.windows import Windows

OWN_HEADS, KIN_HEADS = 4, 2
OFFSETS = OWN_HEADS + 2 * KIN_HEADS + len(DRIVERS) + 11
HOURLY_FEATURES = OFFSETS + len(DRIVERS) + 20
DAILY_FEATURES = 4 * 24 + 6 * len(DRIVERS) + 4 * OWN_HEADS


@dataclass(frozen=True)
class Profiles:
    base: Tensor
    """[B, 1, 24] where the median starts from."""
    offsets: Tensor
    """[B, OFFSETS, 24]"""
    hourly: Tensor
    """[B, HOURLY_FEATURES, 24]"""
    daily: Tensor
    """[B, DAILY_FEATURES]"""


def profiles_of(w: Windows, own_weights: Tensor, kin_weights: Tensor) -> Profiles:
    """The weights are [B, heads, C]. The first head of each gives the base that the rest is measured from."""
    cover = own_weights @ w.seen + 1e-4
    own = own_weights @ w.own / cover  # [B, heads, 24]
    base, broad = own[:, :1], own[:, 1:2]
    spread = ((own_weights[:, :2] @ w.own.square() / cover[:, :2] - own[:, :2].square()).clamp(min=0) + 1e-3).sqrt()
    latest = _latest(w.own, w.seen)
    departure = latest - own
    # How far the newest hour, the newest few and the newest day lay from each profile.
    recency = (w.each(w.lead % 24)[..., None] * w.lead.new_tensor([3.0, 0.4, 0.0])).softmax(1)
    departures = departure @ recency  # [B, heads, 3]

    # Kin tell how the day to forecast differs from the days that the series happens to have.
    kin_cover = kin_weights @ w.kin_seen + 1e-4
    near, wide = w.kin.unbind(1)
    near_ahead, wide_ahead = (kin_weights @ kin / kin_cover for kin in (near, wide))
    near_then, wide_then = (own_weights[:, :1] @ (kin * w.seen) / cover[:, :1] for kin in (near, wide))

    # How the weather differs from that of the days attended to, and how the load answered to it before.
    past = w.drivers[:, :-1]
    bases = torch.cat([own_weights[:, :1], kin_weights[:, :1]], dim=1).reshape(len(past), -1, past.shape[1])
    then = (bases @ past.flatten(2)).view(len(base), 2, -1, 24)
    ahead, last_day = w.each(w.drivers[:, -1]), w.each(past[:, -1])  # [B, drivers, 24]
    change, kin_change = ahead - then[:, 0], ahead - then[:, 1]
    lately = torch.lerp(w.each(past[:, -2]), last_day, w.seen[:, -1:]) - then[:, 0]

    borrowed = (w.responses * change[:, None]).sum(2).clamp(-6, 6)
    surprise = departure[:, :1] - (w.responses[:, :1] * lately[:, None]).sum(2).clamp(-6, 6)

    offsets = [
        borrowed,  # These two come first: the network starts out trusting them.
        own[:, 1:] - base,
        departure[:, :1],
        surprise,
        torch.cat([departures[:, :1, :1], (surprise @ recency)[..., ::2]], dim=-1).mT.expand(-1, -1, 24),
        near_ahead - near_then,
        wide_ahead - wide_then,
        near_ahead[:, :1] - base,
        _latest(near, w.seen) - near_then,
        _latest(wide, w.seen) - wide_then,
        change * w.level[:, None, None],
        *(slope[:, None] @ change for slope in w.slopes),
    ]
    usual, lead = w.usual, w.each(w.lead.clamp(min=0))
    hourly = [
        *offsets,
        ahead,
        base,
        spread.log() / 2,
        (spread[:, 1:].roll(1, -1) + spread[:, 1:].roll(-1, -1)).log() / 2,
        *(broad.roll(hours, -1) - base for hours in (1, -1)),
        base - broad.amin(-1, keepdim=True),
        cover[:, :1],
        own_weights[:, :2] @ w.side / cover[:, :2],
        usual[:, [0, 2, 3, 4, 6]] - base,
        (usual[:, [3, 6]] - usual[:, [1, 3]] + 0.02).log() / 2,
        torch.stack([(lead + 1).log() / 2, (-lead / 3).exp(), w.each(w.weather_known[:, -1])], dim=1),
    ]
    daily = [
        torch.cat([base, latest, spread[:, 1:], near_ahead[:, :1]], dim=1).flatten(1),
        torch.cat([ahead, change, kin_change, ahead - last_day], dim=1).mean(-1),
        *w.slopes,
        departures.flatten(1),
        departure.abs().mean(-1),
    ]
    features = torch.cat(hourly, dim=1)
    return Profiles(base, features[:, :OFFSETS], features, torch.cat(daily, dim=1))


def _latest(values: Tensor, seen: Tensor) -> Tensor:
    """[B, 1, 24] the newest value at each clock hour, if it lies in the last two days."""
    return torch.lerp(values[:, -2:-1] * seen[:, -2:-1], values[:, -1:], seen[:, -1:])
