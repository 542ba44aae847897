"""The rows that every table is made of: a paper's method or a variant of it, the product's others, and repetition."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.papers.bench import Contender, Effort, Outcome
from benchmarks.papers.cases import Case
from loadkin.evaluation.calibration import around, error_quantiles
from loadkin.methods.papers.encoding import fill_from_earlier_days
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import PaperNetwork
from loadkin.methods.papers.trainer import Trainer
from loadkin.methods.papers.windows import Shape
from loadkin.methods.protocol import Task, Weights
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from loadkin.transfer.loop import Step

_ERROR_DAYS = 14


def variant(method: PaperMethod[Any], **parts: Any) -> PaperMethod[Any]:
    """The method with some of its attributes replaced."""
    changed = copy(method)
    vars(changed).update(parts)
    return changed


def alone(method: PaperMethod[Any]) -> PaperMethod[Any]:
    """Returns the method without a source, so that it trains on the target alone."""
    return variant(method, sources=lambda task, row: [])


def with_network(method: PaperMethod[Any], make: Callable[[Shape], PaperNetwork]) -> PaperMethod[Any]:
    """Another network in place of the paper's, on the same inputs, trained in one phase."""

    def learn(trainer: Trainer[Any]) -> PaperNetwork:
        network = make(trainer.target.shape)
        trainer.transfer(network, 1.0)
        return network

    return variant(method, build=lambda shape, settings: make(shape), learn=learn)


def under_protocol(method: PaperMethod[Any], case: Case) -> PaperMethod[Any]:
    if (hours := case.validation_hours) is None:
        return method
    return variant(method, hold_out=lambda known: np.arange(len(known)) >= len(known) - hours)


def settings_for(method: PaperMethod[Any], effort: Effort, **changes: Any) -> Settings:
    method_settings = {"from_profile": False, "steps": effort.steps, "full_budget": effort.full, **changes}
    return Settings.model_validate({"seed": effort.seed, "methods": {method.name.replace("-", "_"): method_settings}})


class _Bfloat16Trainer(Trainer[Any]):
    """Trains in mixed precision, as the product does on a GPU. Scores and forecasts keep full precision."""

    def run(self, network: PaperNetwork, loss_of: Callable[[Step], Tensor], *arguments: Any, **options: Any) -> None:
        super().run(network, torch.autocast("cpu", torch.bfloat16)(loss_of), *arguments, **options)


def trained(
    method: PaperMethod[Any], *, candidates: Callable[[str], bool] | None = None, bfloat16: bool = False, **changes: Any
) -> Contender:
    """The paper's own network, with no starting profile. `changes` are to its settings.

    `candidates` narrows which meters may be its source. `bfloat16` nearly halves the time of a large network, and is
    used only on a processor that has it.
    """

    def contend(case: Case, effort: Effort) -> Outcome:
        task, losses = case.training(settings_for(method, effort, **changes)), []
        if candidates:
            task = replace(task, donors=task.donors[task.donors.donor_id.map(candidates)])

        def learn(trainer: Trainer[Any]) -> PaperNetwork:
            mixed = bfloat16 and torch.cpu.get_capabilities().get("avx512_bf16")
            network = method.learn(_Bfloat16Trainer(**vars(trainer)) if mixed else trainer)
            losses.append(trainer.score(network))
            return network

        adapted = under_protocol(variant(method, learn=learn), case).adapt(task, Weights(), case.rows)
        model, test = next(iter(adapted.values())), case.later(task, case.origins[-1])
        forecasts = [method.predict(test, model.weights, row, case.origins, case.horizon) for row in case.rows]
        return Outcome(np.stack(forecasts), model.donors, model.weights, losses[0])

    return contend


def product(name: str) -> Contender:
    """A method of the product with its default settings. Like its rivals, it has no weather for the hours ahead."""

    def contend(case: Case, effort: Effort) -> Outcome:
        method, rows = get_method(name), case.rows
        task = without_weather_ahead(case.training(Settings(seed=effort.seed)))
        shared = method.fit(task)
        adapted = method.adapt(task, shared, rows) if method.targets_per_batch else {}
        tasks = (without_weather_ahead(case.later(task, origin, method.context_days)) for origin in case.origins)
        return Outcome(np.stack([method.forecast(later, shared, adapted, rows) for later in tasks], 1))

    return contend


def without_weather_ahead(task: Task) -> Task:
    portfolio = task.portfolio
    past = np.arange(len(portfolio.times)) < portfolio.now
    weather = {name: np.where(past, values, np.nan) for name, values in portfolio.weather.items()}
    sources = np.full_like(portfolio.weather_sources, "none")
    return replace(task, portfolio=replace(portfolio, weather=weather, weather_sources=sources))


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
