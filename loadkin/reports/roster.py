"""The series that a page lists, each with its verdict."""

import json
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from loadkin.quality.zeros import since_first_load
from loadkin.reports.grid import records
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.table import SERIES, series_rows


@dataclass(frozen=True)
class Status:
    label: str
    tone: str
    meaning: str


STATUSES = {
    "stale": Status("Stale", "bad", "readings have ended"),
    "not_forecastable": Status("No forecast", "bad", "too few readings"),
    "not_fit_to_donate": Status("Unfit to donate", "warn", "forecast, but not learnt from"),
    "warning": Status("Warning", "warn", "forecast, with faults"),
    "billed": Status("No readings", "plain", "forecast from bills or an annual figure"),
    "unchecked": Status("Unchecked", "plain", "not yet validated"),
    "fine": Status("Fine", "good", "met every expectation"),
}
"""The statuses, from worst to best."""


def read_roster(run: Run) -> pd.DataFrame:
    """`meters` and `meter_profiles` in one, in reading order, with a `status` and the `notes` that explain it."""
    roster = since_first_load(run.meters, run.issue_time).merge(run.lake.read(METER_PROFILES), on=SERIES, how="left")
    roster["status"] = roster.verdict.fillna("unchecked").mask(roster.stale.eq(True), "stale")
    roster["notes"] = [
        [*texts(reasons), *texts(warnings)] for reasons, warnings in zip(roster.reasons, roster.warnings, strict=True)
    ]
    keys = [
        (_in_reading_order(meter_id), carrier != "electricity", carrier)
        for meter_id, carrier in roster[SERIES].to_numpy()
    ]
    return roster.iloc[sorted(range(len(keys)), key=keys.__getitem__)].reset_index(drop=True)


def with_billed(roster: pd.DataFrame, run: Run) -> pd.DataFrame:
    """Adds the series that have only bills or an annual figure, after the others."""
    billed = run.lake.read(BILLED_METERS)
    if (billed := billed[series_rows(roster, billed) < 0].drop(columns="annual_kwh")).empty:
        return roster
    billed = billed.assign(status="billed", history_days=0.0, notes=[texts(cell) for cell in billed.warnings])
    return pd.concat([roster, billed], ignore_index=True)


def listed(roster: pd.DataFrame, *columns: str) -> list[dict[str, Any]]:
    """The rows of a page's table, with these further columns."""
    rows = records(roster[[*SERIES, "timezone", *columns]])
    for row, status, site_id, labels in zip(rows, roster.status, roster.site_id, roster.labels, strict=True):
        shown = STATUSES[status]
        row["status"] = {"label": shown.label, "tone": shown.tone, "rank": list(STATUSES).index(status)}
        named = ({"site": site_id} if pd.notna(site_id) else {}) | (json.loads(labels) if pd.notna(labels) else {})
        row["labels"] = [f"{name}: {value}" for name, value in named.items() if value not in (None, "")]
    return rows


def texts(cell: Any) -> list[str]:
    """A cell of a list column, which is None or NaN where the list is null."""
    return list(cell) if pd.api.types.is_list_like(cell) else []


def _in_reading_order(name: str) -> list[Any]:
    """Returns a sort key, so that "office 2" comes before "office 10"."""
    parts = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
