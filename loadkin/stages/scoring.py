"""Scores the forecasts of earlier runs, as far as their readings have come."""

import logging
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from loadkin.code_version import code_version
from loadkin.compute.workers import threaded
from loadkin.errors import DamagedFileError
from loadkin.evaluation.scoring import METRIC_COLUMNS, Actuals, metrics_by_series, score_rows
from loadkin.features.dataset import Dataset
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.refitting import METRIC_DAYS
from loadkin.lake.issued import IssueKey, recent_keys
from loadkin.lake.lake import PARTIAL, Lake
from loadkin.lake.manifest import Manifest, Part
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.shards import Shard
from loadkin.stages.dataset import unvalidated_dataset
from loadkin.stages.total_scoring import open_keys, score_earlier_totals
from loadkin.stages.trial_runs import with_published_forecasts
from loadkin.times import HOUR, MINUTE

log = logging.getLogger(__name__)

_MAX_METRIC_ROWS = 6_000_000  # Of a shard: about 1 GB. A daily forecast stays under it, and hourly ones are thinned.

_HOURS_HASHED_AT_ONCE = 7 * 24

Ends = Mapping[str, pd.Timestamp]
"""For the key of each issue, the end of the hours that can be scored."""


def score_forecasts(run: Run) -> None:
    """Brings the tables of scores up to date. It costs next to nothing when they are."""
    run = with_published_forecasts(run)
    lake, scored = run.lake, _score_hours(run)
    keys = recent_keys(scored, run.issue_time, METRIC_DAYS, _MAX_METRIC_ROWS)
    made_from = fingerprint([scored.parts[key].checksum for key in keys], code_version(__name__))
    if lake.manifest(FORECAST_METRICS).fingerprint != made_from:
        metrics_by_shard = list(
            threaded(run.workers).map(partial(_metrics, lake.snapshot(SCORED_HOURS, keys)), run.shards if keys else ())
        )
        metrics = pd.concat(
            [shard_metrics for shard_metrics in metrics_by_shard if len(shard_metrics)] or [pd.DataFrame()]
        )
        lake.write(FORECAST_METRICS, metrics, fingerprint=made_from, data_end=run.issue_time)
    score_earlier_totals(run, scored, keys)


def _metrics(scored: Snapshot, shard: Shard) -> pd.DataFrame:
    return metrics_by_series(scored.only(shard).read(columns=METRIC_COLUMNS))


def _score_hours(run: Run) -> Manifest:
    """A part's fingerprint is that of its months, which costs nothing to check, then that of its own readings.

    A month changes with every new day, while the readings of most of its issues do not.
    """
    lake, until, minutes = run.lake, run.issue_time, run.settings.forecast.step_minutes
    forecasts, load, before = (lake.manifest(table) for table in (FORECASTS, CLEAN_LOAD, SCORED_HOURS))
    parts = dict(before.parts)  # A score outlives a forecast that was lost to damage, as neither can be made again.
    subjects = {
        key: (forecasts.parts[key].checksum, code_version(__name__))
        for key in open_keys(run, forecasts, before)
        if not (key in parts and forecasts.parts[key].fingerprint == PARTIAL)
    }
    ends, of_months = {}, {}
    for key, subject in subjects.items():
        if (issue := IssueKey.parse(key)).is_live and issue.time < until:
            end = min(issue.end + HOUR, until)  # On a half-hour clock, the last step ends after the horizon.
            of_months[key] = fingerprint(subject, end, load.content(issue.time, end - HOUR))
            if not (key in parts and parts[key].fingerprint.startswith(of_months[key])):
                ends[key] = end
    if not ends:
        return before

    dataset = unvalidated_dataset(run, with_weather=False)
    sums = list(threaded(run.workers).map(partial(_hash_readings, ends, minutes), dataset.by_shard()))
    of_readings = {key: fingerprint(subjects[key], sum(of_shard[key] for of_shard in sums) % 2**64) for key in ends}
    due = {key: ends[key] for key in ends if not (key in parts and parts[key].fingerprint.endswith(of_readings[key]))}
    score = partial(_score_shard, lake, lake.snapshot(FORECASTS, due), due, set(parts), minutes)
    shards = list(threaded(run.workers).map(score, dataset.by_shard() if due else ()))
    for key in ends:
        files = [of_shard.get(key) for of_shard in shards] if key in due else [None]
        if any(isinstance(file, DamagedFileError) for file in files):
            log.warning(
                "The forecast issued at %s is damaged, and is not scored. `loadkin run --verify` quarantines it.",
                IssueKey.parse(key).time,
            )
            continue
        staged = [file for file in files if isinstance(file, Part)]
        part = Part.of(staged) if len(staged) == len(files) else parts[key]
        parts[key] = part._replace(fingerprint=of_months[key] + of_readings[key])
    if parts == before.parts:
        return before
    known = {part.checksum for part in before.parts.values()}
    if hours := sum(part.rows for part in parts.values() if part.checksum not in known):
        log.info("Scored %s forecast intervals", f"{hours:,}")
    # A run at an earlier time leaves the scores of later forecasts where they are, and does not read them.
    return lake.commit(SCORED_HOURS, parts, data_end=max(until, before.data_end or until))


def _hash_readings(ends: Ends, step_minutes: int, shard: Dataset) -> dict[str, int]:
    """Sums over rows, so that those of all shards add up to the same however the meters are split.

    Hourly issues overlap, so each reading is hashed once, and counted in the hour in which it ends.
    """
    actuals, size = Actuals.of(shard, step_minutes), _HOURS_HASHED_AT_ONCE
    spans = {key: (_epoch_hour(IssueKey.parse(key).time), _epoch_hour(end)) for key, end in ends.items()}
    blocks = sorted({block for first, stop in spans.values() for block in range(first // size, (stop - 1) // size + 1)})
    origin = blocks[0] * size
    by_hour = np.zeros((blocks[-1] + 1) * size - origin, np.uint64)
    for block in blocks:
        start = pd.Timestamp(block * size, unit="h", tz="UTC")
        # The steps of a meter whose clock is off the hour reach into the hours either side.
        rows = actuals.between(start - 2 * HOUR, start + (size + 2) * HOUR)
        hours = ((rows.interval_start + (rows.interval_minutes - 1) * MINUTE - start) // HOUR).to_numpy(np.int64)
        inside = (hours >= 0) & (hours < size)
        hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
        np.add.at(by_hour, block * size - origin + hours[inside], hashes[inside])
    return {key: int(by_hour[first - origin : stop - origin].sum()) for key, (first, stop) in spans.items()}


def _epoch_hour(time: pd.Timestamp) -> int:
    return int(time.timestamp()) // 3600


def _score_shard(
    lake: Lake, forecasts: Snapshot, ends: Ends, scored_before: set[str], step_minutes: int, shard: Dataset
) -> dict[str, Part | DamagedFileError]:
    """An issue whose steps are no longer cleaned is left out, so that it keeps the scores that it has."""
    actuals = Actuals.of(shard, step_minutes)
    results: dict[str, Part | DamagedFileError] = {}
    for key, end in ends.items():
        try:
            first = forecasts.only(*shard.shards).read([key], where=pc.field("revision") == 0)
        except DamagedFileError as error:
            results[key] = error
            continue
        if key not in scored_before or first.interval_minutes.fillna(60).isin([60, step_minutes]).all():
            results[key] = lake.stage(SCORED_HOURS, score_rows(first, actuals.between(IssueKey.parse(key).time, end)))
    return results
