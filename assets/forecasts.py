"""The forecasts, their totals, their scores and the report."""

from collections.abc import Iterator
from datetime import timedelta

import dagster as dg

from assets.by_day import note_issued, note_scored
from assets.checks import FORECAST_IS_LIVE, METHODS_SERVE, method_finding, trial_finding
from assets.metadata import describe, describe_report, schema_of, version_with_methods
from assets.models import READ
from assets.step import asset, multi_asset
from loadkin.code_version import code_version
from loadkin.lake.lake import Lake
from loadkin.reports.plots import metrics_png, total_png
from loadkin.schemas.bills import LONG_TERM_FORECASTS
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.long_term import issue_long_term
from loadkin.stages.reporting import write_forecast_report
from loadkin.stages.scoring import score_forecasts
from loadkin.stages.totals import issue_totals
from resources.session import Session

LONG_TERM_INPUTS = ["meters", "clean_load", "clean_weather", "covariates", "calendar", "event_effects", "bills"]

SCORES = ("cv_rmse_pct", "mape_pct", "r2", "coverage90_pct", "skill_pct")  # Those that compare across meters.


@asset(
    deps=[*READ, "base_model", "adapted_models", "calendar", "event_effects", "bills"],
    group_name="forecasting",
    kinds={"parquet", "csv"},
    metadata=schema_of(FORECASTS),
    code_version=version_with_methods(issue_forecasts),
    # Forecasts are daily, and after two days the default horizon has run out.
    freshness_policy=dg.FreshnessPolicy.time_window(fail_window=timedelta(hours=48), warn_window=timedelta(hours=26)),
    check_specs=[METHODS_SERVE, FORECAST_IS_LIVE],
)
def forecasts(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """Seven quantiles and the mean of each meter's load from the issue time on. Each forecast is kept, to be scored."""
    with session.stage(context, "Forecasting") as run:
        issue_forecasts(run)
        note_issued(context, session, run)
        metadata = describe(run, FORECASTS, figures=_served)
        metadata["path"] = run.lake.location("forecasts/latest.csv")
        checks = [finding(run.lake).to_result(session.names) for finding in (method_finding, trial_finding)]
        return dg.MaterializeResult(metadata=metadata, check_results=checks)


@multi_asset(
    specs=[
        dg.AssetSpec(
            table.name,
            deps=["meters", "clean_load", "clean_weather", "forecasts", "forecast_metrics", "bills"],
            description=table.description,
            metadata=schema_of(table),
            group_name="forecasting",
            kinds={"parquet", "csv"},
            code_version=code_version(issue_totals.__module__),
        )
        for table in (GROUP_FORECASTS, DAILY_FORECASTS)
    ]
)
def totals(context: dg.AssetExecutionContext, session: Session) -> Iterator[dg.MaterializeResult]:
    """Adds up groups and days in one step, since both come from the same sample paths."""
    with session.stage(context, "Adding up groups and days") as run:
        issue_totals(run)
        yield dg.MaterializeResult(
            asset_key=session.names.key(GROUP_FORECASTS.name), metadata=describe(run, GROUP_FORECASTS, plot=total_png)
        )
        yield dg.MaterializeResult(
            asset_key=session.names.key(DAILY_FORECASTS.name), metadata=describe(run, DAILY_FORECASTS)
        )


@asset(
    deps=LONG_TERM_INPUTS,
    runs_last=True,  # It is slow and needs much memory, and the days ahead are the more urgent.
    group_name="forecasting",
    kinds={"parquet", "csv", "html"},
    metadata=schema_of(LONG_TERM_FORECASTS),
    code_version=code_version(issue_long_term.__module__),
)
def long_term_forecasts(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The energy and the peak of the coming months, made weekly. Setting `months` under `[long_term]` turns it on."""
    with session.stage(context, "Forecasting the months ahead, if that is turned on and due") as run:
        issue_long_term(run)
        return dg.MaterializeResult(metadata=describe(run, LONG_TERM_FORECASTS))


# It reads the forecasts of earlier runs, which a graph without cycles cannot show. It comes before this run's forecast,
# since scores decide what is retrained and how wide the intervals are, and a new forecast has no hour to score yet.
@asset(
    deps=["meters", "clean_load"],
    group_name="forecasting",
    kinds={"parquet"},
    metadata=schema_of(FORECAST_METRICS),
    code_version=code_version(score_forecasts.__module__),
)
def forecast_metrics(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The scores of the `forecasts` and totals of earlier runs, once their readings have come."""
    with session.stage(context, "Scoring") as run:
        before = run.lake.manifest(SCORED_HOURS).parts
        score_forecasts(run)
        note_scored(context, session, run, before)
        metadata = describe(run, FORECAST_METRICS, figures=_median_scores, plot=metrics_png, also_from=(SCORED_HOURS,))
        return dg.MaterializeResult(metadata=metadata)


@asset(
    deps=[
        "meters",
        "clean_load",
        "shape_clusters",
        "day_types",
        "donor_ranking",
        "base_model",
        "adapted_models",
        "calendar",
        "event_effects",
        "forecasts",
        "group_forecasts",
        "daily_forecasts",
        "forecast_metrics",
    ],
    group_name="forecasting",
    kinds={"html"},
    code_version=code_version(write_forecast_report.__module__),
)
def forecast_report(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """A page with what needs attention, the portfolio's forecast and accuracy, and a view of each meter."""
    with session.stage(context, "Writing the report") as run:
        write_forecast_report(run)
        return dg.MaterializeResult(metadata=describe_report(run, "index.html"))


def _served(lake: Lake) -> dict[str, float]:
    metadata = lake.manifest(FORECASTS).metadata
    return {"series": metadata.get("series", 0), "series_on_fallback": sum(metadata.get("fallbacks", {}).values())}


def _median_scores(lake: Lake) -> dict[str, float]:
    metrics = lake.read(FORECAST_METRICS, columns=["hours", *SCORES])
    medians = {f"median_{name}": float(metrics[name].dropna().median()) for name in SCORES}
    return {"scored_hours": int(metrics.hours.sum()), **medians}
