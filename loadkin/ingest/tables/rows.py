"""Which rows of a table are readings."""

import re
from dataclasses import replace

import numpy as np

from loadkin.ingest.limits import MAX_INTERVAL_SECONDS, MAX_SPAN_YEARS, too_large
from loadkin.ingest.source import OFFERED, Source
from loadkin.ingest.tables.clashes import likeliest_rows
from loadkin.ingest.tables.dates import DAY, NONE
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.intervals import Spacing
from loadkin.ingest.tables.table import RawTable
from loadkin.ingest.tables.timeline import Timeline

_SUMMARY = r".*\b(\w*total\w*|som|average|mean|max\w*|min\w*|mittel\w*)\b"
_MIN_READINGS = 20  # Fewer do not show how large a reading can be.
_TOTAL_OVER_PEAK = 1.5
_NO_VALUE_CODES = (-999, -999.9, -9999, -99999, -999999)
_NEAR_CODE = 0.75  # A meter whose export reaches this share of a code may well have read the code itself.
_MAX_STATUSES = 20
_MAX_STATUS_COLUMNS = 40


def with_kept_rows(table: RawTable, source: Source) -> RawTable:
    for label, wanted in (source.options.keep_rows or {}).items():
        column = table.named(label, "keep_rows", source)
        codes, texts = column.cells.distinct
        names = {name.casefold() for name in ([wanted] if isinstance(wanted, str) else wanted)}
        kept = np.array([text.casefold() in names for text in texts.to_pylist()])[codes]
        if not kept.any():
            offered = tuple({label: [text]} for text in likeliest_rows(column)[:OFFERED]) or ({},)
            raise source.refusal(f"no row has {' or '.join(sorted(names))} in {column}.", keep_rows=offered)
        source.explain(column, "chooses the rows")
        table = table.take(np.flatnonzero(kept))
    return table


def check_stamps(table: RawTable, timeline: Timeline, valued: np.ndarray, source: Source) -> None:
    """A row with a value and no stamp is a total or a note if it says so, or is the last; else it is a fault."""
    dated = timeline.dated
    suspects = np.flatnonzero(valued & ~dated)
    if len(suspects):
        texts = [timeline.column.cells.texts(suspects), *(each.cells.texts(suspects) for each in table.columns[:3])]
        told = np.array([any(map(_names_a_summary, row)) for row in zip(*texts, strict=True)])
        told |= (
            (suspects > np.flatnonzero(dated).max(initial=0))
            & np.array([not re.match(r"\d", t) for t in texts[0]])
            & dated.any()
        )
        if told.any():
            source.assume(f"Left out {told.sum():,} row(s) of totals or notes.")
        column = next(
            (each for each in timeline.columns if each is not timeline.column and not dated.any()), timeline.column
        )
        remedy = 'Mend or remove those rows, or give their notation, as in time_format = "%d-%m-%Y_%H%M".'
        table.leave_out(suspects[~told], int(dated.sum()), column, "is not a date or time", source, remedy)
    if dated.any():
        years = (timeline.local.max() - timeline.local.min(where=dated, initial=2**62)) / DAY / 365.25
        if years > MAX_SPAN_YEARS:
            raise too_large(f"its stamps span {years:.0f} years", f"{MAX_SPAN_YEARS}")


def without_dated_totals(
    timeline: Timeline, values: list[np.ndarray], kinds: np.ndarray, meters: np.ndarray, source: Source
) -> Timeline:
    """The total of a day or a quarter is stamped at midnight, stands outside the run of readings, and dwarfs them."""
    dated = timeline.dated
    midnight = dated & (timeline.local % DAY == 0)
    readings = dated & ~midnight
    if readings.sum() < _MIN_READINGS or not midnight.any():
        return timeline
    rows = np.flatnonzero(midnight)
    large, valued = np.zeros(len(rows), int), np.zeros(len(rows), int)
    for each in values:
        sizes, peaks = np.where(readings, abs(each), 0), np.zeros(meters.max() + 1)
        if len(peaks) == 1:
            peaks[0] = np.fmax.reduce(sizes)
        else:
            np.fmax.at(peaks, meters, sizes)
        known = ~np.isnan(each[rows]) & (peaks[meters[rows]] > 0)
        large += known & (abs(each[rows]) > _TOTAL_OVER_PEAK * peaks[meters[rows]])
        valued += known
    totals = rows[large * 2 > valued]
    if not len(totals):
        return timeline
    spacing = Spacing.of(kinds[dated], timeline.local[dated])
    same_kind = np.append(spacing.channel[1:] == spacing.channel[:-1], False)
    repeated, near = same_kind & (spacing.steps == 0), same_kind & (spacing.steps < DAY)
    apart = np.zeros(len(dated), bool)
    apart[dated] = spacing.in_file_order(repeated | np.roll(repeated, 1) | ~(near | np.roll(near, 1)))
    if not len(totals := totals[apart[totals]]):
        return timeline
    source.assume(f"Left out {len(totals):,} row(s) that hold the total of a day or more.")
    local = timeline.local.copy()
    local[totals] = NONE
    return replace(timeline, local=local)


