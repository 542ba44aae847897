"""The register: one row a meter, with its site, zone, holidays and labels."""

import json
import re

import pandas as pd

from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.source import Contents, Source
from loadkin.ingest.tables.heading import Heading, read_heading
from loadkin.ingest.tables.preamble import bare_id
from loadkin.schemas.source import REGISTER
from loadkin.settings.section import check_zone, did_you_mean

_FIELDS = {
    "site_id": r"(weather )?site id|weather (site|station)",
    "timezone": r"time ?zone|tz",
    "country": r"country( code)?",
    "subdivision": r"subdivision( code)?",
    "latitude": r"latitude|lat",
    "longitude": r"longitude|lon|lng",
}
_MAX_DEGREES = {"latitude": 90, "longitude": 180}
_MAX_TITLE_ROWS = 30
_MAX_NOTES = 100
_MISSPELT = 0.8  # How like a field's name a heading must be.
_LABELS = ("county", "altitude", "division")  # These resemble a field's name, but are words in their own right.


def read_register(sheet: Sheet, source: Source) -> Contents | None:
    header = next(
        ((n, row) for n, row in enumerate(sheet.top[:_MAX_TITLE_ROWS]) if _meter_place(row) is not None), None
    )
    if header is None or not _is_register(sheet, *header):
        return None
    number, titles = header
    id_place = _meter_place(titles) or 0
    places = {field: _place_of(titles, pattern) for field, pattern in _FIELDS.items()}
    fields = {place: field for field, place in places.items()} | {id_place: "meter_id"}
    source.findings.columns |= {title: fields.get(place, "label") for place, title in enumerate(titles) if title}
    columns = [cells.distinct[1].take(cells.distinct[0]).to_pylist() for cells in sheet.columns_from(number + 1)]
    rows: dict[str, dict[str, object]] = {}
    notes = _misspelt_headings(titles, places)
    for line, cells in enumerate(zip(*columns, strict=True), number + 2):
        cells += ("",) * (len(titles) - len(cells))
        meter = bare_id(cells[id_place])
        if _is_comment(cells) or meter in (titles[id_place], "Total", "```"):
            continue
        if not meter:
            notes += [f"Row {line} is left out, as it names no meter."] * any(cells)
            continue
        if any(cells[max(place for place, title in enumerate(titles) if title) + 1 :]):
            notes.append(f'Row {line}: "{meter}" has cells under no heading, so its others may be out of place.')
        if meter in rows:
            notes.append(f'Row {line}: "{meter}" is listed again, and the later row is taken.')
        rows[meter] = {"meter_id": meter}
        row = rows[meter]
        for field, place in places.items():
            try:
                row[field] = _checked(field, cells[place]) if place is not None and cells[place] else None
            except ValueError as error:
                notes.append(f'Row {line}: the {field} of "{meter}" is left out. {error}')
        if (row.get("latitude") is None) != (row.get("longitude") is None):
            notes.append(f'Row {line}: the place of "{meter}" is left out, as it needs a latitude and a longitude.')
        used = {id_place, *places.values()}
        labels = {
            title: cells[place] for place, title in enumerate(titles) if title and cells[place] and place not in used
        }
        row["labels"] = json.dumps(labels, ensure_ascii=False)
    for note in notes[:_MAX_NOTES] + [f"{len(notes) - _MAX_NOTES:,} more rows have such faults."] * (
        len(notes) > _MAX_NOTES
    ):
        source.assume(note)
    register = pd.DataFrame(list(rows.values()), columns=REGISTER.schema.names, dtype=object)
    return Contents("register", register=register.where(register.notna(), None))


def _misspelt_headings(titles: list[str], places: dict[str, int | None]) -> list[str]:
    missing = [field for field, place in places.items() if place is None]
    labels = [title for place, title in enumerate(titles) if place not in places.values()]
    return [
        f'The column "{title}" is taken for a label.{hint}'
        for title in labels
        if title.lower() not in _LABELS and (hint := did_you_mean(title, missing, _MISSPELT))
    ]


def _meter_place(titles: list[str]) -> int | None:
    """Finds the column of meter ids. A heading other than meter_id counts only beside a column of zones or places."""
    if _is_comment(titles) or len(titles) > 500 or not re.search(r"[^\W\d]{2}", " ".join(titles)):
        return None
    ranks = [
        (rank, place) for place, title in enumerate(titles) if (rank := read_heading(title).meter_rank) is not None
    ]
    ranks = [(rank, place) for rank, place in ranks if not read_heading(titles[place]).matches(_FIELDS["site_id"])]
    placed = any(_place_of(titles, _FIELDS[field]) is not None for field in ("timezone", "latitude"))
    return min(ranks)[1] if ranks and (min(ranks)[0] == 0 or (placed and min(ranks)[0] <= 3)) else None


def _is_register(sheet: Sheet, number: int, titles: list[str]) -> bool:
    headings = [read_heading(title) for title in titles]
    if any(heading.matches(r"timestamp|kwh") for heading in headings):
        return False
    timed = any(_is_bare(heading) and heading.says("time", "start") for heading in headings)
    valued = any(_is_bare(heading) and (heading.is_load or heading.says("weather")) for heading in headings)
    if (timed and (valued or len(titles) > 24)) or _is_preamble_line(sheet, number):
        return False
    place = _meter_place(titles) or 0
    ids = [row[place] for row in sheet.top[number + 1 :] if len(row) > place and row[place] and not _is_comment(row)]
    has_fields = any(heading.matches(pattern) for heading in headings for pattern in _FIELDS.values())
    if not has_fields and valued and any(heading.says("time") for heading in headings):
        return False
    return (has_fields and not (valued or timed)) or len(set(ids)) * 2 >= len(ids)


def _is_preamble_line(sheet: Sheet, number: int) -> bool:
    """Says whether a table of readings follows, which makes a line such as "Meter ID,north" its preamble."""
    below = [[read_heading(cell) for cell in row[:30]] for row in sheet.top[number + 1 : number + _MAX_TITLE_ROWS]]
    return any(
        any(_is_bare(heading) and heading.says("time") for heading in row) and any(heading.is_load for heading in row)
        for row in below
    )


def _is_bare(heading: Heading) -> bool:
    return bool(heading.plain) and not heading.name and not heading.matches(_FIELDS["timezone"])


def _is_comment(cells: list[str] | tuple[str, ...]) -> bool:
    """An id may start with "#", as "#12" does."""
    return bool(cells) and bool(re.match(r"#(?!\d)", cells[0]))


def _place_of(titles: list[str], pattern: str) -> int | None:
    return next((place for place, title in enumerate(titles) if read_heading(title).matches(pattern)), None)


def _checked(field: str, text: str) -> str | float | None:
    if field in ("site_id", "country", "subdivision"):
        return bare_id(text)
    if text.lower() in ("na", "nan", "n/a", "null", "none"):
        return None
    if field == "timezone":
        return check_zone(text)
    degrees = float(text.replace(",", ".")) if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d\d?)?", text) else None
    if degrees is None or abs(degrees) > _MAX_DEGREES[field]:
        raise ValueError(f'"{text[:40]}" is not a number of degrees up to {_MAX_DEGREES[field]}.')
    return degrees
