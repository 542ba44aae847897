"""Prunes Dagster's history of a lake's runs, as `[retention]` in `loadkin.toml` sets it."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from pathlib import Path

import dagster as dg

from pipeline.jobs import STEPS
from pipeline.partitions import DAILY_STEPS
from pipeline.tuning import SEARCH_OP
from resources.namespace import Namespace
from resources.tags import LakeTags

RUNS_AT_ONCE = 24  # A long backlog is worked off a little after each run, and delays none.
_ENDED = [dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.CANCELED]


def step_names(names: Namespace) -> set[str]:
    """Returns the steps of all a lake's jobs. A run on an instance that is shared may hold other people's too."""
    return {names.name(name) for name in (SEARCH_OP, *(step.name for step in (*STEPS, *DAILY_STEPS)))}


def prune_history(
    instance: dg.DagsterInstance,
    location: str,
    days: int,
    steps: Collection[str],
    now: datetime | None = None,
) -> int:
    """Deletes the lake's runs that ended more than so many days ago, and says how many. With 0 days it deletes none.

    `steps` are the lake's own, and a run that also had others is left alone.
    """
    if not days:
        return 0
    before = (now or datetime.now(UTC)) - timedelta(days=days)
    old = dg.RunsFilter(statuses=_ENDED, tags=LakeTags.of(location).of_every_run, created_before=before)
    deleted, cursor = 0, None
    while deleted < RUNS_AT_ONCE and (records := instance.get_run_records(old, RUNS_AT_ONCE, cursor=cursor)):
        for run in (record.dagster_run for record in records):
            if _can_go(instance, run, steps):
                _delete(instance, run.run_id)
                deleted += 1
            else:
                cursor = run.run_id
    return deleted


def _can_go(instance: dg.DagsterInstance, run: dg.DagsterRun, steps: Collection[str]) -> bool:
    """A run stays while it has the latest event of an asset, which would otherwise look as if it never ran."""
    if run.execution_plan_snapshot_id:
        planned = instance.get_execution_plan_snapshot(run.execution_plan_snapshot_id).step_keys_to_execute
        if not set(planned) <= set(steps):
            return False
    keys = {made.asset_key for made in _materializations(instance, run.run_id) if made.partition is None}
    latest = instance.get_latest_materialization_events(keys).values() if keys else ()
    return all(event is None or event.run_id != run.run_id for event in latest)


def _delete(instance: dg.DagsterInstance, run_id: str) -> None:
    """The days that the run filled are reported again, or the UI would offer to backfill them."""
    days = [made for made in _materializations(instance, run_id) if made.partition is not None]
    for made in days:
        of_the_day = dg.AssetRecordsFilter(made.asset_key, asset_partitions=[made.partition or ""])
        if any(record.run_id == run_id for record in instance.fetch_materializations(of_the_day, limit=1).records):
            instance.report_runless_asset_event(made)
    instance.delete_run(run_id)
    if path_for_shard := getattr(instance.event_log_storage, "path_for_shard", None):
        for suffix in ("", "-wal", "-shm"):  # SQLite storage has a file for each run, which Dagster only empties.
            Path(path_for_shard(run_id) + suffix).unlink(missing_ok=True)


def _materializations(instance: dg.DagsterInstance, run_id: str) -> list[dg.AssetMaterialization]:
    events = instance.all_logs(run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION)
    return [made for event in events if (made := event.asset_materialization)]
