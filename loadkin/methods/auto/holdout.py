"""Windows of days that a network has not learnt from, on which it is checked and calibrated."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from loadkin.evaluation.calibration import conformity_scores
from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.ensemble import WINDOWS_AT_ONCE, cells_of
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.sampling import SHORT_ONLY, Sampler
from loadkin.methods.auto.trainer import Batch

_DRAWS_OF_A_DAY = 4  # With other leads and lengths of history each time.
_LEAST_LOSS = 0.03  # Of the typical error. One day that is forecast exactly must not decide a geometric mean.


@dataclass(frozen=True)
class HeldOutWindows:
    batches: list[Batch]

    @classmethod
    def draw(
        cls, sampler: Sampler, rng: np.random.Generator, most: int, horizon: int, architecture: Architecture
    ) -> "HeldOutWindows":
        index = sampler.draw(rng, min(most, _DRAWS_OF_A_DAY * len(sampler.rows)), horizon, SHORT_ONLY)
        return cls([Batch.of(sampler, part, architecture) for part in index.split(WINDOWS_AT_ONCE)])

    @torch.no_grad()
    def forecasts(self, network: Network) -> list[Tensor]:
        return [batch.windows.unscaled(network.eval()(batch.windows)) for batch in self.batches]

    def log_loss(self, forecasts: list[Tensor]) -> float:
        """The mean logarithm of each day's loss, so that a difference of 0.01 is one per cent."""
        losses = torch.cat([batch.losses(forecast) for batch, forecast in zip(self.batches, forecasts, strict=True)])
        return float((losses + _LEAST_LOSS).log().mean())

    def gain(self, before: list[Tensor], after: list[Tensor]) -> float:
        """The share by which the loss of the second forecasts is lower."""
        return float(1 - np.exp(self.log_loss(after) - self.log_loss(before)))

    def conformity(self, forecasts: list[Tensor]) -> tuple[np.ndarray, np.ndarray]:
        """Each hour's conformity score and its cell, as `conformal_factors` takes them."""
        scores, cells = [], []
        for batch, forecast in zip(self.batches, forecasts, strict=True):
            quantiles, actual, counts = (
                values.cpu().numpy() for values in (forecast[..., :-1], batch.actual, batch.counts)
            )
            scores.append(conformity_scores(quantiles, actual)[counts])
            cells.append(cells_of(batch.windows)[counts])
        return np.concatenate(scores), np.concatenate(cells)
