"""Clocks that a file names, in a heading or above its table."""

import re
from functools import cache
from zoneinfo import available_timezones

from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import plain_words, read_heading
from loadkin.ingest.tables.preamble import Preamble, stated
from loadkin.ingest.tables.stamps import HOUR, read_offset
from loadkin.ingest.tables.table import RawColumn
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
_IN_UTC = re.compile(r"\b((?i:utc)|UT(?![, ]+\d{5}))\b(?! ?[-+−] ?\d)")  # Before a postcode, UT is Utah.
# "Downloaded 2025-03-04 10:00 UTC" dates the file, and "UTC offset: 1" and "local time, not UTC" name another clock.
_OF_ANOTHER_CLOCK = re.compile(r"(?i)\d[ t]\d\d?:\d\d|\b(downloaded|printed|local|not|offset)\b")
# In running text only capitals count, since "est" and "cet" are French words.
_ZONE_IN_TEXT = re.compile(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+|\b[A-Z]{3,4}\b(?: ?[-+]\d\d?(?::?\d\d)?)?")
_MAX_LINE_LENGTH = 300


def zone_in_heading(column: RawColumn) -> str | None:
    return _zone_in(column.title)


def _zone_in(text: str) -> str | None:
    plain = plain_words(text)
    for pattern, zone in _ZONES_IN_HEADINGS.items():
        if re.search(rf"\b({pattern})\b", plain):
            return zone
    if "/" in text and (named := [words for words in _zones_by_words() if f" {words} " in f" {plain} "]):
        return _zones_by_words()[max(named, key=len)]
    if etc := re.search(r"Etc/GMT[-+]\d+", text):  # Its sign is the reverse of an offset's.
        return etc[0] if is_zone(etc[0]) else None
    written = re.search(r"(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?", text.lower())
    words = re.findall(r"\b(?:utc|gmt|[emp]st|a[ecw]st)\b|(?<=time)utc\b", plain)
    offset = read_offset(written[0]) if written else read_offset(words[0]) if words else None
    return None if offset is None else fixed_zone(offset)


@cache
def _zones_by_words() -> dict[str, str]:
    """Names such as America/Los_Angeles, by their words, since a heading may change their case and their marks."""
    return {plain_words(name): name for name in available_timezones() if "/" in name and not name.startswith("Etc/")}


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
    """Returns a zone that is named beyond doubt. "EST" or "GMT+1" above a meter's table often means the wall clock."""
    if name := stated(preamble, HEADINGS["zone"]):
        return name if "/" in name and is_zone(name) else "UTC" if name.upper() in ("UTC", "GMT") else None
    return "UTC" if any(_IN_UTC.search(line) for line in _lines_about_stamps(preamble)) else None


def weather_zone_in(preamble: Preamble, source: Source) -> str | None:
    """Weather stations keep a fixed clock, so an offset or an abbreviation above their table is taken at its word."""
    name = stated(preamble, HEADINGS["zone"])
    if name is None:
        return next(filter(None, map(_zone_in, _ZONE_IN_TEXT.findall(" ".join(_lines_about_stamps(preamble))))), None)
    if re.fullmatch(r"[-+]?(1[0-4]|\d)(\.\d+)?", name):
        return fixed_zone(round(float(name) * HOUR))
    # Windows names a zone that has daylight saving by its winter offset: "(UTC-06:00) Central Time".
    zone = None if name.startswith("(") else _zone_in(name)
    if zone or "local" in name.lower() or source.read_before:
        return zone
    raise source.question(f'its time zone, "{name[:40]}", is not understood.', timezone=("UTC", "Europe/London"))


def _lines_about_stamps(preamble: Preamble) -> list[str]:
    lines = [", ".join(filter(None, row))[:_MAX_LINE_LENGTH] for row in preamble]
    return [
        line
        for line in lines
        if read_heading(line).says("time", "calendar") or re.search(r"(?i)\b(times|timestamps|zeiten)\b", line)
        if not (read_heading(line).says("bookkeeping") or _OF_ANOTHER_CLOCK.search(line))
    ]
