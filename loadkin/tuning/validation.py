"""What a trial is scored on: the last week before the issue time, which it was not trained on."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadkin.code_version import code_version
from loadkin.compute.device import find_device
from loadkin.compute.threads import limited_threads
from loadkin.errors import CannotServeError, LoadkinError
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import Portfolio
from loadkin.features.sampling import shuffled
from loadkin.fingerprint import digest, fingerprint
from loadkin.forecasting.holdout import HELD_OUT_DAYS, Holdout
from loadkin.forecasting.isolation import cause_of
from loadkin.forecasting.training import MAX_TRAINING_SERIES
from loadkin.methods.protocol import Adapted, Method, Task
from loadkin.methods.registry import get_method, method_version
from loadkin.methods.staged import StagedMethod
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.settings import Settings
from loadkin.settings.overrides import section_of, with_values
from loadkin.similarity.donors import donor_table
from loadkin.times import DAY
from loadkin.tuning.searchers import Values

_MOST_SERIES = 64  # Enough for a steady mean, and few enough that training is most of a trial.
_ADAPTING_SECONDS = 60  # A slow method is scored on fewer series, down to one.


@dataclass(frozen=True)
class TrialResult:
    loss_pct: float | None
    seconds: float
    note: str | None = None


@dataclass(frozen=True)
class Validation:
    method: str
    holdout: Holdout
    targets: list[int]
    """Those of the holdout's rows that get an adapted model."""

    @classmethod
    def of(cls, dataset: Dataset, settings: Settings, method_name: str) -> "Validation":
        end, method = dataset.issue_time, get_method(method_name)
        start = end - HELD_OUT_DAYS * DAY
        series = _by_interest(dataset.begun(start), end, method, settings).head(MAX_TRAINING_SERIES)
        if series.empty:
            raise _too_little_history(end)
        history = dataset.history(settings.training.history_days, series=series)
        trained_on = history.at(start)
        actual = np.where(history.measured, history.load, np.nan)[:, trained_on.now :]
        rows = _affordable(
            settings, method, trained_on, trained_on.forecastable & (np.nansum(np.abs(actual), axis=1) > 0)
        )
        if not rows:
            raise _too_little_history(end)
        task = Task(history.at(end), donor_table(trained_on, rows, settings), settings, dataset.horizon_hours)
        adapted = [method.needs_adapting or is_target for is_target in series.is_target]
        targets = [row for row in rows if method.targets_per_batch and adapted[row]]
        return cls(method_name, Holdout(history, task, rows, actual[rows]), targets)

    @property
    def end(self) -> pd.Timestamp:
        return self.holdout.task.portfolio.issue_time

    @property
    def key(self) -> str:
        """Losses can be compared only if this is the same."""
        settings, portfolio = self.holdout.task.settings, self.holdout.task.portfolio
        section = section_of(settings, self.method)
        return fingerprint(
            (self.method, self.end, self.holdout.task.horizon),
            (digest(portfolio.load.tobytes()), [portfolio.keys[row] for row in self.holdout.rows], self.targets),
            (section, sorted(section.model_fields_set), settings.donors, settings.seed),
            (code_version(__name__), method_version(self.method)),
        )

    def score(self, values: Values) -> TrialResult:
        """Trains with these values on what came before the week, then forecasts from the start of each of its days."""
        settings = with_values(self.holdout.task.settings, self.method, values)
        task = replace(self.holdout.task, settings=settings, device=find_device(settings.compute.device))
        holdout = replace(self.holdout, task=task)
        started = time.monotonic()
        try:
            with limited_threads(settings.compute.threads):
                loss_pct, note = self._trained_and_scored(holdout)
            return TrialResult(loss_pct, time.monotonic() - started, note)
        except Exception as error:  # Settings that make a method fail are just a bad trial.
            return TrialResult(None, time.monotonic() - started, cause_of(error))

    def _trained_and_scored(self, holdout: Holdout) -> tuple[float, str | None]:
        """Returns the loss, and the reason if fine-tuning has no share in it."""
        method, task = get_method(self.method), holdout.task_on(0)
        shared = method.fit(task)
        adapted: dict[SeriesKey, Adapted] = {}
        for first in range(0, len(self.targets), method.targets_per_batch or 1):
            adapted |= method.adapt(task, shared, self.targets[first : first + method.targets_per_batch])
        loss = holdout.loss_pct(method, shared, adapted)
        if not math.isfinite(loss):
            raise CannotServeError("it gave no forecast for any of the meters")
        stages = method.transfer_stages(shared) if isinstance(method, StagedMethod) else []
        return loss, next((stage.note for stage in stages if stage.name == "tuning" and not stage.share), None)


def _by_interest(series: pd.DataFrame, end: pd.Timestamp, method: Method, settings: Settings) -> pd.DataFrame:
    """First the meters named in the settings, then targets, then the rest, each in an arbitrary but fixed order."""
    meter_settings = settings.meters
    named = {
        meter_id for meter_id, choices in meter_settings.items() if choices.target or choices.method == method.name
    }
    young = end - series.first_reading_at < settings.training.target_under_days * DAY
    place = {key: place for place, key in enumerate(shuffled(keys_of(series), settings.seed))}
    ranked = series.assign(
        suits=series.meter_id.duplicated(keep=False) | (method.name != "multi-energy-mmd"),
        named=series.meter_id.isin(named),
        is_target=young | series.meter_id.isin(named),
        place=[place[key] for key in keys_of(series)],
    )
    return ranked.sort_values(["suits", "named", "is_target", "place"], ascending=False)[[*series, "is_target"]]


def _affordable(settings: Settings, method: Method, portfolio: Portfolio, usable: np.ndarray) -> list[int]:
    """The first usable rows, with the other carriers of their meters."""
    keys: list[SeriesKey] = [key for key, may in zip(portfolio.keys, usable, strict=True) if may]
    seconds = max(method.seconds_per_target(settings), _ADAPTING_SECONDS / _MOST_SERIES)
    meter_ids = {meter_id for meter_id, _ in keys[: max(1, round(_ADAPTING_SECONDS / seconds))]}
    return [portfolio.rows[key] for key in keys if key[0] in meter_ids]


def _too_little_history(end: pd.Timestamp) -> LoadkinError:
    return LoadkinError(
        f"The hyperparameter search holds out the {HELD_OUT_DAYS} days before {end:%Y-%m-%d %H:%M} UTC, "
        "and no meter has valid readings both in them and before them.\n"
        "Search when there is more history, or name a time within the readings with --as-of."
    )
