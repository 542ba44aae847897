"""The peers to beat. Each forecasts the targets from their local midnights, and works in local time."""

import warnings
from dataclasses import replace
from datetime import date, timedelta

import holidays
import numpy as np
import pandas as pd

from benchmarks.data import DataSet
from loadkin.quantiles import LEVELS, QUANTILE_NAMES

_LAGS = [24, 25, 48, 72, 168, 336]
_LARGE_PORTFOLIO = 200
_TRAINING_DAYS = {True: 150, False: 400}  # By whether the portfolio is large.


def mlforecast_backtest(data_set: DataSet, targets: list[str], start: date, days: int) -> pd.DataFrame:
    """Seven quantile LightGBM models over all meters, trained before `start`."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean

    cutoff = pd.Timestamp(start)
    first = cutoff - timedelta(days=_TRAINING_DAYS[len(data_set.meters) > _LARGE_PORTFOLIO])
    rows = _local_rows(data_set, first, cutoff + timedelta(days=days))
    means = rows[rows.ds < cutoff].groupby("unique_id").y.mean().clip(lower=1e-6)
    rows["y"] /= rows.unique_id.map(means)
    models = {
        name: LGBMRegressor(
            objective="quantile",
            alpha=level,
            n_estimators=200,
            num_leaves=63,
            learning_rate=0.1,
            max_bin=63,
            verbose=-1,
        )
        for name, level in zip(QUANTILE_NAMES, LEVELS, strict=True)
    }
    transforms = {
        24: [RollingMean(24, 1), RollingMean(168, 1), SeasonalRollingMean(24, 7, 1)],
        168: [SeasonalRollingMean(168, 4, 1)],
    }
    model = MLForecast(models, freq="h", lags=_LAGS, lag_transforms=transforms, date_features=["hour", "dayofweek"])
    forecasts = []
    with warnings.catch_warnings(action="ignore"):  # It warns of the missing lags of every new meter.
        model.fit(rows[rows.ds < cutoff], static_features=[], dropna=False)
        rows = rows[rows.unique_id.isin(targets)]
        for midnight in pd.date_range(cutoff, periods=days):
            ahead = rows[(rows.ds >= midnight) & (rows.ds < midnight + timedelta(days=1))].drop(columns="y")
            forecasts.append(model.predict(24, new_df=rows[rows.ds < midnight], X_df=ahead))
    result = pd.concat(forecasts, ignore_index=True)
    result[QUANTILE_NAMES] = np.sort(result[QUANTILE_NAMES], axis=1) * result.unique_id.map(means).to_numpy()[:, None]
    return result.rename(columns={"unique_id": "meter_id", "ds": "local_time"})


def chronos_backtest(
    data_set: DataSet, targets: list[str], start: date, days: int, history_days: int = 84
) -> pd.DataFrame:
    """Chronos-2 as it comes: on each target's history, with the temperature, the days off and any covariates."""
    from chronos import Chronos2Pipeline

    pipeline, cutoff = Chronos2Pipeline.from_pretrained("amazon/chronos-2"), pd.Timestamp(start)
    targets_only = replace(data_set, loads=data_set.loads[data_set.loads.meter_id.isin(targets)])
    rows = _local_rows(targets_only, cutoff - timedelta(days=history_days), cutoff + timedelta(days=days))
    rows["day_off"] = (rows.holiday | (rows.ds.dt.day_of_week >= 5)).astype(float)
    rows = rows.drop(columns=["holiday", "warming"]).dropna(axis="columns", how="all")
    forecasts = [
        pipeline.predict_df(
            rows[rows.ds.between(midnight - timedelta(days=history_days), midnight, "left")],
            rows[rows.ds.between(midnight, midnight + timedelta(days=1), "left")].drop(columns="y"),
            id_column="unique_id",
            timestamp_column="ds",
            target="y",
            prediction_length=24,
            quantile_levels=list(LEVELS),
            batch_size=3,  # One target, since a batch is padded to its longest history.
        )
        for midnight in pd.date_range(cutoff, periods=days)
    ]
    result = pd.concat(forecasts, ignore_index=True)
    result[QUANTILE_NAMES] = np.sort(result[[str(level) for level in LEVELS]], axis=1)
    return result.rename(columns={"unique_id": "meter_id", "ds": "local_time"})


def _local_rows(data_set: DataSet, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Each meter on a gapless local grid, as mlforecast needs. A gap takes the value of the day before."""
    grid = pd.date_range(first, end, freq="h", inclusive="left")
    weather = {} if data_set.weather is None else dict(list(data_set.weather.groupby("site_id")))
    loads = dict(list(data_set.loads.groupby("meter_id")))

    def on_grid(rows: pd.DataFrame, column: str, zone: str) -> pd.Series:
        values = rows.set_index(rows.timestamp.dt.tz_convert(zone).dt.tz_localize(None))[column]
        return values[~values.index.duplicated()].reindex(grid)

    pieces = []
    for (site, zone, country), meters in data_set.meters.groupby(["site_id", "timezone", "country"]):
        temperature = pd.Series(np.nan, grid)
        if site in weather:
            temperature = on_grid(weather[site], "air_temperature_c", zone).interpolate(limit=6)
        days_off = list(holidays.country_holidays(country, years=set(grid.year)))
        known = {"ds": grid, "holiday": np.isin(grid.date, days_off), "temperature": temperature}
        known["warming"] = temperature.diff(24)
        if data_set.covariates is not None:
            given = data_set.covariates[data_set.covariates.site_id == site]
            known |= {name: on_grid(given, name, zone) for name in given.columns.drop(["site_id", "timestamp"])}
        for meter_id in meters.meter_id[meters.meter_id.isin(loads)]:
            y = on_grid(loads[meter_id], "kwh", zone)
            if y[: end - timedelta(days=7)].count():
                y = y.groupby(grid.hour).ffill().ffill()
                pieces.append(pd.DataFrame({"unique_id": meter_id, "y": y, **known}).dropna(subset="y"))
    return pd.concat(pieces, ignore_index=True)
