"""The stages that clean and validate."""

import logging
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from loadkin.fingerprint import code_fingerprint, digest, fingerprint
from loadkin.ingest.merge import merged_readings, merged_weather
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.schema import SERIES
from loadkin.lake.tables.quality import CLEAN_LOAD, CLEAN_WEATHER, EXPECTATIONS, FAULTS, METER_PROFILES
from loadkin.lake.tables.source import METER_READINGS, METERS, WEATHER_READINGS
from loadkin.quality.cleaning import CONTEXT_DAYS, clean_hours
from loadkin.quality.expectations import EXPECTED, VERDICTS
from loadkin.quality.hourly import HourlySums, microseconds, series_rows
from loadkin.quality.months import month_span, months_between, months_reached, remake_months
from loadkin.quality.profile import profile_portfolio
from loadkin.quality.validation import expectation_rows, find_failures, give_verdicts, judged_profiles
from loadkin.quality.weather import REACH_HOURS, hourly_weather
from loadkin.run import DAY, HOUR, Run
from loadkin.settings.quality import QualitySettings

log = logging.getLogger(__name__)

_MERGE = "ingest/merge.py"


def clean_load(run: Run) -> None:
    source, settings = run.lake.manifest(METER_READINGS), run.settings.quality
    series = run.meters[[*SERIES, "first_reading_at"]].sort_values(SERIES)
    # Once the readings have ended, the passing of time changes nothing.
    data_end = min(run.data_end, run.meters.last_reading_end.max().ceil("h"))
    code = code_fingerprint("quality/cleaning.py", "quality/hourly.py", "quality/stages.py", _MERGE)
    rules = settings.model_dump(include={"fill_hours", "spike_factor", "stuck_hours", "max_kwh"})
    fingerprints = {}
    for month in months_reached(source):
        if month_span(month)[0] < data_end:
            start, end = _span_behind(month, settings, data_end)
            begun = series[series.first_reading_at < end]
            shown = _digest(begun.assign(first_reading_at=begun.first_reading_at.clip(lower=start - HOUR)))
            fingerprints[month] = fingerprint(source.content(start, end - HOUR), shown, end, rules, code)
    remake_months(run, CLEAN_LOAD, fingerprints, partial(_clean_load_months, run.lake, series, settings, data_end))


def clean_weather(run: Run) -> None:
    """It is not cut at the issue time, since observed weather stands in where there is no forecast."""
    source, reach = run.lake.manifest(WEATHER_READINGS), REACH_HOURS * HOUR
    code = code_fingerprint("quality/weather.py", "quality/stages.py", _MERGE)
    fingerprints = {}
    for month in months_reached(source):
        start, end = month_span(month)
        cut = min(max(run.data_end, start), end)
        fingerprints[month] = fingerprint(source.content(start - reach, end + reach), cut, code)
    remake_months(run, CLEAN_WEATHER, fingerprints, partial(_clean_weather_months, run.lake, run.data_end))


def validate(run: Run, make_context: Callable[[], Any]) -> None:
    """`make_context` gives a Great Expectations context, and is called only if there is something new to judge."""
    lake, settings, end = run.lake, run.settings.quality, run.issue_time
    # The window moves by whole days, so that the passing of an hour does not call for a validation.
    start = (end - settings.window_days * DAY).ceil("D")
    code = code_fingerprint("quality", "features/history.py", _MERGE)
    sources = [lake.manifest(table).content(start - DAY, end) for table in (METER_READINGS, WEATHER_READINGS)]
    cleaned = [lake.manifest(table).content(start - DAY, end) for table in (CLEAN_LOAD, CLEAN_WEATHER)]
    made_from = fingerprint(
        sources, cleaned, lake.manifest(METERS).content(), run.request.backtest, end, settings, code
    )
    if all(lake.manifest(table).fingerprint == made_from for table in (FAULTS, EXPECTATIONS, METER_PROFILES)):
        return

    log.info("Validating %d series over the %d days before the issue time.", len(run.meters), settings.window_days)
    profiled = profile_portfolio(run, start)
    readings, duplicates = _recent_readings(run, start)
    judged = judged_profiles(profiled.series.assign(duplicates=duplicates))
    frames = {"readings": readings, "weather": _recent_weather(run, start), "sites": profiled.sites, "profiles": judged}

    checked = [column for one in EXPECTED if one.frame == "profiles" for column in one.bounds(settings)]
    seen = [_digest(frame[[*SERIES, *checked]] if frame is judged else frame) for frame in frames.values()]
    facts = lake.manifest(EXPECTATIONS).facts.get("results", {})
    if facts.get("of") != (results_of := fingerprint(seen, settings, code)):
        facts = {"of": results_of, "failures": find_failures(make_context(), frames, settings)}

    profiles, results = give_verdicts(judged, facts["failures"]), expectation_rows(facts["failures"])
    counts = {verdict: int((profiles.verdict == verdict).sum()) for verdict in VERDICTS}
    write = partial(lake.write, fingerprint=made_from, data_end=end)
    write(FAULTS, profiled.faults)
    write(EXPECTATIONS, results, facts={"failed": int((~results.passed).sum()), "results": facts})
    write(METER_PROFILES, profiles, facts={**counts, "stale": int(profiles.stale.sum())})


