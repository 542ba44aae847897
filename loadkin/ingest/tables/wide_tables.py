"""Whether several columns of load are plainly a column a meter, and the question to ask if they are not."""

import re
from itertools import combinations

import numpy as np

from loadkin.ingest.source import OFFERED, OpenQuestionError, Source, listed
from loadkin.ingest.tables.dates import DAY
from loadkin.ingest.tables.directions import goes_with_export, paired
from loadkin.ingest.tables.heading import CARRIERS, Heading
from loadkin.ingest.tables.numbers import probe_numbers
from loadkin.ingest.tables.stamps import HOUR
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.tables.totals import is_called_total, is_sum_of, shape_of
from loadkin.ingest.tables.units import LIKELY_UNITS
from loadkin.ingest.vocabulary import HEADINGS, concepts_of

MAX_LISTED = 30
"""A table of more columns than this is one of meters, and a list of them helps nobody."""
MIN_PROBED_ROWS = 24
_MAX_VARIANTS = 6  # Among more regions than this, two may well be of a size.
_TWINS = 0.08  # A grid's forecast, or its load net of losses, lies this close to its load.
_PROBED_ROWS = 1000
_DARK = 0.005  # Of its peak, an inverter reads less than this at night, and hardly any building does.
_MIN_HOURS_OF_EACH = 5  # Of day and of night, in any season, short of the polar circles.
_MIN_SHARE_EACH_WAY = 0.1  # Fewer negative values are faults of a meter.
_MIN_SHARE_NAMED = 1 / 3  # Among names of buildings, an unknown word is one too.
_KINDS_OF_METER = ("place", "meter", "premises")
_MAINS = ((49.5, 50.5), (59.5, 60.5), (108, 130), (212, 253), (380, 420))  # Hertz and volts.
_MAINS_SPREAD = 0.025  # The grid is held this steady, and hardly any load is.


def ambiguity_of(loads: list[RawColumn], others: list[RawColumn], table: RawTable, source: Source) -> str | None:
    """Why these are not plainly a column a meter. `others` are the columns that are known not to be load."""
    headings = [column.heading for column in loads]
    if whole := next((column for column in loads if _may_be_the_whole(column, loads, table, source)), None):
        return f'"{whole.label[:60]}" names no meter, and the others may be parts of it'
    if any(map(_is_only_qualified, headings)):
        return "they seem to be measures of one load"
    if len({shape_of(column) for column in loads}) == 1 or len(loads) > MAX_LISTED:
        return None
    if holds_other_quantities(others) and not _are_alike(headings):
        return "the table holds other quantities too"
    if len(loads) <= _MAX_VARIANTS and headings[0].is_of_a_grid and _has_twins(loads, table, source):
        return "some are so alike that they seem to be measures of one load"
    silent = [column for column in loads if not column.heading.is_load]
    if sum(not column.heading.says("consumer") for column in silent) * 2 > len(loads) and any(
        heading.says("demand") for heading in headings
    ):
        return "only some say so"
    for column in silent:
        if kind := _looks_like(probe_numbers(column, table, source)):
            return f'"{column.label[:60]}" looks like {kind}'
    return None


def slight_ambiguity_of(loads: list[RawColumn], table: RawTable, timeline: Timeline, source: Source) -> str | None:
    """A shared unit does not make columns meters: generation, flows and forecasts have it too."""
    if len({shape_of(column) for column in loads}) == 1 or len(loads) > MAX_LISTED:
        return None
    unsure = [column for column in loads if not column.heading.says("demand", "import", "export")]
    if any(column.heading.says("demand") for column in loads) and any(
        column.heading.name and column.heading.says("generation", "network") for column in unsure
    ):
        return "only some say so"
    rows = np.flatnonzero(timeline.dated)
    if len(rows) < MIN_PROBED_ROWS or not unsure:
        return None
    rows = np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _PROBED_ROWS), replace=False))
    hours = timeline.local[rows] % DAY // HOUR
    for column in (column for column in unsure if not column.heading.says("generation")):
        values = probe_numbers(column, table, source, rows)
        if _follows_the_sun(values, hours):
            return f'"{column.label[:60]}" looks like solar generation'
        if min((values < 0).mean(), (values > 0).mean()) > _MIN_SHARE_EACH_WAY:
            return f'"{column.label[:60]}" runs both ways, as a flow or a battery does'
    varying = [column for column in loads if len(set(column.cells.sample)) > 2 and not is_called_total(column)]
    if len(loads) <= _MAX_VARIANTS and _has_twins(varying, table, source, unlike_titles=True):
        return "some are so alike that they seem to be measures of one load"
    return None


def are_plainly_meters(loads: list[RawColumn]) -> bool:
    """Whether the headings are many, are numbered, all say load, or name buildings and places."""
    if len({shape_of(column) for column in loads}) == 1 or len(loads) > MAX_LISTED:
        return True
    named = [column.heading for column in loads if column.heading.name]
    if all(heading.says("demand", "import", "export", *CARRIERS) for heading in named):
        return True
    return sum(map(_names_a_meter, named)) >= _MIN_SHARE_NAMED * len(named)


