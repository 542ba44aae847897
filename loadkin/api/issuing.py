"""What `forecast`, `fit`, `predict` and `check` share: the frames prepared for one issue time, and the result."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime

import pandas as pd

from loadkin.api.arguments import day_from, issue_time_from
from loadkin.api.frames import Frames
from loadkin.api.sources import Remembered, Sources
from loadkin.compute.workers import InProcess
from loadkin.errors import ArgumentError
from loadkin.evaluation.public_columns import public_frame
from loadkin.events.known import KnownEvents
from loadkin.forecasting.covariates import covariate_notes
from loadkin.forecasting.refitting import RefitRules
from loadkin.forecasting.steps import Fitted, MethodChoice, Prepared, learn, prepare
from loadkin.forecasting.summary import first_intervals, log_serving, nothing_to_forecast
from loadkin.quality.expectations import EXPECTED
from loadkin.quality.notices import about_series
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.text import some_names
from loadkin.times import HOUR, MAX_HORIZON_HOURS
from loadkin.totals.days import day_span
from loadkin.totals.periods import WantedDay, day_in, periods_of

log = logging.getLogger(__name__)

DETAILS = "loadkin.check says what each meter lacks."


@dataclass(frozen=True)
class Issue:
    """The user's frames, cleaned and validated as of the issue time."""

    sources: Sources
    prepared: Prepared
    day: WantedDay | None

    @classmethod
    def of(
        cls,
        frames: Frames,
        settings: Settings,
        as_of: str | datetime | None,
        day: str | date | None = None,
        *,
        remembered: Remembered | None = None,
        trained_until: pd.Timestamp | None = None,
    ) -> "Issue":
        wanted_day, now = day_from(day), pd.Timestamp.now("UTC")
        sources = Sources.of(frames, settings, now, remembered)
        sources.log_warnings()
        zones = set(sources.series.timezone)
        time = sources.bills.default_issue_time(sources.meters, now) if as_of is None else issue_time_from(as_of, zones)
        if trained_until is not None and time < trained_until:
            if as_of is not None:
                raise ArgumentError(
                    f"as_of: the model has learnt from readings up to {trained_until:%Y-%m-%d %H:%M} UTC, so it would "
                    "know what it is to forecast.\nGive a later time, fit it with an earlier as_of, or use backtest."
                )
            time = trained_until
        if wanted_day is not None and "horizon_hours" not in settings.forecast.model_fields_set:
            end = max(day_span(day_in(zone, wanted_day, time), zone)[1] for zone in zones)
            hours = min(max(-((time - end) // HOUR), settings.forecast.horizon_hours), MAX_HORIZON_HOURS)
            sources = replace(sources, settings=with_fields(sources.settings, "forecast", horizon_hours=hours))
        prepared = prepare(sources.inputs(), time, time, InProcess())
        log_quality_warnings(prepared)
        return cls(sources, prepared, wanted_day)

    @property
    def time(self) -> pd.Timestamp:
        return self.prepared.dataset.issue_time

    @property
    def settings(self) -> Settings:
        return self.sources.settings

    def require_forecastable(self) -> None:
        if (self.prepared.dataset.profiles.verdict == "not_forecastable").all() and not self.sources.bills.known_at(
            self.time
        ):
            raise nothing_to_forecast(self.prepared.dataset.meters, [self.time], "as_of", DETAILS)

    def fit(self, method: MethodChoice) -> Fitted:
        self.require_forecastable()
        meter_ids = self.sources.meters.meter_id.tolist()
        fitted = learn(self.prepared, meter_ids, method, RefitRules(self.time, self.settings), InProcess())
        log_events(fitted.events.known)
        return fitted

    def published(self, forecast: pd.DataFrame) -> pd.DataFrame:
        """Converts rows of `forecasts` to what the user gets.

        It logs how the meters were served, and which were not.
        """
        meters, profiles = self.sources.series, self.prepared.validation.profiles
        if forecast.empty:
            raise nothing_to_forecast(meters, [self.time], "as_of", DETAILS)
        served = first_intervals(forecast)
        log_serving(served, self.settings.forecast.horizon_hours)
        if len(served) < len(meters):
            left_out = profiles[(profiles.verdict == "not_forecastable") & (series_rows(served, profiles) < 0)]
            for reason, series in left_out.groupby(left_out.reasons.str[0]):
                log.warning("No forecast for %s: %s", some_names(series.meter_id), reason)
        rows = public_frame(FORECASTS, forecast, self.settings.forecast.quantiles)
        if self.day is not None:
            rows = self.of_the_day(rows.merge(meters[[*SERIES, "timezone"]])).drop(columns="timezone")
        self.log_covariates(forecast.requested_method.unique(), (rows.interval_start.max() - self.time) // HOUR + 1)
        return rows

    def log_covariates(self, methods: Iterable[str] = (), hours: int | None = None) -> None:
        for note in covariate_notes(self.prepared.dataset, methods, hours):
            log.warning("%s", note)

    def of_the_day(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.day is None:
            return rows
        return periods_of(rows, self.day, self.time, ("day", "as_of")).reset_index(drop=True)


def verdicts_of(prepared: Prepared) -> pd.DataFrame:
    """Rows of `meter_profiles`, with each meter's `warnings`."""
    profiles = METER_PROFILES.conform(prepared.validation.profiles).to_pandas()
    return profiles.assign(reasons=profiles.reasons.map(list), warnings=prepared.dataset.meters.warnings)


def log_quality_warnings(prepared: Prepared) -> None:
    """Warns of the readings and the weather that may put a forecast far out."""
    for notice in about_series(prepared.validation.profiles, "doubts"):
        log.warning("%s", notice)
    failures = prepared.validation.failures
    for expected in EXPECTED:
        if expected.suite == "weather" and (sites := [failure[0] for failure in failures[expected.name]]):
            log.warning("weather: %s: %s %s", some_names(sites), expected.failure, expected.remedy)


def log_events(events: KnownEvents) -> None:
    """Warns of the events that could not be matched, and of the effects that had to be assumed."""
    for problem in events.schedule.problems:
        log.warning("calendar: %s", problem)
    for _, assumed in events.effects[events.effects.basis == "assumed"].groupby("kind"):
        others = f" Likewise {some_names(assumed.meter_id[1:])}." if len(assumed) > 1 else ""
        log.warning("calendar: %s: %s%s", assumed.meter_id.iloc[0], assumed.sentence.iloc[0], others)
