"""Which columns of a table of bills hold the dates, the meter, the energy and the mark of an estimate."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import DAY, NEVER, is_dated, order_in_heading, read_dates, split_date
from loadkin.ingest.tables.header import table_at
from loadkin.ingest.tables.heading import NEVER_LOAD, plain_words, read_heading
from loadkin.ingest.tables.numbers import holds_numbers, read_numbers
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.vocabulary import HEADINGS, MONTH_NAME

_CLOCK = re.compile(r"[\sT]+(\d{1,2}):(\d\d)(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm])?\s*(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)?$")
_MONTH = re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d)|(?P<name>[^\W\d]+\.?|\d\d)[-/ ](?P<later_year>\d{4})")
_ESTIMATE = re.compile(r"e|est|estim\w+( read\w*)?|geschatzt|schatzung|geschat|stimat[ao]")
_READING = re.compile(r"\b(read|readings?|register|index|\w*stand|releve|lectura|lettura)\b")
_PREVIOUS = re.compile(r"\b(prev\w*|prior|opening|start|old|from|alt\w*|ancien)\b")
_MULTIPLIER = re.compile(r"\b(multiplier|meter constant|ct ratio|wandlerfaktor)\b")
_A_DAY = re.compile(r"\b(daily|per day|pro tag|par jour)\b|/\s*(d|day|tag|jour)\b", re.IGNORECASE)
_NOT_OF_THE_PERIOD = re.compile(r"\b(due|invoice|issued?|paid|payment|statement)\b")
_LATE_EVENING = 21  # A stamp from this hour on is a midnight further east, written in UTC.


@dataclass(frozen=True)
class BillColumns:
    dates: list[RawColumn]
    """The start and the end, or the one date of each row."""
    meter: RawColumn | None
    numbers: list[RawColumn]
    texts: list[RawColumn]

    @classmethod
    def of(cls, table: RawTable, source: Source, *, any_clock: bool) -> "BillColumns | None":
        """Returns the bills' columns, or None unless the table is dated by whole days.

        `any_clock` admits dates that have a time of day.
        """
        dated = [column for column in table.columns if _share(column, any_clock=True) > 0.5]
        if not dated or (not any_clock and any(_share(column, any_clock=False) <= 0.5 for column in dated)):
            return None
        others = [column for column in table.columns if column not in dated and column.cells.sample]
        dated = [column for column in dated if not _NOT_OF_THE_PERIOD.search(column.heading.plain)] or dated
        dated = [column for column in dated if not _MONTH.fullmatch(column.cells.sample[0])] or dated
        start, end = (
            next((dated_column for dated_column in dated if dated_column.heading.says(side)), None)
            for side in ("start", "end")
        )
        if source.options.time_column:
            dated = [table.named(source.options.time_column, "time_column", source)]
        elif start and end and start is not end:
            dated = [start, end]
        elif len(dated) != 2 or not (start or end or any(map(is_previous, dated))):
            dated = [min(dated, key=lambda column: column.heading.says("bookkeeping"))]
        ranked = [column for column in others if column.heading.meter_rank is not None]
        meter = min(ranked, key=lambda column: column.heading.meter_rank or 0, default=None)
        if source.options.meter_column:
            meter = table.named(source.options.meter_column, "meter_column", source)
        numbers = [column for column in others if column is not meter and holds_numbers(column.cells)]
        return cls(
            dated, meter, numbers, [column for column in others if column is not meter and column not in numbers]
        )

    @property
    def loads(self) -> list[RawColumn]:
        """The columns of energy or volume, without those of peak demand, export and money."""
        return [
            column
            for column in self.numbers
            if (column.heading.is_load or is_reading(column))
            and not (column.heading.says(*NEVER_LOAD) if is_reading(column) else column.heading.is_not_load)
            and column.heading.direction not in ("export", "generation")
            and not (column.heading.says("calorific") or _MULTIPLIER.search(column.heading.plain))
            and not (column.heading.unit and column.heading.unit.kind == "power")
        ]

    def estimated(self, table: RawTable, source: Source) -> np.ndarray:
        marked = np.zeros(len(table), bool)
        for column in (*self.texts, *self.numbers):
            is_flag = bool(_ESTIMATE.fullmatch(column.heading.plain.removeprefix("is ")))
            if is_flag or column in self.texts:
                pattern = HEADINGS["yes"] if is_flag else _ESTIMATE
                rows = texts_of(column).map(lambda text, pattern=pattern: bool(pattern.fullmatch(plain_words(text))))
                if rows.astype(bool).any():
                    source.explain(column, "marks estimates")
                    marked |= rows.to_numpy(bool)
        return marked

    def multipliers(self, table: RawTable, source: Source) -> np.ndarray:
        """What one unit on the register of each row's meter stands for, as behind a current transformer."""
        for column in self.numbers:
            if _MULTIPLIER.search(column.heading.plain):
                source.explain(column, "multiplies the readings")
                return np.nan_to_num(read_numbers(column, table, source), nan=1)
        return np.ones(len(table))

    def exported(self, table: RawTable, source: Source) -> np.ndarray:
        marked = np.zeros(len(table), bool)
        for column in self.texts:
            if column.heading.matches(HEADINGS["label"]):
                marked |= (
                    texts_of(column).map(lambda text: read_heading(text).says("export", "generation")).to_numpy(bool)
                )
        if marked.any():
            source.assume(f"Left out {marked.sum():,} row(s) of export, which is not read from bills.")
        return marked

    def tariffs(self) -> pd.Series | None:
        """The register or the rate of each row, where a period has a row for each."""
        for column in self.texts:
            if column.heading.matches(HEADINGS["label"]) or column.heading.says("tariff"):
                names = texts_of(column).map(lambda text: read_heading(text).tariff).astype(str)
                if names[names != ""].nunique() > 1:
                    return names
        return None

    def carriers(self, source: Source) -> pd.Series | None:
        for column in self.texts:
            if column.heading.matches(HEADINGS["label"]):
                carriers = texts_of(column).map(lambda text: read_heading(text).carrier).astype(object)
                if carriers.notna().any():
                    source.explain(column, "carrier")
                    return carriers
        return None


