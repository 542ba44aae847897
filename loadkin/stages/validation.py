"""Checks the expectations, and commits their results, the faults and each series' verdict."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from loadkin.code_version import code_version
from loadkin.events.schedule import Schedule
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.fingerprint import fingerprint
from loadkin.lake.snapshot import Snapshot
from loadkin.quality.expectations import VERDICTS
from loadkin.quality.validation import ephemeral_context, expectation_rows
from loadkin.quality.validation_inputs import window_start
from loadkin.quality.validator import Validator
from loadkin.run import Run
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.quality import ANOMALIES, CLEAN_LOAD, CLEAN_WEATHER, EXPECTATIONS, FAULTS, METER_PROFILES
from loadkin.schemas.source import METER_READINGS, METERS, SERIES_SPANS, WEATHER_READINGS
from loadkin.schemas.table import SeriesKey
from loadkin.shards import Shard
from loadkin.stages.dataset import unvalidated_dataset, with_covariates
from loadkin.stages.ingest.merged import StoredReadings, merged_weather
from loadkin.times import DAY, HOUR

log = logging.getLogger(__name__)

_READ = (METER_READINGS, WEATHER_READINGS, CLEAN_LOAD, CLEAN_WEATHER)


def validate(run: Run, make_context: Callable[[], Any] = ephemeral_context) -> None:
    """`make_context` gives a Great Expectations context, and is called only if there is something new to judge."""
    lake, settings, end = run.lake, run.settings.quality, run.issue_time
    start = min(window_start(end, settings), end - RECENT_SPAN_DAYS * DAY) - DAY
    sources = [lake.manifest(table).content(start, end) for table in _READ]
    sources += [lake.manifest(CLEAN_WEATHER).content(end, end + run.horizon_hours * HOUR)]
    sources += [lake.manifest(table).content() for table in (METERS, SERIES_SPANS, CALENDAR, COVARIATES)]
    made_from = fingerprint(
        sources, end, run.horizon_hours, settings, run.settings.forecast.covariates, code_version(__name__)
    )
    if all(
        lake.manifest(table).fingerprint == made_from for table in (FAULTS, ANOMALIES, EXPECTATIONS, METER_PROFILES)
    ):
        return

    log.info("Validating %d series over the %d days before the issue time.", len(run.meters), settings.window_days)
    earlier = lake.manifest(EXPECTATIONS).metadata.get("checked", {})
    validator = replace(stored_validator(run), make_context=make_context, earlier=earlier)
    result = validator.validate(with_covariates(unvalidated_dataset(run), run), run.workers)
    profiles, results = result.profiles, expectation_rows(result.failures)
    counts = {verdict: int((profiles.verdict == verdict).sum()) for verdict in VERDICTS}
    write = partial(lake.write, fingerprint=made_from, data_end=end)
    write(FAULTS, result.faults)
    write(ANOMALIES, result.anomalies)
    write(EXPECTATIONS, results, metadata={"failed": int((~results.passed).sum()), "checked": result.results})
    metadata = {**counts, "stale": int(profiles.stale.sum()), "departing": sorted(result.departing)}
    write(METER_PROFILES, profiles, metadata=metadata)


def stored_departing(run: Run) -> frozenset[SeriesKey] | None:
    """The series that validation found departing from their expected load. None if it was of another time."""
    manifest = run.lake.manifest(METER_PROFILES)
    if manifest.data_end != run.issue_time or "departing" not in manifest.metadata:
        return None
    return frozenset((meter_id, carrier) for meter_id, carrier in manifest.metadata["departing"])


def stored_validator(run: Run) -> Validator:
    """Judges the lake's readings without Great Expectations."""
    lake, spans_of = run.lake, partial(_spans, run.lake.snapshot(SERIES_SPANS))
    readings_of, schedule = StoredReadings.of(lake).merged, Schedule.of(lake.read(CALENDAR), run.meters)
    return Validator(run.settings.quality, spans_of, readings_of, partial(merged_weather, lake), schedule)


def _spans(spans: Snapshot, shard: Shard) -> pd.DataFrame:
    return spans.only(shard).read()
