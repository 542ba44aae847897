"""Fine-tunes the starter on the portfolio, and keeps as much of the change as days that it has not seen bear out."""

import copy
import logging
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from loadkin.evaluation.calibration import conformal_factors
from loadkin.methods.auto.checkpoints import ensemble_of, starter, weights_of
from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.holdout import HeldOutWindows
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.sampling import Augmentation, Sampler, favouring_the_newest
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.trainer import Batch, fit_network
from loadkin.methods.protocol import Task, Weights
from loadkin.transfer.loop import Budget, seeded, warm_then_decay

log = logging.getLogger(__name__)

_LABEL = "Fine-tuning the starter"
_HELD_OUT_DAYS = 14  # The newest, since days from among those that were learnt would flatter the tuning.
_MIN_DAYS = 60  # To learn from, of all series together.
_HELD_OUT_WINDOWS = 768
# Each doubling of the training steps gains about half a per cent. More are taken where they are a small part of a run.
_STEPS_BY_DAYS = {400: 8, 1000: 28, 20_000: 28, 200_000: 150}
_DAYS_FOR_ALL_LAYERS = 1000  # On fewer, as of one meter, tuning just the last layers gains as much and risks less.
_GAIN_FOR_A_SECOND_ROUND = 0.03  # A portfolio that gains so much is unlike the starter's data, and has more to teach.
_BATCH_SIZE = 128
_MOMENTUM = 0.7  # With more, so short a run overshoots.
_RATE_SHARE = 0.35  # Of the rate for training from scratch.
_SHARES = np.linspace(0, 1, 11)
_USUAL_SHARE = 0.7  # The best share on two weeks is partly luck, so it is moved halfway to this.
_LEAST_GAIN = 0.003
_CALIBRATION_TRUST = 0.5  # Two weeks have one spell of weather, so the starter's own calibration keeps a say.


def fine_tune(task: Task, tensors: Tensors) -> Weights:
    settings, rng = task.settings.methods.auto, np.random.default_rng(task.settings.seed)
    pretrained, usable = ensemble_of(starter(), task.device, settings.dropout or 0.0), tensors.learnable_days()
    newest = np.flatnonzero(usable.any(axis=0)).max(initial=0)
    held = usable & (np.arange(usable.shape[1]) > newest - _HELD_OUT_DAYS)
    days = int((usable & ~held).sum())
    if days < _MIN_DAYS or settings.steps == 0:
        too_few = f"the portfolio has under {_MIN_DAYS} days of readings before its last {_HELD_OUT_DAYS}"
        note = "steps = 0 is set" if settings.steps == 0 else too_few
        return weights_of(pretrained, neighbours=settings.neighbours, tuning={"share": 0.0, "note": note})

    before, after = pretrained.members[0], copy.deepcopy(pretrained.members[0])
    if days < _DAYS_FOR_ALL_LAYERS:
        after.freeze_all_but_the_last_layers()
    sampler = Sampler.of(tensors, favouring_the_newest(usable & ~held))
    steps = settings.steps or round(np.interp(days, list(_STEPS_BY_DAYS), list(_STEPS_BY_DAYS.values())))

    def draw(size: int) -> Batch:
        return Batch.of(sampler, sampler.draw(rng, size, task.horizon, Augmentation()), after.architecture)

    def train_a_round() -> None:
        budget, rate = Budget(steps, _BATCH_SIZE, _schedule), _RATE_SHARE * settings.learning_rate
        with seeded(task.settings.seed):
            fit_network(after, draw, budget, learning_rate=rate, weight_decay=0.0, label=_LABEL, momentum=_MOMENTUM)

    train_a_round()
    holdout = HeldOutWindows.draw(sampler.among(held), rng, _HELD_OUT_WINDOWS, task.horizon, before.architecture)
    untuned, tuned = holdout.forecasts(before), holdout.forecasts(after)
    if not settings.steps and days >= _DAYS_FOR_ALL_LAYERS and holdout.gain(untuned, tuned) > _GAIN_FOR_A_SECOND_ROUND:
        train_a_round()
        tuned = holdout.forecasts(after)
    best = best_share(holdout.log_loss, untuned, tuned)
    share = (best + _USUAL_SHARE) / 2 if best else 0.0
    network = blend(before, after, share) if share else before
    forecasts = holdout.forecasts(network)
    gain = holdout.gain(untuned, forecasts)
    note = f"it lowered the portfolio's loss on its last {_HELD_OUT_DAYS} days by {gain:.1%}"
    if not gain >= _LEAST_GAIN:
        share, network, forecasts = 0.0, before, untuned
        note = f"it gained nothing on the portfolio's last {_HELD_OUT_DAYS} days"
    log.info("Fine-tuning has a share of %.0f%%: %s", 100 * share, note)
    scores, cells = holdout.conformity(forecasts)
    prior = pretrained.conformal_scales
    scales = prior * conformal_factors(scores / prior[cells], cells) ** _CALIBRATION_TRUST
    return weights_of(
        Ensemble([network], scales), neighbours=settings.neighbours, tuning={"share": share, "note": note}
    )


def best_share(loss: Callable[[list[Tensor]], float], untuned: list[Tensor], tuned: list[Tensor]) -> float:
    """The share of the tuned forecasts in the blend that has the least loss; 0 if the tuning diverged."""
    losses = [loss([a.lerp(b, share) for a, b in zip(untuned, tuned, strict=True)]) for share in _SHARES.tolist()]
    return float(_SHARES[np.argmin(losses)]) if np.isfinite(losses).all() else 0.0


def _schedule(progress: float) -> float:
    """So short a run has no training step to spare for a slow start."""
    return max(warm_then_decay(progress), 0.5 - progress)


@torch.no_grad()
def blend(before: Network, after: Network, share: float) -> Network:
    """Blends the weights, which does as well as a blend of the two networks' forecasts, at half the cost."""
    blended = copy.deepcopy(before)
    for weights, tuned in zip(blended.parameters(), after.parameters(), strict=True):
        weights.lerp_(tuned, share)
    return blended
