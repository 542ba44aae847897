"""Measures what each transfer stage gains for each series, on its last week."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.device import find_device
from loadkin.compute.workers import Workers
from loadkin.evaluation.calibration import HISTORY_EDGES_DAYS
from loadkin.evaluation.metrics import pinball_by_hour, skill
from loadkin.features.dataset import Dataset
from loadkin.features.donor_load import DonorLoad
from loadkin.forecasting.isolation import forecast_isolated, guarded
from loadkin.forecasting.selection import (
    ShardTargets,
    by_shard,
    context_days,
    distinct_donors,
    donors_of,
    only_with_donors,
)
from loadkin.methods.protocol import Task, Weights
from loadkin.methods.registry import FALLBACK, get_method
from loadkin.methods.staged import StagedMethod
from loadkin.quantiles import LEVELS
from loadkin.schemas.serving import TRANSFER_STEPS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.times import DAY

MEASURED_DAYS = 7
ADAPTATION = "adaptation"

_MIN_HOURS = 12  # Of a day, for it to count.
_MOST_MEASURED = 1000  # Measuring a series costs five times as much as forecasting it, and changes no forecast.


def measure_transfer_stages(
    dataset: Dataset,
    donors: pd.DataFrame,
    settings: Settings,
    name: str,
    shared: Weights,
    keys: Sequence[SeriesKey],
    workers: Workers,
) -> pd.DataFrame:
    """Rows of `transfer_steps` for the shared model of a method; none if it has no transfer stages.

    Of very many series, only the first get their gains. They lie in few shards, so the others cost next to nothing.
    """
    if not (keys and isinstance(get_method(name), StagedMethod)):
        return _table([])
    load = DonorLoad.read(
        dataset, distinct_donors(donors_of(donors, keys)), context_days([name]) + MEASURED_DAYS, workers
    )
    last = sorted(keys)[:_MOST_MEASURED][-1]
    measured = workers.map(partial(_measure, name, shared, settings, load, last), by_shard(dataset, donors, keys))
    return pd.concat(measured, ignore_index=True)


def with_adaptations(stages: pd.DataFrame, adaptations: pd.DataFrame) -> pd.DataFrame:
    """These rows of `transfer_steps`, with a last stage for each series from its row of `adaptations`."""
    stages, key = stages[stages.step != ADAPTATION], ["meter_id", "carrier", "method"]
    columns = [*key, "weight", "gain_pct", "held_out_days", "error"]
    last = stages.drop_duplicates(key)[[*key, "shared_version", "data_end"]].merge(adaptations[columns], "left", key)
    unmeasured = np.where(last.weight.isna(), "the meter is not a target", "the meter is too young to gain by it")
    note = last.error.astype(object).mask(last.error.isna() & last.gain_pct.isna(), unmeasured)
    last = last.assign(step=ADAPTATION, share=last.weight, note=note).fillna({"share": 0.0, "held_out_days": 0})
    return _table(pd.concat([stages, _table(last)]).sort_values(key, kind="stable"))


def _table(rows: Any) -> pd.DataFrame:
    return TRANSFER_STEPS.conform(pd.DataFrame(rows)).to_pandas()


def _measure(
    name: str, shared: Weights, settings: Settings, donor_load: DonorLoad, last: SeriesKey, targets: ShardTargets
) -> pd.DataFrame:
    """Runs on a worker. Each stage is set against the one before it, and the first against the fallback.

    The series that sort after `last` get no gains.
    """
    (shard, donors, keys), method = targets, get_method(name)
    history, issue_time = donor_load.beside(shard, distinct_donors(donors)), shard.issue_time
    history = only_with_donors(history, keys, donors)
    assert isinstance(method, StagedMethod)
    task = Task(history.at(issue_time), donors, settings, 24, find_device(settings.compute.device))
    stages, rows = method.transfer_stages(shared), np.array([task.portfolio.rows[key] for key in keys])
    models = [stage.model for stage in stages if stage.model]

    def by_stages(then: Task, group: list[int]) -> np.ndarray:
        return method.forecast_stages(then, models, group)

    losses = np.full((1 + len(models), len(rows), MEASURED_DAYS, 24), np.nan)
    actual = np.where(task.portfolio.measured, task.portfolio.load, np.nan)[rows, -24 * MEASURED_DAYS :]
    actual[[key > last for key in keys]] = np.nan
    for day, load in enumerate(np.split(actual, MEASURED_DAYS, axis=1) if models and keys[0] <= last else ()):
        then = replace(task, portfolio=history.at(issue_time - (MEASURED_DAYS - day) * DAY, 24))
        ready = then.portfolio.forecastable[rows] & (np.isfinite(load).sum(axis=1) >= _MIN_HOURS)
        fallback, _ = forecast_isolated(get_method(FALLBACK), then, Weights(), {}, rows[ready].tolist())
        staged, _ = guarded(method, by_stages, then, rows[ready].tolist(), (len(models), 24, len(LEVELS)))
        for model_losses, quantiles in zip(losses, [fallback, *staged.swapaxes(0, 1)], strict=True):
            model_losses[ready, day] = pinball_by_hour(load[ready], quantiles)
    counted = np.isfinite(losses).all(axis=0)
    totals, days = np.where(counted, losses, 0).sum(axis=(2, 3)), counted.any(axis=2).sum(axis=1)
    classes, records, number = np.digitize(task.portfolio.history_days[rows], HISTORY_EDGES_DAYS), [], 0
    for stage in stages:
        number += stage.model is not None
        shares = np.broadcast_to(stage.share, len(HISTORY_EDGES_DAYS) + 1)[classes]
        for place, (meter_id, carrier) in enumerate(keys):
            gain_pct = skill(totals[number, place], totals[number - 1, place]) if stage.model else np.nan
            records.append(
                {
                    "meter_id": meter_id,
                    "carrier": carrier,
                    "method": name,
                    "step": stage.name,
                    "share": shares[place],
                    "gain_pct": gain_pct,
                    "held_out_days": days[place] if stage.model else 0,
                    "note": stage.note,
                    "shared_version": None,
                    "data_end": issue_time,
                }
            )
    return _table(records)
