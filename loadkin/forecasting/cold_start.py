"""From a dataset to models that can serve, with nothing stored: what a lake's first run does, in one go."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.forecasting.adapting import Adaptation, adapt_in_batches, is_target
from loadkin.forecasting.lending import fit_responses
from loadkin.forecasting.predicting import Model
from loadkin.forecasting.selection import lenders, served_series
from loadkin.forecasting.training import fit_on_some_device, fit_shared, training_data
from loadkin.methods.registry import FALLBACK, get_method
from loadkin.schemas.table import keys_of
from loadkin.settings import Settings
from loadkin.similarity.search import DonorSearch

log = logging.getLogger(__name__)


def with_donors(dataset: Dataset, settings: Settings, workers: Workers) -> tuple[Dataset, pd.DataFrame]:
    """The dataset with what the donors lend, and rows of `donors` for every series that can be forecast."""
    search = DonorSearch.of(dataset, settings, workers)
    donors = search.donors(search.series.forecastable.to_numpy(), search.candidates())
    responses = fit_responses(dataset, lenders(donors), settings.training.history_days, workers)
    return replace(dataset, weather_responses=responses), donors


def train_models(
    dataset: Dataset, requested: Mapping[str, str], donors: pd.DataFrame, settings: Settings, workers: Workers
) -> tuple[dict[str, Model], list[Adaptation]]:
    """A model for each method that is `requested` of some meter, and how adapting went for each target."""
    task = cache(lambda: training_data(dataset, donors, settings, workers)[1])
    models: dict[str, Model] = {}
    adaptations: list[Adaptation] = []
    for name, series in served_series(dataset, requested).groupby("method"):
        method = get_method(name)
        if dataset.begun().empty:
            models[name] = Model.untrained(method)
            continue
        log.info("Preparing %s from %s series", name, f"{len(task().portfolio.keys):,}")
        shared, cause = fit_on_some_device(partial(fit_shared, method), task())
        if shared is None:
            models[name] = Model.untrained(method, cause)
            log.warning("%s could not be trained (%s), so %s serves in its place", name, cause, FALLBACK)
            continue
        ready = series[series.forecastable & bool(method.targets_per_batch)]
        targets = [
            key
            for key, days in zip(keys_of(ready), ready.history_days, strict=True)
            if is_target(key[0], days, method.needs_adapting, settings)
        ]
        batches = adapt_in_batches(dataset, donors, settings, method, shared, targets, workers) if targets else ()
        own = [adaptation for batch in batches for adaptation in batch]
        models[name] = Model(
            method,
            shared,
            adapted={one.key: one.model for one in own if one.model},
            adapting_errors={one.key: one.error for one in own if one.error is not None},
        )
        adaptations += own
    return models, adaptations
