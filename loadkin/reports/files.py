"""What became of each file in the inbox, in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.reports.roster import texts
from loadkin.schemas.source import FILES

_KINDS = {
    "meter": "Meter readings",
    "bills": "Bills or daily readings",
    "weather": "Weather",
    "register": "The register",
    "calendar": "A calendar",
    "covariates": "Covariates",
}
_UNUSED = {
    "refused": "It could not be read.",
    "duplicate": "The same as another file, so it changed nothing.",
    "withdrawn": "Withdrawn, so its readings are no longer used.",
}


@dataclass(frozen=True)
class FileOutcome:
    path: str
    status: str
    rows: int
    outcome: str
    assumptions: list[str]


def read_files(lake: Lake) -> list[FileOutcome]:
    """Returns what became of each file, the newest first."""
    files = lake.read(FILES).sort_values(["arrived_at", "path"], ascending=[False, True]).fillna({"rows": 0})
    return [
        FileOutcome(file.path, file.status, int(file.rows), _outcome(file), texts(file.assumptions))
        for file in files.itertuples()
    ]


def _outcome(file: Any) -> str:
    if pd.notna(file.reason) and file.reason:
        reason = file.reason.removeprefix(f"{file.path}: ")
        return reason[:1].upper() + reason[1:]
    if file.kind == "calendar" and file.status == "withdrawn":
        return "Withdrawn, so its events are no longer used."
    return _UNUSED.get(file.status) or f"{_KINDS.get(file.kind, file.kind)} ({file.format})."
