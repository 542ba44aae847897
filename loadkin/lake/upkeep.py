"""Decides what becomes of the files that no manifest names, and of manifests that cannot be read.

A writer leaves a mark in the lake until it has swept. While the mark is there, an unnamed file is one that this writer
superseded or never committed, and may be deleted. Any other unnamed file may be the only copy of something.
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


def table_named(name: str) -> Table:
    """A table's name is all that is needed to find its manifest and its files."""
    return Table(name, "", ())


def lost_manifests(lake: Lake) -> set[str]:
    """Returns the tables whose manifest is damaged in both copies, or is gone although they have files."""
    committed = lake.table_names()
    lost = {name for name in committed if not _is_readable(lake, name)}
    missing = {_table_of(path) for path in lake.storage.files(lake.scope + "tables")} - committed
    known = _marked_tables(lake)  # A writer that died before a table's first commit has lost nothing.
    return lost | (missing if known is None else missing & known)


def begin_writing(lake: Lake) -> None:
    """Clears the lake of unnamed files, which may be what fills the disk, and leaves the mark."""
    marked, unnamed = _marked_tables(lake) is not None, lake.unnamed_files()
    # A spare may be a commit behind the damaged manifest that it stands in for.
    marked = marked and not (unnamed and any(lake.reads_spare(table_named(name)) for name in lake.table_names()))
    for path in unnamed:
        if marked:
            lake.storage.remove(path)
        else:
            lake.move_to_damaged(path)
    if unnamed and not marked:
        log.warning("Moved %s that no manifest names to %s/.", counted(len(unnamed), "file"), DAMAGED)
    lake.storage.write(lake.scope + _MARK, json.dumps(sorted(lake.table_names())).encode())


def end_writing(lake: Lake) -> None:
    lake.sweep(_marked_tables(lake))
    remove_mark(lake)


def remove_mark(lake: Lake) -> None:
    lake.storage.remove(lake.scope + _MARK)


def _marked_tables(lake: Lake) -> set[str] | None:
    """Returns the tables that had a manifest when the last writer began, or None if that writer has finished."""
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
