"""Measures what each step of transfer gains for each series, on its last week."""

from collections.abc import Iterator, Sequence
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
from loadkin.features.history import History
from loadkin.forecasting.isolation import forecast_isolated
from loadkin.forecasting.selection import context_days, donors_by_series, with_their_donors
from loadkin.methods.protocol import Task, Weights
from loadkin.methods.registry import FALLBACK, get_method
from loadkin.methods.stepwise import Stepwise
from loadkin.schemas.serving import TRANSFER_STEPS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.times import DAY

MEASURED_DAYS = 7
ADAPTATION = "adaptation"

_SERIES_AT_ONCE = 500
_MIN_HOURS = 12  # Of a day, for it to count.


def measure_steps(
    dataset: Dataset,
    donors: pd.DataFrame,
    settings: Settings,
    name: str,
    shared: Weights,
    keys: Sequence[SeriesKey],
    workers: Workers,
) -> pd.DataFrame:
    """Rows of `transfer_steps` for the shared model of a method; none if it has no steps."""
    donor_keys, begun, ordered = donors_by_series(donors), dataset.begun(), sorted(keys)

    def pieces() -> Iterator[tuple[History, pd.DataFrame, list[SeriesKey]]]:
        for first in range(0, len(ordered), _SERIES_AT_ONCE):
            own = ordered[first : first + _SERIES_AT_ONCE]
            series = with_their_donors(begun, own, donor_keys)
            history = dataset.history(context_days([name]) + MEASURED_DAYS, series=series)
            yield history, donors[donors.meter_id.isin({meter_id for meter_id, _ in own})], own

    stepwise = isinstance(get_method(name), Stepwise)
    found = workers.map(partial(_measure, name, shared, settings, dataset.issue_time), pieces() if stepwise else ())
    return _table([row for rows in found for row in rows])


def with_adaptations(steps: pd.DataFrame, adaptations: pd.DataFrame) -> pd.DataFrame:
    """These rows of `transfer_steps`, with a last step for each series from its row of `adaptations`."""
    steps, key = steps[steps.step != ADAPTATION], ["meter_id", "carrier", "method"]
    columns = [*key, "weight", "gain_pct", "held_out_days", "error"]
    last = steps.drop_duplicates(key)[[*key, "shared_version", "data_end"]].merge(adaptations[columns], "left", key)
    unmeasured = np.where(last.weight.isna(), "the meter is not a target", "the meter is too young to gain by it")
    note = last.error.astype(object).mask(last.error.isna() & last.gain_pct.isna(), unmeasured)
    last = last.assign(step=ADAPTATION, share=last.weight, note=note).fillna({"share": 0.0, "held_out_days": 0})
    return _table(pd.concat([steps, _table(last)]).sort_values(key, kind="stable"))


def _table(rows: Any) -> pd.DataFrame:
    return TRANSFER_STEPS.conform(pd.DataFrame(rows)).to_pandas()


def _measure(
    name: str,
    shared: Weights,
    settings: Settings,
    issue_time: pd.Timestamp,
    piece: tuple[History, pd.DataFrame, list[SeriesKey]],
) -> list[dict[str, Any]]:
    """Runs on a worker. Each step is set against the one before it, and the first against the fallback."""
    (history, donors, keys), method = piece, get_method(name)
    assert isinstance(method, Stepwise)
    task = Task(history.at(issue_time), donors, settings, 24, find_device(settings.compute.device))
    steps, rows = method.steps(shared), np.array([task.portfolio.rows[key] for key in keys])
    models = [(get_method(FALLBACK), Weights()), *(step.model for step in steps if step.model)]
    losses = np.full((len(models), len(rows), MEASURED_DAYS, 24), np.nan)
    actual = np.where(task.portfolio.measured, task.portfolio.load, np.nan)[rows, -24 * MEASURED_DAYS :]
    for day, load in enumerate(np.split(actual, MEASURED_DAYS, axis=1) if len(models) > 1 else ()):
        then = replace(task, portfolio=history.at(issue_time - (MEASURED_DAYS - day) * DAY, 24))
        ready = then.portfolio.forecastable[rows] & (np.isfinite(load).sum(axis=1) >= _MIN_HOURS)
        for own, model in zip(losses, models, strict=True):
            quantiles, _ = forecast_isolated(model[0], then, model[1], {}, rows[ready].tolist())
            own[ready, day] = pinball_by_hour(load[ready], quantiles)
    counted = np.isfinite(losses).all(axis=0)
    totals, days = np.where(counted, losses, 0).sum(axis=(2, 3)), counted.any(axis=2).sum(axis=1)
    classes, records, number = np.digitize(task.portfolio.history_days[rows], HISTORY_EDGES_DAYS), [], 0
    for step in steps:
        number += step.model is not None
        shares = np.broadcast_to(step.share, len(HISTORY_EDGES_DAYS) + 1)[classes]
        for place, (meter_id, carrier) in enumerate(keys):
            gain_pct = skill(totals[number, place], totals[number - 1, place]) if step.model else np.nan
            records.append(
                {
                    "meter_id": meter_id,
                    "carrier": carrier,
                    "method": name,
                    "step": step.name,
                    "share": shares[place],
                    "gain_pct": gain_pct,
                    "held_out_days": days[place] if step.model else 0,
                    "note": step.note,
                    "shared_version": None,
                    "data_end": issue_time,
                }
            )
    return records
