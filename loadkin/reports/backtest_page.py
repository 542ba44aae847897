"""The page of a backtest, which compares every method that was scored in its folder."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from loadkin.forecasting.backtest import Backtest
from loadkin.forecasting.outcome import failed_methods
from loadkin.reports import findings
from loadkin.reports.accuracy import Tally, headline, with_miss
from loadkin.reports.error_charts import error_lines, history_bars
from loadkin.reports.events import ShownEvents
from loadkin.reports.grid import Grid, clocks
from loadkin.reports.meter_view import not_adapted, past_forecasts, read_transfer, scores_by_series, transfer_stories
from loadkin.reports.outlook import RECENT_DAYS, recent_days
from loadkin.reports.publishing import Content
from loadkin.reports.roster import listed, read_roster
from loadkin.reports.similarity import Similarity
from loadkin.run import Run
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS
from loadkin.schemas.table import SERIES
from loadkin.text import counted, day_text
from loadkin.times import DAY

_SERVED = [*SERIES, "requested_method", "method", "fallback_reason", "weather"]


def backtest_page(run: Run, backtest: Backtest) -> Content:
    lake, everyone = run.lake, read_roster(run)
    before = recent_days(everyone, run.issue_time)
    similarity = Similarity.read(lake, before, before.read_load(lake, "kwh")[0])
    chosen = np.flatnonzero(backtest.chosen(everyone))
    roster = everyone.iloc[chosen].reset_index(drop=True)

    scores = {str(name): rows for name, rows in with_miss(lake.read(FORECAST_METRICS)).groupby("requested_method")}
    headlines = sorted((headline(*pair) for pair in scores.items()), key=lambda one: -np.nan_to_num(one["skill_pct"]))
    methods = [one["method"] for one in headlines]
    drawn = Grid(
        roster, max(run.issue_time, run.data_end - RECENT_DAYS * DAY), run.data_end, run.settings.forecast.step_minutes
    )
    tallies = {method: Tally.read(lake, drawn, run.issue_time, method) for method in methods}
    served, events = _served(run), ShownEvents.read(run, roster, drawn.start, drawn.end)
    steps, adaptations = read_transfer(lake, served)
    stories = transfer_stories(roster, steps, adaptations)

    def views() -> Iterator[dict[str, Any]]:
        for row, notes in enumerate(roster.notes):
            yield {
                **similarity.view(int(chosen[row])),
                **events.view(row),
                "notes": notes,
                "past": [past_forecasts(tally, row, RECENT_DAYS) for tally in tallies.values()],
                "transfer": stories.get(row) or not_adapted(run.settings.training.target_under_days),
            }

    by_method = [scores_by_series(roster, scores[method]) for method in methods]
    rows = listed(roster, "history_days")
    report = {
        "backtest": True,
        "clocks": clocks(set(roster.timezone), drawn.start, drawn.end),
        "methods": methods,
        "series": [row | {"scores": own} for row, *own in zip(rows, *by_method, strict=True)],
        "totals": [],
        **error_lines(tallies),
    }
    context = {
        "report": report,
        "lede": _lede(run, backtest, roster, served),
        "scores": headlines,
        "by_history": history_bars(tallies),
        "attention": findings.worst_first(
            findings.about_failed_methods(failed_methods(served)),
            findings.about_unserved(roster, served),
            findings.about_serving(served, adaptations),
            findings.about_notes(events.problems),
        ),
    }
    return Content("backtest.html", context, views())


def _served(run: Run) -> pd.DataFrame:
    """Each way in which a series was served on some day."""
    return (
        run.lake.read_arrow(FORECASTS, columns=_SERVED).group_by(_SERVED, use_threads=False).aggregate([]).to_pandas()
    )


def _lede(run: Run, backtest: Backtest, roster: pd.DataFrame, served: pd.DataFrame) -> str:
    how = f"{counted(run.horizon_hours, 'hour')} ahead from local midnight on"
    if backtest.issue_at is not None:
        how = f"at {backtest.issue_at:%H:%M} on the day before, for"
    meters = counted(roster.meter_id.nunique(), "meter")
    lede = f"{meters}, forecast {how} {counted(backtest.days, 'day')} from {day_text(backtest.start)}."
    if backtest.lag_hours:
        lede += f" The readings were {counted(backtest.lag_hours, 'hour')} old."
    if backtest.history_days is not None:
        lede += f" Each started with at most {counted(backtest.history_days, 'day')} of history."
    if (served.weather == "observed").any():
        lede += " Observed weather stood in for a weather forecast, which flatters the scores a little."
    return lede
