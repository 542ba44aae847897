"""What is measured on a window with no weights involved. Loads and masks are [B, C, 24]."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from loadkin.quantiles import LEVELS

_SLOPE_RIDGE = 3.0
_CYCLE_HOURS, _LONGEST_CYCLE = 72, 22
_UNSEEN = 1e9  # Sorts after every scaled load.


@dataclass(frozen=True)
class Statistics:
    latest: Tensor
    """[B, 1, 24] the newest value at each clock hour."""
    side: Tensor
    """[B, C, 24] near 1 above the clock hour's mean and near -1 below, so that pooling it tells the hour's skew."""
    change: Tensor
    """[B, C, 24] the size of the change since the day before."""
    day_distances: Tensor
    """[B, C, 5] how far each day lies from the day before, the week before, its own hours before and the newest day,
    and how far the day before it lies from the newest day."""
    climatology: Tensor
    """[B, quantiles, 24] of each clock hour in the window."""
    last_week: Tensor
    """[B, 3, 24] the lowest, the median and the highest of each clock hour in the newest week."""
    newest: Tensor
    """[B, 1, 1] the value of the hour before the origin."""
    recent_volatility: Tensor
    """[B, 2] the logarithm of the hourly change in the newest 4 and 24 hours."""
    cycle: Tensor
    """[B, 1, 24] a swing that repeats at other than the day's rhythm, as a compressor's does, carried forward."""
    cycle_strength: Tensor
    """[B, 1] its autocorrelation."""
    slopes: Tensor
    """[B, 2, drivers] the weather sensitivity of the series within the window, and that of its nearest donors."""

    @classmethod
    def of(
        cls,
        series: tuple[Tensor, Tensor],
        donors: tuple[Tensor, Tensor],
        day_off: Tensor,
        drivers: Tensor,
        lead: Tensor,
    ) -> "Statistics":
        load, seen = series
        latest, latest_seen = latest_of(load, seen), seen[:, -2:].amax(1, keepdim=True)
        mean = load.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
        change, paired = _differences(load, seen, 24)
        from_latest = _log_mean((load - latest).abs() * seen * latest_seen, seen * latest_seen)
        day_distances = [
            _log_mean(change, paired),
            *(_log_mean(*_differences(load, seen, hours)) for hours in (7 * 24, 1)),
            from_latest,
            pad(from_latest[:, :-1], (1, 0)),
        ]
        climatology = _hourly_quantiles(load, seen, LEVELS)
        squares = drivers.square().sum(-1)
        # The places of the newest hours in the window, whose last day may go on past the origin.
        hours = torch.arange(-_CYCLE_HOURS - _LONGEST_CYCLE, 0, device=load.device)
        hours = hours + load[0].numel() - lead[:, :1].long() % 24
        newest = load.flatten(1).gather(1, hours[:, -25:])
        moves = newest.diff().abs()
        cycle, cycle_strength = _cycle(load, seen, hours, lead)
        return cls(
            latest=latest,
            side=((load - mean) * 4).clamp(-1, 1) * seen,
            change=change,
            day_distances=torch.stack(day_distances, dim=-1),
            climatology=0.6 * climatology + 0.2 * (climatology.roll(1, -1) + climatology.roll(-1, -1)),
            last_week=_hourly_quantiles(load[:, -7:], seen[:, -7:], (0.0, 0.5, 0.99)),
            newest=newest[:, -1:, None],
            recent_volatility=(torch.stack([moves[:, -4:].mean(-1), moves.mean(-1)], dim=-1) + 0.001).log() / 2,
            cycle=cycle,
            cycle_strength=cycle_strength,
            slopes=torch.stack([_weather_slopes(*pair, day_off, drivers, squares) for pair in (series, donors)], dim=1),
        )


def latest_of(values: Tensor, seen: Tensor) -> Tensor:
    """[B, 1, 24] the newest value at each clock hour, if it lies in the last two days."""
    return torch.lerp(values[:, -2:-1] * seen[:, -2:-1], values[:, -1:], seen[:, -1:])


def _differences(values: Tensor, seen: Tensor, hours: int) -> tuple[Tensor, Tensor]:
    """The size of each value's change over this many hours, and where both ends of it were seen."""
    flat, mask = values.flatten(1), seen.flatten(1)
    paired = pad(mask[:, hours:] * mask[:, :-hours], (hours, 0))
    return (pad((flat[:, hours:] - flat[:, :-hours]).abs(), (hours, 0)) * paired).view_as(values), paired.view_as(seen)


