"""The model that a portfolio shares: one or more frozen networks, and the scales that calibrate their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from loadkin.evaluation.calibration import cell_of
from loadkin.methods.auto.network import Network, decode
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.auto.windows import Windows, make_windows

WINDOWS_AT_ONCE = 192  # More no longer fit a processor's cache.


@dataclass(frozen=True)
class Encoded:
    """What the networks make of some windows, before `decode`."""

    hidden: Tensor
    """[B, 24, members * width]"""
    outputs: Tensor
    """[B, 24, members, outputs]"""
    baselines: Tensor

    def __getitem__(self, index: slice | Tensor) -> "Encoded":
        return Encoded(self.hidden[index], self.outputs[index], self.baselines[index])

    def forecast(self, correction: Tensor | None = None) -> Tensor:
        """[B, 24, quantiles + 1] the members' mean, each with this [B, 24, outputs] added to its outputs."""
        outputs = self.outputs if correction is None else self.outputs + correction[..., None, :]
        return decode(outputs, self.baselines).mean(-2)


@dataclass(frozen=True)
class Ensemble:
    members: Sequence[Network]
    conformal_scales: np.ndarray
    """By calibration cell."""

    def make_windows(self, tensors: Tensors, index: WindowIndex) -> Windows:
        return make_windows(tensors, index, self.members[0].architecture)

    @torch.no_grad()
    def encode(self, windows: Windows) -> Encoded:
        hidden, baselines = zip(*(member.encode(windows) for member in self.members), strict=True)
        outputs = [member.head(features) for member, features in zip(self.members, hidden, strict=True)]
        return Encoded(torch.cat(hidden, dim=-1), torch.stack(outputs, dim=-2), torch.stack(baselines, dim=-2))


def cells_of(windows: Windows) -> np.ndarray:
    """[B, 24] the calibration cell of each hour, by its lead and the recent days that the network saw."""
    days_seen = (windows.seen.amax(-1) > 0).sum(-1, keepdim=True)
    return cell_of(windows.lead.cpu().numpy(), days_seen.cpu().numpy())
