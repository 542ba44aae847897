"""Makes and scores the forecasts of days on which none was issued. It is a backtest, with models of its own."""

import contextlib
import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from functools import partial

import pandas as pd

from loadkin.errors import LoadkinError, NothingToForecastError, SettingsError
from loadkin.evaluation.scoring import Actuals, score_rows
from loadkin.features.dataset import Dataset
from loadkin.forecasting.backtest import Backtest, Issues
from loadkin.forecasting.refitting import REFIT_DAYS
from loadkin.lake.issued import IssueKey, newest_live_key
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.priority import giving_way
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.backfill import FORECASTS_BACKFILLED, SCORED_HOURS_BACKFILLED
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.settings import Settings
from loadkin.shards import split_rows
from loadkin.stages.backtest import BacktestRun, start_replay
from loadkin.stages.dataset import unvalidated_dataset
from loadkin.stages.days import day_of, issue_days, live_days
from loadkin.stages.scoring import Ends
from loadkin.text import some_names
from loadkin.times import HOUR, STALE_AFTER_DAYS, local_time

log = logging.getLogger(__name__)

SCRATCH = "backtests/backfill"
_LABEL = "backfilled"


@dataclass(frozen=True)
class _Missed(Backtest):
    """Every meter is forecast at the same times, whatever its clock, as in a scheduled run."""

    times: dict[date, pd.Timestamp] = field(kw_only=True)

    def issues(self, meters: pd.DataFrame) -> Issues:
        return {at: dict.fromkeys(meters.timezone, day) for day, at in self.times.items()}


def backfill_forecasts(run: Run, days: Collection[date]) -> None:
    """Forecasts those of the days that have no live forecast."""
    _refuse_other_requests(run)
    lake, zone = run.lake, run.settings.schedule_zone
    live = live_days(lake, zone)
    missed = sorted(set(days) - set(live))
    # Only a later forecast shows that the inbox has been read since, and that the day's own run will not come.
    if early := [day for day in missed if not live or day > max(live)]:
        raise LoadkinError(
            f"{_named(early)} cannot be backfilled, as no later day has a forecast.\n"
            "Run the forecast job first, with newer readings if they are stale. Then backfill the days before it."
        )
    empty = set(missed)
    for week in _weeks(missed):
        log.info("Backfilling %s", _named(week))
        made = {}
        for issued_at, part in giving_way(lake, partial(_replay_week, run, week)):
            made[str(IssueKey(issued_at, _LABEL, run.horizon_hours))] = part
            empty.remove(day_of(issued_at, zone))
        kept = {
            key: part
            for key, part in lake.manifest(FORECASTS_BACKFILLED).parts.items()
            if day_of(IssueKey.parse(key).time, zone) not in set(week) - empty
        }
        _drop_scores(run, keep=kept)
        lake.commit(FORECASTS_BACKFILLED, kept | made)
    if empty:
        raise LoadkinError(
            f"Nothing can be forecast on {_named(empty)}: no meter has a day of readings that end within "
            f"{STALE_AFTER_DAYS} days before.\nAdd those readings and run the forecast job, or leave those days out."
        )


def score_backfilled(run: Run, days: Collection[date]) -> None:
    """Scores the backfilled days against the lake's clean readings. Live days are scored by every run instead."""
    _refuse_other_requests(run)
    lake, issued = run.lake, issue_days(run.lake, run.settings.schedule_zone)
    if missing := set(days) - set(issued):
        raise LoadkinError(f"There is no forecast to score on {_named(missing)}.\nMaterialize forecasts_by_day first.")
    keys = sorted(key for day in days if issued[day].backfilled for key in issued[day].keys)
    if not keys:
        return
    until, newest = lake.manifest(CLEAN_LOAD).data_end, newest_live_key(lake)
    if until is None or (newest and until < IssueKey.parse(newest).time):
        raise LoadkinError("The readings were last cleaned for an earlier time.\nRun the forecast job first.")
    ends = {key: min(IssueKey.parse(key).end + HOUR, pd.Timestamp(until).tz_convert("UTC")) for key in keys}
    score = partial(
        _score_shard, lake, lake.snapshot(FORECASTS_BACKFILLED, keys), ends, run.settings.forecast.step_minutes
    )
    shards = list(run.workers.map(score, unvalidated_dataset(run, with_weather=False).by_shard()))
    parts = {key: Part.of([shard_part[key] for shard_part in shards]) for key in keys}
    lake.commit(SCORED_HOURS_BACKFILLED, lake.manifest(SCORED_HOURS_BACKFILLED).parts | parts, data_end=until)


