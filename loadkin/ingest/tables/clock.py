"""From a wall clock to UTC, across the hour that is skipped in spring and the one that comes twice in autumn."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from loadkin.ingest.tables.dates import DAY, NONE
from loadkin.ingest.tables.stamps import HOUR, read_offset

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR = 31_556_952
_NEAR_CHANGE = 3 * HOUR  # Stamps that clash this near a change of the clock clash because of it.


@dataclass(frozen=True)
class WallTimes:
    """Rows in the order of the file. Times are in seconds."""

    local: np.ndarray
    channel: np.ndarray
    length: np.ndarray
    valued: np.ndarray
    """Rows without a value still hold their place in the repeated hour."""
    nonzero: np.ndarray
    second_pass: np.ndarray | None
    counted_from: np.ndarray | None

    def take(self, rows: np.ndarray) -> "WallTimes":
        return WallTimes(*(None if array is None else array[rows] for array in vars(self).values()))  # type: ignore[arg-type]


@dataclass
class Placed:
    utc: np.ndarray
    """`NONE` for a row that has no place."""
    faults: int = 0
    """The number of stamps that this clock never showed, or showed fewer times than the file has them."""
    unresolved: int = 0
    notes: list[str] = field(default_factory=list)


def to_utc(times: WallTimes, zone: str, *, mend: bool = True) -> Placed:
    changes, offsets = _changes(zone, times.local)
    if not len(changes):
        return Placed(times.local - offsets[0])
    # In the ambiguous hour, this is the offset from before the change.
    era = np.searchsorted(changes + np.maximum(offsets[:-1], offsets[1:]), times.local, side="right")
    placed = Placed(times.local - offsets[era])
    del era
    days = (times.local if times.counted_from is None else times.counted_from) // DAY
    change_days = (changes + np.minimum(offsets[:-1], offsets[1:])) // DAY
    near = np.flatnonzero(np.isin(days, change_days, kind="table"))
    for change, before, after, day in zip(changes, offsets[:-1], offsets[1:], change_days, strict=True):
        if len(rows := near[days[near] == day]):
            placed.utc[rows] = _ChangeDay(change, before, after, day * DAY).place(times.take(rows), placed, mend)
    return placed


def ends_to_utc(times: WallTimes, zone: str, *, mend: bool = True) -> Placed:
    """The starts of intervals that are stamped at their end.

    Some files stamp the moment that the clock changes with the old time and some with the new: the fit decides.
    """
    starts = replace(times, local=times.local - times.length)
    by_start = to_utc(starts, zone, mend=False)
    if by_start.faults or by_start.unresolved:
        by_end = to_utc(times, zone, mend=False)
        if not by_end.faults and (by_start.faults or by_end.unresolved < by_start.unresolved):
            return replace(by_end, utc=by_end.utc - times.length)
    return to_utc(starts, zone) if mend and by_start.faults else by_start


def standard_offset(zone: str, local: np.ndarray) -> int:
    middle = np.array([local[len(local) // 2]])
    return int(_changes(zone, middle)[1].min())


@dataclass(frozen=True)
class _ChangeDay:
    change: int
    before: int
    after: int
    midnight: int

    @property
    def seconds(self) -> int:
        return DAY + self.before - self.after

    def place(self, times: WallTimes, placed: Placed, mend: bool) -> np.ndarray:
        first, last = sorted((self.change + self.before, self.change + self.after))
        ambiguous = (times.local >= first) & (times.local < last)
        date = f"{_EPOCH + timedelta(seconds=int(self.midnight)):%Y-%m-%d}"
        if self._is_counted(times, ambiguous):
            return np.where(times.local - self.midnight < self.seconds, times.local - self.before, NONE)
        rows = pd.DataFrame({"channel": times.channel, "local": times.local})
        direction = np.sign(rows.groupby("channel").local.diff()).groupby(rows.channel).transform("sum")
        rows = rows.iloc[np.argsort(np.where(direction < 0, -rows.index, rows.index), kind="stable")]  # Oldest first.
        late = times.local >= last
        skipped = ambiguous & (self.after > self.before)
        if self.after < self.before and ambiguous.any():
            late[ambiguous], once = _second_pass(rows[ambiguous[rows.index]], times.second_pass)
            placed.unresolved += once
            note = "comes once only, and is taken as the first" if once else "is put in order by its place in the file"
            placed.notes.append(f"On {date} the clock went back. The repeated hour {note}.")
        utc = times.local - np.where(late, self.after, self.before)
        utc[skipped & ~times.valued] = NONE
        counting = times.valued & (abs(utc - self.change) <= _NEAR_CHANGE)
        clash = counting & pd.DataFrame({"c": times.channel, "t": utc, "v": counting}).duplicated(keep=False).to_numpy()
        placed.faults += int((clash | (skipped & times.valued)).sum())
        if mend and clash.any():
            for channel, day in rows[rows.channel.isin(times.channel[clash]) & (utc[rows.index] > NONE)].groupby(
                "channel"
            ):
                lengths = times.length[day.index]
                if (
                    lengths.sum() == self.seconds
                    and (np.diff(day.local) >= -HOUR).all()
                    and day.local.iloc[0] == self.midnight
                ):
                    utc[day.index] = self.midnight - self.before + np.cumsum(lengths) - lengths
                    skipped[times.channel == channel] = False
                    placed.notes.append(
                        f"On {date} the stamps miss the change of the clock, so the rows are counted off."
                    )
        if (skipped & clash).any():
            utc[skipped & clash] = NONE
            if times.nonzero[skipped & clash].any():
                placed.notes.append(
                    f"On {date} it has values in the hour that the clock skipped; they are left out. If the file keeps "
                    f'standard time all year, set timezone = "Etc/GMT{-self.before // HOUR:+d}" for it.'
                )
        if (skipped & times.valued & ~clash).any():
            placed.notes.append(f"On {date} a stamp in the hour that the clock skipped is moved to the hour after.")
        return utc

    def _is_counted(self, times: WallTimes, ambiguous: np.ndarray) -> bool:
        """Whether numbered intervals run on through the change, as against keeping to the clock's 24 hours."""
        if times.counted_from is None or not times.valued.any():
            return False
        ends = times.local - self.midnight + times.length
        last = ends[times.valued].max()
        if self.after < self.before:
            repeats = pd.DataFrame({"c": times.channel, "t": times.local})[times.valued].duplicated().any()
            return bool(last != DAY and not repeats)
        nonzero = times.nonzero
        return bool(last <= self.seconds or (ends[nonzero].max(initial=0) <= self.seconds and nonzero[ambiguous].any()))


