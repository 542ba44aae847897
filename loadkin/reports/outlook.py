"""The latest forecast as arrays, and its total for each carrier."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.quantiles import MEDIAN, QUANTILE_NAMES
from loadkin.reports.accuracy import Tally
from loadkin.reports.grid import Grid, epoch_hour, packed_hours
from loadkin.reports.totals import Correlation, error_correlation, measured_total, moments, total_quantiles
from loadkin.schemas.serving import LATEST_FORECASTS
from loadkin.text import counted
from loadkin.times import DAY, HOUR

RECENT_DAYS = 28
DRAWN_HOURS = 14 * 24
SUMMED_HOURS = 24

_HOW_CORRELATED = {
    "errors": "it allows for how far their errors went together in recent forecasts (a correlation of {:.2f}).",
    "changes": "until a week of forecasts is scored, it takes their errors to go together as far as their changes "
    "from week to week do (a correlation of {:.2f}).",
}


@dataclass(frozen=True)
class Total:
    carrier: str
    series: int
    kwh: np.ndarray
    """Over the recent days."""
    quantiles: np.ndarray
    correlation: Correlation

    @property
    def note(self) -> str:
        if self.series == 1:
            return f"The only meter of {self.carrier} that has a forecast."
        summed = f"The total of the {counted(self.series, 'meter')} of {self.carrier} that have a forecast."
        if self.correlation.source == "assumed":
            return f"{summed} With so little history, its interval assumes the worst: that all meters err together."
        how = _HOW_CORRELATED[self.correlation.source].format(self.correlation.value)
        return f"{summed} Its interval is not the sum of theirs: {how}"


@dataclass(frozen=True)
class Outlook:
    recent: Grid
    """The days before the issue time."""
    kwh: np.ndarray
    quantiles: np.ndarray
    """Series by hour from the issue time by quantile; NaN for a series with no forecast."""

    @classmethod
    def of(cls, recent: Grid, kwh: np.ndarray, latest: pd.DataFrame) -> "Outlook":
        ahead = Grid(recent.series, recent.end, latest.interval_start.max() + HOUR if len(latest) else recent.end)
        arrays = {name: ahead.blank() for name in QUANTILE_NAMES}
        ahead.fill(LATEST_FORECASTS.conform(latest), arrays)
        return cls(recent, kwh, np.stack(list(arrays.values()), axis=-1))

    @property
    def served(self) -> np.ndarray:
        return np.isfinite(self.quantiles).all(axis=(1, 2)) & bool(self.quantiles.size)

    @property
    def summed_hours(self) -> int:
        return min(SUMMED_HOURS, self.quantiles.shape[1]) or SUMMED_HOURS

    @property
    def next_kwh(self) -> np.ndarray:
        """The load that each series is expected to have in the summed hours."""
        return np.where(self.served, self._expected(self.quantiles), np.nan)

    def totals(self, tally: Tally) -> Iterator[Total]:
        """Electricity first. `tally` is over the same recent days."""
        carriers = self.recent.series.carrier.to_numpy()
        for carrier in sorted(set(carriers[self.served]), key=lambda name: (name != "electricity", name)):
            rows = self.served & (carriers == carrier)
            past = tuple(tally.drawn[name][rows] for name in ("q05", "q50", "q95"))
            correlation = error_correlation(self.kwh[rows], past)
            quantiles = total_quantiles(self.quantiles[rows], correlation.value)
            yield Total(carrier, int(rows.sum()), measured_total(self.kwh[rows]), quantiles, correlation)

    def drawn(self, kwh: np.ndarray, quantiles: np.ndarray) -> dict[str, Any]:
        """A series or a total, as the page's fan chart takes it."""
        if not quantiles.size or not np.isfinite(quantiles).all():
            return {"load": packed_hours(self.recent.start, kwh), "fan": None}
        peak = int(quantiles[:, MEDIAN].argmax())
        return {
            "load": packed_hours(self.recent.end - DRAWN_HOURS * HOUR, kwh[-DRAWN_HOURS:]),
            "fan": [packed_hours(self.recent.end, level) for level in quantiles.T],
            "next_kwh": float(self._expected(quantiles)),
            "peak_kwh": float(quantiles[peak, MEDIAN]),
            "peak_hour": epoch_hour(self.recent.end) + peak,
        }

    def _expected(self, quantiles: np.ndarray) -> np.ndarray:
        mean, _ = moments(*(quantiles[..., :SUMMED_HOURS, level] for level in (0, MEDIAN, -1)))
        return mean.sum(axis=-1, dtype=float)


def recent_days(series: pd.DataFrame, issue_time: pd.Timestamp) -> Grid:
    return Grid(series, issue_time - RECENT_DAYS * DAY, issue_time)
