"""Each series' events in a span, for the report."""

import pandas as pd

from loadkin.events.kinds import TERM
from loadkin.events.schedule import Schedule
from loadkin.schemas.table import SERIES


def events_between(
    schedule: Schedule, series: pd.DataFrame, effects: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp
) -> pd.DataFrame:
    """Returns, for these rows of `meters`, the events that touch the span, oldest first. Terms are left out.

    The columns are `meter_id, carrier, start, end, event, kind`, and the others of `effects`, which are null where
    it has no row. The times are UTC, and not cut to the span.
    """
    keys = series[SERIES].to_numpy().tolist()
    records = [
        (*keys[row], first, last, event.name, schedule.kinds[event.kind])
        for group, rows in schedule.groups(series).items()
        for event, first, last in schedule.between(*group, start, end)
        if schedule.kinds[event.kind] != TERM
        for row in rows
    ]
    events = pd.DataFrame(records, columns=[*SERIES, "start", "end", "event", "kind"]).drop_duplicates()
    events = events.assign(**{name: pd.to_datetime(events[name], unit="us", utc=True) for name in ("start", "end")})
    events = events.merge(effects, on=[*SERIES, "kind"], how="left")
    return events.sort_values([*SERIES, "start", "end", "event"], ignore_index=True)
