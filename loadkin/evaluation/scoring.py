"""Scores forecasts against the readings that came after them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.evaluation import metrics
from loadkin.features.dataset import Dataset, Months
from loadkin.features.history import step_array
from loadkin.quantiles import KWH_DECIMALS, MEDIAN, QUANTILE_NAMES
from loadkin.schemas.quality import CLEAN_LOAD, LEFT_OUT_FLAGS
from loadkin.schemas.serving import FORECAST_METRICS, LAST_WEEK_NAMES
from loadkin.schemas.table import SERIES
from loadkin.shards import Shard
from loadkin.times import DAY, HOUR, MINUTE, hour_offsets, months_between, step_offsets

DRIFT_SPAN = 2 * DAY  # One bad day is an event; two are a change.
_MIN_DRIFT_HOURS = 24
_MIN_USUAL_DAYS = 7  # A usual error must have seen every day of the week.
_LEAST_USUAL_ERROR = 0.01  # Of the load, so that a meter that was forecast to perfection does not drift on noise.
_HOUR_KEY = [*SERIES, "interval_start"]
_KNOWN_HOURS = pa.schema(map(CLEAN_LOAD.schema.field, [*_HOUR_KEY, "known_at"]))
_SCORED = ["mean", "kwh", "pinball_kwh", "last_week_pinball_kwh"]

METRIC_COLUMNS = [*_HOUR_KEY, "issued_at", "interval_minutes", "requested_method", *QUANTILE_NAMES, *_SCORED]
"""The columns of `scored_hours` that the metrics are made from."""


class Actuals:
    """The load that may be scored. Ask for spans in order of time: only the months of the last one are held."""

    def __init__(self, clean_load: Months, meters: pd.DataFrame, step_minutes: int) -> None:
        self._load, self.step_minutes = clean_load, step_minutes
        self._offsets = meters[SERIES].assign(offset=step_offsets(meters, step_minutes) * MINUTE)
        self._has_hour_offsets = bool(hour_offsets(meters).any())
        self._months: dict[str, pa.Table] = {}

    @classmethod
    def of(cls, dataset: Dataset, step_minutes: int) -> "Actuals":
        return cls(dataset.load.only(Shard.around(dataset.meters.meter_id)), dataset.meters, step_minutes)

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """A row for each hour. With shorter intervals, also one for each as measured and one as split evenly.

        A series with an hour offset also has its UTC hours, for the forecasts that are given for those.
        """
        held, first = self._months, start - HOUR if self._has_hour_offsets else start
        self._months = {
            month: held[month] if month in held else self._read(month) for month in months_between(first, end)
        }
        inside = (pc.field("interval_start") >= first) & (pc.field("interval_start") < end)
        hours = pa.concat_tables(self._months.values()).filter(inside)
        hours = hours.filter(pc.field("measured_kwh").is_valid() & ~pc.field("flag").isin(LEFT_OUT_FLAGS))
        rows = hours.select([*_HOUR_KEY, "known_at"]).cast(_KNOWN_HOURS).to_pandas()
        rows = rows.assign(kwh=hours["measured_kwh"].to_numpy(), interval_minutes=60, split_evenly=False)
        pieces = [rows, *([_utc_hours(rows)] if self._has_hour_offsets else [])]
        if self.step_minutes < 60:
            pieces.append(self._steps(rows, step_array(hours["step_kwh"], self.step_minutes)))
        rows = pd.concat(pieces)
        ends = rows.interval_start + rows.interval_minutes * MINUTE
        rows = rows.assign(known_at=rows.known_at.where(rows.known_at > ends, ends), kwh=rows.kwh.round(KWH_DECIMALS))
        return rows[rows.kwh.notna() & (rows.interval_start >= start) & (ends <= end)].reset_index(drop=True)

    def _steps(self, hours: pd.DataFrame, measured: np.ndarray) -> pd.DataFrame:
        steps, length = measured.shape[1], self.step_minutes * MINUTE
        utc_hour = hours.interval_start.dt.floor("h")
        first = utc_hour + hours[SERIES].merge(self._offsets, "left").offset
        # Releases before 0.3.0 took the even parts of an hour with an offset for measured, and their forecasts say so.
        stands_in = np.isnan(measured) & (hours.interval_start != utc_hour).to_numpy()[:, None]
        measured = np.where(stands_in, hours.kwh.to_numpy()[:, None] / steps, measured)
        hours = hours.assign(
            interval_minutes=self.step_minutes, known_at=hours.known_at.fillna(hours.interval_start + HOUR)
        )
        return pd.concat(
            hours.assign(interval_start=first + step * length, kwh=kwh, split_evenly=evenly)
            for step in range(steps)
            for kwh, evenly in ((measured[:, step], False), (hours.kwh / steps, True))
        )

    def _read(self, month: str) -> pa.Table:
        steps = ["step_kwh"] * (self.step_minutes < 60)
        return self._load.read(month, [*_HOUR_KEY, "measured_kwh", "flag", "known_at", *steps])


def _utc_hours(hours: pd.DataFrame) -> pd.DataFrame:
    """Shares the hours that have an offset between the two UTC hours that each lies across."""
    utc_hour = hours.interval_start.dt.floor("h")
    hours = hours.assign(interval_start=utc_hour, late=(hours.interval_start - utc_hour) / HOUR).query("late > 0")
    before = hours.assign(interval_start=hours.interval_start + HOUR, spill=hours.kwh * hours.late)
    both = hours.merge(before[[*_HOUR_KEY, "spill"]], on=_HOUR_KEY)
    return both.assign(kwh=both.kwh * (1 - both.late) + both.spill).drop(columns=["late", "spill"])


def score_rows(forecast: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """Converts rows of `forecasts` to rows of `scored_hours`, which keep the columns that they came with."""
    kinds = {"interval_minutes": forecast.interval_minutes.fillna(60), "split_evenly": forecast.split_evenly.eq(True)}
    hours = forecast.assign(**kinds).merge(readings, on=[*_HOUR_KEY, *kinds])
    actual, quantiles = hours.kwh.to_numpy(), hours[QUANTILE_NAMES].to_numpy()
    return hours.assign(
        lead_hours=(hours.interval_start - hours.issued_at) // HOUR,
        pinball_kwh=metrics.pinball_by_hour(actual, quantiles),
        last_week_pinball_kwh=metrics.pinball_by_hour(actual, hours[LAST_WEEK_NAMES].to_numpy()),
        covered=metrics.covered(actual, quantiles),
    )


def metrics_by_series(hours: pd.DataFrame) -> pd.DataFrame:
    """Converts rows of `scored_hours` to rows of `forecast_metrics`. If the interval changed, the newest counts."""
    lengths = hours.interval_minutes.fillna(60)
    minutes = int(lengths.iloc[hours.issued_at.argmax()]) if len(hours) else 60
    hours = hours[lengths == minutes]
    columns = [hours[name].to_numpy() for name in (QUANTILE_NAMES, *_SCORED)]
    starts = hours.interval_start.dt.tz_localize(None).to_numpy()
    labels = [*SERIES, "requested_method"]
    table = []
    for key, rows in sorted(hours.groupby(labels).indices.items()):
        quantiles, mean, actual, loss, last_week_loss = (column[rows] for column in columns)
        median, mean_load = quantiles[:, MEDIAN], float(np.abs(actual).mean())
        scores = {
            "hours": -(-len(rows) * minutes // 60),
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
            "scored_until": pd.Timestamp(starts[rows].max(), tz="UTC") + minutes * MINUTE,
            "drift_ratio": _drift_ratio(starts[rows], loss, mean_load),
            "interval_minutes": minutes,
            "bias_pct": metrics.bias(actual, mean),
        }
        table.append(dict(zip(labels, key, strict=True)) | scores)
    return pd.DataFrame(table, columns=FORECAST_METRICS.schema.names)


def _drift_ratio(starts: np.ndarray, loss: np.ndarray, mean_load: float) -> float:
    recent = starts > starts.max() - DRIFT_SPAN.to_timedelta64()
    usual_days = len(np.unique(starts[~recent].astype("datetime64[D]")))
    recent_hours = len(np.unique(starts[recent].astype("datetime64[h]")))
    if usual_days < _MIN_USUAL_DAYS or recent_hours < _MIN_DRIFT_HOURS or not mean_load:
        return np.nan
    return float(loss[recent].mean() / max(loss[~recent].mean(), _LEAST_USUAL_ERROR * mean_load))
