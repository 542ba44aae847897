"""The quantile network. It picks past days by attention, then corrects their profile hour by hour.

A layer's inputs and outputs are only ever added at its end, so that `checkpoints` can load older weights.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from loadkin.features.drivers import DRIVERS
from loadkin.methods.auto.profiles import (
    DAILY_FEATURES,
    DONOR_HEADS,
    HOURLY_FEATURES,
    OFFSETS,
    OWN_HEADS,
    RECENT_FEATURES,
    RECENT_OFFSETS,
    profiles_of,
)
from loadkin.methods.auto.statistics import CLIP
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.windows import Queries, Windows, cut
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.transfer.loop import full_precision

_WEEKLY, _SPECIAL, _OVERVIEW, _CONTEXT = 11, 2, 5, 2 + 2 + 4 * 5 + 3
_OUTPUTS = {
    "gates": OFFSETS,
    "shift": 1,
    "steps": len(LEVELS) - 1,
    "trust": 1,
    "recent": RECENT_OFFSETS,
    "hold": 1,
    "skew": 1,
}
_ANCHORS = (1, OFFSETS, RECENT_OFFSETS, len(LEVELS), 1)
# Where each head starts: for a day of the same kind, one of the same weekday, an old one, and one closed otherwise.
_ATTENTION_BIAS = (
    (4, 0.5, -1.5, 4),
    (4, 0, 0, 4),
    (3, 3, -0.7, 3),
    (0, 0, -2, 0),
    (4, 0.5, -1, 4),
    (3, 3, -0.5, 3),
)
_QUADRATURE = (0.075, 0.1, 0.2, 0.25, 0.2, 0.1, 0.075)  # The share of the distribution that each quantile stands for.


@dataclass(frozen=True)
class Architecture:
    width: int
    """Features of each hour."""
    token: int
    """Features of each past day."""
    summary: int
    """Features of the window as a whole."""
    shapes: int
    """Features that the summary gives each hour separately."""
    day_blocks: int
    hour_blocks: int
    min_donors_at_the_site: int
    """Trained on one portfolio alone, a network learns a few donors' days by heart, so fewer lend it no load."""
    clip: float = CLIP
    """The series' own scaled load is kept within this. A step in its last hours can be followed no further."""

    @classmethod
    def small(cls, width: int) -> "Architecture":
        """For training from nothing."""
        return cls(width, 32, 2 * width, shapes=2, day_blocks=0, hour_blocks=0, min_donors_at_the_site=7)

    def cut(self, tensors: Tensors, queries: Queries) -> Windows:
        return cut(tensors, queries, self.min_donors_at_the_site, self.clip)


class DayBlock(nn.Module):
    """Lets each past day see the day before it, the newest day and the mean day."""

    def __init__(self, token: int) -> None:
        super().__init__()
        self.local, self.pooled = nn.Linear(2 * token, token), nn.Linear(2 * token, token)
        self.out = nn.Linear(token, token)

    def forward(self, tokens: Tensor, shares: Tensor) -> Tensor:
        local = self.local(torch.cat([tokens, pad(tokens[:, :-1], (0, 0, 1, 0))], dim=-1))
        return tokens + self.out(silu(local + self.pooled(torch.cat([shares @ tokens, tokens[:, -1:]], dim=-1))))


