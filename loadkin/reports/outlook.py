"""The latest forecast and the load before it, as arrays in kWh an hour."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.snapshot import Snapshot
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.grid import Grid, packed_steps
from loadkin.schemas.serving import LATEST_FORECASTS
from loadkin.times import DAY, HOUR

RECENT_DAYS = 28
DRAWN_DAYS = 14
SUMMED_HOURS = 24


@dataclass(frozen=True)
class Spans:
    """The days before the issue time and the hours after it, in the forecast's steps."""

    issued_at: pd.Timestamp
    horizon_hours: int
    minutes: int

    @cached_property
    def start(self) -> pd.Timestamp:
        return self.issued_at - RECENT_DAYS * DAY

    @property
    def end(self) -> pd.Timestamp:
        return self.issued_at + self.horizon_hours * HOUR

    @property
    def summed_hours(self) -> int:
        return min(SUMMED_HOURS, self.horizon_hours) or SUMMED_HOURS

    def recent(self, series: pd.DataFrame) -> Grid:
        return Grid(series, self.start, self.issued_at, self.minutes)

    def drawn(self, load: np.ndarray, forecast: np.ndarray, offset_minutes: int) -> dict[str, Any]:
        """A series or a total, as the page's fan chart takes it."""
        if not forecast.size or not np.isfinite(forecast).all():
            return {"load": packed_steps(self.start, load, self.minutes, offset_minutes), "fan": None}
        shown = np.arange(-len(load), 0) >= -DRAWN_DAYS * 24 * 60 // self.minutes
        return {
            "load": packed_steps(self.start, np.where(shown, load, np.nan), self.minutes, offset_minutes),
            "fan": [packed_steps(self.issued_at, level, self.minutes, offset_minutes) for level in forecast.T[:-1]],
            "next_kwh": float(self.expected(forecast)),
        }

    def expected(self, forecast: np.ndarray) -> np.ndarray:
        """Returns the expected kWh of the next `summed_hours`."""
        steps = 60 // self.minutes
        return np.asarray(forecast[..., : SUMMED_HOURS * steps, -1].sum(axis=-1, dtype=float) / steps)


@dataclass(frozen=True)
class Outlook:
    spans: Spans
    load: np.ndarray
    forecast: np.ndarray
    """[series, steps, quantiles + 1], the mean last; NaN for a series with no forecast."""

    @classmethod
    def of(
        cls, spans: Spans, series: pd.DataFrame, clean_load: Snapshot, hourly_kwh: np.ndarray, latest: pd.DataFrame
    ) -> "Outlook":
        ahead = Grid(series, spans.issued_at, spans.end, spans.minutes)
        arrays = {name: ahead.blank() for name in (*QUANTILE_NAMES, "mean")}
        ahead.fill(LATEST_FORECASTS.conform(latest), arrays)
        load = hourly_kwh if spans.minutes == 60 else spans.recent(series).read_steps(clean_load)
        return cls(spans, load, np.stack(list(arrays.values()), axis=-1) * ahead.steps_an_hour)

    @cached_property
    def served(self) -> np.ndarray:
        return np.isfinite(self.forecast).all(axis=(1, 2)) & bool(self.forecast.size)

    @property
    def next_kwh(self) -> np.ndarray:
        return np.where(self.served, self.spans.expected(self.forecast), np.nan)
