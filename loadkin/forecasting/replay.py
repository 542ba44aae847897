"""The one driver of backtests, for the Python API, the command and backfills."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial

import pandas as pd

from loadkin.compute.workers import Workers
from loadkin.evaluation.calibration import CALIBRATION_COLUMNS, MAX_CALIBRATION_ROWS, RECENT_DAYS, Calibration
from loadkin.evaluation.scoring import METRIC_COLUMNS, Actuals, metrics_by_series, score_rows
from loadkin.events.known import KnownEvents
from loadkin.features.donor_load import DonorLoad
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.forecasting.backtest import Backtest, scoring_end
from loadkin.forecasting.covariates import matching_notes, names_missing_ahead
from loadkin.forecasting.predicting import Model, issue_forecast, read_history, rows_of
from loadkin.forecasting.refitting import METRIC_DAYS, Drift, RefitRules
from loadkin.forecasting.selection import (
    ShardTargets,
    by_shard,
    context_days,
    distinct_donors,
    donors_by_series,
    donors_of,
    last_days,
    only_with_donors,
    with_their_donors,
)
from loadkin.forecasting.steps import Fitted, Inputs, MethodChoice, learn, name_of, prepare, requested_methods
from loadkin.forecasting.summary import first_intervals, log_serving, nothing_to_forecast
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import keys_of
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR
from loadkin.totals.days import day_span
from loadkin.totals.forecast import totals_of
from loadkin.totals.groups import Grouping
from loadkin.totals.scoring import score_totals

log = logging.getLogger(__name__)

_MOST_SHARDS_HELD = 4  # The history of so many is read once. That of more is read a shard at a time, for each issue.
_FEEDBACK_COLUMNS = list(dict.fromkeys([*CALIBRATION_COLUMNS, *METRIC_COLUMNS, "known_at"]))


@dataclass(frozen=True)
class Replayed:
    """One method's rows at one issue time. Those of the totals are empty unless the backtest asks for them."""

    method: str | None
    forecast: pd.DataFrame
    scored_hours: pd.DataFrame
    groups: pd.DataFrame = field(default_factory=GROUP_FORECASTS.empty_frame)
    daily: pd.DataFrame = field(default_factory=DAILY_FORECASTS.empty_frame)
    scored_totals: pd.DataFrame = field(default_factory=SCORED_TOTALS.empty_frame)


@dataclass
class Candidate:
    """One of the methods that a backtest compares, with what it has learnt and how it has scored so far."""

    choice: MethodChoice
    requested: dict[str, str]
    fitted: Fitted
    scored_hours: pd.DataFrame | None = None
    scored_totals: pd.DataFrame | None = None
    served: list[pd.DataFrame] = field(default_factory=list)

    def scores_known_at(self, time: pd.Timestamp) -> pd.DataFrame | None:
        return None if self.scored_hours is None else self.scored_hours[self.scored_hours.known_at <= time]


