"""`loadkin.score`."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from loadkin.api.arguments import settings_from
from loadkin.api.frames import Frame, Frames, as_pandas, flat_frame, warn_of_ignored
from loadkin.api.sources import Sources
from loadkin.errors import ArgumentError
from loadkin.evaluation.distributions import mean_of
from loadkin.evaluation.scoring import Actuals, metrics_by_series, score_rows
from loadkin.events.known import KnownEvents
from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.forecasting.predicting import Model, issue_forecast, read_history, rows_of
from loadkin.methods.registry import REFERENCE, get_method
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, LAST_WEEK_NAMES
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.text import some_names
from loadkin.times import HOUR, MAX_HORIZON_HOURS, MINUTE

log = logging.getLogger(__name__)

_NAMES = {"unique_id": "meter_id", "ds": "interval_start", "timestamp": "interval_start", "method": "requested_method"}
_KEY = [*SERIES, "issued_at", "interval_start"]
_FROM_LOADKIN = {*FORECASTS.schema.names, "actual_kwh", "date", "period"}


def score(
    forecast: Frame,
    readings: Frame,
    *,
    meters: Frame | None = None,
    timezone: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Frame:
    """Scores anybody's forecasts against the readings, as `loadkin.backtest` scores its own.

    >>> scores = loadkin.score(forecast, readings)

    Args:
        forecast: `meter_id, interval_start` (or `unique_id, ds`), and kWh in `q50` or `mean`. With all of `q05, q10,
            q25, q50, q75, q90, q95` the intervals are scored too. It may have `carrier`, `issued_at`,
            `interval_minutes`, and `method` or `requested_method` to tell several forecasts apart.
        readings: As for `loadkin.forecast`. Include the weeks before the forecast, from which `last-week` is forecast
            for `skill_pct`. Without `issued_at`, that is issued at each series' first step.
        meters: The register, for the meters' clocks.
        timezone: The clock of stamps with no offset, in both frames.
        settings: Keys of loadkin.toml, as a dict. Those under `quality` decide which readings count.

    Returns:
        A row for each series and method, with the columns of a backtest's `.scores`. A score that the forecast's
        columns do not allow is null.
    """
    frames, chosen = Frames.of(readings, meters=meters), settings_from(settings, timezone=timezone)
    sources = Sources.of(frames, chosen, pd.Timestamp.now("UTC"))
    sources.log_warnings()
    rows = _forecast_rows(as_pandas(forecast), sources.meters)
    minutes = int(rows.interval_minutes.iloc[0])
    chosen, first = with_fields(chosen, "forecast", step_minutes=minutes), rows.issued_at.min()
    end = rows.interval_start.max().ceil("h") + 2 * HOUR  # On a half-hour clock, a reading may end after the last step.
    dataset = replace(sources, settings=chosen).cleaned(first, end)
    rows = rows.merge(_last_week(rows, dataset, chosen), "left", _KEY).fillna({"split_evenly": False})
    scored = score_rows(rows, Actuals.of(dataset, minutes).between(rows.interval_start.min().floor("h"), end))
    if scored.empty:
        raise ArgumentError(
            "forecast: none of its intervals has a reading to be scored against.\n"
            "Check that both frames have the same meters, clock and days, and that stamps mark interval starts."
        )
    if unscored := set(rows.meter_id) - set(scored.meter_id):
        log.warning("forecast: there are no readings to score %s against.", some_names(unscored))
    scores = FORECAST_METRICS.conform(metrics_by_series(scored)).to_pandas()
    scores.loc[scores.pinball_kwh.isna(), "coverage90_pct"] = np.nan
    return Frames.of(forecast).same_kind(scores)


def _forecast_rows(forecast: Any, meters: pd.DataFrame) -> pd.DataFrame:
    """Returns the forecast with the columns that scoring reads, and times in UTC."""
    rows = flat_frame(forecast, "forecast", _NAMES)
    if "meter_id" not in rows and meters.meter_id.nunique() == 1:
        rows["meter_id"] = meters.meter_id.iloc[0]
    if not ({"meter_id", "interval_start"} <= set(rows) and {"q50", "mean"} & set(rows)):
        raise ArgumentError(
            f"forecast: it has only the columns {some_names(map(str, rows.columns))}.\n"
            "Give meter_id, interval_start, and the forecast in kWh as q50 or mean."
        )
    warn_of_ignored("forecast", set(rows) - _FROM_LOADKIN)
    rows = rows.assign(meter_id=rows.meter_id.convert_dtypes().astype(str))
    if "carrier" not in rows:
        sole_carriers = meters.drop_duplicates("meter_id", keep=False).set_index("meter_id").carrier
        rows["carrier"] = rows.meter_id.map(sole_carriers).fillna("electricity")
    rows = rows.assign(requested_method=rows.get("requested_method", "forecast"))
    rows = rows.astype({"carrier": str, "requested_method": str})
    zones = rows.meter_id.map(dict(zip(meters.meter_id, meters.timezone, strict=True))).fillna("UTC")
    rows["interval_start"] = _in_utc(rows.interval_start, zones)
    first_intervals = rows.groupby([*SERIES, "requested_method"]).interval_start.transform("min")
    rows["issued_at"] = (_in_utc(rows.issued_at, zones) if "issued_at" in rows else first_intervals).dt.floor("h")
    try:
        values = rows.reindex(columns=[*QUANTILE_NAMES, "mean"]).astype(float)
    except (ValueError, TypeError):
        raise ArgumentError("forecast: its quantiles and its mean must be numbers.") from None
    values["q50"] = values.q50.fillna(values["mean"])
    values["mean"] = values["mean"].fillna(pd.Series(mean_of(values[QUANTILE_NAMES].to_numpy()))).fillna(values.q50)
    rows = rows[[*_KEY, "requested_method"]].assign(interval_minutes=_step_minutes(rows), **values)
    if len(known := rows.dropna(subset=["q50", *_KEY])) < len(rows):
        log.warning("forecast: rows that lack a time or a value are not scored: %s.", f"{len(rows) - len(known):,}")
    if known.empty or known.duplicated([*_KEY, "requested_method"]).any():
        raise ArgumentError(
            "forecast: it must have one value for each interval.\nTell several apart by method or issued_at."
        )
    return known


def _in_utc(times: pd.Series, zones: pd.Series) -> pd.Series:
    """Stamps with no offset are on each meter's clock. One that the clock skips or shows twice becomes null."""
    try:
        zoned = pd.Timestamp(times.dropna().iloc[0]).tzinfo is not None
        parsed = pd.to_datetime(times, utc=zoned, format="ISO8601")
    except (ValueError, TypeError, IndexError):
        raise ArgumentError(f"forecast: its column {times.name} must hold times, or text in ISO 8601.") from None
    if not zoned:
        local = (
            zone_stamps.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            for zone, zone_stamps in parsed.groupby(zones)
        )
        parsed = pd.concat(zone_stamps.dt.tz_convert("UTC") for zone_stamps in local).sort_index()
    return parsed.dt.as_unit("us")


