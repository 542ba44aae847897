"""Which columns of a table hold load, which name the meter, and which label the rows."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import AS_COVARIATE, OFFERED, Choices, Source, listed
from loadkin.ingest.tables.directions import with_partners
from loadkin.ingest.tables.heading import Heading, read_heading
from loadkin.ingest.tables.loads import find_loads
from loadkin.ingest.tables.numbers import MISSING, holds_numbers
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.tables.weather_columns import TEMPERATURE
from loadkin.ingest.vocabulary import HEADINGS

_SURE_METER_RANK = 2
_MAX_LABELS = 60
_FREE_TEXT = (
    r".*\b(status|quality|notes?|remarks?|comments?|description|omschrijving|name|address|method\w*|metodo)\b.*"
)
_CHANNEL_CODES = {"E": "import tariff", "B": "export tariff", "Q": "reactive", "K": "reactive"}


@dataclass(frozen=True)
class Roles:
    loads: list[RawColumn]
    meter: RawColumn | None
    labels: list[RawColumn]
    """The columns that give each row's direction, carrier or tariff."""
    units: list[RawColumn]
    factor: RawColumn | None

    def unit_column(self, load: RawColumn) -> RawColumn | None:
        """Returns the column that gives this load's unit. Of several, it is the next to its right."""
        return next((unit for unit in self.units if unit.place > load.place), self.units[-1] if self.units else None)


def find_roles(table: RawTable, timeline: Timeline, weather: list[RawColumn], source: Source) -> Roles:
    free = [column for column in table.columns if column not in timeline.columns and column not in weather]
    meter = _meter_column(table, free, timeline, source)
    free = [column for column in free if column is not meter]
    numeric = numeric_columns(free)
    worded = [column for column in free if column not in numeric and column.cells.sample]
    units = [column for column in worded if _holds_units(column)]
    labels = [column for column in worded if column not in units and _holds_labels(column)]
    if table.convention.name == "plain":  # Its other columns are the user's own, such as the type of a building.
        labels = [column for column in labels if column.heading.matches("carrier|direction")]
    factor = next((c for c in numeric if c.heading.matches(r"factor|multiplier|faktor|wandlerfaktor")), None)
    if named := source.options.value_columns:
        loads = [table.named(label, "value_columns", source) for label in named]
    else:
        units_by_rows = bool(units) or any(read_heading(text).unit for each in labels for text in each.cells.sample)
        loads = find_loads(
            table,
            numeric,
            timeline,
            source,
            by_rows=meter is not None,
            units_by_rows=units_by_rows,
            beside_weather=bool(weather),
        )
        # A column of load with no number in it is reported as such, not as missing.
        loads = loads or [column for column in worded if column.heading.unit and not column.heading.is_not_load][:1]
    loads = with_partners(loads, numeric, source)
    if loads and (ignored := [column for column in numeric if column not in loads and column is not factor]):
        source.assume(f"Not taken as load: {listed([column.label for column in ignored])}. {AS_COVARIATE}")
    for use, columns in (("unit", units), ("kind of row", labels), ("multiplier", [factor]), ("meter", [meter])):
        for column in filter(None, columns):
            source.explain(column, use)
    return Roles(loads, meter, labels, units, factor)


def numeric_columns(columns: list[RawColumn]) -> list[RawColumn]:
    return [column for column in columns if holds_numbers(column.cells) and not _is_id_or_code(column)]


def nothing_to_read(table: RawTable, timeline: Timeline, source: Source) -> RefusedFileError:
    numeric = numeric_columns([column for column in table.columns if column not in timeline.columns])
    if not numeric:
        return RefusedFileError(
            f"no column holds numbers: {listed([column.label for column in table.columns])}.\n"
            "Readings need a stamp and a value in each row, as in the columns meter_id, timestamp, kwh.\n"
            "A calendar needs the headings start, end and event."
        )
    possible = [column for column in numeric if not column.heading.says("weather", "ambient")]
    likeliest = sorted(possible, key=lambda column: not column.heading.is_load)[:OFFERED]
    warmest = min(numeric, key=lambda column: not column.heading.says("weather"))
    as_load: Choices = {"value_columns": tuple([column.label] for column in likeliest)}
    as_weather: Choices = {"weather_columns": ({TEMPERATURE: warmest.label},)}
    ambiguity = f"no heading says load or air temperature: {listed([column.label for column in numeric])}."
    ambiguity += f"\n{AS_COVARIATE}\nIf one holds load or air temperature all the same, name it."
    if not likeliest or (warmest.heading.says("weather") and not likeliest[0].heading.is_load):
        return source.refusal(ambiguity, ("If one is load", as_load) if likeliest else None, **as_weather)
    return source.refusal(ambiguity, ("If one is the air temperature", as_weather), **as_load)


