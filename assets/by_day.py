"""Forecasts and their scores, partitioned by the day of issue. Runs fill their own days, and a backfill the others."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import dagster as dg

from assets.metadata import Metadata, version_with_methods
from assets.step import asset
from loadkin.code_version import code_version
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.priority import giving_way
from loadkin.run import Run
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.stages.backfill import backfill_forecasts, score_backfilled
from loadkin.stages.days import IssueDay, day_of, day_scores, issue_days, live_days
from resources.compute import DEVICE_POOL
from resources.session import Session


@asset(
    deps=["meters", "meter_readings", "weather_readings", "calendar", "covariates", "forecasts"],
    group_name="by_day",
    kinds={"parquet"},
    pool=DEVICE_POOL,
    code_version=version_with_methods(backfill_forecasts),
)
def forecasts_by_day(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The forecasts issued on each day. A day that has none is backfilled from the readings before its issue time."""
    with session.stage(context, "Backfilling the days that have no forecast") as run:
        backfill_forecasts(run, days := _days(context))
        issued = issue_days(run.lake, run.settings.schedule_zone)
        for day in days:
            context.add_asset_metadata(_of_forecasts(run.lake, issued[day]), partition_key=str(day))
        return dg.MaterializeResult()


@asset(
    deps=["meters", "clean_load", "forecast_metrics", "forecasts_by_day"],
    group_name="by_day",
    kinds={"parquet"},
    code_version=code_version(score_backfilled.__module__),
)
def scores_by_day(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The scores of the forecasts issued on each day, as far as their readings have come."""
    with session.stage(context, "Scoring the backfilled days") as run:
        days = _days(context)
        giving_way(run.lake, lambda: score_backfilled(replace(run), days))
        issued = issue_days(run.lake, run.settings.schedule_zone)
        for day in days:
            context.add_asset_metadata(_of_scores(run, issued[day]), partition_key=str(day))
        return dg.MaterializeResult()


def note_issued(context: dg.AssetExecutionContext, session: Session, run: Run) -> None:
    """Tells Dagster that this run's forecast fills its day."""
    if not run.lake.is_trial_run:
        day = day_of(run.issue_time, zone := run.settings.schedule_zone)
        metadata = _of_forecasts(run.lake, live_days(run.lake, zone, run.issue_time)[day])
        key = session.names.key(forecasts_by_day.name)
        context.log_event(dg.AssetMaterialization(key, partition=str(day), metadata=metadata))


def note_scored(context: dg.AssetExecutionContext, session: Session, run: Run, before: Mapping[str, Part]) -> None:
    """Tells Dagster of each day whose scores are no longer those of the parts `before`."""
    if run.lake.is_trial_run:
        return
    known, parts = {part.checksum for part in before.values()}, run.lake.manifest(SCORED_HOURS).parts
    changed = {key for key, part in parts.items() if part.rows and part.checksum not in known}
    if not changed:
        return
    key = session.names.key(scores_by_day.name)
    for day, issued in live_days(run.lake, run.settings.schedule_zone, IssueKey.parse(min(changed)).time).items():
        if changed.intersection(issued.keys):
            context.log_event(dg.AssetMaterialization(key, partition=str(day), metadata=_of_scores(run, issued)))


def _days(context: dg.AssetExecutionContext) -> list[date]:
    return [date.fromisoformat(key) for key in context.partition_keys]


def _of_forecasts(lake: Lake, day: IssueDay) -> Metadata:
    parts = lake.manifest(day.forecasts).parts
    rows = sum(parts[key].rows for key in day.keys)
    return {"backfilled": day.backfilled, "table": day.forecasts.name, "dagster/partition_row_count": rows}


def _of_scores(run: Run, day: IssueDay) -> Metadata:
    return {"backfilled": day.backfilled, "table": day.scored_hours.name, **day_scores(run, day)}
