"""Every table that a lake can hold."""

from loadkin.schemas import (
    backfill,
    bills,
    calendar,
    covariates,
    events,
    exchange,
    quality,
    serving,
    similarity,
    source,
    totals,
    tuning,
)
from loadkin.schemas.table import Table

TABLES = {
    table.name: table
    for module in (
        backfill,
        bills,
        calendar,
        covariates,
        events,
        exchange,
        quality,
        serving,
        similarity,
        source,
        totals,
        tuning,
    )
    for table in vars(module).values()
    if isinstance(table, Table) and table not in (serving.LATEST_FORECASTS, serving.BACKTEST_FORECASTS)
}
