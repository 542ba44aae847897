"""Trains on the portfolio alone, without the starter, and calibrates on days that have not yet been learnt from."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import conformal_factors
from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.checkpoints import weights_of
from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.holdout import HeldOutWindows
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.sampling import Augmentation, Sampler, favouring_the_newest
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.trainer import Batch, fit_network
from loadkin.methods.protocol import Task, Weights
from loadkin.transfer.loop import Budget, seeded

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


def train_from_scratch(task: Task, tensors: Tensors, why: str) -> Weights:
    settings, usable = task.settings.methods.auto, tensors.learnable_days()
    if usable.sum() < _MIN_DAYS:
        raise CannotServeError(f"the portfolio has under {_MIN_DAYS} days of readings in all to learn from")
    if settings.steps == 0:
        raise CannotServeError(f"steps = 0 is set, and there is no starter to serve as it is, since {why}")
    plan, rng = Plan.of(int(usable.sum()), settings.steps), np.random.default_rng(task.settings.seed)
    weights, architecture = favouring_the_newest(usable), Architecture.small(settings.width)
    everything, members = Sampler.of(tensors, weights), []
    conformity = [(np.zeros(0), np.zeros(0, int))]

    def train(network: Network, held: np.ndarray, label: str) -> None:
        def samplers() -> Iterator[Sampler]:
            if held.any() and (usable & ~held).any():
                yield from repeat(everything.among(weights * ~held), int(_RELEASE_AT * plan.steps))
                holdout = HeldOutWindows.draw(
                    everything.among(held), rng, _CALIBRATION_WINDOWS, task.horizon, architecture
                )
                conformity.append(holdout.conformity(holdout.forecasts(network)))
                network.train()
            yield from repeat(everything)

        def draw(size: int) -> Batch:
            sampler = next(source)
            return Batch.of(sampler, sampler.draw(rng, size, task.horizon, Augmentation()), architecture)

        source, budget = samplers(), Budget(plan.steps, plan.batch_size)
        fit_network(
            network, draw, budget, learning_rate=settings.learning_rate, weight_decay=plan.weight_decay, label=label
        )

    with seeded(task.settings.seed):
        for member in range(plan.members):
            members.append(
                Network(architecture, plan.dropout if settings.dropout is None else settings.dropout).randomised()
            )
            held = usable & ((np.arange(usable.shape[1])[::-1] + 1 + 2 * member) % _HELD_OUT_EVERY == 0)
            label = "Training auto" + f" (network {member + 1} of {plan.members})" * (plan.members > 1)
            train(members[-1].to(task.device), held, label)
    scales = conformal_factors(*map(np.concatenate, zip(*conformity, strict=True)))
    return weights_of(Ensemble(members, scales), neighbours=settings.neighbours, from_nothing=why)