def _score_shard(lake: Lake, forecasts: Snapshot, ends: Ends, step_minutes: int, shard: Dataset) -> dict[str, Part]:
    actuals, shard_forecasts = Actuals.of(shard, step_minutes), forecasts.only(*shard.shards)
    scored = (
        (key, score_rows(shard_forecasts.read([key]), actuals.between(IssueKey.parse(key).time, end)))
        for key, end in ends.items()
    )
    return {key: lake.stage(SCORED_HOURS_BACKFILLED, rows) for key, rows in scored}


def _replay_week(run: Run, days: list[date]) -> list[tuple[pd.Timestamp, Part]]:
    return list(_replay(replace(run), days))  # A copy, since the meters may have changed during a pause.


def _replay(run: Run, days: list[date]) -> Iterator[tuple[pd.Timestamp, Part]]:
    """The staged forecast of each day that can have one. The cleaned months are kept in a scratch folder."""
    times = {day: _issue_time(day, run.settings) for day in days}
    missed = _Missed(days[0], len(days), refit_days=REFIT_DAYS, times=times)
    past = BacktestRun(run.lake.scoped(SCRATCH), run.settings, now=run.now, workers=run.workers, backtest=missed)
    run.lake.storage.remove(SCRATCH)  # Of one that was killed.
    try:
        with contextlib.suppress(NothingToForecastError):
            for replayed in start_replay(past).run("day"):
                shards = split_rows(replayed.forecast, run.shards)
                files = [run.lake.stage(FORECASTS_BACKFILLED, rows) for rows in shards if len(rows)]
                yield replayed.forecast.issued_at.iloc[0], Part.of(files)
    finally:
        run.lake.storage.remove(SCRATCH)


def _issue_time(day: date, settings: Settings) -> pd.Timestamp:
    """Returns when the day's run would have issued: for the gate closure, else as first scheduled, else at midnight."""
    schedule, zone = settings.schedule, settings.schedule_zone
    asked = local_time(day, zone, schedule.gate_closure_run_at or min(schedule.forecast_times, default=time()))
    return max(asked.floor("h"), local_time(day, zone).ceil("h"))


def _weeks(days: list[date]) -> list[list[date]]:
    weeks: list[list[date]] = []
    for day in days:
        if not weeks or day - weeks[-1][0] >= timedelta(REFIT_DAYS):
            weeks.append([])
        weeks[-1].append(day)
    return weeks


def _drop_scores(run: Run, keep: Collection[str]) -> None:
    """A score must not outlive the forecast that it was made from."""
    scored = run.lake.manifest(SCORED_HOURS_BACKFILLED)
    parts = {key: part for key, part in scored.parts.items() if key in keep}
    if parts != scored.parts:
        run.lake.commit(SCORED_HOURS_BACKFILLED, parts, data_end=scored.data_end)


def _refuse_other_requests(run: Run) -> None:
    if run.request.as_of is not None or run.request.method or run.lake.is_trial_run:
        raise SettingsError(
            "A backfill takes its times from its days, and its methods from loadkin.toml.\n"
            "Leave as_of and method out of the request. To compare methods, use `loadkin backtest`."
        )


def _named(days: Collection[date]) -> str:
    return some_names([str(day) for day in sorted(days)])
