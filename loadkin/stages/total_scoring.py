"""Scores the totals of earlier runs, from the scored intervals of the same issues."""

import logging
from collections.abc import Sequence
from functools import cache, partial

import pandas as pd

from loadkin.code_version import code_version
from loadkin.compute.workers import threaded
from loadkin.errors import DamagedFileError
from loadkin.fingerprint import fingerprint
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import PARTIAL, Lake
from loadkin.lake.manifest import Manifest, Part
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS, SUBJECT, TOTAL_METRICS
from loadkin.shards import Shard, split_rows
from loadkin.times import DAY, MINUTE
from loadkin.totals.groups import Grouping
from loadkin.totals.scoring import MEMBER_COLUMNS, added_sums, member_sums, score_days, score_groups, total_metrics

log = logging.getLogger(__name__)


_FINAL_AFTER = 90 * DAY  # Later than anything reads a score: calibration looks back eight weeks.


def open_keys(run: Run, issues: Manifest, scored: Manifest) -> list[str]:
    """Returns the issues whose scores may still change, so that the cost of scoring does not grow with a lake's age.

    A score is final once a run has looked at it 90 days after its issue. A trial run needs no older ones at all.
    """
    if run.lake.is_trial_run:
        first = IssueKey.prefix(run.issue_time - _FINAL_AFTER)
        return [key for key in sorted(issues.parts) if key >= first]
    first = IssueKey.prefix(min(run.issue_time, scored.data_end or run.issue_time) - _FINAL_AFTER)
    parts = scored.parts
    return [
        key for key in sorted(issues.parts) if key >= first or key not in parts or parts[key].fingerprint == PARTIAL
    ]


def score_earlier_totals(run: Run, scored_hours: Manifest, recent_keys: Sequence[str]) -> None:
    """Scores the totals of every open issue, and makes `total_metrics` from those of `recent_keys`."""
    lake, code = run.lake, code_version(__name__)
    groups, daily, before = (lake.manifest(table).parts for table in (GROUP_FORECASTS, DAILY_FORECASTS, SCORED_TOTALS))
    parts, members = dict(before), cache(lambda: Grouping.of(run.meters, run.settings.forecast).members)
    for key in open_keys(run, scored_hours, lake.manifest(SCORED_TOTALS)):
        if key not in groups or key not in daily:
            continue
        made_from = fingerprint(
            [table_parts[key].checksum for table_parts in (scored_hours.parts, groups, daily)], code
        )
        if key in parts and parts[key].fingerprint == made_from:
            continue
        try:
            forecasts = [lake.read(table, [key]) for table in (GROUP_FORECASTS, DAILY_FORECASTS)]
        except DamagedFileError:
            log.warning(
                "The totals of %s are damaged, and are not scored. `loadkin run --verify` quarantines them.", key
            )
            continue
        parts[key] = Part.of(_score_issue(run, key, forecasts[0], forecasts[1], members()), made_from)
    if parts != before:
        lake.commit(SCORED_TOTALS, parts, data_end=scored_hours.data_end)
    keys = [key for key in recent_keys if key in parts]
    made_from = fingerprint([parts[key].checksum for key in keys], code)
    if lake.manifest(TOTAL_METRICS).fingerprint != made_from:
        metrics_by_shard = list(
            threaded(run.workers).map(partial(_metrics, lake.snapshot(SCORED_TOTALS, keys)), run.shards if keys else ())
        )
        metrics = pd.concat(metrics_by_shard or [TOTAL_METRICS.empty_frame()]).sort_values(SUBJECT, kind="stable")
        lake.write(TOTAL_METRICS, metrics, fingerprint=made_from, data_end=run.issue_time)


def _score_issue(run: Run, key: str, groups: pd.DataFrame, daily: pd.DataFrame, members: pd.DataFrame) -> list[Part]:
    """Scores one issue and returns its files.

    With several shards, the groups get a file that calibration always reads.
    """
    lake, minutes, of_groups = run.lake, int(groups.interval_minutes.iloc[0]), daily.meter_id.isna()
    items = zip(run.shards, *(split_rows(rows, run.shards) for rows in (daily[~of_groups], members)), strict=True)
    files, sums = [], None
    for file, shard_sums in threaded(run.workers).map(
        partial(_score_shard, lake, lake.snapshot(SCORED_HOURS, [key]), minutes), items
    ):
        files.append(file)
        sums = shard_sums if sums is None else added_sums(sums, shard_sums)
    rows = score_groups(groups, daily[of_groups], sums)
    if len(files) > 1:
        return [lake.stage(SCORED_TOTALS, rows), *files]
    return [lake.stage(SCORED_TOTALS, pd.concat([rows, lake.staged(SCORED_TOTALS, {key: files[0]}).read()]))]


def _score_shard(
    lake: Lake, scored: Snapshot, minutes: int, item: tuple[Shard, pd.DataFrame, pd.DataFrame]
) -> tuple[Part, pd.DataFrame]:
    """The scores of its meters' days, and its `member_sums`."""
    shard, daily, members = item
    intervals = scored.only(shard).read(columns=MEMBER_COLUMNS)
    intervals = intervals.assign(known_at=intervals.interval_start + intervals.interval_minutes.fillna(60) * MINUTE)
    days = score_days(daily, intervals.assign(actual=intervals.kwh), minutes)
    return lake.stage(SCORED_TOTALS, days), member_sums(intervals, members)


def _metrics(scored: Snapshot, shard: Shard) -> pd.DataFrame:
    return total_metrics(scored.only(shard).read())
