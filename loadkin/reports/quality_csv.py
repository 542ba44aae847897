"""The quality page's findings and its map, for a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from loadkin.reports.completeness import Completeness
from loadkin.reports.faults import FaultWords
from loadkin.reports.files import FileOutcome
from loadkin.reports.grid import ratio
from loadkin.reports.roster import texts
from loadkin.schemas.table import SERIES
from loadkin.text import csv_text

FINDING_COLUMNS = ("section", "subject", "carrier", "finding", "result", "start", "end", "detail", "action", "remedy")

Row = dict[str, Any]


def file_rows(files: Iterable[FileOutcome]) -> Iterator[Row]:
    for file in files:
        detail = " ".join([file.outcome, *file.assumptions])
        yield {"section": "file", "subject": file.path, "result": file.status, "detail": detail}


def expectation_rows(expectations: pd.DataFrame) -> Iterator[Row]:
    for one in expectations.itertuples():
        row = {"section": "expectation", "finding": one.name, "detail": one.description if one.passed else one.failure}
        if one.passed:
            yield row | {"result": "passed"}
        else:
            yield from (
                row | {"subject": name, "result": "failed", "remedy": one.remedy} for name in texts(one.failed_ids)
            )


def verdict_rows(roster: pd.DataFrame) -> Iterator[Row]:
    for one in roster.itertuples():
        row = {"section": "meter", "subject": one.meter_id, "carrier": one.carrier}
        yield row | {"result": one.status, "detail": " ".join(one.notes)}


def fault_rows(faults: pd.DataFrame, roster: pd.DataFrame, words: Mapping[str, FaultWords]) -> Iterator[Row]:
    for one, zone in zip(faults.itertuples(), roster.timezone.to_numpy()[faults.row], strict=True):
        said = words[one.kind]
        yield {
            "section": "fault",
            "subject": one.meter_id,
            "carrier": one.carrier,
            "finding": one.kind,
            "start": one.start.tz_convert(zone).isoformat(),
            "end": one.end.tz_convert(zone).isoformat(),
            "detail": said.meaning,
            "action": said.action,
            "remedy": said.remedy,
        }


def findings_csv(*sections: Iterable[Row]) -> bytes:
    rows = ([row.get(name, "") for name in FINDING_COLUMNS] for section in sections for row in section)
    return _csv(FINDING_COLUMNS, rows)


def completeness_csv(completeness: Completeness | None) -> bytes:
    """A column a local date, with the percentage of the hours due that have a reading."""
    if completeness is None:
        return _csv(SERIES, [])
    shares = 100 * (1 - ratio(completeness.missing, completeness.due))
    dates = (completeness.first_day + np.arange(shares.shape[1])).astype("datetime64[D]").astype(str)
    cells = [["" if math.isnan(share) else round(share) for share in own] for own in shares.tolist()]
    return _csv(
        [*SERIES, *dates],
        ([*key, *own] for key, own in zip(completeness.series[SERIES].to_numpy(), cells, strict=True)),
    )


def _csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")  # Without the byte order mark, Excel does not take it for UTF-8.