def _span_behind(month: str, settings: QualitySettings, data_end: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The hours that go into a month: what its flags look back on, and those that can close its last gap."""
    start, end = month_span(month)
    return start - CONTEXT_DAYS * DAY, min(end + (settings.fill_hours + 2) * HOUR, data_end)


def _clean_load_months(
    lake: Lake, series: pd.DataFrame, settings: QualitySettings, data_end: pd.Timestamp, months: Sequence[str]
) -> dict[str, Part]:
    @lru_cache(maxsize=3)
    def sums_of(month: str) -> HourlySums:
        start, end = month_span(month)
        return HourlySums.of(merged_readings(lake, month), series, start, (end - start) // HOUR + 1)

    parts = {}
    for month in months:
        start, end = _span_behind(month, settings, data_end)
        sums = HourlySums.joined([sums_of(name) for name in months_between(start, end)], start, end)
        parts[month] = lake.stage(CLEAN_LOAD, clean_hours(sums, settings).table(series, *month_span(month)))
    return parts


def _clean_weather_months(lake: Lake, data_end: pd.Timestamp, months: Sequence[str]) -> dict[str, Part]:
    read, reach = lru_cache(maxsize=3)(partial(merged_weather, lake)), REACH_HOURS * HOUR
    parts = {}
    for month in months:
        start, end = month_span(month)
        rows = pd.concat([read(name) for name in months_between(start - reach, end + reach)], ignore_index=True)
        hours = hourly_weather(rows[rows.timestamp.between(start - reach, end + reach, "left")], data_end)
        parts[month] = lake.stage(CLEAN_WEATHER, hours[hours.interval_start.between(start, end, "left")])
    return parts


def _recent_readings(run: Run, start: pd.Timestamp) -> tuple[pd.DataFrame, np.ndarray]:
    """The readings to validate, without the columns that would only take memory, and each series' duplicates."""
    months = run.workers.map(partial(_recent_month, run, start), months_between(start, run.issue_time))
    readings, duplicates = zip(*months, strict=True)
    return pd.concat(readings, ignore_index=True), np.sum(duplicates, axis=0).astype(np.int64)


def _recent_month(run: Run, start: pd.Timestamp, month: str) -> tuple[pd.DataFrame, np.ndarray]:
    readings, shown_from = merged_readings(run.lake, month), microseconds(run.meters.first_reading_at.clip(lower=start))
    rows, begins = series_rows(run.meters, readings), microseconds(readings.interval_start)
    minutes_left = (run.issue_time.value // 1000 - begins) / 60e6
    inside = (rows >= 0) & (begins >= shown_from[rows]) & (readings.interval_minutes.to_numpy() <= minutes_left)
    inside &= ~(readings.known_at > run.issue_time).to_numpy()
    readings, rows = readings[inside], rows[inside]
    names = {name: pd.Categorical(run.meters[name]).take(rows) for name in SERIES}
    kept = readings[["kwh"]].assign(export_kwh=readings.kwh.where(readings.direction == "export"), **names)
    return kept, np.bincount(rows, readings.duplicates, len(run.meters))


def _recent_weather(run: Run, start: pd.Timestamp) -> pd.DataFrame:
    rows = pd.concat([merged_weather(run.lake, month) for month in months_between(start, run.issue_time)])
    return rows[rows.timestamp.between(start, run.issue_time, "left") & ~(rows.issued_at > run.issue_time)]


def _digest(frame: pd.DataFrame) -> str:
    return digest(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
