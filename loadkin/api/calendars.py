"""Between a user's frame of events and the rows of `calendar`."""

import json
import logging
import os
from datetime import datetime
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from loadkin.compute.workers import InProcess
from loadkin.errors import ArgumentError, RefusedFileError
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.ingest.calendars.table import SEPARATORS, read_calendar
from loadkin.ingest.containers.sheet import sheet_of_rows, trimmed
from loadkin.ingest.source import Choices, OpenQuestionError, Source
from loadkin.schemas.calendar import CALENDAR
from loadkin.settings import Settings
from loadkin.settings.ingest import FileSettings
from loadkin.text import some_names

log = logging.getLogger(__name__)

_REMEDIES = {
    "date_order": "Convert the dates with pandas.to_datetime(dayfirst=...).",
    "year": "Give each date its year.",
    "event_column": "Rename that column to event.",
}


class _Frame(Source):
    def question(
        self, doubt: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        return OpenQuestionError(f"{doubt}\n{' '.join(_REMEDIES[key] for key in choices)}")


def learnt_events(dataset: Dataset, calendar: pd.DataFrame, donors: pd.DataFrame, settings: Settings) -> KnownEvents:
    """From rows of `calendar`. What could not be matched, or had to be assumed, is logged."""
    known = KnownEvents.learnt(dataset, calendar, donors, settings.training.history_days, InProcess())
    for problem in known.schedule.problems:
        log.warning("calendar: %s", problem)
    for _, own in known.effects[known.effects.basis == "assumed"].groupby("kind"):
        others = f" Likewise {some_names(own.meter_id[1:])}." if len(own) > 1 else ""
        log.warning("calendar: %s: %s%s", own.meter_id.iloc[0], own.sentence.iloc[0], others)
    return known


def calendar_rows(calendar: Any) -> pd.DataFrame:
    """The rows of `calendar` that a lake would make of this frame. None, or an empty frame, has no events."""
    if calendar is not None and not isinstance(calendar, pd.DataFrame):
        remedy = "Read the file with loadkin.read first." if isinstance(calendar, str | os.PathLike) else "Convert it."
        raise ArgumentError(f"calendar: this is a {type(calendar).__name__}, not a pandas DataFrame.\n{remedy}")
    if calendar is None or calendar.empty:
        return CALENDAR.empty_frame()
    if set(CALENDAR.schema.names) <= set(calendar.columns):  # A lake's own table, whose ends are exclusive.
        calendar = plain_calendar(calendar)
    source = _Frame("calendar", FileSettings(calendar=True))
    frame = _on_wall_clocks(_with_index(calendar))
    cells = [[_as_text(cell) for cell in row] for row in frame.itertuples(index=False, name=None)]
    try:
        contents = read_calendar(sheet_of_rows(trimmed([list(map(str, frame.columns)), *cells])), source)
    except RefusedFileError as error:
        raise ArgumentError(f"calendar: {error}") from None
    for sentence in source.findings.assumptions:
        log.warning("calendar: %s", sentence)
    assert contents is not None
    return contents.calendar


def plain_calendar(rows: pd.DataFrame) -> pd.DataFrame:
    """In the columns of a typed calendar. Its ends are included, so one at midnight becomes 23:59:59."""
    rows = rows.reset_index(drop=True)
    end = rows.end.mask(rows.end == rows.end.dt.normalize(), rows.end - pd.Timedelta(seconds=1))
    scopes = [{name: _as_text(values) for name, values in json.loads(text).items()} for text in rows.applies_to]
    columns = ["start", "end", "event", *(["timezone"] if rows.timezone.notna().any() else [])]
    return pd.concat([rows.assign(end=end)[columns], pd.DataFrame(scopes, rows.index)], axis="columns")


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
