"""One meter as tensors, and the windows cut from it. An origin is the first hour that a window forecasts."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

# A window teaches something only if about half a day before its origin was measured, not filled.
_LEAST_RECENT_HOURS = 12
_HOLD_OUT_EVERY_DAYS = 5  # Not 7, so that every weekday has its turn.


@dataclass(frozen=True)
class Shape:
    """The sizes that the data give a network."""

    hours_in: int
    hours_out: int
    carriers: int
    columns: int
    models: int = 1
    """More than one where each day type has its own."""
    deviations: bool = False
    """Whether the loads are deviations from the starting profile, and so lie about zero."""

    @property
    def inputs(self) -> int:
        return self.carriers + self.columns


@dataclass(frozen=True)
class PaperWindows:
    past: Tensor
    """[windows, hours in, carriers + columns]"""
    future: Tensor
    """[windows, hours out, columns]"""
    actual: Tensor
    """[windows, hours out, carriers], NaN where there is nothing to learn from."""
    forcing: float = 0.0
    """The share of windows in which a decoder that feeds on its own output is given `actual` instead."""

    def __len__(self) -> int:
        return len(self.past)

    def __getitem__(self, chosen: Tensor) -> "PaperWindows":
        return PaperWindows(self.past[chosen], self.future[chosen], self.actual[chosen], self.forcing)

    def __add__(self, other: "PaperWindows") -> "PaperWindows":
        pairs = (self.past, other.past), (self.future, other.future), (self.actual, other.actual)
        past, future, actual = (torch.cat(pair) for pair in pairs)
        return PaperWindows(past, future, actual, self.forcing)


@dataclass(frozen=True)
class Domain:
    shape: Shape
    inputs: Tensor
    """[times, carriers + columns]"""
    labels: Tensor
    """[times + 1, carriers]. The last row is NaN, and stands for every hour beyond the grid."""
    has_history: Tensor
    """[times] whether enough was measured just before an origin."""
    origins: Tensor
    """The origins that have history, and whose windows hold a label."""

    @classmethod
    def of(cls, shape: Shape, inputs: np.ndarray, load: np.ndarray, labelled: np.ndarray, device: str) -> "Domain":
        """Only the `labelled` hours, [times], serve as labels; all serve as inputs."""
        labels = np.vstack([np.where(labelled[:, None], load, np.nan), np.full((1, shape.carriers), np.nan)])
        times = np.arange(len(load))
        measured, wanted = (np.r_[0, np.isfinite(values).any(axis=1).cumsum()] for values in (load, labels))
        has_history = measured[times] - measured[np.maximum(times - 24, 0)] >= _LEAST_RECENT_HOURS
        coming = wanted[np.minimum(times + shape.hours_out, len(load))] - wanted[times]
        origins = torch.from_numpy(times[has_history & (coming > 0)])
        inputs_there, labels_there = (torch.tensor(values, dtype=torch.float32) for values in (inputs, labels))
        return cls(shape, inputs_there.to(device), labels_there.to(device), torch.from_numpy(has_history), origins)

    @property
    def labelled_days(self) -> float:
        return int(self.labels.isfinite().any(dim=1).sum()) / 24

    def windows_at(self, origins: Tensor, hours_out: int | None = None) -> PaperWindows:
        origins = origins.to(self.inputs.device)[:, None]
        before = origins + torch.arange(-self.shape.hours_in, 0, device=origins.device)
        after = origins + torch.arange(hours_out or self.shape.hours_out, device=origins.device)
        times = len(self.inputs)
        future = self.inputs[after.clamp(max=times - 1), self.shape.carriers :]
        return PaperWindows(self.inputs[before.clamp(0, times - 1)], future, self.labels[after.clamp(max=times)])

    def draw(self, count: int) -> PaperWindows:
        """Draws windows at random.

        Half of all deviations change sign, or a few weeks above the profile would pass for a rule.
        """
        windows = self.windows_at(self.origins[torch.randint(len(self.origins), (count,))])
        if not self.shape.deviations:
            return windows
        signs = (2.0 * torch.randint(2, (count, 1, 1)) - 1).to(self.inputs.device)
        loads, columns = windows.past.split([self.shape.carriers, self.shape.columns], 2)
        return PaperWindows(torch.cat([signs * loads, columns], 2), windows.future, signs * windows.actual)

    def sample(self, count: int) -> Tensor:
        """Returns at most this many origins, always the same.

        They are drawn at random, since even spacing could fall in step with the day.
        """
        order = torch.randperm(len(self.origins), generator=torch.Generator().manual_seed(0))
        return self.origins[order[:count]]

    def only(self, kept: Tensor) -> "Domain":
        """Returns the domain with only the origins that the mask keeps."""
        return replace(self, origins=self.origins[kept.cpu()])


def every_fifth_day(known: np.ndarray) -> np.ndarray:
    """The hours to hold out. They span the whole history, and leave the latest day, the best guide, to learn from."""
    days_back = (known.sum() - known.cumsum()) // 24  # In known hours, so that a gap cannot swallow them.
    return known & (days_back % _HOLD_OUT_EVERY_DAYS == 1)
