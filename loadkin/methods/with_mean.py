"""A method that forecasts the mean itself. That of any other is worked out from its quantiles."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.schemas.table import SeriesKey


class WithMean(Method):
    @abstractmethod
    def forecast_with_mean(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        """[rows, horizon, quantiles + 1], the mean last."""

    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        return self.forecast_with_mean(task, shared, adapted, rows)[..., :-1]
