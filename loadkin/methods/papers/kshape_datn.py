"""`kshape-datn`: Zhu et al., J. Modern Power Systems and Clean Energy (2024). See benchmarks/papers/kshape-datn.md."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.encoding import CLOCK
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import PaperNetwork
from loadkin.methods.papers.sources import nearest_in_shape_cluster
from loadkin.methods.papers.trainer import FINE_TUNING_SHARE, Trainer
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.methods.protocol import Task
from loadkin.settings.papers import KshapeDatnSettings


class AttentionSeq2seq(PaperNetwork):
    def __init__(self, shape: Shape, width: int, attention: bool = True) -> None:
        super().__init__(shape)
        self.feature_width, self.attention = width, attention
        self.encoder = nn.LSTM(shape.inputs, width, batch_first=True)
        self.decoder = nn.LSTM(width + shape.columns, width, batch_first=True)
        self.output = nn.Linear(width, 1)

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        states, last = self.encoder(windows.past)  # [windows, hours in, width]
        context = states[:, -1:]
        if self.attention:
            context = scaled_dot_product_attention(context, states, states, scale=1.0)  # Equation 19.
        decoder_inputs = torch.cat([context.expand(-1, self.shape.hours_out, -1), windows.future], 2)
        decoded, _ = self.decoder(decoder_inputs, last)  # Equation 21.
        return self.output(decoded)[..., None], context[:, 0]


class LstmClassifier(nn.Module):
    """Equation 20: tells the domain from the context."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.cell = nn.LSTMCell(width, width)
        self.output = nn.Linear(width, 2)

    def forward(self, context: Tensor) -> Tensor:
        logits: Tensor = self.output(self.cell(context)[0])
        return logits


class KshapeDatn(PaperMethod[KshapeDatnSettings]):
    name = "kshape-datn"
    section = KshapeDatnSettings
    epochs = 200
    seconds_per_step = 0.035
    reach_hours = 48  # A decoder's cost grows with its reach.

    def hours_in(self, settings: KshapeDatnSettings) -> int:
        return settings.input_hours

    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        return CLOCK

    def sources(self, task: Task, row: int) -> Sequence[int]:
        return nearest_in_shape_cluster(task, row)

    def build(self, shape: Shape, settings: KshapeDatnSettings) -> AttentionSeq2seq:
        return AttentionSeq2seq(shape, settings.hidden_size)

    def learn(self, trainer: Trainer[KshapeDatnSettings]) -> PaperNetwork:
        network = self.build(trainer.target.shape, trainer.settings)
        trainer.transfer(network, 1 - FINE_TUNING_SHARE, classifier=LstmClassifier(network.feature_width))
        trainer.fine_tune(network, FINE_TUNING_SHARE, [network.decoder, network.output])
        return network


METHOD = KshapeDatn()
