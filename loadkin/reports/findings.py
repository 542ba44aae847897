"""What a reader should know first, each with the meters or files that it concerns and what to do."""

import shlex
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import urlencode

import pandas as pd

from loadkin.forecasting.summary import METHODS_WITHOUT_READINGS
from loadkin.lake.lake import Lake
from loadkin.quality.expectations import HORIZON_WEATHER
from loadkin.reports.grid import commonest_zone
from loadkin.schemas.quality import EXPECTATIONS
from loadkin.schemas.serving import MODELS
from loadkin.schemas.source import FILES
from loadkin.schemas.table import SERIES, series_rows
from loadkin.schemas.totals import ALL
from loadkin.text import counted, some_names, time_text
from loadkin.times import STALE_AFTER_DAYS

QUALITY_PAGE = "quality.html"
MOST_ASSUMPTIONS = 3  # Each meter's view has all of its own.
MIN_JUDGED_HOURS = 7 * 24  # In less than a week, one odd day decides a meter's scores.
POOR_SKILL_PCT = -10  # Smaller losses to last-week come and go by chance.
POOR_COVERAGE_PCT = 70  # Three times as many hours outside the 90% interval as it promises.
_TONES = ("bad", "warn", "plain")


@dataclass(frozen=True)
class Name:
    text: str
    link: str = ""
    tag: str = ""


@dataclass(frozen=True)
class Finding:
    tone: str
    title: str
    advice: str
    names: tuple[Name, ...] = ()
    badge: str = ""
    note: str = ""
    """The same, said of one of the meters."""


def meter_name(meter_id: str, carrier: str | None = None, page: str = "") -> Name:
    address = {"meter": meter_id} | ({"carrier": carrier} if carrier else {})
    return Name(meter_id, f"{page}#{urlencode(address)}", "" if carrier in (None, "electricity") else str(carrier))


def group_name(group_by: str, group: str) -> str:
    return "All meters" if group_by == ALL else f"{group_by}: {group}"


def command(lake: Lake, words: str) -> str:
    """A command for this lake, which works as pasted in any folder."""
    return f"loadkin {words} --lake {shlex.quote(lake.storage.location())}"


def about_failed_methods(causes: Mapping[str, str]) -> Iterator[Finding]:
    for method, cause in causes.items():
        advice = f"{sentence(cause)} The simpler method profile serves in its place. Mend the cause, then retrain."
        yield Finding("bad", f"The method {method} failed for all its meters.", advice)


def about_notes(notes: Iterable[str]) -> Iterator[Finding]:
    """Each note's first sentence is its title."""
    for note in notes:
        title, stop, advice = note.partition(". ")
        yield Finding("warn", title + stop.strip(), advice)


def about_age(forecast_end: pd.Timestamp, roster: pd.DataFrame, issue_time: pd.Timestamp) -> Iterator[Finding]:
    if forecast_end <= issue_time or (roster.verdict == "not_forecastable").all():
        yield Finding(
            "bad",
            "The forecast below is an old one.",
            f"None has been issued for {time_text(issue_time.tz_convert(commonest_zone(roster)))}.",
        )


def about_files(lake: Lake) -> Iterator[Finding]:
    files = lake.read(FILES, columns=["path", "status"])
    if refused := sorted(files.path[files.status == "refused"]):
        yield Finding(
            "bad",
            f"{counted(len(refused), 'file')} could not be read.",
            "Open one for the cause and the remedy.",
            tuple(Name(path, f"{QUALITY_PAGE}#files") for path in refused),
        )


def about_weather(lake: Lake) -> Iterator[Finding]:
    """Yields a finding for each way in which the weather of the hours ahead is missing or doubtful."""
    for row in lake.read_arrow(EXPECTATIONS).to_pylist():
        if row["name"] in HORIZON_WEATHER and not row["passed"]:
            sites = row["failed_ids"]
            note = f"Weather at {some_names(sites)}: {row['failure']} {row['remedy']}"
            yield Finding(
                "warn", row["failure"], row["remedy"], tuple(map(Name, sites)), counted(len(sites), "site"), note
            )


