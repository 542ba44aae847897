"""The values of each channel as energy in intervals, be they energy, power or running totals."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.channels import Channel
from loadkin.ingest.tables.cumulative import Energies, climbing, differences
from loadkin.ingest.tables.dates import DAY, NEVER
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import is_written_negative, probe_numbers
from loadkin.ingest.tables.placing import Placer, Rows, note_lacking_zones
from loadkin.ingest.tables.roles import numeric_columns
from loadkin.ingest.tables.series import Measured
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.units import UNITS
from loadkin.ingest.tables.wide_tables import MAX_LISTED

_MIN_SHARE_OF_GRID = 0.6  # With half of the rows or fewer, a column may keep a longer interval than its table.
_MIN_MATCHES = 5
_MAX_FALLS = 0.1  # For each rise of a running total, as where it is reset or the next meter begins.
_PROBED_ROWS = 1000
_MAX_KW = 1e10  # The whole world draws about a third of this.


@dataclass(frozen=True)
class ColumnReader:
    table: RawTable
    placer: Placer
    codes: np.ndarray
    aliases: dict[RawColumn, np.ndarray]
    dated: np.ndarray
    valued: np.ndarray
    """The rows that have a value in any column."""
    nonzero: np.ndarray
    source: Source

    def read(self, channels: list[Channel], values: dict[RawColumn, np.ndarray]) -> list[Measured]:
        by_column: dict[RawColumn, dict[int, Channel]] = {}
        for channel in channels:
            by_column.setdefault(channel.column, {})[channel.kind] = channel
        by_column = self._with_zones(by_column)
        verdicts = {
            column: self._climbing(column_channels, values[column]) for column, column_channels in by_column.items()
        }
        registers = {
            column_channels[kind].meter
            for column, column_channels in by_column.items()
            for kind, v in verdicts[column].items()
            if v == "sure"
        }
        if self._totals_show_ends(values):
            self.source.assume("Stamps mark the end of each interval, as the running totals beside the values show.")
            timeline = replace(self.placer.timeline, side="end")
            return replace(self, placer=replace(self.placer, timeline=timeline)).read(channels, values)
        measured: list[Measured] = []
        placed: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}
        for column, column_channels in by_column.items():
            running = {
                kind: each
                for kind, each in column_channels.items()
                if self._is_running(each, verdicts[column].get(kind), registers)
            }
            if self.table.convention.cumulative and self.source.options.cumulative is None:
                column_channels = self._without_other_sensors(column_channels, running)
            if running:
                measured += self._differences(running, values[column])
            if plain := {kind: each for kind, each in column_channels.items() if kind not in running}:
                measured.append(self._intervals(plain, values.pop(column), placed))
        return measured

    def _with_zones(self, by_column: dict[RawColumn, dict[int, Channel]]) -> dict[RawColumn, dict[int, Channel]]:
        """Returns the columns whose meters have a time zone, or all columns if none has.

        In a wide table, a meter that lacks a zone does not stop those that have one.
        """
        timeline = self.placer.timeline
        if timeline.offset is not None or timeline.zones:
            return by_column
        zoned = {
            column: channels
            for column, channels in by_column.items()
            if any(self.placer.zone_of(e.meter) for e in channels.values())
        }
        if zoned and len(zoned) < len(by_column):
            lacking = {
                each.meter
                for column, channels in by_column.items()
                if column not in zoned
                for each in channels.values()
            }
            note_lacking_zones(sorted(lacking), self.source)
        return zoned or by_column

    def _rows(self, channels: dict[int, Channel], values: np.ndarray) -> Rows:
        alias = self.aliases[next(iter(channels.values())).column]
        mask = self.dated & np.isin(alias, list(channels))[self.codes]
        chosen = slice(None) if mask.all() else mask
        owners = [channels[kind].meter if kind in channels else "" for kind in range(len(alias))]
        valued = ~np.isnan(values[chosen])
        return Rows(chosen, alias[self.codes[chosen]], owners, valued, valued & (values[chosen] != 0))

    def _climbing(self, channels: dict[int, Channel], values: np.ndarray) -> dict[int, str]:
        energy = {kind: each for kind, each in channels.items() if each.unit and each.unit.kind != "power"}
        if not energy or self.source.options.cumulative is not None:
            return {}
        rows = self._rows(energy, values)
        arrays = (rows.channel, self.placer.timeline.local[rows.chosen], values[rows.chosen])
        if not rows.valued.all():
            arrays = tuple(array[rows.valued] for array in arrays)
        channel, time, totals = arrays
        if (totals < 0).any():
            totals = np.where(is_written_negative(channel, totals), -totals, totals)
        verdicts = climbing(channel, time, totals)
        return {
            kind: each for kind, each in verdicts.items() if "net" not in each or self._may_be_net(energy[kind], each)
        }

    def _totals_show_ends(self, chosen: dict[RawColumn, np.ndarray]) -> bool:
        """Says whether a row's value is what a running total has risen by since the row before.

        All numeric columns count as evidence, also those that are not read as load.
        """
        timeline, table, source = self.placer.timeline, self.table, self.source
        if timeline.side or source.options.stamp or table.convention.name == "plain" or source.read_before:
            return False
        columns = [column for column in table.columns if column not in timeline.columns]
        if not 1 < len(columns) <= MAX_LISTED:
            return False
        rows = np.flatnonzero(self.dated)[:_PROBED_ROWS]
        order = np.lexsort((timeline.local[rows], self.codes[rows]))
        values = [
            (chosen[column][rows] if column in chosen else probe_numbers(column, table, source, rows))[order]
            for column in numeric_columns(columns)
        ]
        for totals, amounts in permutations(values, 2):
            rises = np.diff(totals)
            # Neither the load beside its own differences nor a row number beside a flag is such a pair.
            if (rises < 0).sum() > _MAX_FALLS * (rises > 0).sum() or len(np.unique(amounts)) < _MIN_MATCHES:
                continue
            ending, starting = _in_proportion(rises, amounts[1:]), _in_proportion(rises, amounts[:-1])
            if (ending & ~starting).sum() > max((rises > 0).sum() / 2, _MIN_MATCHES):
                return True
        return False

    def _may_be_net(self, channel: Channel, verdict: str) -> bool:
        """A temperature also drifts far above its increments, so in a log of sensors the name must speak of energy."""
        if self.table.convention.cumulative:
            sensor = read_heading(channel.meter)
            return sensor.is_load and not sensor.is_not_load
        return verdict == "net" or channel.running

    def _is_running(self, channel: Channel, verdict: str | None, registers: set[str]) -> bool:
        convention = self.table.convention
        if self.source.options.cumulative is not None:
            return self.source.options.cumulative
        if convention.cumulative is False:
            if verdict == "sure":
                self.source.assume("Some values only climb. If they are running totals, set cumulative = true.")
            return False
        if verdict is None:
            return False
        beside_register = channel.meter in registers and (
            verdict != "still" or bool(channel.tariff or channel.direction == "export")
        )
        if verdict == "sure" or convention.cumulative or channel.running or beside_register:
            self.source.assume(f"The values of {channel.column} are running totals, so their differences are taken.")
            return True
        if verdict in ("suspect", "net"):
            sign = "hardly ever fall" if verdict == "suspect" else "drift far above their increments"
            ambiguity = f"the values of {channel.column} {sign}, as running totals do."
            raise self.source.question(ambiguity, cumulative=(True, False))
        return False

    def _without_other_sensors(self, channels: dict[int, Channel], running: dict[int, Channel]) -> dict[int, Channel]:
        others = [
            each for kind, each in channels.items() if kind not in running and each.unit and each.unit.kind != "power"
        ]
        if others and not running:
            raise self.source.question(
                "its values rise and fall, so they seem to be no running totals.",
                ("If they are net totals, which fall on export", {"cumulative": (True,)}),
                unit=("W", "kW"),
                cumulative=(False,),
            )
        if others:
            self.source.assume(
                f"Left out {listed([each.meter for each in others])}, whose values are no running totals."
            )
        return {kind: each for kind, each in channels.items() if each not in others}

    def _differences(self, channels: dict[int, Channel], values: np.ndarray) -> list[Measured]:
        rows = self._rows(channels, values)
        time, totals, local = self.placer.instants(rows), values[rows.chosen], self.placer.timeline.local[rows.chosen]
        if self.placer.timeline.length is not None and self.placer.timeline.side == "start":
            length = self.placer.timeline.length[rows.chosen]
            time, local = time + length, local + length  # A total given for a span is that at its end.
        kept = np.flatnonzero(rows.valued & (time > NEVER))
        kept = kept[np.argsort(rows.channel[kept], kind="stable")]
        measured = []
        for channel_rows in np.split(kept, np.flatnonzero(np.diff(rows.channel[kept])) + 1) if len(kept) else ():
            channel = channels[int(rows.channel[channel_rows[0]])]
            energies = differences(
                channel.kind,
                time[channel_rows],
                totals[channel_rows],
                time[channel_rows][local[channel_rows] % DAY == 0],
                in_wh=channel.kwh_factor == UNITS["Wh"].factor,
                source=self.source,
            )
            measured.append(
                Measured({channel.kind: channel}, replace(energies, amount=energies.amount * channel.kwh_factor), True)
            )
        return measured

    def _intervals(self, channels: dict[int, Channel], values: np.ndarray, placed: dict) -> Measured:
        rows = self._rows(channels, values)
        values = values[rows.chosen]
        # The full columns of a wide table share their stamps, so these are placed once for each zone.
        valued, nonzero = self.valued[rows.chosen], self.nonzero[rows.chosen]
        if len(channels) == 1 and rows.valued.sum() > _MIN_SHARE_OF_GRID * valued.sum():
            (only,) = channels.values()
            zone = self.placer.timeline.offset is None and self.placer.zone_of(only.meter)
            key = (only.kind, self.aliases[only.column].tobytes(), zone)
            if key not in placed:
                placed[key] = self.placer.intervals(replace(rows, valued=valued, nonzero=nonzero))
            start, length = placed[key]
        else:
            start, length = self.placer.intervals(rows)
        factors, is_power = np.ones(len(rows.owners)), np.zeros(len(rows.owners), bool)
        for kind, channel in channels.items():
            factors[kind], is_power[kind] = channel.kwh_factor, bool(channel.unit and channel.unit.kind == "power")
            if channel.unit and channel.unit.name != "kWh":
                how = "mean power, multiplied by the length of the interval" if is_power[kind] else "energy"
                self.source.assume(f"Values in {channel.unit.name} are {how}, and are stored as kWh.")
        kept = rows.valued & (start > NEVER)
        if is_power.any():
            values = np.where(is_power[rows.channel], values * (length / 3600), values)
            kept &= ~(is_power[rows.channel] & self._off_grid(rows.channel, start, length, kept))
        if (factors != 1).any():
            values = values * factors[rows.channel]
        self._check_size(next(iter(channels.values())).column, values, length)
        energies = Energies(rows.channel, start, length, values)
        return Measured(channels, energies if kept.all() else energies.take(kept), False)

    def _check_size(self, column: RawColumn, kwh: np.ndarray, length: np.ndarray) -> None:
        """Asks about the unit if most of a sample of rows is impossibly large.

        A lone spike is left to the quality checks.
        """
        stride = max(len(kwh) // _PROBED_ROWS, 1)
        kw = abs(kwh[::stride]) * (self.source.options.scale or 1) * 3600 / length[::stride].clip(1)
        if (kw > _MAX_KW).sum() * 2 > (kw > 0).sum():
            raise self.source.question(
                f"the values of {column} come to more than the whole world draws.\n"
                "If a spreadsheet has dropped their decimal marks, use the original file. Else give their true unit.",
                unit=("Wh", "W", "kWh", "kW"),
            )

    def _off_grid(self, channel: np.ndarray, start: np.ndarray, length: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Extra snapshots of power between a channel's regular ones would be counted twice."""
        off = kept & (start % np.minimum(length, 900) != 0)
        if off.any():
            off &= (np.bincount(channel, off) < np.bincount(channel, kept) / 5)[channel]
        if off.any():
            self.source.assume("Snapshots of power that lie between the regular stamps are left out.")
        return off


def _in_proportion(rises: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Marks the rows in which rise and amount have their usual ratio, which is not 1 if their units differ."""
    ratios = np.divide(rises, amounts, out=np.full(len(rises), np.nan), where=(amounts != 0) & (rises != 0))
    return np.isclose(ratios, np.nanmedian(ratios) if np.isfinite(ratios).any() else np.nan, rtol=0.01, atol=0)
