"""What the lines above a table say. Names and addresses there are never taken."""

import re
from collections.abc import Iterator

from loadkin.ingest.tables.heading import Heading, plain_words, read_heading
from loadkin.ingest.tables.units import Unit
from loadkin.ingest.vocabulary import HEADINGS

Preamble = list[list[str]]

_ACCOUNT = r"(service )?account( (number|no|id))?|service( (agreement|point)( id)?| id)?|kundennummer|numero de client"


def stated(preamble: Preamble, key: str | re.Pattern[str]) -> str | None:
    return next((value for heading, value in _pairs(preamble) if heading.matches(key)), None)


def meter_in(preamble: Preamble) -> str | None:
    """A meter's own number, else that of the account."""
    pairs = [(heading, bare_id(value)) for heading, value in _pairs(preamble)]
    numbers = [
        (rank, value)
        for heading, value in pairs
        if (rank := heading.meter_rank) is not None
        and rank <= 2
        and "name" not in heading.plain
        and _is_id(value, rank)
    ]
    if numbers:
        return min(numbers, key=lambda number: number[0])[1]
    accounts = [value for heading, value in pairs if heading.matches(_ACCOUNT) and _is_id(value, 3)]
    # One account may have several services, each with a meter of its own.
    service = re.fullmatch(r"Service (\d+)", stated(preamble, "service") or "")
    return accounts[-1] + (f"-{service[1]}" if service and service[1] != "1" else "") if accounts else None


def unit_in(preamble: Preamble) -> Unit | None:
    """Reads the unit from a line such as "Unit: kW", else from a title that names one unit."""
    for heading, value in _pairs(preamble):
        if heading.matches(HEADINGS["unit"]) and (unit := read_heading(value).unit):
            return unit
    for heading in (read_heading(cell) for row in preamble for cell in row[:20] if cell):
        if (
            heading.unit
            and not heading.says("money", "total")
            and HEADINGS["unit"].fullmatch(heading.plain.partition(" ")[0])
        ):
            return heading.unit
    titles = [read_heading(filled[0]) for row in preamble if len(filled := [cell for cell in row if cell]) == 1]
    units = {title.unit for title in titles if title.unit and not title.says("money", "total", "aside")}
    return units.pop() if len(units) == 1 else None


def labels_in(preamble: Preamble) -> list[Heading]:
    """The values of lines such as "Commodity: Gas"."""
    return [read_heading(value) for heading, value in _pairs(preamble) if heading.matches(HEADINGS["label"])]


def legends_in(preamble: Preamble) -> dict[str, str]:
    """What lines such as "T : Temperature (0.1 °C)" say, by the words of the title they start with."""
    lines = (", ".join(filter(None, row))[:400] for row in preamble)
    matches = (re.fullmatch(r"[#\s]*([^:=,]{1,40}?)\s*(?:[:=,]|\s-\s|\s\s)\s*([^\d\s].*)", line) for line in lines)
    return {plain_words(match[1]): match[2] for match in matches if match and plain_words(match[1])}


def bare_id(text: str) -> str:
    """Returns the id without the wrapping that stops a spreadsheet from taking it for a number."""
    text = text.replace("\u00a0", " ")
    return wrapped[1] if (wrapped := re.fullmatch(r"""(?:="|'(?=\d+$))(.*?)"?""", text)) else text


def _is_id(value: str, rank: int) -> bool:
    if re.fullmatch(r"[xX*0\W]*", value):  # Masked.
        return False
    return rank == 0 or bool(re.fullmatch(r"(?=.*\d)[\w./-]+|[\d ]+", value))


def _pairs(preamble: Preamble) -> Iterator[tuple[Heading, str]]:
    """Keys with their values, which stand after a colon, in the next cell, or in the row below."""
    for row, below in zip(preamble, [*preamble[1:], []], strict=False):
        filled = [cell for cell in row if cell]
        if len(filled) > 2 and sum(map(bool, below)) > 2 and not any(re.search(r"\d|:$", cell) for cell in filled):
            yield from ((read_heading(key), value) for key, value in zip(row, below, strict=False) if key and value)
            continue
        for key, value in zip(filled, [*filled[1:], ""], strict=False):
            if inline := re.fullmatch(r"([^:=：]+)[:=：]\s*(\S.*)", key):
                yield read_heading(inline[1]), inline[2]
            elif value:
                yield read_heading(key), value