def read_label(text: str, column: RawColumn) -> Heading:
    """A row's label. In a column of carriers, one that is not known is not load."""
    if code := re.fullmatch(r"([EBQK])(\d)", text):
        return read_heading(f"{_CHANNEL_CODES[code[1]]} {code[2]}")
    label = read_heading(text)
    of_carriers = column.heading.matches("carrier|commodity|fuel|medium|sparte")
    unknown = of_carriers and not re.match(MISSING, text)
    if label.name and not of_carriers and not label.says("gas"):  # A "heat pump" draws electricity.
        label = replace(label, concepts=label.concepts - {"heating", "cooling"})
    if (re.search(r"\b(water|wasser|irrigation)\b", label.plain) and not label.carrier) or (
        unknown and not label.carrier
    ):
        return replace(label, concepts=frozenset({"other"}))
    if (label.says("tariff") and not label.tariff) or column.heading.matches(r"tariff?|tarief"):
        return replace(label, tariff=label.plain)
    return label


def _meter_column(table: RawTable, free: list[RawColumn], timeline: Timeline, source: Source) -> RawColumn | None:
    if source.options.meter_column:
        return table.named(source.options.meter_column, "meter_column", source)
    ranked = sorted(
        ((rank, column) for column in free if (rank := column.heading.meter_rank) is not None and column.cells.sample),
        key=lambda each: each[0],
    )
    ranked = [(rank, column) for rank, column in ranked if rank == 0 or not _holds_measurements(column)]
    if not ranked or ranked[0][0] <= _SURE_METER_RANK:
        return ranked[0][1] if ranked else None
    # "ID" may number the rows, and "Name" may be the customer's: such a column must earn its place.
    rows = int(timeline.dated.sum())
    stamps = len(pd.unique(timeline.local[timeline.dated]))
    counts = {column: len(pd.unique(column.cells.distinct[0][timeline.dated])) for _, column in ranked}
    if rows > 1.5 * stamps:
        apart = [column for column, count in counts.items() if count > 1 and (count < rows or stamps == 1)]
        if apart:
            return max(apart, key=lambda column: min(counts[column], rows / stamps))
    personal = "location|standort" + ("" if table.convention.name == "nyiso" else "|name|(customer|client)( name)?")
    for column, count in counts.items():
        changes = np.count_nonzero(np.diff(column.cells.distinct[0][timeline.dated]))
        if changes < count <= max(rows / 2, 1) and not column.heading.matches(personal):
            return column
    return None


def _holds_measurements(column: RawColumn) -> bool:
    """Says whether the column holds decimals. In a wide table, a meter may happen to be called "House" or "Meter"."""
    sample = column.cells.sample
    return len(set(sample)) > 2 and sum(bool(re.fullmatch(r"-?\d{1,7}[.,]\d+", text)) for text in sample) * 3 > len(
        sample
    )


def _is_id_or_code(column: RawColumn) -> bool:
    heading = column.heading
    if heading.meter_rank == _SURE_METER_RANK + 1 and " " not in heading.plain and len(set(column.cells.sample)) > 2:
        return False  # "House" did not prove to name meters, so it is one.
    named = (
        heading.meter_rank is not None
        or heading.matches(HEADINGS["label"])
        or heading.matches(r".* (id|code\d?|number|no|nr)")
    )
    return named and not heading.unit and not _holds_measurements(column)


def _holds_units(column: RawColumn) -> bool:
    if column.heading.matches(HEADINGS["unit"]):
        return True
    labels = [read_heading(text) for text in set(column.cells.sample) if not re.match(MISSING, text)]
    return bool(labels) and all(
        len(label.plain) > 1 and label.unit and not label.concepts and not label.name for label in labels
    )


def _holds_labels(column: RawColumn) -> bool:
    if column.heading.matches(_FREE_TEXT) or len(set(column.cells.sample)) > _MAX_LABELS / 2:
        return False
    labels = [read_label(text, column) for text in set(column.cells.sample)]
    if column.heading.matches(HEADINGS["label"]):
        return True
    return (
        column.heading.meter_rank is None
        and all(label.direction or label.carrier or label.says("reactive") for label in labels)
        and not any(label.name for label in labels)
    )
