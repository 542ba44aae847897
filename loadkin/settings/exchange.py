"""Settings of the databases that are read, and of where forecasts are delivered."""

import re
from string import Formatter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from loadkin.settings.operations import WebAddress
from loadkin.settings.section import Section, Zone
from loadkin.times import MAX_MONTHS

PLACEHOLDERS = ("date", "issued_at")
FILE_SUFFIXES = (".csv", ".xlsx", ".parquet")


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):  # The text is not repeated, as it may hold a password.
        raise ValueError("this must be the name of an environment variable that holds the address, such as DB_URL.")
    return name


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w-]*", name):
        raise ValueError("a name has only letters, digits, hyphens and underscores.")
    return name


def _check_path(path: str) -> str:
    if not path.lower().endswith(FILE_SUFFIXES):
        raise ValueError(f"the path must end in one of: {', '.join(FILE_SUFFIXES)}.")
    fields = [(name, form, kind) for _, name, form, kind in Formatter().parse(path) if name is not None]
    if any(name not in PLACEHOLDERS or form or kind for name, form, kind in fields):
        raise ValueError("only {date} and {issued_at} can stand in the path.")
    return path


Variable = Annotated[str, AfterValidator(_check_variable)]
Name = Annotated[str, AfterValidator(_check_name)]


class SourceSettings(Section):
    name: Name
    """Its rows are kept in `inbox/sources/NAME/`, which is also the `pattern` for their `[[files]]` settings."""
    url_env: Variable
    """The environment variable that holds the database's SQLAlchemy address."""
    query: str = Field(min_length=1)
    """A `select` whose columns are those that a file would have."""
    cursor: str | None = None
    """A column of the query that grows when a row is added or changed. Unset, every run fetches all rows."""
    timeout_seconds: float = Field(default=300, gt=0)
    """The longest that one run waits for the database in all. The next run goes on from what was stored."""


class ExportSettings(Section):
    day: Literal["tomorrow"] | None = None
    """`"tomorrow"` gives that local day, in numbered periods. Unset, the whole forecast."""
    months: int | None = Field(default=None, ge=1, le=MAX_MONTHS)
    """The hours of so many calendar months from the next. With `[long_term]` on, they are delivered weekly."""
    meters: tuple[str, ...] = ()
    """The meters to deliver. Unset, all."""
    group_by: str | None = None
    """Deliver totals by this column of the register, or `"all"` for the portfolio."""
    unit: str = "kWh"
    """Such as MWh, kW, MW, GJ, therm or ton-hour."""
    timezone: Zone | None = None
    """One clock for all meters. Unset, each meter's own."""

    @model_validator(mode="after")
    def _meters_or_groups(self) -> Self:
        if self.meters and self.group_by:
            raise ValueError("an export has meters or group_by, but not both.")
        if self.day and self.months:
            raise ValueError("an export has day or months, but not both.")
        return self


class DeliverySettings(Section):
    name: Name | None = None
    """What the table `deliveries` and alerts call it. Unset, `delivery-1` and so on."""
    export: ExportSettings = ExportSettings()
    """What to deliver, by the options of `loadkin export`."""
    path: Annotated[str, AfterValidator(_check_path)] | None = None
    """A .csv, .xlsx or .parquet file: absolute, below the lake, or `s3://`. It may hold `{date}` and `{issued_at}`."""
    url_env: Variable | None = None
    """The environment variable that holds the SQLAlchemy address of the database with `table`."""
    table: str | None = Field(default=None, min_length=1)
    """The table to write, as `name` or `schema.name`. It is created if it does not exist."""
    webhook: WebAddress | None = None
    """An address that is sent the rows as JSON."""
    timeout_seconds: float = Field(default=60, gt=0)
    """How long one attempt may take. A run makes three, and the next run tries again."""

    @model_validator(mode="after")
    def _one_destination(self) -> Self:
        if (self.url_env is None) != (self.table is None):
            raise ValueError("url_env and table go together. Set both, or neither.")
        if [self.path, self.table, self.webhook].count(None) != 2:
            raise ValueError("a delivery has one destination. Set path, or url_env and table, or webhook.")
        return self
