"""The assets, the resources that they need, and the job that runs them all."""

import dagster as dg

from assets import forecasts, ingest, models, quality, similarity
from resources.compute import ClusterResource, ComputeResource
from resources.expectations import ExpectationsResource
from resources.lake import LakeResource
from resources.request import RequestResource
from resources.session import session_resource

FORECAST_JOB = dg.define_asset_job(
    "forecast",
    selection=dg.AssetSelection.all(),
    description="Ingests what is new, trains what is due, forecasts, scores and reports.",
)


def asset_definitions(lake: LakeResource) -> dg.Definitions:
    return dg.Definitions(
        assets=dg.load_assets_from_modules([ingest, quality, similarity, models, forecasts], include_specs=True),
        resources={
            "lake": lake,
            "request": RequestResource(),
            "compute": ComputeResource(),
            "cluster": ClusterResource(),
            "expectations": ExpectationsResource(),
            "session": session_resource,
            # Assets hand over through the lake, so Dagster has nothing to store between steps.
            "io_manager": dg.InMemoryIOManager(),
        },
        # A process for each step would pay for the imports each time, which is most of a small run.
        executor=dg.in_process_executor,
    )
