"""Forecasts and their scores by the day of issue, on the schedule's clock."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import partial

import pandas as pd

from loadkin.compute.workers import threaded
from loadkin.evaluation.metrics import skill
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.backfill import FORECASTS_BACKFILLED, SCORED_HOURS_BACKFILLED
from loadkin.schemas.serving import FORECASTS, SCORED_HOURS
from loadkin.schemas.table import SERIES, Table
from loadkin.shards import Shard
from loadkin.times import local_time

_LOSSES = ["pinball_kwh", "last_week_pinball_kwh"]


@dataclass(frozen=True)
class IssueDay:
    """The forecasts of one day. Their scores have the same keys."""

    keys: list[str]
    backfilled: bool

    @property
    def forecasts(self) -> Table:
        return FORECASTS_BACKFILLED if self.backfilled else FORECASTS

    @property
    def scored_hours(self) -> Table:
        return SCORED_HOURS_BACKFILLED if self.backfilled else SCORED_HOURS


def day_of(time: pd.Timestamp, zone: str) -> date:
    return time.tz_convert(zone).date()


def issue_days(lake: Lake, zone: str) -> dict[date, IssueDay]:
    """Each day that has a forecast, oldest first. A live one takes the place of a backfilled one."""
    days = {day: IssueDay(keys, True) for day, keys in _keys_by_day(lake, FORECASTS_BACKFILLED, zone).items()}
    return dict(sorted((days | live_days(lake, zone)).items()))


def live_days(lake: Lake, zone: str, since: pd.Timestamp | None = None) -> dict[date, IssueDay]:
    """Returns the days that have a live forecast, from the day of `since` on if that is given."""
    return {day: IssueDay(keys, False) for day, keys in _keys_by_day(lake, FORECASTS, zone, since).items()}


def day_scores(run: Run, day: IssueDay) -> dict[str, float]:
    """Medians over the series, as far as the readings have come."""
    scored = run.lake.snapshot(day.scored_hours, day.keys)
    series = pd.concat(threaded(run.workers).map(partial(_series_scores, scored), run.shards))
    medians = {name: float(series[name].median()) for name in series if series[name].notna().any()}
    return {"scored_steps": sum(part.rows for part in scored.parts.values())} | medians


def _series_scores(scored: Snapshot, shard: Shard) -> pd.DataFrame:
    rows = scored.only(shard).read(columns=[*SERIES, *_LOSSES, "covered"])
    losses = rows.dropna(subset=_LOSSES).groupby(SERIES)[_LOSSES].mean()
    skills = pd.Series([skill(*pair) for pair in losses.to_numpy()], losses.index, dtype=float)
    coverage = 100 * rows.groupby(SERIES).covered.mean().astype(float)
    return pd.DataFrame({"median_skill_pct": skills, "median_coverage90_pct": coverage})


def _keys_by_day(lake: Lake, table: Table, zone: str, since: pd.Timestamp | None = None) -> dict[date, list[str]]:
    days, start = defaultdict(list), None if since is None else local_time(day_of(since, zone), zone)
    for key in lake.manifest(table).keys(start):
        if (issue := IssueKey.parse(key)).is_live and (start is None or issue.time >= start):
            days[day_of(issue.time, zone)].append(key)
    return days