class HourBlock(nn.Module):
    """Mixes across the hours, then across the features, as in MLP-Mixer."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.across_hours = nn.Parameter(torch.zeros(24, 24))
        self.within_an_hour = nn.Sequential(nn.Linear(width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width))

    def forward(self, hours: Tensor) -> Tensor:
        return hours + self.within_an_hour(torch.baddbmm(hours, self.across_hours.expand(len(hours), -1, -1), hours))


class Network(nn.Module):
    def __init__(self, architecture: Architecture, dropout: float = 0.0) -> None:
        super().__init__()
        self.architecture = architecture
        width, token, summary = architecture.width, architecture.token, architecture.summary
        self.day_load = nn.Linear(24 + 12 + 5, token)
        self.day_setting = nn.Sequential(
            nn.Linear(2 * (_WEEKLY + _SPECIAL + len(DRIVERS)) + 9, token), nn.SiLU(), nn.Linear(token, token)
        )
        self.day_query = nn.Linear(_OVERVIEW + 2 * token + _CONTEXT, token)
        self.day_mix = nn.Sequential(nn.SiLU(), nn.Linear(token, token), nn.SiLU())
        self.day_blocks = nn.ModuleList(DayBlock(token) for _ in range(architecture.day_blocks))
        self.attention = nn.Linear(token, OWN_HEADS + DONOR_HEADS)
        self.attention_bias = nn.Linear(len(_ATTENTION_BIAS[0]), OWN_HEADS + DONOR_HEADS, bias=False)
        self.summary = nn.Sequential(
            nn.Dropout(0.75 * dropout),
            nn.Linear(3 * token + DAILY_FEATURES + _OVERVIEW + _WEEKLY + _CONTEXT, summary),
            nn.SiLU(),
            nn.Dropout(dropout),
            nn.Linear(summary, summary),
            nn.SiLU(),
        )
        self.to_all_hours = nn.Linear(summary, width)
        self.to_each_hour = nn.Linear(summary, architecture.shapes * 24)
        self.clock = nn.Parameter(0.1 * torch.randn(24, width))
        features = OFFSETS + HOURLY_FEATURES + architecture.shapes + RECENT_OFFSETS + RECENT_FEATURES
        self.hour_input = nn.Linear(features, width)
        self.hour_mix = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.hour_blocks = nn.Sequential(*(HourBlock(width) for _ in range(architecture.hour_blocks)))
        self.head = nn.Linear(width, sum(_OUTPUTS.values()))
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias.zero_()
            self.head.bias[:2] = torch.tensor([1.5, 1.0])
            self.attention_bias.weight.copy_(torch.tensor(_ATTENTION_BIAS))

    def hidden_matrices(self) -> list[Tensor]:
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        return [layer.weight for layer in layers if layer not in (self.head, self.attention, self.attention_bias)]

    def forward(self, windows: Windows) -> Tensor:
        """[B, 24, quantiles + 1] on the windows' scale, the mean last."""
        hidden, anchors = self.encode(windows)
        return decode(self.head(hidden), anchors)

    def encode(self, w: Windows) -> tuple[Tensor, Tensor]:
        """Each hour's features, [B, 24, width], and the anchors that `decode` builds on."""
        present, lent = w.seen.mean(-1), w.borrowed.seen.mean(-1)  # [B, C]
        shares = (present / present.sum(-1, keepdim=True).clamp(min=0.1))[:, None]
        overview, context = _overview(w, present, lent), _context(w, shares)
        loads = self.day_load(_day_loads(w, present, lent))
        query = self.day_query(torch.cat([overview, loads[:, -1], (shares @ loads)[:, 0], context], dim=-1))
        settings, likeness = _day_settings(w)
        tokens = self.day_mix(loads + self.day_setting(settings) + query[:, None])  # [B, C, token]
        for block in self.day_blocks:
            tokens = block(tokens, shares)

        logits = (self.attention(tokens) + self.attention_bias(likeness)).float().mT  # [B, heads, C]
        own_weights = (logits[:, :OWN_HEADS] + (present + 1e-9).log()[:, None]).softmax(-1)
        donor_weights = (logits[:, OWN_HEADS:] + (lent + 1e-9).log()[:, None]).softmax(-1)
        with full_precision(logits):
            found = profiles_of(w, own_weights, donor_weights)
        read = (torch.cat([own_weights[:, :1], donor_weights[:, :1]], dim=1) @ tokens).flatten(1)
        ahead = w.calendar.weekly()[:, -1]
        summary = self.summary(torch.cat([read, tokens[:, -1], found.daily, overview, ahead, context], dim=1))

        shapes = self.to_each_hour(summary).unflatten(1, (-1, 24))
        hourly = torch.cat([found.offsets, found.hourly, shapes, found.recent_offsets, found.recent], dim=1).mT
        hours = self.hour_mix(self.hour_input(hourly) + self.clock + self.to_all_hours(summary)[:, None])
        usual, newest = w.statistics.usual, w.statistics.newest.expand(-1, -1, 24)
        return self.hour_blocks(hours), torch.cat(
            [found.base, found.offsets, found.recent_offsets, usual, newest], 1
        ).mT


