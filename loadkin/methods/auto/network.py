"""The quantile network. It attends to recent days, older days and donors, then corrects a profile hour by hour."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.day_features import day_loads, day_settings, window_features
from loadkin.methods.auto.layouts import (
    BASELINES,
    DONOR_HEADS,
    HISTORY_OFFSETS,
    MEMORY_HEADS,
    OUTPUTS,
    OWN_HEADS,
    PROFILE_OFFSETS,
    RECENT_OFFSETS,
    SCENARIO_SPREADS,
    Features,
    join,
    layouts_of,
    split,
    width_of,
)
from loadkin.methods.auto.memory import RETRIEVED
from loadkin.methods.auto.profiles import donor_offsets, memory_offsets, offsets_by_donor, recent_profiles
from loadkin.methods.auto.windows import Windows
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.transfer.loop import full_precision

# Where each head starts: for a day of the same kind, one of the same weekday, an old one, and one closed otherwise.
_ATTENTION_BIAS = (
    (4, 0.5, -1.5, 4),
    (4, 0, 0, 4),
    (3, 3, -0.7, 3),
    (0, 0, -2, 0),
    (4, 0.5, -1, 4),
    (3, 3, -0.5, 3),
)
_FIRST_GATES = (1.5, 1.0)  # The network starts out trusting the donors' weather sensitivity.
_FAVOURED = 3.0  # Each head of the memory starts out on the days that were retrieved in one way.
_QUADRATURE = (0.075, 0.1, 0.2, 0.25, 0.2, 0.1, 0.075)  # The share of the distribution that each quantile stands for.


class Linear(nn.Linear):
    """Starts at zero, so that loading a network draws none of the host program's random numbers."""

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


class DayBlock(nn.Module):
    """Lets each recent day see the day before it, the newest day and the mean day."""

    def __init__(self, token: int) -> None:
        super().__init__()
        self.local, self.pooled = Linear(2 * token, token), Linear(2 * token, token)
        self.out = Linear(token, token)

    def forward(self, tokens: Tensor, shares: Tensor) -> Tensor:
        local = self.local(torch.cat([tokens, pad(tokens[:, :-1], (0, 0, 1, 0))], dim=-1))
        return tokens + self.out(silu(local + self.pooled(torch.cat([shares @ tokens, tokens[:, -1:]], dim=-1))))


