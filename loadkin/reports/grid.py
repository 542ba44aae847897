"""The lake's long tables as arrays of series by hour, and those arrays in the form that a page reads."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.features.history import step_array
from loadkin.lake.snapshot import Snapshot
from loadkin.schemas.table import SERIES, SeriesKey, keys_of, series_rows
from loadkin.text_columns import has_text
from loadkin.times import HOUR, HOUR_US, MINUTE, hour_offsets, months_between, step_offsets

WEEK_HOURS = 168


def epoch_hour(time: datetime) -> int:
    return int(time.timestamp()) // 3600


def epoch_hours(times: pa.ChunkedArray) -> np.ndarray:
    return times.cast(pa.int64()).to_numpy() // HOUR_US


@dataclass(frozen=True)
class Grid:
    """The rows and the columns of an array: these series, and the hours or shorter steps from `start` to `end`."""

    series: pd.DataFrame
    start: pd.Timestamp
    end: pd.Timestamp
    minutes: int = 60

    @property
    def steps_an_hour(self) -> int:
        return 60 // self.minutes

    @property
    def hours(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=(self.end - self.start) // HOUR, freq="h")

    @cached_property
    def offsets(self) -> np.ndarray:
        """The minutes from `start` to the start of each series' first interval."""
        return step_offsets(self.series, self.minutes)

    def blank(self) -> np.ndarray:
        return np.full((len(self.series), (self.end - self.start) // (self.minutes * MINUTE)), np.nan, np.float32)

    def fill(self, rows: pa.Table, arrays: dict[str, np.ndarray]) -> None:
        """Puts each named column of the rows into its array. Rows outside the grid are passed over."""
        cells, inside = self._cells(rows)
        for name, array in arrays.items():
            array[cells] = rows[name].to_numpy()[inside]

    def read_steps(self, clean_load: Snapshot) -> np.ndarray:
        """Reads each interval's load in kWh an hour. Where only the hour was measured, its intervals take its load."""
        load = self.blank()
        for rows in self._clean_rows(clean_load, ["kwh", "step_kwh"]):
            (series, first), inside = self._cells(rows)
            steps = step_array(rows["step_kwh"], self.minutes)[inside] * self.steps_an_hour
            steps = np.where(np.isnan(steps), rows["kwh"].to_numpy()[inside, None], steps)
            load[series[:, None], first[:, None] + np.arange(self.steps_an_hour)] = steps
        return load

    def _clean_rows(self, clean_load: Snapshot, columns: list[str]) -> Iterator[pa.Table]:
        months = [month for month in months_between(self.start, self.end) if month in clean_load.parts]
        return clean_load.by_file(months, columns=[*SERIES, "interval_start", *columns])

    def _cells(self, rows: pa.Table) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Returns the cells of the rows that lie inside the grid, and a mask of those rows."""
        since = rows["interval_start"].cast(pa.int64()).to_numpy() - self.start.value // 1000
        row = series_rows(self.series, rows)
        skipped_steps = np.append(hour_offsets(self.series), 0)[row] // self.minutes
        column = since // (HOUR_US // self.steps_an_hour) - skipped_steps
        inside = (row >= 0) & (column >= 0) & (column < (self.end - self.start) // (self.minutes * MINUTE))
        return (row[inside], column[inside]), inside

    def read_load(self, clean_load: Snapshot, *names: str) -> list[np.ndarray]:
        """Reads these columns of `clean_load` into arrays. The name `filled` gives 1 in a filled hour, and else 0."""
        arrays = {name: self.blank() for name in names}
        for rows in self._clean_rows(clean_load, ["flag" if name == "filled" else name for name in names]):
            if "filled" in names:
                rows = rows.append_column("filled", [has_text(rows["flag"], "filled")])
            self.fill(rows, arrays)
        return list(arrays.values())

    def zones(self) -> list[tuple[np.ndarray, pd.DatetimeIndex]]:
        """The rows of each time zone and hour offset, with their hours on that clock."""
        clocks = self.series.groupby(["timezone", hour_offsets(self.series)]).indices
        return [(rows, (self.hours + offset * MINUTE).tz_convert(zone)) for (zone, offset), rows in clocks.items()]

    def typical_weeks(self, kwh: np.ndarray) -> dict[SeriesKey, str]:
        """The mean load in each local hour of the week from Monday, packed, of each series that has any."""
        week = np.full((len(kwh), WEEK_HOURS), np.nan, np.float32)
        for rows, local in self.zones():
            slots = np.eye(WEEK_HOURS, dtype=np.float32)[local.day_of_week * 24 + local.hour]
            week[rows] = ratio(np.nan_to_num(kwh[rows]) @ slots, np.isfinite(kwh[rows]) @ slots)
        return {
            key: packed(series_week)
            for key, series_week in zip(keys_of(self.series), week, strict=True)
            if np.isfinite(series_week).any()
        }


def ratio(part: Any, whole: Any) -> np.ndarray:
    """Divides, and gives NaN where the whole is zero."""
    return np.divide(part, np.where(whole == 0, np.nan, whole))


def packed(values: np.ndarray) -> str:
    """Little-endian float32 in base64, which is exact enough and far quicker to write than decimals."""
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def packed_steps(
    start: pd.Timestamp, values: np.ndarray, step_minutes: int = 60, offset_minutes: int = 0
) -> dict[str, Any] | None:
    """Packs a line for the page, without the empty intervals at its ends. Returns None if all are empty."""
    known, step = np.flatnonzero(np.isfinite(values)), step_minutes / 60
    if not len(known):
        return None
    first = start.timestamp() / 3600 + int(offset_minutes) / 60 + int(known[0]) * step
    return {"hour": first, "step": step, "values": packed(values[known[0] : known[-1] + 1])}


def clocks(zones: set[str], start: pd.Timestamp, end: pd.Timestamp) -> dict[str, list[tuple[int, float, str]]]:
    """Each zone's (first hour, offset in hours, name) in the span, so that no browser's zone data is needed."""
    hours = pd.date_range(start, end, freq="h")
    clocks = {}
    for zone in sorted(zones):
        local = hours.tz_convert(zone)
        offsets = np.asarray((local.tz_localize(None) - hours.tz_localize(None)) / HOUR)
        changes = np.flatnonzero(np.diff(offsets, prepend=np.inf))
        clocks[zone] = [(epoch_hour(hours[at]), float(offsets[at]), f"{local[at]:%Z}") for at in changes]
    return clocks


def local_days(hours: np.ndarray, zone: str) -> np.ndarray:
    """Days since 1970, on the zone's clock, of these hours since 1970."""
    local = pd.to_datetime(hours, unit="h", utc=True).tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype("datetime64[D]").astype(np.int64)


def commonest_zone(series: pd.DataFrame) -> str:
    return str(series.timezone.mode().iloc[0]) if len(series) else "UTC"


def records(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Returns the rows as JSON can hold them, with None for what is missing or infinite."""
    numbers = rows.select_dtypes("floating").astype(float).round(4)
    return pa.Table.from_pandas(rows.assign(**numbers.where(np.isfinite(numbers))), preserve_index=False).to_pylist()