def decode(outputs: Tensor, anchors: Tensor) -> Tensor:
    """The median is the base plus gated offsets, and the rest are positive steps from it, so that none can cross.

    These are blended with the hour's usual quantiles, which suit a load as skewed as a home's, and with the
    newest value, which suits one that stands still. The mean follows from the quantiles and a skew of its own.
    """
    with full_precision(outputs):
        gates, shift, steps, trust, recent_gates, hold, skew = outputs.float().split(list(_OUTPUTS.values()), dim=-1)
        base, offsets, recent_offsets, usual, newest = anchors.split(_ANCHORS, dim=-1)
        gated = (gates * offsets).sum(-1, keepdim=True) + (recent_gates * recent_offsets).sum(-1, keepdim=True)
        above = torch.ones(len(LEVELS) - 1, len(LEVELS), device=outputs.device).triu(1)
        quantiles = base + 0.3 * (shift + gated) + softplus(steps - 2) @ (above - above[:, [MEDIAN]])
        quantiles = quantiles.lerp(usual, (trust - 2).sigmoid()).lerp(newest, hold.tanh())
        fixed = quantiles.detach()  # So that fitting the mean does not move the quantiles.
        mean = fixed @ fixed.new_tensor(_QUADRATURE)[:, None] + 0.2 * skew * (fixed[..., -1:] - fixed[..., :1])
        return torch.cat([quantiles, mean], dim=-1)


def _overview(w: Windows, present: Tensor, lent: Tensor) -> Tensor:
    """[B, 5] the level, spread and length of the series, and how near and how complete its donors are."""
    weeks = (present.sum(-1) / 7).clamp(min=1 / 168)
    level = torch.asinh(w.centre / w.scale) / 2
    return torch.stack([level, w.spread / w.scale, weeks.log(), w.borrowed.distance, lent.mean(-1)], dim=-1)


def _context(w: Windows, shares: Tensor) -> Tensor:
    """[B, 27] what is special about the day to forecast, where the donors are, and how novel the days have been."""
    novelty = w.statistics.novelty
    lately = shares[..., -7:] / shares[..., -7:].sum(-1, keepdim=True).clamp(min=1e-3)
    novelties = torch.cat([shares @ novelty, lately @ novelty[:, -7:], novelty[:, -2:]], dim=1).flatten(1)
    newest = [w.statistics.unrest, w.statistics.cycle_strength]
    return torch.cat([w.calendar.special()[:, -1], w.borrowed.at_the_site, novelties, *newest], dim=-1)


def _day_loads(w: Windows, present: Tensor, lent: Tensor) -> Tensor:
    """[B, C, 41] each day's hours, its donors' quarters, how complete both are, how they differ, and its size."""
    quarters = w.borrowed.load.unflatten(-1, (4, 6)).mean(-1)
    misfit = ((w.own - w.borrowed.load[:, 0]) * w.seen).abs().mean(-1)
    sizes = torch.stack([present, lent, misfit, w.own.abs().mean(-1)], dim=-1)
    return torch.cat([w.own, *quarters.unbind(1), sizes, w.statistics.novelty], dim=-1)


def _day_settings(w: Windows) -> tuple[Tensor, Tensor]:
    """Each past day's calendar and weather beside those of the day to forecast, and how alike the two are."""
    calendar, weather = w.calendar, w.drivers.mean(-1)
    weekly, special, off = calendar.weekly(), calendar.special(), calendar.off
    warming = w.drivers_ahead.mean(-1)[:, None] - weather
    same_kind, same_weekday = ((days[:, :-1] == days[:, -1:]).float() for days in (off, calendar.weekday))
    idle = torch.maximum(off, calendar.closure)
    closed_alike = 1 - (idle[:, :-1] - idle[:, -1:]).abs() - same_kind  # 0 where neither day has a closure.
    likeness = torch.stack([same_kind, same_weekday, w.days_before.log1p()], dim=-1)
    others = [
        (off[:, :-1] == off[:, -2:-1]).float(),
        (w.days_before - w.days_before[:, -1:]).log1p(),
        w.days_before / 14,
        warming.abs().sum(-1),
        w.weather_known[:, :-1].mean(-1),
        closed_alike,
    ]
    settings = [weekly[:, :-1], weekly[:, -1:].expand_as(weekly[:, 1:]), weather, 2 * warming, likeness]
    settings += [torch.stack(others, dim=-1), special[:, :-1], special[:, -1:].expand_as(special[:, 1:])]
    return torch.cat(settings, dim=-1), torch.cat([likeness, closed_alike[..., None]], dim=-1)
