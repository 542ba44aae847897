"""What a finished backtest hands to the user."""

import numpy as np
import pandas as pd

from loadkin.evaluation.public_columns import (
    BACKTEST_COLUMNS,
    STEP_KEY,
    in_backtest_order,
    public_columns,
    with_actuals,
)
from loadkin.lake.lake import Lake
from loadkin.lake.parquet import parquet_bytes
from loadkin.lake.published import csv_bytes
from loadkin.reports.backtest_verdicts import verdict
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.schemas.table import SERIES, Table
from loadkin.schemas.totals import ALL, ENERGY, GROUP, GROUP_FORECASTS, PEAK, STEP, TOTAL_METRICS
from loadkin.totals.scoring import why_totals_are_unscored

_HEADINGS = {
    "series": "Series",
    "hours": "Hours scored",
    "mae_kwh": "MAE, kWh",
    "rmse_kwh": "RMSE, kWh",
    "pinball_kwh": "Pinball loss, kWh",
    "winkler_kwh": "Winkler score, kWh",
    "coverage90_pct": "In the 90% interval, %",
    "cv_rmse_pct": "CV(RMSE), % *",
    "mape_pct": "MAPE, % *",
    "r2": "R² *",
    "skill_pct": "Skill against last-week, % *",
}
_MEDIANS = ["cv_rmse_pct", "mape_pct", "r2", "skill_pct"]  # One meter near zero would swamp a mean of ratios.
_QUANTITIES = {STEP: "intervals", ENERGY: "daily energy", PEAK: "daily peak"}
_MEANS = ["mae_kwh", "pinball_kwh", "winkler_kwh", "coverage90_pct"]


def backtest_bytes(lake: Lake, table: Table, suffix: str) -> bytes:
    """The file for `--out` and its like: CSV if the suffix says so, else Parquet."""
    levels = lake.read_settings().forecast.quantiles
    if table is FORECASTS:
        forecasts = lake.read_arrow(FORECASTS, columns=BACKTEST_COLUMNS)
        rows = with_actuals(forecasts, lake.read(SCORED_HOURS, columns=[*STEP_KEY, "kwh"]), levels)
    else:
        rows = public_columns(table, in_backtest_order(lake.read_arrow(table)), levels)
    return csv_bytes(rows) if suffix.lower() == ".csv" else parquet_bytes(rows)


def backtest_scores(lake: Lake) -> pd.DataFrame:
    """A row for each method asked for: errors over all hours, and for each ratio the median series."""
    scores = {}
    for method, series in lake.read(FORECAST_METRICS).groupby("requested_method"):
        scores[method] = {
            "series": len(series),
            "hours": series.hours.sum(),
            "rmse_kwh": np.sqrt(np.average(series.rmse_kwh**2, weights=series.hours)),
            **{name: np.average(series[name], weights=series.hours) for name in _MEANS},
            **{name: series[name].dropna().median() for name in _MEDIANS},
        }
    return pd.DataFrame(list(scores.values()), pd.Index(list(scores), name="requested_method"), list(_HEADINGS))


def backtest_summary(lake: Lake) -> str:
    scores = backtest_scores(lake)
    if scores.empty:
        return "No forecast hour has a reading to be scored against. Give an earlier --start."
    cells = {heading: [_number(name, value) for value in scores[name]] for name, heading in _HEADINGS.items()}
    lines = [
        pd.DataFrame(cells, list(scores.index)).T.to_string(),
        "* The median series, of those where it is defined.",
    ]
    lines.append(verdict({str(name): rows for name, rows in lake.read(FORECAST_METRICS).groupby("requested_method")}))
    hours = lake.read(FORECASTS, columns=[*SERIES, "requested_method", "method", "weather"])
    groups, total_scores = lake.read(GROUP_FORECASTS, columns=GROUP), lake.read(TOTAL_METRICS)
    lines += _totals(total_scores)
    if note := why_totals_are_unscored(groups, total_scores, hours, lake.read(FORECAST_METRICS), "--meters"):
        lines.append(note)
    for (requested, served), count in hours.groupby(["requested_method", "method"]).size().items():
        if served != requested:
            share = count / (hours.requested_method == requested).sum()
            lines.append(f"{served} served in place of {requested} in {share:.1%} of its forecasts.")
    if observed := (hours.weather == "observed").mean():
        lines.append(
            f"Observed weather stood in for a weather forecast in {observed:.0%} of forecasts, which flatters them."
        )
    return "\n".join(lines)


def _totals(scores: pd.DataFrame) -> list[str]:
    """The portfolio's own scores, and those of the meters' days taken together."""
    if scores.empty:
        return []
    whom = ("Total " + scores.carrier).where(scores.group_by == ALL, "Each meter").rename("whom")
    kept = scores[(scores.group_by == ALL) | scores.meter_id.notna()].fillna({"requested_method": ""})
    rows = {}
    for (method, subject, quantity), subject_rows in kept.groupby(["requested_method", whom, "quantity"]):
        load = subject_rows.scored * subject_rows.mean_abs
        rows[f"{method}{': ' * bool(method)}{subject}, {_QUANTITIES[quantity]}"] = {
            "Scored": _number("hours", subject_rows.scored.sum()),
            "Bias, %": _number("bias_pct", (subject_rows.bias_pct * load).sum() / load.sum() if load.sum() else np.nan),
            "In the 90% interval, %": _number(
                "coverage90_pct", np.average(subject_rows.coverage90_pct, weights=subject_rows.scored)
            ),
        }
    return ["", pd.DataFrame(rows).T.to_string(), ""]


def _number(name: str, value: float) -> str:
    if pd.isna(value):
        return "n/a"
    if name in ("series", "hours") or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.1f}" if name.endswith("_pct") else f"{value:.3f}"
