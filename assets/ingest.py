"""From the inbox to the source tables."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import dagster as dg

from assets.checks import FILES_ARE_READ, file_finding
from assets.metadata import describe, schema_of
from assets.step import multi_asset
from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.bills import BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.source import METER_READINGS, METERS, WEATHER_READINGS
from loadkin.settings import SETTINGS_FILE
from loadkin.stages.ingest.inbox import InboxFile, list_inbox
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.weather.open_meteo import fetch_weather
from resources.session import Session

SOURCE_TABLES = (METERS, METER_READINGS, WEATHER_READINGS, CALENDAR, COVARIATES, BILLS)

inbox = dg.AssetSpec(
    "inbox",
    deps=["sources"],
    description="The folder that meter, bill, weather, register, calendar and covariate files are dropped into. "
    "It counts as updated when newer readings come, so its freshness shows late data.",
    group_name="ingest",
    kinds={"file"},
    # Utilities deliver yesterday's readings at no fixed hour, and often not at weekends.
    freshness_policy=dg.FreshnessPolicy.time_window(fail_window=timedelta(days=4), warn_window=timedelta(hours=36)),
)


@multi_asset(
    specs=[
        dg.AssetSpec(
            table.name,
            deps=[inbox, "sources"],  # No step makes the inbox, so it alone would not put them in order.
            description=table.description,
            metadata=schema_of(table),
            group_name="ingest",
            kinds={"parquet"},
            code_version=code_version(ingest_inbox.__module__, fetch_weather.__module__),
        )
        for table in SOURCE_TABLES
    ],
    check_specs=[FILES_ARE_READ],
    can_subset=True,  # A selection that was written before a table was added must go on working.
)
def ingest(context: dg.AssetExecutionContext, session: Session) -> Iterator[dg.MaterializeResult | dg.AssetCheckResult]:
    """Reads the files that are new or changed."""
    with session.stage(context, "Reading the inbox") as run:
        _read_inbox(context, session, run)
        if fetch_weather(replace(run)):  # It needs the meters' places and dates, and leaves its files in the inbox.
            _read_inbox(context, session, run)
        for table in SOURCE_TABLES:
            if (key := session.names.key(table.name)) in context.selected_asset_keys:
                yield dg.MaterializeResult(asset_key=key, metadata=describe(run, table))
        if context.selected_asset_check_keys:
            yield file_finding(run.lake).to_result(session.names)
        session.check_named_meters(run)
        if len(run.meters):
            _note_newer_readings(context, session.names.key(inbox.key), run.meters.last_reading_end.max().timestamp())


def inbox_state(lake: Lake, files: list[InboxFile]) -> str:
    """Changes whenever a file in the inbox, or the settings, do."""
    settings = lake.storage.read(SETTINGS_FILE) if lake.storage.exists(SETTINGS_FILE) else b""
    return fingerprint([(file.path, file.state) for file in files], settings)


def _read_inbox(context: dg.AssetExecutionContext, session: Session, run: Run) -> None:
    files = list_inbox(run.lake)
    # The run for the gate closure trains nothing, so new files still get a run of their own.
    forecasts = session.names.name("forecasts") in context.job_def.graph.node_names() and not session.is_urgent
    if (
        forecasts and run.request.as_of is None and not run.lake.is_trial_run
    ):  # Else new files still await their forecast.
        session.tag(session.tags.inbox, inbox_state(run.lake, files))
    ingest_inbox(replace(run), files)


def _note_newer_readings(context: dg.AssetExecutionContext, key: dg.AssetKey, newest: float) -> None:
    last = context.instance.get_latest_materialization_event(key)
    noted = last.asset_materialization.metadata.get("newest_reading") if last and last.asset_materialization else None
    if noted is None or noted.value != newest:
        metadata = {"newest_reading": dg.MetadataValue.timestamp(newest)}
        context.log_event(dg.AssetMaterialization(key, metadata=metadata))
