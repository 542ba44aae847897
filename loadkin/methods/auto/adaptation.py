"""Adapts the shared network to many targets in one pass, through a few parameters for each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from loadkin.methods.auto.ahead import side_by_side
from loadkin.methods.auto.network import Committee, quantiles_of
from loadkin.methods.auto.optimisers import AdamW
from loadkin.methods.auto.sampling import queries_of
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.windows import cut, outcome
from loadkin.methods.protocol import Adapted, Task, Weights
from loadkin.schemas.table import SeriesKey
from loadkin.transfer.loop import Budget, Step, pinball, train
from loadkin.transfer.losses import squared_mmd

_OWN_DAYS = 24
_DONORS, _DAYS_A_DONOR = 4, 6
_DONOR_DAYS_WORTH = 8.0  # All the donors' days together count as this many of the target's own.
_STEPS = 12
_RATE = 0.04
_PULL = 1.5  # Of the parameters towards the shared network, in days of evidence.
_DOMAIN_WEIGHT = 0.02
_EVIDENCE_DAYS = 3  # With this many held-out days, half of the best share is granted.
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


class Adapters(nn.Module):
    """For each of T targets: a gain on each hidden feature, a bias on each output, and a shift for each hour."""

    def __init__(self, targets: int, head: nn.Linear) -> None:
        super().__init__()
        sizes = {"gain": head.in_features, "bias": head.out_features, "shift": 24}
        self.own = nn.ParameterDict({name: head.weight.new_zeros(targets, size) for name, size in sizes.items()})

    def forward(self, head: nn.Linear, hidden: Tensor, anchors: Tensor) -> Tensor:
        """[T, days, 24, width] to quantiles."""
        weights = head.weight.T * (1 + self.own["gain"][..., None])
        outputs = torch.baddbmm((head.bias + self.own["bias"])[:, None], hidden.flatten(1, 2), weights)
        return quantiles_of(outputs.unflatten(1, (-1, 24)), anchors) + 0.2 * self.own["shift"][:, None, :, None]

    def size(self) -> Tensor:
        return torch.stack([values.square().sum(1) for values in self.own.values()]).sum(0)


@dataclass(frozen=True)
class Evidence:
    """For each target, its own newest days and then its donors', as the frozen network sees them. [T, days, ...]"""

    hidden: Tensor
    anchors: Tensor
    actual: Tensor
    importance: Tensor
    """[T, days, 24] 0 for an hour that does not count."""
    age: Tensor
    """[T, days] days before the target's newest."""


