"""One forecasting problem under a paper's protocol, and its scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.data import read_set
from loadkin.features.history import History
from loadkin.methods.protocol import Task
from loadkin.quantiles import MEDIAN
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.settings import Settings
from loadkin.similarity.donors import donor_table
from loadkin.times import HOUR


@dataclass(frozen=True)
class Case:
    name: str
    history: History
    target: str
    test_from: int
    """The hour of the history at which training ends, for the sources too."""
    origins: np.ndarray
    """The hours from which the test's forecasts are made."""
    horizon: int
    validation_hours: int | None = None
    """The last hours before the test, if the paper sets them aside. Else each method holds out its own."""

    @property
    def rows(self) -> list[int]:
        return rows_of(self.history, self.target)

    @property
    def actual(self) -> np.ndarray:
        """[carriers, origins, horizon]"""
        return self.history.load[self.rows][:, self.origins[:, None] + np.arange(self.horizon)]

    def training(self, settings: Settings) -> Task:
        portfolio = self.history.at(self.history.start + self.test_from * HOUR, self.horizon)
        return Task(portfolio, donor_table(portfolio, self.rows, settings), settings, self.horizon)

    def later(self, task: Task, hour: int, days: int | None = None) -> Task:
        """Returns the task at an hour of the test. With `days`, it has just the history that the product would read."""
        history, first = self.history, max(int(hour) - 24 * days, 0) if days else 0
        recent = replace(_cut(history, np.s_[:, first:]), start=history.start + first * HOUR)
        return replace(task, portfolio=recent.at(history.start + int(hour) * HOUR, self.horizon))


def read_history(folder: Path, start: str, end: str, meters: Sequence[str] | None = None) -> History:
    """A data set as published, without cleaning. The dates are on the first meter's clock."""
    data_set = read_set(folder)
    loads = data_set.loads if meters is None else data_set.loads[data_set.loads.meter_id.isin(meters)]
    series = loads[["meter_id", "carrier"]].drop_duplicates().sort_values(["meter_id", "carrier"])
    series = series.merge(data_set.meters, on="meter_id")
    first, last = (pd.Timestamp(date, tz=series.timezone[0]).tz_convert("UTC") for date in (start, end))
    series = series.assign(subdivision=None, first_reading_at=first, may_donate=True)
    rows = loads.dropna(subset="kwh").assign(interval_start=loads.timestamp.dt.as_unit("us"), flag="measured")
    weather = CLEAN_WEATHER.schema.empty_table().to_pandas()
    if data_set.weather is not None:
        weather = data_set.weather[data_set.weather.site_id.isin(series.site_id)]
        weather = weather.assign(interval_start=weather.timestamp, issued_at=None, flag="measured")
        weather = weather.assign(**{name: np.nan for name in WEATHER_VARIABLES if name not in weather})
        weather = CLEAN_WEATHER.conform(weather).to_pandas()
    return History.from_rows(series, [pa.Table.from_pandas(rows.assign(known_at=pd.NaT))], weather, first, last)


def rows_of(history: History, meter_id: str) -> list[int]:
    return np.flatnonzero(history.series.meter_id == meter_id).tolist()


def hour_of(history: History, date: str) -> int:
    return int((pd.Timestamp(date, tz=history.series.timezone[0]) - history.start) // HOUR)


def only_meters(history: History, meters: Sequence[str]) -> History:
    kept = history.series.meter_id.isin(meters).to_numpy()
    return replace(_cut(history, kept), series=history.series[kept].reset_index(drop=True))


def _cut(history: History, part: np.ndarray | tuple[slice, slice]) -> History:
    arrays = {name: value[part] for name, value in vars(history).items() if isinstance(value, np.ndarray)}
    return replace(history, **arrays)  # type: ignore[arg-type]


def begun_at(history: History, meter_id: str, hour: int) -> History:
    """Returns the history with this meter's earlier readings hidden."""
    rows, series = rows_of(history, meter_id), history.series.copy()
    load, measured = history.load.copy(), history.measured.copy()
    load[rows, :hour], measured[rows, :hour] = np.nan, False
    series.loc[rows, "first_reading_at"] = history.start + hour * HOUR
    return replace(history, series=series, load=load, measured=measured)


def point_scores(actual: np.ndarray, forecast: np.ndarray) -> dict[str, float]:
    """Scores one carrier's medians over the measured hours. MAPE leaves out hours of no load."""
    known = np.isfinite(actual)
    actual, error = actual[known].astype(float), (forecast[..., MEDIAN] - actual)[known].astype(float)
    return {
        "MAE": np.abs(error).mean(),
        "RMSE": np.sqrt(np.square(error).mean()),
        "MAPE %": 100 * np.abs(error[actual != 0] / actual[actual != 0]).mean(),
        "R²": 1 - np.square(error).mean() / actual.var(),
    }
