"""Runs a job in this process, under the lake's lock, as the command line does."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dagster as dg

from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked
from pipeline.alerts import alert_about
from pipeline.event_log import kept_connections
from pipeline.failures import failure_of
from pipeline.instance import open_instance
from pipeline.jobs import asset_definitions, forecast_job
from pipeline.recovery import close_killed, command_tags, commands_in_progress
from pipeline.retention import prune_history, step_names
from resources.lake import LakeResource
from resources.namespace import Namespace
from resources.request import RequestResource
from resources.session import DAMAGE_TAG, GAVE_WAY_TAG

_STEPS = step_names(Namespace())
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
JobFactory = Callable[[LakeResource, Namespace], dg.Definitions]

logger = logging.getLogger(__name__)


def execute(lake: Lake, request: RequestResource) -> None:
    """Runs every asset."""
    request.to_request()  # A mistyped option is refused here, and leaves no failed run behind.
    execute_job(lake, forecast_job, {"resources": {"request": {"config": request.model_dump(exclude_defaults=True)}}})


def execute_job(lake: Lake, job: JobFactory, run_config: Mapping[str, Any]) -> dg.ExecuteInProcessResult:
    """Runs an asset job or an op job, which the UI then shows. A failure is raised as a `LoadkinError`."""
    settings = lake.read_settings()
    with locked(lake), open_instance(lake) as instance:
        killed = commands_in_progress(instance, lake)
        close_killed(instance, killed)
        for run in killed:
            alert_about(instance, lake, run.run_id)
        attempt = partial(_past_damage, instance, _resolved(lake, job), run_config, command_tags(lake))
        while GAVE_WAY_TAG in (result := attempt()).dagster_run.tags:
            logger.info("Starting again after the run for the gate closure.")
        alert_about(instance, lake, result.run_id)
        prune_history(instance, lake.storage.location(), settings.retention.run_history_days, _STEPS)
        return _succeeded(instance, result)


def _resolved(lake: Lake, job: JobFactory) -> dg.JobDefinition:
    resource, names = LakeResource(location=lake.storage.location()), Namespace()
    definitions = dg.Definitions.merge(asset_definitions(resource, names), job(resource, names))
    (only,) = definitions.jobs or ()
    return definitions.resolve_job_def(only.name)


def _past_damage(
    instance: dg.DagsterInstance, job: dg.JobDefinition, run_config: Mapping[str, Any], tags: Mapping[str, str]
) -> dg.ExecuteInProcessResult:
    """A run that meets a damaged file quarantines all such files, after which their stages find their work undone."""

    def attempt() -> dg.ExecuteInProcessResult:
        try:
            with kept_connections(instance):
                return job.execute_in_process({**run_config, **QUIET}, instance, raise_on_error=False, tags=tags)
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None

    result = attempt()
    if result.success or DAMAGE_TAG not in result.dagster_run.tags:
        return result
    logger.warning("%s Starting again, to rebuild it.", failure_of(instance, result.run_id).message.partition("\n")[0])
    return attempt()


def _succeeded(instance: dg.DagsterInstance, result: dg.ExecuteInProcessResult) -> dg.ExecuteInProcessResult:
    if result.success:
        return result
    failure = failure_of(instance, result.run_id)
    if failure.interrupted:
        raise KeyboardInterrupt
    if failure.traceback:
        raise LoadkinError(f"{failure.traceback}\n{failure.message}\nPlease report it, with the lines above.")
    raise LoadkinError(failure.message)
