"""The days by which forecasts and scores are partitioned, and the job that backfills them."""

from datetime import date

import dagster as dg
import pandas as pd

from assets.by_day import forecasts_by_day, scores_by_day
from loadkin.errors import LoadkinError
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.schemas.serving import FORECASTS
from loadkin.stages.days import day_of
from pipeline.jobs import job_of
from resources.lake import LakeResource
from resources.namespace import Namespace

DAILY_STEPS = (forecasts_by_day, scores_by_day)


def first_day(lake: Lake, zone: str) -> date | None:
    """Returns the day of the lake's first forecast, since no day before it was missed."""
    try:
        issues = map(IssueKey.parse, lake.manifest(FORECASTS).keys())
        return next((day_of(issue.time, zone) for issue in issues if issue.is_live), None)
    except (LoadkinError, OSError):  # The runs meet the same fault, and report it.
        return None


def daily_definitions(lake: LakeResource, names: Namespace, start: date | None, zone: str) -> dg.Definitions:
    start = start or day_of(pd.Timestamp.now("UTC"), zone)
    days = dg.DailyPartitionsDefinition(start_date=str(start), timezone=zone, end_offset=1)  # Today is one of them.
    description = "Forecasts and scores the chosen days that were missed, and leaves the serving models alone."
    return dg.Definitions.merge(
        dg.Definitions(assets=[step.definition(names, days) for step in DAILY_STEPS]),
        job_of(DAILY_STEPS, "backfill", description, lake, names),
    )
