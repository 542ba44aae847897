"""Trains a network on drawn windows, be it from scratch or from the starter."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.optimisers import AdamW, Muon
from loadkin.methods.auto.sampling import Sampler
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.auto.windows import Windows, labels, make_windows
from loadkin.transfer.loop import Budget, Step, full_precision, pinball, train

_MEAN_WEIGHT = 0.05
_MEAN_OUTLIER = 8.0  # In widths of the 90% interval. Only beyond it does a spike pull the mean less than it should.


@dataclass(frozen=True)
class Batch:
    windows: Windows
    actual: Tensor
    """[B, 24]"""
    counts: Tensor
    """[B, 24] the hours that can be learnt from."""
    typical_error: Tensor
    """[B, 1]"""

    @classmethod
    def of(cls, sampler: Sampler, index: WindowIndex, architecture: Architecture) -> "Batch":
        tensors, typical_error = sampler.tensors, sampler.typical_error[index.rows, index.day, None]
        with full_precision(tensors.load):
            windows = make_windows(tensors, index, architecture)
        return cls(windows, *labels(tensors, index, windows), typical_error)

    def losses(self, forecast: Tensor) -> Tensor:
        """[B] each day's pinball loss over the series' typical error, so that every series counts alike."""
        return (pinball(forecast[..., :-1], self.actual) * self.counts / self.typical_error).mean(1)

    def objective(self, forecast: Tensor) -> Tensor:
        width = (forecast[..., -2] - forecast[..., 0]).detach() + self.typical_error
        errors = (forecast[..., -1] - self.actual) / width * self.counts
        of_the_mean = huber_loss(errors, torch.zeros_like(errors), delta=_MEAN_OUTLIER)
        # The logarithm keeps a freak day from drowning a batch.
        return 2 * (self.losses(forecast) / 2).log1p().mean() + _MEAN_WEIGHT * of_the_mean


def fit_network(
    network: Network,
    draw: Callable[[int], Batch],
    budget: Budget,
    *,
    learning_rate: float,
    weight_decay: float,
    label: str,
    momentum: float = 0.9,
) -> None:
    """`draw` makes a batch of a given size."""

    def loss(step: Step) -> Tensor:
        batch = draw(step.batch_size)
        return batch.objective(batch.windows.unscaled(network(batch.windows)))

    matrices = [matrix for matrix in network.hidden_matrices() if matrix.requires_grad]
    trained = (parameter for parameter in network.parameters() if parameter.requires_grad)
    others = [parameter for parameter in trained if all(parameter is not matrix for matrix in matrices)]
    adam = AdamW(others, 0.75 * learning_rate, (0.9, 0.98), eps=1e-8, weight_decay=weight_decay / 10)
    muon = Muon(matrices, learning_rate, weight_decay, budget.bfloat16, momentum)
    train(network, loss, [muon, adam], budget, label=label)