class Replay:
    """Takes the steps as of the first issue time when it is made. `run` then forecasts and scores each issue time.

    Each forecast is calibrated on the earlier ones, as far as their readings were known by then.
    """

    def __init__(
        self, inputs: Inputs, backtest: Backtest, methods: Sequence[MethodChoice], settings: Settings, workers: Workers
    ) -> None:
        self._inputs, self._backtest, self.settings, self._workers = inputs, backtest, settings, workers
        series = inputs.bills.with_meters(inputs.meters)
        self._issues, self._chosen = backtest.issues(series), inputs.meters[backtest.chosen(inputs.meters)]
        self._zones = dict(zip(series.meter_id, series.timezone, strict=True))
        self._data_end = scoring_end(self._issues, settings)
        rules = RefitRules(backtest.training_end(self._issues), settings)
        self.prepared = prepare(inputs, rules.issue_time, self._data_end, workers)
        """As of the first issue time."""
        in_common = learn(self.prepared, (), None, rules, workers)
        meter_ids = series.meter_id[backtest.chosen(series)].tolist()
        self.candidates = [
            Candidate(
                choice,
                requested_methods(meter_ids, choice, settings),
                learn(self.prepared, meter_ids, choice, rules, workers, in_common),
            )
            for choice in methods or (None,)
        ]
        self._grouping = Grouping.of(series, settings.forecast) if backtest.with_totals else None
        methods_asked = {name for candidate in self.candidates for name in candidate.requested.values()}
        self._covariate_notes = matching_notes(self.prepared.dataset.covariates, methods_asked)
        self._missing_ahead = Counter[str]()

    def covariate_notes(self) -> list[str]:
        """Says which covariates went unused or were missing, in the issue times that have been run."""
        return self._covariate_notes + [
            f'The covariate "{name}" was missing for some hours ahead at {count:,} of {len(self._issues):,} '
            "issue times. Give values to the end of the horizon, issued no later than each issue time."
            for name, count in sorted(self._missing_ahead.items())
        ]

    def run(self, start_option: str, details: str = "") -> Iterator[Replayed]:
        """Raises if a method has nothing to forecast on any day. The arguments word that error for the caller."""
        for note in self._grouping.notes if self._grouping else ():
            log.warning("%s", note)
        refit_days = self._backtest.refit_days
        for number, (issue_time, days) in enumerate(self._issues.items()):
            if number and refit_days:
                self._refit(issue_time - self._backtest.lag_hours * HOUR, refit_days)
            if not number or refit_days:
                history = self._held_history(issue_time if refit_days else max(self._issues))
                dataset = replace(self.candidates[0].fitted.dataset, meters=self._chosen)
                actuals = Actuals.of(dataset, self.settings.forecast.step_minutes)
            for candidate in self.candidates:
                if replayed := self._replay(candidate, issue_time, days, history, actuals):
                    if candidate is self.candidates[0]:
                        self._missing_ahead.update(names_missing_ahead(candidate.fitted.dataset, replayed.forecast))
                    yield replayed
        for note in self.covariate_notes():
            log.warning("%s", note)
        named = set(self._chosen.meter_id)
        for candidate in self.candidates:
            if not sum(map(len, candidate.served)):
                raise nothing_to_forecast(self._chosen, self._issues, start_option, details)
            served = pd.concat(candidate.served)
            log_serving(served, self.settings.forecast.horizon_hours, named)
            named &= set(served.meter_id)  # The others have been warned of.

    def _refit(self, time: pd.Timestamp, refit_days: int) -> None:
        """Does what a lake's run at this time would do before it forecasts, but for the promotion check."""
        prepared = prepare(self._inputs, time, self._data_end, self._workers)
        for candidate in self.candidates:
            drift, scored = Drift(), candidate.scores_known_at(time)
            if scored is not None and len(scored):
                recent = scored[scored.issued_at > scored.issued_at.max() - METRIC_DAYS * DAY]
                drift = Drift.of(metrics_by_series(recent), self.settings)
            rules, earlier = RefitRules(time, self.settings, drift, refit_days), candidate.fitted
            candidate.fitted = learn(prepared, candidate.requested, candidate.choice, rules, self._workers, earlier)

    def _held_history(self, until: pd.Timestamp) -> History | None:
        """What every method needs up to that issue time. Of a portfolio too large for that, only what totals need."""
        dataset, minutes = self.candidates[0].fitted.dataset.on_one_grid(), self.settings.forecast.step_minutes
        days = context_days(model.method for candidate in self.candidates for model in candidate.fitted.models.values())
        if len(dataset.shards) > 1 and not self._grouping:
            keys = keys_of(self._chosen)
            donors = pd.concat(donors_of(candidate.fitted.donors.ranking.donors, keys) for candidate in self.candidates)
            dataset = replace(dataset, meters=with_their_donors(dataset.meters, keys, donors_by_series(donors)))
        most_meters = _MOST_SHARDS_HELD * self.settings.compute.shard_meters
        self._by_shard = len(dataset.shards) > 1 and dataset.meters.meter_id.nunique() > most_meters
        if self._by_shard and not self._grouping:
            return None
        history = read_history(dataset, RECENT_SPAN_DAYS if self._by_shard else days, until, minutes)
        return history and replace(history, lag_hours=self._backtest.lag_hours)

    def _forecast(
        self, fitted: Fitted, requested: Mapping[str, str], issue: "_ReplayedIssue", history: History | None
    ) -> pd.DataFrame:
        dataset, donors = replace(fitted.dataset, issue_time=issue.time), fitted.donors.ranking.donors
        keys, lag_hours = [key for key in keys_of(dataset.begun()) if key[0] in requested], self._backtest.lag_hours
        if self._by_shard:
            days = context_days(model.method for model in issue.models.values())
            minutes, nearest = issue.settings.forecast.step_minutes, distinct_donors(donors_of(donors, keys))
            load = DonorLoad.read(dataset, nearest, days, self._workers, minutes)
            work = partial(issue.forecast_shard, load, lag_hours, requested)
            shards = list(self._workers.map(work, by_shard(dataset, donors, keys)))
            forecast = pd.concat(shards or [FORECASTS.empty_frame()], ignore_index=True)
        else:  # Each zone has its own issue times, at which the series of the others would be prepared in vain.
            needed = only_with_donors(history, keys, donors) if history and keys else None
            forecast = issue.forecast(needed, requested, donors)
        return fitted.from_bills.completed(forecast, dataset, requested, issue.settings, lag_hours)

    def _replay(
        self,
        candidate: Candidate,
        issue_time: pd.Timestamp,
        days: Mapping[str, date],
        history: History | None,
        actuals: Actuals,
    ) -> Replayed | None:
        backtest, settings, zones, fitted = self._backtest, self.settings, self._zones, candidate.fitted
        calibration = Calibration.of(candidate.scores_known_at(issue_time - backtest.lag_hours * HOUR), issue_time)
        issue = _ReplayedIssue(issue_time, fitted.models, fitted.events.known, settings, calibration)
        due_now = {meter_id: name for meter_id, name in candidate.requested.items() if zones[meter_id] in days}
        forecast = self._forecast(fitted, due_now, issue, history)
        if forecast.empty:
            return None
        if self._grouping and len(due_now) < len(candidate.requested):  # A group may have members on other clocks.
            others = {meter_id: name for meter_id, name in candidate.requested.items() if meter_id not in due_now}
            forecast = pd.concat([forecast, self._forecast(fitted, others, issue, history)], ignore_index=True)
        end = issue_time + (settings.forecast.horizon_hours + 1) * HOUR
        scored = score_rows(forecast, actuals.between(issue_time, end))
        due, name = partial(_due, days, backtest.issue_at is not None), name_of(candidate.choice)
        replayed = Replayed(name, *(rows[due(rows, rows.meter_id.map(zones))] for rows in (forecast, scored)))
        if self._grouping and history:
            recent = last_days(history, issue_time, RECENT_SPAN_DAYS)
            recent = fitted.from_bills.history_for_totals(
                recent, replace(fitted.dataset, issue_time=issue_time), settings
            )
            totals = totals_of(forecast, recent, settings, candidate.scored_totals)
            groups, daily = (rows[due(rows, rows.timezone)] for rows in (totals.groups, totals.daily))
            scored = score_totals(totals.groups, daily, scored, self._grouping.members)
            scored = scored[due(scored, scored.timezone)]
            candidate.scored_totals = _with_recent(candidate.scored_totals, scored, issue_time)
            groups, daily, scored = (rows.assign(requested_method=name) for rows in (groups, daily, scored))
            replayed = replace(replayed, groups=groups, daily=daily, scored_totals=scored)
        feedback = replayed.scored_hours[_FEEDBACK_COLUMNS]
        candidate.scored_hours = _with_recent(candidate.scored_hours, feedback, issue_time)
        candidate.served.append(first_intervals(replayed.forecast))
        return replayed


