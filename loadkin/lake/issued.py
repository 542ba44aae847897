"""How issued forecasts are kept: a part for each issue, which is never rewritten."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Manifest
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES
from loadkin.times import DAY


@dataclass(frozen=True)
class IssueKey:
    """The partition key of `forecasts`, and of the part of `scored_hours` that is made from it."""

    time: pd.Timestamp
    label: str
    """Counts the forecasts made for this time; in a backtest, the method asked for."""
    horizon_hours: int

    def __str__(self) -> str:
        return f"{self.time:%Y-%m-%dT%H}/{self.label}/{self.horizon_hours}h"

    @classmethod
    def parse(cls, key: str) -> "IssueKey":
        time, label, horizon = key.split("/")
        return cls(pd.Timestamp(datetime.fromisoformat(time).replace(tzinfo=UTC)), label, int(horizon[:-1]))

    @property
    def end(self) -> pd.Timestamp:
        return self.time + pd.Timedelta(hours=self.horizon_hours)


def read_latest(lake: Lake) -> pd.DataFrame:
    """The forecast of the last run, with every column of `forecasts`; empty if there is none."""
    manifest = lake.manifest(FORECASTS)
    key = manifest.metadata.get("latest")
    return lake.read(FORECASTS, [key] if key in manifest.parts else [])


def revisions(forecast: pd.DataFrame, earlier: list[pd.DataFrame]) -> pd.Series:
    """For each row, how often its series has been forecast for this issue time before."""
    if not earlier:
        return pd.Series(0, forecast.index)
    newest = pd.concat(earlier).groupby(SERIES).revision.max()
    return (forecast[SERIES].join(newest, on=SERIES).revision + 1).fillna(0).astype(int)


def recent_keys(scored: Manifest, before: pd.Timestamp, days: int, max_rows: int) -> list[str]:
    """The parts of the last days of scored issues before a time; evenly thinned if they hold too many rows."""
    times = {key: IssueKey.parse(key).time for key in scored.keys(end=before) if scored.parts[key].rows}
    newest = max((time for time in times.values() if time < before), default=before)
    keys = [key for key, time in times.items() if newest - days * DAY < time < before]
    stride = math.ceil(sum(scored.parts[key].rows for key in keys) / max_rows)
    return sorted(keys[:: -max(1, stride)])
