"""A backtest on a lake's readings. It writes only under a folder of its own, to which its lake is scoped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import pyarrow as pa

from loadkin.evaluation.scoring import METRIC_COLUMNS, metrics_by_series
from loadkin.forecasting.backtest import Backtest, Issues, Replayed, replay, scoring_end
from loadkin.forecasting.cold_start import train_models
from loadkin.forecasting.outcome import first_steps, nothing_to_forecast, report_serving
from loadkin.forecasting.selection import require_meters, served_series
from loadkin.forecasting.transfer_steps import measure_steps, with_adaptations
from loadkin.lake.issued import IssueKey
from loadkin.lake.manifest import Part
from loadkin.run import Run
from loadkin.schemas.serving import ADAPTATIONS, FORECAST_METRICS, FORECASTS, SCORED_HOURS, TRANSFER_STEPS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import Table, keys_of
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS, TOTAL_METRICS
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.events import known_events
from loadkin.stages.tuned import tuned_settings
from loadkin.totals.scoring import total_metrics

_TOTALS = (GROUP_FORECASTS, DAILY_FORECASTS, SCORED_TOTALS)


@dataclass(frozen=True)
class BacktestRun(Run):
    """To the stages that clean, validate and rank donors, it is a run at the first issue time, less the lag."""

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
        return self.backtest.training_end(self.issues)

    @property
    def data_end(self) -> pd.Timestamp:
        return scoring_end(self.issues, self.settings)


def replay_methods(run: BacktestRun, methods: Sequence[str] = ()) -> None:
    """Commits the forecasts and scores of each of these methods, or else of each meter's own."""
    lake, dataset, donors = run.lake, dataset_for_methods(run), run.lake.read(DONORS)
    settings, events = tuned_settings(lake, run.settings, run.issue_time), known_events(run)
    chosen = run.meters[run.backtest.chosen(run.meters)]
    parts: dict[Table, dict[str, Part]] = {table: {} for table in (FORECASTS, SCORED_HOURS, *_TOTALS)}
    adaptations, steps = [], []
    for method in methods or (None,):
        requested = {meter_id: method or run.method_of(meter_id) for meter_id in chosen.meter_id}
        models, adapted = train_models(dataset, requested, donors, settings, run.workers)
        adaptations += [adaptation.to_row() for adaptation in adapted]
        series = served_series(dataset, requested)
        for name, own in series[series.forecastable].groupby("method"):
            if not models[name].unavailable:
                steps.append(
                    measure_steps(dataset, donors, settings, name, models[name].shared, keys_of(own), run.workers)
                )
        served = []
        for found in replay(dataset, run.backtest, models, requested, donors, events, settings):
            for table, label, rows in _pieces(found.asked_of(method), method or ""):
                key = IssueKey(rows.issued_at.iloc[0], label, run.horizon_hours)
                parts[table][str(key)] = lake.stage(table, rows)
            served.append(first_steps(found.forecast))
        if not sum(map(len, served)):
            raise nothing_to_forecast(chosen, run.issues, "--start")
        report_serving(pd.concat(served), run.horizon_hours, run.backtest.meters)
    lake.write(ADAPTATIONS, pa.Table.from_pylist(adaptations, ADAPTATIONS.schema))
    if steps:
        lake.write(TRANSFER_STEPS, with_adaptations(pd.concat(steps), lake.read(ADAPTATIONS)))
    for table, own in parts.items():
        lake.commit(table, own)
    lake.write(FORECAST_METRICS, metrics_by_series(lake.read(SCORED_HOURS, columns=METRIC_COLUMNS)))
    lake.write(TOTAL_METRICS, total_metrics(lake.read(SCORED_TOTALS)))


def _pieces(found: Replayed, label: str) -> Iterator[tuple[Table, str, pd.DataFrame]]:
    """The parts of one issue time that have rows, each with the method that was asked for."""
    for table, rows in ((FORECASTS, found.forecast), (SCORED_HOURS, found.scored_hours)):
        yield from ((table, str(name), own) for name, own in rows.groupby("requested_method"))
    for table, rows in zip(_TOTALS, (found.groups, found.daily, found.scored_totals), strict=True):
        if len(rows):
            yield table, label, rows
