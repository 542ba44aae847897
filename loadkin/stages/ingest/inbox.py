"""Which files the inbox holds, and which of them the next run will read."""

from datetime import datetime
from typing import Any, NamedTuple

from loadkin.ingest.names import INBOX, is_input
from loadkin.lake.lake import Lake
from loadkin.settings import Settings
from loadkin.stages.ingest.ledger import Ledger, due_check


class InboxFile(NamedTuple):
    path: str
    """Below the lake, starting `inbox/`."""
    size: int
    modified: float
    """Seconds since 1970."""
    state: str
    """Changes when the file is rewritten, even if its size and time are kept."""


def list_inbox(lake: Lake) -> list[InboxFile]:
    files = []
    for path, details in sorted(lake.storage.listing(INBOX, is_input).items()):
        # A name that is not UTF-8 could not be stored; escaped, it is refused as a file that cannot be opened.
        name = path.encode(errors="backslashreplace").decode()
        tag = details.get("ETag") or details.get("created") or ""
        size, modified = int(details["size"]), modified_time(details)
        files.append(InboxFile(name, size, modified, f"{size} {modified} {tag}"))
    return files


def waiting_files(lake: Lake, settings: Settings) -> list[InboxFile]:
    """Returns the files that are new or changed, or whose settings changed."""
    ledger = Ledger.load(lake)
    is_due, newest = due_check(settings, ledger.zones(settings)), ledger.newest()
    return [
        file
        for file in list_inbox(lake)
        if (entry := newest.get(file.path)) is None or entry.state != file.state or is_due(entry)
    ]


def modified_time(details: dict[str, Any]) -> float:
    time = details.get("mtime") or details.get("LastModified") or details.get("created") or 0
    return time.timestamp() if isinstance(time, datetime) else float(time)
