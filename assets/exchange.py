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
    deps=["forecasts", "group_forecasts", "long_term_forecasts", *LONG_TERM_INPUTS],
    group_name="forecasting",
    kinds={"sql", "csv"},
    metadata=schema_of(DELIVERIES),
    code_version=code_version(deliver_forecasts.__module__),
    check_specs=[DELIVERIES_ARRIVE],
)
def deliveries(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The live forecast, sent to each file, table and webhook in loadkin.toml that does not have it yet."""
    with session.stage(context, "Delivering") as run:
        deliver_forecasts(run)
        check = delivery_finding(run.lake).to_result(session.names)
        return dg.MaterializeResult(metadata=describe(run, DELIVERIES), check_results=[check])
