"""The cells of a column as times: dates, times of day, ranges, offsets, epochs and spreadsheet serials."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import DAY, NONE, read_dates
from loadkin.ingest.tables.notations import usual_text, usual_texts

NO_OFFSET = 2**31 - 1
HOUR = 3600

# Abbreviations that mean one offset wherever they are used for meters. IST and CST do not.
_HOURS_EAST = {
    0: "z utc gmt wet",
    1: "bst cet mez west",
    2: "cest mesz eet",
    3: "eest",
    8: "awst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -4: "edt",
    -5: "est cdt",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst",
}
_OFFSETS = {name: int(hours * HOUR) for hours, names in _HOURS_EAST.items() for name in names.split()}
_CLOCK = r"(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))\s*(?:([ap])\.? ?m\.?|uhr|h\b)?"
_TIME = re.compile(rf"{_CLOCK}\s*(.*)")
_TIME_OF_DAY = re.compile(rf"\[?{_CLOCK}(\s*\S{{1,3}}\s*{_CLOCK})?\s*[a-z*]{{0,4}}\]?")
_RANGE = re.compile(
    rf"(.*?)\s*(?:-|–|—|to|bis|à|a|tot)\s*(?:\S{{6,10}}[\st]+)?({_CLOCK}\s*\(?[a-z]*\)?|\S+t{_CLOCK}.*)"
)
_SECOND_PASS = ("dst", "b", "x", "*")
_LAST_HOUR = 25  # The day that the clock goes back may be counted up to 25:00.
EXCEL_EPOCH_DAYS = 25_569


@dataclass(frozen=True)
class Stamps:
    """One entry for each distinct text of a column, in seconds. `codes` gives each row's."""

    codes: np.ndarray
    day: np.ndarray
    time: np.ndarray
    """The time since midnight; `NONE` if unreadable, and 0 if the cell has none."""
    offset: np.ndarray
    length: np.ndarray
    """The length of a range, else 0."""
    second_pass: np.ndarray
    """Whether the cell is marked as the repeat of the hour in which the clock goes back."""


def read_stamps(cells: Cells, usual_order: str | None, source: Source, *, dated: bool = True) -> Stamps:
    codes, texts = cells.distinct
    if seconds_per_unit := numeric_scale(cells.sample, dated):
        return _from_numbers(codes, texts, seconds_per_unit, dated)
    sample = [as_integer(text) for text in cells.sample]
    if sample != cells.sample:
        texts = pa.array([as_integer(text) for text in texts.to_pylist()])
    texts = usual_texts(texts, sample, dated=dated)
    days, times = (pc.dictionary_encode(part) for part in _split_at_time(texts))
    day_texts = [re.sub(r"[\s,_@-]+$|(?<=\d)T$|^[\['\"]", "", text) for text in days.dictionary.to_pylist()]
    if dated:
        midnights = read_dates(day_texts, usual_order, source)
    else:
        midnights = np.array([NONE if text and not text[0].isdigit() else 0 for text in day_texts], np.int64)
    time, offset, length, second_pass = _read_times(times.dictionary.to_pylist(), dated)[times.indices.to_numpy()].T
    return Stamps(
        codes,
        midnights[days.indices.to_numpy()],
        time.copy(),
        offset.astype(np.int32),
        length.astype(np.int32),
        second_pass.astype(bool),
    )


def numeric_scale(sample: list[str], dated: bool = True) -> float | None:
    """Seconds for each unit, if these are epochs or spreadsheet serials."""
    numbers = [
        float(text.replace(",", ".")) for text in sample if re.fullmatch(r"\d+([.,]\d+)?([eE][-+]?\d\d?)?", text)
    ]
    if not numbers or len(numbers) * 2 < len(sample):
        return None
    middle = sorted(numbers)[len(numbers) // 2]
    if not dated:
        return DAY if max(numbers) <= 1 and any(number % 1 for number in numbers) else None
    if is_compact_date(sample):
        return None
    if 25_000 < middle < 75_000:  # 1968 to 2105.
        return DAY
    return next((scale for scale in (1, 1e-3, 1e-6, 1e-9) if 3e8 < middle * scale < 4.2e9), None)  # 1979 to 2103.


def is_compact_date(sample: list[str]) -> bool:
    pattern = r"(18|19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])(:?[0-5]\d){0,2})?"
    return sum(bool(re.fullmatch(pattern, as_integer(text))) for text in sample) > 0.8 * len(sample)


def as_integer(text: str) -> str:
    """A whole number that a program wrote as 12.0 or 1.2E+01, in plain digits."""
    if (
        re.fullmatch(r"\d{1,14}[.,]0|\d([.,]\d+)?[eE]\+[01]?\d", text)
        and (number := float(text.replace(",", "."))) % 1 == 0
    ):
        return str(int(number))
    return text


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(usual_text(text, dated=False).lower()))


