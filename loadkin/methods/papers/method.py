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
from loadkin.methods.papers import day_ahead
from loadkin.methods.papers.encoding import Encoding, Scaling, fit_encoding
from loadkin.methods.papers.intervals import measure_errors, quantiles_of
from loadkin.methods.papers.network import PaperNetwork, roll
from loadkin.methods.papers.starting_profile import StartingProfile
from loadkin.methods.papers.trainer import S, Trainer
from loadkin.methods.papers.windows import Domain, Shape, every_fifth_day
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.settings.papers import PaperMethodSettings
from loadkin.times import STALE_AFTER_DAYS
from loadkin.transfer.loop import Budget, seeded, tensors_of, warm_then_decay

log = logging.getLogger(__name__)

_ERRORS_BY_SHARE = "errors_by_share"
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
    reach_hours = 168
    """The most hours that the network forecasts in one pass, if it forecasts the load itself."""

    context_days = day_ahead.CONTEXT_DAYS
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
    def build(self, shape: Shape, settings: S) -> PaperNetwork: ...

    @abstractmethod
    def learn(self, trainer: Trainer[S]) -> PaperNetwork: ...

    def carriers(self, portfolio: Portfolio, row: int, settings: S) -> Sequence[int]:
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
                quantiles[place] = self._forecast_one(task, model.weights, row, portfolio.now - lag)[lag:]
        return quantiles

    def seconds_per_target(self, settings: Settings) -> float:
        method_settings = self.settings_of(settings)
        epochs = min(self.epochs, 4 * (self.patience_epochs or self.epochs))  # Patience ends it long before.
        return self.seconds_per_step * (
            epochs * _HOURS_A_YEAR / method_settings.batch_size
            if method_settings.full_budget
            else method_settings.steps
        )

    def settings_of(self, settings: Settings) -> S:
        method_settings: S = getattr(settings.methods, self.name.replace("-", "_"))
        return method_settings

    def predict(self, task: Task, weights: Weights, row: int, origins: np.ndarray, hours: int) -> np.ndarray:
        """[origins, hours, quantiles] kWh by a network of the load itself, from the load before each origin."""
        network = self.restore(weights).to(task.device)
        encoding = Encoding(**weights.metadata["encoding"])
        place = encoding.carriers.index(task.portfolio.keys[row][1])
        domain = domain_of(task, row, encoding, network.shape)
        forecast = roll(network, domain, torch.from_numpy(origins), hours)[:, :, place].cpu()
        quantiles = quantiles_of(forecast, weights.tensors, place, network.shape.hours_out)
        return quantiles * encoding.spreads[place] + encoding.centres[place]

    def restore(self, weights: Weights) -> PaperNetwork:
        with seeded(0):  # Building draws weights, which must not move anyone else's generator.
            network = self.build(Shape(**weights.metadata["shape"]), self.section(**weights.metadata["settings"]))
        network.load_state_dict({name: torch.tensor(weights.tensors[name]) for name in network.state_dict()})
        return network.eval()

    def trainer(self, task: Task, row: int, sources: Sequence[int]) -> tuple[Trainer[S], Encoding]:
        portfolio, settings = task.portfolio, self.settings_of(task.settings)
        rows = list(self.carriers(portfolio, row, settings))
        columns, reach = self.columns(portfolio, rows[0]), 24 if settings.from_profile else self.reach_hours
        sizes = self.hours_in(settings), min(task.horizon, reach), len(rows), len(columns)
        shape = Shape(*sizes, deviations=settings.from_profile)
        if shape.deviations:
            task = replace(task, portfolio=day_ahead.with_deviations(portfolio, [*rows, *sources]))

        def encode(target_rows: list[int], held_out: np.ndarray) -> Encoding:
            encoding = fit_encoding(portfolio, target_rows, columns, self.scaling, held_out)
            return encoding.of_deviations(task.portfolio.load[target_rows]) if shape.deviations else encoding

        held_out = self.hold_out(np.isfinite(task.portfolio.load[rows]).all(axis=0))
        encoding = encode(rows, held_out)
        target, validation = (domain_of(task, row, encoding, shape, hours) for hours in (~held_out, held_out))
        if not len(target.origins) or not len(validation.origins):
            raise CannotServeError("its readings have too many gaps to train on")
        # A source deviates with the target, in the same weather, so its labels would betray the held-out hours.
        unseen = held_out if shape.deviations else np.zeros_like(held_out)
        domains = [domain_of(task, source, encode([source], unseen), shape, ~unseen) for source in sources]
        domains = [domain for domain in domains if len(domain.origins)]
        every = max(settings.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN_VALIDATIONS)
        budget = Budget(settings.steps, settings.batch_size, self.schedule, validate_every=every)
        if settings.full_budget:
            epoch = -(-sum(len(domain.origins) for domain in [target, *domains]) // settings.batch_size)
            budget = replace(budget, steps=self.epochs * epoch, validate_every=epoch, patience=self.patience_epochs)
        label = f"{self.name} on {portfolio.keys[row][0]}"
        return Trainer(target, validation, domains, settings, budget, label), encoding

    def _adapt_one(self, task: Task, row: int) -> Adapted:
        portfolio, settings = task.portfolio, self.settings_of(task.settings)
        if not trainable(portfolio, row, settings):
            days = _least_days(settings)
            raise CannotServeError(f"it needs {days} days of readings, the latest under {STALE_AFTER_DAYS} days old")
        sources = self.sources(task, row) if settings.trains else []
        trainer, encoding = self.trainer(task, row, sources)
        metadata = {"encoding": asdict(encoding), "settings": settings.model_dump()}
        if not settings.trains:
            return Adapted(Weights({}, metadata), weight=0.0)
        with seeded(task.settings.seed):
            network = self.learn(trainer)
        metadata |= {"shape": asdict(network.shape), "trained_until": portfolio.issue_time.isoformat()}
        tensors, weight = tensors_of(network), 1.0
        if settings.from_profile:
            profiles = [
                StartingProfile.of(portfolio, carrier_row) for carrier_row in self.carriers(portfolio, row, settings)
            ]
            errors = day_ahead.held_out_errors(network, trainer.held_out, profiles, encoding.spreads, task.horizon)
            tensors[_ERRORS_BY_SHARE], weight = errors, float(day_ahead.best_shares(errors).mean())
        else:
            tensors |= measure_errors(network, trainer.held_out, task.horizon)
        donors = tuple(portfolio.keys[source][0] for source in sources)
        return Adapted(Weights(tensors, metadata), donors, weight, held_out_days=round(trainer.held_out.labelled_days))

    def _forecast_one(self, task: Task, weights: Weights, row: int, origin: int) -> np.ndarray:
        """[hours, quantiles] from the origin to the end of the horizon."""
        if "from_profile" not in weights.metadata["settings"]:
            raise CannotServeError("its model is of an earlier release, and must be trained again")
        hours, settings = len(task.portfolio.times) - origin, self.section(**weights.metadata["settings"])
        if not settings.from_profile:
            return np.asarray(self.predict(task, weights, row, np.array([origin]), hours)[0])
        return self._from_profile(task, weights, row, origin)

    def _from_profile(self, task: Task, weights: Weights, row: int, origin: int) -> np.ndarray:
        portfolio, first_hour = task.portfolio, origin - 24 * day_ahead.CONTEXT_DAYS
        profile, origins = StartingProfile.of(portfolio, row, first_hour), day_ahead.recent_origins(origin)
        correction = np.full((len(origins), len(portfolio.times) - origin), np.nan)
        if not weights.tensors:
            return day_ahead.corrected_quantiles(profile, origins, correction, np.zeros((0, 1)))
        (meter_id, carrier), encoding = portfolio.keys[row], Encoding(**weights.metadata["encoding"])
        rows = [
            portfolio.rows[key]
            for known_carrier in encoding.carriers
            if (key := (meter_id, known_carrier)) in portfolio.rows
        ]
        task = replace(task, portfolio=day_ahead.with_deviations(portfolio, rows, first_hour))
        network, place = self.restore(weights).to(task.device), encoding.carriers.index(carrier)
        # On hours that it learnt from, a network's errors would be too small. Those of the profile stand in.
        unseen = (portfolio.times[origins] >= weights.metadata["trained_until"]) | (origins == origin)
        domain = domain_of(task, row, encoding, network.shape)
        scaled = day_ahead.corrections(network, domain, origins[unseen], correction.shape[1])
        correction[unseen] = scaled[:, :, place] * encoding.spreads[place]
        return day_ahead.corrected_quantiles(profile, origins, correction, weights.tensors[_ERRORS_BY_SHARE][place])


def trainable(portfolio: Portfolio, row: int, settings: PaperMethodSettings) -> bool:
    least_hours = 24 * _least_days(settings) - 1  # Also when the clock goes forward.
    return bool(portfolio.forecastable[row] and np.isfinite(portfolio.load[row]).sum() >= least_hours)


def _least_days(settings: PaperMethodSettings) -> int:
    """A day to learn from and a day to hold out; before them, one for the starting profile."""
    return 2 + settings.from_profile


def domain_of(task: Task, row: int, encoding: Encoding, shape: Shape, labelled: np.ndarray | None = None) -> Domain:
    """`labelled` is a mask over the hours before the issue time; by default all are."""
    portfolio = task.portfolio
    labelled = np.ones(portfolio.now, bool) if labelled is None else labelled
    load = encoding.scaled_load(portfolio, portfolio.keys[row][0])
    inputs = encoding.inputs(portfolio, row)
    return Domain.of(shape, inputs, load, np.pad(labelled, (0, portfolio.horizon)), task.device)
