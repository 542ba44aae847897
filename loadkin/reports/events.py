"""The calendar's events as the pages shade them, and what the pages say of those ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from loadkin.events.listing import events_between
from loadkin.events.schedule import Schedule
from loadkin.longterm.bills import Bills
from loadkin.reports.findings import Finding, about_meters
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.table import SERIES, series_rows


@dataclass(frozen=True)
class ShownEvents:
    rows: pd.DataFrame
    """The events as `events_between` gives them, with the `row` of each series, and whether the event lies `ahead`."""
    problems: Sequence[str] = ()

    @classmethod
    def read(cls, run: Run, roster: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> "ShownEvents":
        schedule = Schedule.of(
            run.lake.read(CALENDAR), Bills(meters=run.lake.read(BILLED_METERS)).with_meters(run.meters)
        )
        effects = run.lake.read(EVENT_EFFECTS, columns=[*SERIES, "kind", "basis", "sentence"])
        rows = events_between(schedule, roster, effects, start, end)
        return replace(cls.of(roster, rows.assign(ahead=rows.end > run.issue_time)), problems=schedule.problems)

    @classmethod
    def of(cls, roster: pd.DataFrame, rows: pd.DataFrame) -> "ShownEvents":
        return cls(rows.assign(row=series_rows(roster, rows)))

    @cached_property
    def _places(self) -> dict[int, np.ndarray]:
        return dict(self.rows.groupby("row").indices)

    def view(self, row: int) -> dict[str, Any]:
        """Returns the spans to shade for one series, and what is expected of each kind of event ahead."""
        if row not in self._places:
            return {"events": [], "effects": []}
        effects = self.rows.iloc[self._places[row]]
        return {"events": _spans(effects), "effects": list(effects.sentence[effects.ahead].dropna().unique())}

    def shared_by(self, rows: np.ndarray) -> list[tuple[float, float, str]]:
        """The spans of the events that concern at least half of these series."""
        counts = self.rows[self.rows.row.isin(rows)].groupby(["start", "end", "event"], as_index=False).size()
        return _spans(counts[2 * counts["size"] >= len(rows)])

    def findings(self) -> Iterator[Finding]:
        assumed = self.rows[self.rows.ahead & (self.rows.basis == "assumed")]
        yield from about_meters(
            assumed,
            "plain",
            "{} an event ahead whose effect is assumed.",
            "No event like it has been seen yet. Open one for what was assumed.",
        )


def _spans(events: pd.DataFrame) -> list[tuple[float, float, str]]:
    """Returns the events' spans in hours since 1970."""
    return [
        (event.start.timestamp() / 3600, event.end.timestamp() / 3600, event.event) for event in events.itertuples()
    ]
