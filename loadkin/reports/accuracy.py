"""Scored forecasts, summed up for the pages.

Meters differ in size a thousandfold, and one that is nearly off has errors many times its load. So each loss is
taken as a share of its series' mean load, and the median series stands for the portfolio.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.lake.issued import IssueKey, recent_keys
from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.grid import Grid, epoch_hour, epoch_hours, local_days, ratio, series_rows
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.schemas.table import SERIES
from loadkin.times import MAX_HORIZON_HOURS

INTERVALS = {50: ("q25", "q75"), 80: ("q10", "q90"), 90: ("q05", "q95")}
HISTORY_BANDS = {
    0: "Under 3 days",
    3: "3 to 6 days",
    7: "1 to 2 weeks",
    14: "2 to 6 weeks",
    42: "6 weeks to 6 months",
    182: "6 to 12 months",
    365: "A year or more",
}
"""By the days of history at which each starts."""

_DRAWN = ("kwh", "q05", "q50", "q95")
_LOSSES = ("pinball_kwh", "last_week_pinball_kwh")
_COLUMNS = [
    *SERIES,
    "interval_start",
    "interval_minutes",
    "lead_hours",
    "history_days",
    "kwh",
    *QUANTILE_NAMES,
    *_LOSSES,
]
_MAX_RECENT_ROWS = 6_000_000  # A daily forecast of 4,000 series stays under it; hourly ones are thinned.
_ROWS_AT_ONCE = 500_000
_HALF_A_DAY = 12  # The error of a day that has only had its night would look like a sudden gain.
_HISTORY_SLACK_DAYS = 0.1  # Three days that hold a clock change are an hour short.


@dataclass
class Tally:
    """Sums by series and by day, lead time or history. It grows with those, not with the forecasts scored."""

    grid: Grid
    """The hours that are drawn."""
    start: pd.Timestamp
    """The first hour that counts."""
    drawn: dict[str, np.ndarray] = field(init=False)
    """For each step of the grid, its load and the last forecast issued for it, in kWh an hour."""

    def __post_init__(self) -> None:
        series = self.grid.series
        hours = np.arange(epoch_hour(self.start), epoch_hour(self.grid.end) + 1)
        self._zone, zones = pd.factorize(series.timezone)
        days = np.array([local_days(hours, zone) for zone in zones])
        self.first_day = int(days.min())
        self._day = days - self.first_day
        sizes = {"day": int(self._day.max()) + 1, "lead": MAX_HORIZON_HOURS, "history": len(HISTORY_BANDS)}
        self._is_whole_day = np.array([np.bincount(day, minlength=sizes["day"]) > _HALF_A_DAY for day in self._day])
        self._sums = {by: np.zeros((3, len(series), size)) for by, size in sizes.items()}  # Hours, then _LOSSES.
        self._inside = np.zeros((len(INTERVALS), len(series)))
        self._hours, self._load = np.zeros((2, len(series)))
        self.drawn = {name: self.grid.blank() for name in _DRAWN}

    @classmethod
    def read(cls, lake: Lake, grid: Grid, start: pd.Timestamp, method: str | None = None) -> "Tally":
        """Of the forecasts issued from `start` on: in a backtest, those that were asked of this method."""
        tally = cls(grid, start)
        scored = lake.manifest(SCORED_HOURS)
        if method:
            keys = [key for key in sorted(scored.parts) if IssueKey.parse(key).label == method]
        else:
            keys = recent_keys(scored, grid.end, (grid.end - start).days + 1, _MAX_RECENT_ROWS)
        keys = [key for key in keys if start <= IssueKey.parse(key).time < grid.end]
        at_once = max(1, _ROWS_AT_ONCE // max([1, *(scored.parts[key].rows for key in keys)]))
        for first in range(0, len(keys), at_once):
            past = pc.field("interval_start") < grid.end
            tally._add(lake.read_arrow(SCORED_HOURS, keys[first : first + at_once], columns=_COLUMNS, where=past))
        return tally

    def loss_pct(self, by: str, last_week: bool = False) -> np.ndarray:
        """The median series' pinball loss as a share of its mean load, for each day, lead time or band of history."""
        hours, *losses = self._sums[by]
        shares = 100 * ratio(ratio(losses[last_week], hours), ratio(self._load, self._hours)[:, None])
        if by == "day" and (whole := self._is_whole_day[self._zone] & (hours > 0)).any():
            shares[~whole] = np.nan
        return pd.DataFrame(shares).median().to_numpy()

    def series_in(self, by: str) -> np.ndarray:
        return (self._sums[by][0] > 0).sum(axis=0)

    def coverage(self, row: int) -> list[tuple[int, float]]:
        """The percentage of hours that each interval promised to hold, and that it held."""
        return list(zip(INTERVALS, (100 * self._inside[:, row] / self._hours[row]).round(1).tolist(), strict=True))

    def _add(self, scored: pa.Table) -> None:
        rows = series_rows(self.grid.series, scored)
        scored, rows = scored.filter(rows >= 0), rows[rows >= 0].astype(np.int64)
        kwh, lead, count = scored["kwh"].to_numpy(), scored["lead_hours"].to_numpy(), len(self._hours)
        hours = scored["interval_minutes"].fill_null(60).to_numpy() / 60
        self._hours += np.bincount(rows, hours, count)
        self._load += np.bincount(rows, np.abs(kwh), count)
        for inside, (low, high) in zip(self._inside, INTERVALS.values(), strict=True):
            inside += np.bincount(
                rows, hours * ((scored[low].to_numpy() <= kwh) & (kwh <= scored[high].to_numpy())), count
            )

        losses = [scored[name].to_numpy() for name in _LOSSES]
        compared = np.isfinite(losses).all(axis=0)
        history = scored["history_days"].to_numpy() + _HISTORY_SLACK_DAYS
        buckets = {
            "day": self._day[self._zone[rows], epoch_hours(scored["interval_start"]) - epoch_hour(self.start)],
            "lead": lead,
            "history": np.digitize(history, list(HISTORY_BANDS)[1:]),
        }
        for by, bucket in buckets.items():
            for sums, weights in zip(self._sums[by], (hours, *losses), strict=True):
                cells = (rows * sums.shape[1] + bucket)[compared]
                sums += np.bincount(cells, weights[compared], sums.size).reshape(sums.shape)
        # Of the forecasts of one hour, the one written last stays: so the shortest lead goes last.
        order = np.argsort(-lead)
        drawn = {name: scored[name] for name in (*SERIES, "interval_start")}
        drawn |= {name: scored[name].to_numpy() / hours for name in _DRAWN}
        self.grid.fill(pa.table(drawn).take(order[hours[order] == self.grid.minutes / 60]), self.drawn)


def with_miss(metrics: pd.DataFrame) -> pd.DataFrame:
    return metrics.assign(miss_pct=100 * ratio(metrics.mae_kwh.to_numpy(), metrics.mean_abs_kwh.to_numpy()))


def headline(method: str, scores: pd.DataFrame) -> dict[str, Any]:
    """Of one method's rows of `forecast_metrics`."""
    skill = scores.skill_pct.dropna()
    return {
        "method": method,
        "series": len(skill),
        "hours": int(scores.hours.sum()),
        "skill_pct": skill.median(),
        "better_pct": 100 * (skill > 0).mean(),
        "miss_pct": scores.miss_pct.dropna().median(),
        "coverage90_pct": (scores.coverage90_pct * scores.hours).sum() / scores.hours.sum(),
    }
