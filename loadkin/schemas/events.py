"""What is learnt about the events of the calendar."""

import pyarrow as pa

from loadkin.schemas.table import CARRIER, COUNT, METER_ID, REAL, TEXT, Column, Table

_PROFILE = pa.list_(pa.float32())

EVENT_EFFECTS = Table(
    "event_effects",
    "How each kind of event changes the load of each series that it concerns. "
    "A list has 48 values: the clock hours of a working day, then of a day off.",
    (
        METER_ID,
        CARRIER,
        Column("kind", TEXT, "The events' name, without dates and punctuation."),
        Column("basis", TEXT, "What the effect mostly rests on: `own`, `own_closures`, `other_meters` or `assumed`."),
        Column("own_days", COUNT, "Days of the series' own past that it was learnt from, related closures included."),
        Column("borrowed_days", COUNT, "Days of other meters that it was learnt from."),
        Column("change_pct", REAL, "The change in load in the event's hours of a working day; null if unknown."),
        Column("day_off_change_pct", REAL, "The same on a day off."),
        Column("sentence", TEXT, "The effect, and what was assumed, in plain words."),
        Column("depth", _PROFILE, "The share of the way from the usual load to the idle load; null if assumed."),
        Column("shift", _PROFILE, "The further change, over the series' mean load; null if assumed."),
        Column("variance", _PROFILE, "What the event adds to the error's variance, on that scale; null if assumed."),
        Column("usual_kwh", _PROFILE, "The newest load without events, for when the recent days hold none."),
    ),
)
