"""Which numeric columns hold load. None does until its heading, its unit or a setting says so."""

import re

import numpy as np

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import OFFERED, Source, listed
from loadkin.ingest.tables.heading import SELDOM_LOAD, Heading, read_heading
from loadkin.ingest.tables.numbers import probe_numbers, unit_in_cells
from loadkin.ingest.tables.preamble import labels_in, unit_in
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.tables.totals import is_called_total
from loadkin.ingest.tables.units import LIKELY_UNITS
from loadkin.ingest.tables.weather_columns import TEMPERATURE, TEMPERATURE_LETTERS
from loadkin.ingest.tables.wide_tables import (
    MAX_LISTED,
    MIN_PROBED_ROWS,
    ambiguity_of,
    are_plainly_meters,
    holds_other_quantities,
    slight_ambiguity_of,
    which_columns,
)
from loadkin.ingest.vocabulary import HEADINGS, concepts_of

_REASONS = {
    "money": "money",
    "reactive": "reactive or apparent power",
    "forecast": "a forecast",
    "electrical": "a voltage, current or frequency",
    "weather": "weather that is not used",
    "network": "a capacity, flow or loss",
    "ambient": "weather, or another quantity that is not used",
    "source": "generation",
    "generation": "generation",
    "calendar": "a part of the date or time",
}
_COUNTED_ROWS = 200


def find_loads(
    table: RawTable,
    numeric: list[RawColumn],
    timeline: Timeline,
    source: Source,
    *,
    by_rows: bool,
    units_by_rows: bool,
    beside_weather: bool,
) -> list[RawColumn]:
    """`by_rows` is whether a column names the meter, and `units_by_rows` whether one may give the unit."""
    if table.convention.column_a_meter:
        return [column for column in numeric if column.title]
    candidates = possible_loads(table, numeric, timeline, source, by_rows=by_rows)
    others = [column for column in numeric if column not in candidates]
    if not candidates:
        return _none_says_load(others)
    hints = [read_heading(source.sheet), *labels_in(table.preamble)]
    has_unit = bool(source.options.unit or table.convention.unit or units_by_rows or unit_in(table.preamble))
    has_unit |= any(hint.unit for hint in hints) or bool(source.options.carrier_units)
    if not (has_unit or beside_weather):
        _ask_if_weather(table, candidates, others, source)
    if beside_weather and any(column.heading.says("demand") for column in candidates):  # The rest are features.
        candidates = [column for column in candidates if column.heading.is_load]
    loads = _of_a_power_system(candidates, others) or _best_described(candidates, by_rows, has_unit)
    for column in set(numeric) - set(others) - set(loads):
        source.explain(column, f"left out: {_reason(column.heading, 'nothing says that it is load')}")
    if not source.read_before and (rivals := _passed_over(candidates, loads)):
        raise which_columns([*rivals, *loads], f"{rivals[0]} says so but has no unit", not has_unit, source)
    if len(loads) == 1:
        return loads
    lacks_unit = not has_unit and not any(
        column.heading.unit or read_heading(column.legend).unit or unit_in_cells(column) for column in loads
    )
    headings = [column.heading for column in loads]
    if by_rows or are_of_one_meter(headings):
        # Given a unit, columns that repeat one another are found by their values.
        if lacks_unit and len({(each.carrier, each.direction, each.tariff) for each in headings}) < len(loads):
            raise which_columns(loads, "none has a unit", lacks_unit, source)
    elif ambiguity := (firm := ambiguity_of(loads, others, table, source)) or slight_ambiguity_of(
        loads, table, timeline, source
    ):
        if lacks_unit or not source.read_before or (firm and _were_taken_for_load(others, loads)):
            raise which_columns(loads, ambiguity, lacks_unit, source)
        source.assume(f"Each column stays a meter, though {ambiguity}. To choose among them, set value_columns.")
    elif lacks_unit and len(loads) <= MAX_LISTED:
        raise which_columns(loads, "none has a unit", lacks_unit, source, all_first=True)
    elif not source.read_before and not are_plainly_meters(loads):
        raise which_columns(loads, "their headings do not show them to be meters", lacks_unit, source, all_first=True)
    return loads


