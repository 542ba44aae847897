"""Faults in rows of `bills`, whether they came from a file or from a frame."""

import pandas as pd

from loadkin.ingest.source import Source
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.text import counted, day_text, some_names
from loadkin.times import DAY

PERIOD = [*SERIES, "start", "end"]


def without_credits(bills: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A negative bill that reverses another cancels it. Any other says nothing of what was used, and is left out."""
    credits = bills[bills.kwh < 0]
    if credits.empty:
        return bills
    keys = pd.MultiIndex.from_frame(bills[[*PERIOD, "kwh"]])
    is_reversed = keys.isin(pd.MultiIndex.from_frame(credits[PERIOD].assign(kwh=-credits.kwh))) & ~keys.duplicated()
    source.assume(f"Left out {counted(len(credits), 'negative bill')}, and {is_reversed.sum():,} that they reverse.")
    return bills[(bills.kwh >= 0) & ~is_reversed]


def report_repeats(bills: pd.DataFrame, source: Source) -> None:
    """Two actual bills for one period may be a correction, but also two rates that were meant to add up."""
    actual = bills[~bills.estimated.astype(bool)].drop_duplicates([*PERIOD, "kwh"])
    if len(repeats := actual[actual.duplicated(PERIOD)]):
        source.assume(
            f"For {counted(len(repeats), 'period')} of {some_names(repeats.meter_id)}, a later row is taken to "
            "correct an earlier one. If they are parts of one bill, add them up first."
        )


def gaps_and_overlaps(bills: pd.DataFrame) -> dict[SeriesKey, str]:
    """Describes each series' gaps and overlaps. A period that is billed again is a correction, not an overlap."""
    if bills.empty:
        return {}
    rows = bills.drop_duplicates(PERIOD).astype(dict.fromkeys(["start", "end"], "datetime64[s]")).sort_values(PERIOD)
    covered = rows.groupby(SERIES).end.cummax().groupby([rows.meter_id, rows.carrier]).shift()
    rows = rows.assign(
        after=covered + DAY,
        gap=((rows.start - covered) / DAY - 1).clip(lower=0),
        overlap=((covered.mask(rows.end < covered, rows.end) - rows.start) / DAY + 1).clip(lower=0),
    )
    faults = {}
    for (meter_id, carrier), faulty in rows[(rows.gap > 0) | (rows.overlap > 0)].groupby(SERIES):
        gaps, overlaps, sentences = faulty[faulty.gap > 0], faulty[faulty.overlap > 0], []
        if len(gaps):
            days = counted(int(gaps.gap.sum()), "day")
            sentences.append(f"Its bills leave out {days}, the first on {day_text(gaps.after.iloc[0])}.")
        if len(overlaps):
            sentences.append(
                f"Its bills overlap on {counted(int(overlaps.overlap.sum()), 'day')}, the first on "
                f"{day_text(overlaps.start.iloc[0])}. An actual bill counts before an estimate, and then the later one."
            )
        faults[str(meter_id), str(carrier)] = " ".join(sentences)
    return faults
