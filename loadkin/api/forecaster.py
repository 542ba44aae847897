"""`loadkin.fit`, `loadkin.load`, and the `Forecaster` that they give."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from loadkin.api.arguments import method_from, settings_from, with_arguments
from loadkin.api.frames import Frame, Frames
from loadkin.api.issuing import Issue
from loadkin.api.model_files import read_model, write_model
from loadkin.api.model_state import ModelState
from loadkin.errors import ArgumentError
from loadkin.events.known import KnownEvents
from loadkin.events.matching import matched_columns
from loadkin.forecasting.explaining import explain
from loadkin.forecasting.from_bills import FromBills, as_completed
from loadkin.forecasting.kept_donors import donors_for, history_with_donors, keep_covariates, keep_donors
from loadkin.forecasting.predicting import IssuedForecast, Model, issue_forecast, rows_of
from loadkin.forecasting.selection import context_days
from loadkin.forecasting.steps import name_of, requested_methods
from loadkin.forecasting.summary import nothing_to_forecast
from loadkin.methods.protocol import Method
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from loadkin.text import some_names

log = logging.getLogger(__name__)


class Forecaster:
    """A fitted model. Get one from `loadkin.fit`, `loadkin.load` or `loadkin.open_lake(...).model()`."""

    def __init__(self, state: ModelState) -> None:
        self._state = state

    def __repr__(self) -> str:
        methods, series = ", ".join(self._state.models), len(self._state.series)
        return f"<loadkin.Forecaster: {methods}, fitted on {series:,} series as of {self.as_of:%Y-%m-%d %H:%M} UTC>"

    @property
    def as_of(self) -> pd.Timestamp:
        """The model has seen no reading from this time on."""
        return self._state.as_of

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that the model was fitted with."""
        return self._state.settings.forecast.covariates

    def predict(
        self,
        readings: Frame | None = None,
        *,
        weather: Frame | None = None,
        meters: Frame | None = None,
        calendar: Frame | None = None,
        covariates: Frame | None = None,
        bills: Frame | None = None,
        as_of: str | datetime | None = None,
        horizon_hours: int | None = None,
        step_minutes: int | None = None,
        quantiles: Sequence[float] | None = None,
        day: str | date | None = None,
    ) -> Frame:
        """Forecasts the meters in `readings`, whether or not the model has seen them. It trains nothing.

        Several threads may call it at once. The arguments and the result are those of `loadkin.forecast`.

        >>> forecast = model.predict(readings, weather=weather, horizon_hours=24)

        Args:
            readings: The history of the meters to forecast. A meter's own past comes from here and not from the
                model, so pass all that you have, and not only the newest days.
            weather: The weather of that history and of the hours ahead.
            meters: Rows of the register to add to those that the model remembers.
            calendar: Takes the place of the calendar that the model remembers.
            covariates: Those that the model was fitted with, over that history and the hours ahead. One that is
                missing is named in a warning.
            bills: Like readings, they are not remembered, so pass all that you have.
            as_of: The issue time. It cannot lie before the model's own `as_of`.
        """
        frames = Frames.of(readings, weather, meters, calendar, covariates, bills)
        asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
        issue, _, forecast = self._forecast(frames, with_arguments(self._state.settings, **asked), as_of, day)
        return frames.same_kind(issue.published(forecast))

    def explain(
        self,
        readings: Frame,
        *,
        weather: Frame | None = None,
        meters: Frame | None = None,
        calendar: Frame | None = None,
        covariates: Frame | None = None,
        bills: Frame | None = None,
        as_of: str | datetime | None = None,
        horizon_hours: int | None = None,
        step_minutes: int | None = None,
        quantiles: Sequence[float] | None = None,
        day: str | date | None = None,
    ) -> Frame:
        """Splits the mean that `predict` gives for these arguments into a usual load and the causes that move it.

        >>> model.explain(readings, weather=weather, day="tomorrow").groupby("meter_id")[["mean", "weather"]].sum()

        Returns:
            A row for each series and step, in kWh. The columns after `mean` add up to it. `baseline` is the mean of
            that weekday and hour on the ordinary days of the last four weeks. `weather`, `calendar` (holidays, events
            and the time of year) and a column for each covariate hold what the forecast gains from their differing
            from those days. `recent_load` is the rest.
        """
        frames = Frames.of(readings, weather, meters, calendar, covariates, bills)
        asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
        issue, issued, forecast = self._forecast(frames, with_arguments(self._state.settings, **asked), as_of, day)
        if issued is None:
            raise nothing_to_forecast(issue.sources.meters, [issue.time], "as_of", "Bills alone are not explained.")
        if billed := set(forecast.meter_id) - set(issued.forecast.meter_id):
            log.warning("Forecasts from bills or an annual figure are not explained: %s", some_names(billed))
        issued = as_completed(issued, forecast)
        steps, parts = issue.published(issued.forecast), explain(issued).steps()
        labels = steps.loc[:, :"method"].join(steps.filter(["interval_minutes", "date", "period"]))
        return frames.same_kind(labels.merge(parts))

    def _forecast(
        self, frames: Frames, settings: Settings, as_of: str | datetime | None, day: str | date | None
    ) -> tuple[Issue, IssuedForecast | None, pd.DataFrame]:
        """Gives what the methods issued, and the rows of `forecasts` with those of the billed series."""
        state = self._state
        remembered = replace(state.remembered, calendar=state.calendar, series=state.series)
        issue = Issue.of(frames, settings, as_of, day, remembered=remembered, trained_until=state.as_of)
        issue.require_forecastable()
        if frames.weather is None and state.with_weather:
            log.warning("weather: the model was fitted with weather, and forecasts less well without it.")
        dataset, settings = issue.prepared.dataset, issue.settings
        requested = requested_methods(issue.sources.series.meter_id.tolist(), state.method, settings)
        models = {name: state.models.get(name) or Model.untrained(get_method(name)) for name in set(requested.values())}
        donors, history = state.donors, None
        if len(dataset.begun()):
            donors = donors_for(dataset, state.donors, state.kept_donors, settings)
            days = context_days(model.method for model in models.values())
            history = history_with_donors(dataset, donors, state.kept_donors, days, settings.forecast.step_minutes)
        events = KnownEvents(issue.sources.schedule, state.effects)
        for problem in () if frames.calendar is None else events.schedule.problems:
            log.warning("calendar: %s", problem)
        as_expected = issue.prepared.validation.as_expected
        issued = issue_forecast(
            issue.time, history, models, requested, donors, events, settings, state.calibration, as_expected
        )
        from_bills = FromBills.learnt(dataset, issue.sources.bills, events, settings, state.kept_donors)
        return issue, issued, from_bills.completed(rows_of(issued), dataset, requested, settings)

    def save(self, path: str | os.PathLike[str], *, keep_donors: bool = True) -> None:
        """Writes the model to one file, which `loadkin.load` reads in this and every later release.

        The file holds no pickle. It does show the register, the calendar, and the hourly load of up to 100 donors of
        each carrier under their ids, and their covariates, so share it only with those who may see them.

        Args:
            path: The file. One that exists is replaced.
            keep_donors: False leaves the donors' load out. A new meter then learns only from those passed with it.
        """
        write_model(self._state if keep_donors else replace(self._state, kept_donors=None), _path_from(path))


