"""Cleaning, the expectations and the quality report."""

from collections.abc import Iterator

import dagster as dg

from assets.checks import EXPECTATION_SPECS, expectation_findings
from assets.metadata import describe, describe_report, schema_of
from assets.step import asset, multi_asset
from loadkin.code_version import code_version
from loadkin.lake.lake import Lake
from loadkin.quality.expectations import VERDICTS
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.reporting import write_quality_report
from loadkin.stages.validation import validate
from resources.session import Session


@multi_asset(
    specs=[
        dg.AssetSpec(
            table.name,
            deps=["meters", *sources],
            description=table.description,
            metadata=schema_of(table),
            group_name="quality",
            kinds={"parquet", "greatexpectations"},
            code_version=code_version(clean_load.__module__, validate.__module__),
        )
        for table, sources in (
            (CLEAN_LOAD, ["meter_readings", "calendar", "covariates"]),
            (CLEAN_WEATHER, ["weather_readings"]),
        )
    ],
    check_specs=EXPECTATION_SPECS,
)
def clean(context: dg.AssetExecutionContext, session: Session) -> Iterator[dg.MaterializeResult | dg.AssetCheckResult]:
    """Cleans and validates in one step, so that no later asset can run on clean tables with older verdicts."""
    with session.stage(context, "Cleaning and checking") as run:
        clean_load(run)
        clean_weather(run)
        validate(run, session.expectations.make_context)
        metadata = describe(run, CLEAN_LOAD, figures=_verdicts, also_from=(METER_PROFILES,))
        yield dg.MaterializeResult(asset_key=session.names.key(CLEAN_LOAD.name), metadata=metadata)
        yield dg.MaterializeResult(
            asset_key=session.names.key(CLEAN_WEATHER.name), metadata=describe(run, CLEAN_WEATHER)
        )
        for finding in expectation_findings(run.lake):
            yield finding.to_result(session.names)


@asset(
    deps=["meters", "clean_load"],
    group_name="quality",
    kinds={"html"},
    code_version=code_version(write_quality_report.__module__),
)
def quality_report(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """A page with every file, expectation and fault, and what to do about each."""
    with session.stage(context, "Writing the quality report") as run:
        write_quality_report(run)
        return dg.MaterializeResult(metadata=describe_report(run, "quality.html"))


def _verdicts(lake: Lake) -> dict[str, float]:
    profiles = lake.read(METER_PROFILES, columns=["verdict", "stale"])
    counts = {f"series_{verdict}": int((profiles.verdict == verdict).sum()) for verdict in VERDICTS}
    return {**counts, "series_stale": int(profiles.stale.sum())}
