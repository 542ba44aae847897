"""The batches that the starter trains on. Some of their windows are drawn where last year's schedule changed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.memory import schedule_changes
from loadkin.methods.auto.sampling import Augmentation, Sampler
from loadkin.methods.auto.tensors import Tensors
from loadkin.methods.auto.trainer import Batch
from pretraining.corpus import Corpus
from pretraining.public import YEAR_DAYS

BATCH_SIZE = 256
HORIZON_HOURS = 14 * 24
AUGMENTATION = Augmentation(short=0.47, lagging=0.06, no_donors=0.22, no_weather=0.06)

_STEPS_A_DRAW = 1500  # About half a pass over the portfolios of one draw.
# The first day of a break is too rare to be learnt at its natural rate. These windows are picked by what they show,
# and not by their labels, so they do not bias the forecasts; and what picked them is never hidden.
_OF_ITS_OWN_CHANGE, _OF_ITS_DONORS_CHANGE = 12, 6
_OWN_CHANGE, _DONORS_CHANGE = 0.4, 0.15


def batches(corpus: Corpus, architecture: Architecture, rng: np.random.Generator) -> Iterator[Batch]:
    while True:
        tensors, weights = corpus.draw(rng)
        sampler, changes = Sampler.of(tensors, weights), _schedule_changes_a_year_before(tensors)
        of_donors = np.abs(sum(changes[donors] for donors in sampler.donors[:-1].T)) / sampler.donors.shape[1]
        parts = [
            (sampler, BATCH_SIZE - _OF_ITS_OWN_CHANGE - _OF_ITS_DONORS_CHANGE, AUGMENTATION),
            (
                sampler.among(weights * (np.abs(changes[:-1]) - _OWN_CHANGE).clip(min=0)),
                _OF_ITS_OWN_CHANGE,
                replace(AUGMENTATION, short=0),
            ),
            (
                sampler.among(weights * (of_donors - _DONORS_CHANGE).clip(min=0)),
                _OF_ITS_DONORS_CHANGE,
                replace(AUGMENTATION, no_donors=0),
            ),
        ]
        for _ in range(_STEPS_A_DRAW):
            first, *others = (part.draw(rng, size, HORIZON_HOURS, shares) for part, size, shares in parts)
            yield Batch.of(sampler, first.followed_by(*others), architecture)


def _schedule_changes_a_year_before(tensors: Tensors) -> np.ndarray:
    """[series + 1, days] on ordinary working days."""
    ordinary = (~tensors.weekend & (tensors.listed_closure == 0))[tensors.place]
    counts, changes = ordinary & tensors.whole & tensors.usual_known.all(1), torch.zeros(tensors.whole.shape)
    for row in (tensors.whole.sum(1) > YEAR_DAYS).nonzero()[:, 0]:
        load, (working, weekend) = tensors.load[row, :-YEAR_DAYS], tensors.usual[row, :, :-YEAR_DAYS]
        changes[row, YEAR_DAYS:] = schedule_changes(load - weekend, working - weekend) * counts[row, :-YEAR_DAYS]
    # The end of a break is more easily mimicked by chance than its start.
    return (changes * ordinary * torch.where(changes > 0, 0.65, 1)).numpy()
