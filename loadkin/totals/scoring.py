"""Scores the forecasts of groups and of days, from their members' scored steps."""

import pandas as pd

from loadkin.evaluation import metrics
from loadkin.quantiles import KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import ALL, ENERGY, GROUP, SCORED_TOTALS, STEP, SUBJECT, TOTAL_METRICS
from loadkin.text import some_names
from loadkin.times import MINUTE
from loadkin.totals.days import local_days

MEMBER_COLUMNS = [*SERIES, "interval_start", "interval_minutes", "mean", "kwh"]
"""The columns of `scored_hours` that are read, beside `known_at`."""

# A large group always lacks some reading. Up to these shares of its members and its load, their forecasts stand in.
_MOST_UNREAD_METERS, _MOST_UNREAD_LOAD = 0.1, 0.05
WHEN_SCORED = (
    f"A total is scored only where readings cover {1 - _MOST_UNREAD_METERS:.0%} of its meters and "
    f"{1 - _MOST_UNREAD_LOAD:.0%} of its load, and bills do not count."
)


def score_totals(
    groups: pd.DataFrame, daily: pd.DataFrame, scored: pd.DataFrame, members: pd.DataFrame
) -> pd.DataFrame:
    """Scores the totals of one issue time, as rows of `scored_totals`. `members` is `Grouping.members`."""
    of_groups, minutes = daily.meter_id.isna(), int(groups.interval_minutes.iloc[0])
    of_meters = score_days(daily[~of_groups], scored.assign(actual=scored.kwh), minutes)
    return pd.concat(
        [score_groups(groups, daily[of_groups], member_sums(scored, members)), of_meters], ignore_index=True
    )


def member_sums(scored: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """Adds up the scored members of each group, by interval."""
    read = scored[[*MEMBER_COLUMNS, "known_at"]].merge(members[[*SERIES, *GROUP[:2]]])
    return added_sums(read.assign(expected=read["mean"], size=read["mean"].abs(), read=1))


def added_sums(*sums: pd.DataFrame) -> pd.DataFrame:
    """Returns the total of the `member_sums` of several shards."""
    how = dict.fromkeys(["kwh", "expected", "size", "read"], "sum") | {"known_at": "max"}
    return pd.concat(sums).groupby([*GROUP, "interval_start"], as_index=False).agg(how)


def score_groups(groups: pd.DataFrame, daily: pd.DataFrame, sums: pd.DataFrame) -> pd.DataFrame:
    """Scores the groups' rows of `group_forecasts` and `daily_forecasts` against their `member_sums`."""
    steps = groups.merge(_on_the_groups_steps(sums, groups))
    unread = steps["mean"] - steps.expected
    enough = (steps.read >= (1 - _MOST_UNREAD_METERS) * steps.meters) & (
        unread.abs() <= _MOST_UNREAD_LOAD * steps["size"] + 1e-5
    )
    steps = steps.assign(actual=steps.kwh + unread)[enough]
    days = score_days(daily, steps, int(groups.interval_minutes.iloc[0]))
    return pd.concat([_as_scored(steps.assign(quantity=STEP)), days], ignore_index=True)


def _on_the_groups_steps(sums: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """Splits a member's interval between two of its group's, where their clocks differ by part of an interval."""
    interval = int(groups.interval_minutes.iloc[0]) * MINUTE
    rows = sums.merge(groups.groupby(GROUP).interval_start.min().reset_index(name="group_start"))
    late = (rows.interval_start - rows.group_start) % interval
    if not (late / interval).any():
        return sums
    amounts, start = rows[["kwh", "expected", "size", "read"]], rows.interval_start - late
    early_part = rows.assign(interval_start=start, **amounts.mul(1 - late / interval, axis=0))
    late_part = rows.assign(interval_start=start + interval, **amounts.mul(late / interval, axis=0))
    return added_sums(early_part, late_part[late / interval > 0])


def score_days(daily: pd.DataFrame, measured: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """Scores the rows of `daily`, given the `actual` and `known_at` of each interval of their subjects.

    A part day is not scored: its errors are smaller than a whole day's, and would narrow those intervals.
    """
    if daily.empty or measured.empty:
        return SCORED_TOTALS.empty_frame()
    measured = measured.reindex(columns=[*SUBJECT, "interval_start", "actual", "known_at"])
    return _as_scored(daily.merge(_days(daily, measured, minutes)))


def _as_scored(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.reindex(columns=SCORED_TOTALS.schema.names)
    return SCORED_TOTALS.conform(rows.round({"actual": KWH_DECIMALS})).to_pandas()


def _days(daily: pd.DataFrame, measured: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """What each subject measured on each day of which it has every step."""
    subjects = daily.drop_duplicates(SUBJECT)[[*SUBJECT, "timezone"]].reset_index(drop=True)
    measured = measured.astype(subjects.dtypes[SUBJECT]).merge(subjects.reset_index(names="subject"))
    day_frames = [subjects[:0].assign(date=None, quantity="", interval_start=pd.NaT, known_at=pd.NaT, actual=0.0)]
    for (zone, _), zone_rows in measured.groupby(["timezone", measured.interval_start.dt.minute % minutes]):
        starts = pd.date_range(zone_rows.interval_start.min(), zone_rows.interval_start.max(), freq=minutes * MINUTE)
        kwh, known_at = (
            zone_rows.pivot(index="interval_start", columns="subject", values=name).reindex(starts)
            for name in ("actual", "known_at")
        )
        for day in local_days(starts[0], len(starts), minutes, str(zone)):
            if day.uncovered_hours:
                continue
            rows = subjects.iloc[kwh.columns].assign(
                date=day.date, interval_start=day.start, known_at=known_at.iloc[day.steps].max()
            )
            for quantity in daily.quantity.unique():
                actual = (day.energy_kwh if quantity == ENERGY else day.peak_kw)(kwh.to_numpy())
                day_frames.append(rows.assign(quantity=quantity, actual=actual).dropna(subset="actual"))
    return pd.concat(day_frames[1:] or day_frames)


def total_metrics(scored: pd.DataFrame) -> pd.DataFrame:
    """Converts rows of `scored_totals` to rows of `total_metrics`."""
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


def why_totals_are_unscored(
    groups: pd.DataFrame, total_scores: pd.DataFrame, forecasts: pd.DataFrame, scores: pd.DataFrame, option: str
) -> str:
    """Explains the `groups` that have no `total_scores`, by the series with `forecasts` but no `scores`; else ""."""
    unscored, unread = (
        _keys(groups, GROUP) - _keys(total_scores, GROUP),
        _keys(forecasts, SERIES) - _keys(scores, SERIES),
    )
    if not unscored or scores.empty:
        return ""
    names = (f"all {carrier}" if by == ALL else f"the {carrier} of {by} {group}" for by, group, carrier in unscored)
    note = f"These totals have no scores: {some_names(names)}. "
    if not unread:
        return note + WHEN_SCORED
    return (
        f"{note}{WHEN_SCORED} These meters have no reading to be scored against: "
        f"{some_names(meter_id for meter_id, _ in unread)}. To score the total of the others, name those in {option}."
    )


def _keys(rows: pd.DataFrame, columns: list[str]) -> set[tuple[str, ...]]:
    return set(rows[columns].drop_duplicates().itertuples(index=False, name=None))