def fit(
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
    method: str | Method | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Forecaster:
    """Trains a model on a portfolio, to forecast with as often as you like. The arguments are `loadkin.forecast`'s.

    >>> model = loadkin.fit(readings, weather=weather, meters=register, as_of="2025-03-03")
    >>> forecast = model.predict(newer_readings, weather=weather)

    Args:
        as_of: No later reading is learnt from.
        horizon_hours: The hours ahead to train for, and the default of `predict`.

    Returns:
        A `Forecaster`, which remembers the register, the calendar, the time zone and the settings.
    """
    place = {"timezone": timezone, "country": country, "subdivision": subdivision}
    asked = {"horizon_hours": horizon_hours, "step_minutes": step_minutes, "quantiles": quantiles}
    chosen = settings_from(settings, seed=seed, **asked, **place)
    choice = method_from(method)
    issue = Issue.of(Frames.of(readings, weather, meters, calendar, covariates, bills), chosen, as_of)
    fitted = issue.fit(choice)
    kept = keep_donors(fitted.dataset, context_days(model.method for model in fitted.models.values()), chosen)
    state = ModelState(
        as_of=issue.time,
        settings=issue.settings,
        remembered=replace(issue.sources.to_remember, covariates=keep_covariates(fitted.dataset, kept)),
        method=name_of(choice),
        models=fitted.models,
        series=matched_columns(fitted.dataset.meters),
        donors=fitted.donors.ranking.donors,
        with_weather=weather is not None,
        calendar=issue.sources.calendar,
        effects=fitted.events.known.effects,
        kept_donors=kept,
    )
    return Forecaster(state)


def load(
    path: str | os.PathLike[str], *, method: Method | None = None, compute: Mapping[str, Any] | None = None
) -> Forecaster:
    """Reads a model that `Forecaster.save` wrote. No code in the file can run.

    >>> model = loadkin.load("model")

    Args:
        path: The file.
        method: An instance of your own method, if the model was fitted with one.
        compute: The keys of `[compute]`, such as `{"device": "cpu", "threads": 4}`, which a file does not keep.

    Raises:
        LoadkinError: The file is damaged or from a later release, or its weights do not fit the method's code.
    """
    instance = method_from(method)
    if isinstance(instance, str):
        raise ArgumentError("method: the file names its own method. Leave this out, unless it is an instance.")
    return Forecaster(read_model(_path_from(path), instance, {"compute": compute or {}}))


def _path_from(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise ArgumentError(f"path: give the path of a file, not {path!r}.")
    return Path(path).expanduser()
