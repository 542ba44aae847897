"""Closes the runs whose process died, which Dagster would show as running, and queue others behind, for good."""

import socket

import dagster as dg

from loadkin.lake.lake import Lake
from loadkin.lake.priority import is_anyone_paused

LOCATION = "loadkin"
COMMAND_TAG = "loadkin/command"
"""The tag on a run of the command line. Such a run begins and ends under the lake's lock."""
IN_PROGRESS = [
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]


def command_tags(lake: Lake) -> dict[str, str]:
    """Lakes and machines may share an instance, and a lock speaks for one lake on one machine."""
    return {COMMAND_TAG: f"{socket.gethostname()}:{lake.storage.location()}"}


def commands_in_progress(instance: dg.DagsterInstance, lake: Lake) -> list[dg.DagsterRun]:
    """Whoever holds the lock knows that these are dead. None is listed while one may only be pausing."""
    runs = instance.get_runs(dg.RunsFilter(statuses=IN_PROGRESS, tags=command_tags(lake)))
    return [run for run in runs if is_command(run) and not is_anyone_paused(lake)]


def is_command(run: dg.DagsterRun) -> bool:
    return COMMAND_TAG in run.tags and run.remote_job_origin is None  # One repeated from the UI inherits the tag.


def launched_in_progress(instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
    """The runs that are children of `loadkin ui`, and so are dead whenever its code server is."""
    if not isinstance(instance.run_launcher, dg.DefaultRunLauncher):
        return []
    runs = instance.get_runs(dg.RunsFilter(statuses=IN_PROGRESS))
    return [run for run in runs if run.remote_job_origin and run.remote_job_origin.location_name == LOCATION]


def close_killed(instance: dg.DagsterInstance, runs: list[dg.DagsterRun]) -> None:
    for run in runs:
        instance.report_run_failed(run, "The run's process was stopped. The next run finishes its work.")
        if instance.event_log_storage.supports_global_concurrency_limits:
            instance.event_log_storage.free_concurrency_slots_for_run(run.run_id)
