"""A lake's Dagster definitions: to merge into a project, or alone, for `loadkin ui`, `dg dev` and `dagster dev`."""

import logging
import os
from collections.abc import Sequence

import dagster as dg

from loadkin.errors import LoadkinError
from loadkin.settings import Settings
from pipeline.jobs import asset_definitions, forecast_job, gate_closure_job
from pipeline.partitions import daily_definitions, first_day
from pipeline.retention import step_names
from pipeline.schedules import schedules_of
from pipeline.sensors import follow_up_sensor, inbox_sensor
from pipeline.tuning import tuning_job
from resources.lake import LakeResource
from resources.namespace import Namespace

logger = logging.getLogger(__name__)


def lake_definitions(lake: str | os.PathLike[str], *, key_prefix: str | Sequence[str] | None = None) -> dg.Definitions:
    """The assets, resources, jobs, schedules and sensors of the lake in this folder or at this s3:// address.

    `key_prefix` goes before every asset key and, joined by underscores, before every other name.
    """
    names, resource = Namespace.of(key_prefix), LakeResource(location=str(lake))
    settings, opened = Settings(), None
    try:
        opened = resource.open()
        settings = opened.read_settings()
    except (LoadkinError, OSError) as error:
        # The graph still loads, and each run fails with this message until it is mended.
        logger.warning("%s", error)
    zone = settings.schedule_zone
    return dg.Definitions.merge(
        asset_definitions(resource, names),
        forecast_job(resource, names),
        gate_closure_job(resource, names),
        daily_definitions(resource, names, first_day(opened, zone) if opened else None, zone),
        tuning_job(resource, names),
        dg.Definitions(
            schedules=schedules_of(settings, names, opened),
            sensors=[inbox_sensor(resource, names), follow_up_sensor(resource, names, step_names(names))],
        ),
    )


@dg.definitions
def definitions() -> dg.Definitions:
    """The lake in $LOADKIN_LAKE, with Dagster to itself. Assets picked in the UI then run in one process too."""
    lake = LakeResource.from_environment().location
    return dg.Definitions.merge(lake_definitions(lake), dg.Definitions(executor=dg.in_process_executor))
