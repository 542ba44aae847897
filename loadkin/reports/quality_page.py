"""`reports/quality.html`."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.workers import threaded
from loadkin.reports.completeness import days_touched
from loadkin.reports.faults import fault_words, read_faults
from loadkin.reports.files import read_files
from loadkin.reports.findings import Finding, Name, command, meter_name
from loadkin.reports.grid import Grid, clocks, commonest_zone, epoch_hour
from loadkin.reports.publishing import Content, Page, fits_inline
from loadkin.reports.quality_csv import (
    completeness_csv,
    expectation_rows,
    file_rows,
    findings_csv,
)
from loadkin.reports.quality_views import QualityViews
from loadkin.reports.roster import STATUSES, listed, read_roster, texts
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, EXPECTATIONS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES, keys_of
from loadkin.shards import split_rows
from loadkin.text import counted, time_text
from loadkin.times import DAY

CSV_FILES = ("quality.csv", "completeness.csv")


def quality_page(run: Run, page: Page) -> Content:
    files = read_files(run.lake)
    refused = [file for file in files if file.status == "refused"]
    context = {
        "refused": refused,
        "files": [file for file in files if file.status != "refused"],
        "run_command": command(run.lake, "run"),
        "verdicts": [],
        "failed": [],
        "met": [],
        "report": {"series": []},
        "lede": "No meter readings have been read yet.",
    }
    if not run.lake.manifest(METERS).rows:
        tables = (findings_csv(file_rows(files)), completeness_csv())
        return Content("quality.html", context, (), dict(zip(CSV_FILES, tables, strict=True)))

    roster = _worst_first(read_roster(run))
    days = run.settings.quality.window_days
    grid = Grid(roster, run.issue_time - days * DAY, run.issue_time)
    faults, words = read_faults(run.lake, roster, run.issue_time), fault_words(run.settings.quality)
    expectations, load, dates = run.lake.read(EXPECTATIONS), run.lake.snapshot(CLEAN_LOAD), days_touched(grid)
    work = QualityViews(
        page, fits_inline(len(roster)), load, grid.start, grid.end, dates, words, _remedies(expectations)
    )
    shown = roster[[*SERIES, "timezone", "hour_offset_minutes", "first_reading_at", "status", "notes"]]
    shards = zip(run.shards, *(split_rows(rows, run.shards) for rows in (shown, faults)), strict=True)
    views, columns = zip(*threaded(run.workers).map(work, shards), strict=True)
    roster = roster.join(pd.concat(columns)).assign(faults=np.bincount(faults.row, minlength=len(roster)))
    roster["completeness_pct"] = roster.completeness_pct.mask(roster.status == "stale")
    rows = listed(roster, "completeness_pct", "faults", "days")
    statuses = roster.status.value_counts()
    meters, until = roster.meter_id.nunique(), time_text(run.issue_time.tz_convert(commonest_zone(roster)))
    context |= {
        "lede": f"{counted(len(files), 'file')}, and {counted(meters, 'meter')} over the {days} days to {until}.",
        "verdicts": [(STATUSES[name], int(statuses[name])) for name in reversed(STATUSES) if name in statuses],
        "failed": [_failure(expectation, roster) for expectation in expectations[~expectations.passed].itertuples()],
        "met": [Finding("good", description, "") for description in expectations.description[expectations.passed]],
        "report": {
            "series": rows,
            "first_day": dates.start,
            "first_hour": epoch_hour(grid.start),
            "clocks": clocks(set(roster.timezone.unique()), min([grid.start, *faults.start.nsmallest(1)]), grid.end),
            "fault_words": {kind: asdict(said) for kind, said in words.items()},
        },
    }
    lines = [*roster.verdict_line.tolist(), *roster.fault_lines.tolist()]
    tables = (
        findings_csv([*file_rows(files), *expectation_rows(expectations)], lines),
        completeness_csv(dates, roster.completeness_line.tolist()),
    )
    return Content("quality.html", context, views, dict(zip(CSV_FILES, tables, strict=True)))


def _worst_first(roster: pd.DataFrame) -> pd.DataFrame:
    """Stale meters come after those with faults: their rows are empty, and there may be hundreds."""
    order = ["not_forecastable", "not_fit_to_donate", "warning", "stale", "unchecked", "fine"]
    ranked = roster.assign(trouble=roster.status.map(order.index))
    return ranked.sort_values(["trouble", "completeness_pct"], kind="stable", ignore_index=True)


def _failure(expectation: Any, roster: pd.DataFrame) -> Finding:
    ids, of_sites = texts(expectation.failed_ids), expectation.suite == "weather"
    # The result names meters, not carriers: a link opens the meter's series that is in most trouble.
    carriers = dict(keys_of(roster)[::-1])
    names = tuple(Name(name) if of_sites or name not in carriers else meter_name(name, carriers[name]) for name in ids)
    badge = counted(len(ids), "site" if of_sites else "meter")
    return Finding("warn", expectation.failure, expectation.remedy, names, badge)


def _remedies(expectations: pd.DataFrame) -> dict[str, list[str]]:
    failures = expectations[expectations.suite != "weather"].explode("failed_ids")
    remedies: dict[str, list[str]] = {}
    for meter_id, remedy in failures[["failed_ids", "remedy"]].dropna().drop_duplicates().to_numpy():
        remedies.setdefault(meter_id, []).append(remedy)
    return remedies
