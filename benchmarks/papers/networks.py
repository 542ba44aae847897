"""The papers' baseline networks. Each reads the window, and a dense layer gives the whole horizon."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from loadkin.methods.papers.network import PaperNetwork
from loadkin.methods.papers.tcn_bigru import TCN_CHANNELS, TaTcn, tcn
from loadkin.methods.papers.windows import PaperWindows, Shape

WIDTH = 64
_TCN_KERNEL = 4
_WAVENET_DILATIONS = (1, 2, 4, 8, 16)

Reader = Callable[[Shape], tuple[nn.Module, int]]
"""Makes a module from [windows, hours, inputs] to features, and gives their width."""


class Direct(PaperNetwork):
    def __init__(self, shape: Shape, reader: Reader, outputs: int = 1, calendar_ahead: bool = False) -> None:
        """`calendar_ahead` gives it what a paper's decoder is given."""
        super().__init__(shape)
        self.reader, self.feature_width = reader(shape)
        self.head = nn.Linear(self.feature_width, shape.hours_out * outputs)
        self.calendar = nn.Linear(shape.columns, outputs) if calendar_ahead else None

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        features = self.reader(windows.past)
        forecast = self.head(features).unflatten(1, (self.shape.hours_out, -1))
        if self.calendar:
            forecast = forecast + self.calendar(windows.future)
        return forecast.sort(2).values[:, :, None], features


class Through(nn.Module):
    """A layer with a function around it."""

    def __init__(self, layer: nn.Module, use: Callable[[nn.Module, Tensor], Tensor]) -> None:
        super().__init__()
        self.layer, self.use = layer, use

    def forward(self, values: Tensor) -> Tensor:
        return self.use(self.layer, values)


def lstm(shape: Shape) -> tuple[nn.Module, int]:
    return Through(nn.LSTM(shape.inputs, WIDTH, batch_first=True), lambda layer, past: layer(past)[0][:, -1]), WIDTH


def gru(shape: Shape) -> tuple[nn.Module, int]:
    return Through(nn.GRU(shape.inputs, WIDTH, batch_first=True), lambda layer, past: layer(past)[0][:, -1]), WIDTH


def feed_forward(shape: Shape) -> tuple[nn.Module, int]:
    first = nn.Linear(shape.hours_in * shape.inputs, 2 * WIDTH)
    return nn.Sequential(nn.Flatten(), first, nn.ReLU(), nn.Linear(2 * WIDTH, 2 * WIDTH), nn.ReLU()), 2 * WIDTH


def residual_feed_forward(shape: Shape) -> tuple[nn.Module, int]:
    def block() -> nn.Module:
        layers = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))
        return Through(layers, lambda layer, values: values + layer(values))

    return nn.Sequential(nn.Flatten(), nn.Linear(shape.hours_in * shape.inputs, WIDTH), block(), block()), WIDTH


def plain_tcn(shape: Shape) -> tuple[nn.Module, int]:
    layers = nn.Sequential(nn.Conv1d(shape.inputs, TCN_CHANNELS, 1), tcn(_TCN_KERNEL), nn.Flatten())
    return Through(layers, lambda layer, past: layer(torch.transpose(past, 1, 2))), TCN_CHANNELS * shape.hours_in


class ConditionalTcn(nn.Module):
    """Borovykh et al.: the load and its conditions each have a first layer of their own, with a learnt skip."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.widths = [shape.carriers, shape.columns]
        self.first = nn.ModuleList(nn.Conv1d(width, TCN_CHANNELS, 2) for width in self.widths)
        self.skip, self.rest = nn.Conv1d(shape.inputs, TCN_CHANNELS, 1), tcn(_TCN_KERNEL)

    def forward(self, past: Tensor) -> Tensor:
        hours = past.transpose(1, 2)
        parts = zip(self.first, pad(hours, (1, 0)).split(self.widths, 1), strict=True)
        features: Tensor = self.rest(self.skip(hours) + sum(layer(part).relu() for layer, part in parts))
        return features.flatten(1)


def conditional_tcn(shape: Shape) -> tuple[nn.Module, int]:
    return ConditionalTcn(shape), TCN_CHANNELS * shape.hours_in


class WaveNet(nn.Module):
    """Van den Oord et al.: gated, dilated causal convolutions, whose skip connections are summed."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.lift = nn.Conv1d(inputs, TCN_CHANNELS, 1)
        self.gates = nn.ModuleList(nn.Conv1d(TCN_CHANNELS, 2 * TCN_CHANNELS, 2, dilation=d) for d in _WAVENET_DILATIONS)
        self.mixes = nn.ModuleList(nn.Conv1d(TCN_CHANNELS, 2 * TCN_CHANNELS, 1) for _ in _WAVENET_DILATIONS)

    def forward(self, past: Tensor) -> Tensor:
        hours, skips = self.lift(past.transpose(1, 2)), []
        for dilation, gate, mix in zip(_WAVENET_DILATIONS, self.gates, self.mixes, strict=True):
            signal, opening = gate(pad(hours, (dilation, 0))).chunk(2, 1)
            change, skip = mix(signal.tanh() * opening.sigmoid()).chunk(2, 1)
            hours, skips = hours + change, [*skips, skip]
        return torch.stack(skips).sum(0).relu().flatten(1)


def wavenet(shape: Shape) -> tuple[nn.Module, int]:
    return WaveNet(shape.inputs), TCN_CHANNELS * shape.hours_in


def tcn_with_attention(shape: Shape) -> tuple[nn.Module, int]:
    return nn.Sequential(TaTcn(shape.inputs, _TCN_KERNEL), nn.Flatten()), TaTcn.width * shape.hours_in
