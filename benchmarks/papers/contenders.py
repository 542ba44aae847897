"""The rows that every table is made of: a paper's method or a variant of it, the product's others, and repetition."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.papers.bench import Contender, Effort, Outcome
from benchmarks.papers.cases import Case
from loadkin.evaluation.calibration import around, error_quantiles
from loadkin.methods.papers.encoding import fill_from_earlier_days
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import Network
from loadkin.methods.papers.trainer import Trainer
from loadkin.methods.papers.windows import Shape
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.settings import Settings

_ERROR_DAYS = 14


def variant(method: PaperMethod[Any], **parts: Any) -> PaperMethod[Any]:
    """The method with some of its attributes replaced."""
    changed = copy(method)
    vars(changed).update(parts)
    return changed


def alone(method: PaperMethod[Any]) -> PaperMethod[Any]:
    """With no source."""
    return variant(method, sources=lambda task, row: [])


def with_network(method: PaperMethod[Any], make: Callable[[Shape], Network]) -> PaperMethod[Any]:
    """Another network in place of the paper's, on the same inputs, trained in one phase."""

    def learn(trainer: Trainer[Any]) -> Network:
        network = make(trainer.target.shape)
        trainer.transfer(network, 1.0)
        return network

    return variant(method, build=lambda shape, settings: make(shape), learn=learn)


def under_protocol(method: PaperMethod[Any], case: Case) -> PaperMethod[Any]:
    if (hours := case.validation_hours) is None:
        return method
    return variant(method, hold_out=lambda known: np.arange(len(known)) >= len(known) - hours)


def settings_for(method: PaperMethod[Any], effort: Effort, **changes: Any) -> Settings:
    own = {"steps": effort.steps, "full_budget": effort.full, **changes}
    return Settings.model_validate({"seed": effort.seed, "methods": {method.name.replace("-", "_"): own}})


def trained(method: PaperMethod[Any], *, candidates: Callable[[str], bool] | None = None, **changes: Any) -> Contender:
    """`candidates` narrows which meters may be its source; `changes` are to its settings."""

    def contend(case: Case, effort: Effort) -> Outcome:
        task = case.training(settings_for(method, effort, **changes))
        if candidates:
            task = replace(task, donors=task.donors[task.donors.donor_id.map(candidates)])
        model = next(iter(under_protocol(method, case).adapt(task, Weights(), case.rows).values()))
        test = case.later(task, case.origins[-1])
        forecasts = [method.predict(test, model.weights, row, case.origins, case.horizon) for row in case.rows]
        return Outcome(np.stack(forecasts), model.donors, model.weights)

    return contend


def product(name: str) -> Contender:
    """A method of the product, on its own inputs and with its default settings."""

    def contend(case: Case, effort: Effort) -> Outcome:
        method, rows = get_method(name), case.rows
        task = case.training(Settings(seed=effort.seed))
        shared = method.fit(task)
        adapted = method.adapt(task, shared, rows) if method.targets_per_batch else {}
        tasks = (case.later(task, origin, method.context_days) for origin in case.origins)
        return Outcome(np.stack([method.forecast(later, shared, adapted, rows) for later in tasks], 1))

    return contend


def repeating(hours: int) -> Contender:
    """The last so many hours, over and over, with quantiles from its errors in the last two weeks of training."""

    def contend(case: Case, effort: Effort) -> Outcome:
        leads = np.arange(case.horizon)
        past = np.arange(case.test_from - _ERROR_DAYS * 24, case.test_from - case.horizon)[:, None]
        forecasts = []
        for load in fill_from_earlier_days(case.history.load[case.rows].T).T:
            table = error_quantiles(load[past + leads] - load[past + leads % hours - hours])
            point = load[case.origins[:, None] + leads % hours - hours]
            forecasts.append(around(point, np.ones(len(point)), table))
        return Outcome(np.stack(forecasts))

    return contend


YARDSTICKS = {
    "last hour": repeating(1),
    "yesterday": repeating(24),
    "last week": repeating(168),
    "auto": product("auto"),
}