def _second_pass(rows: pd.DataFrame, marked: np.ndarray | None) -> tuple[np.ndarray, int]:
    """Which rows of the repeated hour, given oldest first, belong to its second pass; and how many stay in doubt."""
    if marked is not None and marked[rows.index].any():
        return marked[np.sort(rows.index)], 0
    same = rows.groupby(["channel", "local"]).local
    twice = same.transform("size") > 1
    stepped_back = (rows.groupby("channel").local.diff() <= 0).groupby(rows.channel).cummax()
    second = (same.cumcount() % 2 == 1).where(twice, stepped_back)
    once = ~stepped_back.groupby(rows.channel).transform("max")
    return second.sort_index().to_numpy(bool), int(once.sum())


def _changes(zone: str, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments in those years at which the clock changed, and the offsets before, between and after them."""
    if zone.startswith("UTC") or not len(local):
        return np.zeros(0, np.int64), np.array([read_offset(zone) or 0])
    years = range((local.min() - 2 * DAY) // _YEAR, (local.max() + 2 * DAY) // _YEAR + 1)
    changes = [change for year in years for change in _changes_in(zone, year)]
    return np.array(changes, np.int64), np.array([_offset(zone, moment) for moment in (years[0] * _YEAR, *changes)])


@cache
def _changes_in(zone: str, years_since_1970: int) -> list[int]:
    probes = np.linspace(years_since_1970 * _YEAR, (years_since_1970 + 1) * _YEAR, 53).astype(np.int64).tolist()
    changes = []
    for early, late in pairwise(probes):
        if (offset := _offset(zone, early)) != _offset(zone, late):
            while late - early > 1:
                middle = (early + late) // 2
                early, late = (middle, late) if _offset(zone, middle) == offset else (early, middle)
            changes.append(late)
    return changes


def _offset(zone: str, moment: int) -> int:
    local = (_EPOCH + timedelta(seconds=int(moment))).astimezone(ZoneInfo(zone))
    return int((local.utcoffset() or timedelta()).total_seconds())
