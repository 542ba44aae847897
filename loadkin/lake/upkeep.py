"""Decides what becomes of the files that no manifest names, and of manifests that cannot be read.

A writer leaves a mark in the lake until it has swept. While the mark is there, an unnamed file is one that this writer
superseded or never committed, and may be deleted. Any other unnamed file may be the only copy of something. So may one
that cannot be made again and is older than the mark, since the manifests may have been restored after the writer died.
"""

import json
import logging
from pathlib import PurePosixPath

from loadkin.errors import DamagedManifestError
from loadkin.lake.lake import DAMAGED, Lake
from loadkin.schemas.table import Table
from loadkin.text import counted

log = logging.getLogger(__name__)

_MARK = ".writing"
_CANNOT_BE_REMADE = ("inbox_ledger", "forecasts", "group_forecasts", "daily_forecasts", "deliveries")


def table_named(name: str) -> Table:
    """A table's name is all that is needed to find its manifest and its files."""
    return Table(name, "", ())


def lost_manifests(lake: Lake) -> set[str]:
    """Returns the tables whose manifest is damaged in both copies, or is gone although they have files."""
    committed = lake.table_names()
    lost = {name for name in committed if not _is_readable(lake, name)}
    missing = {_table_of(path) for path in lake.storage.files(lake.scope + "tables")} - committed
    known = _read_mark(lake)  # A writer that died before a table's first commit has lost nothing.
    return lost | (missing if known is None else missing & known)


def begin_writing(lake: Lake) -> None:
    """Clears the lake of unnamed files, which may be what fills the disk, and leaves the mark."""
    mark, unnamed, tables = _read_mark(lake), set(lake.unnamed_files()), lake.table_names()
    # A spare may be a commit behind the damaged manifest that it stands in for.
    if mark is None or (unnamed and any(lake.reads_spare(table_named(name)) for name in tables)):
        mark = unnamed
    for path in unnamed - mark:
        lake.storage.remove(path)
    for path in (doubtful := unnamed & mark):
        lake.move_to_damaged(path)
    if doubtful:
        log.warning("Moved %s that no manifest names to %s/.", counted(len(doubtful), "file"), DAMAGED)
    files = [path for name in tables.intersection(_CANNOT_BE_REMADE) for path in lake.manifest(table_named(name)).files]
    lake.storage.write(lake.scope + _MARK, json.dumps(sorted([*tables, *files])).encode())


def end_writing(lake: Lake) -> None:
    lake.sweep(_read_mark(lake))
    remove_mark(lake)


def remove_mark(lake: Lake) -> None:
    lake.storage.remove(lake.scope + _MARK)


def _read_mark(lake: Lake) -> set[str] | None:
    """Returns what the last writer found, or None if it has finished.

    That is the names of the tables with a manifest, and the paths of the files that cannot be made again.
    """
    try:
        return set(json.loads(lake.storage.read(lake.scope + _MARK)))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def _is_readable(lake: Lake, name: str) -> bool:
    try:
        lake.manifest(table_named(name))
    except DamagedManifestError:
        return False
    return True


def _table_of(path: str) -> str:
    return PurePosixPath(path).parent.name
