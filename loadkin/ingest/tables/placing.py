"""The start and length of each row in UTC: which end a stamp marks, and on whose clock."""

from dataclasses import dataclass, replace

import numpy as np

from loadkin.fingerprint import fingerprint
from loadkin.ingest.limits import MAX_INTERVAL_SECONDS
from loadkin.ingest.source import Source
from loadkin.ingest.stamp_sides import ASSUMED, AT_MIDNIGHT, FIXED, PROVED, RELEASED, STATED, StampSide
from loadkin.ingest.tables.clock import Placed, WallTimes, ends_to_utc, standard_offset, to_utc
from loadkin.ingest.tables.dates import DAY, NONE
from loadkin.ingest.tables.intervals import infer_lengths, stated_lengths, without_jitter
from loadkin.ingest.tables.stamps import NO_OFFSET
from loadkin.ingest.tables.table import Convention, RawTable
from loadkin.ingest.tables.timeline import Timeline
from loadkin.ingest.tables.zone_names import fixed_zone, is_zone

_SHOWN_IDS = 5
_LAYOUT_COLUMNS = 20
_AS_ANOTHER = "as in another such file of this meter"


@dataclass(frozen=True)
class Rows:
    """Dated rows of a table, each in one channel of a meter or site."""

    chosen: np.ndarray | slice
    channel: np.ndarray
    owners: list[str]
    """The meter or site of each channel."""
    valued: np.ndarray
    nonzero: np.ndarray


