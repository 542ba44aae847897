"""`auto`: a quantile network shared by the portfolio, adapted to each target and calibrated."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from loadkin.evaluation.calibration import scale_intervals
from loadkin.methods.auto.adaptation import adapt_batch, adapted_quantiles
from loadkin.methods.auto.sampling import queries_of
from loadkin.methods.auto.shared import cells_of, fit_shared, load_shared
from loadkin.methods.auto.tensors import CONTEXT_DAYS
from loadkin.methods.auto.windows import cut
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings

_WINDOWS_AT_ONCE = 128


class Auto(Method):
    name = "auto"
    context_days = CONTEXT_DAYS + 4  # The days before the context settle its smoothed temperatures.
    targets_per_batch = 64
    needs_adapting = False

    def fit(self, task: Task) -> Weights:
        return fit_shared(task)

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        return adapt_batch(task, *load_shared(task, shared), rows)

    def seconds_per_target(self, settings: Settings) -> float:
        return 0.06

    @torch.no_grad()
    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        portfolio = task.portfolio
        tensors, network = load_shared(task, shared)
        ahead = tensors.days.days_ahead(np.asarray(rows, int))
        quantiles = np.empty((len(ahead.rows), 24, len(LEVELS)))
        for start in range(0, len(quantiles), _WINDOWS_AT_ONCE):
            part = slice(start, start + _WINDOWS_AT_ONCE)
            windows = cut(tensors, queries_of(tensors, ahead.rows[part, None], ahead.origins[part], ahead.days[part]))
            models = [adapted.get(portfolio.keys[row]) for row in ahead.rows[part]]
            found = windows.unscaled(adapted_quantiles(network.head, *network.encode(windows), models))
            quantiles[part] = scale_intervals(
                found.cpu().numpy(), np.array(shared.metadata["stretch"])[cells_of(windows)]
            )
        quantiles[portfolio.lag_hours[ahead.rows] >= portfolio.now] = np.nan
        return np.sort(ahead.hourly(quantiles * tensors.unit[ahead.rows, None, None]), axis=-1)


METHOD = Auto()
