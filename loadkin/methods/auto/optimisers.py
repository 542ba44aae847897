"""The optimisers of `auto`. Neither is a `torch.optim.Optimizer`: making one loads the compiler, which took 2.4 s."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 4


class AdamW:
    """Keeps the state for PyTorch's own step."""

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float], eps: float, weight_decay: float
    ) -> None:
        self.param_groups: list[dict[str, Any]] = [
            {"lr": lr, "beta1": betas[0], "beta2": betas[1], "eps": eps, "weight_decay": weight_decay}
        ]
        self._parameters = list(parameters)
        self._means, self._squares = ([torch.zeros_like(weights) for weights in self._parameters] for _ in range(2))
        self._steps = [torch.zeros(()) for _ in self._parameters]

    @torch.no_grad()
    def step(self) -> None:
        state = (self._parameters, _gradients(self._parameters), self._means, self._squares)
        adamw(*state, [], self._steps, foreach=True, amsgrad=False, maximize=False, **self.param_groups[0])


class Muon:
    """Momentum, orthogonalised (Jordan et al. 2024). PyTorch's own always works in bfloat16, which most CPUs lack."""

    def __init__(
        self, matrices: Iterable[Tensor], lr: float, weight_decay: float, bfloat16: bool = False, momentum: float = 0.9
    ) -> None:
        self.param_groups: list[dict[str, Any]] = [{"lr": lr}]
        self._precision = torch.bfloat16 if bfloat16 else torch.float32
        self._matrices, self._weight_decay, self._beta = list(matrices), weight_decay, momentum
        self._momenta = [torch.zeros_like(matrix) for matrix in self._matrices]

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for matrix, gradient, momentum in zip(self._matrices, _gradients(self._matrices), self._momenta, strict=True):
            update = _orthogonalised(
                gradient.lerp(momentum.lerp_(gradient, 1 - self._beta), self._beta).to(self._precision)
            )
            matrix.mul_(1 - rate * self._weight_decay)
            matrix.sub_(update, alpha=rate * 0.2 * max(matrix.shape) ** 0.5)  # The size of an Adam step.


def _gradients(parameters: Iterable[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(weights) if weights.grad is None else weights.grad for weights in parameters]


def _orthogonalised(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x
