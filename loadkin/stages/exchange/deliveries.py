"""Delivers the live forecast to each destination in the settings that does not have it yet, and keeps a record."""

import logging
import time
from functools import partial
from typing import Any

import pandas as pd

from loadkin.errors import DamagedFileError, ExchangeError, LoadkinError
from loadkin.fingerprint import digest, fingerprint
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.reports.export import local_forecasts, local_months
from loadkin.run import Run
from loadkin.schemas.exchange import DELIVERIES
from loadkin.schemas.serving import FORECASTS
from loadkin.settings.exchange import DeliverySettings
from loadkin.stages.exchange.destinations import Parcel, describe_destination, send
from loadkin.text import counted

log = logging.getLogger(__name__)

RETRY_WAITS_SECONDS = (2, 10)


def deliver_forecasts(run: Run, *, days_ahead: bool = True, months_ahead: bool = True) -> None:
    """A delivery that fails stops no other, and `failed_deliveries` then names it until a later run succeeds."""
    lake, wanted = run.lake, run.settings.named_deliveries
    due = {name: each for name, each in wanted.items() if (months_ahead if each.export.months else days_ahead)}
    manifest = lake.manifest(DELIVERIES)
    if due and (reason := _why_withheld(run)):
        log.info("Nothing is delivered, since %s.", reason)
        return
    failed = {name: error for name, error in failed_deliveries(lake).items() if name in wanted}
    # By a fingerprint of its settings, the id of what each destination was last given.
    delivered = dict(manifest.metadata.get("delivered", {}))
    parts = dict(manifest.parts)
    for name, settings in due.items():
        target = fingerprint(settings.model_dump(exclude={"name", "timeout_seconds"}, exclude_defaults=True))
        record = _deliver(run, name, settings, target, delivered.get(target))
        failed.pop(name, None)
        if record is None:
            continue
        if record["error"]:
            failed[name] = f"{record['destination']}: {record['error']}"
            if record["attempts"]:  # One that timed out may have arrived all the same.
                delivered.pop(target, None)
            log.warning('The delivery "%s" failed, and the next run tries again. %s', name, failed[name])
        else:
            delivered[target] = record["delivery_id"]
            log.info("Delivered %s to %s.", counted(record["rows"], "row"), record["destination"])
        parts[f"{record['attempted_at']:%Y-%m-%dT%H%M%S.%f}"] = lake.stage(DELIVERIES, pd.DataFrame([record]))
        parts = dict(lake.commit(DELIVERIES, parts, metadata={"delivered": delivered, "failed": failed}).parts)
    if failed != failed_deliveries(lake):
        lake.commit(DELIVERIES, parts, metadata={"delivered": delivered, "failed": failed})


def failed_deliveries(lake: Lake) -> dict[str, str]:
    """Returns the cause and the remedy for each delivery whose last attempt failed."""
    return dict(lake.manifest(DELIVERIES).metadata.get("failed", {}))


def _why_withheld(run: Run) -> str:
    forecast = run.lake.manifest(FORECASTS).metadata
    if run.lake.is_trial_run or forecast.get("aside"):
        return "the forecast is from a trial run"
    if run.request.as_of is not None and run.issue_time < run.now.floor("h"):
        return "the run is for a past time"
    return "" if "latest" in forecast else "there is no forecast yet"


def _deliver(
    run: Run, name: str, settings: DeliverySettings, target: str, last_id: str | None
) -> dict[str, Any] | None:
    """Returns a row of `deliveries`, or None if the destination has these very rows."""
    lake, export = run.lake, settings.export
    issued_at = IssueKey.parse(lake.manifest(FORECASTS).metadata["latest"]).time
    rows, delivery_id, attempts = None, None, 0
    try:
        if export.months:
            from loadkin.stages.long_term import long_term_hours, months_manifest  # It loads SciPy.

            # These hours are slow to make, so they are known by the forecast that they belong to.
            months = months_manifest(lake, run.settings)
            issued_at, delivery_id = pd.Timestamp(months.data_end), fingerprint(target, months.content())
            if delivery_id != last_id:
                make_hours = partial(long_term_hours, lake, export.months, export.meters, export.group_by)
                rows = local_months(make_hours, export.unit, export.timezone)
        else:
            rows = local_forecasts(lake, export.meters, export.unit, export.timezone, export.day, export.group_by)
            delivery_id = fingerprint(target, digest(rows.to_csv(index=False).encode()))
        if rows is None or delivery_id == last_id:
            return None
        attempts, error = _send_with_retries(Parcel(name, delivery_id, settings, rows), lake)
    except DamagedFileError:
        raise
    except LoadkinError as refusal:
        error = f"there is no such export. {refusal}"
    return {
        "delivery": name,
        "destination": describe_destination(settings, lake, rows),
        "issued_at": issued_at,
        "attempted_at": pd.Timestamp.now("UTC"),
        "status": "failed" if error else "delivered",
        "rows": 0 if rows is None else len(rows),
        "attempts": attempts,
        "delivery_id": delivery_id,
        "error": error,
    }


def _send_with_retries(parcel: Parcel, lake: Lake) -> tuple[int, str | None]:
    """Returns the number of attempts, and the last error if all failed."""
    for attempt, wait in enumerate((0, *RETRY_WAITS_SECONDS), 1):
        time.sleep(wait)
        try:
            send(parcel, lake)
        except ExchangeError as failure:
            error = str(failure)
        else:
            return attempt, None
    return attempt, error
