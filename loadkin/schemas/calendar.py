"""The closures and events that the user knows of."""

import pyarrow as pa

from loadkin.schemas.table import FLAG, TEXT, Column, Table

WALL_CLOCK = pa.timestamp("us")

CALENDAR = Table(
    "calendar",
    "One row an event, or an occurrence of one that recurs. One part for each calendar file.",
    (
        Column("event", TEXT, "Its name, as written."),
        Column("start", WALL_CLOCK, "When it starts, as a wall-clock time."),
        Column("end", WALL_CLOCK, "When it is over: an event of 25 to 29 May ends on 30 May at 00:00."),
        Column("timezone", TEXT, "The clock of `start` and `end`; null for each meter's own."),
        Column(
            "applies_to",
            TEXT,
            'The further columns of its row, as a JSON object of lists: `{"site_id": ["north"]}`, or `{}` if none.',
        ),
        Column("exclude", FLAG, "Whether its readings are left out of training, forecasting and scoring."),
    ),
    source=True,
)
