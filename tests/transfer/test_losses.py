import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy.stats import wasserstein_distance
from torch import nn

from loadkin.transfer.loop import Budget, seeded, train
from loadkin.transfer.losses import coral, domain_cross_entropy, domain_loss, squared_mmd
from loadkin.transfer.reversal import reverse_gradient

pytestmark = pytest.mark.slow


def test_reversal_keeps_the_values_and_turns_the_gradient_round():
    features = torch.tensor([1.0, -2.0, 3.0], requires_grad=True)
    passed = reverse_gradient(features, 0.5)
    passed.square().sum().backward()
    assert passed.tolist() == [1.0, -2.0, 3.0]
    assert features.grad.tolist() == [-1.0, 2.0, -3.0]


def test_mmd_of_two_points_is_its_closed_form():
    # Their squared distance is the bandwidth, so each kernel between them is exp(-1 / width).
    expected = 2 - 2 * np.mean([math.exp(-1 / width) for width in (0.25, 0.5, 1, 2, 4)])
    assert squared_mmd(torch.tensor([[0.0, 0.0]]), torch.tensor([[3.0, 4.0]])).item() == pytest.approx(expected)


def test_mmd_of_two_normal_samples_nears_that_of_their_distributions():
    shift = 2.0
    with seeded(0):
        source, target = torch.randn(800, 1), shift + torch.randn(800, 1)
    bandwidth = 2 * (1 + shift**2 / 4)  # Twice the variance of the mixture.
    expected = 2 * math.sqrt(bandwidth / (bandwidth + 4)) * (1 - math.exp(-(shift**2) / (bandwidth + 4)))
    assert squared_mmd(source, target, widths=[1.0]).item() == pytest.approx(expected, rel=0.1)


def test_coral_is_the_distance_between_numpys_covariances():
    rng = np.random.default_rng(0)
    source, target = rng.normal(0, 1, (20, 5)), rng.normal(3, 2, (7, 5))
    expected = np.square(np.cov(source.T) - np.cov(target.T)).sum() / (4 * 5**2)
    assert coral(torch.tensor(source), torch.tensor(target)).item() == pytest.approx(expected)


def test_a_small_domain_counts_as_if_weighted_by_the_class_ratio():
    with seeded(0):
        logits = torch.randn(10, 2)
    labels = torch.tensor([0] * 8 + [1] * 2)
    weighted = nn.functional.cross_entropy(logits, labels, weight=torch.tensor([1.0, 8 / 2]))
    assert domain_cross_entropy(logits, 8).item() == pytest.approx(2 * weighted.item())


@cache
def gap_after_training(name):
    """The first input is the label. The second repeats it in the source, and is shifted noise in the target."""
    with seeded(0):
        source, target = torch.randn(512, 1).repeat(1, 2), torch.randn(512, 2) * torch.tensor([1, 3])
        target[:, 1] += 3
        extractor, between = nn.Linear(2, 1, bias=False), domain_loss(name, 1)
        nn.init.constant_(extractor.weight, 0.5)
        network = nn.ModuleList([extractor, between])

        def loss_of(step):
            chosen = torch.randint(512, (step.batch_size,))
            source_features, other = extractor(source[chosen]), extractor(target[chosen])
            return (source_features[:, 0] - source[chosen, 0]).square().mean() + between(source_features, other)

        # An adversary must learn faster than the features, or they run past the middle to fool it.
        groups = [{"params": extractor.parameters(), "lr": 0.01}, {"params": between.parameters(), "lr": 0.05}]
        train(network, loss_of, [torch.optim.Adam(groups, betas=(0.5, 0.9))], Budget(150, 64))
    source_features, other = extractor(source).detach(), extractor(target).detach()
    assert (source_features[:, 0] - source[:, 0]).square().mean() < 0.1
    return wasserstein_distance(source_features[:, 0], other[:, 0])


@pytest.mark.parametrize("name", ["dan", "coral", "dann", "wdgrl"])
def test_each_loss_narrows_the_gap_between_shifted_domains_and_keeps_the_task(name):
    assert gap_after_training(name) < 0.35 * gap_after_training("none")


@pytest.mark.parametrize("name", ["dan", "coral", "dann", "wdgrl"])
def test_identical_features_give_finite_gradients(name):
    features = torch.zeros(8, 3, requires_grad=True)
    domain_loss(name, 3)(features[:4], features[4:]).backward()
    assert features.grad.isfinite().all()
