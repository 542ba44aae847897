"""`loadkin.forecast`, `loadkin.backtest` and `loadkin.check`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import pandas as pd

from loadkin.api.arguments import date_from, issue_time_from, methods_from, settings_from, whole_number
from loadkin.api.preparing import cleaned, validated
from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.errors import ArgumentError
from loadkin.evaluation.scoring import METRIC_COLUMNS, metrics_by_series
from loadkin.features.dataset import Dataset
from loadkin.forecasting.backtest import Backtest, replay
from loadkin.forecasting.cold_start import train_models, with_donors
from loadkin.forecasting.outcome import first_hours, nothing_to_forecast, report_serving
from loadkin.forecasting.predicting import forecast_at, recent_history
from loadkin.schemas.serving import FORECAST_METRICS, LATEST_FORECASTS
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings
from loadkin.settings.section import suggest
from loadkin.text import some_names
from loadkin.times import HOUR, MAX_BACKTEST_DAYS, default_issue_time

log = logging.getLogger(__name__)

_DETAILS = "loadkin.check says what each meter lacks."


@dataclass(frozen=True)
class BacktestResult:
    """What `loadkin.backtest` gives."""

    forecasts: pd.DataFrame
    """Every forecast that was issued, with the columns of `loadkin.forecast`."""
    scores: pd.DataFrame
    """A row for each series and `requested_method`: `mae_kwh`, `pinball_kwh`, `coverage90_pct`, `skill_pct`, ..."""
    verdicts: pd.DataFrame
    """As `loadkin.check` gives them, at the first issue time."""


def forecast(
    readings: pd.DataFrame | pd.Series,
    *,
    weather: pd.DataFrame | pd.Series | None = None,
    meters: pd.DataFrame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    as_of: str | datetime | None = None,
    horizon_hours: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Forecasts the hourly load of every meter, as seven quantiles.

    It cleans, checks, trains and forecasts as a lake's first run does, and stores nothing. Pass all your meters at
    once: new ones learn from those like them. A meter that is left out, or that its method could not serve, is named
    in a logged warning.

    >>> forecast = loadkin.forecast(readings, timezone="Europe/London")

    Args:
        readings: Energy in kWh for each interval of an hour or less, stamped at its start. Either the columns
            `meter_id, timestamp, kwh`, as `loadkin.read` gives them; or `unique_id, ds, y`; or a time index and a
            column a meter; or one Series. Stamps may be text.
        weather: `timestamp, air_temperature_c`, with `site_id` if there are several sites, and `issued_at` for a
            weather forecast. Observations of the hours ahead stand in for one, which flatters a look at the past.
        meters: The register: `meter_id`, and any of `site_id, timezone, country, subdivision, latitude, longitude`.
        timezone: The clock of meters that have none in `meters`, and of stamps with no offset. By default, the zone
            of the stamps or the one that `loadkin.read` was given.
        country: An ISO code such as "GB", for the holidays of meters that have none in `meters`.
        as_of: The issue time, rounded down to the hour. No later reading is used. With no offset it is on the
            meters' clock. By default it is now, or the end of the readings if they are over 14 days old.
        horizon_hours: From 1 to 168. The default is 48.
        method: "auto", the default; "profile", "last-week", "lightgbm", or another name in the manual.
        seed: The same inputs and seed give the same forecast. The default is 0.
        settings: Any other keys of loadkin.toml, as a dict, such as `{"quality": {"fill_hours": 6}}`.

    Returns:
        A row for each meter, carrier and hour: `meter_id, carrier, issued_at, interval_start, method`, and the
        quantiles `q05, q10, q25, q50, q75, q90, q95` in kWh. Times are UTC.

    Raises:
        LoadkinError: An argument cannot be used, or no meter has a day of recent readings.
    """
    own = settings_from(
        settings, timezone=timezone, country=country, seed=seed, horizon_hours=horizon_hours, method=method
    )
    dataset, verdicts = _prepared(readings, weather, meters, own, as_of)
    left_out = verdicts[verdicts.verdict == "not_forecastable"]
    time, served = dataset.issue_time, pd.DataFrame()
    if len(left_out) < len(verdicts):  # Else nothing is worth training.
        requested = {meter_id: method or own.method_of(meter_id) for meter_id in dataset.meters.meter_id}
        dataset, donors = with_donors(dataset, own, InProcess())
        models, _ = train_models(dataset, requested, donors, own, InProcess())
        served = forecast_at(time, recent_history(dataset, models, time), models, requested, donors, own)
    if served.empty:
        raise nothing_to_forecast(dataset.meters, [time], "as_of", _DETAILS)
    report_serving(first_hours(served), dataset.horizon_hours)
    for reason, rows in left_out.groupby(left_out.reasons.str[0]):
        log.warning("No forecast for %s: %s", some_names(rows.meter_id), reason)
    return LATEST_FORECASTS.conform(served).to_pandas()


