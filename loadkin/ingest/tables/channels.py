"""What each column and each kind of row measures: whose meter, which carrier and direction, in what unit."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.ingest.source import Choices, Source
from loadkin.ingest.tables.heading import NEVER_LOAD, Heading, read_heading
from loadkin.ingest.tables.loads import are_of_one_meter
from loadkin.ingest.tables.numbers import unit_in_cells
from loadkin.ingest.tables.preamble import bare_id, labels_in, meter_in, unit_in
from loadkin.ingest.tables.roles import Roles, read_label
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.totals import total_columns
from loadkin.ingest.tables.units import LIKELY_UNITS, UNITS, Unit
from loadkin.ingest.tables.weather_columns import TEMPERATURE


@dataclass(frozen=True)
class RowKind:
    """Rows that share a meter and their labels."""

    meter: str | None
    labels: dict[RawColumn, str]


@dataclass(frozen=True)
class Channel:
    """The values of one column in one kind of row."""

    column: RawColumn
    kind: int
    meter: str
    carrier: str
    """Empty if nothing names it, until `with_carriers_and_units` has settled it."""
    direction: str
    """The direction as written, so also `net`, `generation` or `supplied`; empty if nothing says."""
    unit: Unit | None
    tariff: str
    running: bool
    """Whether a heading calls it a running total."""

    @property
    def kwh_factor(self) -> float:
        return self.unit.factor if self.unit else 1.0


def row_kinds(roles: Roles, rows: int) -> tuple[np.ndarray, list[RowKind]]:
    columns = [*filter(None, [roles.meter]), *roles.labels, *roles.units]
    codes = np.zeros(rows, np.int32)
    texts: list[tuple[str, ...]] = [()]
    for column in columns:
        row_codes, distinct = column.cells.distinct
        names = [bare_id(text) for text in distinct.to_pylist()]
        merged, names = pd.factorize(np.array(names, object))
        combined = codes.astype(np.int32 if len(texts) * len(names) < 2**31 else np.int64) * len(names)
        pair_codes, pairs = pd.factorize(combined + merged.astype(np.int32)[row_codes])
        codes, texts = (
            pair_codes.astype(np.int32),
            [(*texts[pair // len(names)], names[pair % len(names)]) for pair in pairs],
        )
    cells = [dict(zip(columns, each, strict=True)) for each in texts]
    return codes, [RowKind(each.pop(roles.meter) if roles.meter else None, each) for each in cells]


def column_meters(
    table: RawTable, roles: Roles, values: dict[RawColumn, np.ndarray], source: Source
) -> dict[RawColumn, str]:
    """The meter of each column that is kept; empty where the rows name it."""
    if roles.meter:
        return dict.fromkeys(values, "")
    headings = {column: column.heading for column in values}
    # A meter that has no values this month still shows that the columns are meters.
    units = {each.unit for each in headings.values() if each.name}
    idle = [c.heading for c in table.columns if c.heading.unit in units - {None} and not c.cells.sample]
    if are_of_one_meter([*headings.values(), *idle]) or (len(values) > 1 and are_of_one_meter([*headings.values()])):
        only = next(iter(headings.values()))
        is_name = len(values) == 1 and only.name and not only.is_load and re.search(r"\w[_\d]", only.text)
        return dict.fromkeys(values, _only_meter(table, source, only.text if is_name else None))
    totals = total_columns(values, source)
    names = {column: _name_in(column, headings) for column in values if column not in totals}
    return {column: name or _only_meter(table, source, None) for column, name in names.items()}


def empty_column_meters(table: RawTable, meters: dict[RawColumn, str]) -> set[str]:
    """Returns the meters of the empty columns that are headed like the other meters. A column "Notes" is not one."""
    forms = {re.sub(r"\d+", "0", column.title) for column in meters} if len(set(meters.values())) > 1 else set()
    empty = [column for column in table.columns if column not in meters and re.sub(r"\d+", "0", column.title) in forms]
    empty = [column for column in empty if not any(column.cells.distinct[1].to_pylist())]
    headings = {column: column.heading for column in (*meters, *empty)}
    return {_name_in(column, headings) for column in empty} - {""}


def describe(
    table: RawTable, roles: Roles, column: RawColumn, kind: int, row: RowKind, meter: str, source: Source
) -> Channel | None:
    """Returns the channel, or None where the rows' labels say that they are not load."""
    unit_column = roles.unit_column(column)
    labels = [read_label(text, at) for at, text in row.labels.items() if at in roles.labels or at is unit_column]
    if refused := next((label for label in labels if _is_other_quantity(label)), None):
        source.assume(f'Rows marked "{refused.text[:60]}" are not load, and are left out.')
        return None
    column_heading = column.heading
    if (
        column_heading.name
        and not column_heading.unit
        and not roles.meter
        and len(roles.loads) > 1
        and len(column_heading.name) > 3
    ):
        # "Gas Works" may well be an electricity meter, but "Library gas" is not.
        ends_in_gas = (
            read_heading(column_heading.plain.rpartition(" ")[2]).says("gas") and not table.convention.column_a_meter
        )
        column_heading = replace(
            column_heading, concepts=column_heading.concepts & {"export", "import", *["gas"] * ends_in_gas}
        )
    sheet = [label for label in [read_heading(source.sheet)] if not label.name]
    hints = [*labels, column_heading, *sheet, *labels_in(table.preamble)]
    options, convention = source.options, table.convention
    unit = next((hint.unit for hint in hints if hint.unit), None)
    unit = unit or unit_in(table.preamble) or read_heading(column.legend).unit
    if not (unit or options.unit or options.carrier_units) and unit_column and len(text := row.labels[unit_column]) > 1:
        source.assume(f'Rows in "{text[:40]}" are left out, as that is no known unit of load.')
        return None
    named = next((hint.carrier for hint in hints if hint.carrier), None)
    carrier = options.carrier or named or convention.carrier or ""
    directions = [hint.direction for hint in hints if hint.direction]
    direction = next((way for way in directions if way != "import"), directions[0] if directions else "")
    return Channel(
        column,
        kind,
        options.meter_id or meter,
        carrier,
        direction or convention.direction or "",
        unit,
        " ".join(hint.tariff for hint in (*labels, column_heading) if hint.tariff),
        any(hint.says("running") for hint in hints),
    )


