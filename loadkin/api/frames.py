"""From the kinds and shapes of frame that users have to pandas frames with the columns of the plain files."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from loadkin.errors import ArgumentError
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.text import some_names

log = logging.getLogger(__name__)

Frame: TypeAlias = Any
"""A pandas DataFrame or Series, a Polars DataFrame or LazyFrame, or an Arrow Table."""

_TIME_NAMES = {"ds": "timestamp", "interval_start": "timestamp"}
_READING_NAMES = {"unique_id": "meter_id", "y": "kwh", **_TIME_NAMES}
_READING_COLUMNS = ["meter_id", "timestamp", "kwh", "carrier", "direction", "interval_minutes", "known_at"]
_WEATHER_COLUMNS = ["site_id", "timestamp", "issued_at", *WEATHER_VARIABLES, "latitude", "longitude"]
_SHAPES = "Give the columns meter_id, timestamp and kwh; or unique_id, ds and y; or a time index and a column a meter."
# A table with a column a meter repeats a stamp only where clocks go back. One that repeats more has a row a reading.
_MOST_REPEATED = 0.05


@dataclass(frozen=True)
class Frames:
    """The user's frames, in pandas. A new input to the API is a field here."""

    readings: Any
    weather: Any = None
    meters: Any = None
    calendar: Any = None
    covariates: Any = None
    bills: Any = None
    backend: Any = None
    """The library that the readings came in, as Narwhals names it; None for pandas."""

    @classmethod
    def of(
        cls,
        readings: Frame,
        weather: Frame = None,
        meters: Frame = None,
        calendar: Frame = None,
        covariates: Frame = None,
        bills: Frame = None,
    ) -> "Frames":
        wrapped = _wrapped(readings)
        model = _wrapped(bills) if readings is None else wrapped
        backend = None if model is None else model.implementation
        given = readings if wrapped is None else wrapped.to_native(), weather, meters, calendar, covariates, bills
        return cls(*map(as_pandas, given), backend=backend)  # type: ignore[misc]

    def same_kind(self, result: pd.DataFrame) -> Frame:
        """The result, in the library that the readings came in."""
        if self.backend is None:
            return result
        import narwhals

        table = pa.Table.from_pandas(result, preserve_index=False).replace_schema_metadata()
        return narwhals.from_arrow(table, backend=self.backend).to_native()


def as_pandas(frame: Frame) -> Any:
    """What is no frame of a known kind is passed on, to be refused under the name of its argument."""
    wrapped = _wrapped(frame)
    return frame if wrapped is None else wrapped.to_arrow().to_pandas()


def warn_of_ignored(argument: str, columns: Iterable[str], frame: pd.DataFrame | None = None) -> None:
    """Warns of ignored columns. Those that hold numbers in the `frame` could have been meant as covariates."""
    for name in sorted(columns):
        is_number = frame is not None and name in frame.select_dtypes("number")
        remedy = " If it is known ahead, pass it in covariates=." * is_number
        log.warning('%s: the column "%s" is ignored.%s', argument, name, remedy)


def stamped_frame(frame: Any, argument: str) -> pd.DataFrame:
    """Returns the frame with a column `timestamp`, and with `meter_id` under that name if it has one."""
    return _with_stamps(flat_frame(frame, argument, {"unique_id": "meter_id", **_TIME_NAMES}), argument)


def long_readings(readings: Any) -> pd.DataFrame:
    """`meter_id, timestamp, kwh`, and those of the optional columns that it has."""
    if isinstance(readings, pd.DataFrame) and {"start", "end", "estimated"} <= set(readings.columns):
        raise ArgumentError("readings: these are bills.\nPass them as bills=, with None for readings if you have none.")
    if isinstance(readings, pd.Series):
        readings = readings.to_frame("meter" if readings.name is None else readings.name)
    frame = _with_stamps(flat_frame(readings, "readings", _READING_NAMES), "readings")
    if "kwh" not in frame:
        if "meter_id" in frame or frame.timestamp.duplicated().mean() > _MOST_REPEATED:
            raise ArgumentError(f"readings: it has no column kwh, only {_listed(frame)}.\n{_SHAPES}")
        return _melted(frame)
    if "meter_id" not in frame:
        if (
            frame.duplicated([name for name in ("timestamp", "carrier", "direction") if name in frame]).mean()
            > _MOST_REPEATED
        ):
            raise ArgumentError(f"readings: its stamps repeat, and none of {_listed(frame)} is meter_id.\n{_SHAPES}")
        frame = frame.assign(meter_id="meter")
    warn_of_ignored("readings", set(frame) - set(_READING_COLUMNS), frame)
    return _with_text_ids(frame[[name for name in _READING_COLUMNS if name in frame]], "meter_id", "readings")


