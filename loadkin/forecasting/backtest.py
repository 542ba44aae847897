"""A backtest: models are trained once, and then a loop over issue times forecasts and scores."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from functools import partial

import pandas as pd

from loadkin.evaluation.calibration import CALIBRATION_COLUMNS, RECENT_DAYS, Calibration
from loadkin.evaluation.scoring import Actuals, score_rows
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.forecasting.predicting import Model, forecast_at, recent_history
from loadkin.forecasting.selection import donors_by_series, donors_of, with_their_donors
from loadkin.schemas.table import keys_of
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, HOURS_TO_THE_END_OF_TOMORROW, local_midnight, local_time
from loadkin.totals.days import day_span
from loadkin.totals.forecast import totals_of
from loadkin.totals.groups import Grouping
from loadkin.totals.scoring import score_totals

Issues = Mapping[pd.Timestamp, Mapping[str, date]]
"""At each issue time, oldest first, the zones whose meters are forecast, each with its day."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backtest:
    start: date
    days: int
    meters: tuple[str, ...] = ()
    """The meters to forecast; empty means all."""
    history_days: int | None = None
    """Hides the older readings of those meters."""
    issue_at: time | None = None
    """Each day is forecast whole, at this local time on the day before. Else from its midnight on."""
    lag_hours: int = 0
    """The hours of readings before each issue time that are hidden."""
    with_totals: bool = False

    def chosen(self, meters: pd.DataFrame) -> pd.Series:
        """Which rows of `meters` are to be forecast."""
        return meters.meter_id.isin(self.meters or meters.meter_id)

    def hide_history(self, meters: pd.DataFrame) -> pd.DataFrame:
        """With a later `first_reading_at` where readings are hidden: cleaning passes over those before it."""
        if self.history_days is None:
            return meters
        first_day = self.start - timedelta(days=self.history_days)
        shown_from = meters.timezone.map({zone: local_midnight(first_day, zone) for zone in set(meters.timezone)})
        hidden = self.chosen(meters) & (meters.first_reading_at < shown_from)
        return meters.assign(first_reading_at=meters.first_reading_at.mask(hidden, shown_from))

    def issues(self, meters: pd.DataFrame) -> Issues:
        """Each meter is forecast by its own clock."""
        issues: dict[pd.Timestamp, dict[str, date]] = {}
        for zone in set(meters.timezone[self.chosen(meters)]):
            for day in (self.start + timedelta(number) for number in range(self.days)):
                asked = (
                    local_time(day, zone)
                    if self.issue_at is None
                    else local_time(day - timedelta(1), zone, self.issue_at)
                )
                issues.setdefault(asked.floor("h"), {})[zone] = day
        return dict(sorted(issues.items()))

    def training_end(self, issues: Issues) -> pd.Timestamp:
        """Verdicts, donors and models see nothing from this time on."""
        return min(issues) - self.lag_hours * HOUR

    def horizon_hours(self, asked: int | None) -> int | None:
        """With `issue_at`, it is what reaches the end of the next day."""
        return asked if self.issue_at is None else HOURS_TO_THE_END_OF_TOMORROW - self.issue_at.hour


@dataclass(frozen=True)
class Replayed:
    """The rows of one issue time. Those of the totals are empty unless the backtest asks for them."""

    forecast: pd.DataFrame
    scored_hours: pd.DataFrame
    groups: pd.DataFrame = field(default_factory=GROUP_FORECASTS.empty_frame)
    daily: pd.DataFrame = field(default_factory=DAILY_FORECASTS.empty_frame)
    scored_totals: pd.DataFrame = field(default_factory=SCORED_TOTALS.empty_frame)

    def asked_of(self, method: str | None) -> "Replayed":
        """With the totals marked as this method's."""
        totals = (rows.assign(requested_method=method) for rows in (self.groups, self.daily, self.scored_totals))
        return Replayed(self.forecast, self.scored_hours, *totals)


def scoring_end(issues: Issues, settings: Settings) -> pd.Timestamp:
    """The end of the last hour to be read. In Nepal, the last half hour ends in the hour after the horizon."""
    return max(issues) + (settings.forecast.horizon_hours + (settings.forecast.step_minutes < 60)) * HOUR


