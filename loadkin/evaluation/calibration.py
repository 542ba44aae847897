"""Conformal calibration: intervals take their width from errors on hours that the model was not trained on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from loadkin.quantiles import LEVELS, MEDIAN, QUANTILE_NAMES
from loadkin.schemas.table import SERIES

RECENT_DAYS = 56
"""Forecasts issued longer ago than this no longer calibrate, since errors change with the season."""
MAX_CALIBRATION_ROWS = 2_000_000  # Far more than these few factors need, and about 0.3 GB.
LEAD_EDGES_HOURS = (6, 24, 48, 96, 168)
"""Stored models keep a scale for each cell, so add edges only at the end."""
HISTORY_EDGES_DAYS = (7, 21)
CELLS = (len(LEAD_EDGES_HOURS) + 1) * (len(HISTORY_EDGES_DAYS) + 1)
_NORMAL_95 = 1.645
COVERAGE = LEVELS[-1] - LEVELS[0]
CALIBRATION_COLUMNS = [
    *("method", "issued_at", "interval_start", "lead_hours", "history_days", "spread_factor", "kwh"),
    *(*SERIES, "mean", "mean_shift", *QUANTILE_NAMES),
]
"""The columns of `scored_hours` that intervals and means are calibrated on."""
Columns: TypeAlias = pd.DataFrame | Mapping[str, np.ndarray]
"""Arrays may have any shapes that broadcast."""

_HISTORY_BANDS = len(HISTORY_EDGES_DAYS) + 1
_FIRST_LONG_CELL = (LEAD_EDGES_HOURS.index(96) + 1) * _HISTORY_BANDS
_FACTOR_LIMITS = (0.5, 4.0)
_PRIOR_HOURS = 500  # A cell with this many errors is trusted as much as all cells together.
_PRIOR_DAYS = 7  # The errors of one day move together, so evidence from issued forecasts is counted in days.
_BIAS_DAYS, _BIAS_PRIOR_DAYS = 14, 5  # A bias comes with the turn of a season, and goes with it.
_MOST_BIAS = 0.3  # In widths of the interval. One meter that changed must not move the others.
_ERRORS_FOR_A_LEAD = 200  # A 5% quantile needs about this many; neighbouring leads make up the number.


def error_quantiles(errors: np.ndarray) -> np.ndarray:
    """Maps held-out scaled errors, actual less forecast, [forecasts, horizon] to [horizon, quantiles].

    The errors are centred, so that the median stays the method's own forecast. NaN if there are none.
    """
    table = np.full((errors.shape[1], len(LEVELS)), np.nan)
    counts = np.isfinite(errors).sum(axis=0)
    for lead in range(len(table) if counts.any() else 0):
        nearest = np.argsort(np.abs(np.arange(len(table)) - lead), kind="stable")
        enough = np.searchsorted(counts[nearest].cumsum(), _ERRORS_FOR_A_LEAD) + 1
        table[lead] = np.nanquantile(errors[:, nearest[:enough]], LEVELS)
    return table - table[:, [MEDIAN]]


def around(point: np.ndarray, scale: np.ndarray, table: np.ndarray) -> np.ndarray:
    """[rows, horizon, quantiles] about a point forecast. Leads past the table take its last row."""
    leads = np.minimum(np.arange(point.shape[1]), len(table) - 1)
    return point[..., None] + np.asarray(scale)[:, None, None] * table[leads]


def scale_intervals(quantiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiplies each quantile's distance from the median."""
    median = quantiles[..., [MEDIAN]]
    return median + (quantiles - median) * np.asarray(factors)[..., None]


