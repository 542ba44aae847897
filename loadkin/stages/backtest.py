"""A backtest on a lake's readings. It writes only under a folder of its own, to which its lake is scoped."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import pyarrow as pa

from loadkin.errors import SettingsError
from loadkin.evaluation.scoring import METRIC_COLUMNS, metrics_by_series
from loadkin.forecasting.backtest import Backtest, Issues, replay
from loadkin.forecasting.cold_start import train_models
from loadkin.forecasting.outcome import first_hours, nothing_to_forecast, report_serving
from loadkin.forecasting.selection import keys_of, served_series
from loadkin.forecasting.transfer_steps import measure_steps, with_adaptations
from loadkin.lake.issued import IssueKey
from loadkin.lake.manifest import Part
from loadkin.run import Run
from loadkin.schemas.serving import ADAPTATIONS, FORECAST_METRICS, FORECASTS, SCORED_HOURS, TRANSFER_STEPS
from loadkin.schemas.similarity import DONORS
from loadkin.settings.section import suggest
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.tuned import tuned_settings
from loadkin.times import HOUR


@dataclass(frozen=True)
class BacktestRun(Run):
    """To the stages that clean, validate and rank donors, it is a run at the first issue time."""

    backtest: Backtest = field(kw_only=True)

    @cached_property
    def meters(self) -> pd.DataFrame:
        meters = super().meters
        known = sorted(set(meters.meter_id))
        for meter_id in sorted(set(self.backtest.meters).difference(known)):
            raise SettingsError(f'--meters: the lake has no readings of "{meter_id}". {suggest(meter_id, known)[:200]}')
        return self.backtest.hide_history(meters)

    @cached_property
    def issues(self) -> Issues:
        return self.backtest.issues(self.meters)

    @cached_property
    def issue_time(self) -> pd.Timestamp:
        return min(self.issues)

    @property
    def data_end(self) -> pd.Timestamp:
        """The end of the last hour to be scored."""
        return max(self.issues) + self.horizon_hours * HOUR


def replay_methods(run: BacktestRun, methods: Sequence[str] = ()) -> None:
    """Commits the forecasts and scores of each of these methods, or else of each meter's own."""
    lake, dataset, donors = run.lake, dataset_for_methods(run), run.lake.read(DONORS)
    settings = tuned_settings(lake, run.settings, run.issue_time)
    chosen = run.meters[run.backtest.chosen(run.meters)]
    forecasts: dict[str, Part] = {}
    scores: dict[str, Part] = {}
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
        for forecast, scored in replay(dataset, run.issues, models, requested, donors, settings):
            for name, rows in forecast.groupby("requested_method"):
                key = str(IssueKey(rows.issued_at.iloc[0], name, run.horizon_hours))
                forecasts[key] = lake.stage(FORECASTS, rows)
                scores[key] = lake.stage(SCORED_HOURS, scored[scored.requested_method == name])
            served.append(first_hours(forecast))
        if not served:
            raise nothing_to_forecast(chosen, run.issues, "--start")
        report_serving(pd.concat(served), run.horizon_hours, run.backtest.meters)
    lake.write(ADAPTATIONS, pa.Table.from_pylist(adaptations, ADAPTATIONS.schema))
    if steps:
        lake.write(TRANSFER_STEPS, with_adaptations(pd.concat(steps), lake.read(ADAPTATIONS)))
    lake.commit(FORECASTS, forecasts)
    lake.commit(SCORED_HOURS, scores)
    lake.write(FORECAST_METRICS, metrics_by_series(lake.read(SCORED_HOURS, columns=METRIC_COLUMNS)))
