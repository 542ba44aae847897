"""Scored forecasts, summed up for the pages.

Meters differ in size a thousandfold, and one that is nearly off has errors many times its load. So each loss is
taken as a share of its series' mean load, and the median series stands for the portfolio.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.lake.issued import IssueKey, recent_keys
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.grid import Grid, epoch_hour, epoch_hours, local_days, ratio
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.schemas.table import SERIES, series_rows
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
"""The label of each band, by the days of history at which it starts."""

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
_MAX_RECENT_ROWS = 6_000_000  # Of a shard. A daily forecast stays under it; hourly ones are thinned.
_ROWS_AT_ONCE = 500_000
_HALF_A_DAY = 12  # The error of a day that has only had its night would look like a sudden gain.
_HISTORY_SLACK_DAYS = 0.1  # Three days that hold a clock change are an hour short.


@dataclass(frozen=True)
class Losses:
    """Each series' pinball loss as a share of its mean load, by `day`, `lead` time or band of `history`."""

    first_day: int
    shares: dict[str, np.ndarray]
    """[2, series, buckets] the method's loss, then that of `last-week`; NaN where nothing was scored."""
    is_whole_day: np.ndarray
    """[series, days]"""
    series_by_history: np.ndarray

    @classmethod
    def joined(cls, shards: Sequence["Losses"]) -> "Losses":
        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            width = max(piece.shape[2] for piece in arrays)
            padded = [
                np.pad(piece, ((0, 0), (0, 0), (0, width - piece.shape[2])), constant_values=np.nan) for piece in arrays
            ]
            return np.concatenate(padded, axis=1)

        return cls(
            shards[0].first_day,
            {by: stacked([piece.shares[by] for piece in shards]) for by in shards[0].shares},
            np.concatenate([piece.is_whole_day for piece in shards]),
            np.sum([piece.series_by_history for piece in shards], axis=0),
        )

    def median_pct(self, by: str, last_week: bool = False) -> np.ndarray:
        shares = self.shares[by][int(last_week)]
        if by == "day" and (self.is_whole_day & np.isfinite(shares)).any():
            shares = np.where(self.is_whole_day, shares, np.nan)
        return np.asarray(pd.DataFrame(shares).median().to_numpy(float))


@dataclass
class Tally:
    """Sums by series and by day, lead time or history. It grows with those, not with the forecasts scored."""

    grid: Grid
    """The hours that are drawn."""
    start: pd.Timestamp
    """The first hour that counts."""
    drawn: dict[str, np.ndarray] = field(init=False)
    """The load of each interval of the grid, and the last forecast issued for it, in kWh an hour."""

    def __post_init__(self) -> None:
        series = self.grid.series
        hours = np.arange(epoch_hour(self.start), epoch_hour(self.grid.end) + 1)
        self._zone, zones = pd.factorize(series.timezone)
        self._first_day = int(hours[0] // 24 - 1)  # On any clock, so that the days of all shards line up.
        self._day = np.array([local_days(hours, zone) for zone in zones]) - self._first_day
        sizes = {
            "day": int(hours[-1] // 24 + 2) - self._first_day,
            "lead": MAX_HORIZON_HOURS,
            "history": len(HISTORY_BANDS),
        }
        self._is_whole_day = np.array([np.bincount(day, minlength=sizes["day"]) > _HALF_A_DAY for day in self._day])
        self._sums = {by: np.zeros((3, len(series), size)) for by, size in sizes.items()}  # Hours, then _LOSSES.
        self._inside = np.zeros((len(INTERVALS), len(series)))
        self._hours, self._load = np.zeros((2, len(series)))
        self.drawn = {name: self.grid.blank() for name in _DRAWN}

    @classmethod
    def read(cls, scored: Snapshot, grid: Grid, start: pd.Timestamp) -> "Tally":
        """Tallies the scored forecasts that were issued from `start` on."""
        tally, pieces = cls(grid, start), []
        keys = [key for key in scored.parts if start <= IssueKey.parse(key).time < grid.end]
        for piece in scored.by_file(keys, columns=_COLUMNS, where=pc.field("interval_start") < grid.end):
            pieces.append(piece)
            if sum(map(len, pieces)) >= _ROWS_AT_ONCE:
                tally._add(pa.concat_tables(pieces))
                pieces = []
        if pieces:
            tally._add(pa.concat_tables(pieces))
        return tally

    def losses(self) -> Losses:
        shares, mean_load = {}, ratio(self._load, self._hours)[:, None]
        for by, sums in self._sums.items():
            used = sums[..., : np.flatnonzero(sums[0].any(axis=0)).max(initial=0) + 1] if by == "lead" else sums
            shares[by] = (100 * ratio(ratio(used[1:], used[0]), mean_load)).astype(np.float32)
        return Losses(
            self._first_day, shares, self._is_whole_day[self._zone], (self._sums["history"][0] > 0).sum(axis=0)
        )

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


def recently_scored(lake: Lake, start: pd.Timestamp, end: pd.Timestamp) -> Snapshot:
    keys = recent_keys(lake.manifest(SCORED_HOURS), end, (end - start).days + 1, _MAX_RECENT_ROWS)
    return lake.snapshot(SCORED_HOURS, keys)


def with_normalised_mae(metrics: pd.DataFrame) -> pd.DataFrame:
    return metrics.assign(nmae_pct=100 * ratio(metrics.mae_kwh.to_numpy(), metrics.mean_abs_kwh.to_numpy()))


def headline(method: str, scores: pd.DataFrame) -> dict[str, Any]:
    """Returns the headline figures of one method's rows of `forecast_metrics`."""
    skill = scores.skill_pct.dropna()
    return {
        "method": method,
        "series": len(skill),
        "hours": int(scores.hours.sum()),
        "skill_pct": skill.median(),
        "better_pct": 100 * (skill > 0).mean(),
        "nmae_pct": scores.nmae_pct.dropna().median(),
        "coverage90_pct": (scores.coverage90_pct * scores.hours).sum() / scores.hours.sum(),
    }
