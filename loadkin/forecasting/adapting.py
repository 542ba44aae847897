"""Adapts a shared model to targets, in batches that workers can share out."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.device import describe_device, find_device
from loadkin.compute.workers import Workers
from loadkin.features.dataset import Dataset
from loadkin.forecasting.isolation import NOT_FINITE, attempts, is_finite, isolated
from loadkin.forecasting.selection import donors_by_series, tasks_for, with_their_donors
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.methods.stepwise import Stepwise
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.times import STALE_AFTER_DAYS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Adaptation:
    """How adapting to one target went."""

    key: SeriesKey
    method: str
    model: Adapted | None
    error: str | None
    """Why it has no model."""
    data_start: pd.Timestamp
    device: str

    def to_row(self) -> dict[str, Any]:
        """The columns of `adaptations` that do not depend on how the model is stored."""
        model = self.model or Adapted(Weights(), weight=0.0)
        return {
            "meter_id": self.key[0],
            "carrier": self.key[1],
            "method": self.method,
            "data_start": self.data_start,
            "device": self.device,
            "donors": list(model.donors),
            "weight": float(model.weight),
            "gain_pct": model.gain_pct,
            "held_out_days": model.held_out_days,
            "error": self.error,
        }


def is_target(meter_id: str, history_days: float, needs_adapting: bool, settings: Settings) -> bool:
    """Whether a series gets a model of its own, under a method that adapts."""
    own = settings.meters.get(meter_id)
    return bool(needs_adapting or history_days < settings.training.target_under_days or (own and own.target))


def adapt_in_batches(
    dataset: Dataset,
    donors: pd.DataFrame,
    settings: Settings,
    method: Method,
    shared: Weights,
    targets: Sequence[SeriesKey],
    workers: Workers,
) -> Iterator[list[Adaptation]]:
    """Each batch as it is finished, so that it can be stored before the rest."""
    expected = _duration(len(targets) * method.seconds_per_target(settings))
    log.info("Adapting %s to %s series, which should take %s on two cores", method.name, f"{len(targets):,}", expected)
    batches = _batches(targets, method.targets_per_batch)
    items = zip(_tasks(dataset, donors, settings, method, batches), batches, strict=True)
    for batch in workers.map(partial(_adapt_batch, method.name, shared), items):
        for failed in (adaptation for adaptation in batch if adaptation.error):
            log.warning("%s could not be adapted to %s (%s): %s", method.name, *failed.key, failed.error)
        yield batch


def _batches(targets: Sequence[SeriesKey], size: int) -> list[list[SeriesKey]]:
    """A meter's carriers stay together, since a method may train one model for all of them."""
    batches: list[list[SeriesKey]] = []
    for key in sorted(targets):
        if not batches or (len(batches[-1]) >= size and batches[-1][-1][0] != key[0]):
            batches.append([])
        batches[-1].append(key)
    return batches


def _tasks(
    dataset: Dataset, donors: pd.DataFrame, settings: Settings, method: Method, batches: list[list[SeriesKey]]
) -> Iterator[Task]:
    """One for each batch. A method that learns from years of history has them read for one batch at a time."""

    def task_on(series: pd.DataFrame, days: int) -> Task:
        portfolio = dataset.history(days, series=series).at(dataset.issue_time, dataset.horizon_hours)
        return Task(portfolio, donors[donors.meter_id.isin(series.meter_id)], settings, dataset.horizon_hours)

    begun, days = dataset.begun(), settings.training.history_days
    if not method.needs_adapting:  # A shared model has learnt the long past: recent days and their context will do.
        recent = method.adapting_days if isinstance(method, Stepwise) else method.context_days
        return tasks_for(task_on(begun, min(days, recent + method.context_days + STALE_AFTER_DAYS)), batches)
    donor_keys = donors_by_series(donors)
    return (task_on(with_their_donors(begun, targets, donor_keys), days) for targets in batches)


def _adapt_batch(name: str, shared: Weights, item: tuple[Task, list[SeriesKey]]) -> list[Adaptation]:
    """Runs on a worker, which finds its own device."""
    task, targets = item
    method, task = get_method(name), replace(task, device=find_device(task.settings.compute.device))
    rows = task.portfolio.rows

    def work(attempt: Task, group: list[int]) -> dict[int, Adapted]:
        adapted = method.adapt(attempt, shared, group)
        return {rows[key]: replace(model, weights=model.weights.as_stored()) for key, model in adapted.items()}

    models: dict[int, Adapted] = {}
    devices: dict[int, str] = {}
    causes = dict.fromkeys((rows[key] for key in targets), "")
    for attempt in attempts(task):
        devices |= dict.fromkeys(causes, describe_device(attempt.device))
        found, causes = isolated(partial(work, attempt), list(causes))
        models |= found
        for row, model in found.items():
            if not (np.isfinite(model.weight) and is_finite(model.weights)):
                causes[row] = NOT_FINITE
        if not causes:
            break
    begun = task.portfolio.series.first_reading_at.clip(lower=task.portfolio.times[0])
    adaptations = []
    for key in targets:
        row = rows[key]
        error = causes.get(row, None if row in models else "the method does not suit this series")
        adaptations.append(
            Adaptation(key, name, None if error is not None else models[row], error, begun.iloc[row], devices[row])
        )
    return adaptations


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 2 * length:
            return f"about {seconds / length:,.0f} {unit}"
    return "a moment"
