"""What became of each file in the inbox, in words."""

from dataclasses import dataclass
from typing import Any

from loadkin.lake.lake import Lake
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
    files = lake.read_arrow(FILES).sort_by([("arrived_at", "descending"), ("path", "ascending")])
    return [
        FileOutcome(file["path"], file["status"], file["rows"] or 0, _outcome(file), file["assumptions"] or [])
        for file in files.drop_columns("arrived_at").to_pylist()
    ]


def _outcome(file: dict[str, Any]) -> str:
    status, kind = file["status"], file["kind"]
    if file["reason"]:
        reason: str = file["reason"].removeprefix(f"{file['path']}: ")
        return reason[:1].upper() + reason[1:]
    if kind == "calendar" and status == "withdrawn":
        return "Withdrawn, so its events are no longer used."
    return _UNUSED.get(status) or f"{_KINDS.get(kind, kind)} ({file['format']})."
