"""Lets any method allow for events, by showing it a past that is like the hours to forecast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from loadkin.events.baseline import blocks
from loadkin.events.changes import EventChanges
from loadkin.events.schedule import Schedule
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import Portfolio
from loadkin.quantiles import LEVELS, MEDIAN
from loadkin.schemas.table import SERIES
from loadkin.times import HOUR

Predict = Callable[[Portfolio, list[int]], tuple[np.ndarray, np.ndarray]]
"""For some rows of a portfolio, the quantiles [rows, horizon, quantiles] and the mean [rows, horizon]."""

_NORMAL = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
_YEAR_HOURS = 365 * 24
_ANNIVERSARY_MARGIN_DAYS = 10  # A break that goes by the week may move by one from year to year.


@dataclass(frozen=True)
class Events:
    """The events of one portfolio. The arrays after `rows` follow those rows, as `EventChanges` describes them."""

    portfolio: Portfolio
    rows: np.ndarray
    """In order, the series that have an event on the portfolio's grid. No other is ever changed."""
    hours: np.ndarray
    """[rows, times] True during an event."""
    without: np.ndarray
    """[rows, now]"""
    throughout: np.ndarray
    main: np.ndarray
    """[rows, horizon]"""
    gain: np.ndarray
    offset: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, portfolio: Portfolio, schedule: Schedule, effects: pd.DataFrame) -> "Events":
        """`effects` are rows of `event_effects`. Where a series has none for a kind, the effect is assumed."""
        rows, now = _with_events(portfolio, schedule), portfolio.now
        hours = np.zeros((len(rows), len(portfolio.times)), bool)
        past = {"without": portfolio.load[rows], "throughout": portfolio.load[rows]}
        ahead = {name: np.zeros(hours[:, now:].shape, np.float32) for name in ("gain", "offset", "below", "above")}
        ahead["main"] = hours[:, now:].copy()
        if len(rows):
            index = pd.MultiIndex.from_frame(portfolio.series[SERIES])
            theirs = index.get_indexer(pd.MultiIndex.from_frame(effects[SERIES]))
            for block in blocks(LocalDays.of(portfolio), schedule, rows):
                places, block_places = np.searchsorted(rows, block.rows), pd.Index(block.rows).get_indexer(theirs)
                changes = EventChanges.of(
                    block, schedule, effects[block_places >= 0].set_axis(block_places[block_places >= 0]), now
                )
                hours[places], load = block.hourly(block.in_event), portfolio.load[block.rows]
                for name, array in past.items():
                    # As a change, since the hour that autumn repeats has one slot for two readings.
                    change = block.hourly(np.nan_to_num(getattr(changes, name) - block.load))[:, :now]
                    array[places] = np.clip(load + change, *portfolio.bounds(block.rows)[..., None])
                for name, array in ahead.items():
                    array[places] = block.hourly(getattr(changes, name))[:, now:]
        return cls(portfolio, rows, hours, **past, **ahead)

    def forecast(
        self, rows: Sequence[int] | np.ndarray, predict: Predict, whole: Portfolio
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives for these rows, allowing for their events. It is called up to three times.

        It is shown the `whole` portfolio, of which `portfolio` may be just the last days.
        Series without events are forecast from the portfolio as it is, so not even their donors' events reach them.
        """
        rows = np.asarray(rows, np.int64)
        places = pd.Index(self.rows).get_indexer(rows)
        with_events, places = np.flatnonzero(places >= 0), places[places >= 0]
        if not len(with_events):
            return predict(whole, rows.tolist())
        main, ordinary = np.zeros((2, len(rows), self.portfolio.horizon), bool)
        main[with_events], ordinary[with_events] = self.main[places], ~self.main[places]
        past = self.hours[places, : self.portfolio.now].any(axis=1)
        ordinary[with_events[~past]] &= self.hours[places[~past], self.portfolio.now :]
        quantiles, mean = np.full((*main.shape, len(LEVELS)), np.nan), np.full(main.shape, np.nan)
        if not (main | ordinary).all():  # For all the rows, as a network's last digits depend on its batch.
            quantiles[:], mean[:] = predict(whole, rows.tolist())
        # An ordinary past says nothing of a load that is in its event throughout.
        pasts = ((self.without, self._anniversaries(whole), ordinary), (self.throughout, True, main))
        for load, hidden, hours in pasts:
            if (wanted := hours.any(axis=1)).any():
                predicted = predict(self._shown(whole, load, hidden), rows[wanted].tolist())
                quantiles[hours], mean[hours] = (array[hours[wanted]] for array in predicted)
        quantiles[with_events], mean[with_events] = self._adjusted(places, quantiles[with_events], mean[with_events])
        return quantiles, mean

    @property
    def rows_with_events_ahead(self) -> np.ndarray:
        return np.asarray(self.rows[self.hours[:, self.portfolio.now :].any(axis=1)])

    def without_those_ahead(self) -> "Events":
        """Returns the events as if every event ended at the issue time.

        Past events are still taken out of what a method sees.
        """
        hours, ended = self.hours.copy(), self.hours[:, self.portfolio.now :].any(axis=1, keepdims=True)
        hours[:, self.portfolio.now :] = False
        return replace(self, hours=hours, main=self.main & ~ended, above=self.above * ~ended)

    def _anniversaries(self, whole: Portfolio) -> np.ndarray:
        """[rows, older hours] True near the dates of these events in earlier years, whether or not those are listed.

        A method with a long memory would repeat what happened then, and the event would count twice.
        """
        older, margin = whole.now - self.portfolio.now, 24 * _ANNIVERSARY_MARGIN_DAYS
        before = np.pad(self.hours, ((0, 0), (1, 0))).cumsum(axis=1)
        years_later = np.arange(-older, 0) + _YEAR_HOURS * np.array([[1], [2]])
        first, last = ((years_later + hours).clip(0, self.hours.shape[1]) for hours in (-margin, margin))
        return np.asarray((before[:, last] > before[:, first]).any(axis=1))

    def _shown(self, whole: Portfolio, recent: np.ndarray, hidden: np.ndarray | bool) -> Portfolio:
        """The whole portfolio with this recent load for the series with events, and without their hidden hours."""
        load, older = whole.load.copy(), whole.now - self.portfolio.now
        load[self.rows] = np.hstack([np.where(hidden, np.nan, load[self.rows, :older]), recent])
        return replace(whole, load=load, measured=whole.measured & np.isfinite(load))

    def _adjusted(self, places: np.ndarray, quantiles: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, offset, below, above = (
            array[places, :, None] for array in (self.gain, self.offset, self.below, self.above)
        )
        ordered = np.sort(quantiles, axis=-1)
        median, effect_error = ordered[..., [MEDIAN]], np.where(_NORMAL < 0, below, above) * _NORMAL
        moved = gain * median + offset + np.sign(_NORMAL) * np.hypot(gain * (ordered - median), effect_error)
        # The last term is the mean error of the effect, which is two halves of normal curves.
        moved_mean = gain * mean[..., None] + offset + (above - below) / np.sqrt(2 * np.pi)
        changed = self.hours[places, self.portfolio.now :, None] | (above > 0)
        bounds = self.portfolio.bounds(self.rows[places])[..., None, None]
        return (
            np.where(changed, np.clip(moved, *bounds), quantiles),
            np.where(changed, np.clip(moved_mean, *bounds), mean[..., None])[..., 0],
        )


def _with_events(portfolio: Portfolio, schedule: Schedule) -> np.ndarray:
    span = portfolio.times[0], portfolio.times[-1] + HOUR
    groups = schedule.groups(portfolio.series) if schedule else {}
    return np.array(sorted(row for key, rows in groups.items() if schedule.between(*key, *span) for row in rows), int)
