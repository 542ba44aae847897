"""The forecast of one issue time: from the models to finished rows of `forecasts`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.compute.device import find_device
from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import Calibration, scale_intervals
from loadkin.evaluation.distributions import mean_of
from loadkin.events.forecasts import Events
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS, Portfolio
from loadkin.forecasting.hedging import Hedge
from loadkin.forecasting.isolation import forecast_with_mean
from loadkin.forecasting.selection import context_days, last_days
from loadkin.forecasting.splitting import has_steps, split_hours
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import FALLBACK, REFERENCE, get_method
from loadkin.quantiles import BOUND_NAMES, KWH_DECIMALS, LEVELS, QUANTILE_NAMES
from loadkin.schemas.serving import FORECASTS, LAST_WEEK_NAMES
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.settings import Settings
from loadkin.times import step_offsets


@dataclass(frozen=True)
class Model:
    """A method with the weights that serve it."""

    method: Method
    shared: Weights = field(default_factory=Weights)
    version: str | None = None
    unavailable: str | None = None
    """Why it can serve no series."""
    adapted: dict[SeriesKey, Adapted] = field(default_factory=dict)
    adapted_versions: dict[SeriesKey, str] = field(default_factory=dict)
    adapting_errors: dict[SeriesKey, str] = field(default_factory=dict)

    @classmethod
    def untrained(cls, method: Method, failure: str | None = None) -> "Model":
        return cls(method, unavailable=f"it could not be trained ({failure})" if failure else "it has no model yet")

    def mismatch(self) -> str | None:
        """Why the shared weights do not fit the method's code, if they do not."""
        try:
            self.method.check(self.shared)
        except CannotServeError as error:
            return " ".join(str(error).split())
        return None

    def why_not(self, key: SeriesKey) -> str | None:
        if self.unavailable or not self.method.needs_adapting or key in self.adapted:
            return self.unavailable
        return self.adapting_errors.get(key, "no model was adapted to the series")


@dataclass(frozen=True)
class IssuedForecast:
    """A forecast with what it was made from, so that it can be explained."""

    forecast: pd.DataFrame
    """Rows of `forecasts`, a series at a time."""
    task: Task
    events: Events
    rows: np.ndarray
    """The portfolio's row of each series in the forecast."""
    served_by: Mapping[int, Model]
    hourly_mean: np.ndarray
    """[rows, horizon] before calibration."""

    def mean_given(self, portfolio: Portfolio, rows: np.ndarray) -> np.ndarray:
        """The `hourly_mean` that the same models give these rows from other inputs; NaN where a method fails."""
        mean, task = np.empty((len(rows), portfolio.horizon)), replace(self.task, portfolio=portfolio)
        names = np.array([self.served_by[row].method.name for row in rows])
        for name in np.unique(names):
            served = rows[names == name].tolist()
            hourly, _ = _hourly(self.served_by[served[0]], task, served, None if name == REFERENCE else self.events)
            mean[names == name] = hourly[..., -1]
        return np.clip(mean, *self.task.portfolio.bounds(rows)[..., None])


def read_history(dataset: Dataset, days: int, until: pd.Timestamp, step_minutes: int) -> History | None:
    """Reads so many days before the dataset's issue time, and on to `until`. None if no series has begun by then."""
    series = dataset.begun(until)
    return dataset.history(days, end=until, series=series, step_minutes=step_minutes) if len(series) else None


def rows_of(issued: IssuedForecast | None) -> pd.DataFrame:
    """Rows of `forecasts`, also if there are none."""
    return issued.forecast if issued else FORECASTS.empty_frame()


def issue_forecast(
    issue_time: pd.Timestamp,
    history: History | None,
    models: Mapping[str, Model],
    requested: Mapping[str, str],
    donors: pd.DataFrame,
    events: KnownEvents,
    settings: Settings,
    calibration: Calibration | None = None,
    as_expected: Collection[SeriesKey] = (),
) -> IssuedForecast | None:
    """Forecasts each series that can be; None if none can. A run, a backtest and the API all call this.

    `requested` gives the method of each meter that is wanted. `as_expected` are series in which validation at this very
    time found no change going on, which spares a second search.
    """
    if history is None:
        return None
    days, horizon = context_days(model.method for model in models.values()), settings.forecast.horizon_hours
    portfolio = last_days(history, issue_time, days).at(issue_time, horizon)
    wanted = ((row, requested.get(portfolio.keys[row][0])) for row in np.flatnonzero(portfolio.forecastable).tolist())
    if not (methods := {row: name for row, name in wanted if name}):
        return None
    hedge = Hedge.of(portfolio, np.array(list(methods)), events.schedule, settings.quality, as_expected)
    task = Task(hedge.portfolio, donors, settings, horizon, find_device(settings.compute.device))
    return _predict(task, hedge, models, methods, events, calibration or Calibration())


