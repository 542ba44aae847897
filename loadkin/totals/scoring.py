"""Scores the forecasts of groups and of days, from their members' scored steps."""

import pandas as pd

from loadkin.evaluation import metrics
from loadkin.quantiles import KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import ENERGY, GROUP, SCORED_TOTALS, STEP, SUBJECT, TOTAL_METRICS
from loadkin.times import MINUTE
from loadkin.totals.days import whole_days

MEMBER_COLUMNS = [*SERIES, "interval_start", "interval_minutes", "mean", "kwh"]
"""Those of `scored_hours` that are read, beside `known_at`."""

# A large group always lacks some reading. Up to these shares of its members and its load, their forecasts stand in.
_MOST_UNREAD_METERS, _MOST_UNREAD_LOAD = 0.1, 0.05


def score_totals(
    groups: pd.DataFrame, daily: pd.DataFrame, scored: pd.DataFrame, members: pd.DataFrame
) -> pd.DataFrame:
    """Rows of `scored_totals`, from the rows of one issue time. `members` is that of a `Grouping`."""
    if scored.empty:
        return SCORED_TOTALS.empty_frame()
    steps = _group_steps(groups, scored, members)
    measured = pd.concat([scored.assign(actual=scored.kwh), steps]).reindex(
        columns=[*SUBJECT, "interval_start", "actual", "known_at"]
    )
    days = daily.merge(_days(daily, measured, int(groups.interval_minutes.iloc[0]))) if len(daily) else daily
    rows = pd.concat([steps.assign(quantity=STEP), days]).reindex(columns=SCORED_TOTALS.schema.names)
    return SCORED_TOTALS.conform(rows.round({"actual": KWH_DECIMALS})).to_pandas()


def _group_steps(groups: pd.DataFrame, scored: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    read = scored[[*MEMBER_COLUMNS, "known_at"]].assign(size=scored["mean"].abs()).merge(members[[*SERIES, *GROUP[:2]]])
    sums = read.groupby([*GROUP, "interval_start"], as_index=False).agg(
        kwh=("kwh", "sum"),
        expected=("mean", "sum"),
        size=("size", "sum"),
        read=("kwh", "size"),
        known_at=("known_at", "max"),
    )
    steps = groups.merge(sums)
    unread = steps["mean"] - steps.expected
    enough = (steps.read >= (1 - _MOST_UNREAD_METERS) * steps.meters) & (
        unread.abs() <= _MOST_UNREAD_LOAD * steps["size"] + 1e-5
    )
    return steps.assign(actual=steps.kwh + unread)[enough]


def _days(daily: pd.DataFrame, measured: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """What each subject measured on each day of which it has every step."""
    subjects = daily.drop_duplicates(SUBJECT)[[*SUBJECT, "timezone"]].reset_index(drop=True)
    measured = measured.astype(subjects.dtypes[SUBJECT]).merge(subjects.reset_index(names="subject"))
    found = [subjects[:0].assign(date=None, quantity="", interval_start=pd.NaT, known_at=pd.NaT, actual=0.0)]
    for zone, own in measured.groupby("timezone"):
        starts = pd.date_range(own.interval_start.min(), own.interval_start.max(), freq=minutes * MINUTE)
        kwh, known_at = (
            own.pivot(index="interval_start", columns="subject", values=name).reindex(starts)
            for name in ("actual", "known_at")
        )
        for day in whole_days(starts[0], len(starts), minutes, str(zone)):
            rows = subjects.iloc[kwh.columns].assign(
                date=day.date, interval_start=day.start, known_at=known_at.iloc[day.steps].max()
            )
            for quantity in daily.quantity.unique():
                actual = (day.energy_kwh if quantity == ENERGY else day.peak_kw)(kwh.to_numpy())
                found.append(rows.assign(quantity=quantity, actual=actual).dropna(subset="actual"))
    return pd.concat(found[1:] or found)


def total_metrics(scored: pd.DataFrame) -> pd.DataFrame:
    """From rows of `scored_totals` to rows of `total_metrics`."""
    actual, quantiles = scored.actual.to_numpy(), scored[QUANTILE_NAMES].to_numpy()
    rows = scored.assign(
        mean_abs=scored.actual.abs(),
        bias=scored["mean"] - actual,
        mae=(scored.q50 - actual).abs(),
        pinball=metrics.pinball_by_hour(actual, quantiles),
        coverage90_pct=100.0 * metrics.covered(actual, quantiles),
    ).groupby([*SUBJECT, "requested_method", "quantity"], dropna=False)
    means = rows[["mean_abs", "bias", "mae", "pinball", "coverage90_pct"]].mean().assign(scored=rows.size())
    means["bias_pct"] = 100 * means.bias / means.mean_abs.where(means.mean_abs > 0)
    return TOTAL_METRICS.conform(means.reset_index()).to_pandas()
