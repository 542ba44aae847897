"""Interchangeable losses that draw the features of two domains together.

Add `loss(source, target, strength)` to the forecasting loss and give `loss.parameters()` to the same optimiser.
Features are [samples, width]. `strength` scales what reaches them; an adversary always learns at its full rate.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from loadkin.settings.papers import DomainLossName
from loadkin.transfer.reversal import reverse_gradient

# Multiples of the mean squared distance between samples: DAN's ladder of Gaussian kernels.
KERNEL_WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)

_ADVERSARY_WIDTH = 32
# From Shen et al., Wasserstein distance guided representation learning.
_CRITIC_STEPS = 5
_CRITIC_RATE = 1e-3
_GRADIENT_PENALTY = 10.0


def squared_mmd(source: Tensor, target: Tensor, widths: Sequence[float] = KERNEL_WIDTHS) -> Tensor:
    """The biased estimate, under the mean of the kernels exp(-d² / (width * mean d² between different samples))."""
    both = torch.cat([source, target])
    both = both - both.mean(0)  # Else the distances below are small differences of large numbers.
    norms = both.square().sum(1)
    distances = (norms[:, None] + norms[None] - 2 * both @ both.T).clamp(min=0)
    typical = (distances.detach().sum() / (len(both) * (len(both) - 1))).clamp(min=1e-12)
    kernel = torch.stack([torch.exp(-distances / (width * typical)) for width in widths]).mean(0)
    n = len(source)
    return kernel[:n, :n].mean() + kernel[n:, n:].mean() - 2 * kernel[:n, n:].mean()


def coral(source: Tensor, target: Tensor) -> Tensor:
    """The squared Frobenius distance between the two covariance matrices, over 4 * width²."""
    centred_source, centred_target = (
        (part - part.mean(0)) / math.sqrt(max(len(part) - 1, 1)) for part in (source, target)
    )
    # Through products of samples, since a batch has far fewer of them than a covariance matrix has rows.
    gap = (
        (centred_source @ centred_source.T).square().sum()
        + (centred_target @ centred_target.T).square().sum()
        - 2 * (centred_source @ centred_target.T).square().sum()
    )
    return gap / (4 * source.shape[1] ** 2)


def domain_cross_entropy(logits: Tensor, sources: int) -> Tensor:
    """Returns the cross-entropy for [samples, 2] logits, the source's first.

    Each domain counts the same, however few samples it has.
    """
    labels = (torch.arange(len(logits), device=logits.device) >= sources).long()
    losses = cross_entropy(logits, labels, reduction="none")
    return losses[:sources].mean() + losses[sources:].mean()


class DomainLoss(nn.Module):
    """The base of the domain losses.

    By itself it is `none`: the domains share the network, and nothing draws them together.
    """

    def forward(self, source: Tensor, target: Tensor, strength: float = 1.0) -> Tensor:
        with torch.autocast(source.device.type, enabled=False):  # Distances do not survive bfloat16.
            return self.between(source.float(), target.float(), strength)

    def between(self, source: Tensor, target: Tensor, strength: float) -> Tensor:
        return source.new_zeros(())


class MultiKernelMmd(DomainLoss):
    """Long et al., Deep adaptation networks (DAN)."""

    def between(self, source: Tensor, target: Tensor, strength: float) -> Tensor:
        return strength * squared_mmd(source, target)


class Coral(DomainLoss):
    """Sun and Saenko, Deep CORAL."""

    def between(self, source: Tensor, target: Tensor, strength: float) -> Tensor:
        return strength * coral(source, target)


class Adversarial(DomainLoss):
    """Ganin et al., Domain-adversarial training of neural networks (DANN)."""

    def __init__(self, classifier: nn.Module) -> None:
        super().__init__()
        self.classifier = classifier

    def between(self, source: Tensor, target: Tensor, strength: float) -> Tensor:
        logits = self.classifier(reverse_gradient(torch.cat([source, target]), strength))
        return domain_cross_entropy(logits, len(source))


class Wasserstein(DomainLoss):
    """Shen et al. (WDGRL). The critic takes its own steps first, since its estimate holds only near its optimum."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.critic = two_layers(width, 1).requires_grad_(False)
        self._optimiser = torch.optim.Adam(self.critic.parameters(), _CRITIC_RATE)

    def between(self, source: Tensor, target: Tensor, strength: float) -> Tensor:
        if self.training and torch.is_grad_enabled():
            self._train_critic(source.detach(), target.detach())
        # The distance grows with the root of the width; without it, one strength suits every loss and network.
        return strength / math.sqrt(source.shape[1]) * self._distance(source, target)

    def _distance(self, source: Tensor, target: Tensor) -> Tensor:
        distance: Tensor = self.critic(source).mean() - self.critic(target).mean()
        return distance

    def _train_critic(self, source: Tensor, target: Tensor) -> None:
        self.critic.requires_grad_(True)
        pairs = min(len(source), len(target))
        for _ in range(_CRITIC_STEPS):
            between = torch.lerp(source[:pairs], target[:pairs], torch.rand(pairs, 1).to(source)).requires_grad_()
            (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
            # One-sided: charged for a gentle slope too, a critic that points the wrong way cannot turn round.
            penalty = (slope.norm(dim=1) - 1).relu().square().mean()
            (_GRADIENT_PENALTY * penalty - self._distance(source, target)).backward()
            self._optimiser.step()
            self._optimiser.zero_grad()
        self.critic.requires_grad_(False)


def two_layers(width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, _ADVERSARY_WIDTH), nn.ReLU(), nn.Linear(_ADVERSARY_WIDTH, outputs))


def domain_loss(name: DomainLossName, width: int, classifier: nn.Module | None = None) -> DomainLoss:
    """`classifier`, from features to two logits, takes the place of DANN's two dense layers."""
    if name == "dann":
        return Adversarial(two_layers(width, 2) if classifier is None else classifier)
    if name == "wdgrl":
        return Wasserstein(width)
    return {"none": DomainLoss, "dan": MultiKernelMmd, "coral": Coral}[name]()
