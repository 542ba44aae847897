"""Reads what serves a lake's forecasts: the models, and the calibration that earlier scores call for."""

import pandas as pd

from loadkin.evaluation.calibration import CALIBRATION_COLUMNS, MAX_CALIBRATION_ROWS, RECENT_DAYS, Calibration
from loadkin.forecasting.predicting import Model
from loadkin.lake.adapted_models import read_adapted
from loadkin.lake.issued import recent_keys
from loadkin.lake.lake import Lake
from loadkin.lake.shared_models import Versions
from loadkin.methods.registry import get_method
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.schemas.table import keys_of
from loadkin.times import HOUR


def stored_model(versions: Versions, adaptations: pd.DataFrame, name: str, issue_time: pd.Timestamp) -> Model:
    """`adaptations` has the rows of that table for the series that it is to serve."""
    method, record = get_method(name), versions.usable(name, issue_time)
    if record is None:
        last = versions.of(name)[-1:]
        return Model.untrained(method, last[0].note if last and last[0].status == "failed" else None)
    weights = versions.weights(record)
    if mismatch := Model(method, weights).mismatch():
        remedy = "run with --retrain"
        return Model(method, unavailable=f"model {record.version} does not fit this Loadkin ({mismatch}); {remedy}")
    rows = adaptations[(adaptations.shared_version == record.version) & (adaptations.data_end <= issue_time)]
    adapted, failures = read_adapted(versions.lake, rows), rows.dropna(subset="error")
    return Model(
        method,
        weights,
        record.version,
        adapted=adapted,
        adapted_versions={
            key: adapted_version
            for key, adapted_version in zip(keys_of(rows), rows.version, strict=True)
            if key in adapted
        },
        adapting_errors=dict(zip(keys_of(failures), failures.error, strict=True)),
    )


def stored_calibration(lake: Lake, issue_time: pd.Timestamp) -> Calibration:
    keys = recent_keys(lake.manifest(SCORED_HOURS), issue_time, RECENT_DAYS, MAX_CALIBRATION_ROWS)
    if not keys:
        return Calibration()
    rows = lake.snapshot(SCORED_HOURS, keys).sampled(MAX_CALIBRATION_ROWS).read(columns=CALIBRATION_COLUMNS)
    return Calibration.of(rows[rows.interval_start + HOUR <= issue_time], issue_time)