def _log_mean(sizes: Tensor, seen: Tensor) -> Tensor:
    """[B, C], and 0 for a day with none."""
    count = seen.sum(-1)
    return (sizes.sum(-1) / count.clamp(min=1) + 0.01).log() / 2 * count.clamp(max=1)


def _cycle(values: Tensor, seen: Tensor, hours: Tensor, lead: Tensor) -> tuple[Tensor, Tensor]:
    """Finds the period at which the newest hours' quick swings, less their daily pattern, repeat best."""
    flat, mask = values[:, -7:].flatten(1), seen[:, -7:].flatten(1)
    around = [pad(array, (2, 2)).unfold(1, 5, 1).sum(-1) for array in (flat, mask)]
    swings = ((flat - around[0] / around[1].clamp(min=1)) * mask).unflatten(1, (7, 24))
    swings = (swings - swings.sum(1, keepdim=True) / seen[:, -7:].sum(1, keepdim=True).clamp(min=1)) * seen[:, -7:]
    swings = swings.flatten(1).gather(1, hours - values[0, :-7].numel())
    earlier = swings.unfold(1, _CYCLE_HOURS, 1).flip(1)  # [B, period, hours], from a period of 0.
    correlation = (earlier * earlier[:, :1]).sum(-1) / (earlier.square().sum(-1).amax(1, keepdim=True) + 1e-6)
    strength, period = correlation[:, 2:].max(1, keepdim=True)
    phase = lead.long() % (period + 2)
    repeated = sum(swings.gather(1, swings.shape[1] - turns * (period + 2) + phase) for turns in (1, 2, 3)) / 3
    return (repeated * strength.clamp(min=0))[:, None], strength


def _hourly_quantiles(values: Tensor, seen: Tensor, levels: tuple[float, ...]) -> Tensor:
    """[B, levels, 24], and 0 for a clock hour that was never seen."""
    unordered = (values + (1 - seen) * _UNSEEN).mT.contiguous()  # [B, 24, C]
    # On a CPU, NumPy sorts short rows several times faster than PyTorch.
    ordered = torch.from_numpy(np.sort(unordered.numpy())) if values.device.type == "cpu" else unordered.sort().values
    count = seen.sum(1)[..., None]
    return torch.where(count > 0, ordered.gather(-1, (count * count.new_tensor(levels)).long()), 0.0).mT


def _weather_slopes(values: Tensor, seen: Tensor, day_off: Tensor, drivers: Tensor, squares: Tensor) -> Tensor:
    """[B, drivers] a ridge regression of load on each driver, within working days and within days off."""
    whole = (seen.mean(-1) > 0.9).float()
    kinds = torch.stack([whole * day_off, whole * (1 - day_off)], dim=1)  # [B, 2, C]
    counts = kinds.sum(-1, keepdim=True)
    shares = kinds / counts.clamp(min=1)
    residual = (values - kinds.mT @ (shares @ values)) * (seen * whole[..., None])
    covariance = (residual[:, :, None] * drivers).sum(1).sum(-1)
    means = (shares @ drivers.flatten(2)).unflatten(-1, (-1, 24))
    variance = (whole[..., None] * squares).sum(1) - (counts * means.square().sum(-1)).sum(1)
    return (covariance / (variance.clamp(min=0) + _SLOPE_RIDGE)).clamp(-4, 4)
