"""What attention over past days makes of a window: daily profiles, and the offsets that may correct them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.features.drivers import DRIVERS
from loadkin.methods.auto.statistics import latest_of
from loadkin.methods.auto.windows import Windows
from loadkin.quantiles import MEDIAN

OWN_HEADS, DONOR_HEADS = 4, 2
OFFSETS = OWN_HEADS + 2 * DONOR_HEADS + len(DRIVERS) + 11
RECENT_OFFSETS = 11
HOURLY_FEATURES = len(DRIVERS) + 20
RECENT_FEATURES = 5
DAILY_FEATURES = 4 * 24 + 6 * len(DRIVERS) + 4 * OWN_HEADS


@dataclass(frozen=True)
class Profiles:
    """Each is [B, features, 24], but `daily`."""

    base: Tensor
    """Where the median starts from."""
    offsets: Tensor
    """From the base to where other days, the donors and the weather would put the load."""
    recent_offsets: Tensor
    """From the base to where the newest hours and days would."""
    hourly: Tensor
    recent: Tensor
    daily: Tensor
    """[B, DAILY_FEATURES]"""


def profiles_of(w: Windows, own_weights: Tensor, donor_weights: Tensor) -> Profiles:
    """The weights are [B, heads, C]. The first head of each gives the base that the rest is measured from."""
    measured = w.statistics
    cover = own_weights @ w.seen + 1e-4
    own = own_weights @ w.own / cover  # [B, heads, 24]
    base, broad = own[:, :1], own[:, 1:2]
    near, wide = w.borrowed.load.unbind(1)
    pooled = own_weights[:, :2] @ torch.cat([w.own.square(), measured.side, measured.change], dim=-1)
    squares, side, change = (pooled.unflatten(-1, (3, 24)) / cover[:, :2, None]).unbind(2)
    spread = ((squares - own[:, :2].square()).clamp(min=0) + 1e-3).sqrt()
    departure = measured.latest - own
    # How far the newest hour, the newest few and the newest day lay from each profile.
    recency = ((w.lead % 24)[..., None] * w.lead.new_tensor([3.0, 0.4, 0.0])).softmax(1)
    departures = departure @ recency  # [B, heads, 3]

    # Donors tell how the day to forecast differs from the days that the series happens to have.
    donor_cover = donor_weights @ w.borrowed.seen + 1e-4
    near_ahead, wide_ahead = (donor_weights @ blend / donor_cover for blend in (near, wide))
    near_then, wide_then = (own_weights[:, :1] @ (blend * w.seen) / cover[:, :1] for blend in (near, wide))

    # How the weather differs from that of the days attended to, and how the load answered to it before.
    bases = torch.cat([own_weights[:, :1], donor_weights[:, :1]], dim=1)
    then, donors_then = (bases @ w.drivers.flatten(2)).unflatten(-1, (-1, 24)).unbind(1)
    ahead, last_day = w.drivers_ahead, w.drivers[:, -1]  # [B, drivers, 24]
    warming = ahead - then
    lately = torch.lerp(w.drivers[:, -2], last_day, w.seen[:, -1:]) - then
    surprise = departure[:, :1] - (w.borrowed.responses[:, 0] * lately).sum(1, keepdim=True).clamp(-6, 6)

    level = (w.centre.abs() / w.scale).clamp(max=12) / 4  # An effect in proportion to load is multiplied by it.
    offsets = [
        (w.borrowed.responses * warming[:, None]).sum(2).clamp(-6, 6),  # The network starts out trusting these two.
        own[:, 1:] - base,
        departure[:, :1],
        surprise,
        torch.cat([departures[:, :1, :1], (surprise @ recency)[..., ::2]], dim=-1).mT.expand(-1, -1, 24),
        near_ahead - near_then,
        wide_ahead - wide_then,
        near_ahead[:, :1] - base,
        latest_of(near, w.seen) - near_then,
        latest_of(wide, w.seen) - wide_then,
        warming * level[:, None, None],
        measured.slopes @ warming,
    ]
    usual, lead, swing = measured.usual, w.lead.clamp(min=0), base - broad.amin(-1, keepdim=True)
    hourly = [
        ahead,
        base,
        spread.log() / 2,
        (spread[:, 1:].roll(1, -1) + spread[:, 1:].roll(-1, -1)).log() / 2,
        *(broad.roll(hours, -1) - base for hours in (1, -1)),
        swing,
        cover[:, :1],
        side,
        usual[:, [0, 2, MEDIAN, 4, -1]] - base,
        (usual[:, [MEDIAN, -1]] - usual[:, [1, MEDIAN]] + 0.02).log() / 2,
        torch.stack([(lead + 1).log() / 2, (-lead / 3).exp(), w.weather_known[:, -1]], dim=1),
    ]
    recent_offsets = [
        measured.newest - base,
        measured.cycle,
        measured.last_week - base,
        (w.own[:, -3:-1] - base) * w.seen[:, -3:-1],
        (base.roll(1, -1) + base.roll(-1, -1)) / 2 - base,
        (departure[:, :1].roll(1, -1) + departure[:, :1].roll(-1, -1)) / 2,
        measured.slopes[:, :1] @ lately,
        swing,
    ]
    recent = [
        (change + 0.01).log() / 2,
        (measured.last_week.diff(dim=1) + 0.01).log() / 2,
        torch.asinh(base + (w.centre / w.scale)[:, None, None]) / 2,  # Tells how near to zero the load is.
    ]
    daily = [
        torch.cat([base, measured.latest, spread[:, 1:], near_ahead[:, :1]], dim=1).flatten(1),
        torch.cat([ahead, warming, ahead - donors_then, ahead - last_day], dim=1).mean(-1),
        measured.slopes.flatten(1),
        departures.flatten(1),
        departure.abs().mean(-1),
    ]
    return Profiles(base, *(torch.cat(parts, dim=1) for parts in (offsets, recent_offsets, hourly, recent, daily)))
