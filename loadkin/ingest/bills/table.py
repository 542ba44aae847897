"""Reads a table whose rows are a day or longer."""

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.bills.checks import PERIOD, gaps_and_overlaps, report_repeats, without_credits
from loadkin.ingest.bills.columns import BillColumns, is_daily_mean, is_previous, is_reading, read_days, texts_of
from loadkin.ingest.bills.periods import around_dates, between_dates, between_readings, is_running_total
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import read_numbers
from loadkin.ingest.tables.preamble import bare_id, labels_in, meter_in, unit_in
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.units import UNITS, Unit
from loadkin.ingest.vocabulary import HEADINGS
from loadkin.schemas.bills import BILLS
from loadkin.schemas.table import SERIES

_MOST_NUMBERS = 12  # A dated row with more columns of numbers may hold the hours of its day.
_MOST_REPEATED = 0.5  # Corrections repeat some dates. Intervals whose time stands apart repeat nearly all.


def read_bills(table: RawTable, source: Source, *, is_coarse: bool = False) -> Contents | None:
    """Returns the bills, or None if the table does not look like bills.

    `is_coarse` says that its rows are known to be over an hour apart.
    """
    columns = BillColumns.of(table, source, any_clock=is_coarse)
    if columns is None or source.options.interval_minutes or not (is_coarse or _looks_like_bills(table, columns)):
        return None
    if not (loads := _load_columns(table, columns, source, is_coarse)):
        return None
    days = read_days(columns.dates, source)
    if is_coarse and pd.Series(days[0]).drop_duplicates().size < len(columns.dates[0].cells.distinct[1]) / 1.5:
        return None  # Its rows are some hours apart.
    is_daily = len(days) == 2 or pd.Series(np.unique(days[0])).diff().median() == 1
    if is_coarse and not (is_daily or any(map(is_reading, loads)) or BillColumns.of(table, source, any_clock=False)):
        return None  # Rows that are days apart, and stamped at some hour, may each hold just that hour.
    if len(days) == 2 and np.nanmedian(days[1] - days[0]) < 0:
        days.reverse()
    rows = pd.DataFrame({"start": days[0], "last": days[-1], "estimated": columns.estimated(table, source)})
    tariffs = columns.tariffs()
    rows["tariff"] = "" if tariffs is None else tariffs
    meters = texts_of(columns.meter).map(bare_id).astype(str) if columns.meter else None
    carriers, units = columns.carriers(source), _units_by_row(columns, source)
    if not is_coarse and rows.assign(meter=meters, carrier=carriers).duplicated().mean() > _MOST_REPEATED:
        return None
    pieces, exported = [], columns.exported(table, source)
    by_series = _series_columns(loads, columns, source)
    source.check_meter_count(len({name for name, _ in by_series}) if meters is None else meters.nunique())
    for (name, carrier), added in by_series.items():
        if carrier is None:
            carrier = next((label.carrier for label in labels_in(table.preamble) if label.carrier), None)
        kwh, unit_carriers = _kwh(added, table, units, source)
        series = rows.assign(
            meter_id=source.options.meter_id or name or (_only_meter(table, source) if meters is None else meters),
            carrier=source.options.carrier
            or carrier
            or (unit_carriers if carriers is None else carriers.fillna(unit_carriers)),
            kwh=kwh * columns.multipliers(table, source) if is_reading(added[0]) else kwh,
        )
        pieces.append(_periods(_valid(series[~exported], table, columns, source), added[0], columns, source))
    uses = ("first day", "last day") if len(columns.dates) == 2 else ("date",)
    for column, use in (*zip(columns.dates, uses, strict=True), *([(columns.meter, "meter")] if columns.meter else [])):
        source.explain(column, use)
    periods = pd.concat(pieces, ignore_index=True)
    first, last = (pd.to_datetime(day, unit="D").dt.date for day in (periods.start, periods.end - 1))
    bills = without_credits(periods.assign(start=first, end=last), source)
    if tariffs is not None:
        source.assume("The rows of a period's rates or registers are added up.")
        bills = bills.drop_duplicates([*PERIOD, "tariff"], keep="last").groupby(PERIOD, as_index=False, sort=False)
        bills = bills.agg({"kwh": "sum", "estimated": "any"})
    bills = bills[BILLS.schema.names]
    if bills.empty:
        raise RefusedFileError("none of its rows gives the energy of a period.\nGive each a start, an end and its kWh.")
    report_repeats(bills, source)
    for (meter_id, _), fault in gaps_and_overlaps(bills).items():
        source.assume(f"{meter_id}: {fault}")
    return Contents("bills", bills=bills)


