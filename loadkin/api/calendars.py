"""From a user's frames of meters and of events to the rows of `register` and `calendar`, and back."""

import json
import os
from datetime import datetime
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from loadkin.api.frames import register_rows
from loadkin.api.typed import FrameSource, reported
from loadkin.errors import ArgumentError
from loadkin.ingest.calendars.table import SEPARATORS, read_calendar
from loadkin.ingest.containers.sheet import Sheet, sheet_of_rows, trimmed
from loadkin.ingest.formats.register import read_register
from loadkin.ingest.merge import merge_registers
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.source import REGISTER
from loadkin.settings.ingest import FileSettings


def register_of(meters: Any) -> dict[str, dict]:
    """The row of each meter, as a lake would read this frame. Its further columns become labels."""
    if meters is None:
        return {}
    with reported(FrameSource("meters")) as source:
        contents = read_register(_sheet_of(register_rows(meters)), source)
    if contents is None:
        raise ArgumentError("meters: it cannot be read as a register.\nGive one row a meter, and no readings.")
    return merge_registers([REGISTER.conform(contents.register)])


def calendar_rows(calendar: Any) -> pd.DataFrame:
    """The rows of `calendar` that a lake would make of this frame. None, or an empty frame, has no events."""
    if calendar is not None and not isinstance(calendar, pd.DataFrame):
        remedy = "Read the file with loadkin.read first." if isinstance(calendar, str | os.PathLike) else "Convert it."
        raise ArgumentError(f"calendar: this is a {type(calendar).__name__}, not a data frame.\n{remedy}")
    if calendar is None or calendar.empty:
        return CALENDAR.empty_frame()
    if {"event", "start", "end", "timezone", "applies_to"} <= set(calendar.columns):  # A lake's: ends are exclusive.
        calendar = plain_calendar(calendar)
    with reported(FrameSource("calendar", FileSettings(calendar=True))) as source:
        contents = read_calendar(_sheet_of(_on_wall_clocks(_with_index(calendar))), source)
    assert contents is not None
    return contents.calendar


def plain_calendar(rows: pd.DataFrame) -> pd.DataFrame:
    """Returns the calendar in the columns of a typed calendar.

    Its ends are included, so one at midnight becomes 23:59:59.
    """
    rows = rows.reset_index(drop=True)
    end = rows.end.mask(rows.end == rows.end.dt.normalize(), rows.end - pd.Timedelta(seconds=1))
    scopes = [{name: _as_text(values) for name, values in json.loads(text).items()} for text in rows.applies_to]
    columns = ["start", "end", "event", *(["timezone"] if rows.timezone.notna().any() else [])]
    columns += ["exclude"] if "exclude" in rows and rows.exclude.any() else []
    return pd.concat([rows.assign(end=end)[columns], pd.DataFrame(scopes, rows.index)], axis="columns")


def _sheet_of(frame: pd.DataFrame) -> Sheet:
    cells = [[_as_text(cell) for cell in row] for row in frame.itertuples(index=False, name=None)]
    return sheet_of_rows(trimmed([list(map(str, frame.columns)), *cells]))


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("start")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _on_wall_clocks(frame: pd.DataFrame) -> pd.DataFrame:
    """A named zone is kept as such, since a whole day in it may have 23 or 25 hours."""
    zoned = frame.select_dtypes("datetimetz")
    zone = next((getattr(kind.tz, "key", None) or getattr(kind.tz, "zone", None) for kind in zoned.dtypes), None)
    if zone is None:
        return frame
    naive = {name: column.dt.tz_convert(zone).dt.tz_localize(None) for name, column in zoned.items()}
    return frame.assign(**naive, timezone=zone)


def _as_text(cell: Any) -> str:
    if is_list_like(cell):
        values = [_as_text(value) for value in cell]
        return "; ".join(f'"{value}"' if set(value) & set(SEPARATORS) else value for value in values)
    if pd.isna(cell):
        return ""
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "seconds")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
