"""Writes an export to a file, a SQL table or a webhook. Doing so twice leaves the same as doing it once."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pandas as pd
import requests
import sqlalchemy as sa

from loadkin.errors import ExchangeError
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage
from loadkin.reports.export import csv_of, xlsx_of
from loadkin.settings.exchange import DeliverySettings
from loadkin.stages.exchange.databases import connected
from loadkin.stages.exchange.secrets import cause_of, without_secrets
from loadkin.stages.exchange.time_limits import TimeLimit
from loadkin.times import MINUTE

_TIMES = ("issued_at", "interval_start")
_ROWS_AN_INSERT = 20_000
_TEXT_LENGTH = 255  # Some databases need one, and cannot index longer text.


@dataclass(frozen=True)
class Parcel:
    """The rows of one export, on their way."""

    name: str
    delivery_id: str
    settings: DeliverySettings
    rows: pd.DataFrame


def describe_destination(settings: DeliverySettings, lake: Lake, rows: pd.DataFrame | None = None) -> str:
    """The path of a webhook is its secret, so only the host is named."""
    if settings.path:
        paths = [settings.path] if rows is None else [path for path, _ in _files(settings.path, lake, rows)]
        return without_secrets(", ".join(paths), settings.path)
    if settings.table:
        return f"table {settings.table} in ${settings.url_env}"
    return f"webhook at {urlsplit(settings.webhook or '').hostname}"


def send(parcel: Parcel, lake: Lake) -> None:
    """Makes one attempt, and raises an `ExchangeError` that is safe to show if it fails."""
    settings = parcel.settings
    if settings.table and settings.url_env:
        with connected(settings.url_env, settings.timeout_seconds, create=True) as (connection, limit):
            limit.call(lambda: _replace_rows(connection, parcel))
            limit.call(connection.commit)  # A call of its own, so that an abandoned attempt can never commit.
        return
    limit = TimeLimit(settings.timeout_seconds)
    try:
        limit.call(lambda: _write_files(parcel, lake) if settings.path else _post(parcel))
    except ExchangeError:
        raise
    except Exception as error:  # Each object store's client has errors of its own.
        raise ExchangeError(cause_of(error, settings.path or settings.webhook or "") + ".") from None
    finally:
        limit.close()


def _files(pattern: str, lake: Lake, rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Tomorrow is not the same date in every zone, so a path with `{date}` may stand for two files."""
    issued_at = pd.Timestamp(rows.issued_at.iloc[0])
    by_date = "date" in rows and "{date}" in pattern
    for day, day_rows in rows.groupby("date") if by_date else [(issued_at.date(), rows)]:
        path = pattern.format(date=day, issued_at=f"{issued_at.tz_convert('UTC'):%Y-%m-%dT%H%MZ}")
        if "://" not in path:
            local = Path(path).expanduser()
            path = str(local) if local.is_absolute() else lake.storage.location(local.as_posix())
        yield path, day_rows


def _write_files(parcel: Parcel, lake: Lake) -> None:
    for path, rows in _files(parcel.settings.path or "", lake, parcel.rows):
        if path.lower().endswith(".xlsx"):
            content = xlsx_of(rows)
        elif path.lower().endswith(".parquet"):
            _with_utc_times(rows).to_parquet(buffer := io.BytesIO(), index=False)
            content = buffer.getvalue()
        else:
            content = csv_of(rows).encode("utf-8-sig")  # As `loadkin export` writes it, for Excel.
        folder, _, name = path.rpartition("/")
        Storage.at(folder or "/").write(name, content)


def _post(parcel: Parcel) -> None:
    rows = parcel.rows.astype({"date": str}) if "date" in parcel.rows else parcel.rows
    message = {
        "event": "forecast",
        "delivery": parcel.name,
        "delivery_id": parcel.delivery_id,
        "rows": json.loads(rows.to_json(orient="records", double_precision=15)),
    }
    try:
        # A redirect would turn the request into a GET without the rows, which could well succeed.
        answer = requests.post(
            parcel.settings.webhook or "",
            json=message,
            headers={"Idempotency-Key": parcel.delivery_id},
            timeout=2 * parcel.settings.timeout_seconds,
            allow_redirects=False,
        )
    except (requests.RequestException, ValueError) as error:  # Its text holds the whole address.
        raise ExchangeError(f"it cannot be reached ({type(error).__name__}).\nCheck it, and its address.") from None
    if not 200 <= answer.status_code < 300:
        raise ExchangeError(f"it answered with status {answer.status_code}.\nCheck it, and its address.")