def table_of_months(sheet: Sheet) -> RawTable | None:
    """A table whose rows are dated only by their month, which the search for a table of readings would not find."""
    rows = [number for number, row in enumerate(sheet.top) if any(_first_of_month(cell) for cell in row[:4])]
    if len(rows) < 2 or not rows[0] or any(is_dated(cell) for number in rows[:3] for cell in sheet.top[number]):
        return None
    titles = sheet.top[rows[0] - 1]
    is_table = 2 * len(rows) > len(sheet.top) - rows[0] and any(read_heading(title).is_load for title in titles[:30])
    return table_at(sheet, rows[0], titles, rows[0] - 1) if is_table else None


def is_reading(column: RawColumn) -> bool:
    """Says whether the heading speaks of a meter's register, as against the energy used."""
    return column.heading.says("running") or bool(_READING.search(column.heading.plain))


def is_daily_mean(column: RawColumn) -> bool:
    return bool(_A_DAY.search(column.title.replace("_", " "))) and not is_reading(column)


def is_previous(column: RawColumn) -> bool:
    return bool(_PREVIOUS.search(column.heading.plain))


def texts_of(column: RawColumn) -> pd.Series:
    codes, texts = column.cells.distinct
    return pd.Series(texts.to_pylist(), dtype="category").take(codes).reset_index(drop=True)


def read_days(columns: list[RawColumn], source: Source) -> list[np.ndarray]:
    """Reads each column as days since 1970, with NaN for no date. The columns share one order of day and month."""
    distinct = [column.cells.distinct for column in columns]
    texts = [text for _, texts in distinct for text in texts.to_pylist()]
    dates = [_first_of_month(text) or _CLOCK.sub("", text) for text in texts]
    seconds = read_dates(dates, order_in_heading(columns[0].heading), source)
    clocks = (_CLOCK.search(text) for text in texts)
    is_late = [bool(clock and int(clock[1]) >= _LATE_EVENING and clock[2] == "00") for clock in clocks]
    days = np.where(seconds > NEVER, seconds // DAY + np.array(is_late), np.nan)
    pieces = np.split(days, np.cumsum([len(texts) for _, texts in distinct])[:-1])
    return [piece[codes] for piece, (codes, _) in zip(pieces, distinct, strict=True)]


def _share(column: RawColumn, *, any_clock: bool) -> float:
    """The share of the cells that are dates. Without `any_clock`, their time must be a day's start or end."""
    sample = column.cells.sample
    if not sample or (column.cells.is_number and not column.heading.says("time", "start", "end")):
        return 0
    if sample[0].isdigit() and not column.heading.says("time", "start", "end"):  # An id may look like 20250131.
        return 0
    clocks = {clock.groups() for text in sample if (clock := _CLOCK.search(text))}
    if not any_clock and not clocks <= {("00", "00"), ("0", "00"), ("23", "59")}:
        return 0
    dates = [split_date(_first_of_month(text) or _CLOCK.sub("", text)) for text in sample]
    return sum(bool(date and date.numbers[2] is not None) for date in dates) / len(sample)


def _first_of_month(text: str) -> str | None:
    """Returns the first day of the month for "2025-03", "03/2025" and "Mar 2025"."""
    if not (match := _MONTH.fullmatch(text)):
        return None
    month = match["month"] or match["name"]
    if named := MONTH_NAME.fullmatch(plain_words(month)):
        month = str(named.lastgroup)[1:]
    return f"{match['year'] or match['later_year']}-{int(month):02}-01" if month.isdigit() else None
