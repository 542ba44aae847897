"""The forecast of one issue time: from the models to finished rows of `forecasts`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from loadkin.compute.device import find_device
from loadkin.evaluation.calibration import scale_intervals, spread_factors
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.forecasting.isolation import forecast_isolated
from loadkin.forecasting.selection import context_days, keys_of
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import FALLBACK, REFERENCE, get_method
from loadkin.quantiles import KWH_DECIMALS, LEVELS, QUANTILE_NAMES
from loadkin.schemas.serving import FORECASTS, LAST_WEEK_NAMES
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.settings import Settings

CALIBRATION_COLUMNS = [
    *("method", "issued_at", "interval_start", "lead_hours", "history_days", "spread_factor", "kwh"),
    *QUANTILE_NAMES,
]
"""Those of `scored_hours` that intervals are calibrated on."""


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

    def why_not(self, key: SeriesKey) -> str | None:
        if self.unavailable or not self.method.needs_adapting or key in self.adapted:
            return self.unavailable
        return self.adapting_errors.get(key, "no model was adapted to the series")


def recent_history(dataset: Dataset, methods: Iterable[str], until: pd.Timestamp) -> History | None:
    """What these methods need to forecast at any time from the dataset's issue time to `until`; None if no series."""
    series = dataset.begun(until)
    return dataset.history(context_days([*methods, REFERENCE]), end=until, series=series) if len(series) else None


def forecast_at(
    issue_time: pd.Timestamp,
    history: History | None,
    models: Mapping[str, Model],
    requested: Mapping[str, str],
    donors: pd.DataFrame,
    settings: Settings,
    scored: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Rows of `forecasts` for each series that can be forecast. A run, a backtest and the API all call this.

    `requested` gives the method of each meter that is wanted. `scored` has the `CALIBRATION_COLUMNS` of earlier
    forecasts, and `known_at`: only the hours that were known by the issue time calibrate.
    """
    horizon, nothing = settings.forecast.horizon_hours, FORECASTS.schema.empty_table()
    if history is None:
        return nothing.to_pandas()
    portfolio = history.at(issue_time, horizon)
    rows = np.flatnonzero(portfolio.forecastable & portfolio.series.meter_id.isin(requested).to_numpy())
    if not len(rows):
        return nothing.to_pandas()
    task = Task(portfolio, donors, settings, horizon, find_device(settings.compute.device))
    known = pd.DataFrame() if scored is None else scored[scored.known_at <= issue_time]
    return _predict(task, models, {int(row): requested[portfolio.keys[row][0]] for row in rows}, known)


def _predict(task: Task, models: Mapping[str, Model], requested: dict[int, str], scored: pd.DataFrame) -> pd.DataFrame:
    """`requested` gives the method of each row to forecast."""
    portfolio, rows = task.portfolio, list(requested)
    series, quantiles = _serve(task, models, requested)
    reference, _ = forecast_isolated(get_method(REFERENCE), task, Weights(), {}, rows)
    leads = np.tile(np.arange(portfolio.horizon), len(rows))
    hours = series.iloc[np.repeat(np.arange(len(rows)), portfolio.horizon)].reset_index(drop=True)
    hours = hours.assign(
        issued_at=portfolio.issue_time, interval_start=portfolio.times[portfolio.now + leads], lead_hours=leads
    )
    factors = spread_factors(scored, hours, portfolio.issue_time)
    factors[(hours.method == REFERENCE).to_numpy()] = 1.0  # The yardstick is the same whoever asks for it.
    quantiles = scale_intervals(np.sort(quantiles, axis=-1), factors.reshape(len(rows), -1))
    floor = np.where((portfolio.load[rows] < 0).any(axis=1), -np.inf, 0.0)[:, None, None]
    for names, values in ((QUANTILE_NAMES, quantiles), (LAST_WEEK_NAMES, reference)):
        hours[names] = np.maximum(values, floor).round(KWH_DECIMALS).reshape(-1, len(LEVELS))
    finite = np.repeat(np.isfinite(quantiles).all(axis=(1, 2)), portfolio.horizon)
    return FORECASTS.conform(hours.assign(spread_factor=factors, revision=0)[finite]).to_pandas()


def _serve(task: Task, models: Mapping[str, Model], requested: dict[int, str]) -> tuple[pd.DataFrame, np.ndarray]:
    """What served each series, and its quantiles as the method gave them."""
    portfolio, rows = task.portfolio, list(requested)
    quantiles = np.full((len(portfolio.keys), portfolio.horizon, len(LEVELS)), np.nan)
    causes = {row: cause for row in rows if (cause := models[requested[row]].why_not(portfolio.keys[row]))}
    for name, model in models.items():
        own = [row for row in rows if requested[row] == name and row not in causes]
        quantiles[own], failed = forecast_isolated(model.method, task, model.shared, model.adapted, own)
        causes |= failed
    fallen = sorted(causes)
    quantiles[fallen], _ = forecast_isolated(get_method(FALLBACK), task, Weights(), {}, fallen)
    served_by = [Model(get_method(FALLBACK)) if row in causes else models[requested[row]] for row in rows]
    series = portfolio.series.iloc[rows][SERIES]
    return series.assign(
        method=[model.method.name for model in served_by],
        requested_method=list(requested.values()),
        model_version=[model.version for model in served_by],
        adapted_version=[s.adapted_versions.get(key) for s, key in zip(served_by, keys_of(series), strict=True)],
        fallback_reason=[causes.get(row) for row in rows],
        weather=portfolio.weather_sources[portfolio.site_rows[rows]],
        history_days=portfolio.history_days[rows],
    ), quantiles[rows]
