"""Adapts a model to each target that is due one."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.device import describe_device
from loadkin.features.history import read_history
from loadkin.fingerprint import digest, fingerprint
from loadkin.lake.schema import SeriesKey
from loadkin.lake.tables.similarity import DONORS
from loadkin.methods.protocol import Adapted, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.run import Run
from loadkin.serving.adapted_store import ROW_KEY, add_adaptations, commit_adaptations, sound_adaptations
from loadkin.serving.drift import Drift, find_drift
from loadkin.serving.isolation import NOT_FINITE, is_finite, isolated
from loadkin.serving.recipe import recipe, recipe_fingerprint
from loadkin.serving.selection import (
    begun_series,
    donors_by_series,
    keys_of,
    served_series,
    tasks_for,
    with_their_donors,
)
from loadkin.serving.training import MAX_AGE, RETRY_AFTER
from loadkin.serving.versions import ModelRecord, Versions
from loadkin.settings.forecast import STALE_AFTER_DAYS
from loadkin.tuning.results import tuned_run

log = logging.getLogger(__name__)

_GROWTH_FACTOR = 1.5  # So a meter that starts with a day is adapted again at 2, 3, 5, 8, 12 and 18 days.
_LEAST_GROWTH_DAYS = 0.9
_SECONDS_BETWEEN_COMMITS = 60  # The most work that a killed run loses.
_MAX_PACK_BYTES = 64 * 2**20
_DRIFTED = "its error drifted"


@dataclass(frozen=True)
class Target:
    key: SeriesKey
    history_days: float
    made_from: str
    reason: str | None
    """Why it is due; None if its model stands."""


@dataclass(frozen=True)
class Outcome:
    """Of one batch."""

    models: dict[SeriesKey, Adapted]
    causes: dict[SeriesKey, str]
    data_starts: dict[SeriesKey, pd.Timestamp]
    device: str


def adapt_targets(run: Run) -> None:
    run = tuned_run(run)
    versions, drift, donors = Versions.read(run.lake), find_drift(run), run.lake.read(DONORS)
    rows, served = sound_adaptations(run.lake), served_series(run)
    if not served.forecastable.any() and not run.request.backtest:
        commit_adaptations(run.lake, rows)  # A mistyped issue time must not cost the models.
        return
    plans = []
    for name, series in served[served.forecastable].groupby("method"):
        shared = versions.usable(name, run.issue_time)
        if shared and shared.adapts:
            plans.append((shared, list(_targets(run, shared, series, rows[rows.method == name], donors, drift))))
    wanted = {(*target.key, shared.method) for shared, targets in plans for target in targets}
    kept = np.array([key in wanted for key in rows[ROW_KEY].itertuples(index=False, name=None)], bool)
    if run.request.backtest:  # Its other methods have runs of their own.
        kept |= ~rows.method.isin(served.method).to_numpy()
    rows = commit_adaptations(run.lake, rows[kept])
    for shared, targets in plans:
        if due := [target for target in targets if target.reason]:
            rows = _adapt(run, donors, shared, versions.weights(shared), due, rows)


def _targets(
    run: Run, shared: ModelRecord, series: pd.DataFrame, rows: pd.DataFrame, donors: pd.DataFrame, drift: Drift
) -> Iterator[Target]:
    existing = dict(zip(keys_of(rows), rows.itertuples(), strict=True))
    kin, basis = donors_by_series(donors), (shared.version, recipe_fingerprint(run, shared.method, shared.source))
    for key, history_days in zip(keys_of(series), series.history_days, strict=True):
        row, made_from = existing.get(key), fingerprint(basis, sorted(kin.get(key, ())))
        reason = _why_due(run, row, made_from, history_days)
        own = run.settings.meters.get(key[0])
        if shared.needs_adapting or history_days < run.settings.training.target_under_days or (own and own.target):
            drifted = row is not None and drift.since(key, row.data_end)
            yield Target(key, history_days, made_from, reason or (_DRIFTED if drifted else None))
        # Any other series has a model of its own only from a drift until the shared model has caught up.
        elif row is not None and reason is None and row.reason == _DRIFTED:
            yield Target(key, history_days, made_from, _DRIFTED if drift.since(key, row.data_end) else None)
        elif drift.since(key, shared.data_end):
            yield Target(key, history_days, made_from, _DRIFTED)


def _why_due(run: Run, row: Any, made_from: str, history_days: float) -> str | None:
    if row is None:
        return "there was none"
    if row.data_end > run.issue_time:
        return "it had seen readings from after the issue time"
    if run.request.retrain:
        return "retraining was asked for"
    if row.fingerprint != made_from:
        return "its shared model, donors, settings or code changed"
    if pd.notna(row.error) and run.issue_time - row.data_end >= RETRY_AFTER:
        return "the last adapting failed"
    if run.issue_time - row.data_end >= MAX_AGE:
        return "it was a week old"
    if history_days >= max(_GROWTH_FACTOR * row.history_days, row.history_days + _LEAST_GROWTH_DAYS):
        return "its history had grown"
    return None


def _days_read(run: Run, shared: ModelRecord) -> int:
    days = run.settings.training.history_days
    # A shared model has learnt the long past: recent days and their context will do.
    return days if shared.needs_adapting else min(days, 2 * get_method(shared.method).context_days + STALE_AFTER_DAYS)


def _tasks(run: Run, shared: ModelRecord, donors: pd.DataFrame, batches: list[list[SeriesKey]]) -> Iterator[Task]:
    """One for each batch. A method that learns from years of history has them read for one batch at a time."""

    def task_on(series: pd.DataFrame) -> Task:
        portfolio = read_history(run, _days_read(run, shared), series=series).at(run.issue_time, run.horizon_hours)
        return Task(portfolio, donors[donors.meter_id.isin(series.meter_id)], run.settings, run.horizon_hours)

    begun = begun_series(run, run.issue_time)
    if not shared.needs_adapting:
        return tasks_for(task_on(begun), batches)
    kin = donors_by_series(donors)
    return (task_on(with_their_donors(begun, targets, kin)) for targets in batches)


def _adapt(
    run: Run, donors: pd.DataFrame, shared: ModelRecord, weights: Weights, due: list[Target], rows: pd.DataFrame
) -> pd.DataFrame:
    method = get_method(shared.method)
    expected = _duration(len(due) * method.seconds_per_target(run.settings))
    log.info("Adapting %s to %s series, which should take %s on two cores", method.name, f"{len(due):,}", expected)
    batches = _batches(due, method.targets_per_batch)
    batch_keys = [[target.key for target in batch] for batch in batches]
    items = zip(_tasks(run, shared, donors, batch_keys), batch_keys, strict=True)
    outcomes = run.workers.map(partial(_adapt_batch, run, method.name, weights), items)
    new: list[dict[str, Any]] = []
    models: dict[str, Weights] = {}
    done, size, committed_at = 0, 0, time.monotonic()
    for batch, outcome in zip(batches, outcomes, strict=True):
        for target in batch:
            new.append(_row(run, shared, target, outcome))
            if model := outcome.models.get(target.key):
                models[new[-1]["version"]] = model.weights
                size += sum(tensor.nbytes for tensor in model.weights.tensors.values())
            else:
                log.warning("%s could not be adapted to %s (%s): %s", method.name, *target.key, new[-1]["error"])
        done += len(batch)
        if done == len(due) or size > _MAX_PACK_BYTES or time.monotonic() - committed_at > _SECONDS_BETWEEN_COMMITS:
            rows = add_adaptations(run.lake, rows, pd.DataFrame(new), models)
            new, models, size, committed_at = [], {}, 0, time.monotonic()
            if done < len(due):
                log.info("Adapted %s of %s series", f"{done:,}", f"{len(due):,}")
    return rows


def _batches(targets: list[Target], size: int) -> list[list[Target]]:
    """A meter's carriers stay together, since a method may train one model for all of them."""
    batches: list[list[Target]] = []
    for target in sorted(targets, key=lambda target: target.key):
        if not batches or (len(batches[-1]) >= size and batches[-1][-1].key[0] != target.key[0]):
            batches.append([])
        batches[-1].append(target)
    return batches


