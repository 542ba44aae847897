"""What cleaning and validation make."""

import pyarrow as pa

from loadkin.schemas.source import SITE_ID, WEATHER_COLUMNS, WEATHER_ISSUED_AT
from loadkin.schemas.table import CARRIER, COUNT, FLAG, INTERVAL_START, METER_ID, REAL, TEXT, TEXTS, TIME, Column, Table

CLEAN_LOAD = Table(
    "clean_load",
    "Hourly load, import less export, by month. An hour with neither a reading nor a fill has no row.",
    (
        METER_ID,
        CARRIER,
        INTERVAL_START,
        Column("kwh", REAL, "The load that models see; null where a reading was left out."),
        Column("measured_kwh", REAL, "The load as measured; null where the hour is not wholly covered, or not in kWh."),
        Column(
            "flag",
            TEXT,
            "`measured`, `filled`, `partial` (scaled up), `stuck` (kept) or `unit` (converted). A reading that is left "
            "out is a `spike`, `zero`, `marker`, `lump` or `copy`, or is `excluded` by the calendar.",
        ),
        Column("known_at", TIME, "When the readings behind it were all known, if after the UTC hour's end; else null."),
        Column(
            "step_kwh",
            pa.list_(REAL),
            "With `step_minutes` under 60, the load measured in each interval that begins in the hour; else null.",
        ),
    ),
)

LEFT_OUT_FLAGS = ("spike", "zero", "marker", "lump", "copy", "excluded")
"""The flags of the readings that are kept, but are neither learnt from nor scored."""

CLEAN_WEATHER = Table(
    "clean_weather",
    "Hourly weather, by month: observations, and each forecast by its issue time.",
    (
        SITE_ID,
        INTERVAL_START,
        WEATHER_ISSUED_AT,
        *WEATHER_COLUMNS,
        Column("flag", TEXT, "`measured`, or `filled` where the temperature was carried over a short gap."),
    ),
)

METER_PROFILES = Table(
    "meter_profiles",
    "The health of each series over the recent days before the issue time, and its verdict.",
    (
        METER_ID,
        CARRIER,
        Column("history_days", REAL, "Days from its first reading to the end of its last."),
        Column("lag_hours", REAL, "Hours from the end of its last reading to the issue time; null if it has none yet."),
        Column("mean_kwh", REAL, "Mean hourly load."),
        Column("completeness_pct", REAL, "Share of hours with a reading."),
        Column("sound_pct", REAL, "Share of hours that are wholly measured, and neither stuck nor a spike."),
        Column("longest_gap_hours", COUNT, "Longest run of hours with none."),
        Column("duplicates", COUNT, "Readings given more than once."),
        Column("stuck_hours", COUNT, "Hours in stuck or near-flat stretches."),
        Column("spikes", COUNT, "Readings left out as spikes."),
        Column("zero_hours", COUNT, "Longest stretch of exact zeros that is not usual for it."),
        Column("unit_step_at", TIME, "The day of its last thousandfold level shift, if that still counts; else null."),
        Column("stale", FLAG, "Whether its readings ended too long ago to forecast."),
        Column("verdict", TEXT, "`fine`, `warning`, `not_fit_to_donate` or `not_forecastable`."),
        Column("reasons", TEXTS, "Why, in plain words."),
        Column("doubts", TEXTS, "The reasons that are warnings about its forecast."),
    ),
)

FAULTS = Table(
    "faults",
    "Each recent stretch of a series that cleaning touched or that is missing.",
    (
        METER_ID,
        CARRIER,
        Column("kind", TEXT, "`gap`, `filled`, `stuck`, `spike`, `unit` or `zero`."),
        Column("start", TIME, "Start of the stretch."),
        Column("end", TIME, "End of the stretch."),
    ),
)

ANOMALIES = Table(
    "anomalies",
    "Each recent stretch of readings that is far from what was expected.",
    (
        METER_ID,
        CARRIER,
        Column("start", TIME, "Start of the stretch."),
        Column("end", TIME, "End of the stretch."),
        Column("kind", TEXT, "The likely kind, such as `zeros`, `copied day`, `higher load` or `excess use`."),
        Column("expected_kwh", REAL, "The energy that was expected before it began; null for a meter's first days."),
        Column("actual_kwh", REAL, "The energy that was measured."),
        Column("used", FLAG, "Whether forecasts learn from these readings."),
        Column("ongoing", FLAG, "Whether it still lasted at the issue time."),
        Column("description", TEXT, "What happened and what may have caused it, in plain words."),
        Column("low_kwh", pa.list_(REAL), "The lower edge of the expected band, for each of its hours."),
        Column("high_kwh", pa.list_(REAL), "The upper edge."),
    ),
)

EXPECTATIONS = Table(
    "expectations",
    "The result of every expectation.",
    (
        Column("suite", TEXT, "`readings`, `weather` or `profile`."),
        Column("name", TEXT, "The expectation, which is also the name of its asset check."),
        Column("description", TEXT, "What is expected, in plain words."),
        Column("failure", TEXT, "What is wrong when it fails."),
        Column("remedy", TEXT, "What the user can do when it fails."),
        Column("passed", FLAG, "Whether every row met it."),
        Column("failed_rows", COUNT, "Rows that did not."),
        Column("failed_ids", TEXTS, "The meters or sites of those rows."),
    ),
)
