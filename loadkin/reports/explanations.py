"""Why a day's forecast differs from a usual day, as a sentence and the bars of a small chart."""

import datetime
import json
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from loadkin.forecasting.explained_days import THE_WEATHER
from loadkin.reports.publishing import number_text
from loadkin.schemas.table import series_rows
from loadkin.text import counted, percent

_RECENT_LOAD, _OTHER_CAUSES = "recent load", "other causes"
_MOST_CAUSES = 4
_LEAST_SHARE = 0.005  # Less than this rounds to nothing.
_MOST_TIMES_USUAL = 3  # A net load's usual day may be near zero, where percentages say nothing.
_LEAST_SAMPLE = 30  # Fewer members cannot stand for the rest of a group.
_NOTABLE_WARMING_C = 1.0
_NOT_ATTRIBUTED = "In a lake this large, only a sample of meters is split by cause. In Python, explain splits any."


def meter_explanations(roster: pd.DataFrame, days: pd.DataFrame) -> dict[int, list[dict[str, Any]]]:
    """Returns the explanations by row of the roster, from rows of `explanations`."""
    views: dict[int, list[dict[str, Any]]] = {}
    zones, history_days = roster.timezone.to_numpy(), roster.history_days.to_numpy()
    for row, day in zip(series_rows(roster, days).tolist(), days.itertuples(), strict=True):
        if row >= 0:
            causes = json.loads(day.causes) if isinstance(day.causes, str) else None
            notes = [_NOT_ATTRIBUTED] * (causes is None)
            notes += ["It has under a week of readings, so other weekdays stand in."] * bool(history_days[row] < 7)
            views.setdefault(row, []).append(_view(day, zones[row], causes, notes))
    return views


def total_explanations(members: pd.DataFrame, days: pd.DataFrame, zone: str) -> list[dict[str, Any]]:
    """The causes of members that were not attributed are estimated from those that were, in proportion to load."""
    days, views = days[series_rows(members, days) >= 0], []
    for date in sorted(days.date.value_counts().sort_index().nlargest(2).index) if len(days) else ():
        rows = days[days.date == date]
        sample, causes, notes = rows.dropna(subset="causes"), None, []
        if len(sample) >= min(len(rows), _LEAST_SAMPLE):
            sums: Counter[Any] = Counter()
            for text in sample.causes:
                sums.update(json.loads(text))
            scale = (rows.baseline.abs().sum() + 1e-9) / (sample.baseline.abs().sum() + 1e-9)
            causes = {label: scale * kwh for label, kwh in sums.items()}
        if len(sample) < len(rows):
            estimated = f"The causes are estimated from {len(sample):,} of its {counted(len(rows), 'meter')}."
            notes.append(_NOT_ATTRIBUTED if causes is None else estimated)
        spans = rows.value_counts(["start", "end"])
        notes += ["Each meter's day is on its own clock."] * (len(spans) > 1)
        total = rows[:1].assign(**rows[["mean", "baseline"]].sum(), warming_c=rows.warming_c.mean())
        total = total.assign(start=spans.index[0][0], end=spans.index[0][1])
        views.append(_view(next(total.itertuples()), zone, causes, notes))
    return views


def _view(day: Any, zone: str, causes: dict[str, float] | None, notes: Sequence[str]) -> dict[str, Any]:
    """`day` has the columns of `explanations`."""
    change, size = day.mean - day.baseline, max(abs(day.baseline), abs(day.mean))
    parts = [] if causes is None else _main_causes(causes, change, size)
    largest = max(abs(kwh) for kwh in (change, *(kwh for _, kwh in parts)))
    in_percent = day.baseline > 0 and largest <= _MOST_TIMES_USUAL * day.baseline

    def amount(kwh: float) -> str:
        return percent(100 * abs(kwh) / day.baseline) if in_percent else f"{number_text(abs(kwh))} kWh"

    def named(label: str) -> str:
        if label == THE_WEATHER and abs(day.warming_c) >= _NOTABLE_WARMING_C:
            return f"{label} ({abs(day.warming_c):.0f} °C {'warmer' if day.warming_c > 0 else 'colder'})"
        return label

    usual = f"usual {day.date:%A}"
    is_level = abs(change) <= _LEAST_SHARE * size
    verdict = (
        f"Level with a {usual}" if is_level else f"{amount(change)} {'above' if change > 0 else 'below'} a {usual}"
    )
    reasons = ", ".join(f"{'+' if kwh > 0 else '−'}{amount(kwh)} from {named(label)}" for label, kwh in parts)
    return {
        "title": _title(day.date, day.start, day.end, zone),
        "sentence": f"{verdict}: {reasons}." if reasons else f"{verdict}.",
        "note": " ".join(notes),
        "usual": [f"A {usual}", day.baseline],
        "causes": parts,
        "mean": day.mean,
    }


def _main_causes(causes: dict[str, float], change: float, size: float) -> list[tuple[str, float]]:
    """The largest first. With what is too small to show, they add up to the change."""
    ranked = sorted(causes.items(), key=lambda cause: -abs(cause[1]))
    parts = [*ranked[:_MOST_CAUSES], (_RECENT_LOAD, change - sum(causes.values()))]
    parts.sort(key=lambda cause: -abs(cause[1]))
    parts.append((_OTHER_CAUSES, sum(kwh for _, kwh in ranked[_MOST_CAUSES:])))
    return [(label, float(kwh)) for label, kwh in parts if abs(kwh) > _LEAST_SHARE * size]


@lru_cache(maxsize=256)  # Most meters share their days.
def _title(day: datetime.date, start: pd.Timestamp, end: pd.Timestamp, zone: str) -> str:
    """The date, with the hours if they are not the whole day. A day that begins within an hour of midnight is whole."""
    start, end = start.tz_convert(zone), end.tz_convert(zone)
    hours = f" from {start:%H:%M}" * (start.hour > 0) + f" until {end:%H:%M}" * (end.hour > 0)
    return f"{day:%A} {day.day} {day:%B}{hours}"
