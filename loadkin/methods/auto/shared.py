"""Trains the model that the portfolio shares, and calibrates it on days that it has not yet seen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import cell_of, conformal_factors, conformity_scores
from loadkin.methods.auto.ahead import Ahead, working_ahead
from loadkin.methods.auto.network import Committee, Network
from loadkin.methods.auto.optimisers import AdamW, Muon
from loadkin.methods.auto.sampling import Examples
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.windows import Queries, Windows, cut, outcome
from loadkin.methods.protocol import Task, Weights
from loadkin.transfer.loop import Budget, Optimiser, Step, full_precision, pinball, seeded, tensors_of, train

_MIN_DAYS = 30  # Of all series together: a network has nothing to learn from fewer.
_PLENTY_OF_DAYS = 20_000  # With fewer, one network learns them by heart: several brief ones, with dropout, do better.
_STEPS_WITH_PLENTY = 1200
_STEPS_A_MEMBER = 700
_MIN_STEPS, _MAX_STEPS = 100, 3 * _STEPS_A_MEMBER
_STEPS_A_DAY = 0.47  # About 60 passes over the days, by all networks together.
_HELD_OUT_EVERY = 9  # Days. It shares no factor with 7, so that every weekday is held out in turn.
_RELEASE_AT = 0.85  # From this share of the training on, the held-out days are learnt from too.
_CALIBRATION_WINDOWS = 3000


@dataclass(frozen=True)
class Plan:
    members: int
    steps: int
    """Of each member."""
    batch_size: int
    dropout: float
    weight_decay: float

    @classmethod
    def of(cls, days: int, steps: int | None) -> "Plan":
        if days >= _PLENTY_OF_DAYS:
            return cls(1, steps or _STEPS_WITH_PLENTY, batch_size=256, dropout=0.0, weight_decay=0.1)
        steps = steps or int(np.clip(days * _STEPS_A_DAY, _MIN_STEPS, _MAX_STEPS))
        members = max(1, round(steps / _STEPS_A_MEMBER))
        return cls(members, steps // members, batch_size=128, dropout=0.15, weight_decay=0.4)


def fit_shared(task: Task) -> Weights:
    settings = task.settings.methods.auto
    tensors = Tensors.of(task.portfolio, task.device, settings.neighbours)
    usable = tensors.learnable_days()
    if usable.sum() < _MIN_DAYS:
        raise CannotServeError(f"the portfolio has under {_MIN_DAYS} days of readings in all to learn from")
    plan, rng = Plan.of(int(usable.sum()), settings.steps), np.random.default_rng(task.settings.seed)
    everything, errors = Examples.of(tensors, usable), HeldOutErrors([], [])
    # The root is a middle way between counting every series alike and counting it by how hard it is to forecast.
    typical = tensors.typical_error()
    importance = torch.as_tensor((typical * np.median(typical)) ** -0.5, device=task.device)
    dropout = plan.dropout if settings.dropout is None else settings.dropout
    learnt: dict[str, np.ndarray] = {}
    with seeded(task.settings.seed), working_ahead(task.device) as ahead:
        for member in range(plan.members):
            network = Network(settings.width, dropout).to(task.device)
            held = usable & ((np.arange(usable.shape[1])[::-1] + 1 + 2 * member) % _HELD_OUT_EVERY == 0)
            lesson = Lesson(network, plan.steps, task.horizon, rng, importance, errors, ahead, everything, everything)
            if held.any() and (usable & ~held).any():
                lesson.examples, lesson.held_out = Examples.of(tensors, usable & ~held), Examples.of(tensors, held)
            label = "Training auto" + f" (network {member + 1} of {plan.members})" * (plan.members > 1)
            optimisers = _optimisers(network, settings.learning_rate, plan.weight_decay, ahead)
            train(network, lesson.loss, optimisers, Budget(plan.steps, plan.batch_size), label=label)
            learnt |= {f"{member}.{name}": tensor for name, tensor in tensors_of(network).items()}
    facts = {"members": plan.members, "width": settings.width, "neighbours": settings.neighbours}
    responses = tensors.responses_in_kwh()
    learnt["responses"] = np.array(list(responses.values()), np.float32)
    return Weights(learnt, facts | {"stretch": errors.stretch().tolist(), "responders": list(responses)})


def load_shared(task: Task, shared: Weights) -> tuple[Tensors, Committee]:
    """From the model's own record, since it may have been trained under other settings than today's."""
    members = [Network(shared.metadata["width"]) for _ in range(shared.metadata["members"])]
    for number, member in enumerate(members):
        member.load_state_dict({name: torch.tensor(shared.tensors[f"{number}.{name}"]) for name in member.state_dict()})
        member.to(task.device).eval().requires_grad_(False)
    responses = dict(zip(map(tuple, shared.metadata["responders"]), shared.tensors["responses"], strict=True))
    return Tensors.of(task.portfolio, task.device, shared.metadata["neighbours"], responses), Committee(members)


@dataclass
class HeldOutErrors:
    needed: list[np.ndarray]
    cells: list[np.ndarray]

    def stretch(self) -> np.ndarray:
        return conformal_factors(np.concatenate([[], *self.needed]), np.concatenate([np.zeros(0, int), *self.cells]))


@dataclass(frozen=True)
class Batch:
    windows: Windows
    rows: Tensor
    actual: Tensor
    counts: Tensor

    @classmethod
    def of(cls, tensors: Tensors, queries: Queries) -> "Batch":
        with full_precision(tensors.load):
            windows = cut(tensors, queries)
        return cls(windows, queries.rows.flatten(), *outcome(tensors, queries, windows))


@dataclass
class Lesson:
    network: Network
    steps: int
    horizon: int
    rng: np.random.Generator
    importance: Tensor
    errors: HeldOutErrors
    ahead: Ahead[Batch]
    everything: Examples
    examples: Examples
    held_out: Examples | None = None
    coming: tuple[int, Callable[[], Batch]] | None = None
    """The next step's batch, and the size that it was drawn for."""

    def loss(self, step: Step) -> Tensor:
        if self._releases_at(step.number) and self.held_out:
            self._examine(self.held_out, step.batch_size)
            self.examples, self.held_out = self.everything, None
        _, ready = self.coming if self.coming and self.coming[0] == step.batch_size else self._order(step.batch_size)
        drawn_alike = step.number + 1 < self.steps and not self._releases_at(step.number + 1)
        self.coming, batch = self._order(step.batch_size) if drawn_alike else None, ready()
        daily = (pinball(self._forecast(batch), batch.actual) * batch.counts).mean(1) * self.importance[batch.rows]
        return daily.log1p().mean()  # So that a freak day does not drown a batch.

    def _releases_at(self, number: int) -> bool:
        return self.held_out is not None and number / self.steps >= _RELEASE_AT

    def _order(self, size: int) -> tuple[int, Callable[[], Batch]]:
        """Drawn here and now, so that the random numbers fall the same however many threads there are."""
        queries = self.examples.draw(self.rng, size, self.horizon)
        return size, self.ahead(partial(Batch.of, self.examples.tensors, queries))

    def _forecast(self, batch: Batch) -> Tensor:
        return batch.windows.unscaled(self.network(batch.windows))

    @torch.no_grad()
    def _examine(self, held_out: Examples, batch_size: int) -> None:
        self.network.eval()
        for _ in range(1 + min(_CALIBRATION_WINDOWS, 4 * len(held_out.rows)) // batch_size):
            batch = Batch.of(held_out.tensors, held_out.draw(self.rng, batch_size, self.horizon, hardships=False))
            quantiles, actual, counts = (
                one.cpu().numpy() for one in (self._forecast(batch), batch.actual, batch.counts)
            )
            self.errors.needed.append(conformity_scores(quantiles, actual)[counts])
            self.errors.cells.append(cells_of(batch.windows)[counts])
        self.network.train()


def cells_of(windows: Windows) -> np.ndarray:
    """[B, 24] the calibration cell of each hour, by its lead and the days of history that the network saw."""
    days_seen = (windows.seen.amax(-1) > 0).sum(-1, keepdim=True)
    return cell_of(windows.each(windows.lead).cpu().numpy(), days_seen.cpu().numpy())


def _optimisers(network: Network, rate: float, weight_decay: float, ahead: Ahead[Tensor]) -> list[Optimiser]:
    matrices = network.hidden_matrices()
    others = [parameter for parameter in network.parameters() if all(parameter is not m for m in matrices)]
    adam = AdamW(others, 0.75 * rate, (0.9, 0.98), eps=1e-8, weight_decay=0.01)
    return [Muon(matrices, rate, weight_decay, ahead), adam]
