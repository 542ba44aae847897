"""The missing readings that a series is warned of. Older ones are only listed, as they hardly sway its forecast."""

import pandas as pd

from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.text import day_text
from loadkin.times import DAY, HOUR

COMPLETE_PCT, LONG_GAP_HOURS = 95, 24
_WARNED_FOR = 7 * DAY  # A forecast leans most on the last week.


def gap_texts(series: pd.DataFrame, faults: pd.DataFrame, issue_time: pd.Timestamp) -> dict[str, dict[SeriesKey, str]]:
    """Returns the sentences about a long gap, and about too many missing hours, for the series that get one."""
    if faults.empty:
        return {}
    since = (issue_time - _WARNED_FOR).ceil("D")
    gaps = faults[faults.kind.isin(["gap", "filled"]) & (faults.end > since)]
    completeness = dict(zip(keys_of(series), series.completeness_pct, strict=True))
    long, incomplete, missing = {}, {}, dict.fromkeys(completeness, 0 * HOUR)
    for key, start, end in zip(keys_of(gaps), gaps.start, gaps.end, strict=True):
        ending = f" If there is no more of this, the warning ends by {day_text((end + _WARNED_FOR).ceil('D'))}."
        missing[key] += end - max(start, since)
        if end - start > LONG_GAP_HOURS * HOUR:
            long[key] = f"It has a gap of {(end - start) // HOUR} hours." + ending
        if max(completeness[key], 100 * (1 - missing[key] / _WARNED_FOR)) < COMPLETE_PCT:
            incomplete[key] = f"Only {completeness[key]:.1f}% of its recent hours have a reading." + ending
    return {"gap_text": long, "incomplete_text": incomplete}
