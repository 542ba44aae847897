"""What is measured on a window with no weights involved. Loads and masks are [B, C, 24]."""

import numpy as np
import torch
from torch import Tensor

from loadkin.quantiles import LEVELS

_SLOPE_RIDGE = 3.0
_UNSEEN = 1e9  # Sorts after every scaled load.


def day_loads(own: Tensor, seen: Tensor, kin: Tensor, kin_seen: Tensor) -> Tensor:
    """[B, C, 36] each day's hours, its kin's quarters, how complete both are, how they differ, and its size."""
    quarters = kin.unflatten(-1, (4, 6)).mean(-1)
    misfit = ((own - kin[:, 0]) * seen).abs().mean(-1)
    sizes = torch.stack([seen.mean(-1), kin_seen.mean(-1), misfit, own.abs().mean(-1)], dim=-1)
    return torch.cat([own, *quarters.unbind(1), sizes], dim=-1)


def side_of_the_mean(values: Tensor, seen: Tensor) -> Tensor:
    """Near 1 above each clock hour's mean and near -1 below it, so that pooling it tells how skewed the hour is."""
    mean = values.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    return ((values - mean) * 4).clamp(-1, 1) * seen


def usual_quantiles(values: Tensor, seen: Tensor) -> Tensor:
    """[B, quantiles, 24] of each clock hour, drawn a little towards those of the hours beside it."""
    ordered = _sorted((values + (1 - seen) * _UNSEEN).mT.contiguous())  # [B, 24, C]
    count = seen.sum(1)[..., None]
    usual = torch.where(count > 0, ordered.gather(-1, (count * count.new_tensor(LEVELS)).long()), 0.0).mT
    return 0.6 * usual + 0.2 * (usual.roll(1, -1) + usual.roll(-1, -1))


def weather_slopes(values: Tensor, seen: Tensor, off: Tensor, drivers: Tensor) -> Tensor:
    """[B, drivers] a ridge regression of load on each driver, within working days and within days off."""
    groups = len(drivers)
    whole = (seen.mean(-1) > 0.9).float()
    kinds = torch.stack([whole * off, whole * (1 - off)], dim=1)  # [B, 2, C]
    counts = kinds.sum(-1, keepdim=True)
    shares = kinds / counts.clamp(min=1)
    residual = (values - kinds.mT @ (shares @ values)) * (seen * whole[..., None])
    covariance = residual.view(groups, -1, seen[0].numel()) @ drivers.mT.flatten(1, 2)
    means = (shares.view(groups, -1, shares.shape[-1]) @ drivers.flatten(2)).view(len(values), 2, -1, 24)
    squares = whole.view(groups, -1, whole.shape[-1]) @ drivers.square().sum(-1)
    variance = squares.flatten(0, 1) - (counts * means.square().sum(-1)).sum(1)
    return (covariance.flatten(0, 1) / (variance.clamp(min=0) + _SLOPE_RIDGE)).clamp(-4, 4)


def _sorted(values: Tensor) -> Tensor:
    """On a CPU, NumPy sorts short rows several times faster than PyTorch."""
    return torch.from_numpy(np.sort(values.numpy())) if values.device.type == "cpu" else values.sort().values
