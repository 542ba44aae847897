"""Events, and how those of one file become rows of `calendar`."""

import json
from dataclasses import dataclass, field
from datetime import datetime

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Contents, Source, listed
from loadkin.schemas.calendar import CALENDAR

_MAX_NAMED_FAULTS = 50


class BadEventError(ValueError):
    """One event cannot be read. The others can."""


@dataclass(frozen=True)
class CalendarEntry:
    name: str
    start: datetime
    end: datetime
    """The end is exclusive. Like the start, it is a wall-clock time."""
    timezone: str | None = None
    applies_to: dict[str, list[str]] = field(default_factory=dict)
    exclude: bool = False


def as_contents(format_name: str, events: list[CalendarEntry], faults: list[str], source: Source) -> Contents:
    """`faults` names each event that was left out. A calendar may be empty, since its last event may be deleted."""
    if faults and not events:
        raise RefusedFileError(
            f"none of its events can be read, such as {faults[0]}.\n"
            "Give each a name, and a start and an end such as 2025-05-25 or 2025-05-25 09:00."
        )
    for fault in faults[:_MAX_NAMED_FAULTS]:
        source.assume(f"Left out {fault}.")
    if len(faults) > _MAX_NAMED_FAULTS:
        source.assume(f"Left out {len(faults) - _MAX_NAMED_FAULTS:,} more events with such faults.")
    stated = _stated_scope(source)
    rows = pd.DataFrame(
        [
            (
                *(each.name, each.start, each.end, each.timezone),
                json.dumps(stated | each.applies_to, ensure_ascii=False),
                each.exclude,
            )
            for each in events
        ],
        columns=CALENDAR.schema.names,
    )
    rows = rows.drop_duplicates().sort_values(["start", "end", "event"], kind="stable")
    return Contents(format_name, calendar=CALENDAR.conform(rows).to_pandas())


def _stated_scope(source: Source) -> dict[str, list[str]]:
    options = source.options
    given = {"meter_id": options.meter_id, "site_id": options.site_id, **options.applies_to}
    scope = {name: [values] if isinstance(values, str) else list(values) for name, values in given.items() if values}
    for name, values in scope.items():
        source.assume(f"Events that give no {name} concern {listed(values)}, as the settings say.")
    return scope
