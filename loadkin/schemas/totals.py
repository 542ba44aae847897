"""Forecasts of groups and of days, and their scores."""

from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.serving import BOUNDS, INTERVAL_MINUTES, ISSUED_AT, MEAN, QUANTILES, SPREAD
from loadkin.schemas.table import CARRIER, COUNT, DATE, FLAG, INTERVAL_START, REAL, TEXT, TIME, Column, Table

ALL = "all"
"""The `group_by` and the `group` of the whole portfolio."""
GROUP = ["group_by", "group", "carrier"]
SUBJECT = ["meter_id", *GROUP]
"""The columns that name a meter's series, or else a group."""
STEP, ENERGY, PEAK = "step_kwh", "energy_kwh", "peak_kw"

_METER = Column("meter_id", TEXT, "The meter; null in a group's row.")
_GROUP = (
    Column("group_by", TEXT, "The register's column that makes the group, or `all`; null in a meter's row."),
    Column("group", TEXT, "Its value, `(none)` for the meters that have none, or `all`."),
    CARRIER,
)
_REQUESTED = Column("requested_method", TEXT, "The method that a backtest was asked for; else null.")
_ZONE = Column("timezone", TEXT, "The clock of its days. A group's is the commonest among its members.")
_MEMBERS = (
    Column("meters", COUNT, "The number of meters that the row adds up."),
    Column("missing_meters", COUNT, "The number of meters that it lacks, as they have no forecast."),
    Column("note", TEXT, "Names the members that have no forecast; null if there are none."),
)
_DATE = Column("date", DATE, "The local day.")
_VALUES = (
    Column("mean", REAL, "The expected value."),
    *(Column(name, REAL, "Its quantiles; `q50` is the median.") for name in QUANTILE_NAMES),
)
_LIMIT = (
    Column("chance_over_limit", REAL, "The probability that the peak passes `limit_kw`; null in other rows."),
    Column("limit_kw", REAL, "A meter's limit from the register, or a group's from the settings."),
)
_ANY_QUANTITY = Column("quantity", TEXT, "`energy_kwh`, `peak_kw`, or `step_kwh` for a group's intervals.")

GROUP_FORECASTS = Table(
    "group_forecasts",
    "Every forecast of the portfolio and its groups. The latest is `forecasts/groups.parquet` and `.csv`.",
    (
        *_GROUP,
        ISSUED_AT,
        INTERVAL_START,
        INTERVAL_MINUTES,
        MEAN,
        *QUANTILES,
        *_MEMBERS,
        _ZONE,
        SPREAD,
        _REQUESTED,
        *BOUNDS,
    ),
)

DAILY_FORECASTS = Table(
    "daily_forecasts",
    "Every forecast of a local day, whole or in part, of a meter or a group. "
    "The latest is `forecasts/daily.parquet` and `.csv`.",
    (
        _METER,
        *_GROUP,
        ISSUED_AT,
        _DATE,
        Column("quantity", TEXT, "`energy_kwh`, or `peak_kw`: the highest mean power of any interval."),
        *_VALUES,
        *_LIMIT,
        *_MEMBERS,
        _ZONE,
        Column("part_day", FLAG, "True if the day began before the forecast or ends after it. Null is false."),
        Column("measured_hours", REAL, "The day's hours that come from readings; for a group, its members' mean."),
        Column("missing_hours", REAL, "Hours that are neither measured nor forecast, and so are not counted."),
        Column("over_limit_at", TIME, "The median time at which the limit is first passed, if it is."),
        SPREAD,
        _REQUESTED,
        *BOUNDS,
    ),
)

SCORED_TOTALS = Table(
    "scored_totals",
    "Each row of `group_forecasts` and each whole day of `daily_forecasts` whose readings have come.",
    (
        _METER,
        *_GROUP,
        ISSUED_AT,
        _ANY_QUANTITY,
        Column("interval_start", TIME, "Start of the interval or of the local day, in UTC."),
        Column("known_at", TIME, "When its readings were all known."),
        *_VALUES,
        *_LIMIT,
        _MEMBERS[0],
        _ZONE,
        SPREAD,
        _REQUESTED,
        Column("actual", REAL, "What was measured."),
    ),
)

TOTAL_METRICS = Table(
    "total_metrics",
    "The scores of each group, and of each meter's days, over their recent forecasts or over a whole backtest.",
    (
        _METER,
        *_GROUP,
        _REQUESTED,
        _ANY_QUANTITY,
        Column("scored", COUNT, "Intervals or days that were scored."),
        Column("mean_abs", REAL, "Mean absolute value in them, in the quantity's unit."),
        Column("bias_pct", REAL, "By how much the means lay above what was measured, as a share of `mean_abs`."),
        Column("mae", REAL, "Mean absolute error of the median."),
        Column("pinball", REAL, "Pinball loss, the mean over the quantiles."),
        Column("coverage90_pct", REAL, "Share inside the 90% interval."),
    ),
)