def _step_minutes(rows: pd.DataFrame) -> int:
    if "interval_minutes" in rows:
        lengths = set(rows.interval_minutes.fillna(60))
    else:
        gaps = rows.sort_values("interval_start").groupby(SERIES).interval_start.diff() / MINUTE
        lengths = {gaps[gaps > 0].min() if (gaps > 0).any() else 60}
    if len(lengths) > 1 or not lengths <= {15, 30, 60}:
        listed_lengths = " and ".join(f"{length:g}" for length in sorted(lengths))
        raise ArgumentError(
            f"forecast: its intervals are {listed_lengths} minutes long.\n"
            "Give intervals of 15, 30 or 60, and say which in interval_minutes."
        )
    return int(lengths.pop())


def _last_week(rows: pd.DataFrame, dataset: Dataset, settings: Settings) -> pd.DataFrame:
    """What `last-week` would have forecast at each of the issue times."""
    history = read_history(dataset, RECENT_SPAN_DAYS, rows.issued_at.max(), settings.forecast.step_minutes)
    models, events = {REFERENCE: Model(get_method(REFERENCE))}, KnownEvents(Schedule(), EVENT_EFFECTS.empty_frame())
    forecasts, no_donors = [FORECASTS.empty_frame()], DONORS.empty_frame()
    for time, issued in rows.groupby("issued_at"):
        hours = int(np.clip((issued.interval_start.max() - time) // HOUR + 1, 1, MAX_HORIZON_HOURS))
        requested = dict.fromkeys(issued.meter_id, REFERENCE)
        reaching = with_fields(settings, "forecast", horizon_hours=hours)
        forecasts.append(rows_of(issue_forecast(time, history, models, requested, no_donors, events, reaching)))
    return pd.concat(forecasts)[[*_KEY, "split_evenly", *LAST_WEEK_NAMES]]
