"""`loadkin.forecast`, `loadkin.forecast_totals` and `loadkin.check`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import pandas as pd

from loadkin.api.arguments import day_from, issue_time_from, names_from, settings_from
from loadkin.api.calendars import calendar_rows, learnt_events
from loadkin.api.preparing import cleaned, validated
from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.forecasting.cold_start import train_models, with_donors
from loadkin.forecasting.outcome import first_steps, nothing_to_forecast, report_serving
from loadkin.forecasting.predicting import forecast_at, recent_history
from loadkin.schemas.public import public_frame
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.text import some_names
from loadkin.times import HOUR, MAX_HORIZON_HOURS, default_issue_time
from loadkin.totals.days import day_span
from loadkin.totals.forecast import totals_of
from loadkin.totals.periods import WantedDay, day_in, periods_of

log = logging.getLogger(__name__)

DETAILS = "loadkin.check says what each meter lacks."


@dataclass(frozen=True)
class TotalsResult:
    """What `loadkin.forecast_totals` gives."""

    forecasts: pd.DataFrame
    """As `loadkin.forecast` gives them."""
    groups: pd.DataFrame
    """A row for each group, carrier and step. The whole portfolio has "all" for its `group_by` and `group`."""
    daily: pd.DataFrame
    """For each meter and group, the `energy_kwh` and the `peak_kw` of each whole local day."""


def forecast(
    readings: pd.DataFrame | pd.Series,
    *,
    weather: pd.DataFrame | pd.Series | None = None,
    meters: pd.DataFrame | None = None,
    calendar: pd.DataFrame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    as_of: str | datetime | None = None,
    horizon_hours: int | None = None,
    step_minutes: int | None = None,
    day: str | date | None = None,
    method: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Forecasts the load of every meter, as seven quantiles and a mean.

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
        calendar: Closures and events: `start, end, event`, and any column of `meters` to say whom each concerns.
        timezone: The clock of meters that have none in `meters`, and of stamps with no offset. By default, the zone
            of the stamps or the one that `loadkin.read` was given.
        country: An ISO code such as "GB", for the holidays of meters that have none in `meters`.
        as_of: The issue time, rounded down to the hour. No later reading is used. With no offset it is on the
            meters' clock. By default it is now, or the end of the readings if they are over 14 days old.
        horizon_hours: From 1 to 168. The default is 48.
        step_minutes: 15, 30 or 60, the default. A meter whose readings are coarser has its hours split evenly.
        day: "tomorrow", counted from the issue time, or a date. Gives that local day alone, with the columns `date`
            and `period`, and sets the horizon unless that is given.
        method: "auto", the default; "profile", "last-week", "lightgbm", or another name in the manual.
        seed: The same inputs and seed give the same forecast. The default is 0.
        settings: Any other keys of loadkin.toml, as a dict, such as `{"quality": {"fill_hours": 6}}`.

    Returns:
        A row for each meter, carrier and step: `meter_id, carrier, issued_at, interval_start, method`, the quantiles
        `q05, q10, q25, q50, q75, q90, q95`, `interval_minutes` and `mean`. Values are kWh, and times are UTC.

    Raises:
        LoadkinError: An argument cannot be used, or no meter has a day of recent readings.
    """
    own = settings_from(
        settings,
        timezone=timezone,
        country=country,
        seed=seed,
        horizon_hours=horizon_hours,
        step_minutes=step_minutes,
        method=method,
    )
    return _Issued.of(readings, weather, meters, calendar, own, as_of, day, method).forecasts()


