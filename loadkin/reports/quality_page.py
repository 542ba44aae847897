"""`reports/quality.html`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from loadkin.reports.completeness import Completeness
from loadkin.reports.faults import fault_words, read_faults
from loadkin.reports.files import read_files
from loadkin.reports.findings import Finding, Name, meter_name
from loadkin.reports.grid import Grid, clocks, commonest_zone, epoch_hour, packed_hours
from loadkin.reports.publishing import Content
from loadkin.reports.quality_csv import (
    completeness_csv,
    expectation_rows,
    fault_rows,
    file_rows,
    findings_csv,
    verdict_rows,
)
from loadkin.reports.roster import STATUSES, listed, read_roster, texts
from loadkin.run import Run
from loadkin.schemas.quality import EXPECTATIONS
from loadkin.schemas.source import METERS
from loadkin.text import counted, time_text
from loadkin.times import DAY

CSV_FILES = ("quality.csv", "completeness.csv")


def quality_page(run: Run) -> Content:
    files = read_files(run.lake)
    refused = [file for file in files if file.status == "refused"]
    context = {
        "refused": refused,
        "files": [file for file in files if file.status != "refused"],
        "verdicts": [],
        "failed": [],
        "met": [],
        "report": {"series": []},
        "lede": "No meter readings have been read yet.",
    }
    if not run.lake.manifest(METERS).rows:
        tables = (findings_csv(file_rows(files)), completeness_csv(None))
        return Content("quality.html", context, iter(()), dict(zip(CSV_FILES, tables, strict=True)))

    roster = _worst_first(read_roster(run))
    days = run.settings.quality.window_days
    grid = Grid(roster, run.issue_time - days * DAY, run.issue_time)
    kwh, measured, filled = grid.read_load(run.lake, "kwh", "measured_kwh", "filled")
    completeness = Completeness.of(grid, filled == 0)
    faults, words = read_faults(run.lake, roster, run.issue_time), fault_words(run.settings.quality)
    drawn: dict[int, list[tuple[str, int, int]]] = {}
    for fault in faults.itertuples():
        drawn.setdefault(fault.row, []).append((fault.kind, epoch_hour(fault.start), epoch_hour(fault.end)))
    expectations = run.lake.read(EXPECTATIONS)
    remedies = _remedies(expectations)

    def views() -> Iterator[dict[str, Any]]:
        for row, series in enumerate(roster.itertuples()):
            own = remedies.get(series.meter_id, []) if series.status != "fine" else []
            view: dict[str, Any] = {"notes": series.notes, "remedies": own, "faults": drawn.get(row, [])}
            if view["faults"]:
                read = np.where(np.isnan(measured[row]) & (filled[row] == 0), kwh[row], measured[row])
                # A filled stretch is drawn from the reading before it to the one after.
                touched = np.convolve(filled[row] == 1, np.ones(3), "same") > 0
                view["measured"] = packed_hours(grid.start, read)
                view["cleaned"] = packed_hours(grid.start, np.where(touched, kwh[row], np.nan))
            yield view

    roster["completeness_pct"] = roster.completeness_pct.mask(roster.status == "stale")
    counts = np.bincount(faults.row, minlength=len(roster))
    rows = listed(roster.assign(faults=counts, days=completeness.letters()), "completeness_pct", "faults", "days")
    statuses = roster.status.value_counts()
    meters, until = roster.meter_id.nunique(), time_text(run.issue_time.tz_convert(commonest_zone(roster)))
    context |= {
        "lede": f"{counted(len(files), 'file')}, and {counted(meters, 'meter')} over the {days} days to {until}.",
        "verdicts": [(STATUSES[name], int(statuses[name])) for name in reversed(STATUSES) if name in statuses],
        "failed": [_failure(one, roster) for one in expectations[~expectations.passed].itertuples()],
        "met": [Finding("good", description, "") for description in expectations.description[expectations.passed]],
        "report": {
            "series": rows,
            "first_day": completeness.first_day,
            "first_hour": epoch_hour(grid.start),
            "clocks": clocks(set(roster.timezone), min([grid.start, *faults.start.nsmallest(1)]), grid.end),
            "fault_words": {kind: asdict(said) for kind, said in words.items()},
        },
    }
    sections = (
        file_rows(files),
        expectation_rows(expectations),
        verdict_rows(roster),
        fault_rows(faults, roster, words),
    )
    tables = (findings_csv(*sections), completeness_csv(completeness))
    return Content("quality.html", context, views(), dict(zip(CSV_FILES, tables, strict=True)))


def _worst_first(roster: pd.DataFrame) -> pd.DataFrame:
    """Stale meters come after those with faults: their rows are empty, and there may be hundreds."""
    order = ["not_forecastable", "not_fit_to_donate", "warning", "stale", "unchecked", "fine"]
    ranked = roster.assign(trouble=roster.status.map(order.index))
    return ranked.sort_values(["trouble", "completeness_pct"], kind="stable", ignore_index=True)


def _failure(expectation: Any, roster: pd.DataFrame) -> Finding:
    ids, of_sites = texts(expectation.failed_ids), expectation.suite == "weather"
    # The result names meters, not carriers: a link opens the meter's series that is in most trouble.
    carriers = dict(zip(roster.meter_id[::-1], roster.carrier[::-1], strict=True))
    names = tuple(Name(name) if of_sites or name not in carriers else meter_name(name, carriers[name]) for name in ids)
    badge = counted(len(ids), "site" if of_sites else "meter")
    return Finding("warn", expectation.failure, expectation.remedy, names, badge)


def _remedies(expectations: pd.DataFrame) -> dict[str, list[str]]:
    failures = expectations[expectations.suite != "weather"].explode("failed_ids")
    return dict(failures.drop_duplicates(["failed_ids", "remedy"]).groupby("failed_ids").remedy.agg(list))
