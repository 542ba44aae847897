"""Adapts a shared model to targets, in batches that workers can share out."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.device import describe_device, find_device
from loadkin.compute.threads import limited_threads
from loadkin.compute.workers import InProcess, Workers
from loadkin.features.dataset import Dataset
from loadkin.features.donor_load import DonorLoad
from loadkin.features.history import History
from loadkin.forecasting.isolation import NOT_FINITE, attempts, is_finite, isolated
from loadkin.forecasting.refitting import Target
from loadkin.forecasting.selection import (
    ShardTargets,
    by_shard,
    distinct_donors,
    donors_by_series,
    donors_of,
    tasks_for,
    with_their_donors,
)
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.staged import StagedMethod
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.settings import Settings
from loadkin.times import STALE_AFTER_DAYS

log = logging.getLogger(__name__)

_BATCHES_A_PIECE = 4  # Each piece reads its shard again, so larger ones waste less; smaller ones spread better.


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

    def to_row(self, target: Target, issue_time: pd.Timestamp) -> dict[str, Any]:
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
            "reason": target.reason,
            "data_end": issue_time,
            "history_days": target.history_days,
            "fingerprint": target.made_from,
        }


@dataclass(frozen=True)
class _Adapting:
    method: Method
    shared: Weights
    settings: Settings

    @property
    def batch_work(self) -> Callable[[tuple[Task, list[SeriesKey]]], list[Adaptation]]:
        return partial(_adapt_batch, self.method, self.shared)

    def task(self, dataset: Dataset, history: History, donors: pd.DataFrame) -> Task:
        horizon = dataset.horizon_hours
        return Task(history.at(dataset.issue_time, horizon), donors, self.settings, horizon)

    def batches_of(self, load: DonorLoad, targets: ShardTargets, workers: Workers) -> Iterator[list[Adaptation]]:
        shard, donors, keys = targets
        task = self.task(shard, load.beside(shard, distinct_donors(donors)), donors)
        batches = _batches(keys, self.method.targets_per_batch)
        return workers.map(self.batch_work, zip(tasks_for(task, batches), batches, strict=True))

    def all_of(self, load: DonorLoad, targets: ShardTargets) -> list[Adaptation]:
        return [target for batch in self.batches_of(load, targets, InProcess()) for target in batch]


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
    log.info("Adapting %s to %s series, which should take %s", method.name, f"{len(targets):,}", expected)
    adapt = _from_their_own_past if method.needs_adapting else _from_recent_days
    for batch in adapt(dataset, donors, targets, _Adapting(method, shared, settings), workers):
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


def _from_their_own_past(
    dataset: Dataset, donors: pd.DataFrame, targets: Sequence[SeriesKey], adapting: _Adapting, workers: Workers
) -> Iterator[list[Adaptation]]:
    """Adapts the targets for a method that learns from years of history, which are read for one batch at a time."""
    begun, donor_keys = dataset.begun(), donors_by_series(donors_of(donors, targets))

    def task_for(batch: list[SeriesKey]) -> Task:
        series = with_their_donors(begun, batch, donor_keys)
        history = dataset.history(adapting.settings.training.history_days, series=series)
        return adapting.task(dataset, history, donors_of(donors, keys_of(series)))

    batches = _batches(targets, adapting.method.targets_per_batch)
    return workers.map(adapting.batch_work, ((task_for(batch), batch) for batch in batches))


def _from_recent_days(
    dataset: Dataset, donors: pd.DataFrame, targets: Sequence[SeriesKey], adapting: _Adapting, workers: Workers
) -> Iterator[list[Adaptation]]:
    """A shared model has learnt the long past: recent days and their context will do."""
    method, nearest = adapting.method, distinct_donors(donors_of(donors, targets))
    recent = method.adapting_days if isinstance(method, StagedMethod) else method.context_days
    days = min(adapting.settings.training.history_days, recent + method.context_days + STALE_AFTER_DAYS)
    load = DonorLoad.read(dataset, nearest, days, workers)
    if len(dataset.shards) == 1:  # It is read here, once, and each batch is a piece for a worker.
        return adapting.batches_of(load, next(by_shard(dataset, donors, targets)), workers)
    pieces = (
        (shard, donors_of(theirs, piece), piece)
        for shard, theirs, keys in by_shard(dataset, donors, targets)
        for piece in _batches(keys, _BATCHES_A_PIECE * method.targets_per_batch)
    )
    return workers.map(partial(adapting.all_of, load), pieces)


def _adapt_batch(method: Method, shared: Weights, item: tuple[Task, list[SeriesKey]]) -> list[Adaptation]:
    """Runs on a worker, which finds its own device."""
    task, targets = item
    name, task = method.name, replace(task, device=find_device(task.settings.compute.device))
    rows = task.portfolio.rows

    def work(attempt: Task, group: list[int]) -> dict[int, Adapted]:
        adapted = method.adapt(attempt, shared, group)
        return {rows[key]: replace(model, weights=model.weights.as_stored()) for key, model in adapted.items()}

    models: dict[int, Adapted] = {}
    devices: dict[int, str] = {}
    causes = dict.fromkeys((rows[key] for key in targets), "")
    for attempt in attempts(task):
        devices |= dict.fromkeys(causes, describe_device(attempt.device))
        with limited_threads(task.settings.compute.threads):
            succeeded, causes = isolated(partial(work, attempt), list(causes))
        models |= succeeded
        for row, model in succeeded.items():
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
