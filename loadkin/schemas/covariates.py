"""The numeric inputs that are known ahead, such as prices and production plans."""

from loadkin.schemas.table import INTERVAL_START, REAL, TEXT, TIME, Column, Table

COVARIATES = Table(
    "covariates",
    "The values of the covariates as they came. One part for each month of each file.",
    (
        Column("name", TEXT, "The covariate, as `[forecast] covariates` names it."),
        Column("applies_to", TEXT, 'Whom it concerns, as in `calendar`: `{"site_id": ["north"]}`, or `{}` for all.'),
        INTERVAL_START,
        Column("interval_minutes", REAL, "Length of the interval; null where the spacing of the rows gives it."),
        Column("issued_at", TIME, "When the value became known; null if that was not said."),
        Column("value", REAL, "In the covariate's own unit; null for an empty cell."),
    ),
    source=True,
)
COVARIATE_KEY = ["name", "applies_to", "interval_start", "issued_at"]
