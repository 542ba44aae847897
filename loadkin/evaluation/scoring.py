"""Scores forecasts against the readings that came after them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.evaluation import metrics
from loadkin.features.dataset import Months
from loadkin.quantiles import KWH_DECIMALS, MEDIAN, QUANTILE_NAMES
from loadkin.schemas.serving import FORECAST_METRICS, LAST_WEEK_NAMES
from loadkin.schemas.table import SERIES
from loadkin.times import DAY, HOUR, months_between

DRIFT_SPAN = 2 * DAY  # One bad day is an event; two are a change.
_MIN_DRIFT_HOURS = 24
_MIN_USUAL_DAYS = 7  # A usual error must have seen every day of the week.
_LEAST_USUAL_ERROR = 0.01  # Of the load, so that a meter that was forecast to perfection does not drift on noise.
_HOUR_KEY = [*SERIES, "interval_start"]

METRIC_COLUMNS = [*_HOUR_KEY, "requested_method", *QUANTILE_NAMES, "kwh", "pinball_kwh", "last_week_pinball_kwh"]
"""Those of `scored_hours` that the metrics are made from."""


class Actuals:
    """The hours that may be scored. Ask for spans in order of time: only the months of the last one are held."""

    def __init__(self, clean_load: Months) -> None:
        self._load = clean_load
        self._months: dict[str, pa.Table] = {}

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        held = self._months
        self._months = {
            month: held[month] if month in held else self._read(month) for month in months_between(start, end)
        }
        inside = (pc.field("interval_start") >= start) & (pc.field("interval_start") < end)
        hours = pa.concat_tables(self._months.values()).filter(inside)
        return hours.to_pandas().rename(columns={"measured_kwh": "kwh"}).round({"kwh": KWH_DECIMALS})

    def _read(self, month: str) -> pa.Table:
        sound = pc.field("measured_kwh").is_valid() & (pc.field("flag") != "spike")
        return self._load.read(month, [*_HOUR_KEY, "measured_kwh", "known_at"], sound)


def score_rows(forecast: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """From rows of `forecasts` to rows of `scored_hours`, which keep the columns that they came with."""
    hours = forecast.merge(readings, on=_HOUR_KEY)
    actual, quantiles = hours.kwh.to_numpy(), hours[QUANTILE_NAMES].to_numpy()
    return hours.assign(
        lead_hours=(hours.interval_start - hours.issued_at) // HOUR,
        pinball_kwh=metrics.pinball_by_hour(actual, quantiles),
        last_week_pinball_kwh=metrics.pinball_by_hour(actual, hours[LAST_WEEK_NAMES].to_numpy()),
        covered=metrics.covered(actual, quantiles),
    )


def metrics_by_series(hours: pd.DataFrame) -> pd.DataFrame:
    """From rows of `scored_hours` to rows of `forecast_metrics`."""
    columns = [hours[name].to_numpy() for name in ("kwh", QUANTILE_NAMES, "pinball_kwh", "last_week_pinball_kwh")]
    starts = hours.interval_start.dt.tz_localize(None).to_numpy()
    labels = [*SERIES, "requested_method"]
    table = []
    for key, rows in sorted(hours.groupby(labels).indices.items()):
        actual, quantiles, loss, last_week_loss = (column[rows] for column in columns)
        median, mean_load = quantiles[:, MEDIAN], float(np.abs(actual).mean())
        scores = {
            "hours": len(rows),
            "mean_abs_kwh": mean_load,
            "mae_kwh": metrics.mae(actual, median),
            "rmse_kwh": metrics.rmse(actual, median),
            "cv_rmse_pct": metrics.cv_rmse(actual, median),
            "mape_pct": metrics.mape(actual, median),
            "r2": metrics.r2(actual, median),
            "pinball_kwh": loss.mean(),
            "winkler_kwh": metrics.winkler(actual, quantiles),
            "coverage90_pct": metrics.coverage(actual, quantiles),
            "skill_pct": metrics.skill(loss.mean(), last_week_loss.mean()),
            "scored_until": pd.Timestamp(starts[rows].max(), tz="UTC") + HOUR,
            "drift_ratio": _drift_ratio(starts[rows], loss, mean_load),
        }
        table.append(dict(zip(labels, key, strict=True)) | scores)
    return pd.DataFrame(table, columns=FORECAST_METRICS.schema.names)


def _drift_ratio(starts: np.ndarray, loss: np.ndarray, mean_load: float) -> float:
    recent = starts > starts.max() - DRIFT_SPAN.to_timedelta64()
    usual_days = len(np.unique(starts[~recent].astype("datetime64[D]")))
    if usual_days < _MIN_USUAL_DAYS or len(np.unique(starts[recent])) < _MIN_DRIFT_HOURS or not mean_load:
        return np.nan
    return float(loss[recent].mean() / max(loss[~recent].mean(), _LEAST_USUAL_ERROR * mean_load))
