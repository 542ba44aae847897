"""The model that a portfolio shares: one or more frozen networks, and the scales that calibrate their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from loadkin.evaluation.calibration import cell_of
from loadkin.methods.auto.network import Network, decode
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.windows import Queries, Windows

WINDOWS_AT_ONCE = 128  # More no longer fit a processor's cache.


@dataclass(frozen=True)
class Encoded:
    """What the networks make of some windows, before `decode`. Any leading dimensions, then the 24 hours."""

    hidden: Tensor
    """[..., 24, members * width]"""
    outputs: Tensor
    """[..., 24, members, outputs]"""
    anchors: Tensor

    def __getitem__(self, index: slice | Tensor) -> "Encoded":
        return Encoded(self.hidden[index], self.outputs[index], self.anchors[index])

    def forecast(self, correction: Tensor | None = None) -> Tensor:
        """[..., 24, quantiles + 1] the members' mean, each with this [..., 24, outputs] added to its outputs."""
        return decode(
            self.outputs if correction is None else self.outputs + correction[..., None, :], self.anchors
        ).mean(-2)


@dataclass(frozen=True)
class Ensemble:
    members: Sequence[Network]
    conformal_scales: np.ndarray
    """By calibration cell."""

    def cut(self, tensors: Tensors, queries: Queries) -> Windows:
        return self.members[0].architecture.cut(tensors, queries)

    @torch.no_grad()
    def encode(self, windows: Windows) -> Encoded:
        hidden, anchors = zip(*(member.encode(windows) for member in self.members), strict=True)
        outputs = [member.head(own) for member, own in zip(self.members, hidden, strict=True)]
        return Encoded(torch.cat(hidden, dim=-1), torch.stack(outputs, dim=-2), torch.stack(anchors, dim=-2))


def cells_of(windows: Windows) -> np.ndarray:
    """[B, 24] the calibration cell of each hour, by its lead and the days of history that the network saw."""
    days_seen = (windows.seen.amax(-1) > 0).sum(-1, keepdim=True)
    return cell_of(windows.lead.cpu().numpy(), days_seen.cpu().numpy())
