"""Reading one inbox file and staging its parts. Any worker may do this."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.arrival import by_month, with_issue_times, without_future
from loadkin.ingest.legacy_ids import LegacyIds, read_keeping_ids
from loadkin.ingest.limits import check_file_size
from loadkin.ingest.names import INBOX
from loadkin.ingest.source import Contents, EarlierRows, Source
from loadkin.ingest.zones import Zones
from loadkin.lake.lake import WHOLE, Lake
from loadkin.lake.manifest import Part
from loadkin.schemas.bills import BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.source import METER_READINGS, REGISTER, WEATHER_READINGS
from loadkin.schemas.table import Table
from loadkin.settings.ingest import FileSettings
from loadkin.stages.ingest.ledger import Entry, reading_fingerprint
from loadkin.stages.ingest.upgrade import changes, legacy_ids_in, stored_rows, summary, with_own_stamp

# Past this, a file is read again on any change of zones, rather than have the ledger list its meters.
_MAX_LISTED_IDS = 50


@dataclass(frozen=True)
class IntakeTask:
    entry: Entry
    size: int
    options: FileSettings
    earlier: Entry | None
    """The version of this path that was last read."""
    earlier_holds: bool
    """Whether that version would be read no differently today."""
    legacy_ids: LegacyIds
    earlier_rows: EarlierRows = field(default_factory=EarlierRows)


@dataclass(frozen=True)
class IntakeResult:
    entry: Entry
    same: bool = False
    """The content is that of the earlier version."""
    grew: bool = False
    """The content starts with that of the earlier version."""


@dataclass(frozen=True)
class Intake:
    lake: Lake
    zones: Zones
    now: pd.Timestamp
    covariates: tuple[str, ...]

    def __call__(self, task: IntakeTask) -> IntakeResult:
        entry = task.entry.model_copy(update={"retry_at": None, "copy_of": None, "reason": None})
        entry.read_before = task.legacy_ids.read_before
        source = Source(
            entry.path.removeprefix(INBOX + "/"),
            task.options,
            self.zones,
            covariates=self.covariates,
            earlier_rows=task.earlier_rows,
        )
        outcome = IntakeResult(entry)
        try:
            check_file_size(task.size)
            if task.earlier_rows.running_totals and task.options.cumulative is None:
                raise RefusedFileError(
                    "its source holds running totals, whose differences cannot be taken a fetch at a time.\n"
                    "Have the query give the energy of each interval, or remove its cursor."
                )
            content = [self._fetch(entry)]
            outcome = _compare(entry, content[0], task.earlier)
            if outcome.same and task.earlier:
                if task.earlier_holds:
                    return replace(outcome, entry=task.earlier)
                entry.arrived_at = task.earlier.arrived_at
            legacy_ids = self._legacy_ids(entry, task.earlier if outcome.same and task.earlier else task.entry, task)
            # Handed over, not shared, so that a large file's bytes are freed once they are split into cells.
            self._stage(entry, read_keeping_ids(content.pop(), source, legacy_ids), source)
            entry.as_released, entry.kept_ids = False, entry.kept_ids | source.findings.kept_ids
            if entry.released:
                source.findings.assumptions[:0] = changes(entry.released, summary(stored_rows(self.lake, entry)))
        except RefusedFileError as error:
            entry.status, entry.reason = "refused", str(error)
        asked = source.findings.zoned_ids
        entry.zoned_ids = sorted(asked) if len(asked) <= _MAX_LISTED_IDS else None
        entry.zoned_with = self.zones.fingerprint(entry.zoned_ids)
        entry.stamp_sides, entry.empty_meters = source.findings.stamp_sides, sorted(source.findings.empty_meters)
        entry.read_with = reading_fingerprint(task.options, self.covariates)
        entry.assumptions = source.findings.assumptions if entry.status == "read" else []
        return outcome

    def _legacy_ids(self, entry: Entry, last_read: Entry, task: IntakeTask) -> LegacyIds:
        """`last_read` is the entry under which this content was read before, if it was."""
        entry.released, entry.as_released = last_read.released, last_read.as_released
        entry.released_stamp = last_read.released_stamp
        if not last_read.as_released or not (rows := stored_rows(self.lake, last_read)):
            return with_own_stamp(task.legacy_ids, entry)
        if last_read.retry_at is None:  # Else readings that were in the future would pass for a change.
            entry.released = summary(rows)
        return with_own_stamp(legacy_ids_in(rows), entry)

    def _fetch(self, entry: Entry) -> bytes:
        try:
            return self.lake.storage.read(entry.path)
        except OSError as error:
            entry.retry_at = self.now
            raise RefusedFileError(
                f"it cannot be opened ({error.strerror or error}).\n"
                "Check its name and permissions. Each run tries again."
            ) from error

    def _stage(self, entry: Entry, contents: Contents, source: Source) -> None:
        parts: dict[str, Part] = {}
        if contents.readings is not None:
            readings, entry.retry_at = without_future(contents.readings, self.now, source)
            parts |= dict(self._stage_months(METER_READINGS, readings, "interval_start"))
        entry.sites = {}
        if contents.weather is not None:
            weather = with_issue_times(contents.weather, pd.Timestamp(entry.arrived_at), source)
            parts |= dict(self._stage_months(WEATHER_READINGS, weather, "timestamp"))
            entry.sites = {site: contents.places.get(site) for site in weather.site_id.unique()}
        if contents.covariates is not None:
            covariates = with_issue_times(contents.covariates, pd.Timestamp(entry.arrived_at), source, "interval_start")
            parts |= dict(self._stage_months(COVARIATES, covariates, "interval_start"))
        for table, rows in ((REGISTER, contents.register), (CALENDAR, contents.calendar), (BILLS, contents.bills)):
            if rows is not None and len(rows):
                parts[f"{table.name}/{WHOLE}"] = self.lake.stage(table, rows)
        entry.status, entry.kind, entry.format, entry.parts = "read", contents.kind, contents.format, parts
        entry.timezone, entry.meter_sites = source.options.timezone, contents.meter_sites
        stated = source.options.simulated if contents.kind == "meter" else source.options.typical_year
        entry.artificial = contents.artificial if stated is None else stated

    def _stage_months(self, table: Table, rows: pd.DataFrame, time: str) -> Iterator[tuple[str, Part]]:
        for month, part in by_month(table, rows, time):
            yield f"{table.name}/{month}", self.lake.stage(table, part)


def _compare(entry: Entry, content: bytes, earlier: Entry | None) -> IntakeResult:
    known = earlier.length if earlier else 0
    hasher = hashlib.sha256(memoryview(content)[:known])
    grew = earlier is not None and hasher.hexdigest()[:32] == earlier.checksum
    hasher.update(memoryview(content)[known:])
    entry.checksum, entry.length = hasher.hexdigest()[:32], len(content)
    return IntakeResult(entry, same=grew and known == len(content), grew=grew)
