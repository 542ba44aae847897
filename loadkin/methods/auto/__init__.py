"""`auto`: a pretrained quantile network, fine-tuned on the portfolio, adapted to each target and calibrated."""

import logging
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from loadkin.evaluation.calibration import scale_intervals, widened
from loadkin.features.days import LocalDays
from loadkin.features.portfolio import NO_DONOR
from loadkin.methods.auto import adaptation
from loadkin.methods.auto.checkpoints import architecture_of, ensemble_of, starter
from loadkin.methods.auto.closures import portfolio_closures
from loadkin.methods.auto.ensemble import WINDOWS_AT_ONCE, Ensemble, cells_of
from loadkin.methods.auto.fine_tuning import fine_tune
from loadkin.methods.auto.from_scratch import train_from_scratch
from loadkin.methods.auto.profiles import spanning_shut_and_open
from loadkin.methods.auto.tensors import CONTEXT_DAYS, MEMORY_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex
from loadkin.methods.auto.windows import make_windows
from loadkin.methods.protocol import Adapted, Task, Weights
from loadkin.methods.staged import StagedMethod, TransferStage
from loadkin.methods.with_mean import WithMean
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings

log = logging.getLogger(__name__)

_ensembles: dict[tuple[int, str], Ensemble] = {}


class Auto(StagedMethod, WithMean):
    name = "auto"
    context_days = MEMORY_DAYS
    adapting_days = adaptation.FITTED_DAYS
    targets_per_batch = 64

    def fit(self, task: Task) -> Weights:
        settings, width = task.settings.methods.auto, architecture_of(starter()).width
        days = LocalDays.of(task.portfolio, empty_days_before=CONTEXT_DAYS)
        tensors = Tensors.of(
            days, task.donors if settings.neighbours else task.donors[:0], task.device, for_training=True
        )
        if not settings.starter:
            weights = train_from_scratch(task, tensors, "starter = false is set")
        elif settings.width != width:
            why = f"width = {settings.width} cannot apply to the starter, whose width is {width}"
            log.warning("auto trains from scratch, since %s", why)
            weights = train_from_scratch(task, tensors, why)
        else:
            weights = fine_tune(task, tensors)
        by_day = (
            tensors.closure,
            tensors.closure_weight,
            tensors.listed_closure[tensors.place],
            tensors.day_name[tensors.place],
        )
        closures = portfolio_closures(*(values.cpu().numpy() for values in by_day)) if settings.neighbours else {}
        return replace(weights, metadata={**weights.metadata, "closures": [list(pair) for pair in closures.items()]})

    def check(self, shared: Weights) -> None:
        ensemble_of(shared, "cpu")

    def inputs(self, shared: Weights) -> Sequence[str]:
        """Those that the weights were trained on. `check` refuses them unless this code has or can migrate them."""
        return list(shared.metadata.get("inputs", ()))

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        days, tensors, places = _tensors_for(task, shared, rows, for_training=True)
        meter_ids = [meter_id for meter_id, _ in days.portfolio.keys]
        models = adaptation.adapt(tensors, _ensemble(shared, task.device), places.tolist(), meter_ids)
        return {task.portfolio.keys[row]: model for row, model in zip(rows, models, strict=True)}

    def seconds_per_target(self, settings: Settings) -> float:
        return 0.01

    def forecast_with_mean(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        return _forecast(task, [shared], adapted, rows)[:, 0]

    def forecast_stages(self, task: Task, models: Sequence[Weights], rows: Sequence[int]) -> np.ndarray:
        return _forecast(task, models, {}, rows)[..., :-1]

    def transfer_stages(self, shared: Weights) -> list[TransferStage]:
        record = shared.metadata
        if "tuning" not in record:
            why = record.get("from_nothing", "the model is older than the starter")
            return [TransferStage("starter", 0.0, why), TransferStage("tuning", 1.0, "it was trained from scratch")]
        of_the_portfolio = {name: record[name] for name in ("neighbours", "closures") if name in record}
        untuned = Weights(starter().tensors, {**starter().metadata, **of_the_portfolio})
        share, note = record["tuning"]["share"], record["tuning"]["note"]
        return [
            TransferStage("starter", 1.0, model=untuned),
            TransferStage("tuning", share, note, shared if share else None),
        ]


def _ensemble(weights: Weights, device: str) -> Ensemble:
    """The networks are built once, and kept as long as the weights live. Forecasting does not change them."""
    if (key := (id(weights), device)) not in _ensembles:
        _ensembles[key] = ensemble_of(weights, device)
        weakref.finalize(weights, _ensembles.pop, key, None)
    return _ensembles[key]


def _forecast(
    task: Task, models: Sequence[Weights], adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
) -> np.ndarray:
    """[rows, models, horizon, quantiles + 1]. The models share their tensors, and their windows where they can."""
    if not len(rows):
        return np.empty((0, len(models), task.portfolio.horizon, len(LEVELS) + 1))
    ensembles = [_ensemble(weights, task.device) for weights in models]
    days, tensors, places = _tensors_for(task, models[0], rows)
    portfolio, ahead = days.portfolio, days.days_ahead(places)
    parts: list[list[np.ndarray]] = [[] for _ in models]
    for index in WindowIndex.of(tensors, ahead.rows, ahead.origins, ahead.days).split(WINDOWS_AT_ONCE):
        windows_for, cells = cache(partial(make_windows, tensors, index)), (index.rows, index.day)
        targets = [adapted.get(portfolio.keys[row]) for row in index.rows.tolist()]
        size = tensors.size[index.rows, None, None]
        for ensemble, by_day in zip(ensembles, parts, strict=True):
            windows = windows_for(ensemble.members[0].architecture)
            forecast = adaptation.adapted_forecast(ensemble.encode(windows), targets)
            forecast[..., :-1] = spanning_shut_and_open(windows, forecast[..., :-1])
            forecast = windows.unscaled(forecast)
            kwh = ((forecast + tensors.covariate_effect[cells][..., None]) * size).cpu().numpy()
            quantiles = np.sort(scale_intervals(kwh[..., :-1], ensemble.conformal_scales[cells_of(windows)]), axis=-1)
            quantiles = widened(quantiles, (tensors.covariate_spread[cells] * size[..., 0]).cpu().numpy())
            by_day.append(np.concatenate([quantiles, kwh[..., -1:]], axis=-1))
    hourly = np.stack([ahead.hourly(np.concatenate(by_day)) for by_day in parts], axis=1)
    hourly[portfolio.lag_hours[places] >= portfolio.now] = np.nan
    return hourly


def _tensors_for(
    task: Task, shared: Weights, rows: Sequence[int], *, for_training: bool = False
) -> tuple[LocalDays, Tensors, np.ndarray]:
    """Of just these rows of the portfolio and their donors; and the place of each row among those."""
    donors = task.donors if shared.metadata["neighbours"] else task.donors[:0]
    needed = np.setdiff1d(np.union1d(rows, task.portfolio.donor_rows(donors)[list(rows)]), [NO_DONOR])
    days = LocalDays.of(task.portfolio.only(needed), empty_days_before=CONTEXT_DAYS)
    closures = dict(shared.metadata.get("closures", ()))
    tensors = Tensors.of(days, donors, task.device, for_training=for_training, learnt_closures=closures)
    return days, tensors, np.searchsorted(needed, rows)


METHOD = Auto()