def possible_loads(
    table: RawTable, numeric: list[RawColumn], timeline: Timeline, source: Source, *, by_rows: bool
) -> list[RawColumn]:
    """The columns that neither heading nor values show to be something else."""
    pool = _titled(table, [column for column in numeric if not column.heading.is_not_load], numeric)
    firm = [column.heading for column in pool if not _seldom_load(column.heading)]
    # Beside a column that is plainly the load, "Wind Street" is a quantity; among other names, it is a name.
    of_quantities = by_rows or any(heading.is_load and not heading.name for heading in firm)
    alone = len(pool) == len(firm) + 1 and not any(heading.says("demand") for heading in firm)
    kept = [
        column
        for column in pool
        if not _seldom_load(column.heading) or not (of_quantities or _is_a_quantity(column.heading, alone=alone))
    ]
    if source.read_before and not any(_is_a_plant(column.heading) for column in pool):
        kept = [column for column in pool if column in kept or _is_site_generation(column.heading)]
    for column in set(numeric) - set(kept):
        source.explain(column, f"left out: {_reason(column.heading, 'by its heading it is not load')}")
    if 1 < len(kept) <= MAX_LISTED:
        counters = [c for c in kept if not c.heading.is_load and _only_counts(c, table, timeline, source)]
        for column in counters if len(counters) < len(kept) else ():
            source.explain(column, "left out: it counts the rows or the time")
            kept.remove(column)
    return kept


def _ask_if_weather(table: RawTable, candidates: list[RawColumn], others: list[RawColumn], source: Source) -> None:
    """In a table that names stations or is half weather, an unknown column is likelier a temperature than load."""
    if source.options.weather_columns is not None or any(c.heading.is_load or unit_in_cells(c) for c in candidates):
        return
    station = table.find(HEADINGS["site"])
    known = sum(column.heading.says("weather", "ambient") for column in others)
    lettered = [column for column in candidates if column.heading.matches(TEMPERATURE_LETTERS)]
    if not (lettered or (station and station.heading.meter_rank is None) or known >= len(candidates)):
        return
    if any(column.heading.says("consumer") for column in candidates):
        return
    labels = [column.label for column in dict.fromkeys([*lettered, *candidates])][:OFFERED]
    raise source.question(
        f"it looks like weather, but no heading says air temperature or load: {listed(labels)}.",
        ("If one is load", {"value_columns": tuple([label] for label in labels), "unit": LIKELY_UNITS}),
        weather_columns=tuple({TEMPERATURE: label} for label in labels),
    )


def are_of_one_meter(headings: list[Heading]) -> bool:
    """Whether the columns differ in direction, carrier or tariff, as against in name."""
    kinds = {(each.carrier, each.direction, each.tariff, each.unit and each.unit.kind) for each in headings}
    described = all(each.direction or each.carrier or not each.name for each in headings)
    return len({each.name for each in headings}) == 1 or (described and len(kinds) == len(headings))


def _were_taken_for_load(others: list[RawColumn], loads: list[RawColumn]) -> bool:
    """Says whether the first release took plants, capacities or flows for meters.

    It left out voltages, and columns without a unit beside those with one.
    """
    bare = not any(column.heading.unit for column in loads)
    taken = [c for c in others if not c.heading.is_not_load and (c.heading.is_load or bare)]
    return holds_other_quantities(taken)


def _reason(heading: Heading, otherwise: str) -> str:
    return next((reason for concept, reason in _REASONS.items() if heading.says(concept)), otherwise)


def _titled(table: RawTable, pool: list[RawColumn], numeric: list[RawColumn]) -> list[RawColumn]:
    """Returns the titled columns. Under a header, a column without a title counts only if there is nothing else."""
    last = max((column for column in table.columns if column.title), key=lambda column: column.place, default=None)
    if last is None:
        return pool
    spill = next((column for column in numeric if column.place == last.place + 1), None)
    if spill and last.place and last in pool:
        codes, texts = spill.cells.distinct
        row = int(np.argmax(np.array([bool(text) for text in texts.to_pylist()])[codes]))
        raise RefusedFileError(
            f"row {table.row_number(row)} has more numbers than the header has titles. A decimal comma may have "
            "split a value in two.\nQuote such values, or save the file with semicolons between the cells."
        )
    return [column for column in pool if column.title] or [column for column in pool if column.place > 0][:1]


def _seldom_load(heading: Heading) -> bool:
    return heading.says("network") or (heading.says(*SELDOM_LOAD) and not heading.says("demand", "import", "export"))


