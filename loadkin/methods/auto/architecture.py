"""The sizes of a network, and how its windows are scaled. A model file records them."""

from dataclasses import dataclass

import torch
from torch import Tensor

CLIP = 8.0
"""Scaled loads of other series and of other seasons are kept within this, either way."""

_SMALLEST_SCALE = 1e-3
_LEVEL_SHARE = 0.03


@dataclass(frozen=True)
class Architecture:
    width: int
    """Features of each hour."""
    token: int
    """Features of each recent day."""
    summary: int
    """Features of the window as a whole."""
    shapes: int
    """Features that the summary gives each hour separately."""
    day_blocks: int
    hour_blocks: int
    min_donors_at_the_site: int
    """Trained on one portfolio alone, a network learns a few donors' days by heart, so fewer give it no load."""
    clip: float = CLIP
    """The series' own scaled load is kept within this. A level shift in its last hours can be followed no further."""
    small_token: int = 32
    """Features of each retrieved day and of each donor."""
    magnifies_steady_loads: bool = False
    """Whether a small swing on a high level fills the scale. Those of format 1 and 2 were trained without."""

    @classmethod
    def small(cls, width: int, *, magnifies_steady_loads: bool = True) -> "Architecture":
        """For training from scratch."""
        return cls(width, 32, 2 * width, 2, 0, 0, 7, small_token=16, magnifies_steady_loads=magnifies_steady_loads)

    def scale(self, centre: Tensor, spread: Tensor) -> Tensor:
        """The unit in which a load of this mean and standard deviation is shown to the network."""
        of_the_level = _LEVEL_SHARE * centre.abs()
        if self.magnifies_steady_loads:
            of_the_level = torch.minimum(of_the_level, 2 * spread)
        return spread + of_the_level + _SMALLEST_SCALE
