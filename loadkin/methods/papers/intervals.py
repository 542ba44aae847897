"""Quantiles for a network that forecasts the load itself, from how it fared on the target's held-out hours."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import (
    around,
    conformal_factors,
    conformity_scores,
    error_quantiles,
    scale_intervals,
)
from loadkin.methods.papers.network import PaperNetwork, middle, roll
from loadkin.methods.papers.windows import Domain
from loadkin.quantiles import LEVELS

_ERRORS, _SCALE = "held_out_errors", "held_out_scale"
_ERROR_ORIGINS = 256
_MOST_SPARE_LEAD_HOURS = 168
_ERROR_PASSES = 4  # Errors are measured this many times further than the network reaches, for meters that lag.


def error_origins(held_out: Domain, horizon: int) -> tuple[Tensor, int]:
    """The origins from which a network is judged on the held-out hours, and for how many leads."""
    reach = held_out.shape.hours_out
    leads = max(horizon, min(_ERROR_PASSES * reach, _MOST_SPARE_LEAD_HOURS))
    # From further back too, or no later pass would end on a held-out hour.
    origins = torch.cat([held_out.origins - done for done in range(0, leads, reach)]).unique()
    origins = origins[held_out.has_history[origins.clamp(min=0)]]
    return replace(held_out, origins=origins).sample(_ERROR_ORIGINS), leads


def measure_errors(network: PaperNetwork, held_out: Domain, horizon: int) -> dict[str, np.ndarray]:
    """Scaled errors, [carriers, leads, quantiles]; and the conformal scale that a network's own quantiles need."""
    (origins, leads), reach = error_origins(held_out, horizon), network.shape.hours_out
    actual, forecast = held_out.windows_at(origins, leads).actual.cpu(), roll(network, held_out, origins, leads).cpu()
    residuals, widening = (actual - middle(forecast)).numpy(), small_sample_factor(held_out.labelled_days)
    tables = [widening * _about_the_point(residuals[:, :, place]) for place in range(residuals.shape[2])]
    measured = {_ERRORS: np.stack(tables).astype(np.float32)}
    if forecast.shape[-1] == len(LEVELS):
        measured[_SCALE] = np.array(
            [widening * conformal_scale(forecast[:, :reach].numpy(), actual[:, :reach].numpy())]
        )
    return measured


def quantiles_of(forecast: Tensor, measured: Mapping[str, np.ndarray], carrier: int, reach: int) -> np.ndarray:
    """Returns the quantiles from one carrier's [origins, hours, 1 or quantiles].

    If the network gives quantiles itself, they are used as far as it reaches in one pass.
    """
    quantiles = around(middle(forecast).numpy(), np.ones(len(forecast)), measured[_ERRORS][carrier])
    if forecast.shape[-1] == len(LEVELS):
        quantiles[:, :reach] = scale_intervals(forecast[:, :reach].numpy(), measured[_SCALE])
    return quantiles


def conformal_scale(quantiles: np.ndarray, actual: np.ndarray) -> float:
    needed = conformity_scores(quantiles, actual).ravel()
    return float(conformal_factors(needed, np.zeros(len(needed), int))[0])


def small_sample_factor(days: float) -> float:
    """A day's errors move together, so few days understate the spread. About Student's t over the normal, at 90%."""
    return 1 + 1.5 / (days + 1)


def _about_the_point(residuals: np.ndarray) -> np.ndarray:
    """Squared error teaches the mean, which in a spiky load is far from the median: so the errors are not centred."""
    if not np.isfinite(residuals).any():
        raise CannotServeError("its readings have too many gaps to measure its errors on")
    table = error_quantiles(residuals) + np.nanmedian(residuals)
    side = np.sign(np.array(LEVELS) - 0.5)
    return side * np.maximum(side * table, 0)  # The point stays the middle quantile, and none crosses it.
