"""Reads from the lake's scores which series are forecast markedly worse than they used to be."""

from loadkin.forecasting.refitting import Drift, RefitRules
from loadkin.run import Run
from loadkin.schemas.serving import FORECAST_METRICS
from loadkin.schemas.table import SERIES


def find_drift(run: Run) -> Drift:
    columns = [*SERIES, "requested_method", "scored_until", "drift_ratio"]
    scores = run.lake.read(FORECAST_METRICS, columns=columns).dropna(subset="drift_ratio")
    scores = scores[scores.scored_until <= run.issue_time]  # They may be a later run's, if this asset is run alone.
    return Drift.of(scores[scores.requested_method == scores.meter_id.map(run.method_of).astype(object)], run.settings)


def refit_rules(run: Run) -> RefitRules:
    return RefitRules(run.issue_time, run.settings, find_drift(run), forced=run.request.retrain)