def _names_a_meter(heading: Heading) -> bool:
    is_known = any(HEADINGS[name].fullmatch(word) for word in heading.plain.split() for name in _KINDS_OF_METER)
    return is_known or heading.says("consumer") or bool(re.search(r"\d{3}", heading.name))


def which_columns(
    loads: list[RawColumn], ambiguity: str, lacks_unit: bool, source: Source, all_first: bool = False
) -> OpenQuestionError:
    def rank(column: RawColumn) -> tuple[bool, ...]:
        heading = column.heading
        return (
            not goes_with_export(column, loads),
            len(set(column.cells.sample)) == 1,
            not heading.says("demand", "total"),
            not heading.is_load,
            heading.direction in ("net", "generation"),
            bool(heading.name),
            heading.says("export"),
        )

    likeliest = sorted(loads, key=rank)
    exports = [c for c in loads if c.heading.direction == "export" and not c.heading.name and c is not likeliest[0]]
    labels = [column.label for column in loads]
    singles = [
        [each.label for each in paired([column, *exports[:1]], loads)]
        for column in likeliest[:OFFERED]
        if column not in exports
    ]
    offers = [labels, *singles] if all_first else [*singles, *[labels] * (len(labels) <= MAX_LISTED)]
    return source.question(
        f"several columns could be the load, and {ambiguity}: {listed([column.label for column in loads])}.\n"
        "Name the one that is, or all those that are meters of their own.",
        value_columns=tuple(offers),
        **({"unit": LIKELY_UNITS} if lacks_unit else {}),
    )


def _may_be_the_whole(column: RawColumn, loads: list[RawColumn], table: RawTable, source: Source) -> bool:
    """Says whether a column may be the whole of which the others are parts, as "Consumption" is beside "Oven".

    It says no if the others add up to it, since they are then the meters and nothing is lost.
    """
    heading = column.heading
    if heading.name or heading.carrier not in (None, "electricity") or heading.direction == "export":
        return False
    parts = [each for each in loads if each.heading.name and each.heading.carrier in (None, "electricity")]
    if not parts or not heading.says("total", "demand", "import", "amount", "electricity"):
        return False
    if heading.is_of_a_grid and not is_called_total(column):  # Its plants add up to it too.
        return True
    values = np.array([probe_numbers(each, table, source) for each in (column, *parts)])
    return not is_sum_of(values[0], values[1:], called_total=is_called_total(column))


def _is_only_qualified(heading: Heading) -> bool:
    """Says whether the heading only qualifies the word for load, as "Market demand" does, and so names no meter."""
    words = heading.name.split()
    return heading.says("demand") and bool(words) and all("qualifier" in concepts_of(word) for word in words)


def holds_other_quantities(others: list[RawColumn]) -> bool:
    """One solar column may stand among the meters of a campus. Several plants mark a grid."""
    plants = sum(column.heading.says("source") for column in others)
    return plants > 1 or any(column.heading.says("electrical", "network") for column in others)


def _are_alike(headings: list[Heading]) -> bool:
    """A grid gives plants and loads alike in MW, so there the unit is not enough."""
    return len({heading.unit for heading in headings}) == 1 and all(
        heading.says("demand", "import") if heading.is_of_a_grid else heading.is_load for heading in headings
    )


def _has_twins(columns: list[RawColumn], table: RawTable, source: Source, unlike_titles: bool = False) -> bool:
    """Says whether two columns nearly agree, as a load and its forecast do, or a gross and a net load."""
    probes = {column: probe_numbers(column, table, source) for column in columns}
    return len(table) >= MIN_PROBED_ROWS and any(
        np.isclose(probes[first], probes[other], rtol=_TWINS, atol=0).mean() > 0.9
        for first, other in combinations(columns, 2)
        if not unlike_titles or shape_of(first) != shape_of(other)
    )


def _follows_the_sun(values: np.ndarray, hours: np.ndarray) -> bool:
    """Says whether the values are near zero in the same hours of every night, and above it in those of every day."""
    known = ~np.isnan(values)
    sizes, hours = abs(values[known]), hours[known]
    lit = sizes > _DARK * sizes.max(initial=0)
    counts = np.bincount(hours)
    shares = np.bincount(hours, lit)[counts > 0] / counts[counts > 0]
    return bool(min((shares == 0).sum(), (shares > 0.9).sum()) >= _MIN_HOURS_OF_EACH)


def _looks_like(values: np.ndarray) -> str | None:
    values = values[~np.isnan(values)]
    if len(values) < MIN_PROBED_ROWS or not np.ptp(values):
        return None
    if np.isin(values, (0, 1)).all():
        return "a flag"
    steady = values.std() < _MAINS_SPREAD * values.mean()
    return "a voltage or a frequency" if steady and any(low < values.mean() < high for low, high in _MAINS) else None
