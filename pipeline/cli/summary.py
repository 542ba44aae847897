"""The few lines that end `loadkin run` and `loadkin demo`."""

import textwrap

import pandas as pd

from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked
from loadkin.lake.trials import trial_note
from loadkin.reports.findings import about_weather
from loadkin.schemas.bills import LONG_TERM_FORECASTS
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS
from loadkin.schemas.source import FILES
from loadkin.stages.exchange.deliveries import failed_deliveries
from loadkin.stages.exchange.sources import failed_sources
from loadkin.stages.notices import lake_notices, notice_lines
from loadkin.stages.status import failure_text
from loadkin.stages.trial_runs import unpublished
from loadkin.text import counted
from pipeline.cli.refusals import print_refusals, refusals, with_refusals
from pipeline.execution import execute
from resources.request import RequestResource

NAMES_SHOWN = 5  # The quality report lists them all.
NOTICES_SHOWN = 6  # `loadkin status` lists them all.
LABEL_WIDTH = 11
LINE_WIDTH = 120


def run_and_summarise(lake: Lake, request: RequestResource, *, strict: bool = False) -> int:
    with locked(lake):  # Held past the run, so that the summary is of this run and not of the next.
        try:
            execute(lake, request)
        except LoadkinError as error:
            raise with_refusals(lake, error) from error
        refused, results = refusals(lake), lake if request.publish else unpublished(lake)
        print_refusals(refused)
        print(_summary(results))
        failed = results.manifest(FORECASTS).metadata.get("failed_methods")
        weather = [finding.note for finding in about_weather(results)]
        unreached = [*failed_sources(lake), *(failed_deliveries(lake) if request.publish else ())]
    if strict and unreached:
        raise LoadkinError(f"--strict: these sources or deliveries failed: {', '.join(unreached)}.")
    if strict and failed:
        raise LoadkinError(f"--strict: the method {', '.join(failed)} failed for all its meters.")
    if strict and refused:
        raise LoadkinError(f"--strict: {counted(len(refused), 'file')} could not be read.")
    if strict and weather:
        raise LoadkinError(f"--strict: {' '.join(weather)}")
    return 0


def _summary(lake: Lake) -> str:
    metadata = lake.manifest(FORECASTS).metadata
    profiles = lake.read(METER_PROFILES, columns=["meter_id", "stale", "verdict", "reasons"])
    left_out = profiles[(profiles.verdict == "not_forecastable") & ~profiles.stale]
    lines = [
        *(("Failed", failure_text(*failure)) for failure in metadata.get("failed_methods", {}).items()),
        ("Files", _tally(lake.read(FILES, columns=["status"]).status)),
        ("Series", _tally(profiles.verdict)),
        ("Stale", _names(profiles.meter_id[profiles.stale])),
        ("Left out", _names(left_out.meter_id) and f"{_names(left_out.meter_id)}. {_first_reason(left_out)}"),
        ("Issued", _issued(metadata)),
        *(("Fallback", f"{series:,} series: {reason}") for reason, series in metadata.get("fallbacks", {}).items()),
        ("Trial", trial_note(lake)),
        ("Intervals", _split_evenly(metadata.get("split_evenly", 0))),
        ("Weather", _weather(metadata.get("weather", {}))),
        ("Scores", _scores(lake)),
        ("Notices", _notices(lake)),
        ("Forecasts", lake.location("forecasts/latest.csv")),
        ("Months", lake.location("reports/long-term.html") if lake.manifest(LONG_TERM_FORECASTS).rows else ""),
        ("Report", lake.location("reports/index.html")),
        ("Quality", lake.location("reports/quality.html")),
    ]
    return "\n" + "\n".join(f"{label:<{LABEL_WIDTH}}{text}" for label, text in lines if text)


def _notices(lake: Lake) -> str:
    told = notice_lines(lake_notices(lake, lake.read_settings(), pd.Timestamp.now("UTC")))
    if len(told) > NOTICES_SHOWN + 1:
        told[NOTICES_SHOWN:] = [f"`loadkin status` lists {len(told) - NOTICES_SHOWN:,} more."]
    wrapper = textwrap.TextWrapper(
        LINE_WIDTH - LABEL_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return ("\n" + " " * LABEL_WIDTH).join(line for text in told for line in wrapper.wrap(text))


def _tally(values: pd.Series) -> str:
    return ", ".join(f"{count:,} {str(name).replace('_', ' ')}" for name, count in values.value_counts().items())


def _names(meter_ids: pd.Series) -> str:
    names = list(meter_ids.unique())
    more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    return f"{counted(len(names), 'meter')}: {', '.join(names[:NAMES_SHOWN])}{more}" if names else ""


def _first_reason(profiles: pd.DataFrame) -> str:
    first = profiles.iloc[0]
    return f"{first.meter_id}: {' '.join(first.reasons[:1])}"


def _issued(metadata: dict) -> str:
    methods = ", ".join(f"{series:,} by {method}" for method, series in metadata["methods"].items())
    return f"{metadata['series']:,} series from {pd.Timestamp(metadata['issued_at']):%Y-%m-%d %H:%M} UTC: {methods}"


def _split_evenly(series: int) -> str:
    return f"the hours of {series:,} series were split evenly, as their readings are no finer" if series else ""


def _weather(sources: dict[str, int]) -> str:
    notes = {"observed": "observations stood in for a forecast", "none": "there was none for the hours ahead"}
    return "; ".join(f"{note} for {sources[name]:,} series" for name, note in notes.items() if sources.get(name))


def _scores(lake: Lake) -> str:
    metrics = lake.read(FORECAST_METRICS, columns=["hours", "skill_pct", "coverage90_pct"])
    if metrics.skill_pct.isna().all():
        return ""
    covered = (metrics.coverage90_pct * metrics.hours).sum() / metrics.hours.sum()
    return (
        f"{metrics.hours.sum():,} hours: median skill {metrics.skill_pct.median():+.0f}% against last-week, "
        f"{covered:.0f}% inside the 90% interval"
    )
