"""The one training loop."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from loadkin.errors import CannotServeError
from loadkin.quantiles import LEVELS

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_REPORTS = 15
_SMALLEST_BATCH = 4


class Optimiser(Protocol):
    param_groups: list[dict[str, Any]]

    def step(self) -> object: ...


@dataclass(frozen=True)
class Step:
    number: int
    progress: float
    """The share of training that is done, from 0 towards 1."""
    batch_size: int
    """The budget's batch size, or a smaller one once the device has run out of memory."""


def warm_then_decay(progress: float) -> float:
    return min(0.05 + progress / 0.05, 1.0, (1 - progress) / 0.7)


@dataclass(frozen=True)
class Budget:
    steps: int
    batch_size: int
    schedule: Callable[[float], float] = warm_then_decay
    """A function from progress to a factor on the optimiser's learning rates."""
    max_gradient_norm: float | None = 1.0
    validate_every: int = 50
    patience: int | None = None
    """Stop after this many validations without a new best."""
    bfloat16: bool = False
    """Whether to use mixed precision on a CPU too. It is far slower on a processor that lacks the instructions."""


def train(
    network: nn.Module,
    loss_of: Callable[[Step], Tensor],
    optimisers: Iterable[Optimiser],
    budget: Budget,
    *,
    validate: Callable[[], float] | None = None,
    label: str = "Training",
) -> None:
    """Minimises `loss_of`, which draws its own batch. With `validate`, the best weights seen are kept."""
    optimisers = list(optimisers)
    rates = [(group, group["lr"]) for optimiser in optimisers for group in optimiser.param_groups]
    device = next(network.parameters()).device
    mixed_precision = budget.bfloat16 or has_mixed_precision(device)
    batch_size, reported = budget.batch_size, time.monotonic()
    best, best_weights, since_best = np.inf, None, 0
    for number in range(budget.steps):
        progress = number / budget.steps
        for group, rate in rates:
            group["lr"] = rate * budget.schedule(progress)
        network.train()
        batch_size = _backward(network, loss_of, Step(number, progress, batch_size), device, mixed_precision)
        if budget.max_gradient_norm:
            nn.utils.clip_grad_norm_(network.parameters(), budget.max_gradient_norm)
        for optimiser in optimisers:
            optimiser.step()
        if validate and ((number + 1) % budget.validate_every == 0 or number + 1 == budget.steps):
            network.eval()
            with torch.no_grad():
                score = validate()
            since_best += 1
            if score < best:
                best, since_best = score, 0
                best_weights = {name: tensor.clone() for name, tensor in network.state_dict().items()}
            if budget.patience and since_best >= budget.patience:
                break
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
            log.info("%s: training step %d of %d", label, number + 1, budget.steps)
            reported = time.monotonic()
    if best_weights:
        network.load_state_dict(best_weights)
    network.eval()


def _backward(
    network: nn.Module, loss_of: Callable[[Step], Tensor], step: Step, device: torch.device, mixed_precision: bool
) -> int:
    """Leaves the gradients in the network, and gives the batch size that fitted in memory."""
    while True:
        network.zero_grad(set_to_none=True)
        try:
            with torch.autocast(device.type, torch.bfloat16, enabled=mixed_precision):
                loss = loss_of(step)
            loss.backward()
            return step.batch_size
        except RuntimeError as error:  # MPS has no error class of its own for this.
            if "out of memory" not in str(error).lower():
                raise
            if step.batch_size <= _SMALLEST_BATCH:
                raise CannotServeError(f"{device} ran out of memory even on a batch of {step.batch_size}") from error
        step = Step(step.number, step.progress, step.batch_size // 2)
        log.warning("%s ran out of memory; going on with batches of %d", device, step.batch_size)


def pinball(quantiles: Tensor, actual: Tensor) -> Tensor:
    """Returns the mean pinball loss over the last axis of `quantiles`."""
    error = actual[..., None] - quantiles
    return (error * (error.new_tensor(LEVELS) - (error < 0).to(error.dtype))).mean(-1)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Returns a context for sums and differences of loads, which do not survive bfloat16."""
    return (
        torch.autocast(like.device.type, enabled=False)
        if torch.is_autocast_enabled(like.device.type)
        else nullcontext()
    )


def has_mixed_precision(device: torch.device) -> bool:
    """Only bfloat16 is used: it has the range of float32, so the loss needs no scaling."""
    return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Makes initial weights, dropout and batches repeatable, and leaves the CPU's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def tensors_of(network: nn.Module) -> dict[str, np.ndarray]:
    tensors = {name: tensor.detach().cpu().numpy().copy() for name, tensor in network.state_dict().items()}
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise CannotServeError("training gave weights that are not finite")
    return tensors
