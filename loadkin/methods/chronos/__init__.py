"""`chronos`: Amazon's pretrained Chronos-2, which trains nothing in the lake."""

from collections.abc import Mapping, Sequence

import numpy as np

from loadkin.features.days import LocalDays
from loadkin.methods.chronos.contexts import context_of
from loadkin.methods.chronos.model import load_pipeline, predict
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey


class Chronos(Method):
    name = "chronos"
    context_days = 42  # The cost of a forecast grows in proportion to it.

    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        portfolio, pipeline = task.portfolio, load_pipeline(task.settings.methods.chronos.model, task.device)
        days, donors = LocalDays.of(portfolio, self.context_days), portfolio.donor_rows(task.donors)
        chosen = np.asarray(rows, int)
        quantiles, served = np.full((len(rows), portfolio.horizon, len(LEVELS)), np.nan), portfolio.forecastable[chosen]
        if served.any():
            contexts = [
                context_of(days, row, donors[row][donors[row] >= 0], self.context_days) for row in chosen[served]
            ]
            quantiles[served] = predict(pipeline, contexts)
        return quantiles


METHOD = Chronos()