def _looks_like_bills(table: RawTable, columns: BillColumns) -> bool:
    """Rules out the layouts in which a date stands beside the times of its intervals."""
    others = [column.heading for column in (*columns.numbers, *columns.texts)]
    has_times = any(heading.matches(r".*\b(time|hours?|hr|hh|he|minutes?|interval)\b.*") for heading in others)
    has_times |= any(":" in column.cells.sample[0] and column.cells.sample[0][0].isdigit() for column in columns.texts)
    is_stamped = ":" in columns.dates[0].cells.sample[0]
    has_days = len(columns.dates) == 2 or len(columns.dates[0].cells.distinct[1]) > 1 + is_stamped
    return has_days and not has_times and len(columns.numbers) <= _MOST_NUMBERS and bool(columns.loads)


def _load_columns(table: RawTable, columns: BillColumns, source: Source, is_coarse: bool) -> list[RawColumn]:
    """Energy is preferred to volume, and what was used to the readings of the register that it came from."""
    if source.options.value_columns is not None:
        return [table.named(label, "value_columns", source) for label in source.options.value_columns]
    loads = columns.loads
    if not loads and is_coarse and source.options.unit:
        loads = [column for column in columns.numbers if not column.heading.is_not_load]
    loads = [column for column in loads if not is_reading(column)] or loads
    in_energy = [column.heading for column in loads if column.heading.unit and column.heading.unit.kind == "energy"]
    carriers = {heading.carrier for heading in in_energy}
    is_repeat = {
        column: column.heading not in in_energy and (column.heading.carrier in carriers or not column.heading.carrier)
        for column in loads
    }
    return [column for column in loads if not (in_energy and is_repeat[column])]


def _series_columns(
    loads: list[RawColumn], columns: BillColumns, source: Source
) -> dict[tuple[str, str | None], list[RawColumn]]:
    """The columns that make up each series, by the meter and the carrier that their headings name, if any."""
    names = {column.heading.name for column in loads if not is_reading(column)}
    is_wide = columns.meter is None and len(names) > 1
    series: dict[tuple[str, str | None], list[RawColumn]] = {}
    for column in loads:
        series.setdefault((column.title if is_wide else "", column.heading.carrier), []).append(column)
    for key, added in series.items():
        totals = [column for column in added if column.heading.says("total")]
        is_pair = len(added) == 2 and all(map(is_reading, added)) and sum(map(is_previous, added)) == 1
        if len(totals) == 1:
            series[key] = totals
        elif len(added) > 1 and not (is_pair or source.options.value_columns or all(c.heading.tariff for c in added)):
            ambiguity = "several of its columns could hold the energy. Name one, or those that add up."
            raise source.question(ambiguity, value_columns=tuple([column.label] for column in added))
    return series


def _units_by_row(columns: BillColumns, source: Source) -> pd.Series | None:
    column = next((column for column in columns.texts if column.heading.matches(HEADINGS["unit"])), None)
    if column is not None:
        source.explain(column, "unit")
    return None if column is None else texts_of(column).astype(str)


