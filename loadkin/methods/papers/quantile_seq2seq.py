"""`quantile-seq2seq`: Dong et al., J. Modern Power Systems and Clean Energy (2024).

See benchmarks/papers/quantile-seq2seq.md.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.encoding import MEAN_BY
from loadkin.methods.papers.method import PaperMethod
from loadkin.methods.papers.network import PaperNetwork, middle, yesterday
from loadkin.methods.papers.sources import nearest_in_shape_cluster
from loadkin.methods.papers.trainer import FINE_TUNING_SHARE, Trainer
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.methods.protocol import Task
from loadkin.quantiles import LEVELS
from loadkin.settings.papers import QuantileSeq2seqSettings

State = tuple[Tensor, Tensor]

_CALENDAR = tuple(MEAN_BY + name for name in ("hour", "weekday", "month", "holiday", "day_off", "season"))
_FORCED_SHARE_OF_STEPS = 0.3


class QuantileNetwork(PaperNetwork):
    def __init__(self, shape: Shape, settings: QuantileSeq2seqSettings) -> None:
        super().__init__(shape)
        self.feature_width = width = settings.hidden_size
        self.feature_extractor = nn.LSTM(shape.inputs, width, settings.encoder_layers, batch_first=True)
        self.demand_predictor = nn.LSTM(shape.inputs + 1, width, settings.decoder_layers, batch_first=True)
        self.dropout = nn.Dropout(settings.dropout)
        self.dense = nn.Sequential(
            nn.Linear(2 * width + shape.inputs + 1, width), nn.Tanh(), nn.Linear(width, len(LEVELS))
        )

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        states, (hidden, cell) = self.feature_extractor(windows.past)  # [windows, hours in, width]
        # Layer for layer from the top, since the decoder may be deeper or shallower than the encoder.
        layers = torch.arange(-self.demand_predictor.num_layers, 0).clamp(min=-len(hidden))
        start = hidden[layers], cell[layers]
        repeated = yesterday(windows.past[:, :, :1], self.shape.hours_out)
        known = torch.cat([repeated, windows.future], 2)  # [windows, hours out, 1 + columns]
        load = windows.past[:, -1:, :1]
        forced = torch.zeros_like(windows.actual, dtype=torch.bool)
        if windows.forcing:
            forced = windows.actual.isfinite() & (torch.rand(len(windows), 1, 1) < windows.forcing).to(load.device)

        # Hour by hour, each fed the hour before: as forecast, or by the teacher.
        fed, forecasts, state = [], [], start
        with torch.no_grad():
            for hour in range(self.shape.hours_out):
                fed.append(load)
                quantiles, state = self._decode(load, known[:, [hour]], states, state, nn.Identity())
                forecasts.append(quantiles)
                load = torch.where(forced[:, [hour]], windows.actual[:, [hour]], middle(quantiles).float())
        if not self.training:
            return torch.cat(forecasts, 1), states[:, -1]
        torch.clear_autocast_cache()  # Weights that mixed precision cast in the loop carry no gradient.
        # The same again in one pass, whose gradient costs a fraction of the loop's.
        return self._decode(torch.cat(fed, 1), known, self.dropout(states), start, self.dropout)[0], states[:, -1]

    def _decode(
        self, load: Tensor, known: Tensor, states: Tensor, state: State, dropout: nn.Module
    ) -> tuple[Tensor, State]:
        inputs = torch.cat([load, known], 2)
        decoded, state = self.demand_predictor(inputs, state)
        context = scaled_dot_product_attention(decoded, states, states, scale=1.0)
        # The skip connection: the inputs reach the dense layers, which only have to correct an earlier load.
        quantiles = self.dense(torch.cat([dropout(decoded), context, inputs], 2))
        if not self.shape.deviations:
            quantiles = known[:, :, :1] + quantiles
        return quantiles.sort(2).values[:, :, None], state


def teacher_forcing(progress: float) -> float:
    """The teacher withdraws, or the quantiles would learn the spread of a forecast one hour ahead."""
    return max(1 - progress / _FORCED_SHARE_OF_STEPS, 0.0)


class QuantileSeq2seq(PaperMethod[QuantileSeq2seqSettings]):
    name = "quantile-seq2seq"
    section = QuantileSeq2seqSettings
    epochs = 10_000
    patience_epochs = 50
    seconds_per_step = 0.08
    reach_hours = 48  # A decoder's cost grows with its reach.
    forcing = staticmethod(teacher_forcing)

    def hours_in(self, settings: QuantileSeq2seqSettings) -> int:
        return settings.input_hours

    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        return _CALENDAR

    def sources(self, task: Task, row: int) -> Sequence[int]:
        return nearest_in_shape_cluster(task, row)

    def build(self, shape: Shape, settings: QuantileSeq2seqSettings) -> QuantileNetwork:
        return QuantileNetwork(shape, settings)

    def learn(self, trainer: Trainer[QuantileSeq2seqSettings]) -> PaperNetwork:
        network = self.build(trainer.target.shape, trainer.settings)
        # Equation 43's class ratio: in a blended batch, the domain loss counts the two domains alike.
        trainer.transfer(network, 1 - FINE_TUNING_SHARE, forcing=self.forcing)
        trainer.fine_tune(network, FINE_TUNING_SHARE, [network.dense])
        return network


METHOD = QuantileSeq2seq()