def _adapt_batch(run: Run, name: str, shared: Weights, item: tuple[Task, list[SeriesKey]]) -> Outcome:
    """Runs on a worker."""
    method, task = get_method(name), replace(item[0], device=run.device)
    keys, rows = task.portfolio.keys, task.portfolio.rows

    def work(group: list[int]) -> dict[int, Adapted]:
        return {rows[key]: model for key, model in method.adapt(task, shared, group).items()}

    models, causes = isolated(work, [rows[key] for key in item[1]])
    for row, model in models.items():
        if not (np.isfinite(model.weight) and is_finite(model.weights)):
            causes[row] = NOT_FINITE
    sound = {keys[row]: model for row, model in models.items() if row not in causes}
    begun = task.portfolio.series.first_reading_at.clip(lower=task.portfolio.times[0])
    data_starts = {key: begun.iloc[rows[key]] for key in item[1]}
    return Outcome(
        sound, {keys[row]: cause for row, cause in causes.items()}, data_starts, describe_device(task.device)
    )


def _row(run: Run, shared: ModelRecord, target: Target, outcome: Outcome) -> dict[str, Any]:
    model = outcome.models.get(target.key)
    row = dict(zip(ROW_KEY, (*target.key, shared.method), strict=True)) | recipe(run, shared.method)
    row |= {
        "shared_version": shared.version,
        "reason": target.reason,
        "trained_at": run.now.floor("us"),
        "data_start": outcome.data_starts[target.key],
        "data_end": run.issue_time,
        "history_days": target.history_days,
        "device": outcome.device,
        "fingerprint": target.made_from,
    }
    if model is None:
        error = outcome.causes.get(target.key, "the method does not suit this series")
        return row | {
            "version": None,
            "donors": [],
            "weight": 0.0,
            "gain_pct": None,
            "held_out_days": 0,
            "error": error,
        }
    identity = fingerprint(target.key, target.made_from, run.issue_time, model.weight, digest(model.weights.to_bytes()))
    return row | {
        "version": f"{shared.version}+{identity[:12]}",
        "donors": list(model.donors),
        "weight": float(model.weight),
        "gain_pct": model.gain_pct,
        "held_out_days": model.held_out_days,
        "error": None,
    }


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 2 * length:
            return f"about {seconds / length:,.0f} {unit}"
    return "a moment"
