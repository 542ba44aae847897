"""Particle swarms as an Optuna sampler: plain PSO, and the dynamic multi-swarm PSO of Liu et al. (2026)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

Range = FloatDistribution | IntDistribution

# These are Liu's.
PARTICLES = 20
_FIRST_INERTIA, _LAST_INERTIA = 0.9, 0.4
_ACCELERATION = 2.0
_REGROUP_EVERY = 10

# Liu is silent on these.
SMALL_SWARM = 4  # Twenty particles make five equal swarms.
_TOP_SPEED = 0.2  # Of a range, in a generation. With this acceleration and no limit, particles fly from wall to wall.


class SwarmSampler(BaseSampler):
    """Trial n is particle n % particles in generation n // particles. Tell a generation before asking for the next.

    Each particle is drawn to its own best place and to the best of its swarm. One swarm of all is plain PSO.
    """

    def __init__(
        self, space: Mapping[str, Range], *, swarm_size: int, generations: int, seed: int, particles: int = PARTICLES
    ) -> None:
        self._space, self._swarm_size, self._generations = dict(space), swarm_size, generations
        self._random = np.random.default_rng(seed)
        self._generation = 0
        self.position = self._random.random((particles, len(space)))  # In the unit cube.
        self.swarm = np.zeros(particles, int)
        self._velocity = self._random.uniform(-_TOP_SPEED, _TOP_SPEED, self.position.shape)
        self._best_position = self.position.copy()
        self._best_loss = np.full(particles, np.inf)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return dict(self._space)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        generation, particle = divmod(trial.number, len(self.position))
        if generation > self._generation:
            self._move()
        places = zip(self._space.items(), self.position[particle], strict=True)
        return {name: _value_at(span, float(share)) for (name, span), share in places}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        raise ValueError(f"{param_name} is not in the space that the swarm was given")

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        particle = trial.number % len(self.position)
        if values and values[0] < self._best_loss[particle]:
            self._best_loss[particle] = values[0]
            self._best_position[particle] = self.position[particle]

    def _move(self) -> None:
        """Liu's equations 7 and 6."""
        if self._generation % _REGROUP_EVERY == 0:
            self.swarm = self._random.permutation(len(self.position)) // self._swarm_size
        same_swarm = self.swarm[:, None] == self.swarm  # [particle, particle]
        rank = self._best_loss.argsort(kind="stable").argsort()
        leader = np.where(same_swarm, rank, len(rank)).argmin(axis=1)
        inertia = np.interp(self._generation, [0, max(1, self._generations - 2)], [_FIRST_INERTIA, _LAST_INERTIA])
        personal_pull, swarm_pull = _ACCELERATION * self._random.random((2, *self.position.shape))
        velocity = (
            inertia * self._velocity
            + personal_pull * (self._best_position - self.position)
            + swarm_pull * (self._best_position[leader] - self.position)
        )
        moved = (self.position + velocity.clip(-_TOP_SPEED, _TOP_SPEED)).clip(0, 1)
        self._velocity, self.position = moved - self.position, moved
        self._generation += 1


def _value_at(span: Range, share: float) -> float | int:
    whole = isinstance(span, IntDistribution)
    # Half a step beyond each end, so that the ends are rounded to as often as the whole numbers between them.
    low, high = (span.low - 0.5, span.high + 0.5) if whole else (span.low, span.high)
    value = low * math.exp(share * math.log(high / low)) if span.log else low + share * (high - low)
    return min(max(round(value) if whole else value, span.low), span.high)
