"""The state of a lake at a glance. It only reads, so it can be asked while a run is going."""

import json
from dataclasses import asdict
from datetime import datetime
from typing import Any

import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.lake.shared_models import Versions
from loadkin.quality.notices import Notice
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS, FORECAST_METRICS, FORECASTS
from loadkin.schemas.source import FILES, METERS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.stages.ingest.inbox import waiting_files
from loadkin.stages.notices import lake_notices, notice_lines
from loadkin.text import counted

_LINES_IN_A_LIST = 10
_NOTICE_LINES = 30


def lake_status(lake: Lake, settings: Settings, now: datetime) -> dict[str, Any]:
    """JSON values only. docs/commands.md describes the keys."""
    files, meters = lake.read(FILES), lake.read(METERS, columns=[*SERIES, "last_reading_end"])
    profiles = meters.merge(lake.read(METER_PROFILES, columns=[*SERIES, "stale", "verdict", "reasons"]), on=SERIES)
    stale = profiles.stale.eq(True)
    adaptations = lake.read(ADAPTATIONS, columns=[*SERIES, "method", "error"])
    scores = lake.read(FORECAST_METRICS, columns=[*SERIES, "drift_ratio"])
    waiting = [file.path for file in waiting_files(lake, settings)]
    return {
        "lake": lake.location(),
        "series": len(meters),
        "newest_reading_end": _iso(meters.last_reading_end.max()) if len(meters) else None,
        "forecast": _forecast(lake, now),
        "models": _models(lake, adaptations),
        "waiting": waiting,
        "refused": _records(files[files.status == "refused"], "path", "reason"),
        "stale": _records(profiles[stale], *SERIES, "last_reading_end"),
        "not_forecastable": _records(profiles[~stale & (profiles.verdict == "not_forecastable")], *SERIES, "reasons"),
        "not_adapted": _records(adaptations.dropna(subset="error"), *SERIES, "error"),
        "drifting": _records(scores[scores.drift_ratio > settings.training.drift_ratio], *SERIES, "drift_ratio"),
        "notices": [
            asdict(notice) | {"names": list(notice.names)} for notice in lake_notices(lake, settings, now, waiting)
        ],
    }


def status_text(status: dict[str, Any]) -> str:
    newest, forecast = status["newest_reading_end"], status["forecast"]
    failed = forecast["failed_methods"] if forecast else {}
    lines = [*(f"Failed    {failure_text(*failure)}" for failure in failed.items()), f"Lake      {status['lake']}"]
    lines += [f"Readings  {status['series']:,} series, up to {_time(newest)}" if newest else "Readings  none yet"]
    if forecast:
        served = ", ".join(f"{count:,} by {method}" for method, count in forecast["methods"].items())
        lines += [f"Forecast  issued for {_time(forecast['issued_at'])}: {served}"]
        lines += [f"          {count:,} fell back from {cause}" for cause, count in forecast["fallbacks"].items()]
        lines += [
            "Trial     It is from a trial run, and is never scored. The next ordinary run replaces it."
        ] * forecast["aside"]
    else:
        lines += ["Forecast  none yet; `loadkin run` makes one"]
    for model in status["models"]:
        lines += [_model_line(model)]
        if setback := model["last_failure"]:
            lines += [f"          {setback['version']} did not take over ({setback['status']}): {setback['note']}"]
    lists = {
        "Waiting": status["waiting"],
        "Refused": [file["reason"].replace("\n", "\n    ") for file in status["refused"]],
        "Stale": [f"{_name(row)}: readings end {_time(row['last_reading_end'])}" for row in status["stale"]],
        "Not forecastable": [f"{_name(row)}: {' '.join(row['reasons'])}" for row in status["not_forecastable"]],
        "Not adapted": [f"{_name(row)}: {row['error']}" for row in status["not_adapted"]],
        "Drifting": [f"{_name(row)}: {row['drift_ratio']:.1f} times its usual error" for row in status["drifting"]],
    }
    for heading, items in lists.items():
        if items:
            lines += ["", f"{heading} ({len(items):,})", *(f"  {item}" for item in items[:_LINES_IN_A_LIST])]
        if len(items) > _LINES_IN_A_LIST:
            lines += [f"  and {len(items) - _LINES_IN_A_LIST:,} more; --json lists them all"]
    if not any(lists.values()):
        lines += ["", "Nothing is waiting, refused or stale."]
    return "\n".join([*lines, *_notices([Notice(**notice) for notice in status["notices"]])])


def failure_text(method: str, cause: str) -> str:
    return f"{method} served none of its meters, so profile did: {cause}"


def _notices(notices: list[Notice]) -> list[str]:
    """Each in full, unless there are too many to read."""
    told = [str(notice) for notice in notices] if len(notices) <= _NOTICE_LINES else notice_lines(notices)
    lines = ["", f"Notices ({len(notices):,})", *(f"  {line}" for line in told[:_NOTICE_LINES])] if notices else []
    return [*lines, "  --json lists them all"] if len(notices) > _NOTICE_LINES else lines


def _forecast(lake: Lake, now: datetime) -> dict[str, Any] | None:
    manifest = lake.manifest(FORECASTS)
    if manifest.data_end is None:
        return None
    age_hours = round((now - manifest.data_end).total_seconds() / 3600, 1)
    served = {name: manifest.metadata[name] for name in ("series", "methods", "fallbacks")}
    served |= {name: manifest.metadata.get(name, unset) for name, unset in (("failed_methods", {}), ("aside", False))}
    return {"issued_at": _iso(manifest.data_end), "age_hours": age_hours, **served}


def _models(lake: Lake, adaptations: pd.DataFrame) -> list[dict[str, Any]]:
    """One for each method that has been used."""
    versions, models = Versions.read(lake), []
    for method in sorted({record.method for record in versions.records}):
        serving, last = versions.serving(method), versions.of(method)[-1]
        failed = last.status in ("rejected", "failed")
        models.append(
            {
                "method": method,
                "version": serving.version if serving else None,
                "trained_at": _iso(serving.trained_at) if serving else None,
                "data_end": _iso(serving.data_end) if serving else None,
                "adapted": int(((adaptations.method == method) & adaptations.error.isna()).sum()),
                "last_failure": last.model_dump(include={"version", "status", "note"}) if failed else None,
            }
        )
    return models


def _model_line(model: dict[str, Any]) -> str:
    if model["version"] is None:
        return f"Model     {model['method']} has none"
    trained = f"trained {_time(model['trained_at'])} on readings up to {_time(model['data_end'])}"
    adapted = f", adapted to {counted(model['adapted'], 'series')}" if model["adapted"] else ""
    return f"Model     {model['version']}, {trained}{adapted}"


def _records(rows: pd.DataFrame, *columns: str) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = json.loads(
        rows[list(columns)].to_json(orient="records", date_format="iso", date_unit="s")
    )
    return records


def _iso(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def _time(iso: str) -> str:
    return f"{iso[:10]} {iso[11:16]} UTC"


def _name(row: dict[str, Any]) -> str:
    return f"{row['meter_id']} ({row['carrier']})"
