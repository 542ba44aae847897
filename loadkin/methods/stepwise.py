"""A method whose shared model is reached in transfer stages, each of which can be measured."""

from abc import abstractmethod
from dataclasses import dataclass

from loadkin.methods.protocol import Method, Weights


@dataclass(frozen=True)
class TransferStep:
    name: str
    share: float | tuple[float, ...]
    """How much of it the forecast has, or that by class of history; 0 if it does not serve."""
    note: str | None = None
    model: tuple[Method, Weights] | None = None
    """What forecasts with this step and those before it; None if that is not to be measured."""


class Stepwise(Method):
    adapting_days: int
    """How many of a target's newest days `adapt` learns from."""

    @abstractmethod
    def steps(self, shared: Weights) -> list[TransferStep]:
        """Returns the transfer stages in the order in which they were taken."""
