"""The recent load of the series that donate. It is read once, and each shard takes from it what its series need."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.schemas.table import SeriesKey, keys_of


@dataclass(frozen=True)
class DonorLoad:
    days: int
    step_minutes: int
    history: History | None
    """None if no shard needs any series but its own."""

    @classmethod
    def read(
        cls, dataset: Dataset, donors: Collection[SeriesKey], days: int, workers: Workers, step_minutes: int = 60
    ) -> "DonorLoad":
        if len(dataset.shards) == 1:
            return cls(days, step_minutes, None)
        whole, begun = dataset.on_one_grid(), dataset.begun()
        series = begun[np.array([key in donors for key in keys_of(begun)], bool)]
        history = whole.history(days, series=series, step_minutes=step_minutes, workers=workers)
        return cls(days, step_minutes, history)

    def beside(self, shard: Dataset, donors: Collection[SeriesKey]) -> History:
        """The history of the shard's series that have begun and of these donors, in the order of the portfolio."""
        shard_history = shard.history(self.days, series=shard.begun(), step_minutes=self.step_minutes)
        return shard_history if self.history is None else shard_history.with_donors(self.history, donors)
