"""Trains the shared model of each method in use, when it is due."""

import logging
from functools import cache

import pandas as pd

from loadkin.compute.device import describe_device
from loadkin.errors import DamagedFileError
from loadkin.features.history import History
from loadkin.forecasting.holdout import Holdout
from loadkin.forecasting.refitting import LastTraining, RefitRules
from loadkin.forecasting.selection import distinct_donors, served_series
from loadkin.forecasting.training import fit_on_some_device, fit_shared, series_days, training_data
from loadkin.lake.shared_models import ModelRecord, Versions
from loadkin.methods.protocol import Method, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.methods.staged import StagedMethod
from loadkin.run import Run
from loadkin.schemas.serving import MODEL_WEIGHTS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.stages.configuration import configuration, configuration_fingerprint
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.drift import refit_rules
from loadkin.stages.promotion import fit_with_promotion_check
from loadkin.stages.tuned import tuned_run

log = logging.getLogger(__name__)


def train_shared(run: Run) -> None:
    run = tuned_run(run)
    dataset, versions, rules = dataset_for_methods(run), Versions.read(run.lake), refit_rules(run)
    served = served_series(dataset, run.requested)
    served = served[served.forecastable & (not dataset.begun().empty)]
    size = series_days(dataset, run.settings)
    data = cache(lambda: training_data(dataset, run.lake.read(DONORS), run.settings, run.workers))
    for name, series in served.groupby("method"):
        keys = keys_of(series)
        if reason := _why_due(run, versions, name, keys, rules, size):
            _train(run, versions, get_method(name), keys, reason, size, *data())
            versions.commit()
    versions.prune(run.settings.training.keep_versions)
    versions.commit()


def _why_due(
    run: Run, versions: Versions, method: str, served: list[SeriesKey], rules: RefitRules, size: float
) -> str | None:
    attempts = [record for record in versions.of(method) if record.data_end <= run.issue_time]
    last = attempts[-1] if attempts else None
    none_serves = _why_none_serves(versions, method, run.issue_time)
    if last is None or (none_serves and not (last.status == "failed" and last is versions.of(method)[-1])):
        return none_serves
    if run.request.retrain:
        return "retraining was asked for"
    if last.fingerprint != configuration_fingerprint(run.settings, method):
        return "its settings or code changed"
    serving = versions.usable(method, run.issue_time)
    ages_from = None if serving is None or serving.empty else max(last.data_end, serving.restored_at or last.data_end)
    attempt = LastTraining(last.data_end, last.series_days, last.status == "failed", serving is not None, ages_from)
    return rules.why_retrain(attempt, served, size)


def _why_none_serves(versions: Versions, method: str, issue_time: pd.Timestamp) -> str | None:
    serving = versions.serving(method)
    if serving is None:
        return "there was none"
    if serving.data_end > issue_time:
        return "it had seen readings from after the issue time"
    try:
        if serving.version in versions.files and versions.weights(serving):
            return None
    except DamagedFileError:
        log.warning("The file of model %s is damaged or missing, so the model is trained again", serving.version)
        versions.lake.quarantine_damage(MODEL_WEIGHTS)
    return "its file was damaged"


def _train(
    run: Run,
    versions: Versions,
    method: Method,
    served: list[SeriesKey],
    reason: str,
    size: float,
    history: History,
    task: Task,
) -> None:
    series = task.portfolio.series
    record = ModelRecord(
        version=f"{method.name}-{'aside-' * run.lake.is_trial_run}{len(versions.of(method.name)) + 1}",
        method=method.name,
        status="serving",
        reason=reason,
        trained_at=run.now,
        data_start=max(history.start, series.first_reading_at.min()),
        data_end=run.issue_time,
        series=len(series),
        donors=len(distinct_donors(task.donors).intersection(task.portfolio.keys)),
        device=describe_device(task.device),
        **configuration(run.settings, method.name),
        fingerprint=configuration_fingerprint(run.settings, method.name),
        adapts=method.targets_per_batch > 0,
        needs_adapting=method.needs_adapting,
        stepwise=isinstance(method, StagedMethod),
        series_days=size,
    )
    log.info("Preparing model %s from %s series, as %s", record.version, f"{len(series):,}", reason)
    serving = versions.usable(method.name, run.issue_time)

    def fit(attempt: Task) -> Weights | None:
        record.device = describe_device(attempt.device)
        holdout = Holdout.of(history, attempt, served) if serving and not serving.empty else None
        if serving and holdout:
            return fit_with_promotion_check(method, holdout, versions, serving, record)
        record.note = _why_check_is_skipped(serving)
        return fit_shared(method, attempt)

    weights, cause = fit_on_some_device(fit, task)
    if cause is not None:
        record.status, record.note = "failed", cause
    if weights is None:
        outcome = "failed the promotion check" if record.status == "rejected" else "could not be trained"
        fallback = f"{serving.version} goes on serving" if serving else "profile serves in its place"
        log.warning("Model %s %s (%s), so %s", record.version, outcome, record.note, fallback)
    record.empty = weights is not None and weights.is_empty
    versions.add(record, weights)


def _why_check_is_skipped(serving: ModelRecord | None) -> str:
    if serving is None:
        return "there was no model to hold it against"
    return "the method has no shared model" if serving.empty else "history was too short for the promotion check"
