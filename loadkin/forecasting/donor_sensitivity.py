"""Fits the donors' weather sensitivity, for a lake's table `weather_responses`. No method reads it."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import Portfolio
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.similarity.responses import weather_responses
from loadkin.times import DAY

LEFT_OUT = 14 * DAY
"""The newest days are not used, since models are checked on them."""

_SERIES_AT_ONCE = 500


def fit_responses(
    dataset: Dataset, donors: Collection[SeriesKey], history_days: int, workers: Workers
) -> dict[SeriesKey, np.ndarray]:
    """Returns the weather sensitivity of each of these donors that has enough days with weather, however many donors
    there are.
    """
    earlier = replace(dataset, issue_time=dataset.issue_time - LEFT_OUT, horizon_hours=0)
    series = earlier.begun().dropna(subset="site_id").sort_values(SERIES)
    series = series.loc[[key in donors for key in keys_of(series)]]

    def pieces() -> Iterator[Portfolio]:
        for first in range(0, len(series), _SERIES_AT_ONCE):
            batch = series[first : first + _SERIES_AT_ONCE]
            yield earlier.history(history_days, series=batch, workers=workers).at(earlier.issue_time)

    return {key: slopes for responses in workers.map(weather_responses, pieces()) for key, slopes in responses.items()}
