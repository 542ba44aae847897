"""`ensemble`: a weighted mean of the quantiles of `auto` and `chronos`, calibrated."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from loadkin.evaluation.calibration import (
    HISTORY_EDGES_DAYS,
    cell_of,
    conformal_factors,
    conformity_scores,
    for_every_cell,
    scale_intervals,
)
from loadkin.evaluation.distributions import mean_of
from loadkin.evaluation.metrics import pinball_by_hour
from loadkin.features.portfolio import Portfolio
from loadkin.methods.auto import METHOD as AUTO
from loadkin.methods.chronos import METHOD as CHRONOS
from loadkin.methods.chronos.model import load_pipeline
from loadkin.methods.protocol import Adapted, Task, Weights
from loadkin.methods.staged import StagedMethod, TransferStage
from loadkin.methods.with_mean import WithMean
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.times import MIN_HISTORY_HOURS

log = logging.getLogger(__name__)

_DAYS_BACK = (1, 3, 5, 7, 9, 11)  # Each is another weekday, and `auto` was fine-tuned on none of them.
_SERIES_A_DAY = 12  # Each costs about half a second of a processor core.
_SHOWN_DAYS = (4, 14, AUTO.context_days)  # One length of history in each class.
_WEIGHTS = np.linspace(0, 1, 21)
_PRIOR_WEIGHT, _PRIOR_DAYS = 0.4, 48  # Where Chronos' weight starts, and the days of evidence that move it halfway.
_CALIBRATION_WEIGHT = 0.5


class MethodEnsemble(StagedMethod, WithMean):
    name = "ensemble"
    context_days = max(AUTO.context_days, CHRONOS.context_days)
    adapting_days = AUTO.adapting_days
    targets_per_batch = AUTO.targets_per_batch

    def fit(self, task: Task) -> Weights:
        load_pipeline(task.settings.methods.chronos.model, task.device)  # So that its absence costs no training.
        shared = AUTO.fit(task)
        log.info("Weighing auto against chronos on held-out days")
        nothing = np.empty((0, 24, len(LEVELS)))
        days = [(nothing, nothing, nothing[..., 0], np.empty(0)), *_held_out_days(task, shared)]
        auto, chronos, actual, history_days = map(np.concatenate, zip(*days, strict=True))
        classes = np.digitize(history_days, HISTORY_EDGES_DAYS)
        weights = learn_weights(auto, chronos, actual, classes)
        scores = conformity_scores(_blend(auto, chronos, weights[classes]), actual)
        scales = conformal_factors(scores.ravel(), cell_of(np.arange(24), history_days[:, None]).ravel())
        record = {"weights": weights.tolist(), "scales": (scales**_CALIBRATION_WEIGHT).tolist(), "days": len(actual)}
        return replace(shared, metadata={**shared.metadata, "chronos": record})

    def check(self, shared: Weights) -> None:
        AUTO.check(shared)

    def inputs(self, shared: Weights) -> Sequence[str]:
        return AUTO.inputs(shared)

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        return AUTO.adapt(task, shared, rows)

    def seconds_per_target(self, settings: Settings) -> float:
        return AUTO.seconds_per_target(settings)

    def forecast_with_mean(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        record, history_days = shared.metadata["chronos"], task.portfolio.history_days[list(rows)]
        auto, mean = np.split(AUTO.forecast_with_mean(task, shared, adapted, rows), [len(LEVELS)], axis=-1)
        chronos = CHRONOS.forecast(task, shared, adapted, rows)
        blend = _blend(auto, chronos, np.array(record["weights"])[np.digitize(history_days, HISTORY_EDGES_DAYS)])
        cells = cell_of(np.arange(task.portfolio.horizon), history_days[:, None])
        mean += (mean_of(blend) - mean_of(auto))[..., None]
        return np.concatenate([scale_intervals(blend, for_every_cell(record["scales"])[cells]), mean], axis=-1)

    def transfer_stages(self, shared: Weights) -> list[TransferStage]:
        record = shared.metadata["chronos"]
        note = f"its weight was learnt on {record['days']} held-out days of the portfolio's meters"
        return [*AUTO.transfer_stages(shared), TransferStage("chronos", tuple(record["weights"]), note)]

    def forecast_stages(self, task: Task, models: Sequence[Weights], rows: Sequence[int]) -> np.ndarray:
        return AUTO.forecast_stages(task, models, rows)


def learn_weights(auto: np.ndarray, chronos: np.ndarray, actual: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Chronos' weight in each class of history, from forecasts of [days, 24]. A class of few days leans on all."""
    losses = np.array([pinball_by_hour(actual, _blend(auto, chronos, np.full(len(actual), w))) for w in _WEIGHTS])
    losses = np.nansum(losses, axis=-1)  # [weights, days]
    relative = losses / (losses.mean(axis=0) + 1e-12)

    def shrunk(days: np.ndarray, prior: float) -> float:
        best = _WEIGHTS[relative[:, days].sum(axis=1).argmin()]
        return float(prior + (best - prior) * days.sum() / (days.sum() + _PRIOR_DAYS))

    informative = np.ptp(losses, axis=0) > 0
    overall = shrunk(informative, _PRIOR_WEIGHT)
    return np.array([shrunk(informative & (classes == index), overall) for index in range(len(_SHOWN_DAYS))])


def _blend(auto: np.ndarray, chronos: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(auto + weights[:, None, None] * (chronos - auto))


def _held_out_days(task: Task, shared: Weights) -> Iterator[tuple[np.ndarray, ...]]:
    """Both methods' forecasts of some series, their load, and the days of history that each was shown."""
    whole, rng = task.portfolio, np.random.default_rng(task.settings.seed)
    for back in _DAYS_BACK:
        now = whole.now - 24 * back
        if now < MIN_HISTORY_HOURS:
            return
        portfolio = _as_it_was(whole, now)
        actual = np.where(whole.measured[:, now : now + 24], whole.load[:, now : now + 24], np.nan)
        fit = np.isfinite(portfolio.load[:, -24 * min(_SHOWN_DAYS) :]).sum(axis=1) >= MIN_HISTORY_HOURS
        rows = rng.permutation(np.flatnonzero(fit & (np.isfinite(actual).sum(axis=1) >= 12)))[:_SERIES_A_DAY]
        if not len(rows):
            continue
        shown_days = np.resize(np.roll(_SHOWN_DAYS, back), len(rows))
        for row, days in zip(rows, shown_days, strict=True):
            portfolio.load[row, : -24 * days] = np.nan
        then = replace(task, portfolio=portfolio)
        auto, chronos = (method.forecast(then, shared, {}, list(rows)) for method in (AUTO, CHRONOS))
        served = np.isfinite(auto + chronos).all(axis=(1, 2))
        yield tuple(
            array[served]
            for array in (auto, chronos, actual[rows], np.minimum(shown_days, portfolio.history_days[rows]))
        )


def _as_it_was(portfolio: Portfolio, now: int) -> Portfolio:
    """Returns the portfolio as it was at an earlier hour, with a day's horizon and a copy of the load."""
    earlier = portfolio.during(0, now, 24)
    # An hour after the last valid reading may have been filled from a later one.
    unsure = np.logical_and.accumulate(~earlier.measured[:, ::-1], axis=1)[:, ::-1]
    return replace(earlier, load=np.where(unsure, np.nan, earlier.load))


METHOD = MethodEnsemble()
