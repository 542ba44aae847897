"""The lake's long tables as arrays of series by hour, and those arrays in the form that a page reads."""

import base64
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.history import step_array
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.table import SERIES
from loadkin.times import HOUR, MINUTE, step_offset

WEEK_HOURS = 168
_MICROSECONDS_AN_HOUR = 3_600_000_000


def epoch_hour(time: datetime) -> int:
    return int(time.timestamp()) // 3600


def epoch_hours(times: pa.ChunkedArray) -> np.ndarray:
    return times.cast(pa.int64()).to_numpy() // _MICROSECONDS_AN_HOUR


def series_rows(series: pd.DataFrame, rows: pa.Table | pd.DataFrame) -> np.ndarray:
    """For each of the rows, the position of its meter and carrier among the series, or -1."""
    codes, sizes = [], []
    for name in SERIES:
        known = pa.array(series[name].unique(), pa.string())
        for table in (series, rows):
            column = table[name] if isinstance(table, pa.Table) else pa.array(table[name], pa.string())
            codes.append(pc.index_in(column, known).fill_null(len(known)).to_numpy())
        sizes.append(len(known) + 1)
    positions = np.full(sizes, -1, np.int32)
    positions[codes[0], codes[2]] = np.arange(len(series))
    return positions[codes[1], codes[3]]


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

    def blank(self) -> np.ndarray:
        return np.full((len(self.series), (self.end - self.start) // (self.minutes * MINUTE)), np.nan, np.float32)

    def fill(self, rows: pa.Table, arrays: dict[str, np.ndarray]) -> None:
        """Puts each named column of the rows into its array. Rows outside the grid are passed over."""
        cells, inside = self._cells(rows)
        for name, array in arrays.items():
            array[cells] = rows[name].to_numpy()[inside]

    def read_steps(self, lake: Lake) -> np.ndarray:
        """The clean load in kWh an hour. An hour that was not read in steps has its own in each."""
        load = self.blank()
        columns = [*SERIES, "interval_start", "kwh", "step_kwh"]
        for key in lake.manifest(CLEAN_LOAD).keys(self.start, self.end):
            rows = lake.read_arrow(CLEAN_LOAD, [key], columns=columns, where=pc.field("interval_start") >= self.start)
            (series, first), inside = self._cells(rows)
            steps = step_array(rows["step_kwh"], self.minutes)[inside] * self.steps_an_hour
            steps = np.where(np.isnan(steps), rows["kwh"].to_numpy()[inside, None], steps)
            load[series[:, None], first[:, None] + np.arange(self.steps_an_hour)] = steps
        return load

    def packed(self, values: np.ndarray, zone: str) -> dict[str, Any] | None:
        """One row, of a series on that clock."""
        return packed_hours(self.start + step_offset(zone, self.minutes) * MINUTE, values, self.minutes)

    def _cells(self, rows: pa.Table) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The row and the column of those of the rows that lie inside, and which those are."""
        since = rows["interval_start"].cast(pa.int64()).to_numpy() - self.start.value // 1000
        row, column = series_rows(self.series, rows), since // (_MICROSECONDS_AN_HOUR // self.steps_an_hour)
        inside = (row >= 0) & (column >= 0) & (column < (self.end - self.start) // (self.minutes * MINUTE))
        return (row[inside], column[inside]), inside

    def read_load(self, lake: Lake, *names: str) -> list[np.ndarray]:
        """These columns of `clean_load`, a month at a time. `filled` is 1 in a filled hour, and 0 in any other row."""
        arrays = {name: self.blank() for name in names}
        columns = [*SERIES, "interval_start", *("flag" if name == "filled" else name for name in names)]
        for key in lake.manifest(CLEAN_LOAD).keys(self.start, self.end):
            rows = lake.read_arrow(CLEAN_LOAD, [key], columns=columns, where=pc.field("interval_start") >= self.start)
            if "filled" in names:
                rows = rows.append_column("filled", pc.equal(rows["flag"], "filled"))
            self.fill(rows, arrays)
        return list(arrays.values())

    def zones(self) -> list[tuple[np.ndarray, pd.DatetimeIndex]]:
        """The rows of each time zone, with the hours on its clock."""
        return [(rows, self.hours.tz_convert(zone)) for zone, rows in self.series.groupby("timezone").indices.items()]

    def typical_week(self, kwh: np.ndarray) -> np.ndarray:
        """The mean load of each series in each local hour of the week, from Monday."""
        week = np.full((len(kwh), WEEK_HOURS), np.nan, np.float32)
        for rows, local in self.zones():
            slots = np.eye(WEEK_HOURS, dtype=np.float32)[local.day_of_week * 24 + local.hour]
            week[rows] = ratio(np.nan_to_num(kwh[rows]) @ slots, np.isfinite(kwh[rows]) @ slots)
        return week


def ratio(part: Any, whole: Any) -> np.ndarray:
    """NaN where the whole is zero."""
    return np.divide(part, np.where(whole == 0, np.nan, whole))


def packed(values: np.ndarray) -> str:
    """Little-endian float32 in base64, which is exact enough and far quicker to write than decimals."""
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def packed_hours(start: pd.Timestamp, values: np.ndarray, step_minutes: int = 60) -> dict[str, Any] | None:
    """A series without the empty steps at its ends; None if that leaves nothing."""
    known, step = np.flatnonzero(np.isfinite(values)), step_minutes / 60
    if not len(known):
        return None
    first = start.timestamp() / 3600 + int(known[0]) * step
    return {"hour": first, "step": step, "values": packed(values[known[0] : known[-1] + 1])}


def clocks(zones: set[str], start: pd.Timestamp, end: pd.Timestamp) -> dict[str, list[tuple[int, float, str]]]:
    """Each zone's (first hour, offset in hours, name) in the span, so that no browser's zone data is needed."""
    hours = pd.date_range(start, end, freq="h")
    found = {}
    for zone in sorted(zones):
        local = hours.tz_convert(zone)
        offsets = np.asarray((local.tz_localize(None) - hours.tz_localize(None)) / HOUR)
        changes = np.flatnonzero(np.diff(offsets, prepend=np.inf))
        found[zone] = [(epoch_hour(hours[at]), float(offsets[at]), f"{local[at]:%Z}") for at in changes]
    return found


def local_days(hours: np.ndarray, zone: str) -> np.ndarray:
    """Days since 1970, on the zone's clock, of these hours since 1970."""
    local = pd.to_datetime(hours, unit="h", utc=True).tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype("datetime64[D]").astype(np.int64)


def commonest_zone(series: pd.DataFrame) -> str:
    return str(series.timezone.mode().iloc[0]) if len(series) else "UTC"


def records(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """As JSON can hold them, with None for what is missing or infinite."""
    numbers = rows.select_dtypes("floating").astype(float).round(4)
    return pa.Table.from_pandas(rows.assign(**numbers.where(np.isfinite(numbers))), preserve_index=False).to_pylist()
