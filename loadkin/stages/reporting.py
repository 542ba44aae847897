"""The stages that write pages. Each gives the location of its page."""

import logging

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.backtest import Backtest
from loadkin.lake.lake import Lake
from loadkin.reports.backtest_page import backtest_page
from loadkin.reports.findings import about_files
from loadkin.reports.forecast_page import forecast_page
from loadkin.reports.publishing import Content, Page
from loadkin.reports.quality_page import CSV_FILES, quality_page
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import ANOMALIES, CLEAN_LOAD, EXPECTATIONS, FAULTS, METER_PROFILES
from loadkin.schemas.serving import (
    ADAPTATIONS,
    EXPLANATIONS,
    FORECAST_METRICS,
    FORECASTS,
    MODELS,
    SCORED_HOURS,
    TRANSFER_STEPS,
)
from loadkin.schemas.similarity import CENTRES, DAY_TYPES, DONORS, K_CHOICE, SHAPE_CLUSTERS
from loadkin.schemas.source import FILES, METERS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, TOTAL_METRICS

log = logging.getLogger(__name__)

_READINGS = (FILES, METERS, CLEAN_LOAD, METER_PROFILES, ANOMALIES, EXPECTATIONS)
_SIMILARITY = (SHAPE_CLUSTERS, DAY_TYPES, CENTRES, K_CHOICE, DONORS)
_SERVING = (MODELS, ADAPTATIONS, TRANSFER_STEPS, FORECASTS, EXPLANATIONS, SCORED_HOURS, FORECAST_METRICS)
_EVENTS = (CALENDAR, EVENT_EFFECTS)
_TOTALS = (GROUP_FORECASTS, DAILY_FORECASTS, TOTAL_METRICS)


def write_quality_report(run: Run) -> str:
    """It also works on a lake with no readings, where it is all that says why."""
    page, made_from = Page(run.lake, "quality"), _made_from(run, *_READINGS, FAULTS)
    if not page.is_current(made_from, *CSV_FILES):
        log.info("Writing the quality report.")
        page.publish(quality_page(run, page), made_from)
    index = Page(run.lake, "index")
    if not index.exists:
        _write_waiting_page(index)
    return page.location


def write_forecast_report(run: Run) -> str:
    page, made_from = (
        Page(run.lake, "index"),
        _made_from(run, *_READINGS, *_SIMILARITY, *_SERVING, *_TOTALS, *_EVENTS, BILLED_METERS),
    )
    if not (_has_readings(run.lake) or run.lake.manifest(BILLED_METERS).rows):
        _write_waiting_page(page)
    elif not page.is_current(made_from):
        log.info("Writing the forecast report.")
        # The long-term page is written after this one, so that it cannot hold it back.
        expects_long_term = bool(run.settings.long_term.months) and not run.lake.is_trial_run
        page.publish(forecast_page(run, page), made_from, expects_long_term=expects_long_term)
    return page.location


def write_backtest_report(run: Run, backtest: Backtest) -> str:
    page = Page(run.lake, "index")
    page.publish(backtest_page(run, backtest, page), "backtest")
    return page.location


def _write_waiting_page(page: Page) -> None:
    """Writes a placeholder, so that the quality page's link leads somewhere before the first forecast."""
    attention = list(about_files(page.lake))
    page.publish(Content("waiting.html", {"attention": attention}), "waiting")


def _has_readings(lake: Lake) -> bool:
    return lake.manifest(METERS).rows > 0


def _made_from(run: Run, *tables: Table) -> str:
    manifests = [run.lake.manifest(table) for table in tables]
    latest = run.lake.manifest(FORECASTS).metadata if FORECASTS in tables else None
    issue_time = run.issue_time if _has_readings(run.lake) else None
    return fingerprint(
        [manifest.content() for manifest in manifests], latest, issue_time, run.settings, code_version(__name__)
    )
