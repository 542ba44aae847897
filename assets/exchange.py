"""Rows from the user's databases, and forecasts to the user's systems."""

import dagster as dg

from assets.checks import DELIVERIES_ARRIVE, SOURCES_ANSWER, delivery_finding, source_finding
from assets.forecasts import LONG_TERM_INPUTS
from assets.metadata import describe, schema_of
from assets.step import asset
from loadkin.code_version import code_version
from loadkin.schemas.exchange import DELIVERIES, SOURCES
from loadkin.stages.exchange.deliveries import deliver_forecasts
from loadkin.stages.exchange.sources import fetch_sources
from resources.session import Session


@asset(
    group_name="ingest",
    kinds={"sql"},
    metadata=schema_of(SOURCES),
    code_version=code_version(fetch_sources.__module__),
    check_specs=[SOURCES_ANSWER],
)
def sources(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The new rows of each SQL source in loadkin.toml, fetched into the inbox."""
    with session.stage(context, "Fetching from the sources") as run:
        fetch_sources(run)
        check = source_finding(run.lake).to_result(session.names)
        return dg.MaterializeResult(metadata=describe(run, SOURCES), check_results=[check])


@asset(
    deps=["meters", "forecasts", "group_forecasts"],
    group_name="forecasting",
    kinds={"sql", "csv"},
    code_version=code_version(deliver_forecasts.__module__),
)
def day_ahead_deliveries(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The part of `deliveries` that needs no long-term forecast, sent first so that nothing else can hold it back."""
    with session.stage(context, "Delivering") as run:
        deliver_forecasts(run, months_ahead=False)
        return dg.MaterializeResult()


@asset(
    deps=["day_ahead_deliveries", "forecasts", "group_forecasts", "long_term_forecasts", *LONG_TERM_INPUTS],
    group_name="forecasting",
    kinds={"sql", "csv"},
    metadata=schema_of(DELIVERIES),
    code_version=code_version(deliver_forecasts.__module__),
    check_specs=[DELIVERIES_ARRIVE],
)
def deliveries(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The live forecast, sent to each file, table and webhook in loadkin.toml that does not have it yet."""
    sent = context.instance.get_latest_materialization_event(session.names.key(day_ahead_deliveries.name))
    with session.stage(context, "Checking the deliveries") as run:
        deliver_forecasts(run, days_ahead=sent is None or sent.run_id != context.run.run_id)
        check = delivery_finding(run.lake).to_result(session.names)
        return dg.MaterializeResult(metadata=describe(run, DELIVERIES), check_results=[check])
