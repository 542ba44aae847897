"""The page of a backtest, which compares every method that was scored in its folder."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from loadkin.forecasting.backtest import Backtest
from loadkin.forecasting.summary import failed_methods
from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.reports import findings
from loadkin.reports.accuracy import Tally, headline, with_normalised_mae
from loadkin.reports.backtest_verdicts import transfer_answers, verdict
from loadkin.reports.error_charts import error_lines, history_bars
from loadkin.reports.events import ShownEvents
from loadkin.reports.grid import Grid, clocks
from loadkin.reports.meter_view import not_adapted, past_forecasts, read_transfer, scores_by_series, transfer_stories
from loadkin.reports.outlook import RECENT_DAYS
from loadkin.reports.publishing import Content, Page, fits_inline
from loadkin.reports.roster import listed, read_roster
from loadkin.reports.similarity import Similarity, donors_weeks, listed_donors, read_weeks
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.schemas.similarity import DAY_TYPES
from loadkin.schemas.table import SERIES
from loadkin.text import counted, day_text
from loadkin.times import DAY

_SERVED = [*SERIES, "requested_method", "method", "fallback_reason", "weather"]


def backtest_page(run: Run, backtest: Backtest, page: Page) -> Content:
    lake, everyone = run.lake, read_roster(run)
    roster, donors = everyone[backtest.chosen(everyone)].reset_index(drop=True), listed_donors(lake)
    before, donors = Grid(everyone, run.issue_time - RECENT_DAYS * DAY, run.issue_time), donors.merge(roster[SERIES])
    weeks = donors_weeks(run, before, donors) | read_weeks(lake.snapshot(CLEAN_LOAD), replace(before, series=roster))
    similarity = Similarity.of(roster, donors, weeks, lake.snapshot(DAY_TYPES, []))

    scores = {
        str(name): rows for name, rows in with_normalised_mae(lake.read(FORECAST_METRICS)).groupby("requested_method")
    }
    headlines = sorted(
        (headline(*pair) for pair in scores.items()), key=lambda summary: -np.nan_to_num(summary["skill_pct"])
    )
    methods = [summary["method"] for summary in headlines]
    drawn = Grid(
        roster, max(run.issue_time, run.data_end - RECENT_DAYS * DAY), run.data_end, run.settings.forecast.step_minutes
    )
    tallies = {method: Tally.read(_scored(lake, method), drawn, run.issue_time) for method in methods}
    losses = {method: tally.losses() for method, tally in tallies.items()}
    served, events = _served(run), ShownEvents.read(run, roster, drawn.start, drawn.end)
    stages, adaptations = read_transfer(lake, served)
    stories, answers = transfer_stories(roster, stages, adaptations), transfer_answers(roster, scores)

    def views() -> Iterator[dict[str, Any]]:
        for row, notes in enumerate(roster.notes):
            yield {
                **similarity.view(row),
                **events.view(row),
                "notes": notes,
                "past": [past_forecasts(tally, row, RECENT_DAYS) for tally in tallies.values()],
                "transfer": [
                    *answers.get(row, ["Not measured. None of its forecasts could be scored."]),
                    *(stories.get(row) or not_adapted(run.settings.training.target_under_days)),
                ],
            }

    by_method = [scores_by_series(roster, scores[method]) for method in methods]
    rows = listed(roster, "history_days")
    report = {
        "backtest": True,
        "clocks": clocks(set(roster.timezone), drawn.start, drawn.end),
        "methods": methods,
        "series": [row | {"scores": method_values} for row, *method_values in zip(rows, *by_method, strict=True)],
        "totals": [],
        **error_lines(losses),
    }
    context = {
        "report": report,
        "lede": _lede(run, backtest, roster, served),
        "scores": headlines,
        "verdict": verdict(scores),
        "issue_clock": "local midnight"
        if backtest.issue_at is None
        else f"{backtest.issue_at:%H:%M} on the day before",
        "by_history": history_bars(losses),
        "attention": findings.worst_first(
            findings.about_failed_methods(failed_methods(served)),
            findings.about_unserved(roster, served),
            findings.about_serving(served, adaptations),
            findings.about_notes(events.problems),
            findings.about_notes(run.lake.manifest(FORECASTS).metadata.get("notes", [])),
        ),
    }
    return Content("backtest.html", context, [page.keep(roster.index, views(), inline=fits_inline(len(roster)))])


def _scored(lake: Lake, method: str) -> Snapshot:
    keys = sorted(lake.manifest(SCORED_HOURS).parts)
    return lake.snapshot(SCORED_HOURS, [key for key in keys if IssueKey.parse(key).label == method])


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
    lede += " " + _retraining(backtest, run.lake.manifest(FORECASTS).metadata.get("trainings", {}))
    if backtest.lag_hours:
        lede += f" The readings were {counted(backtest.lag_hours, 'hour')} old."
    if backtest.history_days is not None:
        lede += f" Each started with at most {counted(backtest.history_days, 'day')} of history."
    if (served.weather == "observed").any():
        lede += " Observed weather stood in for a weather forecast, which flatters the scores a little."
    return lede


def _retraining(backtest: Backtest, trainings: Mapping[str, int]) -> str:
    """`trainings` counts the shared models of each method that learns one."""
    if backtest.refit_days is None:
        return "Models were trained once, before the first day; --refit-days 7 retrains as a lake does."
    told = f"Models were retrained as in a lake, at least every {counted(backtest.refit_days, 'day')}"
    counts = ", ".join(f"{method} was trained {counted(count, 'time')}" for method, count in trainings.items())
    return f"{told}: {counts}." if counts else f"{told}."
