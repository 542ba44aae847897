"""A lake whose cleaned tables come straight from a simulated history, and a method whose faults can be planted."""

from dataclasses import dataclass, field
from datetime import date
from unittest.mock import patch

import numpy as np
import pandas as pd

from loadkin.forecasting.backtest import Backtest
from loadkin.forecasting.steps import Prepared
from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.lake.shared_models import list_models
from loadkin.methods.protocol import Adapted, Method, Weights
from loadkin.quality.validator import ValidationResult
from loadkin.run import Request, Run
from loadkin.schemas.quality import ANOMALIES, CLEAN_LOAD, FAULTS, METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.source import METERS
from loadkin.settings import Settings
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.backtest import BacktestRun, replay_methods
from loadkin.stages.dataset import read_dataset
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.scoring import score_forecasts
from loadkin.stages.training import train_shared
from loadkin.times import DAY, HOUR
from tests.portfolios import START, donors_of_the_same_kind

SPREAD = np.array([-0.2, -0.15, -0.07, 0, 0.07, 0.15, 0.2])


def day(number):
    return START + number * DAY


@dataclass
class Toy(Method):
    """Repeats the load of a week ago, else the mean, times the `bias` that it had when it was fitted."""

    name: str = "auto"
    context_days: int = 14
    targets_per_batch: int = 3
    needs_adapting: bool = False

    bias: object = 1.0
    """A number, or a function of the task."""
    spread: np.ndarray = field(default_factory=lambda: SPREAD)
    faults: dict = field(default_factory=dict)
    """By (step, meter), an exception to raise or NaN to give."""
    fitted: list = field(default_factory=list)
    adapted: list = field(default_factory=list)
    seen: list = field(default_factory=list)

    def fit(self, task):
        self.fitted.append(task.portfolio)
        bias = self.bias(task) if callable(self.bias) else self.bias
        return Weights() if self.needs_adapting else Weights({"bias": np.array([bias])})

    def adapt(self, task, shared, rows):
        keys = [task.portfolio.keys[row] for row in rows]
        models = {key: Weights({"offset": np.array([self._fault("adapt", key)])}, {"of": key[0]}) for key in keys}
        self.adapted += [key[0] for key in keys]
        self.seen.append(task.portfolio)
        return {key: Adapted(weights, ("m0",), 0.5, 3.0, 2) for key, weights in models.items()}

    def forecast(self, task, shared, adapted, rows):
        portfolio, points = task.portfolio, []
        for row in rows:
            key, load = portfolio.keys[row], portfolio.load[row]
            assert key not in adapted or adapted[key].weights.metadata == {"of": key[0]}
            point = np.nan_to_num(load[-168:][: portfolio.horizon], nan=np.nanmean(load))
            points.append(point * shared.tensors.get("bias", 1.0) + self._fault("forecast", key))
        return np.array(points)[..., None] + np.abs(points)[..., None] * self.spread

    def seconds_per_target(self, settings):
        return 100.0

    def _fault(self, step, key):
        fault = self.faults.get((step, key[0]), 0.0)
        if isinstance(fault, BaseException):
            raise fault
        return fault


class World:
    def __init__(self, folder, history, **settings):
        self.lake, self.history, self.settings = Lake.open(folder, create=True), history, settings
        self.flags = np.full(history.load.shape, "measured", object)

    def prepare(self, number, lake=None, backtest=None, **request):
        """The run at the start of that day, with the tables that the earlier stages would have made for it."""
        series, lake = self.history.series, lake or self.lake
        times = pd.date_range(self.history.start, periods=self.history.load.shape[1], freq="h")
        ends = [times[np.isfinite(load)].max() + HOUR for load in self.history.load]
        lake.write(METERS, _filled(METERS, series.assign(last_reading_end=ends)))
        given = lake, Settings.model_validate(self.settings), Request(as_of=day(number), **request)
        run = BacktestRun(*given, backtest=backtest) if backtest else Run(*given)
        rows, hours = np.nonzero(np.isfinite(self.history.load) & (times < run.data_end))
        kwh, flags = self.history.load[rows, hours].astype(float), self.flags[rows, hours]
        clean = series.iloc[rows][["meter_id", "carrier"]].assign(
            interval_start=times[hours],
            kwh=np.where(flags == "spike", np.nan, kwh),
            measured_kwh=np.where(flags == "filled", np.nan, kwh),
            flag=flags,
        )
        months = _filled(CLEAN_LOAD, clean).groupby(np.datetime_as_string(times[hours].tz_localize(None), "M"))
        lake.commit(CLEAN_LOAD, {month: lake.stage(CLEAN_LOAD, part) for month, part in months})
        known = np.isfinite(self.history.load[:, times < run.issue_time])
        stale = known.any(axis=1) & ~known[:, -14 * 24 :].any(axis=1)
        fit = ~stale & (known.sum(axis=1) >= 24)
        profiles = series.assign(
            history_days=known.sum(axis=1) / 24,
            stale=stale,
            verdict=np.where(fit, "fine", "not_forecastable"),
            reasons=[[] if fine else ["It has too few readings."] for fine in fit],
        )
        lake.write(METER_PROFILES, _filled(METER_PROFILES, profiles))
        if not lake.manifest(DONORS).parts and series.meter_id.str.fullmatch(r"m\d+").all():
            lake.write(DONORS, donors_of_the_same_kind(self.history))
        return run

    def train(self, number, **request):
        run = self.prepare(number, **request)
        score_forecasts(run)
        train_shared(run)
        return self.models()

    def adapt(self, number, **request):
        run = self.prepare(number, **request)
        score_forecasts(run)
        train_shared(run)
        adapt_targets(run)
        return self.lake.read(ADAPTATIONS).set_index("meter_id")

    def forecast(self, number, **request):
        finish(self.prepare(number, **request))
        return read_latest(self.lake)

    def backtest(self, number, days, meters=(), methods=()):
        lake, start = self.lake.scoped("backtests/one"), day(number)
        backtest = Backtest(date(start.year, start.month, start.day), days, meters)
        run = self.prepare(number, lake, backtest)
        validation = ValidationResult(lake.read(METER_PROFILES), FAULTS.empty_frame(), ANOMALIES.empty_frame(), {})
        with patch(
            "loadkin.forecasting.replay.prepare", lambda inputs, *_: Prepared(inputs, read_dataset(run), validation)
        ):
            replay_methods(run, methods)
        return lake

    def models(self):
        return list_models(self.lake).set_index("version")

    def damage(self, table, key=None):
        parts = self.lake.manifest(table).parts
        self.lake.storage.write(parts[key or max(parts)].files[0].file, b"damaged")


def finish(run):
    for stage in (score_forecasts, train_shared, adapt_targets, issue_forecasts):
        stage(run)


def _filled(table, rows):
    return rows.assign(**dict.fromkeys(set(table.schema.names) - set(rows.columns)))