def read_offset(text: str) -> int | None:
    """Seconds east of UTC, from "+01:00", "GMT-5" or "EDT"."""
    text = re.sub(r"\[.+/.+\]$|(?<=\d) [a-z]{3,4}$", "", text.lower()).strip("()[] ")
    if match := re.fullmatch(r"(?:utc|gmt)? ?([-+−])(\d\d?):?(\d\d)?(?::00)?", text):
        seconds = int(match[2]) * HOUR + int(match[3] or 0) * 60
        return None if seconds > 14 * HOUR else seconds if match[1] == "+" else -seconds
    return _OFFSETS.get(text)


def read_time(text: str) -> tuple[int, str] | None:
    """Seconds since midnight, and whatever follows."""
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if match[4] and hour <= 12:
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    if hour > _LAST_HOUR or minute > 59 or second > 60:
        return None
    return hour * HOUR + minute * 60 + round(second), match[5]


def read_range(text: str) -> tuple[str, int] | None:
    """The text of the start, and the length."""
    match = _RANGE.fullmatch(text)
    start = read_time(match[1]) if match else None
    end = read_time(re.sub(r"^\S+\dt", "", match[2])) if match else None
    if not (match and start and end):
        return None
    return match[1], (end[0] - start[0]) % DAY or (
        0 if start[0] else DAY
    )  # From midnight to midnight is a day or more.


def _read_times(texts: list[str], dated: bool) -> np.ndarray:
    texts = [" ".join(text.lower().split()) for text in texts]
    # In "04:00-05:00", the second time is an offset unless the rest of the column shows it to be the end.
    probe = [text for text in texts[:200] if text]
    lengths = [
        time_range[1]
        for text in probe
        if (time_range := read_range(text)) and (0 < time_range[1] <= HOUR or " " in text)
    ]
    ranged = len(lengths) > 0.8 * len(probe) and (len(probe) > 1 or not dated or " " in "".join(probe))
    central = any("cdt" in text for text in texts)
    times = np.zeros((len(texts), 4), np.int64)
    for place, text in enumerate(texts):
        text, length = (ranged and read_range(text)) or (text, 0)
        time, suffix = read_time(text) or (0 if dated and not text else NONE, "")
        suffix = suffix.strip("()] ")
        offset = -6 * HOUR if suffix == "cst" and central else read_offset(suffix) if suffix else None
        if offset is None and not re.fullmatch(r"[a-z*]{0,5}", suffix):
            time = NONE
        times[place] = time, NO_OFFSET if offset is None else offset, length, suffix in _SECOND_PASS
    return times


def _split_at_time(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """There are few distinct dates and few distinct times, however many distinct stamps."""
    places = pc.find_substring_regex(texts, r"\d\d?(:\d\d| ?[AaPp]\.?[Mm]\b)").to_numpy()
    raw, days, times, rows = texts.cast(pa.binary()), [texts[:0]], [texts[:0]], [np.zeros(0, np.int64)]
    for place in np.flatnonzero(np.bincount(places + 1)) - 1:
        rows.append(np.flatnonzero(places == place))
        chosen = raw if len(rows[-1]) == len(raw) else raw.take(rows[-1])
        time_starts = int(place) if place >= 0 else 2**20
        days.append(pc.binary_slice(chosen, 0, time_starts).cast(pa.string()))
        times.append(pc.binary_slice(chosen, time_starts, 2**20).cast(pa.string()))
    if len(rows) == 2:
        return days[1], times[1]
    back = np.argsort(np.concatenate(rows), kind="stable")
    return pa.concat_arrays(days).take(back), pa.concat_arrays(times).take(back)


def _from_numbers(codes: np.ndarray, texts: pa.Array, scale: float, dated: bool) -> Stamps:
    texts = pc.replace_substring(texts, ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(texts, r"^\d{1,19}(\.\d+)?([eE][-+]?\d\d?)?$"), texts, None)
    seconds = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False) * scale
    if scale == DAY:  # A serial is saved with few decimals, so it is only good to the minute.
        seconds = np.rint(seconds / 60) * 60 - (EXCEL_EPOCH_DAYS * DAY if dated else 0)
    good = (seconds > 0) & (seconds < 7e9) if dated else seconds <= DAY
    whole = np.rint(np.where(good, seconds, 0)).astype(np.int64)
    day, time = (whole - whole % DAY, whole % DAY) if dated else (whole * 0, whole)
    offset = np.full(len(whole), NO_OFFSET if scale == DAY else 0, np.int32)
    return Stamps(codes, day, np.where(good, time, NONE), offset, np.zeros_like(offset), np.zeros(len(whole), bool))
