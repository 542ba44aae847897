"""Adapts a model to each target that is due one."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.workers import InProcess
from loadkin.fingerprint import digest, fingerprint
from loadkin.forecasting.adapting import Adaptation, adapt_in_batches, is_target
from loadkin.forecasting.selection import donors_by_series, served_series
from loadkin.lake.adapted_models import ROW_KEY, add_adaptations, commit_adaptations, sound_adaptations
from loadkin.lake.shared_models import ModelRecord, Versions
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.run import Run
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.shards import split_rows
from loadkin.stages.configuration import configuration, configuration_fingerprint
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.drift import Drift, find_drift
from loadkin.stages.training import MAX_AGE, RETRY_AFTER
from loadkin.stages.tuned import tuned_run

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


def adapt_targets(run: Run) -> None:
    run = tuned_run(run)
    versions, drift, donors = Versions.read(run.lake), find_drift(run), run.lake.read(DONORS)
    dataset = dataset_for_methods(run)
    rows, served = sound_adaptations(run.lake), served_series(dataset, run.requested)
    if not served.forecastable.any():
        commit_adaptations(run.lake, rows)  # A mistyped issue time must not cost the models.
        return
    plans = []
    for name, series in served[served.forecastable].groupby("method"):
        shared = versions.usable(name, run.issue_time)
        if shared and shared.adapts:
            plan = partial(_targets, run.for_a_worker(), shared, drift)
            tables = (split_rows(own, run.shards) for own in (series, rows[rows.method == name], donors))
            shards = (run.workers if len(run.shards) > 1 else InProcess()).map(plan, zip(*tables, strict=True))
            plans.append((shared, [target for own in shards for target in own]))
    wanted = {(*target.key, shared.method) for shared, targets in plans for target in targets}
    kept = np.array([key in wanted for key in zip(*(rows[name].tolist() for name in ROW_KEY), strict=True)], bool)
    rows = commit_adaptations(run.lake, rows[kept])
    for shared, targets in plans:
        if due := {target.key: target for target in targets if target.reason}:
            method, weights = get_method(shared.method), versions.weights(shared)
            batches = adapt_in_batches(dataset, donors, run.settings, method, weights, list(due), run.workers)
            rows = _store(run, shared, due, batches, rows)


def _targets(run: Run, shared: ModelRecord, drift: Drift, shard: Sequence[pd.DataFrame]) -> list[Target]:
    """From a shard's served series, and its rows of `adaptations` and of `donors`."""
    (series, rows, donors), targets = shard, []
    existing = dict(zip(keys_of(rows), rows.itertuples(), strict=True))
    donor_keys = donors_by_series(donors)
    basis = (shared.version, configuration_fingerprint(run.settings, shared.method))
    for key, history_days in zip(keys_of(series), series.history_days, strict=True):
        row, made_from = existing.get(key), fingerprint(basis, sorted(donor_keys.get(key, ())))
        reason = _why_due(run, row, made_from, history_days)
        if is_target(key[0], history_days, shared.needs_adapting, run.settings):
            drifted = row is not None and drift.since(key, row.data_end)
            targets.append(Target(key, history_days, made_from, reason or (_DRIFTED if drifted else None)))
        # Any other series has a model of its own only from a drift until the shared model has caught up.
        elif row is not None and reason is None and row.reason == _DRIFTED:
            targets.append(Target(key, history_days, made_from, _DRIFTED if drift.since(key, row.data_end) else None))
        elif drift.since(key, shared.data_end):
            targets.append(Target(key, history_days, made_from, _DRIFTED))
    return targets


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


def _store(
    run: Run, shared: ModelRecord, due: dict[SeriesKey, Target], batches: Iterator[list[Adaptation]], rows: pd.DataFrame
) -> pd.DataFrame:
    """Commits the batches as they come, and gives the whole of `adaptations`."""
    new: list[dict[str, Any]] = []
    models: dict[str, Weights] = {}
    done, size, committed_at = 0, 0, time.monotonic()
    settings = configuration(run.settings, shared.method)
    for batch in batches:
        for adaptation in batch:
            new.append(_row(run, shared, due[adaptation.key], adaptation) | settings)
            if model := adaptation.model:
                models[new[-1]["version"]] = model.weights
                size += sum(tensor.nbytes for tensor in model.weights.tensors.values())
        done += len(batch)
        if done == len(due) or size > _MAX_PACK_BYTES or time.monotonic() - committed_at > _SECONDS_BETWEEN_COMMITS:
            rows = add_adaptations(run.lake, rows, pd.DataFrame(new), models)
            new, models, size, committed_at = [], {}, 0, time.monotonic()
            if done < len(due):
                log.info("Adapted %s of %s series", f"{done:,}", f"{len(due):,}")
    return rows


def _row(run: Run, shared: ModelRecord, target: Target, adaptation: Adaptation) -> dict[str, Any]:
    version = None
    if model := adaptation.model:
        weights = digest(model.weights.to_bytes())
        identity = fingerprint(target.key, target.made_from, run.issue_time, model.weight, weights)
        version = f"{shared.version}+{identity[:12]}"
    return {
        **adaptation.to_row(),
        "version": version,
        "shared_version": shared.version,
        "reason": target.reason,
        "trained_at": run.now.as_unit("us"),
        "data_end": run.issue_time,
        "history_days": target.history_days,
        "fingerprint": target.made_from,
    }