def _replace_rows(connection: sa.Connection, parcel: Parcel) -> None:
    """Within the connection's transaction. A table that the user made is given only the columns that it has."""
    rows, export = _with_utc_times(parcel.rows), parcel.settings.export
    schema, _, name = (parcel.settings.table or "").rpartition(".")
    if sa.inspect(connection).has_table(name, schema or None):
        table = sa.Table(name, sa.MetaData(), schema=schema or None, autoload_with=connection)
    else:
        columns = (sa.Column(column, _sql_type(column, rows[column])) for column in rows)
        table = sa.Table(name, sa.MetaData(), *columns, schema=schema or None)
        table.create(connection)
    kept = {column.name.lower(): column for column in table.columns if column.name.lower() in rows}
    subject = "group" if export.group_by else "meter_id"
    needed = [subject, "interval_start"]
    needed += ["carrier"] * bool(rows.duplicated(needed).any())
    if missing := [column for column in needed if column not in kept]:
        raise ExchangeError(
            f"the table has no column {' or '.join(missing)}.\nAdd it, or name a new table for Loadkin to create."
        )
    values = pd.DataFrame({column.name: _as_stored(rows[name], column) for name, column in kept.items()})
    # Several deliveries may share a table, so only rows of the same kind are replaced.
    alike: list[Any] = [kept["group_by"] == export.group_by] if export.group_by and "group_by" in kept else []
    named_only = export.meters or (export.group_by and "group_by" not in kept)
    alike += [kept[subject].in_(sorted(set(rows[subject])))] if named_only else [kept[subject].is_not(None)]
    starts, ends = rows.interval_start, rows.interval_start + rows.interval_minutes * MINUTE
    for zone, zone_rows in rows.groupby("timezone"):  # A day is another span of time in each zone.
        in_zone = kept["timezone"] == zone if "timezone" in kept else kept[subject].in_(sorted(set(zone_rows[subject])))
        start, end = _as_stored(
            pd.Series([starts[zone_rows.index].min(), ends[zone_rows.index].max()]), kept["interval_start"]
        )
        span = (kept["interval_start"] >= start) & (kept["interval_start"] < end)
        connection.execute(table.delete().where(span, *alike, in_zone if len(zone_rows) < len(rows) else sa.true()))
    for first in range(0, len(values), _ROWS_AN_INSERT):
        connection.execute(table.insert(), values[first : first + _ROWS_AN_INSERT].to_dict("records"))


def _with_utc_times(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{name: pd.to_datetime(rows[name], utc=True) for name in _TIMES if name in rows})


def _sql_type(name: str, values: pd.Series) -> Any:
    if name in _TIMES:
        return sa.DateTime(timezone=True)
    if name == "date":
        return sa.Date()
    if pd.api.types.is_integer_dtype(values):
        return sa.Integer()
    if pd.api.types.is_float_dtype(values):
        return sa.Double()
    return sa.Text() if name == "note" else sa.String(_TEXT_LENGTH)


def _as_stored(values: pd.Series, column: sa.Column) -> pd.Series:
    """A column with no zone is given UTC, whatever the zone of the database's session."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        if not isinstance(column.type, sa.DateTime):
            return values.dt.strftime("%Y-%m-%dT%H:%M:%SZ").astype(object)
        times = values if column.type.timezone else values.dt.tz_localize(None)
        return pd.Series(list(times.dt.to_pydatetime()), values.index, object)
    if values.name == "date" and not isinstance(column.type, sa.Date | sa.DateTime):
        return values.astype(str).astype(object)
    return values.astype(object).where(values.notna(), None)
