"""`loadkin.forecast_long_term`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import pandas as pd

from loadkin.api.arguments import date_from, issue_time_from, names_from, settings_from, whole_number
from loadkin.api.frames import Frame, Frames
from loadkin.api.issuing import log_events, log_quality_warnings
from loadkin.api.sources import Sources
from loadkin.compute.workers import InProcess
from loadkin.errors import ArgumentError, NothingToForecastError, SettingsError
from loadkin.evaluation.further_quantiles import further_names
from loadkin.forecasting.selection import require_meters
from loadkin.forecasting.steps import long_term_forecast, prepare
from loadkin.longterm.months import VALUES, Span
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import GROUP
from loadkin.text import some_names
from loadkin.times import DAY, MAX_MONTHS, local_midnight

log = logging.getLogger(__name__)

_LATEST_START_DAYS = 400  # After the issue time. It admits any day of next year's tender.


@dataclass(frozen=True)
class LongTermResult:
    """What `loadkin.forecast_long_term` gives."""

    hours: Frame
    """A row for each series and hour: `meter_id, carrier, interval_start, mean`, the quantiles and `basis`."""
    periods: Frame
    """For each meter and group, the `energy_kwh` and the `peak_kw` of each `month` and of the `whole` span."""
    groups: Frame
    """As `hours`, for each group. The whole portfolio has "all" for its `group_by` and `group`."""


def forecast_long_term(
    readings: Frame | None = None,
    *,
    bills: Frame | None = None,
    weather: Frame | None = None,
    meters: Frame | None = None,
    calendar: Frame | None = None,
    covariates: Frame | None = None,
    meter_ids: str | Iterable[str] | None = None,
    group_by: str | Sequence[str] | None = None,
    start: str | date | None = None,
    months: int = 12,
    quantiles: Sequence[float] | None = None,
    timezone: str | None = None,
    country: str | None = None,
    subdivision: str | None = None,
    as_of: str | datetime | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> LongTermResult:
    """Forecasts up to 24 months, from readings, from bills, or from the register's `annual_kwh` alone.

    What a meter's own data do not show comes from the meters most like it. The forecast is run over each past year of
    the weather that is given. Where the span's own weather is given, that is used, so a span in the past gives a
    weather-adjusted baseline. Arguments not listed are those of `loadkin.forecast`.

    >>> result = loadkin.forecast_long_term(readings, bills=bills, weather=weather, start="2025-04-01", months=12)
    >>> result.periods.query("period == 'whole' and quantity == 'energy_kwh'")

    Args:
        meter_ids: Forecasts only these meters, and the groups then add up only these. The others are still learnt from.
        group_by: As for `loadkin.forecast_totals`.
        start: The first local day. By default it is the first of the month after the issue time.
        months: From 1 to 24. From a `start` on the 15th, each month runs to the 14th of the next.
        as_of: No later reading or bill is used. By default it is as for `loadkin.forecast`, or `start` if earlier.

    Returns:
        `.hours`, `.periods` and `.groups`. In `.periods`, `basis` says what a meter's forecast rests on, `profile`
        whether its shape is its donors' or a generic one, and `weather_years` how many years it was run over.
    """
    place = {"timezone": timezone, "country": country, "subdivision": subdivision}
    chosen = settings_from(settings, seed=seed, group_by=names_from(group_by), quantiles=quantiles, **place)
    months, now = whole_number(months, "months", MAX_MONTHS), pd.Timestamp.now("UTC")
    frames = Frames.of(readings, weather, meters, calendar, covariates, bills)
    sources = Sources.of(frames, chosen, now)
    sources.log_warnings()
    named = _named(meter_ids, sources.series)
    zones = set(sources.series.timezone[sources.series.meter_id.isin(named)])
    time = sources.bills.default_issue_time(sources.meters, now) if as_of is None else issue_time_from(as_of, zones)
    span = Span.after(time, zones, months) if start is None else Span(date_from(start, "start"), months)
    first_hour = min(local_midnight(span.start, zone) for zone in zones)
    if as_of is not None and first_hour < time:
        raise ArgumentError("start: it lies before as_of.\nGive a later start, or leave as_of out.")
    if first_hour - time > _LATEST_START_DAYS * DAY:
        raise ArgumentError(
            f"start: it lies more than {_LATEST_START_DAYS} days after the issue time, {time:%Y-%m-%d}.\n"
            "Give an earlier start, or newer readings."
        )
    time = min(time, first_hour)
    late = sources.bills.rows.drop(sources.bills.known_at(time).rows.index)
    if as_of is None and time < first_hour and len(late := late[(late.end >= time.date()) & (late.end < span.start)]):
        log.warning(
            "bills: those of %s that end after the issue time, %s, are not used. To use them, give a later as_of.",
            some_names(late.meter_id),
            f"{time:%Y-%m-%d}",
        )
    prepared = prepare(sources.inputs(), time, time, InProcess())
    log_quality_warnings(prepared)
    forecast, events = long_term_forecast(prepared, named, span, sources.settings, InProcess())
    log_events(events)
    if forecast.periods.empty:
        raise NothingToForecastError(
            f"Nothing can be forecast at {time:%Y-%m-%d %H:%M} UTC: no meter has readings of the two months before, "
            "bills of the year before, or an annual_kwh.\nAdd some, or give another start or as_of."
        )
    for note in forecast.notes:
        log.warning("%s", note)
    further = further_names(forecast.periods)
    hours = forecast.hours[[*SERIES, "interval_start", *VALUES, "basis", *further]]
    groups = forecast.group_hours[[*GROUP, "interval_start", *VALUES, "meters", "missing_meters", *further]]
    return LongTermResult(*map(frames.same_kind, (hours, forecast.periods, groups)))


def _named(meter_ids: str | Iterable[str] | None, series: pd.DataFrame) -> list[str]:
    if (named := names_from(meter_ids)) == ():
        raise ArgumentError("meter_ids: it is empty. Name some meters, or leave it out for all.")
    try:
        require_meters(named or (), series, "meter_ids")
    except SettingsError as error:
        raise ArgumentError(str(error)) from None
    return list(named or series.meter_id)
