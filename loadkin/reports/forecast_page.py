"""Builds `reports/index.html`, the page of the latest forecast."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from loadkin.compute.workers import threaded
from loadkin.forecasting.summary import failed_methods
from loadkin.lake.issued import IssueKey, latest_issue, read_first_intervals, read_latest
from loadkin.lake.trials import trial_note
from loadkin.reports import findings, similarity
from loadkin.reports.accuracy import Losses, headline, recently_scored, with_normalised_mae
from loadkin.reports.anomalies import anomalies_table
from loadkin.reports.error_charts import error_lines
from loadkin.reports.events import ShownEvents
from loadkin.reports.forecast_views import ForecastViews, ShardRows
from loadkin.reports.grid import Grid, clocks, commonest_zone, epoch_hour
from loadkin.reports.limits import about_limits, limits_table
from loadkin.reports.meter_view import read_transfer, scores_by_series
from loadkin.reports.outlook import Spans
from loadkin.reports.publishing import Content, Page, fits_inline
from loadkin.reports.roster import listed, read_roster, with_billed
from loadkin.reports.totals import LatestTotals
from loadkin.run import Run
from loadkin.schemas.quality import ANOMALIES, CLEAN_LOAD
from loadkin.schemas.serving import EXPLANATIONS, FORECAST_METRICS, FORECASTS
from loadkin.schemas.similarity import DAY_TYPES
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import GROUP_FORECASTS
from loadkin.shards import split_rows
from loadkin.text import counted, time_text
from loadkin.times import DAY

_NAME = "Loadkin"  # Meters may have different methods, and a meter's may change: the page scores whichever served.
_SERVED = ["method", "requested_method", "fallback_reason", "weather"]


def forecast_page(run: Run, page: Page) -> Content:
    lake, latest = run.lake, latest_issue(run.lake)
    served, spans = read_first_intervals(latest, [*SERIES, *_SERVED]), Spans(run.issue_time, 0, 60)
    if issued := len(served):
        issue = IssueKey.parse(*latest.parts)
        spans = Spans(issue.time, issue.horizon_hours, int(served.interval_minutes.iloc[0]))
    roster = with_billed(read_roster(run), run).merge(served, on=SERIES, how="left")
    served = served.merge(roster[SERIES])
    zone = commonest_zone(roster[roster.method.notna()] if len(served) else roster)

    totals, events = LatestTotals.read(lake), ShownEvents.read(run, roster, spans.start, spans.end)
    scores, (stages, adaptations) = _scores(run, roster), read_transfer(lake, served)
    poor_scores = list(findings.about_scores(scores[scores.served], run.settings.training.drift_ratio))
    donors, members = similarity.listed_donors(lake), totals.members(roster, run.settings.forecast)
    explanations = read_latest(lake, EXPLANATIONS)
    views = ForecastViews(
        page,
        fits_inline(len(roster)),
        run.settings,
        spans,
        lake.snapshot(CLEAN_LOAD),
        latest,
        recently_scored(lake, spans.start, spans.issued_at),
        lake.snapshot(DAY_TYPES),
        lake.snapshot(ANOMALIES),
        similarity.donors_weeks(run, Grid(roster, spans.start, spans.issued_at), donors) if len(run.shards) > 1 else {},
        findings.notes_by_name(poor_scores),
    )
    shown = roster[[*SERIES, "timezone", "hour_offset_minutes", "history_days", "notes", "split_evenly", *_SERVED]]
    shards = list(
        threaded(run.workers).map(
            views, _by_shard(run, shown, donors, totals.peaks, events.rows, stages, adaptations, members, explanations)
        )
    )

    next_kwh = pd.Series(
        np.concatenate([shard.next_kwh for shard in shards]), [row for shard in shards for row in shard.views.rows]
    )
    roster = roster.assign(next_kwh=next_kwh, cluster=similarity.clusters_of(lake, roster))
    rows = listed(roster, "history_days", "method", "next_kwh", "cluster")
    report = {
        "backtest": False,
        "issue_hour": epoch_hour(spans.issued_at),
        "outlook_hours": spans.summed_hours,
        "zone": zone,
        "clocks": clocks(set(roster.timezone.unique()), spans.start, spans.end),
        "methods": [_NAME],
        "series": [
            row | {"scores": [score]} for row, score in zip(rows, scores_by_series(roster, scores), strict=True)
        ],
        "totals": list(totals.drawn(spans, members, [shard.measured for shard in shards], events, explanations)),
        "similarity": similarity.overview(lake, [shard.day_types for shard in shards]),
        **error_lines({_NAME: Losses.joined([shard.losses for shard in shards])}),
    }
    context = {
        "report": report,
        "lede": _lede(spans.issued_at.tz_convert(zone), spans.horizon_hours, served, roster),
        "attention": findings.worst_first(
            findings.about_failed_methods(failed_methods(served)),
            findings.about_age(spans.end, roster, run.issue_time) if issued else (),
            findings.about_files(lake),
            findings.about_weather(lake),
            findings.about_readings(roster),
            findings.about_serving(served, adaptations),
            poor_scores,
            about_limits(totals.peaks),
            findings.about_notes(lake.manifest(GROUP_FORECASTS).metadata.get("notes", [])),
            findings.about_notes(events.problems),
            findings.about_notes(lake.manifest(FORECASTS).metadata.get("notes", [])),
            events.findings(),
            findings.about_models(lake, set(served.requested_method.unique())),
        ),
        "trial": trial_note(lake),
        "anomalies": anomalies_table(lake, roster),
        "limits": limits_table(totals.peaks),
        "scores": [headline(_NAME, scores)] if len(scores) else [],
        "backtest_command": findings.command(lake, f"backtest --start {spans.issued_at - 8 * DAY:%Y-%m-%d} --days 7"),
    }
    return Content("forecast.html", context, [shard.views for shard in shards])


def _by_shard(run: Run, *tables: pd.DataFrame) -> Iterator[ShardRows]:
    for shard, *rows in zip(run.shards, *(split_rows(table, run.shards) for table in tables), strict=True):
        yield ShardRows(shard, *rows)


def _scores(run: Run, roster: pd.DataFrame) -> pd.DataFrame:
    """One row a series: that of its present method, else that with the most hours."""
    scores = with_normalised_mae(run.lake.read(FORECAST_METRICS)).merge(
        roster[SERIES].assign(served=roster.method.notna())
    )
    scores["present"] = scores.requested_method == scores.meter_id.map(run.method_of).astype(object)
    return scores.sort_values(["present", "hours"]).drop_duplicates(SERIES, keep="last")


def _lede(issued_at: pd.Timestamp, horizon: int, served: pd.DataFrame, roster: pd.DataFrame) -> str:
    if served.empty:
        return f"As of {time_text(issued_at)}, no meter has a forecast."
    forecast, known = served.meter_id.nunique(), roster.meter_id.nunique()
    meters = counted(known, "meter") if forecast == known else f"{forecast:,} of {counted(known, 'meter')}"
    lede = f"Issued {time_text(issued_at)} for {meters}, {counted(horizon, 'hour')} ahead"
    lede += "." if (minutes := served.interval_minutes.iloc[0]) == 60 else f", in intervals of {minutes} minutes."
    if (served.weather == "observed").any():
        lede += " Observed weather stood in for a weather forecast."
    return lede
