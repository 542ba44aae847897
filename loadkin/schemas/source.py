"""What ingest makes of the inbox."""

import pyarrow as pa

from loadkin.schemas.table import CARRIER, COUNT, FLAG, INTERVAL_START, METER_ID, REAL, TEXT, TEXTS, TIME, Column, Table

WEATHER_COLUMNS = (
    Column("air_temperature_c", REAL, "Air temperature."),
    Column("dew_point_c", REAL, "Dew point."),
    Column("relative_humidity_pct", REAL, "Relative humidity."),
    Column("pressure_hpa", REAL, "Air pressure."),
    Column("wind_speed_m_s", REAL, "Wind speed."),
    Column("ghi_w_m2", REAL, "Global horizontal irradiance."),
)
WEATHER_VARIABLES = [column.name for column in WEATHER_COLUMNS]
REGISTER_FIELDS = ("site_id", "timezone", "country", "subdivision", "latitude", "longitude")
SITE_ID = Column("site_id", TEXT, "The weather site.")
WEATHER_ISSUED_AT = Column("issued_at", TIME, "When a weather forecast was issued; null for an observation.")

FILES = Table(
    "files",
    "Every file seen in the inbox, and how it was read or why it was refused.",
    (
        Column("path", TEXT, "Path below the lake, starting `inbox/`."),
        Column("checksum", TEXT, "A hash of the file's content."),
        Column("arrived_at", TIME, "When this content was first seen."),
        Column(
            "status", TEXT, "`read`, `refused`, `replaced` (refused, and then sent again), `duplicate` or `withdrawn`."
        ),
        Column("kind", TEXT, "`meter`, `weather`, `register`, `calendar`, `bills` or `covariates`; null if refused."),
        Column("format", TEXT, "The layout that was recognised."),
        Column("rows", COUNT, "Rows stored."),
        Column("reason", TEXT, "Why it was refused, and the remedy."),
        Column("assumptions", TEXTS, "What was assumed or quarantined in reading it."),
    ),
    source=True,
)

METERS = Table(
    "meters",
    "One row a series that has readings and is not retired, with its zone and weather site settled.",
    (
        METER_ID,
        CARRIER,
        Column("site_id", TEXT, "Its weather site; null if it has none."),
        Column("timezone", TEXT, "Its local clock."),
        Column("country", TEXT, "ISO country code, for holidays."),
        Column("subdivision", TEXT, "State or region code, for holidays."),
        Column("latitude", REAL, "Degrees north."),
        Column("longitude", REAL, "Degrees east."),
        Column("labels", TEXT, "The register's other columns, as a JSON object."),
        Column("first_reading_at", TIME, "Start of its oldest reading that is not quarantined as a stray."),
        Column("last_reading_end", TIME, "End of its newest such reading."),
        Column("first_load_at", TIME, "Where a day or more of leading zeros ends; null if it has none."),
        Column("resumed_at", TIME, "The end of its last gap of over three days; null if it has none."),
        Column("warnings", TEXTS, "What had to be assumed about it, or was quarantined."),
        Column(
            "hour_offset_minutes",
            COUNT,
            "The minutes past the UTC hour at which its hours begin: 30 for hourly readings in India, and mostly 0.",
        ),
    ),
    source=True,
)

METER_READINGS = Table(
    "meter_readings",
    "Readings at their own resolution, never altered. One part for each month of each file.",
    (
        METER_ID,
        CARRIER,
        Column("direction", TEXT, "`import` or `export`. A net reading is an import that may be negative."),
        INTERVAL_START,
        Column("interval_minutes", REAL, "Length of the interval."),
        Column("kwh", REAL, "Energy in the interval."),
        Column("known_at", TIME, "For energy spread over a gap in a running total, when that gap ended; else null."),
    ),
    source=True,
)

READINGS_BY_METER = Table(
    "readings_by_meter",
    "A copy of `meter_readings` by month and meter, for a portfolio of several shards.",
    (*METER_READINGS.columns, Column("file_order", COUNT, "Of two files that overlap, the later wins.")),
    source=True,
    public=False,
)

WEATHER_READINGS = Table(
    "weather_readings",
    "Weather observations and forecasts as they came. One part for each month of each file.",
    (SITE_ID, Column("timestamp", TIME, "The time described, in UTC."), WEATHER_ISSUED_AT, *WEATHER_COLUMNS),
    source=True,
)

REGISTER = Table(
    "register",
    "The register as it came. One part for each register file.",
    (
        METER_ID,
        *(column for column in METERS.columns if column.name in REGISTER_FIELDS),
        Column("labels", TEXT, "The other columns, as a JSON object."),
    ),
    source=True,
)

SERIES_SPANS = Table(
    "series_spans",
    "Where each series has readings in each month, from which `meters` is made. A missing day ends a span.",
    (
        Column("month", TEXT, "`YYYY-MM`."),
        METER_ID,
        CARRIER,
        Column("first_reading_at", TIME, "Start of its oldest reading in the span."),
        Column("last_reading_end", TIME, "End of its newest reading in the span."),
        Column("timezone", TEXT, "The zone that the settings or the content of its files give."),
        Column("simulated", FLAG, "Whether those files hold simulated loads."),
        Column("first_load_at", TIME, "Start of its oldest reading in the span that is not zero."),
        Column(
            "daily_kw",
            pa.list_(REAL),
            "For each UTC day, the median power of the readings that are not zero: 0 if all are, NaN if few differ.",
        ),
        Column(
            "hour_offset_minutes", COUNT, "The minute at which its readings start, if its first day is mostly hourly."
        ),
    ),
    source=True,
)
