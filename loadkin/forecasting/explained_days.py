"""Adds an explanation up over today and tomorrow, and names its causes, for the forecast page."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from loadkin.events.kinds import TERM
from loadkin.events.schedule import Schedule
from loadkin.features.usual_days import special_day_names
from loadkin.forecasting.explaining import CALENDAR, WEATHER, Explanation
from loadkin.schemas.serving import EXPLANATIONS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.times import HOUR, MINUTE

THE_WEATHER = "the weather"
_DAYS = 2
_LEAST_REST_OF_TODAY = 3 * HOUR  # Later in the evening, the next two days say more.


def explained_days(explanation: Explanation, schedule: Schedule) -> pd.DataFrame:
    """Rows of `explanations`."""
    issued, steps = explanation.issued, explanation.baseline.shape[1]
    series = issued.task.portfolio.series.iloc[issued.rows].reset_index(drop=True)
    first_intervals, mean = issued.forecast[::steps], issued.forecast["mean"].to_numpy().reshape(-1, steps)
    step, days = issued.task.settings.forecast.step_minutes * MINUTE, []
    for (zone, _), places in series.groupby(
        ["timezone", issued.task.portfolio.calendar_rows[issued.rows]]
    ).indices.items():
        starts = pd.date_range(first_intervals.interval_start.iloc[places[0]], periods=steps, freq=step).tz_convert(
            zone
        )
        for day in _first_days(starts, step):
            span, cells = (starts[day[0]], starts[day[-1]] + step), np.ix_(places, day)
            columns = {"date": span[0].date(), "start": span[0].tz_convert("UTC"), "end": span[1].tz_convert("UTC")}
            columns |= {"mean": mean[cells].sum(axis=1), "baseline": explanation.baseline[cells].sum(axis=1)}
            columns["warming_c"] = pd.DataFrame(explanation.warming_c[cells]).mean(axis=1).to_numpy()
            columns["causes"] = list(_causes(explanation, schedule, series.iloc[places], cells, span))
            days.append(series.iloc[places][SERIES].assign(**columns))
    rows = pd.concat(days).sort_values([*SERIES, "date"])
    return EXPLANATIONS.conform(rows).to_pandas()


def _first_days(starts: pd.DatetimeIndex, step: pd.Timedelta) -> list[np.ndarray]:
    """The steps of each local day that is explained."""
    days = [np.flatnonzero(starts.date == day) for day in np.unique(starts.date)]
    is_nearly_over = len(days) > 1 and len(days[0]) * step < _LEAST_REST_OF_TODAY
    return days[is_nearly_over:][:_DAYS]


def _causes(
    explanation: Explanation,
    schedule: Schedule,
    series: pd.DataFrame,
    cells: tuple[np.ndarray, ...],
    span: tuple[pd.Timestamp, pd.Timestamp],
) -> Iterator[str | None]:
    """Yields, for each of these series, which share a calendar, its column `causes` on one day."""
    recent, row = explanation.issued.events.portfolio, explanation.issued.rows[series.index[0]]
    hour = (span[0] + (span[1] - span[0]) / 2 - recent.times[0]) // HOUR
    holiday = special_day_names(recent, recent.calendar_rows[row])[min(hour, len(recent.times) - 1)]
    effects = {name: kwh[cells].sum(axis=1) for name, kwh in explanation.effects.items()}
    attributed = np.isfinite(effects[WEATHER])
    events = _event_names(schedule, series[attributed], span)
    for place, key in enumerate(keys_of(series)):
        occasions = [name for name in dict.fromkeys([holiday, *events.get(key, ())]) if name]
        labels = {WEATHER: THE_WEATHER, CALENDAR: " and ".join(occasions) or "the time of year"}
        causes: Counter[Any] = Counter()
        for name, kwh in effects.items() if attributed[place] else ():
            causes.update({labels.get(name, name): float(f"{kwh[place]:.5g}")})
        yield json.dumps(causes) if attributed[place] else None


def _event_names(
    schedule: Schedule, series: pd.DataFrame, span: tuple[pd.Timestamp, pd.Timestamp]
) -> dict[SeriesKey, list[str]]:
    names: dict[SeriesKey, list[str]] = {}
    for group, places in schedule.groups(series).items() if schedule else ():
        events = [event for event, _, _ in schedule.between(*group, *span) if schedule.kinds[event.kind] != TERM]
        names |= {key: [event.name or "an event" for event in events] for key in keys_of(series.iloc[places])}
    return names
