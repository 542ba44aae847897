"""Learns the effect of each kind of event on each series: from its own past, its other closures, and other meters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.events.baseline import known_mean, ratio, relative_swing
from loadkin.events.effect import Effect, pooled, shrunk
from loadkin.events.kinds import is_closure
from loadkin.events.measuring import EventMeasurements, measure
from loadkin.events.schedule import Schedule
from loadkin.events.sentences import sentence
from loadkin.features.dataset import DONATING_VERDICTS, Dataset
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.table import SERIES, rows_among
from loadkin.times import DAY, LATEST_YEAR

_SERIES_AT_ONCE = 500
# How many days of a series' own, in the same kind of event, each other source is worth at most.
_OTHER_CLOSURES_DAYS = 5.0
_OTHER_METERS_DAYS = 2.0
_ASSUMPTION_DAYS = 0.1
_PEERS = 12  # Meters of the same carrier that the kind concerns. They serve where the donors have not seen it.
_PEERS_WEIGHT = 0.2  # Of them all, where the donors have 1.
_UNSEEN_HOUR_DAYS = 0.2  # The weight of an event's mean shift, for a clock hour in which it has never been held.


def fit_effects(
    dataset: Dataset, schedule: Schedule, donors: pd.DataFrame, history_days: int, workers: Workers
) -> pd.DataFrame:
    """Rows of `event_effects`, for each series and each kind that concerns it in those days or later."""
    if not schedule:
        return EVENT_EFFECTS.empty_frame()
    series = dataset.begun().sort_values(SERIES)
    since = dataset.issue_time - history_days * DAY
    series = series.iloc[sorted({row for rows in _concerned(schedule, series, since)[0].values() for row in rows})]
    if series.empty:
        return EVENT_EFFECTS.empty_frame()
    past = _Past.read(dataset.without_weather(), schedule, series, donors, history_days, workers)
    concerned, names = _concerned(schedule, series, since)
    tables = [past.table(kind, names[kind], np.sort(rows)) for kind, rows in sorted(concerned.items())]
    return EVENT_EFFECTS.conform(pd.concat(tables).sort_values([*SERIES, "kind"])).to_pandas()


def _concerned(
    schedule: Schedule, series: pd.DataFrame, since: pd.Timestamp
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """Returns, for each kind, the places of its series, and the name to call it by."""
    rows: dict[int, list[int]] = {}
    names: dict[int, set[str]] = {}
    kinds: dict[tuple[str, int], set[int]] = {}
    for (zone, audiences), group in schedule.groups(series).items():
        for audience in audiences:
            if (zone, audience) not in kinds:
                events = schedule.between(zone, [audience], since, pd.Timestamp(LATEST_YEAR, 1, 1, tz="UTC"))
                kinds[zone, audience] = {event.kind for event, _, _ in events}
                for event, _, _ in events:
                    names.setdefault(event.kind, set()).add(event.name)
        for kind in set().union(*(kinds[zone, audience] for audience in audiences)):
            rows.setdefault(kind, []).extend(group)
    return rows, {
        kind: min(kind_names) if len(kind_names) == 1 else schedule.kinds[kind].capitalize()
        for kind, kind_names in names.items()
    }


def _measure(
    dataset: Dataset, history_days: int, piece: tuple[pd.DataFrame, Schedule]
) -> tuple[np.ndarray, list[tuple[int, EventMeasurements]]]:
    """Runs on a worker."""
    series, schedule = piece
    return measure(dataset.history(history_days, series=series).at(dataset.issue_time), schedule)


@dataclass(frozen=True)
class _Past:
    """What was measured of all the series that have events. A row is a place in `series`."""

    schedule: Schedule
    series: pd.DataFrame
    usual: np.ndarray
    """[series, 2, 24]"""
    measurements_by_kind: Mapping[int, EventMeasurements]
    donors: np.ndarray
    """[series, ranks] rows, or -1."""
    donor_weights: np.ndarray

    @classmethod
    def read(
        cls,
        dataset: Dataset,
        schedule: Schedule,
        series: pd.DataFrame,
        donors: pd.DataFrame,
        history_days: int,
        workers: Workers,
    ) -> "_Past":
        firsts = range(0, len(series), _SERIES_AT_ONCE)
        pieces = ((subset := series[first : first + _SERIES_AT_ONCE].copy(), schedule.only(subset)) for first in firsts)
        measured = workers.map(partial(_measure, dataset, history_days), pieces)
        usual: list[np.ndarray] = []
        parts: dict[int, list[EventMeasurements]] = {}
        for first, (profiles, by_kind) in zip(firsts, measured, strict=True):
            usual.append(profiles)
            for kind, measurements in by_kind:
                parts.setdefault(kind, []).append(replace(measurements, rows=measurements.rows + first))
        rows, theirs = (rows_among(series, donors[name], donors.carrier) for name in ("meter_id", "donor_id"))
        present = (rows >= 0) & (theirs >= 0)
        ranks = donors["rank"].to_numpy(np.int64)[present]
        table = np.full((len(series), ranks.max(initial=0)), -1)
        weights = np.zeros(table.shape, np.float32)
        table[rows[present], ranks - 1], weights[rows[present], ranks - 1] = theirs[present], donors.weight[present]
        verdicts = series[SERIES].merge(dataset.profiles, on=SERIES, how="left").verdict
        series = series[SERIES].assign(may_donate=verdicts.isin(DONATING_VERDICTS).to_numpy())
        measurements_by_kind = {kind: EventMeasurements.joined(subset) for kind, subset in sorted(parts.items())}
        return cls(schedule, series, np.concatenate(usual), measurements_by_kind, table, weights)

    @cached_property
    def swing(self) -> np.ndarray:
        return relative_swing(self.usual)[0]

    @cached_property
    def closures(self) -> EventMeasurements:
        """All kinds of closure together, with a row for every series."""
        total, days = Effect.unknown(len(self.usual)), np.zeros(len(self.usual), np.int64)
        load = np.full_like(self.usual, np.nan)
        for kind, measurements in self.measurements_by_kind.items():
            if is_closure(self.schedule.kinds[kind]):
                both = pooled([total.take(measurements.rows), measurements.effect], self.swing[measurements.rows])
                for array, values in zip(total.arrays, both.arrays, strict=True):
                    array[measurements.rows] = values
                days[measurements.rows] += measurements.days
                load[measurements.rows] = known_mean(np.stack([load[measurements.rows], measurements.load]), 0)
        return EventMeasurements(np.arange(len(days)), total, days, load)

    def measured_at(self, kind: int, rows: np.ndarray) -> tuple[EventMeasurements, np.ndarray]:
        """What these series' own pasts say of the kind, and [rows] on how many days they saw that very kind."""
        seen = self.measurements_by_kind.get(kind, EventMeasurements.none()).of(rows)
        if not is_closure(self.schedule.kinds[kind]):
            return replace(seen, effect=_at_any_hour(seen.effect)), seen.days
        related = self.closures.of(rows)
        effect = shrunk(seen.effect, related.effect, _OTHER_CLOSURES_DAYS, self.swing[rows])
        # The related closures include this kind, whose days must not count twice.
        return replace(related, effect=effect.counting(np.minimum(effect.days, related.effect.days))), seen.days

    def sources(self, rows: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[rows, sources] the donors and the peers, or -1, and their weights. `days` are those that each row saw."""
        peers, carriers = np.full((len(rows), _PEERS), -1), self.series.carrier.to_numpy()[rows]
        fit = (days > 0) & self.series.may_donate.to_numpy()[rows]
        for carrier in set(carriers[fit]):
            pool = rows[fit & (carriers == carrier)]
            chosen = pool[np.linspace(0, len(pool) - 1, min(len(pool), _PEERS)).astype(int)]
            peers[carriers == carrier, : len(chosen)] = chosen
        donors = self.donors[rows]
        peers[(peers == rows[:, None]) | (peers[..., None] == donors[:, None]).any(axis=2)] = -1
        weights = np.full(peers.shape, _PEERS_WEIGHT / _PEERS, np.float32)
        return np.hstack([donors, peers]), np.hstack([self.donor_weights[rows], weights])

    def table(self, kind: int, name: str, rows: np.ndarray) -> pd.DataFrame:
        label = self.schedule.kinds[kind]
        closure, (measured, same_days) = is_closure(label), self.measured_at(kind, rows)
        sources, weights = self.sources(rows, measured.days)
        donor_rows = np.unique(sources[sources >= 0])
        of_donors, places = (
            self.measured_at(kind, donor_rows)[0],
            np.where(sources >= 0, np.searchsorted(donor_rows, sources), -1),
        )
        donor_days = np.append(of_donors.days, 0)[places]
        weights = ratio(weights * (donor_days > 0), (weights * (donor_days > 0)).sum(axis=1, keepdims=True))
        usual = self.usual[rows]
        new = np.flatnonzero(np.isnan(usual).any(axis=(1, 2)) & weights.any(axis=1))
        usual[new] = _usual_from_donors(
            usual[new], measured.load[new], self.usual[donor_rows], of_donors.effect, places[new], weights[new]
        )
        swing, size = relative_swing(usual)

        def each_source() -> Iterator[Effect]:
            for place, weight in zip(places.T, weights.T, strict=True):
                estimate = of_donors.effect.take(place)
                yield estimate.counting(weight[:, None, None] * np.minimum(estimate.days, _OTHER_METERS_DAYS))

        learnt = shrunk(measured.effect, pooled(each_source(), swing), _OTHER_METERS_DAYS, swing)
        effect = shrunk(learnt, Effect.assumed(closure, swing), _ASSUMPTION_DAYS, swing)
        # Of the hours in which the event was seen, so that two busy hours are not averaged over the day.
        held = np.isfinite(measured.load) | ~np.isfinite(measured.load).any(axis=2, keepdims=True)
        held &= np.isfinite(usual) & ((learnt.days > 0) | closure)
        change = 100 * ratio((effect.change(swing) * size * held).sum(2), np.nansum(np.abs(usual) * held, 2), np.nan)
        all_donor_days = donor_days.sum(axis=1)
        table = self.series.iloc[rows][SERIES].assign(
            kind=label,
            basis=np.select(
                [same_days > 0, measured.days > 0, all_donor_days > 0],
                ["own", "own_closures", "other_meters"],
                "assumed",
            ),
            own_days=measured.days,
            borrowed_days=all_donor_days,
            change_pct=change[:, 0],
            day_off_change_pct=change[:, 1],
        )
        profiles = {"depth": effect.depth, "shift": effect.shift, "variance": effect.variance}
        learnt_any = table.basis.to_numpy() != "assumed"
        facts = zip(table.itertuples(), same_days.tolist(), (donor_days > 0).sum(axis=1).tolist(), strict=True)
        return table.assign(
            sentence=[sentence(name, row, days, meters) for row, days, meters in facts],
            usual_kwh=list(usual.reshape(-1, 48)),
            **{
                column: [
                    estimate if known else None
                    for estimate, known in zip(array.reshape(-1, 48), learnt_any, strict=True)
                ]
                for column, array in profiles.items()
            },
        )


def _at_any_hour(effect: Effect) -> Effect:
    """An event of a few hours, such as a match, may next be held at another time."""
    seen = effect.days > 0
    count = seen.sum(axis=(1, 2), keepdims=True)
    unseen = ~seen & (count > 0) & (seen.sum(axis=2).max(axis=1) < 24)[:, None, None]
    shift, variance = (ratio(array.sum(axis=(1, 2), keepdims=True), count) for array in (effect.shift, effect.variance))
    return Effect(
        effect.depth,
        np.where(unseen, shift, effect.shift),
        np.where(unseen, variance + (shift / 2) ** 2, effect.variance),
        np.where(unseen, np.float32(_UNSEEN_HOUR_DAYS), effect.days),
    )


def _usual_from_donors(
    usual: np.ndarray, load: np.ndarray, theirs: np.ndarray, effect: Effect, places: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Fills the gaps in a new series' usual days with its sources', scaled to it.

    They are compared on ordinary days if it has had any, and else on its `load` during the event.
    """
    swing, size = relative_swing(theirs)
    during, ordinary = theirs + effect.change(swing) * size, np.isfinite(usual).any(axis=(1, 2), keepdims=True)
    target_size = np.abs(np.where(ordinary, usual, load))
    total, weight = np.zeros((2, *usual.shape), np.float32)
    for place, share in zip(places.T, weights.T[..., None, None], strict=True):
        if share.any():
            like = np.abs(np.where(ordinary, theirs[place], during[place]))
            both = np.isfinite(target_size + like)
            sums = [np.nansum(array * both, axis=(1, 2), keepdims=True) for array in (target_size, like)]
            scale = ratio(sums[0], sums[1], np.nan)
            total += share * np.nan_to_num(theirs[place] * scale)
            weight += share * np.isfinite(theirs[place] * scale)
    return np.where(np.isnan(usual), ratio(total, weight, np.nan), usual)
