"""Trains a network on drawn windows, be it from nothing or from the starter."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from loadkin.methods.auto.network import Architecture, Network
from loadkin.methods.auto.optimisers import AdamW, Muon
from loadkin.methods.auto.prefetch import second_thread
from loadkin.methods.auto.sampling import Sampler
from loadkin.methods.auto.windows import Queries, Windows, outcome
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
    def of(cls, sampler: Sampler, queries: Queries, architecture: Architecture) -> "Batch":
        tensors, typical_error = sampler.tensors, sampler.typical_error[queries.rows, queries.day, None]
        with full_precision(tensors.load):
            windows = architecture.cut(tensors, queries)
        return cls(windows, *outcome(tensors, queries, windows), typical_error)

    def losses(self, forecast: Tensor) -> Tensor:
        """[B] each day's pinball loss over the series' typical error, so that every series counts alike."""
        return (pinball(forecast[..., :-1], self.actual) * self.counts / self.typical_error).mean(1)

    def objective(self, forecast: Tensor) -> Tensor:
        width = (forecast[..., -2] - forecast[..., 0]).detach() + self.typical_error
        misses = (forecast[..., -1] - self.actual) / width * self.counts
        of_the_mean = huber_loss(misses, torch.zeros_like(misses), delta=_MEAN_OUTLIER)
        # The logarithm keeps a freak day from drowning a batch.
        return 2 * (self.losses(forecast) / 2).log1p().mean() + _MEAN_WEIGHT * of_the_mean


def fit_network(
    network: Network,
    draw: Callable[[int], Callable[[], Batch]],
    budget: Budget,
    *,
    learning_rate: float,
    weight_decay: float,
    label: str,
) -> None:
    """`draw` takes a batch size, makes every random choice, and gives the function that cuts the batch.

    So the random numbers fall the same whether or not a second thread does the cutting.
    """
    matrices = network.hidden_matrices()
    others = [parameter for parameter in network.parameters() if all(parameter is not m for m in matrices)]
    with second_thread(network.clock.device.type) as submit:
        prefetched: dict[int, Callable[[], Batch]] = {}

        def loss(step: Step) -> Tensor:
            ready = prefetched.pop(step.batch_size, None) or submit(draw(step.batch_size))
            prefetched[step.batch_size] = submit(draw(step.batch_size))
            batch = ready()
            return batch.objective(batch.windows.unscaled(network(batch.windows)))

        adam = AdamW(others, 0.75 * learning_rate, (0.9, 0.98), eps=1e-8, weight_decay=weight_decay / 10)
        train(network, loss, [Muon(matrices, learning_rate, weight_decay, submit), adam], budget, label=label)
