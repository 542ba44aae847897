"""A table of load, long or wide, as readings."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.carriers import with_carriers_and_units
from loadkin.ingest.tables.channels import (
    Channel,
    RowKind,
    column_meters,
    describe,
    empty_column_meters,
    row_kinds,
    settle_directions,
    with_unit,
)
from loadkin.ingest.tables.energy import ColumnReader
from loadkin.ingest.tables.heading import NEVER_LOAD, SELDOM_LOAD, read_heading
from loadkin.ingest.tables.numbers import in_one_unit, read_numbers
from loadkin.ingest.tables.placing import Placer
from loadkin.ingest.tables.roles import Roles
from loadkin.ingest.tables.rows import (
    check_stamps,
    placeholder_rows,
    rows_marked_missing,
    without_dated_totals,
    without_no_value_codes,
)
from loadkin.ingest.tables.series import Measured
from loadkin.ingest.tables.status import without_invalid
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.tables.weather_columns import TEMPERATURE, names_air_temperature
from loadkin.text import some_names

_MAX_QUANTITIES = 60  # A column with more names than this names meters.
_TOTAL_ID = r"(grand |sub)?(total|totale|totaal|sum|summe|gesamt|all|rto)"


def read_meter_table(table: RawTable, timeline: Timeline, roles: Roles, source: Source) -> list[Measured]:
    dated = timeline.dated
    codes, kinds = row_kinds(roles, len(table))
    values = {column: _load_values(column, table, dated, codes, source) for column in roles.loads}
    values = without_invalid(values, table, source)
    valued = np.logical_or.reduce([~np.isnan(each) for each in values.values()])
    check_stamps(table, timeline, valued, source)
    for column in values:
        source.explain(column, "left out: it has no values")
    values = {column: each for column, each in values.items() if (dated & ~np.isnan(each)).any()}
    if not values:
        raise RefusedFileError(f"{roles.loads[0]} holds no values.\nExport or download the file again.")
    for column in values:
        source.explain(column, "left out: it repeats other values, or is in no unit of energy")
    if roles.factor:
        factor = read_numbers(roles.factor, table, source, dated)
        values = {column: each * np.where(np.isnan(factor), 1, factor) for column, each in values.items()}
        source.assume(f"Values are multiplied by {roles.factor}.")
    meters = column_meters(table, roles, values, source)
    if table.convention.name != "plain":
        meter_codes = pd.factorize(np.array([kind.meter or "" for kind in kinds], object))[0][codes]
        timeline = without_dated_totals(timeline, list(values.values()), codes, meter_codes, source)
        values |= _without_placeholders(table, timeline, values, meters, meter_codes, source)
        dated = timeline.dated
    left_out = _rows_without_meter(table, roles, [kind.meter for kind in kinds], codes, dated & valued, values, source)
    channels = []
    for column, meter in meters.items():
        present = np.flatnonzero(np.bincount(codes[dated & ~np.isnan(values[column])]))
        channels += [
            describe(table, roles, column, kind, kinds[kind], meter or kinds[kind].meter or "", source)
            for kind in present.tolist()
            if kind not in left_out
        ]
    owners = {meter or kinds[each.kind].meter for each in channels if each for meter in [meters[each.column]]}
    source.check_meter_count(len(owners))
    if not any(channels):
        raise _no_row_is_load(roles, source)
    _note_empty_meters(table, roles, kinds, codes, dated, valued, meters, source)
    described = with_carriers_and_units(list(filter(None, channels)), table, source)
    chosen, aliases = _without_twins(_chosen(described, table, source), len(kinds))
    nonzero = np.logical_or.reduce([abs(values[column]) > 0 for column in aliases])
    valued = np.logical_or.reduce([~np.isnan(values[column]) for column in aliases])
    reader = ColumnReader(table, Placer(timeline, table, source), codes, aliases, dated, valued, nonzero, source)
    measured = reader.read(chosen, values)
    _explain(measured, by_rows=roles.meter is not None, source=source)
    return measured


def _note_empty_meters(
    table: RawTable,
    roles: Roles,
    kinds: list[RowKind],
    codes: np.ndarray,
    dated: np.ndarray,
    valued: np.ndarray,
    meters: dict[RawColumn, str],
    source: Source,
) -> None:
    """Names the meters that have rows or a column but no value, since they would otherwise vanish from totals."""
    if roles.meter:
        listed, read = (
            {kinds[kind].meter for kind in np.flatnonzero(np.bincount(codes[rows]))} for rows in (dated, valued)
        )
        names = {name for name in listed - read if name and not re.fullmatch(_TOTAL_ID, name, re.IGNORECASE)}
    else:
        names = empty_column_meters(table, meters)
    if names:
        source.findings.empty_meters |= names
        source.assume(f"All the values of {some_names(names)} are missing.")


def _explain(measured: list[Measured], by_rows: bool, source: Source) -> None:
    uses: dict[RawColumn, dict[str, None]] = {}
    for each in measured:
        for channel in each.channels.values():
            use = f"{channel.carrier} {channel.direction}" + ("" if by_rows else f' of "{channel.meter}"')
            unit = channel.unit.name if channel.unit else "kWh"
            uses.setdefault(channel.column, {})[f"{use}, in {unit}{' as a running total' * each.from_totals}"] = None
    for column, column_uses in uses.items():
        source.explain(column, f"load: {'; '.join(column_uses)}")


def _no_row_is_load(roles: Roles, source: Source) -> RefusedFileError:
    ambiguity = "none of its rows is load in a known unit. Loadkin reads electricity, cooling, heating and gas."
    for column in roles.labels:
        for text in column.cells.distinct[1][:100].to_pylist():
            if names_air_temperature(read_heading(text).plain):
                weather = {TEMPERATURE: roles.loads[0].label}
                return source.refusal(
                    "its rows hold several kinds of weather.",
                    keep_rows=({column.label: [text]},),
                    weather_columns=(weather,),
                )
    if roles.units and not source.options.unit:
        ambiguity += f'\nIf "{roles.units[0].cells.sample[0][:40]}" is a unit of energy, give what one of it comes to.'
        return source.refusal(ambiguity, unit=("kWh", "kW"), scale=(1,))
    return RefusedFileError(f"{ambiguity}\nIf the rows are load, remove the column that says otherwise.")


def _load_values(
    column: RawColumn, table: RawTable, dated: np.ndarray, kinds: np.ndarray, source: Source
) -> np.ndarray:
    values = without_no_value_codes(read_numbers(column, table, source, dated), kinds, source)
    return in_one_unit(values, column, table, source)


def _without_placeholders(
    table: RawTable,
    timeline: Timeline,
    values: dict[RawColumn, np.ndarray],
    column_meters: dict[RawColumn, str],
    row_meters: np.ndarray,
    source: Source,
) -> dict[RawColumn, np.ndarray]:
    """Returns the columns that held placeholders, with NaN in their place. Each meter is judged on its own values."""
    by_meter: dict[str, list[RawColumn]] = {}
    for column, meter in column_meters.items():
        by_meter.setdefault(meter, []).append(column)
    marked = rows_marked_missing(table)
    mended: dict[RawColumn, np.ndarray] = {}
    for columns in by_meter.values():
        rows = placeholder_rows(timeline, [values[column] for column in columns], row_meters, marked, source)
        if rows.any():
            mended |= {column: np.where(rows, np.nan, values[column]) for column in columns}
    return mended


def _rows_without_meter(
    table: RawTable,
    roles: Roles,
    meters: list[str | None],
    codes: np.ndarray,
    filled: np.ndarray,
    values: dict[RawColumn, np.ndarray],
    source: Source,
) -> set[int]:
    """The kinds of row that name no meter, or are the total of the others."""
    if not roles.meter:
        return set()
    unnamed = {kind for kind, meter in enumerate(meters) if not meter}
    if unnamed:
        rows = np.flatnonzero(filled & np.isin(codes, list(unnamed)))
        table.leave_out(rows, int(filled.sum()) - len(rows), roles.meter, "names no meter", source)
    if pc.any(pc.match_substring_regex(roles.meter.cells.distinct[1], r"^\d[.,]\d+E\+\d\d$")).as_py():
        source.assume(
            f"A spreadsheet has rounded the ids in {roles.meter}, so meters may be mixed up. Use the original."
        )
    if roles.meter.heading.meter_rank not in (0, 1, 2) and len(set(meters)) <= _MAX_QUANTITIES:
        unnamed |= _other_quantities(meters, source)
    totals = {kind for kind, meter in enumerate(meters) if re.fullmatch(_TOTAL_ID, (meter or "").lower())}
    if not totals or len(set(meters)) < 2:
        return unnamed
    sums = np.bincount(codes[filled], np.nan_to_num(next(iter(values.values()))[filled]), len(meters))
    if table.convention.name == "plain" and not np.isclose(2 * sums[list(totals)].sum(), sums.sum(), rtol=0.01):
        return unnamed
    if not sums[[kind for kind in range(len(meters)) if kind not in totals | unnamed]].any():
        return unnamed
    source.assume(
        f"Left out the rows of {listed(sorted({str(meters[kind]) for kind in totals}))}, the total of the others."
    )
    return unnamed | totals


def _other_quantities(meters: list[str | None], source: Source) -> set[int]:
    """A column such as "Sensor" may name a voltage or a temperature as well as a meter."""
    headings = {name: read_heading(name) for name in meters if name}
    never = {name for name, heading in headings.items() if heading.says(*NEVER_LOAD, "weather") and not heading.name}
    seldom = {
        name
        for name, heading in headings.items()
        if heading.says(*SELDOM_LOAD) and " " not in heading.name and not heading.says("demand")
    }
    others = never | seldom if never or len(seldom) > 1 else set()  # A lone "Exchange" is a building.
    if others:
        source.assume(f"Left out the rows of {listed(sorted(others))}, which are not load.")
    return {kind for kind, name in enumerate(meters) if name in others}


def _chosen(channels: list[Channel], table: RawTable, source: Source) -> list[Channel]:
    """Returns the channels of each series that are load and do not repeat one another."""
    by_series: dict[tuple[str, str], list[Channel]] = {}
    for channel in channels:
        by_series.setdefault((channel.meter, channel.carrier), []).append(channel)
    units: dict[tuple, Channel | None] = {}
    chosen = []
    for group in by_series.values():
        measured = []
        for channel in settle_directions(group, source):
            if (key := (channel.column, channel.carrier, channel.unit)) not in units:
                units[key] = with_unit(channel, table, source)
            if known := units[key]:
                measured.append(replace(channel, unit=known.unit))
        if not measured:
            source.assume("A volume is left out. If it is gas, and not also given as energy, set kwh_per_m3.")
        in_energy = {each.direction for each in measured if each.unit and each.unit.kind != "power"}
        for channel in measured:
            if channel.unit and channel.unit.kind == "power" and channel.direction in in_energy:
                source.assume(f"Left out the power in {channel.column}, since the file gives the energy too.")
            else:
                chosen.append(channel)
    if not chosen:
        raise source.question("it holds a volume. If that is gas, give its calorific value.", kwh_per_m3=(11.2, 9.77))
    return chosen


def _without_twins(channels: list[Channel], kinds: int) -> tuple[list[Channel], dict[RawColumn, np.ndarray]]:
    """Merges the kinds of row that mean the same for a column. Also returns, by column, each kind's channel or -1."""
    firsts: dict[Channel, Channel] = {}
    aliases = {column: np.full(kinds, -1, np.int32) for column in {channel.column for channel in channels}}
    for channel in channels:
        aliases[channel.column][channel.kind] = firsts.setdefault(replace(channel, kind=0), channel).kind
    return list(firsts.values()), aliases
