"""From the API's frame of bills to rows of `bills`."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from loadkin.api.frames import flat_frame, warn_of_ignored
from loadkin.api.typed import FrameSource, reported
from loadkin.errors import ArgumentError
from loadkin.ingest.bills.checks import report_repeats, without_credits
from loadkin.ingest.tables.heading import CARRIERS
from loadkin.schemas.bills import BILLS
from loadkin.text import counted, some_names

_REQUIRED = ("meter_id", "start", "end", "kwh")


def bill_rows(bills: Any) -> pd.DataFrame:
    if bills is None or (isinstance(bills, pd.DataFrame) and bills.empty):
        return BILLS.empty_frame()
    frame = flat_frame(bills, "bills", {"unique_id": "meter_id"})
    if missing := [name for name in _REQUIRED if name not in frame]:
        raise ArgumentError(
            f"bills: it has no column {' or '.join(missing)}, only {some_names(frame.columns)}.\n"
            "Give meter_id, start, end and kwh, with the end included. For daily readings, start and end are the same."
        )
    warn_of_ignored("bills", set(frame) - set(BILLS.schema.names))
    if not is_numeric_dtype(kwh := frame.kwh.convert_dtypes()):
        raise ArgumentError(
            "bills: its column kwh holds text.\nConvert it to numbers, or read the file with loadkin.read."
        )
    estimated = frame.get("estimated", pd.Series(False, frame.index)).convert_dtypes()
    if not (is_bool_dtype(estimated) or estimated.dropna().isin([0, 1]).all()):
        raise ArgumentError("bills: its column estimated must hold True or False.")
    rows = pd.DataFrame(
        {
            "meter_id": frame.meter_id.convert_dtypes().astype("string").str.strip(),
            "carrier": frame.carrier.astype("string").str.lower().fillna("electricity")
            if "carrier" in frame
            else "electricity",
            "start": _dates(frame.start),
            "end": _dates(frame.end),
            "kwh": kwh.astype(float),
            "estimated": estimated.astype("boolean").fillna(False),
        }
    )
    with reported(FrameSource("bills")) as source:
        faults = {
            "with no meter, start, end or kwh": rows.isna().any(axis=1) | ~np.isfinite(rows.kwh),
            "whose end lies before its start": rows.end < rows.start,
            f"whose carrier is none of {', '.join(CARRIERS)}": ~rows.carrier.isin(CARRIERS),
        }
        for fault, faulty in faults.items():
            if faulty.any():
                source.assume(
                    f"Left out {counted(faulty.sum(), 'row')} {fault}: {some_names(rows.meter_id[faulty].fillna('?'))}."
                )
        rows = without_credits(rows[~pd.concat(faults, axis=1).any(axis=1)], source)
        report_repeats(rows, source)
    if rows.empty:
        raise ArgumentError("bills: none of its rows can be used.\nGive each a meter_id, a start, an end and its kwh.")
    return BILLS.conform(rows.assign(start=rows.start.dt.date, end=rows.end.dt.date)).to_pandas()


def _dates(column: pd.Series) -> pd.Series:
    """A time is taken for its date on its own clock. Text must be ISO 8601, since 03/04/2025 could be either day."""
    try:
        if is_numeric_dtype(column):
            raise ValueError
        return pd.to_datetime(column, format="ISO8601").dt.tz_localize(None).dt.normalize()
    except (ValueError, TypeError):
        raise ArgumentError(
            f"bills: its column {column.name} does not hold dates such as 2025-03-31.\n"
            "Convert it with pandas.to_datetime, or read the file with loadkin.read."
        ) from None
