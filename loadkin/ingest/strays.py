"""Readings that lie far from the rest of their series, as a mistyped year or a logger's row of 1970 does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.ingest.spans import BREAK, joined_spans
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.text import day_text, some_names
from loadkin.times import DAY, HOUR, LATE_AFTER_DAYS, MIN_HISTORY_HOURS

_FAR = 7 * DAY
# To count, a group must last a day, and this share of the gap that parts it from the rest. Across a year's gap an
# earlier group needs 12 days, as little is lost with it. A later one needs 29 hours, as the meter may have resumed.
_EARLIER_SHARE, _LATER_SHARE = 1 / 30, 1 / 300
_LONGEST_MISDATED = 93 * DAY  # A quarter's file. A whole year's would fill any year that is missing.


@dataclass(frozen=True)
class _ReadingGroup:
    """Readings with no gap longer than `_FAR`."""

    start: pd.Timestamp
    end: pd.Timestamp
    covered: pd.Timedelta


def without_strays(spans: pd.DataFrame) -> tuple[pd.DataFrame, dict[SeriesKey, str]]:
    """Returns these rows of `series_spans` without the strays, and a warning for each series that has any.

    Only a series' ends can be stray. What lies in a gap between them moves neither its history nor the issue time.
    """
    if len(set(keys_of(spans))) == len(spans):
        return spans, {}
    spans = spans.reset_index(drop=True)
    unbroken = joined_spans(spans, BREAK)
    groups = joined_spans(unbroken.assign(covered=unbroken.last_reading_end - unbroken.first_reading_at), _FAR)
    scattered = groups.duplicated(SERIES, keep=False)
    if not scattered.any():
        return spans, {}
    breaks = unbroken.groupby(SERIES).indices
    series_groups, bounds = {}, {}
    for key, rows in groups[scattered].groupby(SERIES):
        series_groups[key] = [_ReadingGroup(*row) for row in rows.drop(columns=SERIES).itertuples(index=False)]
        bounds[key] = _bounds(series_groups[key], unbroken.iloc[breaks[key]])
    newest = max([*groups.last_reading_end[~scattered].nlargest(1), *(end for _, end in bounds.values())])

    kept, warnings, rows_of = np.ones(len(spans), bool), {}, spans.groupby(SERIES).indices
    for key, (start, end) in bounds.items():
        for group in series_groups[key]:
            if group.start <= newest <= group.end + LATE_AFTER_DAYS * DAY:  # It has resumed, just as others report.
                end = max(end, group.end)
        kept[rows_of[key]] = spans.first_reading_at.iloc[rows_of[key]].between(start, end, "left")
        if strays := [group for group in series_groups[key] if not start <= group.start < end]:
            warnings[key] = _warning(strays, resumed=strays[-1].start >= end)
    return spans[kept], warnings


def _bounds(groups: list[_ReadingGroup], unbroken: pd.DataFrame) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Returns the start and end of a series: its largest group, extended to each group that is long enough to count."""
    main = max(reversed(groups), key=lambda group: group.covered)
    place, start, end = groups.index(main), main.start, main.end

    def counts(group: _ReadingGroup, needed: pd.Timedelta) -> bool:
        long_enough = group.covered >= min(max(needed, MIN_HISTORY_HOURS * HOUR), main.covered)
        return long_enough and not _fills_a_gap(group, unbroken)

    for group in reversed(groups[:place]):
        if counts(group, (start - group.end) * _EARLIER_SHARE):
            start = group.start
    for group in groups[place + 1 :]:
        if counts(group, (group.start - end) * _LATER_SHARE):
            end = group.end
    return start, end


def _fills_a_gap(group: _ReadingGroup, unbroken: pd.DataFrame) -> bool:
    """Says whether the group, moved by whole years, fits a gap in the series. Summer time may move it by an hour."""
    gaps = zip(unbroken.last_reading_end[:-1], unbroken.first_reading_at[1:], strict=True)
    return group.covered <= _LONGEST_MISDATED and any(
        abs(group.start + pd.DateOffset(years=round((start - group.start) / (365.25 * DAY))) - start) <= HOUR
        for start, end in gaps
        if abs((end - start) - (group.end - group.start)) <= HOUR
    )


def _warning(strays: list[_ReadingGroup], resumed: bool) -> str:
    days = [
        dict.fromkeys(day_text(time) for time in (stray.start, stray.end - pd.Timedelta(1, "us"))) for stray in strays
    ]
    return (
        f"Its readings of {some_names(' to '.join(span) for span in days)} lie far from its others, "
        "and are quarantined. Check their stamps."
        f"{' If the meter has resumed, they count once more have come.' * resumed}"
    )
