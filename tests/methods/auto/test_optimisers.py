import pytest
import torch

from loadkin.methods.auto.optimisers import AdamW, Muon


def test_adamw_takes_the_steps_of_pytorchs_class():
    settings = {"lr": 0.05, "betas": (0.7, 0.95), "eps": 1e-3, "weight_decay": 0.2}
    ours, theirs = (torch.linspace(-2, 3, 12).requires_grad_() for _ in range(2))
    for values, optimiser in ((ours, AdamW([ours], **settings)), (theirs, torch.optim.AdamW([theirs], **settings))):
        for step in range(10):
            optimiser.param_groups[0]["lr"] = 0.05 / (1 + step)
            values.grad = values.detach().cos()
            optimiser.step()
    assert torch.equal(ours, theirs)


def test_muon_steps_about_as_far_along_every_direction_of_the_gradient():
    matrices = [torch.zeros(9, 3), torch.zeros(3, 4)]
    for matrix in matrices:
        matrix.grad = torch.zeros_like(matrix)
        matrix.grad.diagonal().copy_(torch.tensor([10.0, -3.0, 1.0]))
    Muon(matrices, lr=1.0, weight_decay=0.0).step()
    for matrix in matrices:
        step = matrix.diagonal() / (0.2 * max(matrix.shape) ** 0.5)
        assert step.tolist() == pytest.approx([-1, 1, -1], abs=0.35)
