"""What every forecasting method offers. A method holds no state: all that it learnt is in its `Weights`."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import safetensors.numpy

from loadkin.features.portfolio import Portfolio
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings

_METADATA = "facts.json"  # As released model files name it.


@dataclass(frozen=True)
class Weights:
    """All that a method has learnt, in a form that can be stored."""

    tensors: Mapping[str, np.ndarray] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """JSON values."""

    @property
    def is_empty(self) -> bool:
        return not self.tensors and not self.metadata

    def to_bytes(self) -> bytes:
        """Returns the weights as safetensors, which unlike a pickle cannot run code when loaded."""
        metadata = np.frombuffer(json.dumps(self.metadata, sort_keys=True).encode(), np.uint8)
        tensors = {name: np.array(tensor, order="C") for name, tensor in self.tensors.items()}
        return bytes(safetensors.numpy.save({**tensors, _METADATA: metadata}))

    def as_stored(self) -> "Weights":
        """Returns the weights as a lake would give them back, so that forecasts agree without one.

        Raises if they cannot be stored.
        """
        return self.from_bytes(self.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes) -> "Weights":
        tensors = safetensors.numpy.load(content)
        return cls(metadata=json.loads(tensors.pop(_METADATA).tobytes()), tensors=tensors)


@dataclass(frozen=True)
class Adapted:
    """A target's own model, and the evidence for it (see the `adaptations` table)."""

    weights: Weights
    donors: tuple[str, ...] = ()
    weight: float = 1.0
    gain_pct: float | None = None
    held_out_days: int = 0


@dataclass(frozen=True)
class Task:
    """All that a method is given."""

    portfolio: Portfolio
    """Cut at the issue time. When forecasting, its `horizon` is the number of hours wanted."""
    donors: pd.DataFrame
    """Rows of the `donors` table. A series may have none, and a donor may be missing from the portfolio."""
    settings: Settings
    horizon: int
    """The hours ahead to train for."""
    device: str = "cpu"


class Method(ABC):
    """A forecasting method. Only `forecast` must be written: the rest suits one that neither trains nor adapts."""

    name: str
    """A method from another package is named after its entry point."""
    context_days: int = 42
    """Days of history that `forecast` needs. It is given that many wherever the readings reach back so far."""
    targets_per_batch: int = 0
    """How many targets `adapt` should be given at once; 0 if it does not adapt."""
    needs_adapting: bool = False
    """True if it has no shared model, so that every series it serves must be a target."""

    def fit(self, task: Task) -> Weights:
        """The model that the portfolio shares; empty if it has none."""
        return Weights()

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        """Models for these rows of the portfolio. A target's model does not depend on which others come with it."""
        return {}

    @abstractmethod
    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        """[rows, horizon, quantiles] kWh from the issue time on, in order; NaN for a row that it cannot serve."""

    def check(self, shared: Weights) -> None:  # noqa: B027
        """Raises `CannotServeError` if these stored weights do not fit this code. It is called when they are loaded."""

    def inputs(self, shared: Weights) -> Sequence[str]:
        """The names of the inputs that this code feeds to these weights, in order.

        A model file lists them, and is refused if they have changed since it was saved.
        """
        return ()

    def seconds_per_target(self, settings: Settings) -> float:
        """A rough cost of adapting, so that a long run can say so first."""
        return 0.0
