"""Tells of the files that were refused."""

import sys

from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from loadkin.schemas.source import FILES, METERS

FILES_SHOWN = 5  # The quality report lists them all.


def refusals(lake: Lake) -> list[str]:
    files = lake.read(FILES, columns=["path", "status", "reason"])
    refused = files[files.status == "refused"]
    return [
        reason if path in reason else f"{path}: {reason}"
        for path, reason in zip(refused.path, refused.reason, strict=True)
    ]


def with_refusals(lake: Lake, error: LoadkinError) -> LoadkinError:
    """Where there is nothing to work on, the refused files are the real cause."""
    if lake.manifest(METERS).rows or not (refused := refusals(lake)):
        return error
    print_refusals(refused)
    page = "reports/quality.html"
    return LoadkinError(f"{error}\nSee {lake.location(page)}") if lake.storage.exists(page) else error


def print_refusals(refused: list[str]) -> None:
    for reason in refused[:FILES_SHOWN]:
        print(f"\nRefused {reason}", file=sys.stderr)
    if len(refused) > FILES_SHOWN:
        print(f"\nThe quality report lists {len(refused) - FILES_SHOWN:,} more refused files.", file=sys.stderr)