def forecast_totals(
    readings: pd.DataFrame | pd.Series,
    *,
    group_by: str | Sequence[str] | None = None,
    weather: pd.DataFrame | pd.Series | None = None,
    meters: pd.DataFrame | None = None,
    calendar: pd.DataFrame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    as_of: str | datetime | None = None,
    horizon_hours: int | None = None,
    step_minutes: int | None = None,
    day: str | date | None = None,
    method: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> TotalsResult:
    """Forecasts the meters, their groups, and each day's energy and peak. Other arguments are as `loadkin.forecast`'s.

    >>> totals = loadkin.forecast_totals(readings, meters=register, group_by="tariff", step_minutes=30, day="tomorrow")
    >>> totals.groups[["group", "period", "mean"]]

    Args:
        group_by: Columns of `meters`. Each of their values gets a total, beside that of the whole portfolio. A column
            `limit_kw` there gives each day's `chance_over_limit`.

    Returns:
        `.forecasts`, `.groups` and `.daily`, with the columns of a lake's files in `forecasts/`.
    """
    asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "group_by": names_from(group_by)}
    own = settings_from(settings, timezone=timezone, country=country, seed=seed, method=method, **asked)
    issued = _Issued.of(readings, weather, meters, calendar, own, as_of, day, method)
    totals = totals_of(issued.rows, issued.history, own)
    for note in totals.notes:
        log.warning("%s", note)
    groups, daily = public_frame(GROUP_FORECASTS, totals.groups), public_frame(DAILY_FORECASTS, totals.daily)
    if issued.day is not None:
        days = {zone: day_in(zone, issued.day, issued.time) for zone in set(daily.timezone)}
        daily = daily[daily.date == daily.timezone.map(days)].reset_index(drop=True)
    return TotalsResult(issued.forecasts(), issued.of_the_day(groups), daily)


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


@dataclass(frozen=True)
class _Issued:
    rows: pd.DataFrame
    """Of `forecasts`."""
    history: History
    time: pd.Timestamp
    day: WantedDay | None

    @classmethod
    def of(
        cls,
        readings: Any,
        weather: Any,
        meters: Any,
        calendar: Any,
        settings: Settings,
        as_of: Any,
        day: Any,
        method: str | None,
    ) -> "_Issued":
        day, calendar = day_from(day), calendar_rows(calendar)
        dataset, verdicts = _prepared(readings, weather, meters, settings, as_of)
        time, left_out = dataset.issue_time, verdicts[verdicts.verdict == "not_forecastable"]
        if len(left_out) == len(verdicts):  # Nothing is worth training.
            raise nothing_to_forecast(dataset.meters, [time], "as_of", DETAILS)
        if day is not None and "horizon_hours" not in settings.forecast.model_fields_set:
            end = max(day_span(day_in(zone, day, time), zone)[1] for zone in set(dataset.meters.timezone))
            hours = min(max(-((time - end) // HOUR), dataset.horizon_hours), MAX_HORIZON_HOURS)
            settings, dataset = (
                with_fields(settings, "forecast", horizon_hours=hours),
                replace(dataset, horizon_hours=hours),
            )
        requested = {meter_id: method or settings.method_of(meter_id) for meter_id in dataset.meters.meter_id}
        dataset, donors = with_donors(dataset, settings, InProcess())
        models, _ = train_models(dataset, requested, donors, settings, InProcess())
        history = recent_history(dataset, models, time, settings.forecast.step_minutes)
        events = learnt_events(dataset, calendar, donors, settings)
        rows = forecast_at(time, history, models, requested, donors, events, settings)
        if history is None or rows.empty:
            raise nothing_to_forecast(dataset.meters, [time], "as_of", DETAILS)
        report_serving(first_steps(rows), dataset.horizon_hours)
        for reason, own in left_out.groupby(left_out.reasons.str[0]):
            log.warning("No forecast for %s: %s", some_names(own.meter_id), reason)
        return cls(rows, history, time, day)

    def forecasts(self) -> pd.DataFrame:
        rows = public_frame(FORECASTS, self.rows).merge(self.history.series[[*SERIES, "timezone"]])
        return self.of_the_day(rows).drop(columns="timezone")

    def of_the_day(self, rows: pd.DataFrame) -> pd.DataFrame:
        return (
            rows if self.day is None else periods_of(rows, self.day, self.time, ("day", "as_of")).reset_index(drop=True)
        )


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
