"""Rebuilds lost manifests from the files, before a writer begins.

Issued forecasts and what was read from the inbox cannot be made again, so their files are taken back in. The files of
any other table go to `damaged/`, and its stage makes it anew.
"""

import contextlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from loadkin.errors import LakeError
from loadkin.fingerprint import digest
from loadkin.lake.compaction import members_of
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import DAMAGED, WHOLE, Lake
from loadkin.lake.manifest import Part
from loadkin.lake.parquet import meter_range
from loadkin.lake.upkeep import begin_writing, end_writing, lost_manifests, remove_mark, table_named
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import SERIES_SPANS
from loadkin.schemas.table import SERIES, Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.stages.ingest.inbox import modified_time
from loadkin.stages.ingest.ledger import LEDGER, RECOVERED, Entry, Ledger
from loadkin.stages.ingest.stage import STORED_TABLES
from loadkin.times import HOUR, MINUTE, month_key

log = logging.getLogger(__name__)

_TOTALS = (GROUP_FORECASTS, DAILY_FORECASTS)


@dataclass(frozen=True)
class _ForecastFile:
    part: Part
    issued_at: pd.Timestamp
    revision: int
    horizon_hours: int
    methods: frozenset[str]


@contextmanager
def writing(lake: Lake) -> Iterator[None]:
    """Whoever commits to a lake does so inside this, while holding the lock."""
    prepare_to_write(lake)
    try:
        yield
    finally:
        try:
            end_writing(replace(lake, only=None))
        except (LakeError, OSError) as error:
            log.warning("Superseded files were not deleted: %s", error)


def prepare_to_write(lake: Lake) -> None:
    lake = replace(lake, only=None)  # Another trial run may keep more tables in this scope.
    lost = lost_manifests(lake)
    if not lake.scope and LEDGER.name not in lake.table_names() and _has_read_files(lake, lost):
        lost.add(LEDGER.name)  # It has no folder of files that would show its absence.
    if lost:
        remove_mark(lake)  # Nothing is known to be superseded any more.
    for name in lost:
        lake.discard_manifest(table_named(name))
    if FORECASTS.name in lost:
        _rebuild_forecasts(lake)
    for table in _TOTALS:
        if table.name in lost:
            _rebuild_totals(lake, table)
    if LEDGER.name in lost:
        _rebuild_ledger(lake)
    rebuilt = {table.name for table in (FORECASTS, *_TOTALS, LEDGER, *STORED_TABLES)}
    for name in sorted(lost):
        fate = "It is rebuilt from the stored files" if name in rebuilt else f"Its files go to {DAMAGED}/"
        log.warning("The manifest of %s is damaged or missing. %s.", name, fate)
    begin_writing(lake)


def _has_read_files(lake: Lake, lost: set[str]) -> bool:
    return any(table.name in lost or table.name in lake.table_names() for table in STORED_TABLES)


def _valid_files(lake: Lake, table: Table) -> Iterator[tuple[Part, bytes]]:
    """Yields each file of the table whose content is what its name says, the oldest first."""
    details = lake.storage.listing(f"{lake.scope}tables/{table.name}", lambda path: True)
    for path in sorted(details, key=lambda path: (modified_time(details[path]), path)):
        content = lake.storage.read(path)
        if PurePosixPath(path).name == f"{digest(content)}.parquet":
            rows = pq.ParquetFile(pa.BufferReader(content)).read(
                ["meter_id"] if "meter_id" in table.schema.names else []
            )
            count = pq.read_metadata(pa.BufferReader(content)).num_rows
            file = path.removeprefix(lake.scope)
            yield Part(file=file, checksum=digest(content), rows=count, meters=meter_range(rows)), content


def _packed_and_loose(lake: Lake, table: Table) -> tuple[dict[str, Part], list[Part]]:
    """A pack knows the keys of its members. The other files are returned oldest first."""
    packed: dict[str, Part] = {}
    loose = []
    for part, content in _valid_files(lake, table):
        if members := members_of(part.file, content):
            packed |= members
        elif part.rows:
            loose.append(part)
    checksums = {member.checksum for member in packed.values()}
    return packed, [part for part in loose if part.checksum not in checksums]


def _rebuild_forecasts(lake: Lake) -> None:
    parts, loose = _packed_and_loose(lake, FORECASTS)
    by_time: dict[pd.Timestamp, list[_ForecastFile]] = {}
    for file in (_forecast_file(lake, part) for part in loose):
        by_time.setdefault(file.issued_at, []).append(file)
    known = _keys_by_time({key for table in _TOTALS for key in lake.manifest(table).parts} - parts.keys())
    taken = _keys_by_time(set(parts))
    for time, files in by_time.items():
        issues, keys = _issues_of(files), known.get(time, [])
        if len(keys) != len(issues):
            first = max((IssueKey.parse(key).number + 1 for key in taken.get(time, ())), default=0)
            keys = [_key_for(issue, issues[0], number) for number, issue in enumerate(issues, first)]
        parts |= {key: Part.of([file.part for file in issue]) for key, issue in zip(keys, issues, strict=True)}
    live = [key for key in parts if IssueKey.parse(key).is_live]
    lake.commit(FORECASTS, dict(sorted(parts.items())), metadata={"latest": max(live)} if live else None)


