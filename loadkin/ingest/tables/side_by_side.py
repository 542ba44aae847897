"""Tables that stand side by side, each with stamps of its own, as the trend logs of a building are exported."""

import re
from dataclasses import replace
from itertools import pairwise, takewhile

import numpy as np

from loadkin.errors import RefusedFileError
from loadkin.ingest.limits import TooCoarseError
from loadkin.ingest.source import OFFERED, Findings, Source, listed
from loadkin.ingest.tables.dates import DAY
from loadkin.ingest.tables.roles import numeric_columns
from loadkin.ingest.tables.stamps import HOUR
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.tables.units import find_unit

_JITTER_SECONDS = 60  # A logger polls its points one after another.


def without_coarse_tables(table: RawTable, timeline: Timeline, source: Source) -> RawTable:
    """Leaves out daily or monthly totals that stand beside finer readings."""
    parts = _parts(table, timeline)
    if len(parts) == 1 or source.options.value_columns:
        return table
    coarse = [column for part in parts if _is_coarse(part, source) for column in part.columns]
    if len(coarse) in (0, len(table.columns)):
        return table
    for column in coarse:
        source.explain(column, "left out: its rows are more than an hour apart")
    source.assume(f"Left out the table from {coarse[0]} on, whose rows are more than an hour apart.")
    return table.with_columns(column for column in table.columns if column not in coarse)


def timeline_of(loads: list[RawColumn], table: RawTable, timeline: Timeline, source: Source) -> Timeline:
    """Returns the timeline of the table in which these columns stand. `timeline` is the best of the whole sheet."""
    parts = _parts(table, timeline)
    if len(parts) == 1:
        return timeline
    candidates = [
        (find_timeline(part, _on_trial(source)), part, part_loads)
        for part in parts
        if (part_loads := [column for column in part.columns if column in loads and column.cells.sample])
    ]
    groups: list[tuple[Timeline, RawTable, list[RawColumn]]] = []
    for stamps, part, part_loads in sorted(candidates, key=lambda each: -each[0].dated.sum()):
        if alike := next((columns for other, _, columns in groups if _agree(stamps, other)), None):
            alike += part_loads
        else:
            groups.append((stamps, part, part_loads))
    if len(groups) > 1:
        titles = listed([columns[0].label for *_, columns in groups])
        raise source.question(
            f"it holds tables side by side, and {titles} have different stamps.\n"
            "Save each table in its own file, or name the columns of the one to read.",
            value_columns=tuple([column.label for column in columns] for *_, columns in groups[:OFFERED]),
        )
    if not groups or _agree(groups[0][0], timeline):
        return timeline
    for column in timeline.columns:
        source.explain(column, "left out: it gives the time of other columns")
    stamps = find_timeline(groups[0][1], _without_time_column(source))
    return replace(stamps, columns=stamps.columns | timeline.columns)


def with_same_stamps(
    weather: dict[str, RawColumn], table: RawTable, timeline: Timeline, source: Source
) -> dict[str, RawColumn]:
    """The weather that was measured at the stamps of the load."""
    parts = _parts(table, timeline) if weather else []
    for part in parts if len(parts) > 1 else ():
        part_weather = [column for column in weather.values() if column in part.columns]
        if part_weather and (stamps := _stamps(part, source)) and not _agree(stamps, timeline):
            titles = listed([column.label for column in part_weather])
            source.assume(f"The weather is left out, since {titles} has stamps of its own. Save it in its own file.")
            return {}
    return weather


def _parts(table: RawTable, timeline: Timeline) -> list[RawTable]:
    """A table starts where, after some values, the heading of the first stamps comes again."""
    first = min(timeline.columns, key=lambda column: column.place)
    starts = [
        place
        for place, (before, column) in enumerate(pairwise(table.columns), 1)
        if column in timeline.columns and before not in timeline.columns
        if column is not first
        if any(_repeats(each, first) for each in takewhile(timeline.columns.__contains__, table.columns[place:]))
    ]
    last = next(column for column in reversed(table.columns) if column.cells.sample) if starts else None
    if last in timeline.columns and numeric_columns(table.columns[:1]) and table.columns[0] not in timeline.columns:
        # The values stand before their stamps.
        starts = [1 + max(at for at in range(start) if table.columns[at] in timeline.columns) for start in starts]
    return [table.with_columns(table.columns[start:end]) for start, end in pairwise([0, *starts, None])]


def _repeats(column: RawColumn, first: RawColumn) -> bool:
    """Says whether one heading repeats the other, as "Time.1" does "Time", or "Gym time" does "Library time"."""
    words, other = (re.findall(r"[^\W\d]+", find_unit(each.heading.plain)[1]) for each in (column, first))
    named = all(re.search(r"[^\W\d]", each.heading.name) for each in (column, first))
    return words == other or (named and words[-1] == other[-1])


def _stamps(part: RawTable, source: Source) -> Timeline | None:
    """Returns the part's timeline, or None if it has none. Asks and reports nothing."""
    try:
        return find_timeline(part, _on_trial(source))
    except RefusedFileError:
        return None


def _is_coarse(part: RawTable, source: Source) -> bool:
    try:
        timeline = find_timeline(part, _on_trial(source))
    except RefusedFileError as error:
        return isinstance(error, TooCoarseError)
    spacings = np.diff(np.unique(timeline.local[timeline.dated]))
    return bool(len(spacings) and spacings.min() >= DAY - HOUR)


def _on_trial(source: Source) -> Source:
    return replace(_without_time_column(source), findings=Findings())


def _without_time_column(source: Source) -> Source:
    """The setting names a column of only one of the tables."""
    return replace(source, options=source.options.model_copy(update={"time_column": None}))


def _agree(part_timeline: Timeline, other: Timeline) -> bool:
    """Says whether `other` has the same stamp, up to a logger's jitter, in every row that `part_timeline` dates."""
    return bool((abs(part_timeline.local - other.local)[part_timeline.dated] <= _JITTER_SECONDS).all())
