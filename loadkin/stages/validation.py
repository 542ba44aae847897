"""Checks the expectations, and commits their results, the faults and each series' verdict."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint, frame_digest
from loadkin.quality.evidence import gather_evidence, window_start
from loadkin.quality.expectations import EXPECTED, VERDICTS
from loadkin.quality.validation import ephemeral_context, expectation_rows, find_failures, give_verdicts
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, EXPECTATIONS, FAULTS, METER_PROFILES
from loadkin.schemas.source import METER_READINGS, METERS, SERIES_SPANS, WEATHER_READINGS
from loadkin.schemas.table import SERIES
from loadkin.stages.dataset import unvalidated_dataset
from loadkin.stages.ingest.merged import merged_readings, merged_weather
from loadkin.times import DAY

log = logging.getLogger(__name__)

_READ = (METER_READINGS, WEATHER_READINGS, CLEAN_LOAD, CLEAN_WEATHER)


def validate(run: Run, make_context: Callable[[], Any] = ephemeral_context) -> None:
    """`make_context` gives a Great Expectations context, and is called only if there is something new to judge."""
    lake, settings, end, code = run.lake, run.settings.quality, run.issue_time, code_version(__name__)
    sources = [lake.manifest(table).content(window_start(end, settings) - DAY, end) for table in _READ]
    sources += [lake.manifest(table).content() for table in (METERS, SERIES_SPANS)]
    made_from = fingerprint(sources, end, settings, code)
    if all(lake.manifest(table).fingerprint == made_from for table in (FAULTS, EXPECTATIONS, METER_PROFILES)):
        return

    log.info("Validating %d series over the %d days before the issue time.", len(run.meters), settings.window_days)
    readings_of, weather_of = partial(merged_readings, lake), partial(merged_weather, lake)
    spans = lake.read(SERIES_SPANS)
    evidence = gather_evidence(unvalidated_dataset(run), spans, readings_of, weather_of, settings, run.workers)
    judged = evidence.frames["profiles"]

    checked = [column for one in EXPECTED if one.frame == "profiles" for column in one.bounds(settings)]
    seen = [frame_digest(own[[*SERIES, *checked]] if own is judged else own) for own in evidence.frames.values()]
    found = lake.manifest(EXPECTATIONS).metadata.get("results", {})
    if found.get("of") != (results_of := fingerprint(seen, settings, code)):
        found = {"of": results_of, "failures": find_failures(make_context(), evidence.frames, settings)}

    profiles, results = give_verdicts(judged, found["failures"]), expectation_rows(found["failures"])
    counts = {verdict: int((profiles.verdict == verdict).sum()) for verdict in VERDICTS}
    write = partial(lake.write, fingerprint=made_from, data_end=end)
    write(FAULTS, evidence.faults)
    write(EXPECTATIONS, results, metadata={"failed": int((~results.passed).sum()), "results": found})
    write(METER_PROFILES, profiles, metadata={**counts, "stale": int(profiles.stale.sum())})