def _forecast_file(lake: Lake, part: Part) -> _ForecastFile:
    columns = [*SERIES, "issued_at", "interval_start", "interval_minutes", "revision", "requested_method"]
    rows = lake.staged(FORECASTS, {"file": part}).read(columns=columns)
    span = (rows.interval_minutes.fillna(60).groupby([rows.meter_id, rows.carrier]).sum() * MINUTE).max()
    methods = frozenset(rows.requested_method.dropna())
    return _ForecastFile(part, rows.issued_at.iloc[0], int(rows.revision.max()), span // HOUR, methods)


def _issues_of(files: list[_ForecastFile]) -> list[list[_ForecastFile]]:
    """Sorts the files of one issue time into forecasts, in which each file is a shard with meters of its own."""
    issues: list[list[_ForecastFile]] = []
    for file in sorted(files, key=lambda file: (file.revision, file.part.meters)):
        last = issues[-1][-1] if issues else None
        if (
            last
            and last.revision == file.revision
            and (last.part.meters or ("", ""))[1] < min(file.part.meters or [""])
        ):
            issues[-1].append(file)
        else:
            issues.append([file])
    return issues


def _key_for(issue: list[_ForecastFile], first_issue: list[_ForecastFile], number: int) -> str:
    """Only a live forecast has revision 0, and a later one with other methods was a trial run's."""
    methods, usual = ({method for file in files for method in file.methods} for files in (issue, first_issue))
    is_trial = first_issue[0].revision > 0 or methods != usual
    return str(IssueKey.counted(issue[0].issued_at, number, issue[0].horizon_hours, is_trial))


def _rebuild_totals(lake: Lake, table: Table) -> None:
    """Totals do not say which revision they add up, so they are paired with the forecasts in order of age."""
    parts, loose = _packed_and_loose(lake, table)
    by_time: dict[pd.Timestamp, list[Part]] = {}
    for part in loose:
        issued_at = lake.staged(table, {"file": part}).read(columns=["issued_at"]).issued_at.iloc[0]
        by_time.setdefault(issued_at, []).append(part)
    keys = _keys_by_time(lake.manifest(FORECASTS).parts.keys() - parts.keys())
    for time, files in by_time.items():
        if len(keys.get(time, ())) == len(files):
            parts |= dict(zip(keys[time], files, strict=True))
    lake.commit(table, dict(sorted(parts.items())))


def _keys_by_time(keys: set[str]) -> dict[pd.Timestamp, list[str]]:
    by_time: dict[pd.Timestamp, list[str]] = {}
    for key in sorted(keys):
        by_time.setdefault(IssueKey.parse(key).time, []).append(key)
    return by_time


def _rebuild_ledger(lake: Lake) -> None:
    """The names of the files are lost. One that is still in the inbox is read again, and takes back its place."""
    by_order: dict[int, dict[str, Part]] = {}
    for table in STORED_TABLES:
        for key, part in lake.manifest(table).parts.items():
            month, _, number = key.partition("/")
            by_order.setdefault(int(number), {})[f"{table.name}/{month}"] = part
    for table in STORED_TABLES:
        if table.name not in lake.table_names():
            packed, loose = _packed_and_loose(lake, table)
            for order, part in enumerate([*packed.values(), *loose], max(by_order, default=0) + 1):
                if part.rows:
                    by_order[order] = {f"{table.name}/{_month_of(lake, table, part)}": part}
    origins, now = _origins(lake), pd.Timestamp.now("UTC")
    entries = []
    for order, parts in sorted(by_order.items()):
        entry = Entry(path=f"{RECOVERED}/{order}", order=order, state="", arrived_at=now, status="read", parts=parts)
        entry.checksum = digest(entry.path.encode())  # Files with the same checksum would be taken for copies.
        entry.assumptions = ["Its rows were recovered after the record of the inbox was lost, but not its name."]
        for name, part in parts.items():
            if name.startswith("meter_readings/") and part.meters:
                entry.kind, (entry.timezone, entry.artificial) = "meter", origins.get(part.meters[0], (None, False))
            elif name.startswith("weather_readings/") and (content := Ledger(lake, []).rows(part, _table_of(name))):
                entry.kind, entry.sites = "weather", entry.sites | dict.fromkeys(content["site_id"].to_pylist())
        entries.append(entry)
    Ledger(lake, entries).save()


def _table_of(name: str) -> Table:
    return next(table for table in STORED_TABLES if name.startswith(table.name + "/"))


def _month_of(lake: Lake, table: Table, part: Part) -> str:
    times = [name for name in ("interval_start", "timestamp") if name in table.schema.names]
    return month_key(lake.staged(table, {"file": part}).read(columns=times[:1]).iloc[0, 0]) if times else WHOLE


def _origins(lake: Lake) -> dict[str, tuple[str | None, bool]]:
    """Returns, by meter, the zone that its files stated and whether they were simulated."""
    with contextlib.suppress(LakeError):
        rows = lake.read_arrow(SERIES_SPANS, columns=["meter_id", "timezone", "simulated"]).to_pylist()
        return {row["meter_id"]: (row["timezone"], bool(row["simulated"])) for row in rows}
    return {}
