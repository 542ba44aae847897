"""A lake's assets, the resources that they need, and the jobs that run them."""

from collections.abc import Iterable, Mapping
from functools import cache

import dagster as dg

from assets import exchange, forecasts, ingest, models, quality, similarity
from assets.step import AssetStep, prefixed
from resources.compute import ClusterResource, ComputeResource
from resources.expectations import ExpectationsResource
from resources.lake import LakeResource
from resources.namespace import Namespace
from resources.request import RequestResource
from resources.session import URGENT_TAG, session_resource
from resources.tags import LakeTags

FORECAST_JOB = "forecast"
GATE_JOB = "gate_closure_forecast"
STEPS = [
    step
    for module in (exchange, ingest, quality, similarity, models, forecasts)
    for step in vars(module).values()
    if isinstance(step, AssetStep)
]


def asset_definitions(lake: LakeResource, names: Namespace) -> dg.Definitions:
    """They set no executor and no I/O manager, which are the project's to choose: assets hand over through the lake."""
    resources = {
        "lake": lake,
        "request": RequestResource(),
        "compute": ComputeResource(),
        "cluster": ClusterResource(),
        "expectations": ExpectationsResource(),
        "session": session_resource(names),
    }
    return dg.Definitions(
        assets=_assets(names), resources={names.name(name): resource for name, resource in resources.items()}
    )


def forecast_job(lake: LakeResource, names: Namespace) -> dg.Definitions:
    description = "Ingests what is new, trains what is due, forecasts, scores and reports."
    return job_of(STEPS, FORECAST_JOB, description, lake, names)


def gate_closure_job(lake: LakeResource, names: Namespace) -> dg.Definitions:
    """It has no step of a pool, so that Dagster never queues it behind a training, and leaves out the months ahead."""
    description = "Forecasts and delivers at once, with the models that are serving. Other runs give way to it."
    steps = [step for step in STEPS if step.pool is None and step is not forecasts.long_term_forecasts]
    return job_of(steps, GATE_JOB, description, lake, names, {"dagster/priority": "100", URGENT_TAG: "true"})


def cleaning_job(lake: LakeResource, names: Namespace) -> dg.Definitions:
    """What `loadkin tune` runs first. Under `loadkin ui`, the sensor keeps these assets up to date."""
    return job_of(
        [exchange.sources, ingest.ingest, quality.clean], "clean", "Ingests and cleans what is new.", lake, names
    )


def job_of(
    steps: Iterable[AssetStep],
    name: str,
    description: str,
    lake: LakeResource,
    names: Namespace,
    tags: Mapping[str, str] | None = None,
) -> dg.Definitions:
    job = dg.define_asset_job(
        names.name(name),
        selection=[names.key(spec.key) for step in steps for spec in step.specs],
        description=description,
        # So that it counts as the lake's while it is still queued.
        run_tags=LakeTags.of(lake.location).of_every_run | dict(tags or {}),
        # A process for each step would pay for the imports each time, which is most of a small run.
        executor_def=dg.in_process_executor,
    )
    return dg.Definitions(jobs=[job])


@cache
def _assets(names: Namespace) -> list[dg.AssetSpec | dg.AssetsDefinition]:
    return [prefixed(ingest.inbox, names), *(step.definition(names) for step in STEPS)]