def _predict(
    task: Task,
    hedge: Hedge,
    models: Mapping[str, Model],
    requested: dict[int, str],
    known: KnownEvents,
    calibration: Calibration,
) -> IssuedForecast | None:
    """`requested` gives the method of each row to forecast."""
    rows, minutes = np.array(list(requested)), task.settings.forecast.step_minutes
    portfolio = task.portfolio.last_days(RECENT_SPAN_DAYS)
    events = known.of(portfolio)
    series, hourly, served_by = _serve(task, models, requested, events)
    hedged = series["method"] != REFERENCE  # The yardstick is the same whoever asks for it.
    hourly[hedged] = hedge.widened(rows[hedged], hourly[hedged])
    bounds = task.portfolio.bounds(rows)[..., None, None]
    last_week, _ = _hourly(Model(get_method(REFERENCE)), task, list(requested))
    forecast, reference = (split_hours(portfolio, rows, array) for array in (hourly, last_week))
    leads = step_offsets(portfolio.series, minutes)[rows, None] + np.arange(0, 60 * portfolio.horizon, minutes)
    cells = {name: series[name][:, None] for name in ("method", "carrier", "history_days")} | {
        "lead_hours": leads // 60
    }
    factors = np.where(hedged[:, None], calibration.spread_factors(cells), 1.0)
    shifts = np.where(hedged[:, None], calibration.mean_shifts(cells), 0.0)
    quantiles = np.clip(scale_intervals(forecast[..., :-1], factors), *bounds)
    if not (finite := np.isfinite(quantiles).all(axis=(1, 2))).any():
        return None
    mean = forecast[..., -1:] + shifts[..., None] * (quantiles[..., -1:] - quantiles[..., :1])
    kwh = np.clip(np.dstack([quantiles, mean, reference[..., :-1]]), *bounds).round(KWH_DECIMALS) + 0.0  # No -0.
    series |= {"split_evenly": ~has_steps(portfolio, rows), **dict(zip(BOUND_NAMES, bounds[..., 0, 0], strict=True))}
    issued_at = portfolio.issue_time.as_unit("us").to_datetime64()
    steps = {
        **dict(zip([*QUANTILE_NAMES, "mean", *LAST_WEEK_NAMES], np.moveaxis(kwh, -1, 0), strict=True)),
        "issued_at": issued_at,
        "interval_start": issued_at + leads.astype("timedelta64[m]"),
        "interval_minutes": minutes,
        "lead_hours": leads // 60,
        "spread_factor": factors,
        "mean_shift": shifts,
        "revision": 0,
    }
    places = np.flatnonzero(finite).repeat(leads.shape[1])
    columns = {name: pa.array(values, from_pandas=True).take(places) for name, values in series.items()}
    for name, values in steps.items():
        columns[name] = pa.array(np.broadcast_to(values, leads.shape)[finite].ravel(), from_pandas=True)
    hourly_mean = np.clip(hourly[..., -1], *bounds[..., 0])[finite]
    table = FORECASTS.conform(pa.table(columns)).to_pandas()
    return IssuedForecast(table, task, events, rows[finite], served_by, hourly_mean)


def _hourly(
    model: Model, task: Task, rows: list[int], events: Events | None = None
) -> tuple[np.ndarray, dict[int, str]]:
    """[rows, horizon, quantiles in order + the mean], and the cause for each row that failed."""
    causes: dict[int, str] = {}
    if not rows:
        return np.empty((0, task.portfolio.horizon, len(LEVELS) + 1)), causes

    def predict(portfolio: Portfolio, method_rows: list[int]) -> tuple[np.ndarray, np.ndarray]:
        predicted, failed = forecast_with_mean(
            model.method, replace(task, portfolio=portfolio), model.shared, model.adapted, method_rows
        )
        causes.update(failed)
        quantiles, mean = np.sort(predicted[..., :-1], axis=-1), predicted[..., -1]
        implied = mean_of(np.clip(quantiles, *portfolio.bounds(np.array(method_rows, int))[..., None, None]))
        return quantiles, np.where(np.isnan(mean), implied, mean)

    quantiles, mean = events.forecast(rows, predict, task.portfolio) if events else predict(task.portfolio, rows)
    return np.concatenate([quantiles, mean[..., None]], axis=-1), causes


def _serve(
    task: Task, models: Mapping[str, Model], requested: dict[int, str], events: Events
) -> tuple[dict[str, np.ndarray], np.ndarray, dict[int, Model]]:
    """What served each series, its hourly quantiles and mean, and the model by row."""
    portfolio, rows = task.portfolio, list(requested)
    forecast = np.full((len(portfolio.keys), portfolio.horizon, len(LEVELS) + 1), np.nan)
    causes = {row: cause for row in rows if (cause := models[requested[row]].why_not(portfolio.keys[row]))}
    for name, model in models.items():  # The yardstick knows of no calendar.
        method_rows = [row for row in rows if requested[row] == name and row not in causes]
        forecast[method_rows], failed = _hourly(model, task, method_rows, None if name == REFERENCE else events)
        causes |= failed
    fallen, fallback = sorted(causes), Model(get_method(FALLBACK))
    forecast[fallen], _ = _hourly(fallback, task, fallen, events)
    served_by = [fallback if row in causes else models[requested[row]] for row in rows]
    keys = [portfolio.keys[row] for row in rows]
    series = {
        **dict(zip(SERIES, zip(*keys, strict=True), strict=True)),
        "method": [model.method.name for model in served_by],
        "requested_method": list(requested.values()),
        "model_version": [model.version for model in served_by],
        "adapted_version": [model.adapted_versions.get(key) for model, key in zip(served_by, keys, strict=True)],
        "fallback_reason": [causes.get(row) for row in rows],
        "weather": portfolio.weather_sources[portfolio.site_rows[rows]],
    }
    texts = {name: np.array(values, object) for name, values in series.items()}
    return (
        texts | {"history_days": portfolio.history_days[rows]},
        forecast[rows],
        dict(zip(rows, served_by, strict=True)),
    )
