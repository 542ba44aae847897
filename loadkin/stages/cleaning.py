"""Keeps `clean_load` and `clean_weather` up to date with their sources, a month and a shard at a time."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import pandas as pd
import pyarrow as pa

from loadkin.code_version import code_version
from loadkin.compute.workers import threaded
from loadkin.events.matching import matched_columns
from loadkin.events.schedule import Schedule
from loadkin.fingerprint import fingerprint, frame_digest
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.snapshot import Snapshot
from loadkin.quality.levels import daily_levels
from loadkin.quality.months import (
    CLEANED_COLUMNS,
    clean_load_months,
    clean_weather_months,
    cleaning_end,
    load_span,
    months_reached,
    weather_span,
)
from loadkin.quality.units import UnitChanges, conversions_between, find_unit_changes
from loadkin.quality.zeros import since_first_load
from loadkin.run import Run
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER
from loadkin.schemas.source import METER_READINGS, SERIES_SPANS, WEATHER_READINGS
from loadkin.schemas.table import SERIES, SeriesKey, Table
from loadkin.settings.quality import QualitySettings
from loadkin.shards import Shard, split_rows
from loadkin.stages.ingest.merged import StoredReadings, merged_weather
from loadkin.times import HOUR, month_span

log = logging.getLogger(__name__)

Cleaner = Callable[[Iterable[str]], Iterator[tuple[str, pa.Table]]]

_MONTHS_A_TASK = 6  # A task also reads the month either side, so longer ones waste less; shorter ones spread better.


def clean_load(run: Run) -> None:
    if run.meters.empty:  # The lake has only bills.
        return
    lake, settings, step_minutes = run.lake, run.settings.quality, run.settings.forecast.step_minutes
    source, spans = lake.manifest(METER_READINGS), lake.snapshot(SERIES_SPANS)
    series = since_first_load(run.meters, run.issue_time)[CLEANED_COLUMNS].sort_values(SERIES)
    calendar = lake.read(CALENDAR)
    matched = (frame_digest(calendar), frame_digest(matched_columns(run.meters))) if len(calendar) else None
    made_from = fingerprint(
        (source.content(), lake.manifest(SERIES_SPANS).content(), frame_digest(series), matched),
        (run.issue_time, run.data_end, settings, step_minutes, code_version(__name__)),
    )
    if lake.manifest(CLEAN_LOAD).fingerprint == made_from:
        return
    shards = list(split_rows(series, run.shards))
    units = list(run.workers.map(partial(_unit_changes, spans, settings, run.issue_time), shards))
    changes, data_end = (
        {key: series_changes for of_shard in units for key, series_changes in of_shard.items()},
        cleaning_end(run.meters, run.data_end),
    )
    rules = settings.model_dump(exclude={"window_days", "donor_sound_pct"})
    schedule, fingerprints = Schedule.of(calendar, run.meters), {}
    groups = schedule.groups(series) if len(calendar) else {}
    for month in months_reached(source.months):
        if month_span(month)[0] < data_end:
            start, end = load_span(month, settings, data_end)
            shown = _shown(series, start, end), sorted(conversions_between(changes, start, end).items())
            events = _events_between(schedule, groups, series, start, end)
            fingerprints[month] = fingerprint(source.content(start, end), shown, events, end, rules, step_minutes)
    readings = StoredReadings.of(lake)
    cleaners = [
        partial(
            clean_load_months,
            partial(readings.merged, shard=shard),
            *(of_shard, unit, schedule.only(of_shard), settings, step_minutes, data_end),
        )
        for shard, of_shard, unit in zip(run.shards, shards, units, strict=True)
    ]
    _remake_months(run, CLEAN_LOAD, fingerprints, cleaners, made_from)


def clean_weather(run: Run) -> None:
    source, fingerprints = run.lake.manifest(WEATHER_READINGS), {}
    for month in months_reached(source.months):
        start, end = month_span(month)
        fingerprints[month] = fingerprint(source.content(*weather_span(month)), min(max(run.data_end, start), end))
    made_from = fingerprint(fingerprints, run.data_end, code_version(__name__))
    if run.lake.manifest(CLEAN_WEATHER).fingerprint != made_from:
        clean = partial(clean_weather_months, partial(merged_weather, run.lake), run.data_end)
        _remake_months(run, CLEAN_WEATHER, fingerprints, [clean], made_from)


def _unit_changes(
    spans: Snapshot, settings: QualitySettings, issue_time: pd.Timestamp, series: pd.DataFrame
) -> dict[SeriesKey, UnitChanges]:
    rows = spans.only(Shard.around(series.meter_id)).read()
    return find_unit_changes(daily_levels(rows, series, issue_time), settings)


def _shown(series: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Returns a fingerprint of which series there are in the span, from when and until when."""
    begun = series[series.first_reading_at < end]
    times = {name: begun[name].clip(start - HOUR, end) for name in ("first_reading_at", "last_reading_end")}
    return frame_digest(begun.assign(**times))


def _events_between(
    schedule: Schedule,
    groups: Mapping[tuple[str, tuple[int, ...]], list[int]],
    series: pd.DataFrame,
    start: pd.Timestamp,
    end: pd.Timestamp,
) -> list[tuple]:
    """Returns the events and the excluded periods in the span, with the series that each concerns."""
    return [
        (is_excluded, frame_digest(series[SERIES].iloc[rows]), [(event.name, *span) for event, *span in events])
        for is_excluded, listed in enumerate((schedule, schedule.exclusions))
        for group, rows in groups.items()
        if (events := listed.between(*group, start, end))
    ]


def _remake_months(
    run: Run, table: Table, inputs: Mapping[str, str], cleaners: Sequence[Cleaner], made_from: str
) -> None:
    """Replaces the table by these months, and cleans those whose inputs or code are new. Each shard has a cleaner."""
    fingerprints = {month: fingerprint(month_parts, code_version(__name__)) for month, month_parts in inputs.items()}
    stored = run.lake.manifest(table).parts
    parts = {month: part for month, part in stored.items() if part.fingerprint == fingerprints.get(month)}
    due = sorted(set(fingerprints) - set(parts))
    if due:
        log.info("Making %s for %s.", table.name, due[0] if len(due) == 1 else f"{due[0]} to {due[-1]}")
    tasks = product(cleaners, [due[first : first + _MONTHS_A_TASK] for first in range(0, len(due), _MONTHS_A_TASK)])
    staged = list(threaded(run.workers).map(partial(_stage_months, run.lake, table), tasks))
    parts |= {
        month: Part.of([month_parts[month] for month_parts in staged if month in month_parts], fingerprints[month])
        for month in due
    }
    run.lake.commit(table, dict(sorted(parts.items())), fingerprint=made_from, data_end=run.data_end)


def _stage_months(lake: Lake, table: Table, task: tuple[Cleaner, list[str]]) -> dict[str, Part]:
    """Runs on a worker."""
    clean, months = task
    return {month: lake.stage(table, rows) for month, rows in clean(months)}
