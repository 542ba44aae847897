"""Adapts the shared model to targets: for each, a ridge regression of its errors on the network's last hidden layer.

The network already reads a target's history, so there is little left to gain, and the fit is kept cheap. A target
of under five weeks is passed over at no cost.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from loadkin.features.portfolio import NO_DONOR
from loadkin.methods.auto.ensemble import WINDOWS_AT_ONCE, Encoded, Ensemble
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.auto.windows import labels
from loadkin.methods.protocol import Adapted, Weights
from loadkin.quantiles import MEDIAN
from loadkin.transfer.loop import pinball

MIN_DAYS = 35
FITTED_DAYS = 10
"""The newest. On public data, 26 days from the last twelve weeks did no better."""

_HELD_OUT_DAYS = 7
_EARLIER_DAYS = FITTED_DAYS - _HELD_OUT_DAYS
_PENALTY = 4.0  # On the size of the correction, in days of evidence.
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_SHARE_GRANTED = 0.35  # The best share on one week is mostly luck.
_LISTED_DONORS = 4


def adapt(tensors: Tensors, ensemble: Ensemble, rows: Sequence[int], meter_ids: Sequence[str]) -> list[Adapted]:
    learnable, donors = tensors.learnable_days(), tensors.donors[:, :_LISTED_DONORS].cpu().numpy()
    days = {row: np.flatnonzero(learnable[row])[-FITTED_DAYS:] for row in rows if learnable[row].sum() >= MIN_DAYS}
    adapted, targets = dict.fromkeys(rows, Adapted(Weights(), weight=0.0)), list(days)
    at_once = WINDOWS_AT_ONCE // FITTED_DAYS
    for batch in (targets[first : first + at_once] for first in range(0, len(targets), at_once)):
        fits = _fit(tensors, ensemble, np.array(batch), np.array([days[row] for row in batch]))
        for row, slopes, share, gain_pct in zip(batch, *(values.cpu().numpy() for values in fits), strict=True):
            donor_ids = tuple(meter_ids[donor] for donor in donors[row] if donor != NO_DONOR)
            weights = Weights({"slopes": slopes} if share else {})
            adapted[row] = Adapted(weights, donor_ids, round(float(share), 4), float(gain_pct), _HELD_OUT_DAYS)
    return [adapted[row] for row in rows]


@torch.no_grad()
def adapted_forecast(encoded: Encoded, models: Sequence[Adapted | None]) -> Tensor:
    """[B, 24, quantiles + 1] for each window, its adapted model blended with the shared one by its weight."""
    forecast = encoded.forecast()
    regressors = _regressors(encoded.hidden) if any(models) else forecast
    for window, model in enumerate(models):
        stored = {name: forecast.new_tensor(array) for name, array in model.weights.tensors.items()} if model else {}
        if model and "slopes" in stored:
            forecast[window] += model.weight * (regressors[window] @ stored["slopes"])[:, None]
        elif model and "weight" in stored:  # Format version 2 corrected every output. Version 1's are not applied.
            correction = encoded.hidden[window] @ (0.1 * stored["weight"]) + stored["bias"]
            correction = pad(correction, (0, encoded.outputs.shape[-1] - correction.shape[-1]))
            corrected = encoded[window : window + 1].forecast(correction[None])[0] + 0.2 * stored["shift"][:, None]
            forecast[window] = forecast[window].lerp(corrected, model.weight)
    return forecast


def _regressors(hidden: Tensor) -> Tensor:
    """[..., 24, width + 25] each hour's features at a length of 3, a constant, and a shift for each clock hour."""
    clock = torch.eye(24, device=hidden.device).expand(*hidden.shape[:-1], 24)
    return torch.cat([3 * hidden / (hidden.norm(dim=-1, keepdim=True) + 1e-6), pad(2 * clock, (1, 0), value=0.5)], -1)


@torch.no_grad()
def _fit(tensors: Tensors, ensemble: Ensemble, rows: np.ndarray, days: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """For [targets] rows and their [targets, days], the slopes, the share they earn, and their gain in per cent.

    The share and the gain are those of a fit without the held-out days, on those days. The gain is at that share,
    or for a fit that has earned none, by itself.
    """
    index = WindowIndex.of(tensors, rows.repeat(days.shape[1]), days.ravel() * 24, days.ravel())
    windows = ensemble.make_windows(tensors, index)
    encoded, (actual, counts) = ensemble.encode(windows), labels(tensors, index, windows)
    actual = (actual - windows.centre[:, None]) / windows.scale[:, None]
    by_hour = (
        encoded.forecast()[..., :-1],
        _regressors(encoded.hidden),
        actual,
        counts,
        counts * windows.scale[:, None],
    )
    quantiles, regressors, actual, counts, importance = (
        values.reshape(len(rows), days.shape[1] * 24, *values.shape[2:]) for values in by_hour
    )
    # Weighing each hour by its error turns least squares into a fit of the median.
    errors = actual - quantiles[..., MEDIAN]
    typical = (errors.abs() * counts).sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp(min=1) + 1e-4
    weighted = regressors * (counts * typical / errors.abs().maximum(typical))[..., None]
    ridge = 24 * _PENALTY * torch.eye(regressors.shape[-1], device=errors.device)

    def slopes(hours: slice) -> Tensor:
        transposed = weighted[:, hours].mT
        gram, cross = transposed @ regressors[:, hours] + ridge, transposed @ errors[:, hours, None]
        return torch.linalg.solve(gram.cpu(), cross.cpu()).to(errors.device)  # Not every GPU can solve.

    earlier, held = slice(_EARLIER_DAYS * 24), slice(_EARLIER_DAYS * 24, None)
    correction = regressors[:, held] @ slopes(earlier)

    def loss(share: Tensor) -> Tensor:
        return (
            pinball(quantiles[:, held] + share.view(-1, 1, 1) * correction, actual[:, held]) * importance[:, held]
        ).sum(1)

    shares = errors.new_tensor(_SHARES)
    losses = torch.stack([loss(share) for share in shares])
    earned = _SHARE_GRANTED * shares[losses.argmin(0)]
    gain_pct = 100 * (losses[0] - loss(torch.where(earned > 0, earned, 1.0))) / losses[0].clamp(min=1e-9)
    return slopes(slice(None))[..., 0], earned, gain_pct
