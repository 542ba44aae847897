"""The latest forecast and the load before it, as arrays in kWh an hour."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.grid import Grid
from loadkin.schemas.serving import LATEST_FORECASTS
from loadkin.times import DAY, HOUR

RECENT_DAYS = 28
DRAWN_DAYS = 14
SUMMED_HOURS = 24


@dataclass(frozen=True)
class Outlook:
    recent: Grid
    """The days before the issue time, in the forecast's steps."""
    load: np.ndarray
    ahead: Grid
    forecast: np.ndarray
    """[series, steps, quantiles + 1], the mean last; NaN for a series with no forecast."""

    @classmethod
    def read(cls, lake: Lake, recent: Grid, hourly_kwh: np.ndarray, latest: pd.DataFrame) -> "Outlook":
        if len(latest):
            recent = replace(recent, minutes=int(latest.interval_minutes.iloc[0]))
        end = latest.interval_start.max().floor("h") + HOUR if len(latest) else recent.end
        ahead = replace(recent, start=recent.end, end=end)
        arrays = {name: ahead.blank() for name in (*QUANTILE_NAMES, "mean")}
        ahead.fill(LATEST_FORECASTS.conform(latest), arrays)
        load = hourly_kwh if recent.minutes == 60 else recent.read_steps(lake)
        return cls(recent, load, ahead, np.stack(list(arrays.values()), axis=-1) * ahead.steps_an_hour)

    @property
    def served(self) -> np.ndarray:
        return np.isfinite(self.forecast).all(axis=(1, 2)) & bool(self.forecast.size)

    @property
    def horizon_hours(self) -> int:
        return int((self.ahead.end - self.ahead.start) // HOUR)

    @property
    def summed_hours(self) -> int:
        return min(SUMMED_HOURS, self.horizon_hours) or SUMMED_HOURS

    @property
    def next_kwh(self) -> np.ndarray:
        """The load that each series is expected to have in the summed hours."""
        return np.where(self.served, self._expected(self.forecast), np.nan)

    def drawn(self, load: np.ndarray, forecast: np.ndarray, zone: str) -> dict[str, Any]:
        """A series or a total, as the page's fan chart takes it."""
        if not forecast.size or not np.isfinite(forecast).all():
            return {"load": self.recent.packed(load, zone), "fan": None}
        shown = np.arange(-len(load), 0) >= -DRAWN_DAYS * 24 * self.recent.steps_an_hour
        return {
            "load": self.recent.packed(np.where(shown, load, np.nan), zone),
            "fan": [self.ahead.packed(level, zone) for level in forecast.T[:-1]],
            "next_kwh": float(self._expected(forecast)),
        }

    def _expected(self, forecast: np.ndarray) -> np.ndarray:
        steps = self.ahead.steps_an_hour
        return np.asarray(forecast[..., : SUMMED_HOURS * steps, -1].sum(axis=-1, dtype=float) / steps)


def recent_days(series: pd.DataFrame, issue_time: pd.Timestamp) -> Grid:
    return Grid(series, issue_time - RECENT_DAYS * DAY, issue_time)
