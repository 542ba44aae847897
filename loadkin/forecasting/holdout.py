"""The held-out week on which the promotion check and the hyperparameter search score a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from loadkin.evaluation.metrics import pinball_by_hour
from loadkin.features.history import History
from loadkin.features.portfolio import Portfolio
from loadkin.features.sampling import shuffled
from loadkin.forecasting.isolation import forecast_isolated
from loadkin.forecasting.predicting import Model
from loadkin.forecasting.selection import context_days, last_days
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import FALLBACK, get_method
from loadkin.schemas.table import SeriesKey
from loadkin.times import DAY, MIN_HISTORY_HOURS

HELD_OUT_DAYS = 7
_MIN_HISTORY_DAYS = 28  # With less, a model that goes without a week says little about one that has it.
_MIN_MEASURED_HOURS = 72
_MAX_SERIES = 200  # Enough for a mean that is good to a per cent or two.
_MOST_KEPT_DAYS = 120  # Seven copies of a longer history would take too much memory.
_LEAST_LOSS = 1e-3  # As a share of load. One series that is forecast exactly must not decide a geometric mean.


@dataclass(frozen=True)
class Holdout:
    """The last week of some series, to be forecast from the start of each of its days."""

    history: History
    task: Task
    rows: list[int]
    actual: np.ndarray
    """[rows, hours], NaN where there is no valid reading."""
    _by_context: dict[int, list[Portfolio]] = field(default_factory=dict)
    """By days of context, what is known at the start of each day. Every model that is tried reads the same."""

    @classmethod
    def of(cls, history: History, task: Task, served: list[SeriesKey]) -> "Holdout | None":
        """Returns the held-out days, or None if no series has the history for a fair test."""
        portfolio, hours = task.portfolio, HELD_OUT_DAYS * 24
        actual = np.where(portfolio.measured[:, -hours:], portfolio.load[:, -hours:], np.nan)
        fit = (np.isfinite(actual).sum(axis=1) >= _MIN_MEASURED_HOURS) & (np.nansum(np.abs(actual), axis=1) > 0)
        fit &= portfolio.history_days >= _MIN_HISTORY_DAYS
        fit &= np.isfinite(portfolio.load[:, -2 * hours : -hours]).sum(axis=1) >= MIN_HISTORY_HOURS
        keys = [key for key in served if key in portfolio.rows and fit[portfolio.rows[key]]]
        rows = sorted(portfolio.rows[key] for key in shuffled(keys, task.settings.seed)[:_MAX_SERIES])
        return cls(history, task, rows, actual[rows]) if rows else None

    @property
    def start(self) -> pd.Timestamp:
        return self.task.portfolio.issue_time - HELD_OUT_DAYS * DAY

    def task_on(self, day: int) -> Task:
        return replace(self.task, portfolio=self.history.at(self.start + day * DAY, self.task.horizon))

    def loss_pct(self, method: Method, weights: Weights, adapted: Mapping[SeriesKey, Adapted] | None = None) -> float:
        """Pinball loss as a share of load, the geometric mean over series; infinite if it can forecast none of them.

        The fallback stands in for a series that it cannot serve, as it would in service.
        """
        if Model(method, weights).mismatch():
            return np.inf
        losses, served = [], False
        for day, portfolio in enumerate(self._portfolios(context_days([method]))):
            task = replace(self.task, portfolio=portfolio)
            quantiles, causes = forecast_isolated(method, task, weights, adapted or {}, self.rows)
            served |= len(causes) < len(self.rows)
            if causes:
                fallback, _ = forecast_isolated(get_method(FALLBACK), task, Weights(), {}, self.rows)
                quantiles = np.where(np.isnan(quantiles), fallback, quantiles)
            actual = self.actual[:, day * 24 :][:, : task.horizon]
            losses.append(pinball_by_hour(actual, quantiles[:, : actual.shape[1]]))
        loss = np.ma.masked_invalid(np.concatenate(losses, axis=1)).mean(axis=1)
        shares = (loss / np.nanmean(np.abs(self.actual), axis=1)).compressed()
        if not served or not len(shares):
            return np.inf
        return 100 * float(np.exp(np.log(np.maximum(shares, _LEAST_LOSS)).mean()))

    def _portfolios(self, days: int) -> Iterable[Portfolio]:
        if days not in self._by_context:
            history = last_days(self.history, self.start, days)
            portfolios = (history.at(self.start + day * DAY, self.task.horizon) for day in range(HELD_OUT_DAYS))
            if self.start - history.start > _MOST_KEPT_DAYS * DAY:
                return portfolios
            self._by_context[days] = list(portfolios)
        return self._by_context[days]
