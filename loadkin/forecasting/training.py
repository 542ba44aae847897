"""Trains the model that a portfolio shares."""

from collections.abc import Callable

import pandas as pd

from loadkin.compute.device import find_device
from loadkin.compute.threads import limited_threads
from loadkin.compute.workers import Workers
from loadkin.errors import CannotServeError
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.forecasting.isolation import NOT_FINITE, Result, attempts, cause_of, is_finite
from loadkin.forecasting.selection import sample_series
from loadkin.methods.protocol import Method, Task, Weights
from loadkin.schemas.table import series_rows
from loadkin.settings import Settings

MAX_TRAINING_SERIES = 2000  # Two years of them take about 0.2 GB as arrays, and a method several times that.


def training_data(dataset: Dataset, donors: pd.DataFrame, settings: Settings, workers: Workers) -> tuple[History, Task]:
    """The task to train on, and the history that it was cut from, of which a holdout can be made."""
    series = sample_series(dataset.begun(), donors, MAX_TRAINING_SERIES, settings.seed)
    history = dataset.history(settings.training.history_days, series=series, workers=workers)
    portfolio = history.at(dataset.issue_time, dataset.horizon_hours)
    donors = donors[series_rows(series, donors) >= 0]
    return history, Task(portfolio, donors, settings, dataset.horizon_hours, find_device(settings.compute.device))


def series_days(dataset: Dataset, settings: Settings) -> float:
    """How much data a shared model would be trained on."""
    days = dataset.profiles.history_days
    days = days[days > 0].clip(upper=settings.training.history_days)
    return float(days.mean() * min(len(days), MAX_TRAINING_SERIES)) if len(days) else 0.0


def fit_on_some_device(fit: Callable[[Task], Result], task: Task) -> tuple[Result | None, str | None]:
    """What `fit` gives on the first device on which it does not fail, or else the cause."""
    for attempt in attempts(task):
        try:
            return fit(attempt), None
        except Exception as error:
            cause = cause_of(error)
    return None, cause


def fit_shared(method: Method, task: Task) -> Weights:
    with limited_threads(task.settings.compute.threads):
        weights = method.fit(task).as_stored()
    if not is_finite(weights):
        raise CannotServeError(NOT_FINITE)
    return weights
