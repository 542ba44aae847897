"""The calendar's events with what was learnt of them, as a forecast takes them."""

from dataclasses import dataclass

import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.events.fitting import fit_effects
from loadkin.events.forecasts import Events
from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import Portfolio


@dataclass(frozen=True)
class KnownEvents:
    schedule: Schedule
    effects: pd.DataFrame
    """Rows of `event_effects`."""

    @classmethod
    def learnt(
        cls, dataset: Dataset, calendar: pd.DataFrame, donors: pd.DataFrame, history_days: int, workers: Workers
    ) -> "KnownEvents":
        """Learns the effects of the events in these rows of `calendar`."""
        schedule = Schedule.of(calendar, dataset.meters)
        return cls(schedule, fit_effects(dataset, schedule, donors, history_days, workers))

    def of(self, portfolio: Portfolio) -> Events:
        return Events.of(portfolio, self.schedule, self.effects)
