"""The cleaned portfolio as of an issue time, read a month at a time from a lake or from memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.history import History
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.table import SERIES, SeriesKey, Table
from loadkin.times import DAY, HOUR, months_between

PROFILE_COLUMNS = [*SERIES, "history_days", "verdict"]

_MIN_GRID_DAYS = 15  # So that a lag of the longest allowed is told apart from having no readings.


class Months(Protocol):
    """A table that is kept by month, so that none need be held whole."""

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        """`month` is `YYYY-MM`. One that the table lacks has no rows."""


@dataclass(frozen=True)
class MonthsInMemory:
    table: Table
    parts: Mapping[str, pa.Table] = field(default_factory=dict)

    def read(self, month: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None) -> pa.Table:
        rows = self.parts[month] if month in self.parts else self.table.schema.empty_table()
        return (rows if where is None else rows.filter(where)).select(list(columns or rows.column_names))


@dataclass(frozen=True)
class Dataset:
    """Its months may reach past the issue time, so a method is never handed one."""

    meters: pd.DataFrame
    """Rows of `meters`."""
    load: Months
    """Of `clean_load`."""
    weather: Months
    """Of `clean_weather`."""
    issue_time: pd.Timestamp
    """Verdicts, donors and models see nothing from this time on."""
    horizon_hours: int
    profiles: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=PROFILE_COLUMNS))
    """The `PROFILE_COLUMNS` of `meter_profiles`. A series that has no row there does not donate."""
    weather_responses: Mapping[SeriesKey, np.ndarray] = field(default_factory=dict)
    """The `slopes` of that table."""

    def begun(self, time: pd.Timestamp | None = None) -> pd.DataFrame:
        """Rows of `meters`, by default at the issue time. A series that begins later must not so much as take a row."""
        return self.meters[self.meters.first_reading_at < (time or self.issue_time)].reset_index(drop=True)

    def without_weather(self) -> "Dataset":
        return replace(self, weather=MonthsInMemory(CLEAN_WEATHER))

    def history(
        self, days: int, *, end: pd.Timestamp | None = None, series: pd.DataFrame | None = None, step_minutes: int = 60
    ) -> History:
        """From `days` before the issue time to `end`, by default the issue time, for some rows of `meters`."""
        end = self.issue_time if end is None else end
        series = self.meters if series is None else series
        verdicts = series[SERIES].merge(self.profiles, on=SERIES, how="left").verdict
        series = series.assign(may_donate=verdicts.isin(["fine", "warning"]).to_numpy())
        # Only what began before the issue time may size the grid, or a later reading could move a forecast.
        begun = min(series.first_reading_at.min().floor("h"), self.issue_time - _MIN_GRID_DAYS * DAY)
        start = max(self.issue_time - days * DAY, begun)
        columns = [*SERIES, "interval_start", "kwh", "flag", "known_at", *["step_kwh"] * (step_minutes < 60)]
        load = (self.load.read(month, columns, rows_between_meters(series)) for month in months_between(start, end))
        weather = [self.weather.read(month) for month in months_between(start, end + self.horizon_hours * HOUR)]
        history = History.from_rows(series, load, pa.concat_tables(weather).to_pandas(), start, end, step_minutes)
        lent = self.weather_responses.keys() & set(zip(series.meter_id, series.carrier, strict=True))
        return replace(history, weather_responses={key: self.weather_responses[key] for key in lent})


def rows_between_meters(series: pd.DataFrame) -> pc.Expression:
    """A filter that keeps at least these series. Parts are sorted by meter, so it spares reading most of the others."""
    return (pc.field("meter_id") >= series.meter_id.min()) & (pc.field("meter_id") <= series.meter_id.max())
