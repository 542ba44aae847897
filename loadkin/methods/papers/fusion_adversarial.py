"""`fusion-adversarial`: Huang and Yin, Mathematics 10 (2022). See benchmarks/papers/fusion-adversarial.md."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.encoding import CLOCK, known_weather
from loadkin.methods.papers.lstm import StackedBiLstm
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import PaperNetwork, errors
from loadkin.methods.papers.sources import ranked_donors
from loadkin.methods.papers.trainer import FINE_TUNING_SHARE, Trainer
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.methods.protocol import Task
from loadkin.settings.papers import FusionAdversarialSettings
from loadkin.transfer.loop import Step
from loadkin.transfer.losses import domain_cross_entropy, two_layers
from loadkin.transfer.reversal import ramp, reverse_gradient

_WEATHER = ("air_temperature_c", "dew_point_c", "pressure_hpa", "wind_speed_m_s")
_DENSE_WIDTH = 32


class CnnBiLstm(PaperNetwork):
    def __init__(self, shape: Shape, settings: FusionAdversarialSettings) -> None:
        super().__init__(shape)
        width = settings.hidden_size
        self.feature_width = width * shape.hours_in
        self.feature_extractor = nn.Sequential()
        for inputs in (shape.inputs, width, width):
            self.feature_extractor.extend([nn.Conv1d(inputs, width, 3, padding=1), nn.ReLU()])
        self.bilstm = StackedBiLstm(width, 2, settings.dropout)
        self.dense = nn.Sequential(
            nn.Linear(2 * width, _DENSE_WIDTH), nn.LeakyReLU(), nn.Linear(_DENSE_WIDTH, shape.hours_out)
        )

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        load, columns = windows.past[:, :, :1], windows.past[:, :, 1:]
        # Taken off, since a new meter's level soon leaves what it has shown.
        level = 0.0 if self.shape.deviations else load.mean(1, keepdim=True)
        centred = torch.cat([load - level, columns], 2)
        features = self.feature_extractor(centred.transpose(1, 2)).transpose(1, 2)  # [windows, hours, width]
        change = self.dense(self.bilstm.last_states(features))
        return (level + change[:, :, None])[..., None], features.flatten(1)


def fuse_initial_state(features: Tensor, initial_state: Tensor) -> Tensor:
    """Equation 1: the features in pieces as long as the raw window, and the dot product of each with that window."""
    length = initial_state.shape[1]
    pieces = pad(features, (0, -features.shape[1] % length)).unflatten(1, (-1, length))
    return (pieces * initial_state[:, None]).sum(2) / math.sqrt(length)


def transferability(logits: Tensor) -> Tensor:
    """Equation 4: 1 for a sample that the discriminator cannot place, 0 for one that it is sure of."""
    return torch.special.entr(logits.detach().float().softmax(1)).sum(1).exp() - 1


class FusionAdversarial(PaperMethod[FusionAdversarialSettings]):
    name = "fusion-adversarial"
    section = FusionAdversarialSettings
    epochs = 50
    seconds_per_step = 0.07
    fusion = True
    entropy_weights = True

    def hours_in(self, settings: FusionAdversarialSettings) -> int:
        return settings.input_hours

    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        return [*CLOCK, *known_weather(portfolio, row, _WEATHER)]

    def sources(self, task: Task, row: int) -> Sequence[int]:
        return ranked_donors(task, row)[:1]

    def schedule(self, progress: float) -> float:
        """Equation 8."""
        return float((1 + 10 * progress) ** -0.75)

    def build(self, shape: Shape, settings: FusionAdversarialSettings) -> PaperNetwork:
        return CnnBiLstm(shape, settings)

    def learn(self, trainer: Trainer[FusionAdversarialSettings]) -> PaperNetwork:
        network = self.build(trainer.target.shape, trainer.settings)
        if trainer.sources and trainer.settings.domain_loss == "dann":
            self._learn_adversarially(network, trainer)
        elif trainer.sources and trainer.settings.domain_loss == "none":
            trainer.transfer(network, 1 - FINE_TUNING_SHARE)
            trainer.fine_tune(network, FINE_TUNING_SHARE)
        else:
            trainer.transfer(network, 1.0, blended=False)
        return network

    def _learn_adversarially(self, network: PaperNetwork, trainer: Trainer[FusionAdversarialSettings]) -> None:
        pieces = math.ceil(network.feature_width / (network.shape.hours_in * network.shape.inputs))
        discriminator = two_layers(pieces if self.fusion else network.feature_width, 2)

        def loss_of(step: Step) -> Tensor:
            """Equations 5 to 7."""
            windows, sources = trainer.draw_both(step, blended=False)
            forecast, features = network(windows)
            features = reverse_gradient(features, trainer.settings.domain_weight * ramp(step.progress))
            initial_state = windows.past.flatten(1)
            logits = discriminator(fuse_initial_state(features, initial_state) if self.fusion else features)
            weights = transferability(logits[:sources]) if self.entropy_weights else 1.0
            error = errors(forecast, windows.actual)[:, 0]
            return (weights * error[:sources]).mean() + error[sources:].mean() + domain_cross_entropy(logits, sources)

        trainer.run(network, loss_of, adversary=discriminator)


METHOD = FusionAdversarial()
