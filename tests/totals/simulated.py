"""Simulated readings whose right forecast is known."""

import numpy as np
import pandas as pd

import loadkin


def frame(load, end, minutes=60):
    """Turns load of [steps, meters] into a frame that ends at `end`."""
    times = pd.date_range(end=pd.Timestamp(end), periods=len(load) + 1, freq=f"{minutes}min")[:-1]
    return pd.DataFrame(load, times, [f"m{number}" for number in range(load.shape[1])])


def noisy(days, meters, correlation=0.0, steps_a_day=24, seed=0):
    """100 with a spread of 5. Meters err together as `correlation` says, and steps do not."""
    rng, steps = np.random.default_rng(seed), days * steps_a_day
    common, individual = rng.normal(size=(steps, 1)), rng.normal(size=(steps, meters))
    return 100 + 5 * (np.sqrt(correlation) * common + np.sqrt(1 - correlation) * individual)


def totals(readings, **options):
    return loadkin.forecast_totals(readings, method="profile", **options)
