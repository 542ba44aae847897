"""Multi-kernel maximum mean discrepancy (MMD) between samples."""

import numpy as np

KERNELS = 5
"""Gaussian kernels exp(-d² / (m · bandwidth)), for m = 4, 2, 1, 1/2 and 1/4."""
_ROUNDING = 1e-12  # All that is left of the distance between two equal points, which must not become the bandwidth.


def mmd(sample: np.ndarray, others: np.ndarray, bandwidth: float | None = None) -> np.ndarray:
    """Between a sample [n, features] and another [m, features], or each of several [others, m, features].

    It is the root of the biased estimate, which is never negative and exists for a single point. The bandwidth,
    a squared distance, is by default the median of those between the sample and all the others, so that the
    results of one call can be compared.
    """
    sample, others = np.asarray(sample, np.float64), np.asarray(others, np.float64)
    between = _squared_distances(sample, others)
    if bandwidth is None:
        apart = between[between > _ROUNDING * (sample**2).sum(axis=-1).max()]
        bandwidth = float(np.median(apart)) if apart.size else 1.0
    within = _mean_kernel(_squared_distances(sample, sample), bandwidth)
    within_others = _mean_kernel(_squared_distances(others, others), bandwidth)
    return np.sqrt(np.maximum(within + within_others - 2 * _mean_kernel(between, bandwidth), 0))


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = (-2.0 * first) @ np.swapaxes(second, -1, -2)
    distances += np.einsum("...f,...f->...", first, first)[..., :, None]
    distances += np.einsum("...f,...f->...", second, second)[..., None, :]
    return distances


def _mean_kernel(squared_distances: np.ndarray, bandwidth: float) -> np.ndarray:
    kernel = np.exp(squared_distances / (-(2 ** (KERNELS // 2)) * bandwidth))
    total = kernel.copy()
    for _ in range(KERNELS - 1):
        kernel *= kernel  # Squaring halves the bandwidth, and costs far less than another exponential.
        total += kernel
    return total.mean(axis=(-2, -1)) / KERNELS
