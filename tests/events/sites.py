"""Simulated sites whose load follows a formula, so that a test knows the right answer."""

import json
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from loadkin.compute.workers import InProcess
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset, MonthsInMemory
from loadkin.methods.protocol import Task, Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import MEDIAN
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS
from loadkin.settings import Settings

START = pd.Timestamp("2024-01-01")  # A Monday, so day 7n is one too.
DAYS = 140
NIGHT, OPEN = 10.0, 40.0
NOON = 12


def event(name, first_day, days, *, hours=None, zone=None, **applies_to):
    start = START + pd.Timedelta(days=first_day)
    span = (0, 24 * days) if hours is None else hours
    return (name, *(start + pd.Timedelta(hours=hour) for hour in span), zone, json.dumps(applies_to))


def calendar_of(*events):
    return CALENDAR.conform(pd.DataFrame(events, columns=CALENDAR.schema.names[:-1]).assign(exclude=False)).to_pandas()


def meters_of(ids, **columns):
    meters = pd.DataFrame({"meter_id": ids, "carrier": "electricity", "site_id": None, "timezone": "UTC"})
    return meters.assign(**{"country": None, "subdivision": None, "labels": "{}"} | columns)


def school(*closures, closed=NIGHT, days_open=5):
    """[days, 24] `OPEN` from 08:00 to 17:00, or `closed` in each (first day, days), and `NIGHT` at all other times."""
    load = np.full((DAYS, 24), NIGHT)
    working = np.arange(DAYS) % 7 < days_open
    load[working, 8:17] = OPEN
    for first, days in closures:
        load[first : first + days, 8:17] = np.where(working[first : first + days, None], closed, NIGHT)
    return load


@dataclass
class Sites:
    """`loads` are [days, 24] by meter, NaN before a meter's first reading. Noise of 2% is added."""

    loads: dict
    events: list
    donors: tuple = ()
    """Pairs of a meter and its one donor."""

    def dataset(self, day):
        return replace(self._dataset, issue_time=START.tz_localize("UTC") + pd.Timedelta(days=day))

    @cached_property
    def _dataset(self):
        times = pd.date_range(START, periods=DAYS * 24, freq="h", tz="UTC")
        noise = np.random.default_rng(0).normal(1, 0.02, (len(self.loads), len(times)))
        rows = pd.concat(
            pd.DataFrame({"meter_id": name, "interval_start": times, "kwh": load.ravel() * piece})
            for (name, load), piece in zip(self.loads.items(), noise, strict=True)
        ).dropna()
        rows = rows.assign(carrier="electricity", flag="measured")
        rows = rows.assign(**{name: None for name in CLEAN_LOAD.schema.names if name not in rows})
        months = {
            f"2024-{month:02}": CLEAN_LOAD.conform(piece) for month, piece in rows.groupby(rows.interval_start.dt.month)
        }
        meters = meters_of(list(self.loads))
        meters["first_reading_at"] = meters.meter_id.map(rows.groupby("meter_id").interval_start.min())
        profiles = meters[["meter_id", "carrier"]].assign(history_days=DAYS, verdict="fine")
        return Dataset(
            meters, MonthsInMemory(CLEAN_LOAD, months), MonthsInMemory(CLEAN_WEATHER), times[0], 24, profiles
        )

    @cached_property
    def donor_table(self):
        rows = [(meter, "electricity", donor, 1, 0.1, 0.1, 1.0) for meter, donor in self.donors]
        return DONORS.conform(pd.DataFrame(rows, columns=DONORS.schema.names)).to_pandas()

    def known(self, day):
        return KnownEvents.learnt(self.dataset(day), calendar_of(*self.events), self.donor_table, 730, InProcess())

    def effects(self, day):
        return self.known(day).effects

    def events_at(self, day, horizon=24, fitted_on=None):
        dataset = self.dataset(day)
        return self.known(fitted_on or day).of(dataset.history(35).at(dataset.issue_time, horizon))

    def forecast(self, day, horizon=24, fitted_on=None):
        """Forecasts by `last-week`, which knows no events. Returns [meters, horizon, quantiles] and the mean."""
        events = self.events_at(day, horizon, fitted_on)
        return events.forecast(range(len(self.loads)), self.predict, events.portfolio)

    def predict(self, portfolio, rows):
        task = Task(portfolio, self.donor_table, Settings(), portfolio.horizon)
        quantiles = get_method("last-week").forecast(task, Weights(), {}, rows)
        return quantiles, quantiles[..., MEDIAN]