@dataclass(frozen=True)
class Placer:
    timeline: Timeline
    table: RawTable
    source: Source
    of_sites: bool = False

    @property
    def convention(self) -> Convention:
        return self.table.convention

    def instants(self, rows: Rows) -> np.ndarray:
        """Places stamps that mark an instant, as those of weather and of running totals do, in UTC."""
        local = self.timeline.local[rows.chosen]
        lengths = np.zeros(len(local), np.int32) if self.timeline.length is None else self.timeline.length[rows.chosen]
        return self._place(rows, local, lengths, at_end=False).utc

    def intervals(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        local = without_jitter(rows.channel, self.timeline.local[rows.chosen])
        timeline, stated = self.timeline, self.source.options.stamp
        side = stated or timeline.side or self.convention.stamp
        if timeline.length is not None and timeline.side == "start" and timeline.counted_from is not None:
            side = "start"
        lengths = self._lengths(rows, local, side == "end")
        if timeline.numbering:
            if self._agree(rows, timeline.numbering) != timeline.numbering.shown:
                self.source.assume(f"Its intervals are numbered from 0, {_AS_ANOTHER}.")
                local = local + lengths
        elif stated and not timeline.side and self.convention.name != "plain":
            self._agree(rows, StampSide(stated, STATED, yields_to=FIXED))
        elif timeline.side_by_midnight and not stated:
            self._agree(rows, StampSide("end", PROVED))
        elif not (stated or timeline.side or self.convention.name == "plain"):
            measured_as_ends, side = side == "end", self._infer_side(rows, local, lengths)
            if (side == "end") != measured_as_ends:
                lengths = self._lengths(rows, local, side == "end")
        start = self._place(rows, local, lengths, side == "end").utc
        if (long := rows.valued & (lengths > MAX_INTERVAL_SECONDS)).any():
            self.source.assume(f"Left out {long.sum():,} reading(s) that cover more than an hour each.")
            start[long] = NONE
        return start, lengths

    def zone_of(self, owner: str) -> str | None:
        if fixed := self.convention.zone or self.timeline.zone:
            return fixed
        options, zones = self.source.options, self.source.zones
        if self.convention.default_zone:
            return options.timezone or self.convention.default_zone
        self.source.findings.zoned_ids.add(owner)
        if self.of_sites:
            return options.timezone or zones.sites.get(owner) or zones.default
        return zones.meters.get(owner) or options.timezone or zones.default

    def _lengths(self, rows: Rows, local: np.ndarray, at_end: bool) -> np.ndarray:
        if minutes := self.source.options.interval_minutes:
            return np.full(len(local), max(round(minutes * 60), 1), np.int32)
        if self.timeline.length is not None:
            return stated_lengths(self.timeline.length[rows.chosen])
        if self.timeline.offset is not None:
            offset = self.timeline.offset[rows.chosen]
            local = local - np.where(offset == NO_OFFSET, 0, offset) if offset.any() else local
        known = np.array([self.source.earlier_rows.interval_seconds.get(owner, 0) for owner in rows.owners], np.int64)
        if rows.valued.all():
            return infer_lengths(rows.channel, local, at_end, self.source, known)
        # Empty rows on the grid show its interval where values are few; among many values they may lie off it.
        if rows.valued.sum() < 3:
            return infer_lengths(rows.channel, local, at_end, self.source, known)
        inferred = infer_lengths(rows.channel[rows.valued], local[rows.valued], at_end, self.source, known)
        return inferred[(np.cumsum(rows.valued) - 1).clip(0)]

    def _infer_side(self, rows: Rows, local: np.ndarray, lengths: np.ndarray) -> str:
        shown = self._shown_side(rows, local, lengths)
        side = self._agree(rows, shown)
        if not side:
            raise self.source.question(
                "its stamps run from one interval past midnight up to a midnight, as those do that mark the end of "
                "each interval, but nothing else says so.\nThe answer holds for this meter's other such files too.",
                stamp=("end", "start"),
            )
        if side != shown.shown:
            reason = _AS_ANOTHER
        elif self.convention.stamp:
            reason = "as is usual for such a file"
        elif shown.weight == PROVED:
            reason = "since only then do they fit the change of the clock"
        elif shown.weight == RELEASED:
            reason = "as this lake has always taken them"
        else:
            self.source.assume(
                "Nothing says which end of an interval a stamp marks, so the start is taken.", stamp=side
            )
            return side
        self.source.assume(f"Stamps mark the {side} of each interval, {reason}.", stamp=side)
        return side

    def _agree(self, rows: Rows, file_side: StampSide) -> str:
        """Records what this file shows, and gives the side to take."""
        layout = self._layout(rows)
        if self.source.read_before:  # In such a lake, a setting has always held for its own files alone.
            file_side = file_side._replace(yields_to=max(file_side.yields_to, RELEASED))
        side = file_side.among(self.source.zones.stamp_sides.get(layout))
        self.source.findings.note_sides({layout: file_side._replace(taken=side)})
        return side

    def _shown_side(self, rows: Rows, local: np.ndarray, lengths: np.ndarray) -> StampSide:
        if self.convention.stamp:
            return StampSide(self.convention.stamp, ASSUMED)
        faults = self._place(rows, local, lengths, at_end=False, trial=True).faults
        if faults and not self._place(rows, local - lengths, lengths, at_end=False, trial=True).faults:
            return StampSide("end", PROVED)
        in_utc = self.timeline.zone == "UTC" or (self.timeline.offset is not None and not self.timeline.offset.any())
        first = local.argmin()
        like_ends = not in_utc and local[first] % DAY == lengths[first] and local.max() % DAY == 0
        as_starts = StampSide("start", AT_MIDNIGHT if local[first] % DAY == 0 else ASSUMED)
        if self.source.read_before:
            if self._released_side(rows, like_ends) == "end":
                return StampSide("end", RELEASED)
            return as_starts._replace(yields_to=PROVED) if self.source.as_released and as_starts.weight else as_starts
        if not like_ends:
            return as_starts
        if not faults and not self._fits_ends(rows, local, lengths):
            return StampSide("start", PROVED)
        # To take ends would depend on the cut, and to take starts would most likely be wrong.
        return StampSide("", ASSUMED, yields_to=AT_MIDNIGHT)

    def _released_side(self, rows: Rows, like_ends: bool) -> str:
        """Returns the side that the first release took for this file or those like it, or else would have taken."""
        known = self.source.zones.stamp_sides.get(self._layout(rows))
        if known and known.weight not in (STATED, PROVED) and not self.source.as_released:
            return known.shown
        return self.source.released_stamp or ("end" if like_ends else "start")

    def _layout(self, rows: Rows) -> str:
        """What the downloads of one meter from one portal share."""
        return fingerprint(
            min(filter(None, rows.owners)), [column.title for column in self.table.columns[:_LAYOUT_COLUMNS]]
        )

    def _fits_ends(self, rows: Rows, local: np.ndarray, lengths: np.ndarray) -> bool:
        return not self._place(rows, local, lengths, at_end=True, trial=True).faults

    def _place(self, rows: Rows, local: np.ndarray, lengths: np.ndarray, at_end: bool, trial: bool = False) -> Placed:
        timeline, whole = self.timeline, Placed(np.full(len(local), NONE))
        naive = np.ones(len(local), bool)
        if timeline.offset is not None:
            offset = timeline.offset[rows.chosen]
            naive = offset == NO_OFFSET
            np.subtract(local, offset + lengths if at_end else offset, out=whole.utc, where=~naive)
            if not naive.any():
                return whole
        marks = (
            None if array is None else array[rows.chosen] for array in (timeline.second_pass, timeline.counted_from)
        )
        times = WallTimes(local, rows.channel, lengths, rows.valued, rows.nonzero, *marks)
        for zone, chosen in self._by_zone(rows, naive, trial).items():
            some = times if chosen.all() else times.take(np.flatnonzero(chosen))
            standard = self.convention.standard_time or self._stays_on_gmt(zone, some)
            clock = fixed_zone(standard_offset(zone, some.local)) if standard else zone
            placed = (ends_to_utc if at_end else to_utc)(some, clock, mend=not trial)
            whole.utc[chosen] = placed.utc
            whole = replace(whole, faults=whole.faults + placed.faults)
            if not trial:
                self._note_zone(zone, clock)
                for note in placed.notes:
                    self.source.assume(note)
        return whole

    def _stays_on_gmt(self, zone: str, times: WallTimes) -> bool:
        """British half-hourly days do, unless the file has a day of 46 or 50, or its own settings say otherwise."""
        if (zone, self.convention.name, self.convention.interval_seconds) != ("Europe/London", "day_rows", 1800):
            return False
        if to_utc(replace(times, valued=times.nonzero), zone, mend=False).faults:
            return True
        valued = times.take(np.flatnonzero(times.valued))
        slots = np.unique(np.array([valued.counted_from, valued.local]).T, axis=0)
        counts = np.unique(slots[:, 0], return_counts=True)[1]
        return not self.source.options.timezone and not np.isin(counts, (46, 50)).any()

    def _by_zone(self, rows: Rows, naive: np.ndarray, trial: bool) -> dict[str, np.ndarray]:
        groups: dict[str, np.ndarray] = {}
        if self.timeline.zones:
            codes, names = self.timeline.zones.distinct
            for code, name in enumerate(names.to_pylist()):
                if is_zone(name) and (chosen := naive & (codes[rows.chosen] == code)).any():
                    groups[name], naive = groups.get(name, False) | chosen, naive & ~chosen
        present = np.bincount(rows.channel[naive], minlength=len(rows.owners)) > 0
        zones = [
            (self.zone_of(owner) or "") if here else None for owner, here in zip(rows.owners, present, strict=True)
        ]
        for zone in dict.fromkeys(filter(None, zones)):
            groups[zone] = groups.get(zone, False) | (naive & np.array([each == zone for each in zones])[rows.channel])
        lacking = sorted({owner for owner, zone in zip(rows.owners, zones, strict=True) if zone == ""})
        if lacking and not groups and naive.all():
            raise self.source.question(
                f'its stamps, such as "{self.timeline.column.cells.sample[0][:40]}", have no offset, and no time zone '
                "is set for them.\nThe register, the lake's own timezone setting or `inspect --timezone` can give one.",
                timezone=(self.convention.likely_zone, "UTC"),
            )
        if lacking and not trial:
            note_lacking_zones(lacking, self.source)
        return groups

    def _note_zone(self, zone: str, clock: str) -> None:
        if self.convention.zone:
            self.source.assume(f"Stamps are in {zone} all year, as the format has it.")
        elif self.timeline.zone:
            if not zone.startswith("UTC"):
                self.source.assume(f"Stamps are on the clock of {zone}, as the file says.")
        else:
            without = f", without daylight saving ({clock})" if clock != zone else ""
            self.source.assume(f"Stamps have no offset, and are read in {zone}{without}.")


def note_lacking_zones(owners: list[str], source: Source) -> None:
    shown = ", ".join(owners[:_SHOWN_IDS]) + (
        f" and {len(owners) - _SHOWN_IDS:,} more" if len(owners) > _SHOWN_IDS else ""
    )
    source.assume(f"Left out the stamps of {shown}, which have no offset and no time zone. Give one in the register.")
