"""`auto`: a pretrained quantile network, tuned on the portfolio, adapted to each target and calibrated."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from loadkin.evaluation.calibration import scale_intervals
from loadkin.features.days import LocalDays
from loadkin.methods.auto import adaptation
from loadkin.methods.auto.checkpoints import ensemble_of, starter
from loadkin.methods.auto.ensemble import WINDOWS_AT_ONCE, cells_of
from loadkin.methods.auto.fine_tuning import fine_tune
from loadkin.methods.auto.from_nothing import train_from_nothing
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.windows import Queries
from loadkin.methods.protocol import Adapted, Task, Weights
from loadkin.methods.stepwise import Stepwise, TransferStep
from loadkin.methods.with_mean import WithMean
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings

log = logging.getLogger(__name__)


class Auto(Stepwise, WithMean):
    name = "auto"
    context_days = CONTEXT_DAYS + 4  # The days before the context settle its smoothed temperatures.
    adapting_days = adaptation.OWN_DAYS
    targets_per_batch = 64

    def fit(self, task: Task) -> Weights:
        settings, width = task.settings.methods.auto, starter().metadata["architecture"]["width"]
        _, tensors = _tensors(task, settings.neighbours)
        if not settings.starter:
            return train_from_nothing(task, tensors, "starter = false is set")
        if settings.width != width:
            why = f"width = {settings.width} cannot apply to the starter, whose width is {width}"
            log.warning("auto trains from nothing, since %s", why)
            return train_from_nothing(task, tensors, why)
        return fine_tune(task, tensors)

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        keys, (_, tensors) = task.portfolio.keys, _tensors(task, shared.metadata["neighbours"])
        models = adaptation.adapt(tensors, ensemble_of(shared, task.device), rows, [key[0] for key in keys])
        return {keys[row]: model for row, model in zip(rows, models, strict=True)}

    def seconds_per_target(self, settings: Settings) -> float:
        return 0.04

    def forecast_with_mean(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        portfolio, ensemble = task.portfolio, ensemble_of(shared, task.device)
        days, tensors = _tensors(task, shared.metadata["neighbours"])
        ahead, found = days.days_ahead(np.asarray(rows, int)), [np.empty((0, 24, len(LEVELS) + 1))]
        for queries in Queries.of(tensors, ahead.rows, ahead.origins, ahead.days).split(WINDOWS_AT_ONCE):
            windows = ensemble.cut(tensors, queries)
            models = [adapted.get(portfolio.keys[row]) for row in queries.rows.tolist()]
            forecast = windows.unscaled(adaptation.adapted_forecast(ensemble.encode(windows), models))
            kwh = (forecast * tensors.size[queries.rows, None, None]).cpu().numpy()
            quantiles = scale_intervals(kwh[..., :-1], ensemble.conformal_scales[cells_of(windows)])
            found.append(np.concatenate([np.sort(quantiles, axis=-1), kwh[..., -1:]], axis=-1))
        by_day = np.concatenate(found)
        by_day[portfolio.lag_hours[ahead.rows] >= portfolio.now] = np.nan
        return ahead.hourly(by_day)

    def steps(self, shared: Weights) -> list[TransferStep]:
        record = shared.metadata
        if "tuning" not in record:
            why = record.get("from_nothing", "the model is older than the starter")
            return [TransferStep("starter", 0.0, why), TransferStep("tuning", 1.0, "it was trained from nothing")]
        untuned = Weights(starter().tensors, {**starter().metadata, "neighbours": record["neighbours"]})
        share, note = record["tuning"]["share"], record["tuning"]["note"]
        return [
            TransferStep("starter", 1.0, model=(self, untuned)),
            TransferStep("tuning", share, note, (self, shared) if share else None),
        ]


def _tensors(task: Task, with_donors: bool) -> tuple[LocalDays, Tensors]:
    days = LocalDays.of(task.portfolio, empty_days_before=CONTEXT_DAYS)
    return days, Tensors.of(days, task.donors if with_donors else task.donors[:0], task.device)


METHOD = Auto()