def widened(quantiles: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Allows for a further, independent error of this standard deviation."""
    if not spread.any():
        return quantiles
    half_width = (quantiles[..., -1] - quantiles[..., 0]) / 2
    return scale_intervals(quantiles, np.hypot(1, _NORMAL_95 * spread / (half_width + 1e-9)))


def conformity_scores(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The factor at which the outer interval would just have held each value; NaN where it has no width."""
    median = quantiles[..., MEDIAN]
    reach = np.where(actual > median, quantiles[..., -1], quantiles[..., 0]) - median
    return np.divide(actual - median, reach, out=np.full(reach.shape, np.nan), where=reach != 0)


def cell_of(lead_hours: np.ndarray, history_days: np.ndarray) -> np.ndarray:
    by_history = np.digitize(history_days, HISTORY_EDGES_DAYS)
    return np.digitize(lead_hours, LEAD_EDGES_HOURS) * _HISTORY_BANDS + by_history


def for_every_cell(scales: Sequence[float] | np.ndarray) -> np.ndarray:
    """Extends the scales of a model that was stored with fewer lead times. Longer leads take those of its longest."""
    by_lead = np.reshape(scales, (-1, _HISTORY_BANDS))
    return np.pad(by_lead, ((0, CELLS // _HISTORY_BANDS - len(by_lead)), (0, 0)), mode="edge").ravel()


def conformal_factors(scores: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Returns the scale that would have given the promised coverage, for each cell of lead time and history."""
    known = np.isfinite(scores)
    scores, cells = scores[known], cells[known]
    if not len(scores):
        return np.ones(CELLS)
    overall = np.clip(np.quantile(scores, COVERAGE), *_FACTOR_LIMITS)
    factors = np.full(CELLS, overall, float)
    for cell in range(CELLS):
        if cell >= _FIRST_LONG_CELL:  # Few errors lie so far ahead, and the lead before is the best guide to them.
            factors[cell] = factors[cell - _HISTORY_BANDS]
        if len(cell_scores := scores[cells == cell]):
            weight = len(cell_scores) / (len(cell_scores) + _PRIOR_HOURS)
            factors[cell] *= (np.clip(np.quantile(cell_scores, COVERAGE), *_FACTOR_LIMITS) / factors[cell]) ** weight
    return factors ** (len(scores) / (len(scores) + _PRIOR_HOURS))


@dataclass(frozen=True)
class Calibration:
    """The corrections to a new forecast's intervals and mean, from the scores of earlier forecasts."""

    factors: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each method, the scale of each cell's intervals."""
    shifts: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """For each method and carrier, what to add to the mean, in widths of the 90% interval."""

    @classmethod
    def of(cls, scored_hours: pd.DataFrame | None, issue_time: pd.Timestamp) -> "Calibration":
        """Builds the calibration from the `CALIBRATION_COLUMNS` of the hours that are known."""
        if scored_hours is None or scored_hours.empty:
            return cls()
        return cls(_factors(scored_hours, issue_time), _shifts(scored_hours, issue_time))

    def spread_factors(self, wanted: Columns) -> np.ndarray:
        """Returns a factor for each wanted `method`, `lead_hours` and `history_days`."""
        cells = cell_of(np.asarray(wanted["lead_hours"]), np.asarray(wanted["history_days"]))
        factors = np.ones(cells.shape)
        for method, table in self.factors.items():
            factors = np.where(wanted["method"] == method, for_every_cell(table)[cells], factors)
        return factors

    def mean_shifts(self, wanted: Columns) -> np.ndarray:
        """Returns a shift for each wanted `method` and `carrier`."""
        shifts = np.zeros(wanted["method"].shape)
        for (method, carrier), shift in self.shifts.items():
            shifts[(wanted["method"] == method) & (wanted["carrier"] == carrier)] = shift
        return shifts


def _factors(scored_hours: pd.DataFrame, issue_time: pd.Timestamp) -> dict[str, np.ndarray]:
    recent, factors = scored_hours.issued_at >= issue_time - pd.Timedelta(days=RECENT_DAYS), {}
    for method, hours in scored_hours[recent & (scored_hours.interval_start < issue_time)].groupby("method"):
        scores = (
            conformity_scores(hours[QUANTILE_NAMES].to_numpy(), hours.kwh.to_numpy()) * hours.spread_factor.to_numpy()
        )
        table = conformal_factors(scores, cell_of(hours.lead_hours.to_numpy(), hours.history_days.to_numpy()))
        days = _days_in(hours)
        factors[str(method)] = table ** (days / (days + _PRIOR_DAYS))
    return factors


def _shifts(scored_hours: pd.DataFrame, issue_time: pd.Timestamp) -> dict[tuple[str, str], float]:
    """A bias that is lost in one home's errors is most of the error of a thousand homes."""
    hours, shifts = scored_hours[scored_hours.mean_shift.notna()], {}
    width = hours.q95 - hours.q05
    error = hours.kwh - hours["mean"] + hours.mean_shift * width
    since = min(hours.interval_start.max(), issue_time) - pd.Timedelta(days=_BIAS_DAYS)
    hours = hours[["method", *SERIES, "interval_start"]].assign(error=error, width=width)
    for (method, carrier), rows in hours[(hours.interval_start >= since) & (width > 0)].groupby(["method", "carrier"]):
        meters, days = pd.factorize(rows.meter_id)[0], _days_in(rows)
        error_sums, widths, counts = (
            np.bincount(meters, values) for values in (rows.error.fillna(0), rows.width, None)
        )
        bias = np.average((error_sums / widths).clip(-_MOST_BIAS, _MOST_BIAS), weights=counts)
        shifts[method, carrier] = float(bias * days / (days + _BIAS_PRIOR_DAYS))
    return shifts


def _days_in(steps: pd.DataFrame) -> float:
    return float(steps.interval_start.drop_duplicates().dt.floor("h").nunique() / 24)