def _is_site_generation(heading: Heading) -> bool:
    """Says whether the column is a site's generation, such as "Solar (kW)", which the first release read as export."""
    return heading.says("generation") and not heading.is_of_a_grid and not heading.says("network", "ambient")


def _is_a_plant(heading: Heading) -> bool:
    return heading.says("source") and not _is_site_generation(heading)


def _is_a_quantity(heading: Heading, *, alone: bool) -> bool:
    """Says whether the heading names a quantity, such as "Wind" or "Offshore wind".

    "Wind Street" is a meter's name. So is "Corn Exchange", if it is `alone` among other names.
    """
    meanings = [not concepts_of(word).isdisjoint(SELDOM_LOAD) for word in heading.name.split() if not word.isdigit()]
    return all(meanings) or not any(meanings) or (meanings[-1] and (not alone or heading.is_of_a_grid))


def _none_says_load(others: list[RawColumn]) -> list[RawColumn]:
    """A site's own generator is a meter that exports, and a lone "Energy flow" is load. A grid's plants are neither."""
    measured = [c for c in others if not c.heading.is_not_load and c.heading.is_load and not c.heading.says("ambient")]
    headings = [column.heading for column in measured]
    if all(heading.says("generation") and not heading.is_of_a_grid for heading in headings):
        return measured
    if len(measured) > 1 or (headings[0].says("source") and not headings[0].carrier):
        return []
    return measured if headings[0].says("amount", "demand") or not headings[0].is_of_a_grid else []


def _of_a_power_system(candidates: list[RawColumn], others: list[RawColumn]) -> list[RawColumn]:
    """Beside plants and flows, gas is a fuel, and imports and generation are not a meter's."""
    plants = {column.heading.name for column in others if column.heading.says("source") and column.heading.name}
    demands = [c for c in candidates if c.heading.says("demand") and not c.heading.name]
    if not demands:
        return []
    if len(plants) > 1 or (demands[0].heading.is_of_a_grid and any(_seldom_load(c.heading) for c in others)):
        return demands + [c for c in candidates if c.heading.says("demand") and c.heading.name]
    if demands[0].heading.is_of_a_grid and any(column.heading.says("generation") for column in candidates):
        return [column for column in candidates if not column.heading.says("generation", "total") or column in demands]
    return []


def _best_described(candidates: list[RawColumn], by_rows: bool, has_unit: bool) -> list[RawColumn]:
    """Beside a column that says it is load, one that says nothing is not, unless the table is one of many names."""
    known = [column for column in candidates if column.heading.is_load]
    unnamed = all(not column.heading.name for column in known)
    is_the_load = any(c.heading.says("demand", "import") and not is_called_total(c) for c in known)
    if known and (by_rows or (unnamed and (is_the_load or len(candidates) < 2 * len(known) + 2))):
        candidates = known
    with_unit = [column for column in candidates if column.heading.unit]
    if with_unit and (by_rows or not has_unit or len(candidates) < 2 * len(with_unit) + 2):
        return [column for column in candidates if column.heading.unit or (column.heading.direction and not by_rows)]
    return candidates


def _passed_over(candidates: list[RawColumn], loads: list[RawColumn]) -> list[RawColumn]:
    """A unit does not make "Chiller (kW)" the load in place of a bare "Load", nor "Transformer (kW)" for "Power"."""
    if not all(column.heading.name for column in loads):
        return []
    says_load = any(column.heading.says("demand", "import") for column in loads)
    bare = [column for column in candidates if not (column in loads or column.heading.name or column.heading.unit)]
    return [c for c in bare if c.heading.says("demand") or (c.heading.says("amount") and not says_load)]


def _only_counts(column: RawColumn, table: RawTable, timeline: Timeline, source: Source) -> bool:
    """Says whether the column counts rows or time, as a row number or the seconds since midnight do."""
    if len(table) < MIN_PROBED_ROWS or not all(re.fullmatch(r"\d+", text) for text in column.cells.sample):
        return False
    increments = np.diff(probe_numbers(column, table, source, np.arange(min(len(table), _COUNTED_ROWS))))
    seconds = np.diff(timeline.local[:_COUNTED_ROWS])
    return any((increments == increment).mean() > 0.9 for increment in (1, -1, seconds, seconds / 60))
