"""The latest forecasts for a spreadsheet: on the local clock, in the user's unit."""

import io
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from loadkin.errors import LoadkinError, SettingsError
from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES
from loadkin.settings.section import check_zone, suggest
from loadkin.text import csv_text

_KWH_PER_BTU = 1055.05585262 / 3.6e6
# A row is one hour, so its energy in kWh is also its mean power in kW.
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
COLUMNS = [*SERIES, "timezone", *TIMES, "utc_offset", "method", "unit", *QUANTILE_NAMES]
MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the heading.
# What XML cannot hold, and text that looks like the `_xHHHH_` escape by which a workbook holds it.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def local_forecasts(
    lake: Lake, meters: Sequence[str] = (), unit: str = "kWh", timezone: str | None = None
) -> pd.DataFrame:
    """With times as ISO text. Its offset tells apart the two hours that share a name when the clocks go back."""
    unit = _known_unit(unit)
    try:
        timezone = check_zone(timezone) if timezone else None
    except ValueError as error:
        raise SettingsError(f"--timezone: {error}") from error
    rows = read_latest(lake)
    if rows.empty:
        raise LoadkinError(f"{lake.location()}: there is no forecast to export yet.\nIssue one with `loadkin run`.")
    known = lake.read(METERS, columns=[*SERIES, "timezone"])
    if meters:
        _check_meters(meters, set(rows.meter_id), set(known.meter_id), lake)
        rows = rows[rows.meter_id.isin(meters)]
    rows = rows.merge(known, on=SERIES, how="left").sort_values([*SERIES, "interval_start"], ignore_index=True)
    rows["timezone"] = timezone or rows.timezone.fillna("UTC")
    for name in TIMES:
        rows[name] = _local_texts(rows[name], rows.timezone)
    rows[QUANTILE_NAMES] = rows[QUANTILE_NAMES] / KWH_PER_UNIT[unit]
    return rows.assign(unit=unit, utc_offset="UTC" + rows.interval_start.str[19:])[COLUMNS]


def csv_of(rows: pd.DataFrame) -> str:
    return rows.assign(meter_id=rows.meter_id.map(csv_text)).to_csv(
        index=False, float_format="%.8g", lineterminator="\r\n"
    )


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
    for letter, width in zip("ABCDEFGH", (28, 11, 20, 19, 19, 12, 16, 9), strict=True):
        sheet.column_dimensions[letter].width = width

    def text_cell(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
        cell.data_type, cell.quotePrefix = "s", True  # Text as it is stored, and still text once someone edits it.
        return cell

    sheet.append(COLUMNS)
    clock_times = {name: pd.to_datetime(rows[name].str[:19]) for name in TIMES}
    for meter_id, *others in rows.assign(**clock_times).itertuples(index=False):
        sheet.append([text_cell(meter_id), *others])
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()


def _known_unit(unit: str) -> str:
    for known in KWH_PER_UNIT:
        if known.lower() == unit.lower():
            return known
    raise SettingsError(f'--unit: there is no unit "{unit}". Use one of: {", ".join(KWH_PER_UNIT)}.')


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
