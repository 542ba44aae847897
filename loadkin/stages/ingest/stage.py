"""The ingest stage: from the inbox to the source tables."""

import logging
from dataclasses import replace
from pathlib import PurePosixPath

import pyarrow as pa
from pydantic_core import to_json

from loadkin.errors import DamagedFileError
from loadkin.fingerprint import digest
from loadkin.ingest.names import source_of
from loadkin.ingest.zones import Zones
from loadkin.lake.manifest import content_of
from loadkin.run import Run
from loadkin.schemas.bills import BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.source import FILES, METER_READINGS, READINGS_BY_METER, REGISTER, SERIES_SPANS, WEATHER_READINGS
from loadkin.stages.ingest.inbox import InboxFile, list_inbox
from loadkin.stages.ingest.increments import earlier_rows, fetches_read
from loadkin.stages.ingest.intake import Intake, IntakeTask
from loadkin.stages.ingest.ledger import Entry, Ledger, due_check
from loadkin.stages.ingest.meters import write_meters
from loadkin.stages.ingest.refused import reason_and_remedy, replacements
from loadkin.stages.ingest.upgrade import LegacyIdIndex
from loadkin.stages.ingest.versions import drop_damaged, mark_copies, note_arrivals, record, replace_recovered
from loadkin.text import counted

log = logging.getLogger(__name__)

STORED_TABLES = (METER_READINGS, WEATHER_READINGS, REGISTER, CALENDAR, COVARIATES, BILLS)
_LOG_EVERY_FILES = 200


def ingest_inbox(run: Run, files: list[InboxFile] | None = None) -> None:
    """Commits `files`, the tables that are read from them, `meters` and `billed_meters`.

    `files` spares it listing the inbox, if the caller has just done so.
    """
    files = list_inbox(run.lake) if files is None else files
    try:
        _ingest(run, files)
    except DamagedFileError:
        run.lake.quarantine_damage(*STORED_TABLES, READINGS_BY_METER, SERIES_SPANS)
        _ingest(run, files)


def _ingest(run: Run, files: list[InboxFile]) -> None:
    ledger = Ledger.load(run.lake)
    if _may_be_damaged(run, ledger):
        drop_damaged(ledger)
    note_arrivals(ledger, files, run.now)
    ledger.save()  # The order of arrival is fixed before any reading, so that an interruption cannot change it.
    _read_due_files(run, ledger, files)
    ledger.save()
    parts_by_table = ledger.parts_by_table(run.settings)
    for table in STORED_TABLES:
        parts = parts_by_table[table.name]
        stored_in = content_of((key, part.file_checksum) for key, part in parts.items())
        if run.lake.manifest(table).fingerprint != stored_in:
            run.lake.commit(table, parts, fingerprint=stored_in)
    _write_files(run, ledger)
    write_meters(run, ledger)


def _may_be_damaged(run: Run, ledger: Ledger) -> bool:
    """A table loses its fingerprint when a damaged part of it is quarantined."""
    return any(not run.lake.manifest(table).fingerprint for table in STORED_TABLES) or any(
        ledger.content(part) is None for part in ledger.registers(run.settings)
    )


def _read_due_files(run: Run, ledger: Ledger, files: list[InboxFile]) -> None:
    """Reads the files in rounds, since a register, which only its content gives away, or a kept id changes how others
    are read.
    """
    tried: set[str] = set()
    while tasks := _due_tasks(run, ledger, zones := ledger.zones(run.settings), files, tried):
        registers = [task for task in tasks if _is_likely_register(task)]
        tasks = registers or [task for task in tasks if _has_legacy_ids(task)] or _with_earlier_rows(ledger, tasks)
        log.info("Reading %s, %.1f MB", counted(len(tasks), "file"), sum(task.size for task in tasks) / 1e6)
        results = []
        intake = Intake(run.lake, zones, run.now, run.settings.forecast.covariates)
        for task, outcome in zip(tasks, run.workers.map(intake, tasks), strict=True):
            results.append((task, outcome))
            if len(results) % _LOG_EVERY_FILES == 0:
                log.info("Read %d of %d files", len(results), len(tasks))
        record(ledger, results)
        replace_recovered(ledger)
        mark_copies(ledger, ledger.in_force(run.settings))
        tried |= {task.entry.path for task in tasks}


def _due_tasks(run: Run, ledger: Ledger, zones: Zones, files: list[InboxFile], tried: set[str]) -> list[IntakeTask]:
    in_force = {entry.order for entry in ledger.in_force(run.settings)}
    is_outdated = due_check(run.settings, zones)

    def is_due(entry: Entry) -> bool:
        waited = entry.retry_at is not None and entry.retry_at <= run.now and entry.path not in tried
        orphaned = entry.copy_of is not None and entry.copy_of not in in_force
        return is_outdated(entry) or waited or orphaned

    newest, legacy_index = ledger.newest(), LegacyIdIndex.of(ledger)
    earlier = {entry.path: entry for entry in ledger.entries if entry is not newest[entry.path]}
    tasks = []
    for file in files:
        entry = newest[file.path]
        if is_due(entry) and not (options := entry.options(run.settings)).withdrawn:
            before = earlier.get(file.path) if entry.status == "waiting" else None
            holds = before is not None and not is_due(before)
            tasks.append(IntakeTask(entry, file.size, options, before, holds, legacy_index.of_file(file.path)))
    return tasks


def _with_earlier_rows(ledger: Ledger, tasks: list[IntakeTask]) -> list[IntakeTask]:
    """A SQL source's first file is read before its others, which are then told what it showed."""
    sources = {name for task in tasks if (name := source_of(task.entry.path))}
    read = {name: fetches_read(ledger, name) for name in sources}
    known = {name: earlier_rows(ledger, name) for name in sources if read[name]}
    ready, begun = [], set()
    for task in tasks:
        name = source_of(task.entry.path)
        if name in known and task.entry is not read[name][0]:
            ready.append(replace(task, earlier_rows=known[name]))
        elif name is None or name not in begun:
            ready.append(task)
            begun.add(name)
    return ready


def _is_likely_register(task: IntakeTask) -> bool:
    return PurePosixPath(task.entry.path).stem.lower() in ("meters", "register") or task.entry.kind == "register"


def _has_legacy_ids(task: IntakeTask) -> bool:
    return any(entry and entry.as_released and entry.parts for entry in (task.entry, task.earlier))


def _write_files(run: Run, ledger: Ledger) -> None:
    rows, newest, withdrawn = [], ledger.newest(), ledger.withdrawn(run.settings)
    replaced = replacements(entry for path, entry in newest.items() if path not in withdrawn)
    for path, entry in sorted(newest.items()):
        status = "withdrawn" if path in withdrawn else "replaced" if path in replaced else entry.status
        reason = reason_and_remedy(entry) if status == "refused" else None
        if path in replaced:
            reason = f"{path}: it could not be read, and {replaced[path]} has taken its place. It can be removed."
        kind = None if reason else entry.kind
        count = 0 if status == "withdrawn" else sum([part.rows for part in entry.parts.values()])
        rows.append(
            (path, entry.checksum, entry.arrived_at, status, kind, entry.format, count, reason, entry.assumptions)
        )
    content = digest(to_json(rows))
    if run.lake.manifest(FILES).fingerprint != content:
        columns = list(zip(*rows, strict=True))
        table = pa.table(columns, schema=FILES.schema) if rows else FILES.schema.empty_table()
        run.lake.write(FILES, table, fingerprint=content)
