"""`tcn-bigru`: Liu et al., J. Beijing University of Aeronautics and Astronautics 52 (2026).

See benchmarks/papers/tcn-bigru.md. Its DMS-PSO is one of the searchers of `loadkin tune`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.day_types import CLASSIFIER_COLUMNS, DayTypeClassifier, cluster_days
from loadkin.methods.papers.encoding import SEASONS, WEEKDAYS, column, known_weather
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import PaperNetwork
from loadkin.methods.papers.sources import merged_by_mmd
from loadkin.methods.papers.trainer import Trainer
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.methods.protocol import Task
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.settings.papers import TcnBigruSettings

TCN_CHANNELS = 16
_DILATIONS = (1, 2, 4, 8)
_LONG_KERNEL = 7
_BIGRU_LAYERS = 4
_LEAST_CORRELATION = 0.2  # The usual line between no correlation and a weak one. The paper gives none.
_SOURCE_STEPS = 0.6  # On top of `steps`, so that a source takes no training from the target.
_SHARED_STEPS = 0.6  # On all the target's days. The rest is shared out among the day types, by their windows.


class ResidualBlock(nn.Module):
    """Bai et al.'s two dilated causal convolutions."""

    def __init__(self, kernel: int, dilation: int) -> None:
        super().__init__()
        self.reach = (kernel - 1) * dilation
        self.layers = nn.ModuleList(nn.Conv1d(TCN_CHANNELS, TCN_CHANNELS, kernel, dilation=dilation) for _ in range(2))

    def forward(self, hours: Tensor) -> Tensor:
        change = hours
        for layer in self.layers:
            change = relu(layer(pad(change, (self.reach, 0))))
        return hours + change


def tcn(kernel: int) -> nn.Module:
    return nn.Sequential(*(ResidualBlock(kernel, dilation) for dilation in _DILATIONS))


class TaTcn(nn.Module):
    """Figure 1: parallel branches, joined, then weighted hour by hour by the temporal attention."""

    width = 3 * TCN_CHANNELS

    def __init__(self, inputs: int, kernel: int) -> None:
        super().__init__()
        self.kernel1 = nn.Conv1d(inputs, TCN_CHANNELS, 1)
        self.branches = nn.ModuleList([nn.Identity(), tcn(kernel), tcn(_LONG_KERNEL)])
        self.attention = nn.Sequential(nn.Linear(self.width, self.width), nn.Tanh(), nn.Linear(self.width, 1))

    def forward(self, past: Tensor) -> Tensor:
        lifted = self.kernel1(past.transpose(1, 2))
        joined = torch.cat([branch(lifted) for branch in self.branches], 1).transpose(1, 2)  # [windows, hours, width]
        weights: Tensor = self.attention(joined).softmax(1)
        return joined * weights * joined.shape[1]  # The weights average 1, which keeps the features' size.


class TaTcnBiGru(PaperNetwork):
    def __init__(self, shape: Shape, settings: TcnBigruSettings) -> None:
        super().__init__(shape)
        self.hours, self.feature_width = settings.input_hours, 2 * settings.hidden_size
        self.ta_tcn = TaTcn(shape.inputs, settings.kernel_size)
        self.bigru = nn.GRU(
            TaTcn.width,
            settings.hidden_size,
            _BIGRU_LAYERS,
            batch_first=True,
            dropout=settings.dropout,
            bidirectional=True,
        )
        self.dense = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(self.feature_width, shape.hours_out))

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        _, last = self.bigru(self.ta_tcn(windows.past[:, -self.hours :]))
        features = torch.cat([last[-2], last[-1]], 1)  # The top layer's two directions.
        return self.dense(features)[:, :, None, None], features


class DayTypeModels(PaperNetwork):
    """One network for each type of day, and the rule that chooses among them."""

    def __init__(self, shape: Shape, settings: TcnBigruSettings) -> None:
        super().__init__(shape)
        self.classifier = DayTypeClassifier(shape.models)
        self.models = nn.ModuleList(TaTcnBiGru(shape, settings) for _ in range(shape.models))

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        types = self.classifier(windows)
        forecast = torch.empty_like(windows.actual)[..., None]
        for day_type in types.unique().tolist():
            forecast[types == day_type] = self.models[day_type](windows[types == day_type])[0]
        return forecast, types[:, None]


def pearson_candidates(portfolio: Portfolio, row: int) -> dict[str, float]:
    """The correlation of each candidate feature with the load; 0 for one that is constant."""
    correlations = {}
    for name in (*SEASONS, *known_weather(portfolio, row, WEATHER_VARIABLES)):
        pairs = np.stack([portfolio.load[row], column(portfolio, row, name)[: portfolio.now]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        correlations[name] = float(np.corrcoef(pairs)[0, 1]) if np.ptp(pairs, axis=1).all() else 0.0
    return correlations


class TcnBigru(PaperMethod[TcnBigruSettings]):
    name = "tcn-bigru"
    section = TcnBigruSettings
    epochs = 121
    seconds_per_step = 0.07
    scaling = "min-max"

    def hours_in(self, settings: TcnBigruSettings) -> int:
        return max(settings.input_hours, 24)  # A day's type is told from a whole day.

    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        chosen = [name for name, r in pearson_candidates(portfolio, row).items() if abs(r) >= _LEAST_CORRELATION]
        return [*CLASSIFIER_COLUMNS, "hour_sin", "hour_cos", *WEEKDAYS, *chosen]

    def sources(self, task: Task, row: int) -> Sequence[int]:
        return merged_by_mmd(task, row)

    def build(self, shape: Shape, settings: TcnBigruSettings) -> PaperNetwork:
        return DayTypeModels(shape, settings)

    def learn(self, trainer: Trainer[TcnBigruSettings]) -> PaperNetwork:
        shared = TaTcnBiGru(trainer.target.shape, trainer.settings)
        if trainer.sources:
            trainer.transfer(shared, _SOURCE_STEPS)
        replace(trainer, sources=[]).transfer(shared, _SHARED_STEPS)

        medoids = cluster_days(trainer.target, trainer.held_out)[1].chosen.centres
        network = DayTypeModels(replace(shared.shape, models=len(medoids)), trainer.settings)
        network.to(trainer.target.inputs.device).classifier.fit(medoids, trainer.target)
        domains = trainer.target, trainer.held_out
        types = [network.classifier(domain.windows_at(domain.origins)) for domain in domains]
        for day_type, model in enumerate(network.models):
            assert isinstance(model, PaperNetwork)
            model.load_state_dict(shared.state_dict())
            target, held_out = (
                domain.only(domain_types == day_type) for domain, domain_types in zip(domains, types, strict=True)
            )
            share = (1 - _SHARED_STEPS) * len(target.origins) / len(trainer.target.origins)
            # A type too rare for days of its own to learn from, or to be judged on, borrows all the target's.
            target = target if len(target.origins) else trainer.target
            held_out = held_out if len(held_out.origins) else trainer.held_out
            replace(trainer, target=target, held_out=held_out).fine_tune(model, share)
        return network.eval()


METHOD = TcnBigru()
