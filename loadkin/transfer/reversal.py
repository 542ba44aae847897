"""The gradient reversal layer of Ganin and Lempitsky."""

import math

from torch import Tensor


def reverse_gradient(features: Tensor, strength: float = 1.0) -> Tensor:
    """The features unchanged on the way forward; their gradient times `-strength` on the way back."""
    frozen = features.detach()
    return frozen - strength * (features - frozen)


def ramp(progress: float) -> float:
    """Returns the authors' schedule from 0 towards 1, which keeps an untrained adversary from steering the features."""
    return 2 / (1 + math.exp(-10 * progress)) - 1
