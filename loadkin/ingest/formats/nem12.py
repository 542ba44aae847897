"""AEMO's NEM12: 200 records open a channel, 300 records hold its days, and 400 records grade parts of a day."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.source import Contents, Source, listed
from loadkin.ingest.tables.cumulative import Energies
from loadkin.ingest.tables.dates import DAY, NEVER, read_dates
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import is_number
from loadkin.ingest.tables.series import readings_frame

_MARKET_OFFSET = 10 * 3600
_WESTERN_OFFSET = 8 * 3600
# Western Power's and Horizon Power's blocks start at 8001. That of 8000 is Tasmania's.
_WESTERN_NMI = re.compile(r"80(?!00)[0-2]\d{7}\d?|WAAA\w+")
_DIRECTIONS = {"E": "import", "B": "export"}
_RECORDS = ("100", "200", "300", "400", "500", "900")
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")


@dataclass(frozen=True)
class _NmiChannel:
    nmi: str
    suffix: str
    factor: float
    seconds: int


def read_nem12(sheet: Sheet, source: Source) -> Contents | None:
    kinds = [row[0] for row in sheet.top if row and any(row)]
    if any(row[:2] == ["100", "NEM13"] for row in sheet.top[:5]):
        raise RefusedFileError("it is NEM13, which holds totals over months.\nAsk for the interval data, in NEM12.")
    opens = any(row[:1] == ["200"] and len(row) > 8 and re.fullmatch(r"[A-Za-z]\w", row[4]) for row in sheet.top)
    if not opens or "300" not in kinds:
        return None
    columns = [np.array(cells.distinct[1].to_pylist(), object)[cells.distinct[0]] for cells in sheet.columns_from(0)]
    days: dict[tuple[_NmiChannel, str], np.ndarray] = {}
    channel, values, skipped = None, np.zeros(0), set()
    for line, row in enumerate(zip(*columns, strict=True), 1):
        if row[0] == "200":
            channel, values = _open_channel(row, line), np.zeros(0)
            skipped |= set() if channel else {row[4]}
        elif row[0] == "300" and channel:
            days[channel, row[1]] = values = _day_values(row, channel, line)
        elif row[0] == "400" and row[3].startswith("N") and row[1].isdecimal() and row[2].isdecimal():
            values[int(row[1]) - 1 : int(row[2])] = np.nan
        elif row[0] not in _RECORDS and sum(map(is_number, row)) >= 24:
            raise RefusedFileError(f"line {line} holds values, but is no 300 record.\nDownload the file again.")
    if "100" not in kinds[:10]:
        source.assume("It lacks the 100 record, and is taken for NEM12 by its 200 and 300 records.")
    if skipped:
        source.assume(f"Channels that are not active import or export are left out: {listed(sorted(skipped))}.")
    if not days:
        raise RefusedFileError("it has no E or B channel in Wh, kWh or MWh.\nAsk for the consumption data.")
    source.check_meter_count(len({channel.nmi for channel, _ in days}))
    return Contents("nem12", readings=_readings(days, source))


def _open_channel(row: tuple[str, ...], line: int) -> _NmiChannel | None:
    nmi, suffix, unit, minutes = row[1], row[4].upper(), read_heading(row[7]).unit, row[8]
    if suffix[:1] not in _DIRECTIONS:
        return None
    if not nmi or unit is None or unit.kind == "volume" or minutes not in ("1", "5", "05", "10", "15", "30", "60"):
        raise RefusedFileError(
            f"line {line}: the 200 record lacks its NMI, unit or interval.\nDownload the file again."
        )
    hours = int(minutes) / 60 if unit.kind == "power" else 1
    return _NmiChannel(nmi, suffix, unit.factor * hours, int(minutes) * 60)


def _day_values(row: tuple[str, ...], channel: _NmiChannel, line: int) -> np.ndarray:
    wanted = DAY // channel.seconds
    end = next(
        (place for place in range(2, len(row)) if row[place][:1].isalpha() and _QUALITY.fullmatch(row[place])), None
    )
    count = (end or max(place for place, cell in enumerate(row) if cell) + 1) - 2
    if count != wanted:
        raise RefusedFileError(
            f"line {line}: {channel.nmi} {channel.suffix} has {count} values for {row[1]}, but its 200 record "
            f"declares {channel.seconds // 60}-minute intervals, which make {wanted}.\n"
            "Mend the 200 record, or download the file again."
        )
    try:
        values = np.array([float(cell.replace(",", ".") or "nan") for cell in row[2 : 2 + wanted]])
    except ValueError as error:
        raise RefusedFileError(f"line {line}: a value is not a number ({error}).\nDownload the file again.") from error
    return np.where(np.isfinite(values) & (not end or row[end][0] != "N"), values * channel.factor, np.nan)


def _readings(days: dict[tuple[_NmiChannel, str], np.ndarray], source: Source) -> pd.DataFrame:
    dates = sorted({date for _, date in days})
    midnights = dict(zip(dates, read_dates(dates, "dmy", source), strict=True))
    # The last record for a channel's day stands, and the channels of one direction add up.
    latest = {(channel.nmi, channel.suffix, date): (channel, values) for (channel, date), values in days.items()}
    sums: dict[tuple[str, str, str], list[np.ndarray]] = {}
    for (nmi, suffix, date), (_, values) in latest.items():
        if midnights[date] < NEVER:
            raise RefusedFileError(f'a 300 record of {nmi} has "{date[:20]}" for its date.\nDownload the file again.')
        sums.setdefault((nmi, _DIRECTIONS[suffix[0]], date), []).append(values)
    names: dict[tuple[str, str, str], int] = {}
    pieces = []
    for (nmi, direction, date), channels in sums.items():
        count = int(np.gcd.reduce([len(values) for values in channels]))
        grid = np.array([values.reshape(count, -1).sum(axis=1) for values in channels])
        known = np.flatnonzero(~np.isnan(grid).all(axis=0))
        offset = _WESTERN_OFFSET if _WESTERN_NMI.fullmatch(nmi) else _MARKET_OFFSET
        if source.options.timezone == "Australia/Perth":
            offset = _WESTERN_OFFSET
        source.assume(f"Stamps are at UTC+{offset // 3600} all year, as NEM12 has them in that part of Australia.")
        code = names.setdefault((source.options.meter_id or nmi, "electricity", direction), len(names))
        start = midnights[date] - offset + known * (DAY // count)
        pieces.append(
            (np.full(len(known), code), start, np.full(len(known), DAY // count), np.nansum(grid, axis=0)[known])
        )
    return readings_frame(list(names), Energies(*map(np.concatenate, zip(*pieces, strict=True))))
