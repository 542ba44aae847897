"""Turns a series' dated values into periods. Here `end` is the day after a period's last, as days since 1970."""

import numpy as np
import pandas as pd

from loadkin.ingest.source import Source
from loadkin.ingest.tables.table import RawColumn
from loadkin.text import counted

_SURE_RISES = 8  # The energy of successive bills does not rise so many times in a row, even into a winter.
_LONGEST_SPACING = 1.7  # Times the usual spacing of the dates. A longer one may hide a missing bill.
_MONTH_DAYS = 28


def between_dates(rows: pd.DataFrame, ends: RawColumn, source: Source) -> pd.DataFrame:
    """Returns the billing periods for rows with a `start` and a `last` day.

    If most periods begin on the day that another ends, that day counts for the later period.
    """
    starts = pd.MultiIndex.from_frame(rows[["series", "start"]])
    shared, followed = (
        pd.MultiIndex.from_arrays([rows.series, rows["last"] + shift]).isin(starts)
        & (rows["last"] + shift > rows.start)
        for shift in (0, 1)
    )
    is_instant = ":" in ends.cells.sample[0] and "23:59" not in ends.cells.sample[0]  # It settles a tie.
    if is_excluded := bool(shared.sum() + is_instant / 2 > followed.sum() and (rows["last"] > rows.start).any()):
        source.assume("Each period starts on the date that the one before ends, so that date counts for the later one.")
    return rows.assign(end=rows["last"] + (not is_excluded))


def is_running_total(rows: pd.DataFrame, column: RawColumn, says_reading: bool, source: Source) -> bool:
    """Says whether the values are a running total, for rows with one date each, in order."""
    if source.options.cumulative is not None:
        return source.options.cumulative
    changes = rows[~rows.estimated].groupby("series").kwh.diff().dropna()
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    climbs = rises > 0 and falls <= rises / 3 if says_reading else rises >= _SURE_RISES and not falls
    if climbs or column.heading.says("running"):
        return True
    if (says_reading and not falls) or (rises > 1 and not falls and not column.heading.says("demand")):
        raise source.question(
            f"the values of {column} never fall, so they may be readings of a register.",
            cumulative=(True, False),
        )
    return False


def between_readings(rows: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Returns the billing periods for a register that is read as each row's day starts.

    An actual reading displaces the estimates before it.
    """
    newest_actual = rows.start.where(~rows.estimated).groupby(rows.series).transform("max")
    displaced = rows.estimated & (rows.start <= newest_actual) & rows.duplicated("series")
    if displaced.any():
        source.assume(f"Left out {counted(displaced.sum(), 'estimated reading')} that an actual one has followed.")
    rows = rows[~displaced].drop_duplicates(["series", "start"], keep="last")
    before = rows.groupby("series")[["start", "kwh"]].shift()
    periods = rows.assign(start=before.start, end=rows.start, kwh=rows.kwh - before.kwh).dropna(subset="start")
    if falls := (periods.kwh < 0).sum():
        source.assume(f"Left out {counted(falls, 'period')} in which the register fell, as when a meter is exchanged.")
    return periods[periods.kwh >= 0]


def around_dates(rows: pd.DataFrame, column: RawColumn, source: Source) -> pd.DataFrame:
    """Returns the billing periods for energy with one date a row.

    A row covers its day, its calendar month, or the time between its date and that of its neighbour.
    """
    days = rows.drop_duplicates(["series", "start"])
    spacings = days.groupby("series").start.diff()
    usual = spacings.groupby(days.series).median().reindex(rows.series).fillna(spacings.median()).to_numpy()
    side = source.options.stamp or next((side for side in ("start", "end") if column.heading.says(side)), None)
    dates = pd.to_datetime(rows.start, unit="D")
    is_monthly = pd.Series(~(usual < _MONTH_DAYS) & ~(usual > 31), rows.index)
    on_firsts, on_lasts = (
        is_monthly & marks.groupby(rows.series).transform("all")
        for marks in (dates.dt.is_month_start & (side != "end"), dates.dt.is_month_end & (side != "start"))
    )
    neighbours = days.groupby("series").start.shift(-1 if side == "start" else 1)
    neighbour = rows[["series", "start"]].merge(days[["series", "start"]].assign(other=neighbours), "left").other
    length = np.abs(neighbour.to_numpy() - rows.start)
    length = length.where(length <= _LONGEST_SPACING * usual).mask(on_firsts | on_lasts, dates.dt.days_in_month)
    length = length.mask(usual == 1, 1)
    runs_forward = on_firsts | ((usual == 1) & (source.options.stamp != "end")) | (side == "start")
    if (on_firsts | on_lasts).any():
        source.assume("Each row is taken for the calendar month of its date.")
    elif not side and (usual != 1).any():
        source.assume("Each date is taken for the last day of a period that began after the one before.", stamp="end")
    if unknown := length.isna().sum():
        source.assume(f"Left out {counted(unknown, 'row')} whose period cannot be told. Give each a start and an end.")
    # A day that is stamped at its end has the date of the next.
    start = rows.start.where(runs_forward, rows.start - length + (usual != 1))
    return rows.assign(start=start, end=start + length).dropna(subset="end")
