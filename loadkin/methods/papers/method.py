"""All that makes a paper's network a method of the product: one model a target, any horizon, and quantiles."""

import logging
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Generic

import numpy as np
import torch

from loadkin.errors import CannotServeError
from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.encoding import Encoding, Scaling, fit_encoding
from loadkin.methods.papers.intervals import measure_errors, quantiles_of
from loadkin.methods.papers.network import Network, roll
from loadkin.methods.papers.trainer import S, Trainer
from loadkin.methods.papers.windows import Domain, Shape, every_fifth_day
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.times import MAX_HORIZON_HOURS, MAX_INPUT_HOURS, STALE_AFTER_DAYS
from loadkin.transfer.loop import Budget, seeded, tensors_of, warm_then_decay

log = logging.getLogger(__name__)

_LEAST_HOURS = 47  # A day to learn from and a day to hold out, also when the clock goes forward.
_VALIDATIONS = 12
_LEAST_STEPS_BETWEEN_VALIDATIONS = 20
_HOURS_A_YEAR = 8760


class PaperMethod(Method, Generic[S]):
    section: type[S]
    epochs: int
    """The paper's full budget."""
    patience_epochs: int | None = None
    seconds_per_step: float
    scaling: Scaling = "z-score"
    reach_hours = MAX_HORIZON_HOURS
    """The most that the network forecasts in one pass."""

    context_days = STALE_AFTER_DAYS + 2 * MAX_INPUT_HOURS // 24  # The lag, the window, and as much to fill its gaps.
    targets_per_batch = 1
    needs_adapting = True

    @abstractmethod
    def hours_in(self, settings: S) -> int: ...

    @abstractmethod
    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        """The calendar and weather that the network reads, by their names in `encoding`."""

    @abstractmethod
    def sources(self, task: Task, row: int) -> Sequence[int]:
        """The rows to learn from beside the target's."""

    @abstractmethod
    def build(self, shape: Shape, settings: S) -> Network: ...

    @abstractmethod
    def learn(self, trainer: Trainer[S]) -> Network: ...

    def carriers(self, portfolio: Portfolio, row: int) -> Sequence[int]:
        """The rows that one network forecasts together with this one, itself included."""
        return [row]

    def hold_out(self, known: np.ndarray) -> np.ndarray:
        return every_fifth_day(known)

    def schedule(self, progress: float) -> float:
        return warm_then_decay(progress)

    def adapt(self, task: Task, shared: Weights, rows: Sequence[int]) -> dict[SeriesKey, Adapted]:
        adapted: dict[SeriesKey, Adapted] = {}
        refusals = []
        for row in rows:
            key = task.portfolio.keys[row]
            if key in adapted:
                continue
            try:
                model = self._adapt_one(task, row)
            except CannotServeError as refusal:
                refusals.append(f"{key[0]} ({key[1]}): {refusal}")
                continue
            adapted |= {(key[0], carrier): model for carrier in model.weights.metadata["encoding"]["carriers"]}
        if refusals and not adapted:
            raise CannotServeError("; ".join(refusals))
        for reason in refusals:
            log.warning("%s cannot serve %s", self.name, reason)
        return {key: adapted[key] for row in rows if (key := task.portfolio.keys[row]) in adapted}

    def forecast(
        self, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
    ) -> np.ndarray:
        portfolio = task.portfolio
        quantiles = np.full((len(rows), portfolio.horizon, len(LEVELS)), np.nan, np.float32)
        for place, row in enumerate(rows):
            if portfolio.forecastable[row] and (model := adapted.get(portfolio.keys[row])):
                lag = int(portfolio.lag_hours[row])
                origins = np.array([portfolio.now - lag])
                quantiles[place] = self.predict(task, model.weights, row, origins, lag + portfolio.horizon)[0, lag:]
        return quantiles

    def seconds_per_target(self, settings: Settings) -> float:
        own = self.settings_of(settings)
        epochs = min(self.epochs, 4 * (self.patience_epochs or self.epochs))  # Patience ends it long before.
        return self.seconds_per_step * (epochs * _HOURS_A_YEAR / own.batch_size if own.full_budget else own.steps)

    def settings_of(self, settings: Settings) -> S:
        own: S = getattr(settings.methods, self.name.replace("-", "_"))
        return own

    def predict(self, task: Task, weights: Weights, row: int, origins: np.ndarray, hours: int) -> np.ndarray:
        """[origins, hours, quantiles] kWh, each from the load before its origin alone."""
        network = self.restore(weights).to(task.device)
        encoding = Encoding(**weights.metadata["encoding"])
        place = encoding.carriers.index(task.portfolio.keys[row][1])
        domain = domain_of(task, row, encoding, network.shape)
        forecast = roll(network, domain, torch.from_numpy(origins), hours)[:, :, place].cpu()
        quantiles = quantiles_of(forecast, weights.tensors, place, network.shape.hours_out)
        return quantiles * encoding.spreads[place] + encoding.centres[place]

    def restore(self, weights: Weights) -> Network:
        with seeded(0):  # Building draws weights, which must not move anyone else's generator.
            network = self.build(Shape(**weights.metadata["shape"]), self.section(**weights.metadata["settings"]))
        network.load_state_dict({name: torch.tensor(weights.tensors[name]) for name in network.state_dict()})
        return network.eval()

    def trainer(self, task: Task, row: int, sources: Sequence[int]) -> tuple[Trainer[S], Encoding]:
        portfolio, settings = task.portfolio, self.settings_of(task.settings)
        rows = self.carriers(portfolio, row)
        held_out = self.hold_out(np.isfinite(portfolio.load[list(rows)]).all(axis=0))
        columns = self.columns(portfolio, rows[0])
        shape = Shape(self.hours_in(settings), min(task.horizon, self.reach_hours), len(rows), len(columns))
        encoding = fit_encoding(portfolio, rows, columns, self.scaling, held_out)
        target, validation = (domain_of(task, row, encoding, shape, hours) for hours in (~held_out, held_out))
        if not len(target.origins) or not len(validation.origins):
            raise CannotServeError("its readings have too many gaps to train on")
        nothing = np.zeros_like(held_out)
        domains = [
            domain_of(task, source, fit_encoding(portfolio, [source], columns, self.scaling, nothing), shape)
            for source in sources
        ]
        domains = [domain for domain in domains if len(domain.origins)]
        every = max(settings.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN_VALIDATIONS)
        budget = Budget(settings.steps, settings.batch_size, self.schedule, validate_every=every)
        if settings.full_budget:
            epoch = -(-sum(len(domain.origins) for domain in [target, *domains]) // settings.batch_size)
            budget = replace(budget, steps=self.epochs * epoch, validate_every=epoch, patience=self.patience_epochs)
        label = f"{self.name} on {portfolio.keys[row][0]}"
        return Trainer(target, validation, domains, settings, budget, label), encoding

    def _adapt_one(self, task: Task, row: int) -> Adapted:
        if not trainable(task.portfolio, row):
            raise CannotServeError(f"it needs two days of readings, the latest under {STALE_AFTER_DAYS} days old")
        sources = self.sources(task, row)
        trainer, encoding = self.trainer(task, row, sources)
        with seeded(task.settings.seed):
            network = self.learn(trainer)
        tensors = tensors_of(network) | measure_errors(network, trainer.held_out, task.horizon)
        metadata = {
            "encoding": asdict(encoding),
            "shape": asdict(network.shape),
            "settings": trainer.settings.model_dump(),
        }
        donors = tuple(task.portfolio.keys[source][0] for source in sources)
        return Adapted(Weights(tensors, metadata), donors, held_out_days=round(trainer.held_out.labelled_days))


def trainable(portfolio: Portfolio, row: int) -> bool:
    return bool(portfolio.forecastable[row] and np.isfinite(portfolio.load[row]).sum() >= _LEAST_HOURS)


def domain_of(task: Task, row: int, encoding: Encoding, shape: Shape, labelled: np.ndarray | None = None) -> Domain:
    """`labelled` is a mask over the hours before the issue time; by default all are."""
    portfolio = task.portfolio
    labelled = np.ones(portfolio.now, bool) if labelled is None else labelled
    load = encoding.scaled_load(portfolio, portfolio.keys[row][0])
    inputs = encoding.inputs(portfolio, row)
    return Domain.of(shape, inputs, load, np.pad(labelled, (0, portfolio.horizon)), task.device)
