"""Clocks that a file names, in a heading or above its table."""

import re

from loadkin.ingest.tables.preamble import Preamble, stated
from loadkin.ingest.tables.stamps import HOUR, read_offset
from loadkin.ingest.tables.table import Column
from loadkin.ingest.vocabulary import HEADINGS
from loadkin.settings.section import check_zone

_ZONES_IN_HEADINGS = {
    r"cet|cest|mez|mesz": "Europe/Brussels",
    r"eet|eest": "Europe/Athens",
    r"wet west": "Europe/Lisbon",
    r"bst": "Europe/London",
    r"ept|edt": "America/New_York",
    r"cpt|cdt": "America/Chicago",
    r"mdt": "America/Denver",
    r"ppt|pdt": "America/Los_Angeles",
}


def zone_in_heading(column: Column) -> str | None:
    for pattern, zone in _ZONES_IN_HEADINGS.items():
        if re.search(rf"\b({pattern})\b", column.heading.plain):
            return zone
    if named := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", column.title):
        return named[0] if is_zone(named[0]) else None
    written = re.search(r"(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?", column.title.lower())
    words = re.findall(r"\b(?:utc|gmt|[emp]st|a[ecw]st)\b|(?<=time)utc\b", column.heading.plain)
    offset = read_offset(written[0]) if written else read_offset(words[0]) if words else None
    return None if offset is None else fixed_zone(offset)


def is_zone(name: str) -> bool:
    try:
        return bool(check_zone(name))
    except ValueError:
        return False


def fixed_zone(offset: int) -> str:
    """A name that `clock` takes for a clock that is this many seconds east of UTC all year."""
    return (
        f"UTC{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02d}:{abs(offset) % HOUR // 60:02d}" if offset else "UTC"
    )


def zone_in_preamble(preamble: Preamble) -> str | None:
    if name := stated(preamble, HEADINGS["zone"]):
        return name if "/" in name and is_zone(name) else "UTC" if name.upper() in ("UTC", "GMT") else None
    in_utc = re.compile(r"\D*\b(times?|timestamps?|zeiten)\b\D*\b(in|are) \(?UTC\b\D*", re.IGNORECASE)
    return "UTC" if any(in_utc.fullmatch(cell[:200]) for row in preamble for cell in row) else None
