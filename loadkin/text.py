"""Users' text made safe for Markdown and for spreadsheets, and the small phrases that pages and messages share."""

import math
import re
from collections.abc import Iterable
from datetime import date, datetime
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal

_MARKDOWN_MARKS = re.compile(r"[!-/:-@\[-`{-~]")  # All ASCII punctuation, which CommonMark lets a backslash escape.
_NAMES_IN_A_MESSAGE = 5
_HALF_UP = Context(MAX_PREC, ROUND_HALF_UP)
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")


def markdown_text(text: str) -> str:
    """Shown as it is, on one line, in Markdown prose or in a table's cell."""
    escaped = _MARKDOWN_MARKS.sub(r"\\\g<0>", re.sub(r"[\r\n]+", " ", text))
    return escaped.replace(
        "\\\\", "&#92;"
    )  # Some table parsers take a doubled one to escape the bar that ends the cell.


def csv_text(text: str) -> str:
    """Returns the text with an apostrophe in front where a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA_START.match(text) else text


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 or noun == 'series' else 's'}"


def some_names(names: Iterable[str]) -> str:
    """The first few in order, and how many more there are."""
    distinct = sorted(set(names))
    more = len(distinct) - _NAMES_IN_A_MESSAGE
    return ", ".join(distinct[:_NAMES_IN_A_MESSAGE]) + (f" and {more:,} more" if more > 0 else "")


def percent(value: float | None, decimals: int = 0, sign: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    value = round(value, 4)  # As a page's data is, so that 26.499999 is not 26% in one place and 27% in another.
    return f"{rounded(value, decimals):{'+' if sign else ''}zf}%".replace("-", "−")


def rounded(value: float, decimals: int) -> Decimal:
    """Rounds a half away from zero, as a browser and a spreadsheet do. Python's own formats round it to even."""
    return Decimal(str(float(value))).quantize(Decimal(10) ** -decimals, context=_HALF_UP)


def day_text(time: date) -> str:
    return f"{time.day} {time:%b %Y}"


def time_text(time: datetime) -> str:
    return f"{time:%a} {day_text(time)}, {time:%H:%M %Z}"
