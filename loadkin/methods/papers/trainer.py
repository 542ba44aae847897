"""The phases in which the papers train, each a use of the one loop."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from loadkin.methods.papers.network import PaperNetwork, errors
from loadkin.methods.papers.windows import Domain, PaperWindows
from loadkin.settings.papers import PaperMethodSettings
from loadkin.transfer.loop import Budget, Step, train
from loadkin.transfer.losses import domain_loss
from loadkin.transfer.reversal import ramp

S = TypeVar("S", bound=PaperMethodSettings)

FINE_TUNING_SHARE = 0.2
"""The share of the training steps for fine-tuning on the target after the transfer. No paper gives the split."""
_FINE_TUNING_RATE = 0.3  # Of the learning rate, so that fine-tuning does not undo the transfer.
_VALIDATION_WINDOWS = 256
_LEAST_SHARE_OF_A_BATCH = 1 / 8  # So that a domain loss has a sample of each domain to compare.


@dataclass(frozen=True)
class Trainer(Generic[S]):
    """Trains a network on a target and its sources, within a budget of steps."""

    target: Domain
    held_out: Domain
    """The target again, with the other hours as labels. They choose the weights that are kept."""
    sources: Sequence[Domain]
    settings: S
    budget: Budget
    label: str

    def transfer(
        self,
        network: PaperNetwork,
        share: float,
        *,
        classifier: nn.Module | None = None,
        blended: bool = True,
        forcing: Callable[[float], float] = lambda progress: 0.0,
    ) -> None:
        """Trains on both domains under the domain loss.

        With the loss `none` it trains on the sources alone, and with no source on the target alone.
        """
        between = domain_loss(self.settings.domain_loss, network.feature_width, classifier)

        def alone(step: Step) -> Tensor:
            windows = (self._source(step) if self.sources else self.target).draw(step.batch_size)
            return errors(network(replace(windows, forcing=forcing(step.progress)))[0], windows.actual).mean()

        def together(step: Step) -> Tensor:
            windows, sources = self.draw_both(step, blended)
            forecast, features = network(replace(windows, forcing=forcing(step.progress)))
            strength = self.settings.domain_weight * ramp(step.progress)
            # Unblended, the loss is the sum of the two domains' means.
            forecasting = errors(forecast, windows.actual).mean() * (1 if blended else 2)
            loss: Tensor = forecasting + between(features[:sources], features[sources:], strength)
            return loss

        joint = self.sources and self.settings.domain_loss != "none"
        self.run(network, together if joint else alone, share, adversary=between)

    def fine_tune(self, network: PaperNetwork, share: float, parts: Sequence[nn.Module] = ()) -> None:
        """Fine-tunes on the target alone, with all but `parts` frozen.

        It is undone if the held-out hours gained nothing.
        """

        def loss_of(step: Step) -> Tensor:
            windows = self.target.draw(step.batch_size)
            return errors(network(windows)[0], windows.actual).mean()

        score_before, weights_before = self.score(network), deepcopy(network.state_dict())
        with _frozen_but(network, parts or [network]):
            self.run(network, loss_of, share, rate=_FINE_TUNING_RATE)
        if not self.score(network) < score_before:
            network.load_state_dict(weights_before)

    def run(
        self,
        network: PaperNetwork,
        loss_of: Callable[[Step], Tensor],
        share: float = 1.0,
        *,
        adversary: nn.Module | None = None,
        rate: float = 1.0,
    ) -> None:
        """Spends a share of the budget on a loss."""
        modules = nn.ModuleList([network, adversary or nn.Identity()]).to(self.target.inputs.device)
        learning = [parameter for parameter in modules.parameters() if parameter.requires_grad]
        optimiser = torch.optim.Adam(learning, rate * self.settings.learning_rate, fused=True)
        budget = replace(self.budget, steps=max(round(share * self.budget.steps), 1))
        with _denormals_flushed():
            train(modules, loss_of, [optimiser], budget, validate=lambda: self.score(network), label=self.label)

    def draw_both(self, step: Step, blended: bool) -> tuple[PaperWindows, int]:
        """Draws source windows and then the target's, and also returns how many are the source's.

        If `blended`, one batch holds the two in proportion to their data. Else each has a batch of its own.
        """
        source = self._source(step)
        from_source = from_target = step.batch_size
        if blended:
            share = len(self.target.origins) / (len(self.target.origins) + len(source.origins))
            share = min(max(share, _LEAST_SHARE_OF_A_BATCH), 1 - _LEAST_SHARE_OF_A_BATCH)
            from_target = min(max(round(share * step.batch_size), 2), step.batch_size - 2)
            from_source -= from_target
        return source.draw(from_source) + self.target.draw(from_target), from_source

    @torch.no_grad()
    def score(self, network: PaperNetwork) -> float:
        windows = self.held_out.windows_at(self.held_out.sample(_VALIDATION_WINDOWS))
        return float(errors(network.eval()(windows)[0], windows.actual).mean())

    def _source(self, step: Step) -> Domain:
        return self.sources[step.number % len(self.sources)]


@contextmanager
def _frozen_but(network: nn.Module, parts: Sequence[nn.Module]) -> Iterator[None]:
    network.requires_grad_(False)
    for part in parts:
        part.requires_grad_(True)
    try:
        yield
    finally:
        network.requires_grad_(True)


@contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Gradients that fade through a recurrence become denormal numbers, which slow a CPU severalfold."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
