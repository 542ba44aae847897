"""How issued forecasts are kept: a part for each issue, whose rows never change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd
import pyarrow.compute as pc

from loadkin.evaluation.distributions import mean_of
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Manifest
from loadkin.lake.snapshot import Snapshot
from loadkin.quantiles import KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES, Table
from loadkin.times import DAY, HOUR

_TRIAL_SUFFIX = "-aside"


@dataclass(frozen=True)
class IssueKey:
    """The partition key of `forecasts`, and of the part of `scored_hours` that is made from it."""

    time: pd.Timestamp
    label: str
    """Counts the forecasts made for this time; in a backtest, the method asked for."""
    horizon_hours: int

    @classmethod
    def counted(cls, time: pd.Timestamp, number: int, horizon_hours: int, is_trial_run: bool) -> "IssueKey":
        return cls(time, f"{number:04d}{_TRIAL_SUFFIX * is_trial_run}", horizon_hours)

    @property
    def number(self) -> int:
        return int(self.label.removesuffix(_TRIAL_SUFFIX))

    @property
    def is_live(self) -> bool:
        """A trial run's is not. Nor is one for a future time, which earlier releases stored as live, until then."""
        return not self.label.endswith(_TRIAL_SUFFIX) and self.time <= datetime.now(UTC)

    def __str__(self) -> str:
        return f"{self.time:%Y-%m-%dT%H}/{self.label}/{self.horizon_hours}h"

    @classmethod
    def parse(cls, key: str) -> "IssueKey":
        time, label, horizon = key.split("/")
        return cls(pd.Timestamp(datetime.fromisoformat(time).replace(tzinfo=UTC)), label, int(horizon[:-1]))

    @staticmethod
    def prefix(time: datetime) -> str:
        """Keys sort by time, so comparing one with this tells its age without parsing it."""
        return f"{time.astimezone(UTC):%Y-%m-%dT%H}"

    @property
    def end(self) -> pd.Timestamp:
        return self.time + pd.Timedelta(hours=self.horizon_hours)


def read_latest(lake: Lake, table: Table = FORECASTS) -> pd.DataFrame:
    """The last run's rows of `forecasts`, or of a table of totals; empty if there are none."""
    return read_issue(latest_issue(lake, table))


def latest_issue(lake: Lake, table: Table = FORECASTS) -> Snapshot:
    return lake.snapshot(table, [lake.manifest(FORECASTS).metadata.get("latest", "")])


def further_levels(lake: Lake) -> list[float]:
    """The levels of the further quantiles with which the last run published its forecast."""
    return list(lake.manifest(FORECASTS).metadata.get("quantiles", ()))


def read_issue(issue: Snapshot) -> pd.DataFrame:
    """Reads an issue of `forecasts`, with what the rows of the first release lack."""
    rows = issue.read()
    if issue.table != FORECASTS or not rows.interval_minutes.isna().any():
        return rows
    mean = mean_of(rows[QUANTILE_NAMES].to_numpy()).round(KWH_DECIMALS)
    return rows.assign(interval_minutes=60, mean=mean, mean_shift=0.0, split_evenly=False)


def read_first_intervals(issue: Snapshot, columns: Sequence[str]) -> pd.DataFrame:
    """A row for each series of one forecast, with these columns, `interval_minutes` and `split_evenly`."""
    ends = [IssueKey.parse(key).time + HOUR for key in issue.parts]
    first_hour = pc.field("interval_start") < ends[0] if ends else None
    rows = issue.read(columns=[*columns, "interval_minutes", "split_evenly"], where=first_hour).drop_duplicates(SERIES)
    return rows.assign(
        interval_minutes=rows.interval_minutes.fillna(60).astype(int), split_evenly=rows.split_evenly.eq(True)
    )


def newest_live_key(lake: Lake) -> str | None:
    return next((key for key in reversed(lake.manifest(FORECASTS).keys()) if IssueKey.parse(key).is_live), None)


def revisions(forecast: pd.DataFrame, earlier: list[pd.DataFrame], is_trial_run: bool) -> pd.Series:
    """Returns, for each row, how often its series has been forecast for this issue time before.

    Only a live one gets 0.
    """
    if not earlier:
        return pd.Series(int(is_trial_run), forecast.index)
    before = forecast[SERIES].join(pd.concat(earlier).groupby(SERIES).revision.agg(["min", "max"]), on=SERIES)
    return (before["max"].fillna(0) + 1).where(is_trial_run | (before["min"] == 0), 0).astype(int)


def recent_keys(scored: Manifest, before: pd.Timestamp, days: int, max_rows: int) -> list[str]:
    """The parts of the last days of scored issues before a time; evenly thinned if a shard has too many rows."""
    newest_first = ((key, IssueKey.parse(key).time) for key in reversed(scored.keys()) if scored.parts[key].rows)
    keys: list[str] = []
    newest = None
    for key, time in newest_first:
        if time < before:
            newest = newest or time
            if time <= newest - days * DAY:
                break
            keys.append(key)
    stride = math.ceil(sum(max(file.rows for file in scored.parts[key].files) for key in keys) / max_rows)
    return sorted(keys[:: max(1, stride)])
