"""`multi-energy-mmd`: He et al., Electric Power Engineering Technology 40 (2021).

See benchmarks/papers/multi-energy-mmd.md.
"""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from loadkin.errors import CannotServeError
from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.encoding import known_weather
from loadkin.methods.papers.method import PaperMethod, trainable
from loadkin.methods.papers.network import PaperNetwork, errors
from loadkin.methods.papers.trainer import Trainer
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.methods.protocol import Task
from loadkin.settings.papers import MultiEnergyMmdSettings
from loadkin.transfer.loop import Step
from loadkin.transfer.losses import domain_loss

_MAP_HOURS = 168
_CARRIERS = ("electricity", "cooling", "heating", "gas")
_WEATHER = ("air_temperature_c", "ghi_w_m2")
_KERNEL, _POOL = 7, 3
_SOURCE_WEIGHT, _TARGET_WEIGHT = 0.4, 0.3  # Equation 5: electricity, and each of the others.


def map_columns(shape: Shape) -> Tensor:
    """Table 1, [carriers, inputs]: in each carrier's map, its own load changes places with the first."""
    order = torch.arange(shape.inputs).repeat(shape.carriers, 1)
    for carrier in range(shape.carriers):
        order[carrier, 0], order[carrier, carrier] = carrier, 0
    return order


def dense_layers(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 600), nn.ReLU(), nn.Linear(600, 100), nn.ReLU())


def head(hours_out: int) -> nn.Module:
    return nn.Sequential(nn.Linear(100, 50), nn.Sigmoid(), nn.Linear(50, hours_out))


class ImprovedDann(PaperNetwork):
    feature_width = 100

    def __init__(self, shape: Shape, channels: int) -> None:
        super().__init__(shape)
        self.convolutions, hours = nn.Sequential(), shape.hours_in
        for inputs in (1, channels):
            self.convolutions.extend([nn.Conv2d(inputs, channels, (_KERNEL, 1)), nn.MaxPool2d((_POOL, 1)), nn.ReLU()])
            hours = (hours - _KERNEL + 1) // _POOL
        self.convolutions.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.shared = dense_layers(shape.inputs * channels * hours)
        self.heads = nn.ModuleList(head(shape.hours_out) for _ in range(shape.carriers))

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        # Kernels run down one column, and the maps differ only in the order of theirs: so one pass serves all maps.
        columns = self.convolutions(windows.past[:, None]).permute(0, 3, 2, 1).flatten(2)  # [windows, inputs, width]
        features = self.shared(columns[:, map_columns(self.shape)].flatten(2))  # [windows, carriers, 100]
        forecast = torch.stack(
            [carrier_head(features[:, carrier]) for carrier, carrier_head in enumerate(self.heads)], 2
        )
        return forecast[..., None], features


class MultiEnergyMmd(PaperMethod[MultiEnergyMmdSettings]):
    name = "multi-energy-mmd"
    section = MultiEnergyMmdSettings
    epochs = 200
    seconds_per_step = 0.06
    scaling = "min-max"
    targets_per_batch = 12  # Whole meters, whether they have two, three or four carriers.

    def carriers(self, portfolio: Portfolio, row: int, settings: MultiEnergyMmdSettings) -> Sequence[int]:
        keys = [(portfolio.keys[row][0], carrier) for carrier in _CARRIERS]
        rows = [portfolio.rows[key] for key in keys if key in portfolio.rows]
        rows = [other for other in rows if trainable(portfolio, other, settings)]
        if len(rows) < 2:
            raise CannotServeError(
                "the method needs two or more carriers of one meter, such as electricity and heating"
            )
        return rows

    def hours_in(self, settings: MultiEnergyMmdSettings) -> int:
        return _MAP_HOURS

    def columns(self, portfolio: Portfolio, row: int) -> Sequence[str]:
        return ["weekday", "hour", *known_weather(portfolio, row, _WEATHER)]

    def sources(self, task: Task, row: int) -> Sequence[int]:
        """No other meter: the domains are this one's carriers."""
        return []

    def build(self, shape: Shape, settings: MultiEnergyMmdSettings) -> PaperNetwork:
        return ImprovedDann(shape, settings.channels)

    def learn(self, trainer: Trainer[MultiEnergyMmdSettings]) -> PaperNetwork:
        shape, settings = trainer.target.shape, trainer.settings
        network = self.build(shape, settings)
        pairs = list(combinations(range(shape.carriers), 2))
        between = nn.ModuleList(domain_loss(settings.domain_loss, network.feature_width) for _ in pairs)
        weights = trainer.target.inputs.new_tensor([_SOURCE_WEIGHT] + [_TARGET_WEIGHT] * (shape.carriers - 1))

        def loss_of(step: Step) -> Tensor:
            """Equations 4 and 5."""
            windows = trainer.target.draw(step.batch_size)
            forecast, features = network(windows)
            loss = (errors(forecast, windows.actual).mean(0) * weights).sum() / weights.sum()
            for (first, other), distance in zip(pairs, between, strict=True):
                loss = loss + distance(features[:, first], features[:, other], settings.domain_weight / len(pairs))
            return loss

        trainer.run(network, loss_of, adversary=between)
        return network


METHOD = MultiEnergyMmd()