def _kwh(
    added: list[RawColumn], table: RawTable, units: pd.Series | None, source: Source
) -> tuple[np.ndarray, pd.Series]:
    """The sum of the columns, in which a previous reading is negative, and the carrier that the unit suggests."""
    values, carriers, options = [], pd.Series("electricity", range(len(table))), source.options
    for column in added:
        by_carrier = (unit for carrier, unit in options.carrier_units.items() if carrier == column.heading.carrier)
        stated = UNITS.get(next(by_carrier, None) or options.unit or "")
        written = stated or column.heading.unit or unit_in(table.preamble)
        texts = pd.Series("", carriers.index) if units is None or stated else units
        by_text = {text: _checked(read_heading(text).unit or written, column, source) for text in texts.unique()}
        carriers = texts.map({text: unit.carrier for text, unit in by_text.items()})
        factors = {text: unit.factor * _calorific_value(unit, source) for text, unit in by_text.items()}
        sign = -1 if len(added) == 2 and is_reading(column) and is_previous(column) else 1
        values.append(sign * read_numbers(column, table, source) * texts.map(factors).to_numpy(float))
        source.explain(column, f"energy, in {' or '.join(sorted({unit.name for unit in by_text.values()}))}")
    return np.sum(values, axis=0) * (options.scale or 1), carriers


def _checked(unit: Unit | None, column: RawColumn, source: Source) -> Unit:
    if unit is None and source.options.kwh_per_m3:
        return UNITS["m3"]
    if unit is None or unit.kind == "power" or unit.is_partial:
        raise source.question(f"{column} has no unit of energy or volume.", unit=("kWh", "MWh", "m3", "therm"))
    return unit


def _calorific_value(unit: Unit, source: Source) -> float:
    if unit.kind != "volume":
        return 1
    if source.options.kwh_per_m3 is None:
        raise source.question("it holds a volume. If that is gas, give its calorific value.", kwh_per_m3=(11.2, 9.77))
    return source.options.kwh_per_m3


def _only_meter(table: RawTable, source: Source) -> str:
    return meter_in(table.preamble) or source.fallback_id("meter_id")


def _valid(rows: pd.DataFrame, table: RawTable, columns: BillColumns, source: Source) -> pd.DataFrame:
    rows = rows[rows.kwh.notna()]
    faults = [
        (columns.dates[0], rows.start.isna(), "is no date"),
        (columns.dates[-1], rows["last"].isna(), "is no date"),
        (columns.dates[-1], rows["last"] < rows.start, "lies before the start"),
        (columns.meter or columns.dates[0], rows.meter_id == "", "names no meter"),
    ]
    for column, faulty, fault in faults:
        faulty = faulty[rows.index]
        table.leave_out(rows.index[faulty].to_numpy(), int((~faulty).sum()), column, fault, source)
        rows = rows[~faulty]
    if rows.carrier.isna().any():
        raise source.question("its unit does not say what is measured.", carrier=("gas", "heating", "cooling"))
    return rows.assign(series=rows.groupby([*SERIES, "tariff"]).ngroup())


def _periods(rows: pd.DataFrame, column: RawColumn, columns: BillColumns, source: Source) -> pd.DataFrame:
    is_pair = is_reading(column) and any(map(is_previous, columns.loads))
    by_date = rows.assign(start=rows["last"]).sort_values(["series", "start"], kind="stable")
    may_run = len(columns.dates) == 1 or is_reading(column) or source.options.cumulative
    if may_run and not is_pair and is_running_total(by_date, column, is_reading(column), source):
        source.assume(f"The values of {column} are readings of a register, so their differences are taken.")
        return between_readings(by_date, source)
    if len(columns.dates) == 2:
        periods = between_dates(rows, columns.dates[1], source)
    else:
        periods = around_dates(by_date, columns.dates[0], source)
    if is_daily_mean(column) and ((days := periods.end - periods.start) > 1).any():
        source.assume(f"The values of {column} are taken for the mean of a day, so they are multiplied by the days.")
        return periods.assign(kwh=periods.kwh * days)
    return periods
