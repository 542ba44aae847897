"""`loadkin.backtest`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from typing import Any

import pandas as pd

from loadkin.api.arguments import clock_time_from, date_from, methods_from, names_from, settings_from, whole_number
from loadkin.api.frames import Frame, Frames
from loadkin.api.issuing import DETAILS, log_events, log_quality_warnings, verdicts_of
from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.errors import ArgumentError, SettingsError
from loadkin.evaluation.public_columns import in_backtest_order, public_columns, with_actuals
from loadkin.evaluation.scoring import METRIC_COLUMNS, metrics_by_series
from loadkin.forecasting.backtest import Backtest
from loadkin.forecasting.replay import Replay
from loadkin.forecasting.selection import require_meters
from loadkin.methods.protocol import Method
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.settings.overrides import with_fields
from loadkin.times import MAX_BACKTEST_DAYS, STALE_AFTER_DAYS
from loadkin.totals.scoring import total_metrics, why_totals_are_unscored

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BacktestResult:
    """What `loadkin.backtest` gives."""

    forecasts: Frame
    """Every forecast, with the columns of `loadkin.forecast`, `requested_method`, `weather` and `actual_kwh`."""
    scores: Frame
    """A row for each series and `requested_method`: `mae_kwh`, `pinball_kwh`, `coverage90_pct`, `skill_pct`, ..."""
    verdicts: Frame
    """The verdicts as `loadkin.check` gives them, at the first issue time."""
    groups: Frame = field(default_factory=pd.DataFrame)
    """The groups' forecasts as `loadkin.forecast_totals` gives them, for every issue time."""
    daily: Frame = field(default_factory=pd.DataFrame)
    total_scores: Frame = field(default_factory=pd.DataFrame)
    """A row for each group or meter and `quantity`: `bias_pct`, `mae`, `pinball`, `coverage90_pct`, ..."""


def backtest(
    readings: Frame,
    *,
    start: str | date,
    days: int,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    bills: Frame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    horizon_hours: int | None = None,
    step_minutes: int | None = None,
    quantiles: Sequence[float] | None = None,
    issue_at: str | time | None = None,
    lag_hours: int = 0,
    refit_days: int | None = None,
    group_by: str | Sequence[str] | None = None,
    method: str | Method | Sequence[str | Method] | None = None,
    meter_ids: str | Iterable[str] | None = None,
    history_days: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> BacktestResult:
    """Forecasts past days as they would have been forecast then, and scores the forecasts.

    Models are trained on the readings before `start`, and again only with `refit_days`. Each meter is forecast from
    its local midnight on each of the days, from the readings before that midnight. Arguments not listed are those of
    `loadkin.forecast`.

    >>> result = loadkin.backtest(readings, start="2025-03-03", days=7, horizon_hours=24, method=["auto", "profile"])
    >>> result.scores.groupby("requested_method").skill_pct.median()

    Args:
        start: The first day, such as "2025-03-03".
        days: On how many days a forecast is issued.
        issue_at: A local time such as "10:00". Each day is then forecast whole, at that time on the day before.
        lag_hours: Hides so many hours of readings before each issue time.
        refit_days: Ranks donors, trains and adapts again as a lake does: when a meter's history has grown, when its
            error drifts, and at least every so many days. With 7, the forecasts are those of a lake's daily runs.
        group_by: As for `loadkin.forecast_totals`.
        method: One method, or several to compare.
        meter_ids: Forecasts only these meters. The others are still learnt from.
        history_days: Hides those meters' readings but for so many days before `start`, as if the meters were new.

    Returns:
        `.forecasts`, `.scores` with a row for each series and method, `.verdicts`, and the totals: `.groups`, `.daily`
        and `.total_scores`.
    """
    place = {"timezone": timezone, "country": country, "subdivision": subdivision}
    asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
    chosen = settings_from(settings, seed=seed, group_by=names_from(group_by), **asked, **place)
    methods, frames = methods_from(method), Frames.of(readings, weather, meters, calendar, covariates, bills)
    plan = Backtest(
        date_from(start, "start"),
        whole_number(days, "days", MAX_BACKTEST_DAYS),
        history_days=None if history_days is None else whole_number(history_days, "history_days", MAX_BACKTEST_DAYS),
        issue_at=clock_time_from(issue_at, "issue_at"),
        lag_hours=whole_number(lag_hours, "lag_hours", 24 * STALE_AFTER_DAYS, least=0),
        with_totals=True,
        refit_days=None if refit_days is None else whole_number(refit_days, "refit_days", MAX_BACKTEST_DAYS),
    )
    chosen = with_fields(chosen, "forecast", horizon_hours=plan.horizon_hours(horizon_hours))
    sources = Sources.of(frames, chosen, pd.Timestamp.now("UTC"))
    sources.log_warnings()
    if sources.meters.empty:
        raise ArgumentError("readings: there are none to score the forecasts against.\nPass interval readings too.")
    plan = replace(plan, meters=_known_ids(meter_ids, sources.series))
    sources = replace(sources, meters=plan.hide_history(sources.meters))
    replay = Replay(sources.inputs(), plan, methods, sources.settings, InProcess())
    log_quality_warnings(replay.prepared)
    log_events(replay.candidates[0].fitted.events.known)
    issues = [replace(issue, scored_hours=issue.scored_hours[METRIC_COLUMNS]) for issue in replay.run("start", DETAILS)]
    scored = pd.concat(issue.scored_hours for issue in issues)
    if scored.empty:
        log.warning("No forecast hour has a reading to be scored against. Give an earlier start.")
    levels = chosen.forecast.quantiles
    results = (
        with_actuals(FORECASTS.conform(pd.concat(issue.forecast for issue in issues)), scored, levels).to_pandas(),
        FORECAST_METRICS.conform(metrics_by_series(scored)).to_pandas(),
        verdicts_of(replay.prepared),
        _joined(GROUP_FORECASTS, [issue.groups for issue in issues], levels),
        _joined(DAILY_FORECASTS, [issue.daily for issue in issues], levels),
        total_metrics(pd.concat(issue.scored_totals for issue in issues)),
    )
    forecasts, scores, _, groups, _, total_scores = results
    if note := why_totals_are_unscored(groups, total_scores, forecasts, scores, "meter_ids"):
        log.warning("%s", note)
    return BacktestResult(*map(frames.same_kind, results))


def _joined(table: Table, pieces: list[pd.DataFrame], levels: Sequence[float]) -> pd.DataFrame:
    return public_columns(table, in_backtest_order(table.conform(pd.concat(pieces))), levels).to_pandas()


def _known_ids(meter_ids: str | Iterable[str] | None, meters: pd.DataFrame) -> tuple[str, ...]:
    if (named := names_from(meter_ids)) == ():
        raise ArgumentError("meter_ids: it is empty. Name some meters, or leave it out for all.")
    try:
        require_meters(named or (), meters, "meter_ids")
    except SettingsError as error:
        raise ArgumentError(str(error)) from None
    return named or ()
