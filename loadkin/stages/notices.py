"""The notices of a lake, the most pressing first, and their short form for a terminal."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime

import pandas as pd

from loadkin.errors import DamagedFileError
from loadkin.ingest.merge import merge_registers
from loadkin.ingest.meters import NO_WEATHER
from loadkin.ingest.names import INBOX
from loadkin.lake.lake import DAMAGED, Lake
from loadkin.quality.notices import (
    Notice,
    about_clocks,
    about_holidays,
    about_named_meters,
    about_register,
    about_series,
    about_twins,
)
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import EXPECTATIONS, METER_PROFILES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import FILES, METERS, REGISTER, SERIES_SPANS
from loadkin.schemas.totals import GROUP_FORECASTS
from loadkin.settings import SETTINGS_FILE, Settings
from loadkin.settings.section import did_you_mean
from loadkin.stages.exchange.deliveries import failed_deliveries
from loadkin.stages.exchange.sources import failed_sources
from loadkin.text import counted, some_names

_FIGURES = re.compile(r'"[^"]*"|\d+ [A-Z][a-z]{2} \d{4}|\d[\d,]*')
_REGISTER_NAME = re.compile(r"(meters|register)\.(csv|xlsx|parquet)", re.IGNORECASE)
# Lakes still hold notes of earlier releases, which say "set aside" for "quarantined".
_LOSS = re.compile(r"left out|quarantined|set aside|not read|not used|lost|running total", re.IGNORECASE)


def lake_notices(lake: Lake, settings: Settings, now: datetime, waiting: Iterable[str] = ()) -> list[Notice]:
    """`waiting` are the paths of the files that no run has read yet."""
    files = lake.read(FILES).sort_values(["arrived_at", "path"], ascending=[False, True])
    described = ["meter_id", "country", "subdivision", "first_reading_at", "resumed_at", "last_reading_end"]
    meters = lake.read(METERS, columns=[*described, "warnings"])
    used = files[files.status == "read"]
    registers = used[used.kind == "register"]
    notices = [
        *_about_exchange(lake),
        *_about_damage(lake),
        *_about_misplaced(lake),
        *_about_patterns(settings, {*files.path, *waiting}),
    ]
    notices += _about_files(registers, "register")
    for table, about in ((GROUP_FORECASTS, "totals"), (EVENT_EFFECTS, "calendar"), (FORECASTS, "covariates")):
        notices += [Notice(about, (), note) for note in lake.manifest(table).metadata.get("notes", [])]
    notices += [Notice("register", (), note) for note in lake.manifest(BILLED_METERS).metadata.get("notes", [])]
    billed = lake.read(BILLED_METERS, columns=["meter_id", "warnings"])
    notices += about_series(billed, "warnings")
    if len(meters):
        known = set(lake.read(SERIES_SPANS, columns=["meter_id"]).meter_id)
        billed_only = set(billed.meter_id) - known
        profiles = lake.read(METER_PROFILES, columns=["meter_id", "verdict", "doubts"])
        register = {name: row for name, row in _register(lake).items() if name not in billed_only}
        notices += [
            *about_named_meters(settings, known | billed_only, SETTINGS_FILE),
            *about_clocks(meters, pd.Timestamp(now)),
            *about_series(profiles[profiles.verdict != "not_forecastable"], "doubts"),
            *about_twins(set(meters.meter_id)),
            *about_register(register, known, ", ".join(registers.path) or "The register"),
            *sorted(about_series(meters, "warnings"), key=lambda notice: len(notice.names)),
            *about_holidays(meters),
        ]
    notices += _about_weather(lake)
    of_files = _about_files(used[used.kind != "register"], "file")
    notices += sorted(of_files, key=lambda notice: not _LOSS.search(notice.text))
    return sorted(notices, key=lambda notice: notice.text == NO_WEATHER)


def notice_lines(notices: Iterable[Notice]) -> list[str]:
    """Returns one line for notices that differ only in names and figures, so that a frequent one hides no other."""
    alike: dict[str, list[Notice]] = {}
    for notice in notices:
        alike.setdefault(_FIGURES.sub("", notice.text), []).append(notice)
    lines = []
    for first, *others in alike.values():
        names = some_names(name for other in others for name in other.names if name not in first.names)
        similar = f" There are similar notices for {names or f'{len(others):,} more'}." if others else ""
        lines.append(f"{first}{similar}")
    return lines


def _register(lake: Lake) -> dict[str, dict]:
    try:
        return merge_registers(lake.snapshot(REGISTER).by_file())
    except DamagedFileError:  # The next run reads it again.
        return {}


def _about_exchange(lake: Lake) -> Iterator[Notice]:
    for about, failed in (("source", failed_sources(lake)), ("delivery", failed_deliveries(lake))):
        for name, error in failed.items():
            yield Notice(about, (name,), f"This {about} failed: {' '.join(error.split())}")


def _about_damage(lake: Lake) -> Iterator[Notice]:
    if count := len(lake.storage.files(DAMAGED)):
        text = f"It holds {counted(count, 'file')}, damaged or named by no manifest. Delete it if you miss nothing."
        yield Notice("lake", (f"{DAMAGED}/",), text)


def _about_misplaced(lake: Lake) -> Iterator[Notice]:
    """Settings and a register that lie in the lake's own folder, where they are not looked for."""
    for name in lake.storage.names():
        if _REGISTER_NAME.fullmatch(name):
            yield Notice("register", (name,), f"It is not read, as it lies outside {INBOX}/. Move it there.")
        elif ".toml" in name.lower() and not lake.storage.exists(SETTINGS_FILE):
            yield Notice("settings", (name,), f"It is not read. The settings must be called {SETTINGS_FILE}.")


def _about_patterns(settings: Settings, paths: set[str]) -> Iterator[Notice]:
    names = sorted(path.removeprefix(INBOX + "/") for path in paths)
    for table in settings.files:
        if names and not any(table.matches(name) for name in names):
            folders = {name.rpartition("/")[0] for name in names} - {""}
            hint = did_you_mean(table.pattern.removeprefix(INBOX + "/"), [*names, *sorted(folders)])
            text = f'[[files]] with pattern = "{table.pattern}" has no effect, as it matches no file.{hint}'
            yield Notice("settings", (SETTINGS_FILE,), text)


def _about_weather(lake: Lake) -> Iterator[Notice]:
    for row in lake.read_arrow(EXPECTATIONS).to_pylist():
        if row["suite"] == "weather" and not row["passed"] and row["failure"]:  # The first release stored no failure.
            yield Notice("site", tuple(row["failed_ids"]), f"{row['failure']} {row['remedy']}")


def _about_files(files: pd.DataFrame, about: str) -> Iterator[Notice]:
    told = files[["path", "assumptions"]].explode("assumptions")
    for text, paths in told.groupby("assumptions", sort=False).path:
        yield Notice(about, tuple(paths), str(text))
