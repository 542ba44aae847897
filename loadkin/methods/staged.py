"""A method whose shared model is reached in transfer stages, each of which can be measured."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loadkin.methods.protocol import Method, Task, Weights


@dataclass(frozen=True)
class TransferStage:
    name: str
    share: float | tuple[float, ...]
    """The stage's share of the forecast, or its share for each class of history; 0 if it does not serve."""
    note: str | None = None
    model: Weights | None = None
    """The weights after this stage and those before it; None if it is not to be measured."""


class StagedMethod(Method):
    adapting_days: int
    """How many of a target's newest days `adapt` learns from."""

    @abstractmethod
    def transfer_stages(self, shared: Weights) -> list[TransferStage]:
        """Returns the transfer stages in the order in which they were taken."""

    @abstractmethod
    def forecast_stages(self, task: Task, models: Sequence[Weights], rows: Sequence[int]) -> np.ndarray:
        """[rows, models, horizon, quantiles] by the models of one call of `transfer_stages`. They share inputs."""
