"""Trains a method's shared model and adapts it to the targets, in memory, as far as either is due."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.forecasting.adapting import adapt_in_batches
from loadkin.forecasting.predicting import Model
from loadkin.forecasting.refitting import LastTraining, RefitRules
from loadkin.forecasting.training import fit_on_some_device, fit_shared, series_days
from loadkin.methods.protocol import Task
from loadkin.methods.registry import FALLBACK
from loadkin.schemas.serving import ADAPTATIONS
from loadkin.schemas.table import keys_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainedMethod:
    """A method's models, with what tells when they are due again."""

    model: Model
    last: LastTraining | None = None
    trained_at: tuple[pd.Timestamp, ...] = ()
    """The issue time of each shared model that it has had."""
    adaptations: pd.DataFrame = field(default_factory=ADAPTATIONS.empty_frame)
    """A row of that table for each target."""


def train(
    earlier: TrainedMethod, dataset: Dataset, series: pd.DataFrame, task: Callable[[], Task], rules: RefitRules
) -> TrainedMethod:
    """`series` are the method's forecastable series. If training fails, the earlier model goes on serving."""
    method, size = earlier.model.method, series_days(dataset, rules.settings)
    if dataset.begun().empty or (series.empty and earlier.trained_at):
        return earlier
    if earlier.last and not rules.why_retrain(earlier.last, keys_of(series), size):
        return earlier
    log.info("Preparing %s from %s series", method.name, f"{len(task().portfolio.keys):,}")
    shared, cause = fit_on_some_device(partial(fit_shared, method), task())
    if shared is None:
        fallback = "its earlier model goes on serving" if earlier.trained_at else f"{FALLBACK} serves in its place"
        log.warning("%s could not be trained (%s), so %s", method.name, cause, fallback)
        trained = earlier if earlier.trained_at else TrainedMethod(Model.untrained(method, cause))
    else:
        model = replace(earlier.model, shared=shared, unavailable=None)
        trained = replace(earlier, model=model, trained_at=(*earlier.trained_at, dataset.issue_time))
    ages_from = None if trained.model.shared.is_empty else dataset.issue_time
    last = LastTraining(dataset.issue_time, size, shared is None, bool(trained.trained_at), ages_from)
    return replace(trained, last=last if len(series) else None)  # It is due again once it has a series to serve.


def adapt(
    trained: TrainedMethod,
    dataset: Dataset,
    series: pd.DataFrame,
    donors: pd.DataFrame,
    rules: RefitRules,
    workers: Workers,
) -> TrainedMethod:
    """Adapts to the targets that are due, and lets go of the models of series that are targets no longer."""
    model, method = trained.model, trained.model.method
    if model.unavailable or not method.targets_per_batch or series.empty:
        return trained
    targets = rules.targets(
        series,
        trained.adaptations,
        donors,
        shared_model=len(trained.trained_at),
        shared_data_end=trained.trained_at[-1],
        needs_adapting=method.needs_adapting,
    )
    due = {target.key: target for target in targets if target.reason}
    standing = {target.key for target in targets if not target.reason}
    rows = [row for row in trained.adaptations.to_dict("records") if (row["meter_id"], row["carrier"]) in standing]
    adapted = {key: weights for key, weights in model.adapted.items() if key in standing}
    batches = adapt_in_batches(dataset, donors, rules.settings, method, model.shared, list(due), workers) if due else ()
    for adaptation in (adaptation for batch in batches for adaptation in batch):
        rows.append(adaptation.to_row(due[adaptation.key], dataset.issue_time))
        if adaptation.model:
            adapted[adaptation.key] = adaptation.model
    errors = {(row["meter_id"], row["carrier"]): row["error"] for row in rows if pd.notna(row["error"])}
    table = ADAPTATIONS.conform(pd.DataFrame([dict.fromkeys(ADAPTATIONS.schema.names) | row for row in rows]))
    model = replace(model, adapted=adapted, adapting_errors=errors)
    return replace(trained, model=model, adaptations=table.to_pandas())
