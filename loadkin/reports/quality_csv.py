"""The quality page's findings and its map, for a spreadsheet."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from loadkin.reports.completeness import Completeness
from loadkin.reports.faults import FaultWords
from loadkin.reports.files import FileOutcome
from loadkin.reports.grid import ratio
from loadkin.reports.roster import texts
from loadkin.schemas.table import SERIES, keys_of
from loadkin.text import csv_text

FINDING_COLUMNS = ("section", "subject", "carrier", "finding", "result", "start", "end", "detail", "action", "remedy")

Row = dict[str, Any]


def file_rows(files: Iterable[FileOutcome]) -> Iterator[Row]:
    for file in files:
        detail = " ".join([file.outcome, *file.assumptions])
        yield {"section": "file", "subject": file.path, "result": file.status, "detail": detail}


def expectation_rows(expectations: pd.DataFrame) -> Iterator[Row]:
    for expectation in expectations.itertuples():
        row = {
            "section": "expectation",
            "finding": expectation.name,
            "detail": expectation.description if expectation.passed else expectation.failure,
        }
        if expectation.passed:
            yield row | {"result": "passed"}
        else:
            yield from (
                row | {"subject": name, "result": "failed", "remedy": expectation.remedy}
                for name in texts(expectation.failed_ids)
            )


def verdict_lines(roster: pd.DataFrame) -> list[str]:
    series = roster[[*SERIES, "status", "notes"]].itertuples()
    return _finding_lines(
        {"section": "meter", "subject": row.meter_id, "carrier": row.carrier}
        | {"result": row.status, "detail": " ".join(row.notes)}
        for row in series
    )


def fault_lines(faults: pd.DataFrame, roster: pd.DataFrame, words: Mapping[str, FaultWords]) -> list[str]:
    """Returns, for each series of the roster, the lines of all its faults."""
    zones, lines = roster.timezone.tolist(), [""] * len(roster)
    rows = (_fault_row(fault, zones[fault.row], words[fault.kind]) for fault in faults.itertuples())
    for row, line in zip(faults.row.tolist(), _finding_lines(rows), strict=True):
        lines[row] += line
    return lines


def completeness_lines(completeness: Completeness) -> list[str]:
    """Lists, for each local date, the percentage of the hours due that have a reading."""
    shares = 100 * (1 - ratio(completeness.missing, completeness.due))
    cells = [["" if math.isnan(share) else round(share) for share in series_days] for series_days in shares.tolist()]
    return _lines([*key, *series_days] for key, series_days in zip(keys_of(completeness.series), cells, strict=True))


def findings_csv(rows: Iterable[Row], lines: Iterable[str] = ()) -> bytes:
    return _file([*_lines([FINDING_COLUMNS]), *_finding_lines(rows), *lines])


def completeness_csv(days: range = range(0), lines: Iterable[str] = ()) -> bytes:
    dates = np.array(days, int).astype("datetime64[D]").astype(str)
    return _file([*_lines([[*SERIES, *dates]]), *lines])


def _fault_row(fault: Any, zone: str, said: FaultWords) -> Row:
    return {
        "section": "fault",
        "subject": fault.meter_id,
        "carrier": fault.carrier,
        "finding": fault.kind,
        "start": fault.start.tz_convert(zone).isoformat(),
        "end": fault.end.tz_convert(zone).isoformat(),
        "detail": said.meaning,
        "action": said.action,
        "remedy": said.remedy,
    }


def _finding_lines(rows: Iterable[Row]) -> list[str]:
    return _lines([row.get(name, "") for name in FINDING_COLUMNS] for row in rows)


def _lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append))  # It writes each row in one call.
    writer.writerows([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return lines


def _file(lines: Iterable[str]) -> bytes:
    return "".join(lines).encode("utf-8-sig")  # Without the byte order mark, Excel does not take it for UTF-8.
