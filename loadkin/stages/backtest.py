"""A backtest on a lake's readings. It writes only under a folder of its own, to which its lake is scoped."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import pandas as pd

from loadkin.evaluation.scoring import METRIC_COLUMNS, metrics_by_series
from loadkin.features.dataset import Dataset
from loadkin.forecasting.backtest import Backtest, Issues, scoring_end
from loadkin.forecasting.replay import Replay, Replayed
from loadkin.forecasting.selection import require_meters, served_series
from loadkin.forecasting.steps import Inputs
from loadkin.forecasting.transfer_stages import measure_transfer_stages, with_adaptations
from loadkin.lake.bills import read_bills
from loadkin.lake.issued import IssueKey
from loadkin.lake.manifest import Part
from loadkin.run import Request, Run
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import FAULTS, METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS, FORECAST_METRICS, FORECASTS, SCORED_HOURS, TRANSFER_STEPS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import Table, keys_of
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS, TOTAL_METRICS
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.dataset import unvalidated_dataset, with_covariates
from loadkin.stages.tuned import tuned_settings
from loadkin.stages.validation import stored_validator
from loadkin.totals.scoring import total_metrics

log = logging.getLogger(__name__)

_TOTALS = (GROUP_FORECASTS, DAILY_FORECASTS, SCORED_TOTALS)


@dataclass(frozen=True)
class BacktestRun(Run):
    """To cleaning and the page, it is a run at the first issue time less the lag, unless its request has a time."""

    backtest: Backtest = field(kw_only=True)

    @cached_property
    def meters(self) -> pd.DataFrame:
        meters = super().meters
        require_meters(self.backtest.meters, meters, "--meters")
        return self.backtest.hide_history(meters)

    @cached_property
    def issues(self) -> Issues:
        return self.backtest.issues(self.meters)

    @cached_property
    def issue_time(self) -> pd.Timestamp:
        return self.request.as_of or self.backtest.training_end(self.issues)

    @property
    def data_end(self) -> pd.Timestamp:
        return scoring_end(self.issues, self.settings)


def start_replay(run: BacktestRun, methods: Sequence[str] = ()) -> Replay:
    """Takes the steps as of the first issue time. Only the cleaned months are stored, in the run's scratch folder."""
    inputs = Inputs(
        run.meters, run.lake.read(CALENDAR), partial(_cleaned, run), stored_validator(run), read_bills(run.lake)
    )
    return Replay(inputs, run.backtest, methods, tuned_settings(run.lake, run.settings, run.issue_time), run.workers)


def replay_methods(run: BacktestRun, methods: Sequence[str] = ()) -> None:
    """Commits the forecasts and scores of each of these methods, or else of each meter's own."""
    lake, replay = run.lake, start_replay(run, methods)
    _store_first_intervals(run, replay)
    parts: dict[Table, dict[str, Part]] = {table: {} for table in (FORECASTS, SCORED_HOURS, *_TOTALS)}
    for replayed in replay.run("--start"):
        for table, label, rows in _pieces(replayed):
            parts[table][str(IssueKey(rows.issued_at.iloc[0], label, run.horizon_hours))] = lake.stage(table, rows)
    trained = {name: fitted for candidate in replay.candidates for name, fitted in candidate.fitted.methods.items()}
    trainings = {name: len(fitted.trained_at) for name, fitted in trained.items() if not fitted.model.shared.is_empty}
    metadata = {"trainings": trainings, "notes": replay.covariate_notes()}
    for table, staged in parts.items():
        lake.commit(table, staged, metadata=metadata if table is FORECASTS else None)
    lake.write(FORECAST_METRICS, metrics_by_series(lake.read(SCORED_HOURS, columns=METRIC_COLUMNS)))
    lake.write(TOTAL_METRICS, total_metrics(lake.read(SCORED_TOTALS)))


def _cleaned(run: BacktestRun, issue_time: pd.Timestamp, _: pd.Timestamp) -> Dataset:
    then = replace(run, request=Request(as_of=issue_time))
    clean_load(then)
    clean_weather(then)
    return with_covariates(unvalidated_dataset(then), then)


def _store_first_intervals(run: BacktestRun, replay: Replay) -> None:
    """Writes the verdicts, donors, event effects and gains of transfer of the first issue time, for the page."""
    lake, first, validation = run.lake, replay.candidates[0].fitted, replay.prepared.validation
    dataset, donors, events = first.dataset, first.donors.ranking.donors, first.events.known
    for problem in events.schedule.problems:
        log.warning("%s", problem)
    for table, rows in ((METER_PROFILES, validation.profiles), (FAULTS, validation.faults), (DONORS, donors)):
        lake.write(table, rows, data_end=run.issue_time)
    lake.write(EVENT_EFFECTS, events.effects, metadata={"notes": list(events.schedule.problems)})
    adaptations, stages = [ADAPTATIONS.empty_frame()], []
    for candidate in replay.candidates:
        series = served_series(dataset, candidate.requested)
        for name, served in series[series.forecastable].groupby("method"):
            trained, settings = candidate.fitted.methods[name], replay.settings
            adaptations.append(trained.adaptations)
            if not trained.model.unavailable:
                shared, keys = trained.model.shared, keys_of(served)
                stages.append(measure_transfer_stages(dataset, donors, settings, name, shared, keys, run.workers))
    lake.write(ADAPTATIONS, pd.concat(adaptations))
    if stages:
        lake.write(TRANSFER_STEPS, with_adaptations(pd.concat(stages), lake.read(ADAPTATIONS)))


def _pieces(replayed: Replayed) -> Iterator[tuple[Table, str, pd.DataFrame]]:
    """The parts of one issue time that have rows, each with the method that was asked for."""
    for table, rows in ((FORECASTS, replayed.forecast), (SCORED_HOURS, replayed.scored_hours)):
        yield from ((table, str(name), served) for name, served in rows.groupby("requested_method"))
    for table, rows in zip(_TOTALS, (replayed.groups, replayed.daily, replayed.scored_totals), strict=True):
        if len(rows):
            yield table, replayed.method or "", rows