def without_no_value_codes(values: np.ndarray, kinds: np.ndarray, source: Source) -> np.ndarray:
    """A code such as -999 is a reading only in a kind of row whose other readings come near it."""
    negative = np.flatnonzero(values < 0)
    is_code = np.isin(values[negative], _NO_VALUE_CODES)
    if not is_code.any():
        return values
    lowest = np.zeros(kinds.max() + 1)
    np.minimum.at(lowest, kinds[negative[~is_code]], values[negative[~is_code]])
    coded = negative[is_code]
    coded = coded[lowest[kinds[coded]] > values[coded] * _NEAR_CODE]
    values = values.copy()
    if len(coded):
        source.assume(f"A value of {values[coded[0]]:g} is taken to mean that there is none.")
    values[coded] = np.nan
    return values


def rows_marked_missing(table: RawTable) -> np.ndarray:
    marked = np.zeros(len(table), bool)
    for column in table.columns[:_MAX_STATUS_COLUMNS]:
        if any(text[:1].isalpha() for text in column.cells.sample) and len(column.cells.distinct[1]) <= _MAX_STATUSES:
            codes, texts = column.cells.distinct
            marked |= np.array([_says_absent(text) for text in texts.to_pylist()])[codes]
    return marked


def placeholder_rows(
    timeline: Timeline, values: list[np.ndarray], meters: np.ndarray, marked: np.ndarray, source: Source
) -> np.ndarray:
    """Finds zeros that stand for no reading: those `marked` as missing, and those that fill up a day or a month.

    `meters` gives the meter of each row, and all columns in `values` are of that meter.
    """
    filled = timeline.dated & np.logical_or.reduce([~np.isnan(each) for each in values])
    nonzero = filled & np.logical_or.reduce([abs(each) > 0 for each in values])
    zero = filled & ~nonzero
    if not zero.any():
        return zero
    if (placeholders := zero & marked).any():
        source.assume(f"Left out {placeholders.sum():,} zero(s) that are marked as missing.")
    if (spare := _spare_intervals(timeline, filled, nonzero)).any():
        source.assume(f"Left out {spare.sum():,} zeros that keep room in each day for a 25th hour.")
        placeholders |= spare
    if (rest := _rest_of_month(timeline.local, meters, nonzero, zero & ~placeholders)).any():
        month = np.datetime64(int(timeline.local[rest].max()) - 1, "s").astype("datetime64[M]")
        source.assume(f"Left out the {rest.sum():,} zeros that fill the rest of {month}, as not yet measured.")
    return placeholders | rest


def _rest_of_month(local: np.ndarray, meters: np.ndarray, nonzero: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Finds the zeros that run from a meter's last reading to the end of that month."""
    count = meters.max() + 1
    last_reading, last_zero = np.zeros((2, count), np.int64)
    np.maximum.at(last_reading, meters[nonzero], local[nonzero])
    np.maximum.at(last_zero, meters[zero], local[zero])
    rest = zero & (local > last_reading[meters])
    readings, earlier_zeros = (np.bincount(meters[rows], minlength=count) for rows in (nonzero, zero & ~rest))
    next_month = last_reading.astype("datetime64[s]").astype("datetime64[M]") + 1
    gap = next_month.astype("datetime64[s]").astype(np.int64) - last_zero
    fills_month = (last_zero - last_reading >= DAY) & (gap >= 0) & (gap <= MAX_INTERVAL_SECONDS)
    # A meter that often reads zero may really do so for the rest of a month.
    return rest & (fills_month & (readings >= _MIN_READINGS) & (earlier_zeros <= readings / 100))[meters]


def _spare_intervals(timeline: Timeline, filled: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    """Some files number 25 hours on every day, though only the day on which the clock goes back has them."""
    days = timeline.counted_from
    if days is None:
        return np.zeros(len(filled), bool)
    beyond = filled & (timeline.local - days >= DAY)
    if len(np.unique(days[beyond])) <= max(len(np.unique(days[filled])) / 2, 1):
        return np.zeros(len(filled), bool)
    return beyond & ~np.isin(days, days[beyond & nonzero])


def _says_absent(text: str) -> bool:
    label = read_heading(text)
    return label.says("absent") and " " not in label.name


def _names_a_summary(text: str) -> bool:
    return bool(re.match(_SUMMARY, text.lower())) or (not text[:1].isdigit() and read_heading(text).says("total"))