def with_unit(channel: Channel, table: RawTable, source: Source) -> Channel | None:
    """Fills in a unit that the heading lacks. Returns None for gas that cannot be turned into kWh."""
    written = None if source.options.unit else unit_in_cells(channel.column)
    unit = channel.unit or written
    if unit and unit.is_partial and (unit.kind != "volume" or source.options.kwh_per_m3):
        raise source.question(
            f"the unit of {channel.column} is understood only in part, as {unit.name}.\n"
            "Give the nearest unit, and if the values must also be multiplied, give that factor as scale.",
            unit=tuple(dict.fromkeys([*[unit.name] * (unit.name in UNITS), *LIKELY_UNITS])),
        )
    if unit is None and table.convention.unit and (channel.carrier != "gas" or table.convention.carrier == "gas"):
        unit = UNITS[table.convention.unit]
        source.assume(f"It gives no unit, so {unit.name} is taken, as is usual for such a file.", unit=unit.name)
    if unit is None and channel.carrier == "gas" and source.options.kwh_per_m3:
        unit = UNITS["m3"]
    if unit is None and not (channel.carrier == "gas" and table.convention.unit):
        raise source.question(f"{channel.column} has no unit.", _or_weather(channel.column, source), unit=LIKELY_UNITS)
    if unit and unit.kind == "volume" and source.options.kwh_per_m3:
        return replace(channel, unit=replace(unit, factor=unit.factor * source.options.kwh_per_m3))
    return replace(channel, unit=unit) if unit and unit.kind != "volume" else None


def settle_directions(channels: list[Channel], source: Source) -> list[Channel]:
    """Settles the channels of one meter and carrier: leaves only `import` and `export`, and drops what repeats them."""
    ways = {channel.direction for channel in channels}
    has_export = bool(ways & {"export", "generation"})
    settled = []
    for channel in channels:
        way = channel.direction
        repeats = {
            "net": has_export and bool(ways & {"import", ""}),
            "import": "net" in ways and not has_export,
            "generation": "export" in ways or ("net" in ways and not ways & {"import", ""}),
            "export": "net" in ways and not ways & {"import", ""},
        }
        if repeats.get(way or "import"):
            source.assume(f"Left out {channel.column} where it repeats what other values say.")
            continue
        if way == "generation" or (way == "supplied" and "import" in ways):
            source.assume(f"The values of {channel.column} are taken as export.")
            way = "export"
        if way in ("", "import") and len(ways) == 1 and source.options.direction:
            way = source.options.direction
        settled.append(replace(channel, direction="export" if way == "export" else "import"))
    return settled


def _is_other_quantity(label: Heading) -> bool:
    """A site's own solar generation is export, but a row of nuclear power or of capacity is no meter's."""
    is_bare = len(label.name.split()) <= 1 and not label.direction
    return label.says(*NEVER_LOAD, "weather") or (is_bare and label.says("source", "network"))


def _or_weather(column: RawColumn, source: Source) -> tuple[str, Choices] | None:
    if column.heading.says("demand", "import", "export") or source.options.value_columns:
        return None
    return "If it is the air temperature", {"weather_columns": ({TEMPERATURE: column.label},)}


def _only_meter(table: RawTable, source: Source, heading: str | None) -> str:
    if source.options.meter_id:
        return source.options.meter_id
    if meter := meter_in(table.preamble):
        source.assume(f'The meter is called "{meter}", after the lines above the table.', meter_id=meter)
        return meter
    return table.convention.meter_id or heading or source.fallback_id("meter_id")


def _name_in(column: RawColumn, headings: dict[RawColumn, Heading]) -> str:
    """A column's title without its unit, and without the words that tell one meter's columns apart."""
    heading = headings[column]
    if not heading.name:
        return "" if column.title else column.label
    title = column.title
    if heading.unit:
        for pattern in (r"\s*[(\[][^()\[\]]*[)\]]", r"(?:[\s_-]+in)?[\s_-]+[^\s_-]+$", r"^[^\s_-]+[\s_-]+"):
            title = re.sub(pattern, lambda part: "" if _is_only_unit(part[0]) else part[0], title)
    if sum(other.name == heading.name for other in headings.values()) > 1 if heading.is_load else False:
        title = re.sub(
            r"[\s_:-]*[(\[]?([^\W_]+)[)\]]?", lambda word: "" if _tells_apart(word[1], heading) else word[0], title
        )
    return title.strip(" _-:") or column.title


def _is_only_unit(text: str) -> bool:
    heading = read_heading(text)
    return heading.unit is not None and not heading.name


def _tells_apart(word: str, heading: Heading) -> bool:
    word_heading = read_heading(word)
    return bool(word_heading.direction or word_heading.carrier or word_heading.plain in heading.tariff.split())
