"""Scores the forecasts of earlier runs, as far as their readings have come."""

import logging

import pandas as pd
import pyarrow.compute as pc

from loadkin.code_version import code_version
from loadkin.errors import DamagedFileError
from loadkin.evaluation.scoring import METRIC_COLUMNS, Actuals, metrics_by_series, score_rows
from loadkin.fingerprint import fingerprint
from loadkin.lake.issued import IssueKey, recent_keys
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Manifest, Part
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.stages.dataset import StoredMonths
from loadkin.stages.total_scoring import score_earlier_totals
from loadkin.times import HOUR

log = logging.getLogger(__name__)

METRIC_DAYS = 28
_MAX_METRIC_ROWS = 6_000_000  # About 1 GB. A daily forecast of 4,000 series stays under it.


def score_forecasts(run: Run) -> None:
    """Brings the tables of scores up to date. It costs next to nothing when they are."""
    lake, scored = run.lake, _score_hours(run)
    keys = recent_keys(scored, run.issue_time, METRIC_DAYS, _MAX_METRIC_ROWS)
    made_from = fingerprint([scored.parts[key].checksum for key in keys], code_version(__name__))
    if lake.manifest(FORECAST_METRICS).fingerprint != made_from:
        metrics = metrics_by_series(lake.read(SCORED_HOURS, keys, columns=METRIC_COLUMNS))
        lake.write(FORECAST_METRICS, metrics, fingerprint=made_from, data_end=run.issue_time)
    score_earlier_totals(run, scored, keys)


def _score_hours(run: Run) -> Manifest:
    lake, until = run.lake, run.issue_time
    forecasts, load, before = (lake.manifest(table) for table in (FORECASTS, CLEAN_LOAD, SCORED_HOURS))
    actuals = Actuals(StoredMonths(lake, CLEAN_LOAD), run.meters, run.settings.forecast.step_minutes)
    parts = dict(before.parts)  # A score outlives a forecast that was lost to damage, as neither can be made again.
    for key, forecast in sorted(forecasts.parts.items()):
        if (issue := IssueKey.parse(key)).is_live and issue.time < until:
            scored = _score_issue(lake, key, forecast, parts.get(key), load, actuals, until)
            parts |= {key: scored} if scored else {}
    if parts == before.parts:
        return before
    known = {part.checksum for part in before.parts.values()}
    if hours := sum(part.rows for part in parts.values() if part.checksum not in known):
        log.info("Scored %s forecast steps", f"{hours:,}")
    # A run at an earlier time leaves the scores of later forecasts where they are, and does not read them.
    return lake.commit(SCORED_HOURS, parts, data_end=max(until, before.data_end or until))


def _score_issue(
    lake: Lake, key: str, forecast: Part, scored: Part | None, load: Manifest, actuals: Actuals, until: pd.Timestamp
) -> Part | None:
    """A part's fingerprint is that of its months, which costs nothing to check, then that of its own readings.

    A month changes with every new day, while the readings of most of its issues do not.
    """
    issue = IssueKey.parse(key)
    end = min(issue.end + int(actuals.step_minutes < 60) * HOUR, until)  # For the last half hour in Nepal.
    subject = (forecast.checksum, code_version(__name__))
    of_months = fingerprint(subject, end, load.content(issue.time, end - HOUR))
    if scored and scored.fingerprint.startswith(of_months):
        return scored
    measured = actuals.between(issue.time, end)
    of_readings = fingerprint(subject, int(pd.util.hash_pandas_object(measured, index=False).to_numpy().sum()))
    if scored and scored.fingerprint.endswith(of_readings):
        return scored.model_copy(update={"fingerprint": of_months + of_readings})
    try:
        first = lake.read(FORECASTS, [key], where=pc.field("revision") == 0)
    except DamagedFileError:
        log.warning(
            "The forecast issued at %s is damaged, and is not scored. `loadkin run --verify` sets it aside.", issue.time
        )
        return None
    if scored and not first.interval_minutes.fillna(60).isin([60, actuals.step_minutes]).all():
        return scored.model_copy(update={"fingerprint": of_months + of_readings})  # Its steps are no longer cleaned.
    return lake.stage(SCORED_HOURS, score_rows(first, measured), of_months + of_readings)
