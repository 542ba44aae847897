"""The shared quantile network. It picks past days by attention, then corrects their profile hour by hour."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from loadkin.methods.auto.profiles import DAILY_FEATURES, HOURLY_FEATURES, KIN_HEADS, OFFSETS, OWN_HEADS, profiles_of
from loadkin.methods.auto.tensors import DRIVERS
from loadkin.methods.auto.windows import CALENDAR_FEATURES, FACTS, Windows
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.transfer.loop import full_precision

_TOKEN = 32
_OUTPUTS = (OFFSETS, 1, len(LEVELS) - 1, 1)
_ANCHORS = (1, OFFSETS, len(LEVELS))
# Each head starts with its own liking for a day of the same kind, a day of the same weekday, and an old day.
_LIKINGS = ((4, 0.5, -1.5), (4, 0, 0), (3, 3, -0.7), (0, 0, -2), (4, 0.5, -1), (3, 3, -0.5))


class Network(nn.Module):
    def __init__(self, width: int, dropout: float = 0.0) -> None:
        super().__init__()
        summary = 2 * width
        self.day_load = nn.Linear(24 + 12, _TOKEN)
        self.day_setting = nn.Sequential(
            nn.Linear(2 * CALENDAR_FEATURES + 2 * len(DRIVERS) + 8, _TOKEN), nn.SiLU(), nn.Linear(_TOKEN, _TOKEN)
        )
        self.day_query = nn.Linear(FACTS + 2 * _TOKEN, _TOKEN)
        self.day_mix = nn.Sequential(nn.SiLU(), nn.Linear(_TOKEN, _TOKEN), nn.SiLU())
        self.attention = nn.Linear(_TOKEN, OWN_HEADS + KIN_HEADS)
        self.liking = nn.Linear(3, OWN_HEADS + KIN_HEADS, bias=False)
        self.summary = nn.Sequential(
            nn.Dropout(0.75 * dropout),
            nn.Linear(3 * _TOKEN + DAILY_FEATURES + FACTS + CALENDAR_FEATURES, summary),
            nn.SiLU(),
            nn.Dropout(dropout),
            nn.Linear(summary, summary),
            nn.SiLU(),
        )
        self.to_all_hours = nn.Linear(summary, width)
        self.to_each_hour = nn.Linear(summary, 2 * 24)
        self.clock = nn.Parameter(0.1 * torch.randn(24, width))
        self.hour_input = nn.Linear(HOURLY_FEATURES + 2, width)
        self.hour_mix = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.head = nn.Linear(width, sum(_OUTPUTS))
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias.zero_()
            self.head.bias[:2] = torch.tensor([1.5, 1.0])
            self.liking.weight.copy_(torch.tensor(_LIKINGS))

    def hidden_matrices(self) -> list[Tensor]:
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        return [layer.weight for layer in layers if layer not in (self.head, self.attention, self.liking)]

    def forward(self, windows: Windows) -> Tensor:
        """[B, 24, quantiles], on the windows' scale."""
        hidden, anchors = self.encode(windows)
        return quantiles_of(self.head(hidden), anchors)

    def encode(self, w: Windows) -> tuple[Tensor, Tensor]:
        """Each hour's features, [B, 24, width], and the anchors that `quantiles_of` builds on."""
        present, kin_present = w.seen.mean(-1), w.kin_seen.mean(-1)  # [B, C]
        tokens, likeness = self._tokens(w, present)
        logits = (self.attention(tokens) + w.each(self.liking(likeness))).float().mT  # [B, heads, C]
        own_weights = (logits[:, :OWN_HEADS] + (present + 1e-9).log()[:, None]).softmax(-1)
        kin_weights = (logits[:, OWN_HEADS:] + (kin_present + 1e-9).log()[:, None]).softmax(-1)
        with full_precision(logits):
            profiles = profiles_of(w, own_weights, kin_weights)
        read = (torch.cat([own_weights[:, :1], kin_weights[:, :1]], dim=1) @ tokens).flatten(1)
        summary = self.summary(torch.cat([read, tokens[:, -1], profiles.daily, w.facts, w.each(w.calendar[:, -1])], 1))
        hourly = torch.cat([profiles.hourly, self.to_each_hour(summary).view(-1, 2, 24)], dim=1).mT
        hours = self.hour_input(hourly) + self.clock + self.to_all_hours(summary)[:, None]
        return self.hour_mix(hours), torch.cat([profiles.base, profiles.offsets, w.usual], dim=1).mT

    def _tokens(self, w: Windows, present: Tensor) -> tuple[Tensor, Tensor]:
        """A token for each past day, [B, C, token], and how like the day to forecast it is, [G, C, 3]."""
        calendar, target, weather = w.calendar[:, :-1], w.calendar[:, -1:], w.drivers.mean(-1)
        change = weather[:, -1:] - weather[:, :-1]
        same_kind, same_weekday = (calendar[..., 8] == target[..., 8]).float(), (calendar * target)[..., :7].sum(-1)
        likeness = torch.stack([same_kind, same_weekday, w.days_before.log1p()], dim=-1)
        others = [
            (calendar[..., 8] == calendar[:, -1:, 8]).float(),
            (w.days_before - w.days_before[:, -1:]).log1p(),
            w.days_before / 14,
            change.abs().sum(-1),
            w.weather_known[:, :-1].mean(-1),
        ]
        setting = [calendar, target.expand_as(calendar), weather[:, :-1], 2 * change, likeness, torch.stack(others, -1)]
        loads = self.day_load(w.day_loads)
        typical = (present / present.sum(-1, keepdim=True).clamp(min=0.1))[:, None] @ loads
        query = self.day_query(torch.cat([w.facts, loads[:, -1], typical[:, 0]], dim=-1))
        return self.day_mix(loads + w.each(self.day_setting(torch.cat(setting, dim=-1))) + query[:, None]), likeness


class Committee(nn.Module):
    """Trained networks side by side, as one frozen network whose quantiles are the mean of theirs."""

    def __init__(self, members: Sequence[Network]) -> None:
        super().__init__()
        self.members = tuple(members)
        weight = torch.block_diag(*(member.head.weight for member in members))
        self.head = nn.Linear(weight.shape[1], weight.shape[0], device=weight.device).requires_grad_(False)
        self.head.weight.copy_(weight)
        self.head.bias.copy_(torch.cat([member.head.bias for member in members]))

    def encode(self, windows: Windows) -> tuple[Tensor, Tensor]:
        hidden, anchors = zip(*(member.encode(windows) for member in self.members), strict=True)
        return torch.cat(hidden, dim=-1), torch.cat(anchors, dim=-1)


def quantiles_of(outputs: Tensor, anchors: Tensor) -> Tensor:
    """The median is the base plus gated offsets, and the rest are positive steps from it, so that none can cross.

    These are blended with the hour's usual quantiles, which suit a load as skewed as a home's.
    """
    with full_precision(outputs):
        gates, shift, steps, trust = outputs.float().unflatten(-1, (-1, sum(_OUTPUTS))).split(_OUTPUTS, dim=-1)
        base, offsets, usual = anchors.unflatten(-1, (-1, sum(_ANCHORS))).split(_ANCHORS, dim=-1)
        median = base + 0.3 * (shift + (gates * offsets).sum(-1, keepdim=True))
        above = torch.ones(len(LEVELS) - 1, len(LEVELS), device=outputs.device).triu(1)
        quantiles = median + softplus(steps - 2) @ (above - above[:, [MEDIAN]])
        return quantiles.lerp(usual, (trust - 2).sigmoid()).mean(-2)
