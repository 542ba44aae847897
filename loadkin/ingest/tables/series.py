"""From channels to series: tariffs are added up, and what is given twice is counted once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.merge import standing
from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.channels import Channel
from loadkin.ingest.tables.cumulative import Energies
from loadkin.ingest.tables.dates import NEVER, NONE
from loadkin.ingest.tables.intervals import Spacing
from loadkin.ingest.tables.numbers import is_written_negative
from loadkin.ingest.tables.table import RawColumn, RawTable

SeriesName = tuple[str, str, str]
"""Meter, carrier and direction."""
Ask = Callable[[str, list[RawColumn]], RefusedFileError]
"""Words the question about values that clash, given the ambiguity and the columns that hold them."""

# Corrections touch a few stamps. Where more clash, the rows must be of several meters or registers.
_MAX_CLASHING_SHARE = 0.2
_ALWAYS_TOLERATED = 4


@dataclass(frozen=True)
class Measured:
    """Energies in kWh, by the kinds of row that key `channels`."""

    channels: dict[int, Channel]
    energies: Energies
    from_totals: bool


def to_readings(measured: list[Measured], table: RawTable, source: Source, ask: Ask) -> pd.DataFrame:
    names: dict[SeriesName, int] = {}
    feeds: dict[int, list[tuple[int, Channel]]] = {}
    for place, each in enumerate(measured):
        for channel in each.channels.values():
            code = names.setdefault((channel.meter, channel.carrier, channel.direction), len(names))
            feeds.setdefault(code, []).append((place, channel))
    pieces = []
    shared: dict[tuple[int, int], Energies] = {}
    for place, each in enumerate(measured):
        energies = _with_positive_export(each, source)
        _check_repeats(energies, table, source, ask)
        codes = np.zeros(max(each.channels) + 1, np.int32)
        for kind, channel in each.channels.items():
            codes[kind] = names[channel.meter, channel.carrier, channel.direction]
        mixed = [kind for kind in each.channels if len(feeds[codes[kind]]) > 1]
        if mixed:
            rows = pd.Series(energies.channel).groupby(energies.channel).indices
            shared |= {(place, kind): energies.take(rows.get(kind, np.zeros(0, np.int64))) for kind in mixed}
            energies = energies.take(~np.isin(energies.channel, mixed))
        pieces.append(replace(energies, channel=codes[energies.channel]))
    for code, feed in feeds.items():
        if len(feed) > 1:
            parts = [(channel, measured[place].from_totals, shared[place, channel.kind]) for place, channel in feed]
            joined = _join([part for part in parts if len(part[2].start)], source, ask)
            pieces.append(replace(joined, channel=np.full(len(joined.start), code, np.int32)))
    return readings_frame(list(names), _concat(pieces))


def readings_frame(names: list[SeriesName], energies: Energies) -> pd.DataFrame:
    """`energies.channel` indexes the names."""
    columns: dict[str, object] = {}
    for place, column in enumerate(("meter_id", "carrier", "direction")):
        categories = pd.Categorical([name[place] for name in names])
        columns[column] = pd.Categorical.from_codes(
            categories.codes[energies.channel], categories.categories, validate=False
        )
    columns |= {
        "interval_start": as_times(energies.start),
        "interval_minutes": energies.length / 60,
        "kwh": energies.amount,
    }
    if energies.known_at is not None:
        columns["known_at"] = as_times(energies.known_at)
    return pd.DataFrame(columns, copy=False)


def as_times(seconds: np.ndarray) -> pd.DatetimeIndex:
    micros = seconds * 1_000_000
    micros[seconds < NEVER] = np.iinfo(np.int64).min
    return pd.DatetimeIndex(micros, dtype="datetime64[us, UTC]", copy=False)


def _with_positive_export(measured: Measured, source: Source) -> Energies:
    energies = measured.energies
    exports = [kind for kind, channel in measured.channels.items() if channel.direction == "export"]
    if not exports or measured.from_totals:
        return energies
    rows = np.isin(energies.channel, exports) & is_written_negative(energies.channel, energies.amount)
    if not rows.any():
        return energies
    source.assume("Export is written with a minus sign, which is dropped.")
    return replace(energies, amount=np.where(rows, -energies.amount, energies.amount))


def _check_repeats(energies: Energies, table: RawTable, source: Source, ask: Ask) -> None:
    if len(energies.start) < 2:
        return
    spacing = Spacing.of(energies.channel, energies.start)
    repeated = (spacing.steps[:-1] == 0) & (spacing.channel[1:] == spacing.channel[:-1])
    if not repeated.any():
        return
    amounts = energies.amount[spacing.order]
    clashes = int((repeated & (amounts[1:] != amounts[:-1])).sum())
    has_meters = table.convention.name == "plain"
    if clashes > max(_ALWAYS_TOLERATED, _MAX_CLASHING_SHARE * len(amounts)) and not has_meters:
        raise ask(f"{clashes:,} stamps repeat with different values, so it may hold several meters or quantities.", [])
    differing = f", {clashes:,} of them with another value; the last is kept" if clashes else " and count once"
    source.assume(f"{repeated.sum():,} row(s) repeat an interval{differing}.")


def _join(parts: list[tuple[Channel, bool, Energies]], source: Source, ask: Ask) -> Energies:
    """Where they overlap, interval values beat running totals, a whole beats its tariffs, and fine beats coarse."""
    layers: dict[tuple, list[tuple[Channel, Energies]]] = {}
    for channel, from_totals, energies in parts:
        interval = 0 if channel.tariff or from_totals else float(np.median(energies.length))
        layers.setdefault((not from_totals, not channel.tariff, -interval), []).append((channel, energies))
    merged = []
    for (_, is_whole, _), layer in sorted(layers.items(), key=lambda each: each[0]):
        tariffs: dict[str, list[tuple[Channel, Energies]]] = {}
        for channel, energies in layer:
            tariffs.setdefault(channel.tariff, []).append((channel, energies))
        sums = [_once(alike, ask) for alike in tariffs.values()]
        merged.append(sums[0] if is_whole or len(sums) == 1 else _added(sums))
        if len(sums) > 1:
            source.assume("Tariff registers or phases are added up.")
    if not merged:
        return _concat([])
    if len(merged) > 1:
        source.assume("Where the same energy is given in two ways, the finer and more direct one is taken.")
    whole = _concat(merged)
    ranks = np.repeat(np.arange(len(merged)), [len(each.start) for each in merged])
    return whole.take(standing(np.zeros(len(ranks), np.int64), whole.start, whole.length, ranks)[0])


def _once(alike: list[tuple[Channel, Energies]], ask: Ask) -> Energies:
    """Channels that nothing tells apart must agree where they overlap."""
    whole = _concat([energies for _, energies in alike])
    rows = pd.Series(whole.amount).groupby(whole.start)
    if len(alike) > 1 and (~np.isclose(rows.min(), rows.max(), rtol=0.01)).mean() > _MAX_CLASHING_SHARE:
        columns = list(dict.fromkeys(channel.column for channel, _ in alike))
        titles = listed([column.label for column in columns])
        raise ask(f"it gives different values for the same meter and time, in {titles}.", columns)
    return whole.take(np.flatnonzero(~pd.Series(whole.start).duplicated(keep="last")))


def _added(tariffs: list[Energies]) -> Energies:
    """Registers may be read at different times, so each is cut at the stamps of all."""
    edges = np.unique(np.concatenate([time for each in tariffs for time in (each.start, each.start + each.length)]))
    amount, known_at, covered = np.zeros(len(edges)), np.full(len(edges), NONE), np.zeros(len(edges), bool)
    for each in tariffs:
        first = np.searchsorted(edges, each.start)
        pieces = np.searchsorted(edges, each.start + each.length) - first
        row = np.repeat(np.arange(len(first)), pieces)
        slot = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        np.add.at(amount, slot, each.amount[row] * ((edges[slot + 1] - edges[slot]) / each.length[row]))
        covered[slot] = True
        if each.known_at is not None:
            np.maximum.at(known_at, slot, each.known_at[row])
    slots = np.flatnonzero(covered)
    known = known_at[slots] if (known_at > NEVER).any() else None
    return Energies(np.zeros(len(slots), np.int32), edges[slots], edges[slots + 1] - edges[slots], amount[slots], known)


def _concat(pieces: list[Energies]) -> Energies:
    pieces = [each for each in pieces if len(each.start)]
    if len(pieces) <= 1:
        return pieces[0] if pieces else Energies(*(np.zeros(0, kind) for kind in (np.int32, np.int64, np.int32, float)))
    known_at = None
    if any(each.known_at is not None for each in pieces):
        known_at = np.concatenate([np.full(len(e.start), NONE) if e.known_at is None else e.known_at for e in pieces])
    channel, start, length, amount = (
        np.concatenate([getattr(each, name) for each in pieces]) for name in ("channel", "start", "length", "amount")
    )
    return Energies(channel, start, length, amount, known_at)
