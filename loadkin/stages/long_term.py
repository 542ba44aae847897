"""Makes the long-term forecast when it is due, and its hours when they are asked for."""

import io
import logging
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from loadkin.code_version import code_version
from loadkin.errors import LoadkinError
from loadkin.evaluation.further_quantiles import further_names
from loadkin.fingerprint import fingerprint, frame_digest
from loadkin.forecasting.refitting import REFIT_DAYS
from loadkin.forecasting.selection import require_meters
from loadkin.lake.bills import read_bills
from loadkin.lake.lake import WHOLE, Lake
from loadkin.lake.manifest import Manifest
from loadkin.lake.published import checksums_of, csv_bytes, is_published
from loadkin.longterm.months import LongTermForecast, Span, forecast_months
from loadkin.reports.long_term_page import long_term_page
from loadkin.reports.publishing import LONG_TERM_PAGE, Page
from loadkin.run import Request, Run
from loadkin.schemas.bills import LONG_TERM_FORECASTS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import REGISTER_FIELDS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.events import known_events
from loadkin.times import DAY

log = logging.getLogger(__name__)

PATH = "forecasts/long_term"


def issue_long_term(run: Run) -> None:
    """It is due weekly, at the turn of the month, and when the meters, the calendar or its settings change."""
    lake, settings = run.lake, run.settings
    if settings.long_term.months is None or lake.is_trial_run:
        return
    series = read_bills(lake).with_meters(run.meters)
    span, stored = (
        Span.after(run.issue_time, series.timezone, settings.long_term.months),
        lake.manifest(LONG_TERM_FORECASTS),
    )
    made_from = fingerprint(
        frame_digest(series[[*SERIES, *REGISTER_FIELDS, "labels"]]),
        lake.manifest(CALENDAR).content(),
        (str(span), settings.forecast.group_by, settings.forecast.covariates, settings.forecast.quantiles),
        (settings.donors.match_on, settings.seed),
        code_version(__name__),
    )
    page = Page(lake, LONG_TERM_PAGE)
    if stored.fingerprint == made_from and not run.request.retrain:
        is_recent = 0 * DAY <= run.issue_time - pd.Timestamp(stored.data_end) < REFIT_DAYS * DAY
        if is_recent and is_published(lake, stored.metadata["published"]) and page.exists:
            return
    log.info("Forecasting %d months from %s.", span.months, span.start)
    forecast = _forecast(run, (), span, with_hours=False)
    for note in forecast.notes:
        log.warning("%s", note)
    rows, parquet = LONG_TERM_FORECASTS.conform(forecast.periods), io.BytesIO()
    public = rows
    for name in further_names(forecast.periods):
        public = public.append_column(name, pa.array(forecast.periods[name]))
    pq.write_table(public, parquet)
    files = {f"{PATH}.parquet": parquet, f"{PATH}.csv": io.BytesIO(csv_bytes(public))}
    metadata = {"published": checksums_of(files), "notes": forecast.notes}
    parts = {WHOLE: lake.stage(LONG_TERM_FORECASTS, rows)}
    lake.commit(LONG_TERM_FORECASTS, parts, fingerprint=made_from, data_end=run.issue_time, metadata=metadata)
    for path, content in files.items():
        lake.publish(path, content)
    page.publish(long_term_page(forecast.periods, forecast.notes), made_from)


def months_manifest(lake: Lake, settings: Settings) -> Manifest:
    """The manifest of the forecast at whose time the hours of the months are issued."""
    published = lake.manifest(LONG_TERM_FORECASTS)
    return published if settings.long_term.months and published.data_end else lake.manifest(FORECASTS)


def long_term_hours(lake: Lake, months: int, meter_ids: Sequence[str], group_by: str | None) -> pd.DataFrame:
    """The hours of some meters, or of all, or of the groups by a column. It writes nothing.

    They are issued at the time of the published months, so that they add up to those. With none, it is the last run's.
    """
    settings = lake.read_settings()
    if (time := months_manifest(lake, settings).data_end) is None:
        raise LoadkinError(f"{lake.location()}: there is no forecast to export yet.\nIssue one with `loadkin run`.")
    settings = with_fields(settings, "forecast", group_by=() if group_by is None else (group_by,))
    run = Run(lake, settings, Request(as_of=pd.Timestamp(time)))
    series = read_bills(lake).with_meters(run.meters)
    require_meters(meter_ids, series, "--meters")
    span = Span.after(run.issue_time, series.timezone, months)
    forecast = _forecast(run, meter_ids, span, with_hours=True)
    rows = forecast.hours if group_by is None else forecast.group_hours
    rows = rows if group_by is None or rows.empty else rows[rows.group_by == group_by]
    if rows.empty:
        raise LoadkinError("\n".join(["There is nothing to export.", *forecast.notes]))
    for note in forecast.notes:
        log.warning("%s", note)
    rows = rows.merge(series[[*SERIES, "timezone"]]) if group_by is None else rows
    return rows.assign(issued_at=run.issue_time)


def _forecast(run: Run, meter_ids: Sequence[str], span: Span, *, with_hours: bool) -> LongTermForecast:
    dataset = replace(dataset_for_methods(run), shards=run.forecast_shards)
    bills, events = read_bills(run.lake), known_events(run)
    return forecast_months(dataset, meter_ids, bills, events, span, run.settings, run.workers, with_hours=with_hours)
