"""Dates, in whichever order they are written."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import Heading, plain_words
from loadkin.ingest.tables.notations import usual_text
from loadkin.ingest.vocabulary import MONTH_NAME

DAY = 86_400
NONE = -(2**62)
"""Stands for no time, in arrays of seconds. Adding a time of day to it cannot overflow."""
NEVER = NONE // 2
"""Every real time lies above this, and `NONE` plus any time of day below."""

_WEEKDAY = re.compile(r"(mo|tu|we|th|fr|sa|su|di|mi|do|so|lu|ma|me|je|ju|ve|vi|gi|wo|vr|za|zo)[a-z]{0,8}")
_NUMERIC = re.compile(r"(?:[^\W\d]{2,10}\.?,? )?(\d{1,4})([-/. ]) ?(\d{1,2})(?:\2 ?(\d{4}|\d{1,2}))?\.?")
_TIME_OF_DAY = re.compile(r"(?:^|[\sT_,-]+)(\d{1,2}[:h]\d\d.*|\d{1,2} ?[AaPp][Mm].*|(?<=T)\d+.*)$")
_NO_DATE = re.compile(r"[-+]?\d*[.,]?\d*|\D*")
_FIRST_YEAR, _LAST_YEAR = 1850, 2200
_CENTURY_PIVOT = 69  # As POSIX reads two-digit years.


@dataclass(frozen=True)
class WrittenDate:
    numbers: tuple[int, int, int | None]
    """The numbers in the order written."""
    order: str | None
    """The order of day, month and year, if a month's name or a leading year settles it."""
    separator: str = ""
    short_year: bool = False


def is_dated(text: str) -> bool:
    """Whether a cell starts with a date, or is a time and then a date."""
    if not 5 <= len(text) <= 80 or _NO_DATE.fullmatch(text):
        return False
    text = usual_text(text)
    day = _TIME_OF_DAY.sub("", text)
    written = split_date(day)
    if written is None or (day.isdigit() and day == text):
        return False
    return written.numbers[2] is not None or day != text


def read_dates(texts: list[str], usual_order: str | None, source: Source) -> np.ndarray:
    """Returns each date's midnight in seconds since 1970, or `NONE`. `usual_order` decides if several orders fit."""
    written = [split_date(text) for text in texts]
    yearless = any(each and each.numbers[2] is None for each in written) and not any(
        each and each.numbers[2] is not None for each in written
    )
    year = source.year("its dates have no year.") if yearless else None
    open_dates = [(text, each) for text, each in zip(texts, written, strict=True) if each and each.order is None]
    order = source.options.date_order or _find_order(open_dates, year, usual_order, source)
    days = [day_of(each, each.order or order, year) if each else None for each in written]
    if year:
        days = _past_new_year(days)
    if open_dates and any(each and each.order == "ymd" for each in written):
        _check_not_half_converted(written, days)
    return np.array([NONE if day is None else (day - date(1970, 1, 1)).days * DAY for day in days], np.int64)


def order_in_heading(heading: Heading) -> str | None:
    """Returns the date order that a heading gives, as in "Date (dd/mm/yyyy)"."""
    hint = re.search(r"\b(?:(mm dd)|(dd mm|tt mm|jj mm|gg mm))\b", heading.plain)
    return None if hint is None else "mdy" if hint[1] else "dmy"


