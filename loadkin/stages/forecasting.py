"""Issues the forecast of a run, keeps it, and publishes it as the latest."""

import contextlib

import pandas as pd

from loadkin.code_version import code_version
from loadkin.errors import DamagedFileError
from loadkin.evaluation.calibration import RECENT_DAYS
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.outcome import first_steps, nothing_to_forecast, report_serving
from loadkin.forecasting.predicting import CALIBRATION_COLUMNS, Model, forecast_at, recent_history
from loadkin.forecasting.selection import keys_of
from loadkin.lake.adapted_models import read_adapted
from loadkin.lake.issued import IssueKey, recent_keys, revisions
from loadkin.lake.lake import Lake
from loadkin.lake.published import checksums_of, is_published, latest_files
from loadkin.lake.shared_models import Versions
from loadkin.methods.registry import FALLBACK, REFERENCE, get_method, method_version
from loadkin.run import Run
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS, ADAPTED_WEIGHTS, FORECASTS, MODEL_WEIGHTS, SCORED_HOURS
from loadkin.schemas.similarity import DONORS, WEATHER_RESPONSES
from loadkin.schemas.source import METERS
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.events import known_events
from loadkin.stages.tuned import tuned_run
from loadkin.times import HOUR

_READ = (
    METERS,
    CLEAN_LOAD,
    CLEAN_WEATHER,
    METER_PROFILES,
    DONORS,
    WEATHER_RESPONSES,
    CALENDAR,
    EVENT_EFFECTS,
    ADAPTATIONS,
    ADAPTED_WEIGHTS,
    SCORED_HOURS,
)
_MAX_CALIBRATION_ROWS = 2_000_000  # Far more than a dozen factors need, and about 0.3 GB.


def issue_forecasts(run: Run) -> None:
    run = tuned_run(run)
    lake, made_from = run.lake, _made_from(run)
    manifest = lake.manifest(FORECASTS)
    if manifest.fingerprint == made_from and is_published(lake, manifest.metadata["published"]):
        with contextlib.suppress(DamagedFileError):  # Now is the only time at which it can be made again.
            lake.read_bytes(FORECASTS, manifest.metadata["latest"])
            return
    forecast = _forecast(run)
    earlier = _issued_at(lake, run.issue_time)
    parts = dict(lake.manifest(FORECASTS).parts)
    key = max((key for key in earlier if IssueKey.parse(key).is_live != lake.is_aside), default="")
    if key and earlier[key].drop(columns="revision").equals(forecast.drop(columns="revision")):
        forecast = earlier[key]
    else:
        forecast = forecast.assign(revision=revisions(forecast, list(earlier.values()), lake.is_aside))
        number = IssueKey.parse(max(earlier)).number + 1 if earlier else 0
        key = str(IssueKey.counted(run.issue_time, number, run.horizon_hours, lake.is_aside))
        parts[key] = lake.stage(FORECASTS, forecast)
    files = latest_files(FORECASTS, FORECASTS.conform(forecast))
    metadata = report_serving(first_steps(forecast), run.horizon_hours)
    metadata |= {"latest": key, "published": checksums_of(files), "aside": lake.is_aside}
    metadata["current"] = run.issue_time == run.now.floor("h")
    lake.commit(FORECASTS, parts, fingerprint=made_from, data_end=run.issue_time, metadata=metadata)
    for path, content in files.items():
        lake.publish(path, content)


def _forecast(run: Run) -> pd.DataFrame:
    lake, time, versions = run.lake, run.issue_time, Versions.read(run.lake)
    models = {name: _stored_model(lake, versions, name, time) for name in sorted(set(run.requested.values()))}
    history = recent_history(dataset_for_methods(run), models, time, run.settings.forecast.step_minutes)
    keys = recent_keys(lake.manifest(SCORED_HOURS), time, RECENT_DAYS, _MAX_CALIBRATION_ROWS)
    scored = lake.read(SCORED_HOURS, keys, columns=CALIBRATION_COLUMNS)
    scored = scored.assign(known_at=scored.interval_start + HOUR)
    forecast = forecast_at(
        time, history, models, run.requested, lake.read(DONORS), known_events(run), run.settings, scored
    )
    if forecast.empty:
        raise nothing_to_forecast(run.meters, [time], "--as-of", "The quality report says what each meter lacks.")
    return forecast


def _stored_model(lake: Lake, versions: Versions, name: str, issue_time: pd.Timestamp) -> Model:
    method, record = get_method(name), versions.usable(name, issue_time)
    if record is None:
        last = versions.of(name)[-1:]
        return Model.untrained(method, last[0].note if last and last[0].status == "failed" else None)
    rows = lake.read(ADAPTATIONS)
    rows = rows[(rows.shared_version == record.version) & (rows.data_end <= issue_time)]
    adapted, failures = read_adapted(lake, rows), rows.dropna(subset="error")
    return Model(
        method,
        versions.weights(record),
        record.version,
        adapted=adapted,
        adapted_versions={key: own for key, own in zip(keys_of(rows), rows.version, strict=True) if key in adapted},
        adapting_errors=dict(zip(keys_of(failures), failures.error, strict=True)),
    )


def _issued_at(lake: Lake, time: pd.Timestamp) -> dict[str, pd.DataFrame]:
    """The forecasts that were made for this issue time before, by key."""
    keys = [key for key in lake.manifest(FORECASTS).keys(time, time) if IssueKey.parse(key).time == time]
    try:
        return {key: lake.read(FORECASTS, [key]) for key in keys}
    except DamagedFileError:
        if not lake.set_aside_damage(FORECASTS):
            raise
        return _issued_at(lake, time)


def _made_from(run: Run) -> str:
    methods = sorted({*run.requested.values(), FALLBACK, REFERENCE})
    return fingerprint(
        (run.issue_time, run.requested, run.lake.is_aside),
        [run.lake.manifest(table).content() for table in _READ],
        run.lake.manifest(MODEL_WEIGHTS).fingerprint,
        (run.horizon_hours, run.settings.forecast.step_minutes, run.settings.seed, run.settings.methods),
        (code_version(__name__), [method_version(name) for name in methods]),
    )
