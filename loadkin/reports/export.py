"""The latest forecasts for a spreadsheet: on the local clock, in the user's unit."""

import contextlib
import io
import re
from collections.abc import Callable, Sequence
from string import ascii_uppercase
from typing import Any

import pandas as pd

from loadkin.errors import LoadkinError, SettingsError
from loadkin.evaluation.further_quantiles import further_names, further_quantiles
from loadkin.lake.issued import IssueKey, further_levels, read_issue
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Manifest
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import ALL, GROUP, GROUP_FORECASTS
from loadkin.settings.section import check_zone, suggest
from loadkin.text import counted, csv_text
from loadkin.times import HOUR
from loadkin.totals.periods import TOMORROW, DayNotCoveredError, WantedDay, periods_of

_KWH_PER_BTU = 1055.05585262 / 3.6e6
_POWER = ("W", "kW", "MW", "GW")  # Those are per hour.
KWH_PER_UNIT = {
    "Wh": 1e-3,
    "kWh": 1.0,
    "MWh": 1e3,
    "GWh": 1e6,
    "W": 1e-3,
    "kW": 1.0,
    "MW": 1e3,
    "GW": 1e6,
    "MJ": 1 / 3.6,
    "GJ": 1e3 / 3.6,
    "kBtu": 1e3 * _KWH_PER_BTU,
    "MMBtu": 1e6 * _KWH_PER_BTU,
    "therm": 1e5 * _KWH_PER_BTU,
    "ton-hour": 12e3 * _KWH_PER_BTU,
}
TIMES = ["issued_at", "interval_start"]
COLUMNS = [*SERIES, "timezone", *TIMES, "utc_offset", "method", "unit", *QUANTILE_NAMES, "interval_minutes", "mean"]
GROUP_COLUMNS = [*GROUP, *(name for name in COLUMNS[2:] if name != "method"), "meters", "missing_meters", "note"]
_VALUES, _NAMES, _OPTIONS = [*QUANTILE_NAMES, "mean"], ("meter_id", "group_by", "group"), ("--day", "--as-of")
MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the heading.
# What XML cannot hold, and text that looks like the `_xHHHH_` escape by which a workbook holds it.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def local_forecasts(
    lake: Lake,
    meters: Sequence[str] = (),
    unit: str = "kWh",
    timezone: str | None = None,
    day: WantedDay | None = None,
    group_by: str | None = None,
) -> pd.DataFrame:
    """Returns the forecasts with times as ISO text.

    Its offset tells apart the two hours that share a name when the clocks go back.
    """
    unit, timezone = _known_unit(unit), _known_zone(timezone)
    manifest = lake.manifest(FORECASTS)
    if (latest := manifest.metadata.get("latest")) not in manifest.parts:
        raise LoadkinError(f"{lake.location()}: there is no forecast to export yet.\nIssue one with `loadkin run`.")

    def read(key: str) -> pd.DataFrame:
        rows = _of_meters(lake, key, meters) if group_by is None else _of_groups(lake, key, group_by)
        return rows.assign(timezone=timezone) if timezone else rows

    rows = read(latest) if day is None else _of_the_day(manifest, read, day)
    columns = (COLUMNS if group_by is None else GROUP_COLUMNS) + ["date", "period"] * (day is not None)
    return _for_a_spreadsheet(rows.assign(**further_quantiles(rows, further_levels(lake))), unit, columns)


def local_months(make_hours: Callable[[], pd.DataFrame], unit: str, timezone: str | None) -> pd.DataFrame:
    """The hours of a long-term forecast, in the same columns. They are made only once the options are known to hold."""
    unit, timezone = _known_unit(unit), _known_zone(timezone)
    rows = make_hours().assign(interval_minutes=60, **({"timezone": timezone} if timezone else {}))
    if "group_by" in rows:
        notes = rows.missing_meters.map(lambda count: f"It lacks {counted(count, 'meter')}." if count else None)
        return _for_a_spreadsheet(rows.assign(note=notes), unit, GROUP_COLUMNS)
    method = rows.basis.replace("readings", "long-term") + rows.profile.map({"donors": "", "generic": "-generic"})
    return _for_a_spreadsheet(rows.assign(method=method), unit, COLUMNS)


def _for_a_spreadsheet(rows: pd.DataFrame, unit: str, columns: list[str]) -> pd.DataFrame:
    for name in TIMES:
        rows[name] = _local_texts(rows[name], rows.timezone)
    hours = rows.interval_minutes / 60 if unit in _POWER else 1
    further = further_names(rows)
    values = [*_VALUES, *further]
    rows[values] = rows[values].div(KWH_PER_UNIT[unit] * hours, axis=0)
    return rows.assign(unit=unit, utc_offset="UTC" + rows.interval_start.str[19:])[[*columns, *further]]


def _of_meters(lake: Lake, key: str, meters: Sequence[str]) -> pd.DataFrame:
    rows = read_issue(lake.snapshot(FORECASTS, [key]))
    known = pd.concat(lake.read(table, columns=[*SERIES, "timezone"]) for table in (METERS, BILLED_METERS))
    known = known.drop_duplicates(SERIES)
    if meters:
        meters = _rejoined(meters, set(known.meter_id))
        _check_meters(meters, set(rows.meter_id), set(known.meter_id), lake)
        rows = rows[rows.meter_id.isin(meters)]
    rows = rows.merge(known, on=SERIES, how="left").fillna({"timezone": "UTC"})
    return rows.sort_values([*SERIES, "interval_start"], ignore_index=True)


