"""Adapts the shared model to targets, through a correction to its last layer for each.

The network already reads a target's last four weeks, and adapting to those alone gains nothing. So a younger target
is passed over at no cost, and an older one is adapted to its last twelve weeks and to recent days of its donors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from loadkin.features.portfolio import NO_DONOR
from loadkin.methods.auto.ensemble import Encoded, Ensemble
from loadkin.methods.auto.optimisers import AdamW
from loadkin.methods.auto.prefetch import second_thread
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.windows import Queries, outcome
from loadkin.methods.protocol import Adapted, Weights
from loadkin.transfer.loop import Budget, Step, pinball, train

MIN_DAYS, OWN_DAYS = 35, 84

_PARAMETERS = ("weight", "bias", "shift")
_HELD_OUT_DAYS = 14
_DONORS, _DAYS_A_DONOR = 4, 4
_DONOR_DAY_WEIGHT = 0.5
_TRIAL_STEPS, _FINAL_STEPS = 10, 4
_RATE = 0.06
_PENALTY = 0.3  # On the size of the correction, in days of evidence.
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_SHARE_GRANTED = 0.7  # The best share on two weeks is partly luck.


class Adapter(nn.Module):
    """A linear layer beside the network's last, and a shift for each clock hour. It starts out changing nothing."""

    def __init__(self, encoded: Encoded) -> None:
        super().__init__()
        width, outputs = encoded.hidden.shape[-1], encoded.outputs.shape[-1]
        self.weight, self.bias, self.shift = (
            nn.Parameter(encoded.hidden.new_zeros(size)) for size in ((width, outputs), (outputs,), (24,))
        )

    def forward(self, encoded: Encoded) -> Tensor:
        return _corrected(encoded, self.weight, self.bias, self.shift)


@dataclass(frozen=True)
class Evidence:
    """Days as the frozen network sees them, on their windows' scale."""

    encoded: Encoded
    actual: Tensor
    """[days, 24]"""
    importance: Tensor
    """[days, 24] 0 for an hour that does not count."""

    def loss(self, forecast: Tensor) -> Tensor:
        return (pinball(forecast[..., :-1], self.actual) * self.importance).mean(1).sum()


def adapt(tensors: Tensors, ensemble: Ensemble, rows: Sequence[int], meter_ids: Sequence[str]) -> list[Adapted]:
    learnable, donors = tensors.learnable_days(), tensors.donors[:, :_DONORS].cpu().numpy()

    def adapt_one(row: int) -> Adapted:
        days, own = np.flatnonzero(learnable[row])[-OWN_DAYS:], donors[row][donors[row] != NO_DONOR]
        if len(days) < MIN_DAYS:
            return Adapted(Weights(), weight=0.0)
        earlier, held = days[:-_HELD_OUT_DAYS], days[-_HELD_OUT_DAYS:]
        cells = [(row, day) for day in earlier]
        for place, donor in enumerate(own):  # Nothing of the held-out days, which the donors lived through too.
            theirs = np.flatnonzero(learnable[donor, : held[0]])[::-1][place::_DONORS][:_DAYS_A_DONOR]
            cells += [(donor, day) for day in theirs]
        learnt, unseen = _evidence(tensors, ensemble, row, np.array([*cells, *((row, day) for day in held)]))
        adapter = Adapter(learnt.encoded)
        _fit(adapter, [learnt], _TRIAL_STEPS, _RATE)
        share, gain_pct = _earned_share(adapter, unseen)
        if share:
            _fit(adapter, [learnt, unseen], _FINAL_STEPS, _RATE / 2)
        kept = {name: values.cpu().numpy() for name, values in adapter.state_dict().items()} if share else {}
        return Adapted(Weights(kept), tuple(meter_ids[donor] for donor in own), share, gain_pct, len(held))

    with second_thread(tensors.load.device.type) as submit:
        later = submit(lambda: [adapt_one(row) for row in rows[1::2]])
        adapted = dict(zip([*rows[::2], *rows[1::2]], [*map(adapt_one, rows[::2]), *later()], strict=True))
    return [adapted[row] for row in rows]


@torch.no_grad()
def adapted_forecast(encoded: Encoded, models: Sequence[Adapted | None]) -> Tensor:
    """[B, 24, quantiles + 1] for each window, its adapted model blended with the shared one by its weight."""
    forecast = encoded.forecast()
    # Release 0.1 adapted other parameters. Its targets do without until they are adapted again.
    own = {at: model for at, model in enumerate(models) if model and model.weights.tensors.keys() == set(_PARAMETERS)}
    if own:
        places = torch.tensor(list(own), device=forecast.device)
        weight, bias, shift = (
            forecast.new_tensor(np.stack([model.weights.tensors[name] for model in own.values()]))
            for name in _PARAMETERS
        )
        shares = forecast.new_tensor([model.weight for model in own.values()])[:, None, None]
        forecast[places] = forecast[places].lerp(_corrected(encoded[places], weight, bias[:, None], shift), shares)
    return forecast


def _corrected(encoded: Encoded, weight: Tensor, bias: Tensor, shift: Tensor) -> Tensor:
    return encoded.forecast(encoded.hidden @ (0.1 * weight) + bias) + 0.2 * shift[..., None]


def _evidence(tensors: Tensors, ensemble: Ensemble, target: int, cells: np.ndarray) -> tuple[Evidence, Evidence]:
    """Of these pairs of row and day: those to learn from, and the last ones, which are held out."""
    rows, days = cells.T.copy()
    queries = Queries.of(tensors, rows, days * 24, days)
    windows = ensemble.cut(tensors, queries)
    encoded, (actual, counts) = ensemble.encode(windows), outcome(tensors, queries, windows)
    actual = (actual - windows.centre[:, None]) / windows.scale[:, None]
    # Each series' errors count in kWh, over its own mean error.
    importance = counts * windows.scale[:, None]
    errors = pinball(encoded.forecast()[..., :-1], actual) * importance
    for row in np.unique(rows):
        own = queries.rows == row
        importance[own] *= (1 if row == target else _DONOR_DAY_WEIGHT) / (errors[own].mean() + 1e-4)
    learnt, unseen = (
        Evidence(encoded[part], actual[part], importance[part])
        for part in (slice(-_HELD_OUT_DAYS), slice(-_HELD_OUT_DAYS, None))
    )
    return learnt, unseen


def _fit(adapter: Adapter, evidence: list[Evidence], steps: int, rate: float) -> None:
    def loss(step: Step) -> Tensor:
        size = sum(values.square().sum() for values in adapter.parameters())
        return torch.stack([days.loss(adapter(days.encoded)) for days in evidence]).sum() + _PENALTY * size

    optimiser = AdamW(adapter.parameters(), rate, (0.7, 0.95), eps=1e-3, weight_decay=0.0)
    train(adapter, loss, [optimiser], Budget(steps, 1, lambda progress: 1 - progress, max_gradient_norm=None))


@torch.no_grad()
def _earned_share(adapter: Adapter, unseen: Evidence) -> tuple[float, float]:
    """The share that the adapted model has earned on the held-out days, and the per cent that it gains there.

    The gain is at that share, or for a model that has earned none, by itself.
    """
    shared, adapted = unseen.encoded.forecast(), adapter(unseen.encoded)

    def loss(share: float) -> float:
        return float(unseen.loss(shared.lerp(adapted, share)))

    share = _SHARE_GRANTED * min(_SHARES, key=loss)
    return share, 100 * (loss(0) - loss(share or 1)) / max(loss(0), 1e-9)
