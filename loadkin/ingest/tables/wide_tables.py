"""Whether several columns of load are plainly a column a meter, and the question to ask if they are not."""

from itertools import combinations

import numpy as np

from loadkin.ingest.source import OFFERED, OpenQuestionError, Source, listed
from loadkin.ingest.tables.heading import Heading
from loadkin.ingest.tables.numbers import probe_numbers
from loadkin.ingest.tables.table import Column, Table
from loadkin.ingest.tables.totals import is_called_total, is_sum_of, shape_of
from loadkin.ingest.tables.units import LIKELY_UNITS
from loadkin.ingest.vocabulary import concepts_of

MAX_LISTED = 30
"""A table of more columns than this is one of meters, and a list of them helps nobody."""
MIN_PROBED_ROWS = 24
_MAX_VARIANTS = 6  # Among more regions than this, two may well be of a size.
_TWINS = 0.08  # A grid's forecast, or its load net of losses, lies this close to its load.
_MAINS = ((49.5, 50.5), (59.5, 60.5), (108, 130), (212, 253), (380, 420))  # Hertz and volts.
_MAINS_SPREAD = 0.025  # The grid is held this steady, and hardly any load is.


def doubt_about(loads: list[Column], others: list[Column], table: Table, source: Source) -> str | None:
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


def which_columns(
    loads: list[Column], doubt: str, lacks_unit: bool, source: Source, all_first: bool = False
) -> OpenQuestionError:
    def rank(column: Column) -> tuple[bool, ...]:
        heading = column.heading
        return not heading.says("demand", "total"), not heading.is_load, bool(heading.name), heading.says("export")

    likeliest = sorted(loads, key=rank)
    exports = [
        c.label for c in loads if c.heading.direction == "export" and not c.heading.name and c is not likeliest[0]
    ]
    labels = [column.label for column in loads]
    singles = [[column.label, *exports[:1]] for column in likeliest[:OFFERED] if column.label not in exports]
    offers = [labels, *singles] if all_first else [*singles, *[labels] * (len(labels) <= MAX_LISTED)]
    return source.question(
        f"several columns could be the load, and {doubt}: {listed([column.label for column in loads])}.\n"
        "Name the one that is, or all those that are meters of their own.",
        value_columns=tuple(offers),
        **({"unit": LIKELY_UNITS} if lacks_unit else {}),
    )


def _may_be_the_whole(column: Column, loads: list[Column], table: Table, source: Source) -> bool:
    """As "Consumption" beside "Oven". If the others add up to it, they are the meters and nothing is lost."""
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
    """As "Market demand" is."""
    words = heading.name.split()
    return heading.says("demand") and bool(words) and all("qualifier" in concepts_of(word) for word in words)


def holds_other_quantities(others: list[Column]) -> bool:
    """One solar column may stand among the meters of a campus. Several plants mark a grid."""
    plants = sum(column.heading.says("source") for column in others)
    return plants > 1 or any(column.heading.says("electrical", "network") for column in others)


def _are_alike(headings: list[Heading]) -> bool:
    """A grid gives plants and loads alike in MW, so there the unit is not enough."""
    return len({heading.unit for heading in headings}) == 1 and all(
        heading.says("demand", "import") if heading.is_of_a_grid else heading.is_load for heading in headings
    )


def _has_twins(columns: list[Column], table: Table, source: Source) -> bool:
    """As a load and its forecast are, or the gross and the net, under headings that are not known."""
    probes = [probe_numbers(column, table, source) for column in columns]
    return len(table) >= MIN_PROBED_ROWS and any(
        np.isclose(one, other, rtol=_TWINS, atol=0).mean() > 0.9 for one, other in combinations(probes, 2)
    )


def _looks_like(values: np.ndarray) -> str | None:
    values = values[~np.isnan(values)]
    if len(values) < MIN_PROBED_ROWS or not np.ptp(values):
        return None
    if np.isin(values, (0, 1)).all():
        return "a flag"
    steady = values.std() < _MAINS_SPREAD * values.mean()
    return "a voltage or a frequency" if steady and any(low < values.mean() < high for low, high in _MAINS) else None
