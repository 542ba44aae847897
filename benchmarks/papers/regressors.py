"""The papers' baselines from scikit-learn and LightGBM. They learn from the target alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from benchmarks.papers.bench import Contender, Effort, Outcome
from benchmarks.papers.cases import Case
from benchmarks.papers.contenders import settings_for, under_protocol
from loadkin.evaluation.calibration import around, error_quantiles, scale_intervals
from loadkin.methods.papers.intervals import conformal_scale, small_sample_factor
from loadkin.methods.papers.method import PaperMethod, domain_of
from loadkin.methods.papers.network import yesterday
from loadkin.methods.papers.windows import PaperWindows
from loadkin.quantiles import LEVELS, MEDIAN

Predictor = Callable[[PaperWindows], np.ndarray]
"""To [windows, horizon] of points, or [windows, horizon, quantiles]."""
Learner = Callable[[PaperWindows, PaperWindows, int], Predictor]
"""From the training windows, the held-out ones and a seed."""

_MOST_WINDOWS = 12_000
_MOST_SVR_WINDOWS = 3_000  # Its cost grows with their square.
_MOST_TREE_ROWS = 30_000


def regressor(method: PaperMethod[Any], learner: Learner, calendar_ahead: bool = False) -> Contender:
    """Makes a contender that learns from the same windows as the paper's method, and is calibrated in the same way."""

    def seen(windows: PaperWindows) -> PaperWindows:
        return windows if calendar_ahead else PaperWindows(windows.past, windows.future[:, :, :0], windows.actual)

    def contend(case: Case, effort: Effort) -> Outcome:
        task, (row,) = case.training(settings_for(method, effort)), case.rows
        trainer, encoding = under_protocol(method, case).trainer(task, row, [])
        training, held_out = (
            seen(part.windows_at(part.sample(_MOST_WINDOWS))) for part in (trainer.target, trainer.held_out)
        )
        predict = learner(training, held_out, effort.seed)
        test = domain_of(case.later(task, case.origins[-1]), row, encoding, trainer.target.shape)
        forecast = predict(seen(test.windows_at(torch.from_numpy(case.origins))))
        actual, caution = held_out.actual[:, :, 0].numpy(), small_sample_factor(trainer.held_out.labelled_days)
        if forecast.ndim == 2:
            forecast = around(forecast, np.ones(len(forecast)), caution * error_quantiles(actual - predict(held_out)))
        else:
            forecast = scale_intervals(forecast, np.array([caution * conformal_scale(predict(held_out), actual)]))
        return Outcome(forecast[None] * encoding.spreads[0] + encoding.centres[0])

    return contend


def _features(windows: PaperWindows) -> np.ndarray:
    """[windows, horizon, features]: the loads, the last hour's other columns, the lead, and what is known of it."""
    past, (count, horizon, _) = windows.past, windows.future.shape
    shared = torch.cat([past[:, :, 0], past[:, -1, 1:]], 1)[:, None].expand(-1, horizon, -1)
    leads = torch.arange(horizon)[None, :, None].expand(count, -1, 1)
    return torch.cat([shared, leads, yesterday(past[:, :, :1], horizon), windows.future], 2).numpy()


def _examples(windows: PaperWindows, lead: int | slice, most: int) -> tuple[np.ndarray, np.ndarray]:
    features, actual = _features(windows)[:, lead], windows.actual[:, lead, 0].numpy()
    known = np.isfinite(actual)
    kept = np.random.default_rng(0).permutation(known.sum())[:most]
    return features[known][kept], actual[known][kept]


def _one_for_each_lead(make: Callable[[], Any], training: PaperWindows, most: int) -> Predictor:
    models = [make().fit(*_examples(training, lead, most)) for lead in range(training.future.shape[1])]
    return lambda windows: np.stack(
        [model.predict(rows) for model, rows in zip(models, _features(windows).swapaxes(0, 1), strict=True)], 1
    )


def _one_for_all_leads(model: Any, training: PaperWindows) -> Predictor:
    model.fit(*_examples(training, slice(None), _MOST_TREE_ROWS))
    return lambda windows: np.asarray(model.predict(np.concatenate(_features(windows)))).reshape(len(windows), -1)


def linear(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    ridge = np.logspace(-3, 3, 7)
    return _one_for_each_lead(lambda: make_pipeline(StandardScaler(), RidgeCV(ridge)), training, _MOST_WINDOWS)


def svr(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    """C and the kernel's width are chosen on the held-out hours of the middle lead."""
    lead = training.future.shape[1] // 2
    examples, checks = (_examples(windows, lead, _MOST_SVR_WINDOWS) for windows in (training, held_out))
    spread, width = examples[1].std(), examples[0].shape[1]

    def make(cost: float, gamma: float) -> Any:
        return make_pipeline(StandardScaler(), SVR(C=cost * spread, epsilon=0.05 * spread, gamma=gamma / width))

    grid = [(cost, gamma) for cost in (1, 10) for gamma in (0.1, 1)]
    best = max(grid, key=lambda choice: make(*choice).fit(*examples).score(*checks))
    return _one_for_each_lead(lambda: make(*best), training, _MOST_SVR_WINDOWS)


def random_forest(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    samples = 0.3 if training.future.shape[1] > 1 else None  # Leads of neighbouring windows repeat each other.
    forest = RandomForestRegressor(max_features=1 / 3, min_samples_leaf=2, max_samples=samples, random_state=seed)
    return _one_for_all_leads(forest, training)


def gbdt(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    return _one_for_all_leads(HistGradientBoostingRegressor(max_iter=300, random_state=seed), training)


def lightgbm(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    model = LGBMRegressor(
        n_estimators=400, learning_rate=0.05, colsample_bytree=0.7, random_state=seed, n_jobs=1, verbose=-1
    )
    return _one_for_all_leads(model, training)


def quantile_gbdt(training: PaperWindows, held_out: PaperWindows, seed: int) -> Predictor:
    """Dong's three quantiles, each stopped by its loss on the held-out hours; the others are left NaN."""
    checks = _examples(held_out, slice(None), _MOST_TREE_ROWS)
    places = [0, MEDIAN, len(LEVELS) - 1]
    models = [
        HistGradientBoostingRegressor(
            loss="quantile", quantile=LEVELS[place], max_iter=300, early_stopping=True, random_state=seed
        ).fit(*_examples(training, slice(None), _MOST_TREE_ROWS), X_val=checks[0], y_val=checks[1])
        for place in places
    ]

    def predict(windows: PaperWindows) -> np.ndarray:
        forecast, rows = np.full((*windows.future.shape[:2], len(LEVELS)), np.nan), np.concatenate(_features(windows))
        forecast[..., places] = np.sort([model.predict(rows) for model in models], axis=0).T.reshape(
            len(windows), -1, 3
        )
        return forecast

    return predict