@dataclass(frozen=True)
class _ReplayedIssue:
    """All that forecasting at one issue time takes, beside the history. It may be sent to a worker."""

    time: pd.Timestamp
    models: Mapping[str, Model]
    events: KnownEvents
    settings: Settings
    calibration: Calibration

    def forecast(self, history: History | None, requested: Mapping[str, str], donors: pd.DataFrame) -> pd.DataFrame:
        known = self.events, self.settings, self.calibration
        return rows_of(issue_forecast(self.time, history, self.models, requested, donors, *known))

    def forecast_shard(
        self, load: DonorLoad, lag_hours: int, requested: Mapping[str, str], targets: ShardTargets
    ) -> pd.DataFrame:
        shard, donors, keys = targets
        history = replace(load.beside(shard, distinct_donors(donors)), lag_hours=lag_hours)
        return self.forecast(history, {meter_id: requested[meter_id] for meter_id, _ in keys}, donors)


def _due(days: Mapping[str, date], that_day_only: bool, rows: pd.DataFrame, zones: pd.Series) -> pd.Series:
    """Which rows are of the zones whose issue time it is."""
    due = pd.Series(False, rows.index)
    for zone, day in days.items():
        on_the_day = rows.date == day if "date" in rows else rows.interval_start.between(*day_span(day, zone), "left")
        due |= (zones == zone) & (on_the_day | (not that_day_only))
    return due


def _with_recent(earlier: pd.DataFrame | None, scored: pd.DataFrame, issue_time: pd.Timestamp) -> pd.DataFrame:
    """These scores, after the earlier ones that still count. Of too many, the earlier ones are sampled."""
    recent = None if earlier is None else earlier[earlier.issued_at >= issue_time - RECENT_DAYS * DAY]
    if recent is None or recent.empty:
        return scored
    if len(recent) > MAX_CALIBRATION_ROWS:
        recent = recent.sample(MAX_CALIBRATION_ROWS, random_state=0).sort_index()
    return pd.concat([recent, scored], ignore_index=True)
