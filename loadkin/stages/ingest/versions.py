"""How the ledger takes in new files, new versions of a file, copies and losses."""

import logging
from collections import Counter
from posixpath import dirname

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.ingest.bills.checks import PERIOD
from loadkin.ingest.merge import WEATHER_KEY, settle
from loadkin.lake.lake import WHOLE
from loadkin.lake.manifest import Part
from loadkin.schemas.bills import BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATE_KEY, COVARIATES
from loadkin.schemas.source import METER_READINGS, WEATHER_READINGS
from loadkin.stages.ingest.inbox import InboxFile
from loadkin.stages.ingest.intake import IntakeResult, IntakeTask
from loadkin.stages.ingest.ledger import RECOVERED, Entry, Ledger

log = logging.getLogger(__name__)


def note_arrivals(ledger: Ledger, files: list[InboxFile], now: pd.Timestamp) -> None:
    """Gives each new or changed file its place in the order, and forgets files that left nothing behind."""
    newest, listed = ledger.newest(), {file.path for file in files}
    changed = [file for file in files if file.path not in newest or newest[file.path].state != file.state]
    current = listed - {file.path for file in changed}
    first = max((entry.order for entry in ledger.entries), default=0) + 1
    ledger.entries = [
        entry
        for entry in ledger.entries
        if entry.parts or entry.path in (current if entry.status == "waiting" else listed)
    ]
    for entry in ledger.entries:
        if entry.status == "refused" and entry.path not in listed:  # What was read from it before still stands.
            entry.status, entry.reason = "read", None
    for order, file in enumerate(sorted(changed, key=lambda file: (file.modified, file.path)), first):
        ledger.entries.append(Entry(path=file.path, order=order, state=file.state, arrived_at=now))


def record(ledger: Ledger, results: list[tuple[IntakeTask, IntakeResult]]) -> None:
    entries = {entry.order: entry for entry in ledger.entries}
    versions: dict[str, list[Entry]] = {}
    for entry in ledger.entries:
        versions.setdefault(entry.path, []).append(entry)
    for task, outcome in results:
        entry = outcome.entry
        older = [version for version in versions[entry.path] if version.order < task.entry.order]
        del entries[task.entry.order]
        if outcome.same and task.earlier:  # It was only touched, so it keeps its place.
            kept = {"order": task.earlier.order, "state": task.entry.state, "parts": entry.parts or task.earlier.parts}
            entry = entry.model_copy(update=kept)
            older = [version for version in older if version.order != entry.order]
        entries[entry.order] = entry
        for version in older:
            # A file read while it grew may have been cut in mid-number, so nothing of that reading is kept.
            if entry.status == "read" and (version.kind == "register" or (outcome.grew and version is task.earlier)):
                version.parts = {}
            elif entry.status == "read":
                _trim(ledger, version, entry)
            if not version.parts:
                del entries[version.order]
    ledger.entries = [entries[order] for order in sorted(entries)]


def replace_recovered(ledger: Ledger) -> None:
    """A file that is read again after the ledger was lost takes back its place, and so undoes no later correction."""
    recovered = [entry for entry in ledger.entries if entry.path.startswith(RECOVERED)]
    if not recovered:
        return
    holders = {item: entry for entry in recovered for item in _checksums(entry).items()}
    for entry in ledger.entries:
        if entry.path.startswith(RECOVERED) or not entry.parts:
            continue
        if all(item in holders for item in _checksums(entry).items()):
            alike = {item[0]: holders.pop(item) for item in _checksums(entry).items()}
            for name, holder in alike.items():
                del holder.parts[name]
            entry.order = min((holder.order for holder in alike.values() if not holder.parts), default=entry.order)
    kept = (entry for entry in ledger.entries if entry.parts or not entry.path.startswith(RECOVERED))
    ledger.entries = sorted(kept, key=lambda entry: entry.order)


def mark_copies(ledger: Ledger, in_force: list[Entry]) -> None:
    """The same file twice changes nothing: in particular, it does not undo a correction that came in between."""
    originals: dict[str, list[Entry]] = {}
    newest, paths = ledger.newest(), [entry.path for entry in in_force]
    rewritten = {path for path, count in Counter(paths).items() if count > 1}
    for entry in in_force:
        if newest[entry.path] is not entry or entry.status != "read":
            continue
        for original in () if entry.path in rewritten else originals.get(entry.checksum, ()):
            alike = dirname(original.path) == dirname(entry.path) and original.read_with == entry.read_with
            if alike or _checksums(original) == _checksums(entry):
                entry.status, entry.copy_of, entry.parts = "duplicate", original.order, {}
                entry.assumptions, entry.retry_at = [f"It is a copy of {original.path}, and adds nothing."], None
                break
        else:
            originals.setdefault(entry.checksum, []).append(entry)


def drop_damaged(ledger: Ledger) -> None:
    """Marks each file with a damaged part to be read again."""
    files = {part.file: part for entry in ledger.entries for part in entry.parts.values()}
    damaged = {file for file, part in files.items() if ledger.content(part) is None}
    for entry in ledger.entries:
        for name in [name for name, part in entry.parts.items() if part.file in damaged]:
            log.warning(
                "%s: the stored copy of %s is damaged, and is read again if the file is there.", entry.path, name
            )
            del entry.parts[name]
            entry.read_with = ""
            entry.assumptions.append(f"The stored copy of {name} was lost to damage. Drop the file in again.")


def _checksums(entry: Entry) -> dict[str, str]:
    return {name: part.checksum for name, part in entry.parts.items()}


def _trim(ledger: Ledger, older: Entry, newer: Entry) -> None:
    """Leaves the older version only what the newer does not restate. A calendar is replaced whole."""
    older.parts.pop(f"{CALENDAR.name}/{WHOLE}", None)
    for name in older.parts.keys() & newer.parts.keys():
        if rest := _not_restated(ledger, name, older.parts[name], newer.parts[name]):
            older.parts[name] = rest
        else:
            del older.parts[name]


def _not_restated(ledger: Ledger, name: str, older: Part, newer: Part) -> Part | None:
    if older.checksum == newer.checksum:
        return None
    table = next(
        table for table in (METER_READINGS, WEATHER_READINGS, COVARIATES, BILLS) if name.startswith(table.name)
    )
    old, new = ledger.rows(older, table), ledger.rows(newer, table)
    if old is None or new is None:
        return None
    both = pa.concat_tables([old, new])
    if table is METER_READINGS:
        kept = settle(both, np.repeat([0, 1], [len(old), len(new)]))[0]
    else:
        key = {COVARIATES: COVARIATE_KEY, BILLS: PERIOD}.get(table, WEATHER_KEY)
        kept = np.flatnonzero(~both.select(key).to_pandas().duplicated(keep="last"))
    rest = old.take(kept[kept < len(old)])
    return ledger.lake.stage(table, rest) if len(rest) else None
