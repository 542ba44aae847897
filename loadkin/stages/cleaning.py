"""Keeps `clean_load` and `clean_weather` in step with their sources, a month at a time."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import pandas as pd
import pyarrow as pa

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint, frame_digest
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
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
from loadkin.quality.units import conversions_between, find_unit_changes
from loadkin.quality.zeros import since_first_load
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER
from loadkin.schemas.source import METER_READINGS, SERIES_SPANS, WEATHER_READINGS
from loadkin.schemas.table import SERIES, Table
from loadkin.stages.ingest.merged import merged_readings, merged_weather
from loadkin.times import HOUR, month_span

log = logging.getLogger(__name__)

Cleaner = Callable[[Iterable[str]], Iterator[tuple[str, pa.Table]]]

_MONTHS_A_TASK = 6  # A task also reads the month either side, so longer ones waste less; shorter ones spread better.


def clean_load(run: Run) -> None:
    source, settings = run.lake.manifest(METER_READINGS), run.settings.quality
    series = since_first_load(run.meters, run.issue_time)[CLEANED_COLUMNS].sort_values(SERIES)
    units = find_unit_changes(daily_levels(run.lake.read(SERIES_SPANS), series, run.issue_time), settings)
    data_end, step_minutes = cleaning_end(run.meters, run.data_end), run.settings.forecast.step_minutes
    rules = settings.model_dump(include={"fill_hours", "spike_factor", "stuck_hours", "max_kwh", "real_steps"})
    fingerprints = {}
    for month in months_reached(source.months):
        if month_span(month)[0] < data_end:
            start, end = load_span(month, settings, data_end)
            shown = _shown(series, start, end), sorted(conversions_between(units, start, end).items())
            fingerprints[month] = fingerprint(source.content(start, end - HOUR), shown, end, rules, step_minutes)
    readings_of = partial(merged_readings, run.lake)
    clean = partial(clean_load_months, readings_of, series, units, settings, step_minutes, data_end)
    _remake_months(run, CLEAN_LOAD, fingerprints, clean)


def clean_weather(run: Run) -> None:
    source, fingerprints = run.lake.manifest(WEATHER_READINGS), {}
    for month in months_reached(source.months):
        start, end = month_span(month)
        fingerprints[month] = fingerprint(source.content(*weather_span(month)), min(max(run.data_end, start), end))
    clean = partial(clean_weather_months, partial(merged_weather, run.lake), run.data_end)
    _remake_months(run, CLEAN_WEATHER, fingerprints, clean)


def _shown(series: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Of which series there are in the span, from when and until when."""
    begun = series[series.first_reading_at < end]
    times = {name: begun[name].clip(start - HOUR, end) for name in ("first_reading_at", "last_reading_end")}
    return frame_digest(begun.assign(**times))


def _remake_months(run: Run, table: Table, inputs: Mapping[str, str], clean: Cleaner) -> None:
    """Makes these months the table, cleaning those whose inputs or code are new."""
    fingerprints = {month: fingerprint(own, code_version(__name__)) for month, own in inputs.items()}
    stored, whole = run.lake.manifest(table), fingerprint(fingerprints)
    if (stored.fingerprint, stored.data_end) == (whole, run.data_end):
        return
    parts = {month: part for month, part in stored.parts.items() if part.fingerprint == fingerprints.get(month)}
    due = sorted(set(fingerprints) - set(parts))
    if due:
        log.info("Making %s for %s.", table.name, due[0] if len(due) == 1 else f"{due[0]} to {due[-1]}")
    tasks = [due[first : first + _MONTHS_A_TASK] for first in range(0, len(due), _MONTHS_A_TASK)]
    for made in run.workers.map(partial(_stage_months, run.lake, table, clean), tasks):
        parts |= {month: part.model_copy(update={"fingerprint": fingerprints[month]}) for month, part in made.items()}
    run.lake.commit(table, dict(sorted(parts.items())), fingerprint=whole, data_end=run.data_end)


def _stage_months(lake: Lake, table: Table, clean: Cleaner, months: Iterable[str]) -> dict[str, Part]:
    """Runs on a worker."""
    return {month: lake.stage(table, rows) for month, rows in clean(months)}
