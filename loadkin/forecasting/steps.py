"""The order of the steps: clean, validate, rank donors, learn events and load profiles, train, adapt, forecast.

The Python API, a backtest and a backfill all take them from here. A lake's assets store the result of each step, and
call the same functions under the same `RefitRules`. `tests/api/test_like_a_lake.py` fails if the two ever part.

A new input is a field of `Inputs`. A new step is a line in `prepare` if it judges the readings, or in `learn` if its
result belongs to the model.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import PROFILE_COLUMNS, Dataset
from loadkin.forecasting.fitting import TrainedMethod, adapt, train
from loadkin.forecasting.from_bills import FromBills
from loadkin.forecasting.predicting import Model
from loadkin.forecasting.refitting import RefitRules
from loadkin.forecasting.selection import served_series
from loadkin.forecasting.training import training_data
from loadkin.longterm.bills import Bills
from loadkin.methods.protocol import Method
from loadkin.methods.registry import get_method
from loadkin.quality.validator import ValidationResult, Validator
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.similarity.search import DonorSearch, Ranking

if TYPE_CHECKING:
    from loadkin.longterm.months import LongTermForecast, Span

MethodChoice = str | Method | None
"""A method's name or an instance. None stands for the method that the settings give each meter."""


@dataclass(frozen=True)
class Inputs:
    """All that the user has supplied, whether it lies in memory or in a lake."""

    meters: pd.DataFrame
    """Rows of `meters`."""
    calendar: pd.DataFrame
    """Rows of `calendar`."""
    clean: Callable[[pd.Timestamp, pd.Timestamp], Dataset]
    """Cleans the readings and the weather by what is known at the first time, up to the second."""
    validator: Validator
    bills: Bills = field(default_factory=Bills)


@dataclass(frozen=True)
class Prepared:
    """The inputs at one issue time, cleaned and validated."""

    inputs: Inputs
    dataset: Dataset
    validation: ValidationResult


@dataclass(frozen=True)
class RankedDonors:
    ranking: Ranking
    ranked_at: pd.Timestamp
    """When all series were last ranked."""


@dataclass(frozen=True)
class LearntEvents:
    known: KnownEvents
    learnt_at: pd.Timestamp
    series: pd.DataFrame
    """The series that had begun by then, and when."""


@dataclass(frozen=True)
class Fitted:
    """All that has been learnt by one issue time."""

    dataset: Dataset
    """What it was learnt from."""
    donors: RankedDonors
    events: LearntEvents
    from_bills: FromBills
    methods: Mapping[str, TrainedMethod] = field(default_factory=dict)

    @property
    def models(self) -> dict[str, Model]:
        return {name: trained.model for name, trained in self.methods.items()}


def prepare(inputs: Inputs, issue_time: pd.Timestamp, data_end: pd.Timestamp, workers: Workers) -> Prepared:
    """Cleans and validates. Cleaning goes on to `data_end`, so that a backtest has readings to be scored against."""
    dataset = inputs.clean(issue_time, data_end)
    validation = inputs.validator.validate(dataset, workers)
    return Prepared(inputs, replace(dataset, profiles=validation.profiles[PROFILE_COLUMNS]), validation)


def learn(
    prepared: Prepared,
    meter_ids: Iterable[str],
    choice: MethodChoice,
    rules: RefitRules,
    workers: Workers,
    earlier: Fitted | None = None,
) -> Fitted:
    """Ranks donors, learns events, trains and adapts, for these meters. Of `earlier`, only what is due is redone."""
    if earlier and earlier.dataset.issue_time == rules.issue_time:
        donors, events, from_bills = earlier.donors, earlier.events, earlier.from_bills
    else:
        donors = _rank_donors(prepared.dataset, earlier.donors if earlier else None, rules, workers)
        events = _learn_events(prepared, donors.ranking.donors, earlier.events if earlier else None, rules, workers)
        from_bills = FromBills.learnt(prepared.dataset, prepared.inputs.bills, events.known, rules.settings)
    dataset = prepared.dataset
    methods, table = dict(earlier.methods) if earlier else {}, donors.ranking.donors
    task = cache(lambda: training_data(dataset, table, rules.settings, workers)[1])
    for name, series in served_series(dataset, requested_methods(meter_ids, choice, rules.settings)).groupby("method"):
        trained = methods.get(name) or TrainedMethod(Model.untrained(get_method(choice or name)))
        trained = train(trained, dataset, series[series.forecastable], task, rules)
        methods[name] = adapt(trained, dataset, series[series.forecastable], table, rules, workers)
    return Fitted(dataset, donors, events, from_bills, methods)


def long_term_forecast(
    prepared: Prepared, meter_ids: Collection[str], span: "Span", settings: Settings, workers: Workers
) -> tuple["LongTermForecast", KnownEvents]:
    """The steps of a forecast of months, which trains no method. Donors are ranked only if events need them."""
    from loadkin.longterm.months import forecast_months  # It needs SciPy, which `forecast` does without.

    dataset, rules, donors = prepared.dataset, RefitRules(prepared.dataset.issue_time, settings), Ranking().donors
    if len(prepared.inputs.calendar):
        donors = _rank_donors(dataset, None, rules, workers).ranking.donors
    events, bills = _learn_events(prepared, donors, None, rules, workers).known, prepared.inputs.bills
    return forecast_months(dataset, meter_ids, bills, events, span, settings, workers, with_hours=True), events


def name_of(choice: MethodChoice) -> str | None:
    return choice.name if isinstance(choice, Method) else choice


def requested_methods(meter_ids: Iterable[str], choice: MethodChoice, settings: Settings) -> dict[str, str]:
    """The name of the method that is asked of each meter."""
    return {meter_id: name_of(choice) or settings.method_of(meter_id) for meter_id in meter_ids}


def _rank_donors(dataset: Dataset, earlier: RankedDonors | None, rules: RefitRules, workers: Workers) -> RankedDonors:
    if earlier is None or rules.starts_afresh(earlier.ranked_at):
        earlier = RankedDonors(Ranking(), rules.issue_time)
    drifted = {key for key in rules.drift.starts if rules.drift.since(key, earlier.ranked_at)}
    ranking = DonorSearch.of(dataset, rules.settings, workers).updated(earlier.ranking, drifted)
    return RankedDonors(ranking, earlier.ranked_at)


def _learn_events(
    prepared: Prepared, donors: pd.DataFrame, earlier: LearntEvents | None, rules: RefitRules, workers: Workers
) -> LearntEvents:
    series, days = prepared.dataset.begun()[[*SERIES, "first_reading_at"]], rules.settings.training.history_days
    if earlier and series.equals(earlier.series) and not rules.starts_afresh(earlier.learnt_at):
        return earlier
    dataset = replace(prepared.dataset, meters=prepared.inputs.bills.with_meters(prepared.dataset.meters))
    known = KnownEvents.learnt(dataset, prepared.inputs.calendar, donors, days, workers)
    return LearntEvents(known, rules.issue_time, series)
