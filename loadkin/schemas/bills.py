"""Bills, and the long-term forecast."""

from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.source import METERS, REGISTER_FIELDS
from loadkin.schemas.table import CARRIER, COUNT, DATE, FLAG, METER_ID, REAL, TEXT, TIME, Column, Table

BILLS = Table(
    "bills",
    "Energy over a day or longer, as it came: bills, daily readings, and the differences of register readings. "
    "One part for each file.",
    (
        METER_ID,
        CARRIER,
        Column("start", DATE, "The first local day."),
        Column("end", DATE, "The last local day, which is included."),
        Column("kwh", REAL, "Energy in those days."),
        Column("estimated", FLAG, "Whether the file marks it as an estimate."),
    ),
    source=True,
)

BILLED_METERS = Table(
    "billed_meters",
    "One row a series that has bills or an `annual_kwh` and is not retired, whether or not it has readings too.",
    (
        METER_ID,
        CARRIER,
        *(column for column in METERS.columns if column.name in (*REGISTER_FIELDS, "labels", "warnings")),
        Column("annual_kwh", REAL, "The register's figure for a year; null if it has none."),
    ),
    source=True,
)

LONG_TERM_FORECASTS = Table(
    "long_term_forecasts",
    "The latest long-term forecast of each meter and group. It is also `forecasts/long_term.parquet` and `.csv`.",
    (
        Column("meter_id", TEXT, "The meter; null in a group's row."),
        Column("group_by", TEXT, "The register's column that makes the group, or `all`; null in a meter's row."),
        Column("group", TEXT, "Its value, `(none)` for the meters that have none, or `all`."),
        CARRIER,
        Column("period", TEXT, "`month`, or `whole` for all the months together."),
        Column("start", DATE, "The period's first local day."),
        Column("quantity", TEXT, "`energy_kwh`, or `peak_kw`: the highest mean power of any hour."),
        Column("mean", REAL, "The expected value."),
        *(Column(name, REAL, "Its quantiles; `q50` is the median.") for name in QUANTILE_NAMES),
        Column("last_year", REAL, "The energy read or billed in the same month of the last year; null if unknown."),
        Column("last_year_meters", COUNT, "The number of meters that `last_year` adds up."),
        Column("basis", TEXT, "What a meter's forecast rests on: `readings`, `bills` or `annual_kwh`."),
        Column("profile", TEXT, "The source of a meter's shape: `donors`, or `generic` if the portfolio has none."),
        Column("weather_years", COUNT, "The past years of weather that it was run over. A group has its least."),
        Column("meters", COUNT, "The number of meters that the row adds up."),
        Column("unmetered", COUNT, "The number of its meters that have no interval readings."),
        Column("missing_meters", COUNT, "The number of meters that it lacks, as they have no forecast."),
        Column("issued_at", TIME, "The issue time."),
    ),
)