def replay(
    dataset: Dataset,
    backtest: Backtest,
    models: Mapping[str, Model],
    requested: Mapping[str, str],
    donors: pd.DataFrame,
    events: KnownEvents,
    settings: Settings,
) -> Iterator[Replayed]:
    """For each issue time that has a series to forecast.

    The dataset is as of the `training_end`, and cleaned to the end of the last horizon. Each forecast is calibrated
    on the earlier ones, as far as their readings were known by then.
    """
    meters, issues, minutes = dataset.meters, backtest.issues(dataset.meters), settings.forecast.step_minutes
    wanted = meters[meters.meter_id.isin(list(requested))]
    if len(dataset.shards) > 1 and not backtest.with_totals:
        keys = keys_of(wanted)
        meters = with_their_donors(meters, keys, donors_by_series(donors_of(donors, keys)))
        dataset = replace(dataset.on_one_grid(), meters=meters)
    if (history := recent_history(dataset, models, max(issues), minutes)) is None:
        return
    history = replace(history, lag_hours=backtest.lag_hours)
    actuals = Actuals.of(replace(dataset, meters=wanted), minutes)
    zones, grouping = dict(zip(meters.meter_id, meters.timezone, strict=True)), Grouping.of(meters, settings.forecast)
    for note in grouping.notes if backtest.with_totals else ():
        log.warning("%s", note)
    earlier_hours: pd.DataFrame | None = None
    earlier_totals: pd.DataFrame | None = None
    for issue_time, days in issues.items():
        own = {meter_id: name for meter_id, name in requested.items() if zones[meter_id] in days}
        known_by = issue_time - backtest.lag_hours * HOUR
        known = None if earlier_hours is None else earlier_hours[earlier_hours.known_at <= known_by]
        calibration = Calibration.of(known, issue_time)
        forecast = forecast_at(issue_time, history, models, own, donors, events, settings, calibration)
        if forecast.empty:
            continue
        if backtest.with_totals and len(own) < len(requested):  # A group may have members on other clocks.
            others = {meter_id: name for meter_id, name in requested.items() if meter_id not in own}
            more = forecast_at(issue_time, history, models, others, donors, events, settings, calibration)
            forecast = pd.concat([forecast, more], ignore_index=True)
        scored = score_rows(forecast, actuals.between(issue_time, issue_time + (dataset.horizon_hours + 1) * HOUR))
        due = partial(_due, days, backtest.issue_at is not None)
        found = Replayed(*(rows[due(rows, rows.meter_id.map(zones))] for rows in (forecast, scored)))
        if backtest.with_totals:
            totals = totals_of(forecast, history, settings, earlier_totals)
            groups, daily = (rows[due(rows, rows.timezone)] for rows in (totals.groups, totals.daily))
            scored = score_totals(totals.groups, daily, scored, grouping.members)
            scored = scored[due(scored, scored.timezone)]
            found = replace(found, groups=groups, daily=daily, scored_totals=scored)
            earlier_totals = _recent(earlier_totals, scored, issue_time)
        earlier_hours = _recent(earlier_hours, found.scored_hours[[*CALIBRATION_COLUMNS, "known_at"]], issue_time)
        yield found


def _due(days: Mapping[str, date], that_day_only: bool, rows: pd.DataFrame, zones: pd.Series) -> pd.Series:
    """Which rows are of the zones whose issue time it is."""
    due = pd.Series(False, rows.index)
    for zone, day in days.items():
        on_the_day = rows.date == day if "date" in rows else rows.interval_start.between(*day_span(day, zone), "left")
        due |= (zones == zone) & (on_the_day | (not that_day_only))
    return due


def _recent(earlier: pd.DataFrame | None, scored: pd.DataFrame, issue_time: pd.Timestamp) -> pd.DataFrame:
    recent = None if earlier is None else earlier[earlier.issued_at >= issue_time - RECENT_DAYS * DAY]
    return scored if recent is None or recent.empty else pd.concat([recent, scored], ignore_index=True)
