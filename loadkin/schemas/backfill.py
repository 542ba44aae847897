"""Forecasts that were made after the event, for days on which none was issued."""

from loadkin.schemas.serving import FORECASTS, SCORED_HOURS
from loadkin.schemas.table import Table

FORECASTS_BACKFILLED = Table(
    "forecasts_backfilled",
    "The forecasts that a backfill made for missed days, by day of issue. They were never published.",
    FORECASTS.columns,
)

SCORED_HOURS_BACKFILLED = Table(
    "scored_hours_backfilled",
    "Each backfilled interval whose reading has come. These count in no metric, calibration or drift.",
    SCORED_HOURS.columns,
)
