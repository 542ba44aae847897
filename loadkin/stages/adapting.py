"""Adapts a model to each target that is due one."""

import logging
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.workers import InProcess
from loadkin.fingerprint import digest, fingerprint
from loadkin.forecasting.adapting import Adaptation, adapt_in_batches
from loadkin.forecasting.refitting import RefitRules, Target
from loadkin.forecasting.selection import served_series
from loadkin.lake.adapted_models import ROW_KEY, add_adaptations, commit_adaptations, intact_adaptations
from loadkin.lake.shared_models import ModelRecord, Versions
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.run import Run
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SeriesKey
from loadkin.shards import split_rows
from loadkin.stages.configuration import configuration, configuration_fingerprint
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.drift import refit_rules
from loadkin.stages.tuned import tuned_run

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_COMMITS = 60  # The most work that a killed run loses.
_MAX_PACK_BYTES = 64 * 2**20


def adapt_targets(run: Run) -> None:
    run = tuned_run(run)
    versions, rules, donors = Versions.read(run.lake), refit_rules(run), run.lake.read(DONORS)
    dataset = dataset_for_methods(run)
    rows, served = intact_adaptations(run.lake), served_series(dataset, run.requested)
    if not served.forecastable.any():
        commit_adaptations(run.lake, rows)  # A mistyped issue time must not cost the models.
        return
    plans = []
    for name, series in served[served.forecastable].groupby("method"):
        shared = versions.usable(name, run.issue_time)
        if shared and shared.adapts:
            plan = partial(_targets, rules, shared)
            tables = (split_rows(piece, run.shards) for piece in (series, rows[rows.method == name], donors))
            shards = (run.workers if len(run.shards) > 1 else InProcess()).map(plan, zip(*tables, strict=True))
            plans.append((shared, [target for piece in shards for target in piece]))
    wanted = {(*target.key, shared.method) for shared, targets in plans for target in targets}
    kept = np.array([key in wanted for key in zip(*(rows[name].tolist() for name in ROW_KEY), strict=True)], bool)
    rows = commit_adaptations(run.lake, rows[kept])
    for shared, targets in plans:
        if due := {target.key: target for target in targets if target.reason}:
            method, weights = get_method(shared.method), versions.weights(shared)
            batches = adapt_in_batches(dataset, donors, run.settings, method, weights, list(due), run.workers)
            rows = _store(run, shared, due, batches, rows)


def _targets(rules: RefitRules, shared: ModelRecord, shard: Sequence[pd.DataFrame]) -> list[Target]:
    """Lists the targets from a shard's served series, and its rows of `adaptations` and of `donors`."""
    series, adaptations, donors = shard
    return rules.targets(
        series,
        adaptations,
        donors,
        shared_model=(shared.version, configuration_fingerprint(rules.settings, shared.method)),
        shared_data_end=shared.data_end,
        needs_adapting=shared.needs_adapting,
    )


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
        **adaptation.to_row(target, run.issue_time),
        "version": version,
        "shared_version": shared.version,
        "trained_at": run.now.as_unit("us"),
    }