def about_readings(roster: pd.DataFrame) -> Iterator[Finding]:
    yield from about_meters(
        roster[roster.status == "stale"],
        "bad",
        "{} gone stale.",
        f"With no reading for over {STALE_AFTER_DAYS} days there is no forecast. Drop in newer readings, "
        "or retire the meter in loadkin.toml.",
        QUALITY_PAGE,
    )
    yield from about_meters(
        roster[roster.status == "not_forecastable"],
        "bad",
        "{} too few readings to forecast.",
        "A meter is forecast once it has a day of them.",
        QUALITY_PAGE,
    )
    yield from about_meters(
        pd.concat([roster[roster.status == status] for status in ("not_fit_to_donate", "warning")]),
        "warn",
        "{} faults in the recent readings.",
        "Open one to see what was found and what was done about it.",
        QUALITY_PAGE,
    )
    warned = roster[[*SERIES, "warnings"]].explode("warnings")
    for warning in warned.warnings.value_counts().index[:MOST_ASSUMPTIONS]:
        yield from about_meters(
            warned[warned.warnings == warning], "plain", "{} a detail missing.", warning, QUALITY_PAGE
        )


def about_models(lake: Lake, methods: set[str]) -> Iterator[Finding]:
    newest = lake.read(MODELS).sort_values("trained_at", kind="stable").drop_duplicates("method", keep="last")
    for model in newest[newest.method.isin(methods) & (newest.status == "rejected")].itertuples():
        yield Finding(
            "plain",
            f"The retrained model {model.version} was not put to use.",
            "It did worse on a held-out week, so the earlier one still serves. "
            f"To list the versions, run: {command(lake, 'models')}",
        )


def about_unserved(roster: pd.DataFrame, served: pd.DataFrame) -> Iterator[Finding]:
    yield from about_meters(
        roster[series_rows(served.drop_duplicates(SERIES), roster) < 0],
        "bad",
        "{} no forecast on any of the days.",
        "Open one for the reason.",
    )


def about_serving(served: pd.DataFrame, adaptations: pd.DataFrame) -> Iterator[Finding]:
    """`served` has a row for each series that was forecast."""
    is_billed = served.method.str.fullmatch(METHODS_WITHOUT_READINGS).astype(bool)
    yield from about_meters(
        served[is_billed & served.method.str.endswith("-generic")],
        "warn",
        "{} a forecast whose shape is a generic profile's.",
        "Add the interval readings of some similar meters, which as donors would give a better one.",
    )
    fallen = served[(served.method != served.requested_method) & ~is_billed].fillna({"fallback_reason": ""})
    for (method, wanted, reason), rows in fallen.groupby(["method", "requested_method", "fallback_reason"]):
        yield from about_meters(
            rows, "warn", f"{{}} a forecast by {method} in place of {wanted}.", sentence(str(reason))
        )
    yield from about_meters(
        adaptations[adaptations.error.fillna("") != ""],
        "warn",
        "{} no adapted model, as its training failed.",
        "Open one for the cause. A run with --retrain tries again.",
    )


def about_scores(scores: pd.DataFrame, drift_ratio: float) -> Iterator[Finding]:
    yield from about_meters(
        scores[scores.drift_ratio > drift_ratio].sort_values("drift_ratio", ascending=False),
        "warn",
        "{} drifted from the forecast.",
        f"The error of the last two days is over {drift_ratio:g} times the usual. Has something changed on site?",
    )
    judged = scores[scores.hours >= MIN_JUDGED_HOURS]
    yield from about_meters(
        judged[judged.skill_pct < POOR_SKILL_PCT].sort_values("skill_pct"),
        "warn",
        "{} forecasts that lose to last-week.",
        "Repeating the week before would have been better. Try another method in a backtest.",
    )
    yield from about_meters(
        judged[judged.coverage90_pct < POOR_COVERAGE_PCT].sort_values("coverage90_pct"),
        "warn",
        "{} intervals that are too narrow.",
        f"The 90% interval held under {POOR_COVERAGE_PCT}% of hours, so allow more margin than it shows.",
    )


def notes_by_name(findings: Iterable[Finding]) -> dict[Name, list[str]]:
    notes: dict[Name, list[str]] = {}
    for finding in findings:
        for name in finding.names:
            notes.setdefault(name, []).append(finding.note)
    return notes


def worst_first(*groups: Iterable[Finding]) -> list[Finding]:
    return sorted((finding for group in groups for finding in group), key=lambda finding: _TONES.index(finding.tone))


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}." if text else ""


def about_meters(rows: pd.DataFrame, tone: str, title: str, advice: str, page: str = "") -> Iterator[Finding]:
    """The title's `{}` becomes "1 meter has" or "2 meters have"."""
    if meters := rows.meter_id.nunique():
        names = tuple(
            meter_name(*series, page) for series in dict.fromkeys(zip(rows.meter_id, rows.carrier, strict=True))
        )
        who = f"{counted(meters, 'meter')} {'has' if meters == 1 else 'have'}"
        yield Finding(tone, title.format(who), advice, names, note=f"{title.format('It has')} {advice}")
