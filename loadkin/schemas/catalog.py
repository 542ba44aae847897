"""Every table that a lake can hold."""

from loadkin.schemas import calendar, quality, serving, similarity, source, tuning
from loadkin.schemas.table import Table

TABLES = {
    table.name: table
    for module in (calendar, quality, serving, similarity, source, tuning)
    for table in vars(module).values()
    if isinstance(table, Table) and table is not serving.LATEST_FORECASTS
}
