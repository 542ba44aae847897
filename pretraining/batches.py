"""The batches that the starter trains on. Some of their windows are drawn where the schedule may surprise it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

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

_STEPS_A_DRAW = 600  # A draw has few distinct breaks, which the network could learn by heart.
# The first day of a break is too rare to be learnt at its natural rate. These windows are picked by what they show,
# and not by their labels, so they do not bias the forecasts; and what picked them is never hidden.
_OF_ITS_OWN_CHANGE, _OF_ITS_DONORS_CHANGE, _OF_AN_ODD_WEEKDAY = 12, 9, 12
_OWN_CHANGE, _DONORS_CHANGE, _ODD_WEEKDAY = 0.4, 0.15, 0.05


def batches(corpus: Corpus, architecture: Architecture, rng: np.random.Generator) -> Iterator[Batch]:
    while True:
        tensors, weights = corpus.draw(rng)
        sampler, changes = Sampler.of(tensors, weights), _schedule_changes_a_year_before(tensors)
        of_donors, odd_weekdays = (
            np.abs(sum(by_day[donors] for donors in sampler.donors[:-1].T)) / sampler.donors.shape[1]
            for by_day in (changes, _weekday_departures(tensors))
        )
        parts = [
            (sampler, BATCH_SIZE - _OF_ITS_OWN_CHANGE - _OF_ITS_DONORS_CHANGE - _OF_AN_ODD_WEEKDAY, AUGMENTATION),
            (
                sampler.among(weights * (np.abs(changes[:-1]) - _OWN_CHANGE).clip(min=0)),
                _OF_ITS_OWN_CHANGE,
                replace(AUGMENTATION, short=0),
            ),
            (
                sampler.among(weights * (of_donors - _DONORS_CHANGE).clip(min=0)),
                _OF_ITS_DONORS_CHANGE,
                replace(AUGMENTATION, short=0.8, no_donors=0),
            ),
            (
                sampler.among(weights * (odd_weekdays - _ODD_WEEKDAY).clip(0, 0.3)),
                _OF_AN_ODD_WEEKDAY,
                replace(AUGMENTATION, short=1, longest_short_days=6, no_donors=0),
            ),
        ]
        for _ in range(_STEPS_A_DRAW):
            first, *others = (part.draw(rng, size, HORIZON_HOURS, shares) for part, size, shares in parts)
            yield Batch.of(sampler, first.followed_by(*others), architecture)


def _weekday_departures(tensors: Tensors) -> np.ndarray:
    """[series + 1, days] how far each day's weekday lay from the last working days, in the weeks before it.

    A weekend counts by how much busier it is than an office's would be.
    """
    daily, working = tensors.load.mean(-1), tensors.usual[:, 0].mean(-1)
    expected = working.lerp(tensors.usual[:, 0].amin(-1), 0.7 * tensors.weekend[tensors.place])
    departures = ((daily - expected) * (tensors.whole & tensors.usual_known[:, 0])).clamp(-1, 1)
    weeks_before = [pad(departures[:, : -7 * weeks], (7 * weeks, 0)) for weeks in (2, 3, 4)]
    return torch.stack(weeks_before).median(0).values.numpy()


def _schedule_changes_a_year_before(tensors: Tensors) -> np.ndarray:
    """[series + 1, days] on ordinary working days."""
    ordinary = (~tensors.weekend & (tensors.listed_closure == 0))[tensors.place]
    counts, changes = ordinary & tensors.whole & tensors.usual_known.all(1), torch.zeros(tensors.whole.shape)
    for row in (tensors.whole.sum(1) > YEAR_DAYS).nonzero()[:, 0]:
        load, (working, weekend) = tensors.load[row, :-YEAR_DAYS], tensors.usual[row, :, :-YEAR_DAYS]
        changes[row, YEAR_DAYS:] = schedule_changes(load - weekend, working - weekend) * counts[row, :-YEAR_DAYS]
    a_week_before, a_year_before = (pad(changes[:, :-days], (days, 0)) * changes > 0.1 for days in (7, YEAR_DAYS))
    # The end of a break is more easily mimicked by chance than its start. What comes every week is no break at all.
    return (changes * (ordinary & ~a_week_before) * torch.where(changes > 0, 0.65, 1) * (1 + 2 * a_year_before)).numpy()