@lru_cache(maxsize=4096)
def split_date(text: str) -> WrittenDate | None:
    text = " ".join(text.split())
    if re.fullmatch(r"(18|19|20|21)\d{6}", text):
        return WrittenDate((int(text[:4]), int(text[4:6]), int(text[6:])), "ymd")
    if match := _NUMERIC.fullmatch(text):
        first, separator, second, third = match.groups()
        lead = plain_words(text[: match.start(1)])
        if (not lead or _WEEKDAY.fullmatch(lead)) and not (separator == " " and MONTH_NAME.fullmatch(lead)):
            if len(first) == 3 or (len(first) == 4 and third is None):
                return None
            numbers = (int(first), int(second), int(third) if third else None)
            return WrittenDate(numbers, "ymd" if len(first) == 4 else None, separator, len(third or "") == 2)
    words = re.findall(r"\d{1,4}(?!\d)|\d+|[^\W\d]+", plain_words(text))
    months = [match for word in words if (match := MONTH_NAME.fullmatch(word))]
    digits = [word for word in words if word.isdigit()]
    others = [word for word in words if word.isalpha() and not MONTH_NAME.fullmatch(word)]
    if not months or len(digits) not in (1, 2) or max(map(len, digits)) > 4:
        return None
    if not all(_WEEKDAY.fullmatch(word) or word in ("de", "st", "nd", "rd", "er", "of", "at", "r") for word in others):
        return None
    day, *year = sorted(digits, key=lambda word: len(word) == 4)
    return WrittenDate((int(day), int(str(months[-1].lastgroup)[1:]), int(year[0]) if year else None), "dmy")


def day_of(written: WrittenDate, order: str, default_year: int | None) -> date | None:
    if written.numbers[2] is None and order == "ymd":
        order = "mdy"
    parts = dict(zip(order, written.numbers, strict=True))
    year = default_year if parts["y"] is None else parts["y"]
    if year is None:
        return None
    if year < 100:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    try:
        return date(year, parts["m"] or 0, parts["d"] or 0) if _FIRST_YEAR <= year <= _LAST_YEAR else None
    except ValueError:
        return None


def _find_order(dates: list[tuple[str, WrittenDate]], year: int | None, usual: str | None, source: Source) -> str:
    if not dates:
        return "dmy"
    example, written = dates[0]
    orders = ["dmy", "mdy", *(["ymd"] if written.short_year else [])]
    read = {order: [day_of(each, order, year) for _, each in dates] for order in orders}
    days = {order: {day for day in read[order] if day} for order in orders}
    spans = {order: (max(days[order]) - min(days[order])).days if days[order] else 0 for order in orders}
    most = max(sum(map(bool, read[order])) for order in orders)
    fitting = sorted((order for order in orders if sum(map(bool, read[order])) == most), key=lambda order: spans[order])
    if "ymd" in fitting and len(fitting) > 1:  # A day taken for a year scatters the rows over decades.
        near = [order for order in fitting if spans[order] <= spans[fitting[0]] + 365]
        fitting = [order for order in near if order != "ymd" or written.separator == "-"] or near
    best = fitting[0]
    for order in {"dmy", "mdy"} - set(fitting) if best != "ymd" else ():
        if clash := next(
            (text for (text, _), a, b in zip(dates, read[best], read[order], strict=True) if b and not a), None
        ):
            raise RefusedFileError(f"it mixes day-first and month-first dates, as in {clash}.\nExport it again.")
    if all(read[order] == read[best] for order in fitting):
        return best
    usual = usual or ("dmy" if written.separator == "." else None)
    if usual in fitting and spans[usual] <= spans[best] + 27:
        words = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}[usual]
        source.assume(f"Dates such as {example} are read {words}, as is usual for such a file.", date_order=usual)
        return usual
    raise source.question(f"the dates could be day-first or month-first ({example}).", date_order=tuple(fitting))


def _past_new_year(days: list[date | None]) -> list[date | None]:
    """Dates with no year that run from December into January go on into the next one."""
    moved, later, month = [], 0, 0
    for day in days:
        if day:
            later += month == 12 and day.month == 1
            month = day.month
        moved.append(
            day and (None if later and (day.month, day.day) == (2, 29) else day.replace(year=day.year + later))
        )
    return moved


def _check_not_half_converted(written: list[WrittenDate | None], days: list[date | None]) -> None:
    """A spreadsheet set to the other order turns days 1 to 12 into wrong dates, and leaves the rest as text."""
    converted = [day for each, day in zip(written, days, strict=True) if each and day and each.order]
    left = [day for each, day in zip(written, days, strict=True) if each and day and not each.order]
    if len({day.month for day in converted}) > 2 and all(day.day <= 12 for day in converted) and left:
        raise RefusedFileError(
            "a spreadsheet has swapped day and month in some of its dates.\nUse the file as it was downloaded."
        )
