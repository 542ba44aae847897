"""When donors are ranked again, and models trained or adapted again. A lake and a backtest follow the same rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd

from loadkin.evaluation.scoring import DRIFT_SPAN
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.selection import donors_by_series
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.settings import Settings
from loadkin.times import DAY

REFIT_DAYS = 7
"""The age at which a lake ranks donors, learns events, trains and adapts again."""
METRIC_DAYS = 28
"""The days of forecasts that a series' scores, and so its drift, are measured on."""

_RETRY_AFTER = DAY
_OUTGROWN_FACTOR = 3  # Well above what a meter or a week adds to any portfolio that is not itself new.
_GROWTH_FACTOR = 1.5  # So a meter that starts with a day is adapted again at 2, 3, 5, 8, 12 and 18 days.
_LEAST_GROWTH_DAYS = 0.9
_WIDESPREAD_SHARE = 0.5  # Fewer drifting series are each better served by adapting to them.
_DRIFTED = "its error drifted"


@dataclass(frozen=True)
class Drift:
    """Which series are forecast markedly worse than they used to be."""

    starts: Mapping[SeriesKey, pd.Timestamp | None] = field(default_factory=dict)
    """For each series with enough scores to tell, when its days of high error began; None if it does not drift."""

    @classmethod
    def of(cls, metrics: pd.DataFrame, settings: Settings) -> "Drift":
        """Finds the drift from rows of `forecast_metrics`, one for each series."""
        metrics = metrics.dropna(subset="drift_ratio")
        drifting = metrics[metrics.drift_ratio > settings.training.drift_ratio]
        starts = {key: end - DRIFT_SPAN for key, end in zip(keys_of(drifting), drifting.scored_until, strict=True)}
        return cls({key: starts.get(key) for key in keys_of(metrics)})

    def since(self, key: SeriesKey, data_end: datetime) -> bool:
        """Only errors in hours that a model has not seen speak against it, so one drift causes one training."""
        start = self.starts.get(key)
        return start is not None and start >= data_end

    def widespread(self, keys: Iterable[SeriesKey], data_end: datetime) -> bool:
        judged = [self.since(key, data_end) for key in keys if key in self.starts]
        return bool(judged) and sum(judged) > _WIDESPREAD_SHARE * len(judged)


@dataclass(frozen=True)
class LastTraining:
    """The last attempt to train a method's shared model."""

    data_end: datetime
    series_days: float
    """How much data the portfolio had."""
    failed: bool
    serves: bool
    """Whether a model serves, from this attempt or an earlier one."""
    ages_from: datetime | None
    """None if no model serves, or if the method learns nothing and so cannot age."""


@dataclass(frozen=True)
class Target:
    """A series that gets an adapted model."""

    key: SeriesKey
    history_days: float
    made_from: str
    """The fingerprint of its shared model and its donors."""
    reason: str | None
    """Why it is due; None if its model stands."""


@dataclass(frozen=True)
class RefitRules:
    """The rules, as they apply at one issue time."""

    issue_time: pd.Timestamp
    settings: Settings
    drift: Drift = field(default_factory=Drift)
    refit_days: int = REFIT_DAYS
    forced: bool = False
    """The user has asked for retraining."""

    def is_old(self, since: datetime) -> bool:
        return bool(self.issue_time - since >= self.refit_days * DAY)

    def starts_afresh(self, started: datetime) -> bool:
        """Whether donors or event effects that were last made whole at that time are to be made whole again."""
        return self.forced or self.is_old(started) or self.drift.widespread(self.drift.starts, started)

    def why_retrain(self, last: LastTraining, served: Iterable[SeriesKey], series_days: float) -> str | None:
        """Counted from the last attempt, so that a rejection or a rollback does not cause a training."""
        has_new_data = not last.serves and series_days != last.series_days
        if last.failed and (self.issue_time - last.data_end >= _RETRY_AFTER or has_new_data):
            return "the last training failed"
        if last.ages_from is None:
            return None
        if self.is_old(last.ages_from):
            return self._too_old
        if series_days >= _OUTGROWN_FACTOR * max(last.series_days, 1):
            return "the portfolio had outgrown it"
        return "most series drifted" if self.drift.widespread(served, last.ages_from) else None

    def targets(
        self,
        series: pd.DataFrame,
        adaptations: pd.DataFrame,
        donors: pd.DataFrame,
        *,
        shared_model: object,
        shared_data_end: datetime,
        needs_adapting: bool,
    ) -> list[Target]:
        """The targets among one method's series, given their rows of `adaptations` and of `donors`.

        `shared_model` is any value that changes when the shared model, its settings or its code do.
        """
        existing = dict(zip(keys_of(adaptations), adaptations.itertuples(), strict=True))
        donor_keys, drift, targets = donors_by_series(donors), self.drift, []
        for key, history_days in zip(keys_of(series), series.history_days, strict=True):
            row, made_from = existing.get(key), fingerprint(shared_model, sorted(donor_keys.get(key, ())))
            reason, drifted = self._why_adapt(row, made_from, history_days), row and drift.since(key, row.data_end)
            if self._is_always_target(key[0], history_days) or needs_adapting:
                targets.append(Target(key, history_days, made_from, reason or (_DRIFTED if drifted else None)))
            # Any other series has a model of its own only from a drift until the shared model has caught up.
            elif row is not None and reason is None and row.reason == _DRIFTED:
                targets.append(Target(key, history_days, made_from, _DRIFTED if drifted else None))
            elif drift.since(key, shared_data_end):
                targets.append(Target(key, history_days, made_from, _DRIFTED))
        return targets

    @property
    def _too_old(self) -> str:
        return "it was a week old" if self.refit_days == 7 else f"it was {self.refit_days} days old"

    def _is_always_target(self, meter_id: str, history_days: float) -> bool:
        choices = self.settings.meters.get(meter_id)
        return bool(history_days < self.settings.training.target_under_days or (choices and choices.target))

    def _why_adapt(self, row: Any, made_from: str, history_days: float) -> str | None:
        if row is None:
            return "there was none"
        if row.data_end > self.issue_time:
            return "it had seen readings from after the issue time"
        if self.forced:
            return "retraining was asked for"
        if row.fingerprint != made_from:
            return "its shared model, donors, settings or code changed"
        if pd.notna(row.error) and self.issue_time - row.data_end >= _RETRY_AFTER:
            return "the last adapting failed"
        if self.is_old(row.data_end):
            return self._too_old
        if history_days >= max(_GROWTH_FACTOR * row.history_days, row.history_days + _LEAST_GROWTH_DAYS):
            return "its history had grown"
        return None