def adapt_batch(task: Task, tensors: Tensors, network: Committee, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
    portfolio = task.portfolio
    learnable, ranked = tensors.learnable_days(), task.donors.sort_values("rank").groupby(["meter_id", "carrier"])
    ranking = {key: list(found.donor_id) for key, found in ranked}
    donors = {}
    for row in rows:
        keys = [(donor_id, portfolio.keys[row][1]) for donor_id in ranking.get(portfolio.keys[row], ())]
        donors[row] = [portfolio.rows[key] for key in keys if key in portfolio.rows][:_DONORS]
    pieces = side_by_side(task.device, lambda row: _evidence(tensors, network, learnable, row, donors[row]), rows)
    evidence = Evidence(*(torch.stack([getattr(piece, field.name) for piece in pieces]) for field in fields(Evidence)))

    own = (evidence.importance[:, :_OWN_DAYS].sum(-1) > 0).float()
    held = own * (own.cumsum(1) <= (own.sum(1, keepdim=True) / 3).ceil())  # The newest third.
    oldest_held = (evidence.age[:, :_OWN_DAYS] * held).amax(1, keepdim=True)
    allowed = [evidence.age > oldest_held, evidence.age >= 0]
    trial, final = side_by_side(task.device, partial(_fit, network.head, evidence), allowed)
    shares, gains = _weigh(network.head, evidence, trial, held)
    return {
        portfolio.keys[row]: Adapted(
            Weights({name: values[place].detach().cpu().numpy() for name, values in final.own.items()}),
            donors=tuple(portfolio.keys[donor][0] for donor in donors[row]),
            weight=float(shares[place]),
            gain_pct=float(gains[place]) if held[place].any() else None,
            held_out_days=int(held[place].sum()),
        )
        for place, row in enumerate(rows)
    }


def adapted_quantiles(head: nn.Linear, hidden: Tensor, anchors: Tensor, models: Sequence[Adapted | None]) -> Tensor:
    """[B, 24, quantiles]: for each window, its adapted model blended with the shared one by its weight."""
    shared = quantiles_of(head(hidden), anchors)
    if not any(models):
        return shared
    adapters = Adapters(len(models), head).requires_grad_(False)
    for name, values in adapters.own.items():
        blank = np.zeros(values.shape[1], np.float32)
        values.copy_(torch.as_tensor(np.stack([model.weights.tensors[name] if model else blank for model in models])))
    shares = shared.new_tensor([model.weight if model else 0.0 for model in models])
    return shared.lerp(adapters(head, hidden[:, None], anchors[:, None])[:, 0], shares[:, None, None])


def _evidence(tensors: Tensors, network: Committee, learnable: np.ndarray, row: int, donors: list[int]) -> Evidence:
    """A donor is shown no more history than the target has, so that it stands in for the target."""
    rows, days = np.full(_OWN_DAYS + _DONORS * _DAYS_A_DONOR, row), np.full(_OWN_DAYS + _DONORS * _DAYS_A_DONOR, -1)
    own = np.flatnonzero(learnable[row])[::-1][:_OWN_DAYS]
    days[: len(own)] = own
    for place, donor in enumerate(donors):
        theirs = np.flatnonzero(learnable[donor])[::-1][place : _DONORS * _DAYS_A_DONOR : _DONORS]
        start = _OWN_DAYS + place * _DAYS_A_DONOR
        rows[start : start + len(theirs)], days[start : start + len(theirs)] = donor, theirs
    real = days >= 0
    shown = int(np.clip(tensors.days.portfolio.history_days[row] + 3, 1, CONTEXT_DAYS))
    picked = real if real.any() else np.arange(len(real)) == 0
    day = np.maximum(days[picked], CONTEXT_DAYS)
    queries = queries_of(tensors, rows[picked, None], day * 24, day, shown)
    windows = cut(tensors, queries)
    hidden, anchors = network.encode(windows)
    actual, counts = outcome(tensors, queries, windows)
    actual = (actual - windows.centre[:, None]) / windows.scale[:, None]
    error = pinball(quantiles_of(network.head(hidden), anchors), actual) * counts
    importance = counts * torch.as_tensor(real[picked, None], device=counts.device) / (error.mean() + 1e-3)
    age = hidden.new_tensor((own[0] if len(own) else days.max()) - days[picked])

    def padded(values: Tensor) -> Tensor:
        whole = values.new_zeros(len(real), *values.shape[1:])
        whole[torch.as_tensor(picked)] = values
        return whole

    return Evidence(*map(padded, (hidden, anchors, actual, importance, age)))


def _fit(head: nn.Linear, evidence: Evidence, allowed: Tensor) -> Adapters:
    adapters = Adapters(len(allowed), head)
    counted = (evidence.importance.sum(-1) > 0) & allowed
    own, theirs = counted[:, :_OWN_DAYS].float(), counted[:, _OWN_DAYS:].float()
    worth = torch.cat([own, theirs * _DONOR_DAYS_WORTH / theirs.shape[1]], dim=1)  # [T, days]
    both = (own.sum(1) > 0) & (theirs.sum(1) > 0)
    daily = evidence.hidden.mean(2)
    domains = [_filled(part, present) for part, present in zip(daily.split(_OWN_DAYS, 1), (own, theirs), strict=True)]

    def loss(step: Step) -> Tensor:
        errors = pinball(adapters(head, evidence.hidden, evidence.anchors), evidence.actual) * evidence.importance
        gain = 1 + adapters.own["gain"][:, None]
        gap = torch.vmap(squared_mmd)(domains[1] * gain, domains[0] * gain) * both
        return (errors.mean(2) * worth).sum() + (_DOMAIN_WEIGHT * worth.sum(1) * gap + _PULL * adapters.size()).sum()

    # Adam scales each parameter by itself and nothing is clipped, so no target feels the others.
    budget = Budget(_STEPS, len(allowed), lambda progress: 1 - progress, max_gradient_norm=None)
    train(adapters, loss, [AdamW(adapters.parameters(), _RATE, (0.7, 0.95), eps=1e-3, weight_decay=0.0)], budget)
    return adapters


def _filled(features: Tensor, present: Tensor) -> Tensor:
    """Repeats the days that are present over the places of those that are not."""
    order = present.argsort(dim=1, descending=True, stable=True)
    turns = torch.arange(present.shape[1], device=present.device) % present.sum(1, keepdim=True).clamp(min=1).long()
    return features.take_along_dim(order.gather(1, turns)[..., None], dim=1)


@torch.no_grad()
def _weigh(head: nn.Linear, evidence: Evidence, trial: Adapters, held: Tensor) -> tuple[Tensor, Tensor]:
    """The share that each adapted model has earned on the held-out days, and its gain there in per cent."""
    hidden, anchors, actual, importance = (
        values[:, :_OWN_DAYS] for values in (evidence.hidden, evidence.anchors, evidence.actual, evidence.importance)
    )
    shared, adapted = quantiles_of(head(hidden), anchors), trial(head, hidden, anchors)
    importance = importance * held[..., None]
    losses = torch.stack([(pinball(shared.lerp(adapted, share), actual) * importance).sum((1, 2)) for share in _SHARES])
    days = held.sum(1)
    shares = losses.new_tensor(_SHARES)[losses.argmin(0)] * days / (days + _EVIDENCE_DAYS)
    return shares, 100 * (losses[0] - losses[-1]) / losses[0].clamp(min=1e-9)
