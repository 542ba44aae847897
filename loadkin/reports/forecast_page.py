"""`reports/index.html`."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from loadkin.forecasting.outcome import failed_methods
from loadkin.lake.issued import read_latest
from loadkin.reports import findings
from loadkin.reports.accuracy import Tally, headline, with_miss
from loadkin.reports.error_charts import error_lines
from loadkin.reports.events import ShownEvents
from loadkin.reports.grid import clocks, commonest_zone, epoch_hour
from loadkin.reports.meter_view import not_adapted, past_forecasts, read_transfer, scores_by_series, transfer_stories
from loadkin.reports.outlook import DRAWN_DAYS, Outlook, recent_days
from loadkin.reports.publishing import Content
from loadkin.reports.roster import listed, read_roster
from loadkin.reports.similarity import Similarity
from loadkin.reports.totals import Totals, name_of
from loadkin.run import Run
from loadkin.schemas.serving import FORECAST_METRICS
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import GROUP_FORECASTS
from loadkin.text import counted, time_text
from loadkin.times import DAY, HOUR

_NAME = "Loadkin"  # Meters may have different methods, and a meter's may change: the page scores whichever served.
_SERVED = ["method", "requested_method", "fallback_reason", "weather", "split_evenly", "interval_minutes"]
_WEATHER = {
    "forecast": "A weather forecast was at hand.",
    "observed": "Observed weather stood in for a weather forecast.",
    "none": "It had no weather for these hours.",
}


def forecast_page(run: Run) -> Content:
    lake, latest = run.lake, read_latest(run.lake)
    issued_at = latest.issued_at.max() if len(latest) else run.issue_time
    served = latest.drop_duplicates(SERIES)[[*SERIES, *_SERVED]]
    roster = read_roster(run).merge(served, on=SERIES, how="left")
    served = served.merge(roster[SERIES])
    zone = commonest_zone(roster[roster.method.notna()] if len(served) else roster)

    recent = recent_days(roster, issued_at)
    (kwh,) = recent.read_load(lake, "kwh")
    outlook, similarity = Outlook.read(lake, recent, kwh, latest), Similarity.read(lake, recent, kwh)
    tally, totals = Tally.read(lake, outlook.recent, recent.start), Totals.read(lake)
    peaks, events = totals.meter_peaks(), ShownEvents.read(run, roster, recent.start, outlook.ahead.end)
    scores, (steps, adaptations) = _scores(run, roster), read_transfer(lake, served)
    stories = transfer_stories(roster, steps, adaptations)
    poor_scores = list(findings.about_scores(scores[scores.served], run.settings.training.drift_ratio))
    score_notes = findings.notes_by_name(poor_scores)

    def views() -> Iterator[dict[str, Any]]:
        for row, series in enumerate(roster.itertuples()):
            yield {
                **outlook.drawn(outlook.load[row], outlook.forecast[row], series.timezone),
                "peak": peaks.get((series.meter_id, series.carrier)),
                **similarity.view(row),
                **events.view(row),
                "notes": series.notes + score_notes.get(findings.meter_name(series.meter_id, series.carrier), []),
                "served": _how_served(series),
                "past": [past_forecasts(tally, row, DRAWN_DAYS)],
                "transfer": stories.get(row) or not_adapted(run.settings.training.target_under_days),
            }

    rows = listed(
        roster.assign(next_kwh=outlook.next_kwh, cluster=similarity.clusters),
        "history_days",
        "method",
        "next_kwh",
        "cluster",
    )
    horizon = outlook.horizon_hours
    report = {
        "backtest": False,
        "issue_hour": epoch_hour(issued_at),
        "outlook_hours": outlook.summed_hours,
        "zone": zone,
        "clocks": clocks(set(roster.timezone), recent.start, issued_at + horizon * HOUR),
        "methods": [_NAME],
        "series": [
            row | {"scores": [score]} for row, score in zip(rows, scores_by_series(roster, scores), strict=True)
        ],
        "totals": list(totals.drawn(outlook, events, run.settings.forecast)),
        "similarity": similarity.overview(),
        **error_lines({_NAME: tally}),
    }
    context = {
        "report": report,
        "lede": _lede(issued_at.tz_convert(zone), horizon, served, roster),
        "attention": findings.worst_first(
            findings.about_failed_methods(failed_methods(served)),
            findings.about_age(latest, roster, run.issue_time),
            findings.about_files(lake),
            findings.about_readings(roster),
            findings.about_serving(served, adaptations),
            poor_scores,
            findings.about_limits(
                [name_of(row) for row in totals.peaks[totals.peaks.chance_over_limit >= 0.5].itertuples()]
            ),
            findings.about_notes(lake.manifest(GROUP_FORECASTS).metadata.get("notes", [])),
            findings.about_notes(events.problems),
            events.findings(),
            findings.about_models(lake, set(served.requested_method)),
        ),
        "limits": totals.limits(),
        "scores": [headline(_NAME, scores)] if len(scores) else [],
        "backtest_command": f"loadkin backtest --start {issued_at - 8 * DAY:%Y-%m-%d} --days 7",
    }
    return Content("forecast.html", context, views())


def _scores(run: Run, roster: pd.DataFrame) -> pd.DataFrame:
    """One row a series: that of its present method, else that with the most hours."""
    scores = with_miss(run.lake.read(FORECAST_METRICS)).merge(roster[SERIES].assign(served=roster.method.notna()))
    scores["present"] = scores.requested_method == scores.meter_id.map(run.method_of).astype(object)
    return scores.sort_values(["present", "hours"]).drop_duplicates(SERIES, keep="last")


def _lede(issued_at: pd.Timestamp, horizon: int, served: pd.DataFrame, roster: pd.DataFrame) -> str:
    if served.empty:
        return f"As of {time_text(issued_at)}, no meter has a forecast."
    forecast, known = served.meter_id.nunique(), roster.meter_id.nunique()
    meters = counted(known, "meter") if forecast == known else f"{forecast:,} of {counted(known, 'meter')}"
    lede = f"Issued {time_text(issued_at)} for {meters}, {counted(horizon, 'hour')} ahead"
    lede += "." if (minutes := served.interval_minutes.iloc[0]) == 60 else f", in steps of {minutes} minutes."
    if (served.weather == "observed").any():
        lede += " Observed weather stood in for a weather forecast."
    return lede


def _how_served(series: Any) -> str:
    if pd.isna(series.method):
        return "It has no forecast at this issue time."
    if series.method == series.requested_method:
        how = f"Forecast by {series.method}."
    else:
        reason = findings.sentence(series.fallback_reason) if pd.notna(series.fallback_reason) else ""
        how = f"Forecast by {series.method} in place of {series.requested_method}. {reason}"
    evenly = " Its readings are coarser than the step, so each hour is split evenly." * bool(series.split_evenly)
    return f"{how} {_WEATHER.get(series.weather, '')}".strip() + evenly
