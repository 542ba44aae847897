"""The records of what was fetched from databases, and of what was delivered."""

from loadkin.schemas.table import COUNT, TEXT, TIME, Column, Table

SOURCES = Table(
    "sources",
    "One row for each SQL source, as of its last fetch.",
    (
        Column("source", TEXT, "Its name."),
        Column("fetched_at", TIME, "When it was last asked."),
        Column("rows", COUNT, "How many rows that fetch stored."),
        Column("cursor", TEXT, "The greatest stored value of its cursor, future times aside; null if it has none."),
        Column("error", TEXT, "Why that fetch failed; null if it succeeded."),
    ),
    source=True,
)

DELIVERIES = Table(
    "deliveries",
    "What was delivered where and when, and what could not be.",
    (
        Column("delivery", TEXT, "Its name."),
        Column("destination", TEXT, "The files, the table, or the webhook's host."),
        Column("issued_at", TIME, "The issue time of the forecast that it holds."),
        Column("attempted_at", TIME, "When it arrived, or was given up."),
        Column("status", TEXT, "`delivered` or `failed`."),
        Column("rows", COUNT, "How many rows it holds."),
        Column("attempts", COUNT, "How often that run tried."),
        Column("delivery_id", TEXT, "An id that repeats if the same rows go to the same destination again."),
        Column("error", TEXT, "Why it failed; null if it arrived."),
    ),
)
