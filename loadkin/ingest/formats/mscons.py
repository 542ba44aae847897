"""EDIFACT MSCONS, in which German and Austrian suppliers get their load profiles.

`LOC` opens a metering point and `PIA` one of its channels, by an OBIS code. Each `QTY` is a value, and the `DTM`
segments after it give its start and end.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import sheet_of_rows
from loadkin.ingest.limits import check_document_size
from loadkin.ingest.sheets import read_sheet
from loadkin.ingest.source import Contents, Source, listed

_USUAL_MARKS = ":+.? '"
_START, _END, _INTERVAL = "163", "164", "672"
# True, substitute, proposed, provisional, summed, delivered and estimated values. 20 is unusable, and 187 a forecast.
_USABLE = ("220", "67", "201", "Z18", "79", "46", "99")
_KWH = {"KWH": 1, "MWH": 1000, "WHR": 0.001}
_KW = {"KWT": 1, "MAW": 1000, "WTT": 0.001}
# Channels from 65 up are defined by each country or maker, and may hold shares of the others.
_ELECTRICITY = re.compile(r"1-(?:[1-5]?\d|6[0-4]):([12])\.(29|9|5)\.(\d+)")
_GAS = re.compile(r"7-\d+:99\.33\.17")
_HEADER = ["meter_id", "timestamp", "interval_minutes", "carrier", "direction", "kwh"]
_REMEDY = "Ask the sender for the message again."

Segment = list[list[str]]
"""The elements of a segment, each as its components. The first element is the tag."""


@dataclass
class _Quantity:
    meter: str
    obis: str
    qualifier: str
    value: str
    unit: str
    start: datetime | None
    end: datetime | None


def is_edifact(content: bytes) -> bool:
    return bool(re.match(rb"\s*(UNA\W{4}.{2}\s*UNB|UN[BH]\+)", content[:200]))


def read_mscons(content: bytes, source: Source) -> Contents:
    check_document_size(len(content))
    rows, left_out = [_HEADER], Counter[str]()
    for quantity in _quantities(_segments(content.decode())):
        if isinstance(row := _as_row(quantity), str):
            left_out[row] += 1
        else:
            rows.append(row)
    if len(rows) == 1:
        held = f" Its values {' or '.join(list(left_out)[:3])}." if left_out else ""
        raise RefusedFileError(
            f"it is an MSCONS message without a load profile.{held}\n"
            "Ask for the load profile (Lastgang), whose OBIS code is 1-1:1.29.0 for electricity."
        )
    for reason, count in left_out.items():
        source.assume(f"Left out {count:,} value(s) that {reason}.")
    (contents,) = read_sheet(replace(sheet_of_rows(rows), header_row=0), source)
    source.findings.columns.clear()  # They are not the file's own.
    return replace(contents, format="mscons")


def _segments(text: str) -> Iterator[Segment]:
    """Lines may be broken anywhere, so line breaks mean nothing."""
    text = re.sub(r"[\r\n]", "", text).strip()
    marks, text = (text[3:9], text[9:]) if text.startswith("UNA") else (_USUAL_MARKS, text)
    component, element, _, release, _, terminator = list(marks)
    # A released mark is moved out of the way, to a code point for private use, while the text is split.
    hidden = {mark: chr(0xE000 + place) for place, mark in enumerate((release, component, element, terminator))}
    for mark, placeholder in hidden.items():
        text = text.replace(release + mark, placeholder)
    restored = str.maketrans({placeholder: mark for mark, placeholder in hidden.items()})
    for segment in filter(None, map(str.strip, text.split(terminator)[:-1])):
        yield [[part.translate(restored) for part in each.split(component)] for each in segment.split(element)]


def _part(segment: Segment, element: int, component: int = 0) -> str:
    return segment[element][component] if element < len(segment) and component < len(segment[element]) else ""


def _quantities(segments: Iterator[Segment]) -> list[_Quantity]:
    """Values without times of their own follow one another from the start and at the interval of their location."""
    quantities: list[_Quantity] = []
    meter = obis = ""
    is_open, count, first, interval = False, 0, None, None
    for segment in segments:
        tag, qualifier = _part(segment, 0), _part(segment, 1)
        if tag == "UNH" and (kind := _part(segment, 2)) != "MSCONS":
            raise RefusedFileError(
                f"it is an EDIFACT message of the type {listed([kind])}, and Loadkin reads only MSCONS.\n"
                "Ask for the readings as MSCONS or CSV."
            )
        if tag in ("UNH", "UNT"):
            is_open, meter, count = tag == "UNH", "", 0
        elif tag == "LOC" and (qualifier == "172" or not meter):
            meter, obis, count, first, interval = _part(segment, 2) or _part(segment, 2, 3), "", 0, None, None
        elif tag == "LIN":
            obis, count = "", 0
        elif tag == "PIA" and qualifier == "5":
            obis = ":".join(segment[2][:2]) if re.fullmatch(r"\d+-\d+", _part(segment, 2)) else _part(segment, 2)
        elif tag == "QTY":
            start, end = (
                (first + count * interval, first + (count + 1) * interval) if first and interval else (None, None)
            )
            quantities.append(_Quantity(meter, obis, qualifier, _part(segment, 1, 1), _part(segment, 1, 2), start, end))
            count += 1
        elif tag == "DTM" and qualifier in (_START, _END) and count:
            setattr(quantities[-1], "start" if qualifier == _START else "end", _time(_part(segment, 1, 1)))
        elif tag == "DTM" and qualifier == _START:
            first = _time(_part(segment, 1, 1))
        elif tag == "DTM" and qualifier == _INTERVAL and _part(segment, 1, 1).isdecimal():
            interval = timedelta(minutes=int(_part(segment, 1, 1)))
    if is_open:
        raise RefusedFileError(f"its last MSCONS message has no UNT segment, so it is cut short.\n{_REMEDY}")
    return quantities


@lru_cache(maxsize=4096)
def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}")
    except ValueError:
        raise RefusedFileError(f'a DTM segment has "{text[:30]}" for its time.\n{_REMEDY}') from None


def _as_row(quantity: _Quantity) -> list[str] | str:
    """Returns a row of the plain form, or the reason why the value is no reading."""
    electricity = _ELECTRICITY.match(quantity.obis)
    if not electricity and not _GAS.match(quantity.obis):
        return f'have the OBIS code "{quantity.obis[:30]}", which is no profile of active energy or gas'
    if quantity.qualifier not in _USABLE:
        return f'have the status "{quantity.qualifier[:5]}", and so are unusable or not measured'
    if quantity.start is None or quantity.end is None:
        return "have no start and end"
    unit = quantity.unit or ("KWT" if electricity and electricity[2] == "5" else "KWH")
    if unit not in _KWH | _KW:
        return f'are in the unit "{unit[:5]}"'
    hours = (quantity.end - quantity.start) / timedelta(hours=1)
    try:
        kwh = float(quantity.value.replace(",", ".")) * (_KWH.get(unit) or _KW[unit] * hours)
    except ValueError:
        return "are no numbers"
    direction = "export" if electricity and electricity[1] == "2" else "import"
    if electricity and electricity[3] != "0":
        direction += f" tariff {electricity[3]}"
    carrier = "electricity" if electricity else "gas"
    return [quantity.meter, quantity.start.isoformat(), f"{hours * 60:.0f}", carrier, direction, f"{kwh:.6f}"]
