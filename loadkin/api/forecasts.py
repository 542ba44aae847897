"""`loadkin.forecast`, `loadkin.forecast_totals`, `loadkin.check` and `loadkin.anomalies`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import pandas as pd

from loadkin.api.arguments import method_from, names_from, settings_from
from loadkin.api.frames import Frame, Frames
from loadkin.api.issuing import Issue, verdicts_of
from loadkin.evaluation.public_columns import public_frame
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.forecasting.from_bills import FromBills
from loadkin.forecasting.predicting import issue_forecast, read_history, rows_of
from loadkin.forecasting.selection import context_days, last_days
from loadkin.forecasting.steps import MethodChoice, requested_methods
from loadkin.methods.protocol import Method
from loadkin.schemas.quality import ANOMALIES
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.totals.periods import day_in

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TotalsResult:
    """What `loadkin.forecast_totals` gives."""

    forecasts: Frame
    """The meters' forecasts as `loadkin.forecast` gives them."""
    groups: Frame
    """A row for each group, carrier and interval. The whole portfolio has "all" for its `group_by` and `group`."""
    daily: Frame
    """For each meter and group, the `energy_kwh` and the `peak_kw` of each whole local day."""


def forecast(
    readings: Frame | None = None,
    *,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    bills: Frame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    as_of: str | datetime | None = None,
    horizon_hours: int | None = None,
    step_minutes: int | None = None,
    quantiles: Sequence[float] | None = None,
    day: str | date | None = None,
    method: str | Method | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Frame:
    """Forecasts the load of every meter, as seven quantiles and a mean.

    It cleans, checks, trains and forecasts as a lake's first run does, and stores nothing. Pass all your meters at
    once: new ones learn from those like them. A meter that is left out, or that its method could not serve, is named
    in a logged warning. To train once and forecast many times, use `loadkin.fit`.

    Frames may be of pandas, Polars or Arrow, and the result is of the same kind as `readings`.

    >>> forecast = loadkin.forecast(readings, timezone="Europe/London")

    Args:
        readings: Energy in kWh for each interval of an hour or less, stamped at its start. Either the columns
            `meter_id, timestamp, kwh`, as `loadkin.read` gives them; or `unique_id, ds, y`; or a time index and a
            column a meter; or one Series. Stamps may be text.
        weather: `timestamp, air_temperature_c`, with `site_id` if there are several sites, and `issued_at` for a
            weather forecast. Observations of the hours ahead stand in for one, which flatters a look at the past.
        meters: The register: `meter_id`, and any of `site_id, timezone, country, subdivision, latitude, longitude`.
        calendar: Closures and events: `start, end, event`, and any column of `meters` to say whom each concerns.
            Where a column `exclude` is true, the readings of that period are not used.
        covariates: Inputs that are known ahead, such as a price or a plan, over the history and the horizon:
            `timestamp` and a numeric column for each. `meter_id`, `site_id` or any column of `meters` says whom a row
            concerns, and `issued_at` when it became known.
        bills: `meter_id, start, end, kwh`, with local dates and the end included. A meter that has no readings is
            forecast from these, or from an `annual_kwh` in `meters`, and its `method` says so. `readings` may be None.
        timezone: The clock of meters that have none in `meters`, and of stamps with no offset. By default, the zone
            of the stamps or the one that `loadkin.read` was given.
        country: An ISO code such as "GB", for the holidays of meters that have none in `meters`.
        subdivision: The state or region that goes with `country`, such as "SCT".
        as_of: The issue time, rounded down to the hour. No later reading is used. With no offset it is on the
            meters' clock. By default it is now, or the end of the readings if they are over 14 days old.
        horizon_hours: From 1 to 336. The default is 48.
        step_minutes: 15, 30 or 60, the default. A meter whose readings are coarser has its hours split evenly.
        quantiles: Further levels from 0.01 to 0.99. `[0.01, 0.975]` adds the columns `q01` and `q975`.
        day: "tomorrow", counted from the issue time, or a date. Gives that local day alone, with the columns `date`
            and `period`, and sets the horizon unless that is given.
        method: "auto", the default; "profile", "last-week", "lightgbm", another name in the manual, or an
            instance of your own `loadkin.Method`.
        seed: The same inputs and seed give the same forecast. The default is 0.
        settings: Any other keys of loadkin.toml, as a dict, such as `{"quality": {"fill_hours": 6}}`.

    Returns:
        A row for each meter, carrier and step: `meter_id, carrier, issued_at, interval_start, method`, the quantiles
        `q05, q10, q25, q50, q75, q90, q95`, `interval_minutes` and `mean`. Values are kWh, and times are UTC.

    Raises:
        LoadkinError: An argument cannot be used, or no meter has a day of recent readings.
    """
    place = {"timezone": timezone, "country": country, "subdivision": subdivision}
    asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
    chosen = settings_from(settings, seed=seed, **asked, **place)
    choice, frames = method_from(method), Frames.of(readings, weather, meters, calendar, covariates, bills)
    issue = Issue.of(frames, chosen, as_of, day)
    return frames.same_kind(issue.published(_fit_and_forecast(issue, choice)[0]))


def forecast_totals(
    readings: Frame | None = None,
    *,
    group_by: str | Sequence[str] | None = None,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    bills: Frame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    as_of: str | datetime | None = None,
    horizon_hours: int | None = None,
    step_minutes: int | None = None,
    quantiles: Sequence[float] | None = None,
    day: str | date | None = None,
    method: str | Method | None = None,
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
    from loadkin.totals.forecast import totals_of  # It needs SciPy, which `forecast` does without.

    place = {"timezone": timezone, "country": country, "subdivision": subdivision}
    asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
    chosen = settings_from(settings, seed=seed, group_by=names_from(group_by), **asked, **place)
    choice, frames = method_from(method), Frames.of(readings, weather, meters, calendar, covariates, bills)
    issue = Issue.of(frames, chosen, as_of, day)
    rows, history, from_bills = _fit_and_forecast(issue, choice)
    forecasts = issue.published(rows)
    recent = history and last_days(history, issue.time, RECENT_SPAN_DAYS)
    totals = totals_of(
        rows, from_bills.history_for_totals(recent, issue.prepared.dataset, issue.settings), issue.settings
    )
    for note in totals.notes:
        log.warning("%s", note)
    groups = public_frame(GROUP_FORECASTS, totals.groups, chosen.forecast.quantiles)
    daily = public_frame(DAILY_FORECASTS, totals.daily, chosen.forecast.quantiles)
    if issue.day is not None:
        days = {zone: day_in(zone, issue.day, issue.time) for zone in set(daily.timezone)}
        daily = daily[daily.date == daily.timezone.map(days)].reset_index(drop=True)
    return TotalsResult(*map(frames.same_kind, (forecasts, issue.of_the_day(groups), daily)))


def check(
    readings: Frame,
    *,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    as_of: str | datetime | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Frame:
    """The verdict on each series' recent readings, which `loadkin.forecast` goes by. It takes the same arguments.

    >>> loadkin.check(readings, timezone="Europe/London")[["meter_id", "verdict", "reasons"]]

    Returns:
        A row a series. `verdict` is "fine", "warning", "not_fit_to_donate" (forecast, but not learnt from) or
        "not_forecastable", and `reasons` says why. `warnings` lists what had to be assumed about the meter. The other
        columns, such as `completeness_pct` and `spikes`, are those of a lake's `meter_profiles`.
    """
    frames = Frames.of(readings, weather, meters, calendar, covariates=covariates)
    chosen = settings_from(settings, timezone=timezone, country=country, subdivision=subdivision)
    issue = Issue.of(frames, chosen, as_of)
    issue.log_covariates()
    return frames.same_kind(verdicts_of(issue.prepared))


def anomalies(
    readings: Frame,
    *,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    as_of: str | datetime | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Frame:
    """Lists the stretches of the last 28 days that are far from what was expected. It takes `check`'s arguments.

    >>> loadkin.anomalies(readings, weather=weather, timezone="Europe/London")

    Returns:
        A row for each stretch: `meter_id, carrier, start, end, kind, expected_kwh, actual_kwh`; `used`, which says
        whether forecasts learn from it; `ongoing`; and a `description` in plain words.
    """
    frames = Frames.of(readings, weather, meters, calendar, covariates=covariates)
    chosen = settings_from(settings, timezone=timezone, country=country, subdivision=subdivision)
    rows = ANOMALIES.conform(Issue.of(frames, chosen, as_of).prepared.validation.anomalies)
    return frames.same_kind(rows.drop_columns(["low_kwh", "high_kwh"]).to_pandas())


def _fit_and_forecast(issue: Issue, choice: MethodChoice) -> tuple[pd.DataFrame, History | None, FromBills]:
    """Rows of `forecasts`, and the history and the bills that they were made from."""
    fitted, settings = issue.fit(choice), issue.settings
    days = context_days(model.method for model in fitted.models.values())
    history = read_history(fitted.dataset, days, issue.time, settings.forecast.step_minutes)
    requested = requested_methods(issue.sources.series.meter_id, choice, settings)
    donors, as_expected = fitted.donors.ranking.donors, issue.prepared.validation.as_expected
    issued = issue_forecast(
        issue.time, history, fitted.models, requested, donors, fitted.events.known, settings, as_expected=as_expected
    )
    return fitted.from_bills.completed(rows_of(issued), fitted.dataset, requested, settings), history, fitted.from_bills
