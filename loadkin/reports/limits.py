"""What the forecast page shows of daily peaks, and of the limits that they may pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from loadkin.lake.issued import latest_issue
from loadkin.lake.lake import Lake
from loadkin.reports.findings import Finding, Name, group_name, meter_name
from loadkin.schemas.totals import DAILY_FORECASTS, PEAK, SUBJECT
from loadkin.text import counted

LEAST_CHANCE_SHOWN = 0.05
MOST_LIMITS_LISTED = 50  # Each with all of its days. forecasts/daily.csv has the others.


@dataclass(frozen=True)
class LimitDay:
    """A day on which a meter or a group may pass its limit."""

    name: Name
    day: str
    time: str
    """When it is likely to be passed first, on the meter's or the group's clock."""
    gap: str
    """How much of the day is neither measured nor forecast, if any is."""
    peak: Any
    """Its row of `daily_forecasts`."""


def read_peaks(lake: Lake) -> pd.DataFrame:
    """The daily peaks of the latest forecast, of every meter and group."""
    return latest_issue(lake, DAILY_FORECASTS).read(where=pc.field("quantity") == PEAK)


def peak_views(peaks: pd.DataFrame, key: list[str]) -> dict[tuple[Any, ...], dict[str, Any]]:
    """Gives the highest daily peak and the likeliest day over a limit of each meter or group, by `key`."""
    peaks, views = peaks.dropna(subset=key), {}
    for row in peaks.sort_values(["q50", "date"], ascending=[False, True]).drop_duplicates(key).itertuples():
        peak = {"day": _day_text(row.date), "kw": [row.q05, row.q50, row.q95]}
        views[tuple(getattr(row, name) for name in key)] = {"peak": peak}
    for row in _likeliest_first(peaks).drop_duplicates(key).itertuples():
        when = f"{_day_text(row.date)}, {_time_text(row)}" if row.chance_over_limit >= LEAST_CHANCE_SHOWN else None
        limit = {"kw": row.limit_kw, "chance_pct": 100 * row.chance_over_limit, "when": when}
        views[tuple(getattr(row, name) for name in key)]["limit"] = limit
    return views


def limits_table(peaks: pd.DataFrame) -> dict[str, Any] | None:
    """Every day on which a limit may be passed, with the likeliest limits first. None if nobody has a limit."""
    limited = _likeliest_first(peaks)
    if limited.empty:
        return None
    likely = limited[limited.chance_over_limit >= LEAST_CHANCE_SHOWN]
    likely = likely.assign(place=likely.groupby(SUBJECT, dropna=False, sort=False).ngroup())
    listed = likely[likely.place < MOST_LIMITS_LISTED].sort_values(["place", "date"])
    return {
        "watched": len(limited.drop_duplicates(SUBJECT)),
        "at_risk": likely.place.nunique(),
        "listed": listed.place.nunique(),
        "least_pct": 100 * LEAST_CHANCE_SHOWN,
        "days": [
            LimitDay(_name_of(row), _day_text(row.date), _time_text(row), _gap_text(row), row)
            for row in listed.itertuples()
        ],
    }


def about_limits(peaks: pd.DataFrame) -> Iterator[Finding]:
    """A finding names each limit once, with the first of its times."""
    risks = peaks[peaks.chance_over_limit >= LEAST_CHANCE_SHOWN].sort_values("over_limit_at", kind="stable")
    passed = risks.over_limit_at < risks.issued_at
    highest = risks.groupby(SUBJECT, dropna=False).chance_over_limit.transform("max")
    for tone, rows, title in (
        ("bad", risks[passed], "{limits} {has} already been passed today."),
        (
            "warn",
            risks[~passed & (risks.chance_over_limit >= 0.5)],
            "{limits} {are} more likely than not to be passed.",
        ),
        ("plain", risks[highest < 0.5], "{limits} may be passed."),
    ):
        if names := tuple(map(_name_with_time, rows.drop_duplicates(SUBJECT).itertuples())):
            has, are = ("has", "is") if len(names) == 1 else ("have", "are")
            words = title.format(limits=counted(len(names), "limit"), has=has, are=are)
            yield Finding(tone, words, "The table of limits has the days, the times and the chances.", names)


def _likeliest_first(peaks: pd.DataFrame) -> pd.DataFrame:
    return peaks.dropna(subset="chance_over_limit").sort_values(["chance_over_limit", "date"], ascending=[False, True])


def _name_of(row: Any) -> Name:
    if pd.notna(row.meter_id):
        return meter_name(row.meter_id, row.carrier)
    return Name(group_name(row.group_by, row.group), tag="group")


def _name_with_time(row: Any) -> Name:
    name = _name_of(row)
    return replace(name, tag=", ".join(filter(None, [name.tag, _day_text(row.date), _time_text(row)])))


def _day_text(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b}"


def _time_text(row: Any) -> str:
    if pd.isna(row.over_limit_at):  # Totals that an earlier release made have no time.
        return "time unknown"
    clock = f"{row.over_limit_at.tz_convert(row.timezone):%H:%M %Z}"
    return f"{clock}, measured" if row.over_limit_at < row.issued_at else clock


def _gap_text(row: Any) -> str:
    return f"{row.missing_hours:.3g} h not covered" if row.missing_hours > 0 else ""