def long_weather(weather: Any) -> pd.DataFrame:
    if isinstance(weather, pd.Series):
        weather = weather.to_frame("air_temperature_c")
    frame = _with_stamps(flat_frame(weather, "weather", _TIME_NAMES), "weather")
    if "air_temperature_c" not in frame:
        raise ArgumentError(
            f"weather: it has no column air_temperature_c, only {_listed(frame)}.\n"
            "Give the temperature that name, in °C."
        )
    if "site_id" not in frame:
        if frame.duplicated([name for name in ("timestamp", "issued_at") if name in frame]).mean() > _MOST_REPEATED:
            raise ArgumentError(
                f"weather: its stamps repeat, and none of {_listed(frame)} is site_id.\nName the sites."
            )
        frame = frame.assign(site_id="site")
    warn_of_ignored("weather", set(frame) - set(_WEATHER_COLUMNS), frame)
    return _with_text_ids(frame[[name for name in _WEATHER_COLUMNS if name in frame]], "site_id", "weather")


def register_rows(meters: Any) -> pd.DataFrame:
    frame = flat_frame(meters, "meters", {"unique_id": "meter_id"})
    if "meter_id" not in frame:
        raise ArgumentError(
            f"meters: it has no column meter_id, only {_listed(frame)}.\n"
            "Give a row a meter, with its meter_id and any of site_id, timezone, country, latitude and longitude."
        )
    frame = _with_text_ids(frame, "meter_id", "meters")
    return frame.assign(site_id=frame.site_id.convert_dtypes().astype("string")) if "site_id" in frame else frame


def flat_frame(frame: Any, argument: str, names: Mapping[str, str]) -> pd.DataFrame:
    """Returns the frame with its index among its columns, if that says anything, and under Loadkin's names."""
    if not isinstance(frame, pd.DataFrame):
        remedy = "Read the file with loadkin.read first." if isinstance(frame, str | os.PathLike) else "Convert it."
        raise ArgumentError(f"{argument}: this is a {type(frame).__name__}, not a data frame.\n{remedy}")
    if frame.empty:
        raise ArgumentError(f"{argument}: it is empty.")
    if frame.columns.nlevels > 1 or frame.columns.astype(str).has_duplicates:
        raise ArgumentError(f"{argument}: its columns have several levels, or share a name.\nGive each one name.")
    flat = frame.reset_index(drop=True).set_axis(list(map(str, frame.columns)), axis="columns")
    flat.attrs = {}  # Else pandas copies them at every step.
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        name = "timestamp" if index.name is None else str(index.name)
        if name not in flat and (index.name is not None or not is_numeric_dtype(index)):
            flat[name] = index.array
    renamed = {old: new for old, new in names.items() if old in flat and new not in flat}
    return flat.rename(columns=renamed) if renamed else flat


def _wrapped(frame: Frame) -> Any:
    """Returns the frame as an eager frame of Narwhals, or None if it is in pandas already or is no frame."""
    if frame is None or isinstance(frame, pd.DataFrame | pd.Series):
        return None
    import narwhals

    wrapped = narwhals.from_native(frame, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, narwhals.DataFrame) else None


def _with_stamps(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    if periods := [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.PeriodDtype)]:
        frame = frame.assign(**{name: frame[name].dt.start_time for name in periods})
    if "timestamp" not in frame:
        times = [name for name, column in frame.items() if is_datetime64_any_dtype(column) and name != "issued_at"]
        if len(times) != 1:
            raise ArgumentError(
                f"{argument}: it has no column timestamp, only {_listed(frame)}.\n"
                "Give that name to the start of each interval, or make it a DatetimeIndex."
            )
        frame = frame.rename(columns={times[0]: "timestamp"})
    if is_numeric_dtype(frame.timestamp):
        raise ArgumentError(f"{argument}: its stamps are numbers.\nConvert them, as with pandas.to_datetime(unit=...).")
    return frame


def _melted(frame: pd.DataFrame) -> pd.DataFrame:
    loads = frame.set_index("timestamp")
    if others := [name for name, column in loads.items() if not is_numeric_dtype(column) or is_bool_dtype(column)]:
        raise ArgumentError(
            f"readings: it has no column kwh, and {_listed(loads[others])} is not a meter's load.\n{_SHAPES}"
        )
    if loads.columns.empty:
        raise ArgumentError(f"readings: it has nothing but stamps.\n{_SHAPES}")
    rows = loads.melt(var_name="meter_id", value_name="kwh", ignore_index=False).reset_index()
    return rows[rows.kwh.notna() | np.repeat(loads.isna().all().to_numpy(), len(loads))]  # An empty meter is named.


def _with_text_ids(frame: pd.DataFrame, column: str, argument: str) -> pd.DataFrame:
    ids = frame[column]
    if ids.array.isna().all():
        raise ArgumentError(f"{argument}: its column {column} is empty.\nFill it in.")
    if isinstance(ids.dtype, pd.StringDtype):
        return frame
    return frame.assign(**{column: ids.convert_dtypes().astype("string")})


def _listed(frame: pd.DataFrame) -> str:
    return some_names(map(str, frame.columns))