def check(
    readings: pd.DataFrame | pd.Series,
    *,
    weather: pd.DataFrame | pd.Series | None = None,
    meters: pd.DataFrame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    as_of: str | datetime | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The verdict on each series' recent readings, which `loadkin.forecast` goes by. It takes the same arguments.

    >>> loadkin.check(readings, timezone="Europe/London")[["meter_id", "verdict", "reasons"]]

    Returns:
        A row a series. `verdict` is "fine", "warning", "not_fit_to_donate" (forecast, but not learnt from) or
        "not_forecastable", and `reasons` says why. `warnings` lists what had to be assumed about the meter. The other
        columns, such as `completeness_pct` and `spikes`, are those of a lake's `meter_profiles`.
    """
    return _prepared(readings, weather, meters, settings_from(settings, timezone=timezone, country=country), as_of)[1]


def backtest(
    readings: pd.DataFrame | pd.Series,
    *,
    start: str | date,
    days: int,
    weather: pd.DataFrame | pd.Series | None = None,
    meters: pd.DataFrame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    horizon_hours: int | None = None,
    method: str | Sequence[str] | None = None,
    meter_ids: str | Iterable[str] | None = None,
    history_days: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> BacktestResult:
    """Forecasts past days as they would have been forecast then, and scores the forecasts.

    Models are trained once, on the readings before `start`. Each meter is then forecast from its local midnight on
    each of the days, from the readings before that midnight. Arguments not listed are those of `loadkin.forecast`.

    >>> result = loadkin.backtest(readings, start="2025-03-03", days=7, horizon_hours=24, method=["auto", "profile"])
    >>> result.scores.groupby("requested_method").skill_pct.median()

    Args:
        start: The first day, such as "2025-03-03".
        days: On how many days a forecast is issued.
        method: One method, or several to compare.
        meter_ids: Forecasts only these meters. The others are still learnt from.
        history_days: Hides those meters' readings but for so many days before `start`, as if the meters were new.

    Returns:
        `.forecasts`, `.scores` with a row for each series and method, and `.verdicts`.
    """
    own = settings_from(settings, timezone=timezone, country=country, seed=seed, horizon_hours=horizon_hours)
    methods = methods_from(method)
    hidden = None if history_days is None else whole_number(history_days, "history_days", MAX_BACKTEST_DAYS)
    plan = Backtest(date_from(start, "start"), whole_number(days, "days", MAX_BACKTEST_DAYS), history_days=hidden)
    sources = Sources.of(readings, weather, meters, own, pd.Timestamp.now("UTC"))
    sources.log_warnings()
    plan = replace(plan, meters=_known_ids(meter_ids, sources.meters))
    sources = replace(sources, meters=plan.hide_history(sources.meters))
    issues, chosen = plan.issues(sources.meters), sources.meters[plan.chosen(sources.meters)]
    dataset = cleaned(sources, own, min(issues), max(issues) + own.forecast.horizon_hours * HOUR)
    dataset, verdicts = validated(dataset, sources, own)
    (dataset, donors), forecasts, scored = with_donors(dataset, own, InProcess()), [], []
    for name in methods:
        requested = {meter_id: name or own.method_of(meter_id) for meter_id in chosen.meter_id}
        models, _ = train_models(dataset, requested, donors, own, InProcess())
        replayed = list(replay(dataset, issues, models, requested, donors, own))
        if not replayed:
            raise nothing_to_forecast(chosen, issues, "start", _DETAILS)
        forecasts.append(pd.concat(rows for rows, _ in replayed))
        scored += [hours[METRIC_COLUMNS] for _, hours in replayed]
        report_serving(first_hours(forecasts[-1]), dataset.horizon_hours, set(chosen.meter_id))
    issued = pd.concat(forecasts).sort_values(["requested_method", *SERIES, "issued_at", "interval_start"])
    scores = FORECAST_METRICS.conform(metrics_by_series(pd.concat(scored))).to_pandas()
    if scores.empty:
        log.warning("No forecast hour has a reading to be scored against. Give an earlier start.")
    return BacktestResult(LATEST_FORECASTS.conform(issued).to_pandas(), scores, verdicts)


def _prepared(
    readings: Any, weather: Any, meters: Any, settings: Settings, as_of: str | datetime | None
) -> tuple[Dataset, pd.DataFrame]:
    now = pd.Timestamp.now("UTC")
    sources = Sources.of(readings, weather, meters, settings, now)
    sources.log_warnings()
    if as_of is None:
        time = default_issue_time(sources.meters, now)
    else:
        time = issue_time_from(as_of, set(sources.meters.timezone))
    return validated(cleaned(sources, settings, time, time), sources, settings)


def _known_ids(meter_ids: str | Iterable[str] | None, meters: pd.DataFrame) -> tuple[str, ...]:
    if meter_ids is None:
        return ()
    named = (meter_ids,) if isinstance(meter_ids, str) else tuple(map(str, meter_ids))
    if not named:
        raise ArgumentError("meter_ids: it is empty. Name some meters, or leave it out for all.")
    known = sorted(set(meters.meter_id))
    for meter_id in sorted(set(named).difference(known)):
        raise ArgumentError(f'meter_ids: there are no readings of "{meter_id}". {suggest(meter_id, known)[:200]}')
    return named