class SetAttention(nn.Module):
    """Weighs the members of a set, each by its own features and by the summary of the window."""

    def __init__(self, features: int, architecture: Architecture, first_logits: Tensor) -> None:
        """`first_logits` is [members, heads], or [1, heads] if the members' order means nothing."""
        super().__init__()
        token, (members, heads) = architecture.small_token, first_logits.shape
        self.token, self.query = Linear(features, token), Linear(architecture.summary, token)
        self.mix = nn.Sequential(nn.SiLU(), Linear(token, token), nn.SiLU())
        self.logits = Linear(token, heads)
        self.member, self.member_logits = nn.Parameter(torch.zeros(members, token)), nn.Parameter(first_logits)

    def forward(self, features: Tensor, summary: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, [B, heads, members], and the tokens so weighted, [B, heads * token]. An empty set gives 0."""
        tokens = self.mix(self.token(features) + self.member + self.query(summary)[:, None])
        logits = (self.logits(tokens) + self.member_logits).float().mT
        weights = logits.masked_fill(~present[:, None], -1e4).softmax(-1) * present[:, None]
        return weights, (weights @ tokens).flatten(1)


class HourBlock(nn.Module):
    """Mixes across the hours, then across the features, as in MLP-Mixer."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.across_hours = nn.Parameter(torch.zeros(24, 24))
        self.within_an_hour = nn.Sequential(Linear(width, 2 * width), nn.SiLU(), Linear(2 * width, width))

    def forward(self, hours: Tensor) -> Tensor:
        return hours + self.within_an_hour(torch.baddbmm(hours, self.across_hours.expand(len(hours), -1, -1), hours))


class Network(nn.Module):
    def __init__(self, architecture: Architecture, dropout: float = 0.0) -> None:
        super().__init__()
        self.architecture, self.layouts = architecture, layouts_of(architecture)
        width, token, summary = architecture.width, architecture.token, architecture.summary
        widths = {layer: width_of(layout) for layer, layout in self.layouts.items()}
        self.day_load = Linear(widths["day_load"], token)
        self.day_setting = nn.Sequential(Linear(widths["day_setting.0"], token), nn.SiLU(), Linear(token, token))
        self.day_query = Linear(widths["day_query"], token)
        self.day_mix = nn.Sequential(nn.SiLU(), Linear(token, token), nn.SiLU())
        self.day_blocks = nn.ModuleList(DayBlock(token) for _ in range(architecture.day_blocks))
        self.attention = Linear(token, OWN_HEADS + DONOR_HEADS)
        self.attention_bias = Linear(widths["attention_bias"], OWN_HEADS + DONOR_HEADS, bias=False)
        self.summary = nn.Sequential(
            nn.Dropout(0.75 * dropout),
            Linear(widths["summary.1"], summary),
            nn.SiLU(),
            nn.Dropout(dropout),
            Linear(summary, summary),
            nn.SiLU(),
        )
        favoured = _FAVOURED * torch.eye(MEMORY_HEADS).repeat_interleave(torch.tensor(list(RETRIEVED.values())), dim=0)
        self.memory = SetAttention(widths["memory.token"], architecture, favoured)
        self.donors = SetAttention(widths["donors.token"], architecture, torch.zeros(1, DONOR_HEADS))
        self.to_all_hours = Linear(widths["to_all_hours"], width)
        self.to_each_hour = Linear(summary, architecture.shapes * 24)
        self.clock = nn.Parameter(torch.zeros(24, width))
        self.hour_input = Linear(widths["hour_input"], width)
        self.hour_mix = nn.Sequential(nn.SiLU(), Linear(width, width), nn.SiLU())
        self.hour_blocks = nn.Sequential(*(HourBlock(width) for _ in range(architecture.hour_blocks)))
        self.head = Linear(width, widths["head"])

    @torch.no_grad()
    def randomised(self) -> "Network":
        """With the weights that training from scratch starts from."""
        for layer in self.modules():
            if isinstance(layer, Linear):
                nn.Linear.reset_parameters(layer)
        self.clock.normal_(std=0.1)
        self.head.weight.mul_(0.1)
        self.head.bias.zero_()[: len(_FIRST_GATES)] = torch.tensor(_FIRST_GATES)
        self.attention_bias.weight.copy_(torch.tensor(_ATTENTION_BIAS))
        return self

    def freeze_all_but_the_last_layers(self) -> None:
        """Leaves trainable only the layers that work hour by hour, once the days and donors have been weighed."""
        self.requires_grad_(False)
        of_the_hours = (self.to_all_hours, self.to_each_hour, self.clock, self.hour_input, self.hour_mix)
        for part in (*of_the_hours, self.hour_blocks, self.head):
            part.requires_grad_(True)

    def hidden_matrices(self) -> list[Tensor]:
        last = (self.head, self.attention, self.attention_bias, self.memory.logits, self.donors.logits)
        return [layer.weight for layer in self.modules() if isinstance(layer, Linear) and layer not in last]

    def forward(self, windows: Windows) -> Tensor:
        """[B, 24, quantiles + 1] on the windows' scale, the mean last."""
        hidden, baselines = self.encode(windows)
        return decode(self.head(hidden), baselines)

    def encode(self, w: Windows) -> tuple[Tensor, Tensor]:
        """Each hour's features, [B, 24, width], and the `BASELINES` that `decode` builds on."""

        def read(layer: str, features: Features, dim: int = -1) -> Tensor:
            return join(self.layouts[layer], features, dim)

        # A token for each recent day.
        by_day, settings = day_loads(w), day_settings(w)
        present, donors_present = by_day["coverage"], by_day["donor_coverage"]  # [B, C]
        shares = (present / present.sum(-1, keepdim=True).clamp(min=0.1))[:, None]
        window, loads = window_features(w, shares), self.day_load(read("day_load", by_day))
        query = self.day_query(
            read("day_query", window | {"newest_day": loads[:, -1], "mean_day": (shares @ loads)[:, 0]})
        )
        tokens = self.day_mix(
            loads + self.day_setting(read("day_setting.0", settings)) + query[:, None]
        )  # [B, C, token]
        for block in self.day_blocks:
            tokens = block(tokens, shares)

        # Attention over them gives the base profile, and a summary of the window.
        likeness = torch.stack([settings[name] for name in self.layouts["attention_bias"]], dim=-1)
        logits = (self.attention(tokens) + self.attention_bias(likeness)).float().mT  # [B, heads, C]
        own_weights = (logits[:, :OWN_HEADS] + (present + 1e-9).log()[:, None]).softmax(-1)
        donor_day_weights = (logits[:, OWN_HEADS:] + (donors_present + 1e-9).log()[:, None]).softmax(-1)
        with full_precision(logits):
            profiles = recent_profiles(w, own_weights, donor_day_weights)
            by_donor, donor_features = offsets_by_donor(w, profiles, own_weights, donor_day_weights)
        attended = (torch.cat([own_weights[:, :1], donor_day_weights[:, :1]], dim=1) @ tokens).flatten(1)
        summary = self.summary(
            read("summary.1", window | profiles.daily | {"attended_days": attended, "newest_day": tokens[:, -1]})
        )

        # The summary picks among the older days and among the donors.
        memory_weights, memory = self.memory(read("memory.token", w.memory.day_features), summary, w.memory.present)
        donor_weights, donors = self.donors(read("donors.token", donor_features), summary, w.donors.usable)
        with full_precision(logits):
            hourly = profiles.hourly | memory_offsets(w, profiles.base, memory_weights)
            hourly |= donor_offsets(by_donor, donor_weights)

        # Each hour reads all of it.
        hourly["shapes"] = self.to_each_hour(summary).unflatten(1, (-1, 24))
        overall = read("to_all_hours", {"summary": summary, "attended_memory": memory, "attended_donors": donors})
        hours = self.hour_input(read("hour_input", hourly, dim=1).mT) + self.clock + self.to_all_hours(overall)[:, None]
        baselines = {
            "base": profiles.base,
            "profile_offsets": join(PROFILE_OFFSETS, hourly, dim=1),
            "recent_offsets": join(RECENT_OFFSETS, hourly, dim=1),
            "history_offsets": join(HISTORY_OFFSETS, hourly, dim=1),
            "scenario_spreads": join(SCENARIO_SPREADS, hourly, dim=1),
            "climatology": w.statistics.climatology,
            "newest": w.statistics.newest.expand(-1, -1, 24),
        }
        return self.hour_blocks(self.hour_mix(hours)), join(BASELINES, baselines, dim=1).mT  # [B, 24, ...]


def decode(outputs: Tensor, baselines: Tensor) -> Tensor:
    """The median is the base plus gated offsets, and the other quantiles lie positive gaps from it, so none can cross.

    These are blended with the hour's quantiles in the window, which suit a load as skewed as a home's, and with the
    newest value, which suits one that stands still. The mean follows from the quantiles and a skew of its own.
    """
    with full_precision(outputs):
        output, baseline = split(OUTPUTS, outputs.float()), split(BASELINES, baselines)
        gated = sum(
            (output[f"{kind}_gates"] * baseline[f"{kind}_offsets"]).sum(-1, keepdim=True)
            for kind in ("profile", "recent", "history")
        )
        above = torch.ones(len(LEVELS) - 1, len(LEVELS), device=outputs.device).triu(1)
        median = baseline["base"] + 0.3 * (output["shift"] + gated)
        scenario_gaps = (
            output["doubt_gaps"].abs().unflatten(-1, (len(SCENARIO_SPREADS), -1))
            * baseline["scenario_spreads"][..., None]
        )
        quantiles = median + (softplus(output["quantile_gaps"] - 2) + scenario_gaps.sum(-2)) @ (
            above - above[:, [MEDIAN]]
        )
        quantiles = quantiles.lerp(baseline["climatology"], (output["climatology_weight"] - 2).sigmoid())
        quantiles = quantiles.lerp(baseline["newest"], output["persistence_weight"].tanh())
        fixed = quantiles.detach()  # So that fitting the mean does not move the quantiles.
        mean = fixed @ fixed.new_tensor(_QUADRATURE)[:, None] + 0.2 * output["skew"] * (
            fixed[..., -1:] - fixed[..., :1]
        )
        return torch.cat([quantiles, mean], dim=-1)
