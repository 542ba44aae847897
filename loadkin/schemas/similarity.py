"""What the comparison of meters and days makes."""

import pyarrow as pa

from loadkin.schemas.table import CARRIER, COUNT, DATE, FLAG, METER_ID, REAL, TEXT, Column, Table

SHAPE_CLUSTERS = Table(
    "shape_clusters",
    "The K-shape cluster of each series.",
    (
        METER_ID,
        CARRIER,
        Column("cluster", COUNT, "Its cluster, from 0."),
        Column("sbd", REAL, "Distance to its centre."),
    ),
)

DAY_TYPES = Table(
    "day_types",
    "The K-medoids type of each recent whole day of each series.",
    (METER_ID, CARRIER, Column("date", DATE, "The local date."), Column("day_type", COUNT, "Its type, from 0.")),
)

_CLUSTERING = Column("clustering", TEXT, "`shape_clusters` or `day_types`.")

CENTRES = Table(
    "centres",
    "The centre of each shape cluster and day type. One part for each clustering.",
    (
        _CLUSTERING,
        Column("cluster", COUNT, "The cluster or day type."),
        Column("members", COUNT, "Series or days in it."),
        Column("shape", pa.list_(REAL), "Normalised load by local hour: a week from Monday, or a day."),
    ),
)

K_CHOICE = Table(
    "k_choice",
    "How the number of clusters was chosen. One part for each clustering.",
    (
        _CLUSTERING,
        Column("k", COUNT, "A number of clusters that was tried."),
        Column("inertia", REAL, "Summed distance to the centres, for the elbow."),
        Column("silhouette", REAL, "Mean silhouette."),
        Column("chosen", FLAG, "Whether this k was taken."),
    ),
)

DONORS = Table(
    "donors",
    "For each series, the established meters of the same carrier whose load is most like its own.",
    (
        METER_ID,
        CARRIER,
        Column("donor_id", TEXT, "The donor's meter."),
        Column("rank", COUNT, "1 is the nearest."),
        Column("sbd", REAL, "Shape-based distance, with the shift limited."),
        Column("mmd", REAL, "Multi-kernel maximum mean discrepancy."),
        Column("weight", REAL, "Its share among the donors of this series; they sum to 1."),
    ),
)

WEATHER_RESPONSES = Table(
    "weather_responses",
    "Each donor's weather sensitivity. Forecasts do not depend on it, since `auto` fits its own.",
    (
        METER_ID,
        CARRIER,
        Column(
            "slopes",
            pa.list_(pa.float32()),
            "By weather driver and clock hour; null with under 50 days of load and weather.",
        ),
    ),
)