def _of_groups(lake: Lake, key: str, group_by: str) -> pd.DataFrame:
    rows = read_issue(lake.snapshot(GROUP_FORECASTS, [key]))
    if group_by not in (known := sorted(set(rows.group_by))):
        remedy = "Run" if group_by == ALL else "Add that column of the register to group_by under [forecast], and run"
        there = f" It has totals by: {', '.join(known)}." * bool(known)
        raise SettingsError(
            f'--group-by: the forecast has no totals by "{group_by}".{there}\n{remedy} `loadkin run` again.'
        )
    return rows[rows.group_by == group_by].reset_index(drop=True)


def _of_the_day(manifest: Manifest, read: Callable[[str], pd.DataFrame], day: WantedDay) -> pd.DataFrame:
    """Returns the day's rows from the latest forecast.

    A date that had begun by then comes from the last live one that has it whole.
    """
    latest = IssueKey.parse(manifest.metadata["latest"])
    # Tomorrow is the wall clock's if the lake keeps up with it, lest a failed run pass today off as tomorrow.
    now = pd.Timestamp.now("UTC") if manifest.metadata.get("current") else latest.time
    try:
        return periods_of(read(str(latest)), day, now, _OPTIONS)
    except DayNotCoveredError:
        if day == TOMORROW:
            raise
        noon = pd.Timestamp(day, tz="UTC") + 12 * HOUR
        for key in reversed(manifest.keys()):
            if (issue := IssueKey.parse(key)).is_live and issue.time < noon < issue.end + HOUR:
                with contextlib.suppress(DayNotCoveredError):
                    return periods_of(read(key), day, now, _OPTIONS)
        raise


def csv_of(rows: pd.DataFrame) -> str:
    safe = {name: rows[name].map(csv_text) for name in _NAMES if name in rows}
    return rows.assign(**safe).to_csv(index=False, float_format="%.10g", lineterminator="\r\n")


def xlsx_of(rows: pd.DataFrame) -> bytes:
    """Times become Excel's own, which know no zone: `utc_offset` keeps them apart."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(rows) > MAX_SHEET_ROWS:
        raise LoadkinError(
            f"--out: {len(rows):,} rows are more than a sheet can hold.\nWrite a .csv file, or choose fewer --meters."
        )
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("Forecasts")
    sheet.freeze_panes = "B2"
    for letter, name in zip(ascii_uppercase, rows.columns, strict=False):
        sheet.column_dimensions[letter].width = 24 if name in (*_NAMES, "timezone", *TIMES) else max(len(name), 9) + 3

    def text_cell(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda frame: f"_x{ord(frame[0]):04X}_", text))
        cell.data_type, cell.quotePrefix = "s", True  # Text as it is stored, and still text once someone edits it.
        return cell

    sheet.append(list(rows.columns))
    clock_times = {name: pd.to_datetime(rows[name].str[:19]) for name in TIMES}
    is_text = rows.columns.isin([*_NAMES, "note"])
    for cells in rows.assign(**clock_times).fillna({"note": ""}).itertuples(index=False):
        sheet.append([text_cell(cell) if text else cell for cell, text in zip(cells, is_text, strict=True)])
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()


def _known_zone(timezone: str | None) -> str | None:
    try:
        return check_zone(timezone) if timezone else None
    except ValueError as error:
        raise SettingsError(f"--timezone: {error}") from error


def _known_unit(unit: str) -> str:
    for known in KWH_PER_UNIT:
        if known.lower() == unit.lower():
            return known
    raise SettingsError(f'--unit: there is no unit "{unit}". Use one of: {", ".join(KWH_PER_UNIT)}.')


def _rejoined(names: Sequence[str], known: set[str]) -> list[str]:
    """Puts together again the ids that have a comma, and that were given without quotes and so split into names."""
    given = set(names)
    pieces = {meter_id: {piece.strip() for piece in meter_id.split(",")} for meter_id in known if "," in meter_id}
    whole = [meter_id for meter_id, parts in pieces.items() if parts <= given and not parts <= known]
    return [*whole, *(name for name in names if not any(name in pieces[meter_id] for meter_id in whole))]


def _check_meters(meters: Sequence[str], forecast: set[str], known: set[str], lake: Lake) -> None:
    for meter_id in meters:
        if meter_id in forecast:
            continue
        if meter_id in known:
            raise LoadkinError(
                f'--meters: "{meter_id}" has no forecast in the latest run.\n'
                f"{lake.location('reports/quality.html')} says why."
            )
        raise SettingsError(f'--meters: the lake has no meter "{meter_id}". {suggest(meter_id, sorted(known))[:200]}')


def _local_texts(times: pd.Series, zones: pd.Series) -> list[str]:
    pairs = pd.MultiIndex.from_arrays([times, zones])
    codes, distinct = pairs.factorize()
    texts = [time.tz_convert(zone).isoformat() for time, zone in distinct]
    return [texts[code] for code in codes]
