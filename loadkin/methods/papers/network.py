"""What the papers' networks have in common: their outputs, their loss, and forecasting further than they reach."""

import torch
from torch import Tensor, nn

from loadkin.methods.papers.windows import Domain, PaperWindows, Shape
from loadkin.transfer.loop import pinball


class PaperNetwork(nn.Module):
    feature_width: int

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        """The forecast, [windows, hours out, carriers, 1 or quantiles], and the features for a domain loss."""
        raise NotImplementedError


def middle(forecast: Tensor) -> Tensor:
    """The point, or the median."""
    return forecast[..., forecast.shape[-1] // 2]


def errors(forecast: Tensor, actual: Tensor) -> Tensor:
    """[windows, carriers] of squared error for a point, pinball loss for quantiles. The mean is that of known hours."""
    known = actual.isfinite()
    forecast, actual = forecast.float(), actual.nan_to_num()
    loss = (actual - middle(forecast)).square() if forecast.shape[-1] == 1 else pinball(forecast, actual)
    return (loss * known).sum(1) * len(known) / known.sum((0, 1)).clamp(min=1)


@torch.no_grad()
def roll(network: PaperNetwork, domain: Domain, origins: Tensor, hours: int) -> Tensor:
    """[origins, hours, carriers, 1 or quantiles]. Past its reach, the network takes its own forecast for history."""
    past, passes = domain.windows_at(origins).past, []
    for done in range(0, hours, network.shape.hours_out):
        coming = domain.windows_at(origins + done)
        forecast, _ = network(PaperWindows(past, coming.future, torch.full_like(coming.actual, torch.nan)))
        passes.append(forecast)
        past = torch.cat([past, torch.cat([middle(forecast), coming.future], 2)], 1)[:, -network.shape.hours_in :]
    return torch.cat(passes, 1)[:, :hours]


def yesterday(load: Tensor, hours_out: int) -> Tensor:
    """Repeats the last day of [windows, hours in, ...] over the hours out. A shorter input is repeated whole."""
    period = min(load.shape[1], 24)
    return load[:, torch.arange(hours_out) % period - period]
