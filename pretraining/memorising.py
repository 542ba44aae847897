"""Shows whether a network has learnt its data by heart: it would then gain less on the weeks and sites held out."""

from collections import defaultdict

import numpy as np
import pandas as pd

from loadkin.methods.auto.holdout import HeldOutWindows
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.sampling import Sampler
from pretraining.corpus import Corpus, held_out_weeks, recorded_group

_WINDOWS_A_SERIES = 40


def loss_ratios(network: Network, reference: Network, corpus: Corpus, rng: np.random.Generator) -> pd.DataFrame:
    """The network's loss over the reference's on unchanged public data, by kind of load and by what was held out."""
    differences: dict[tuple[str, str], list[tuple[float, int]]] = defaultdict(list)
    for kind, recordings in corpus.recordings.items():
        for span in (span for recording in recordings if len((span := recording.span(rng)).load)):
            group = recorded_group(rng, kind, span)
            tensors = group.tensors(rng, group.load, group.calendar.listed)
            usable, weeks, sites = tensors.learnable_days(), held_out_weeks(group.calendar), span.held_out[:, None]
            parts = {"trained on": ~weeks & ~sites, "weeks held out": weeks & ~sites, "sites held out": sites}
            for part, days in parts.items():
                if count := _WINDOWS_A_SERIES * int((usable & days).any(axis=1).sum()):
                    sampler, seed, losses = Sampler.of(tensors, usable & days), rng.integers(2**32), []
                    for model in (network, reference):
                        windows = HeldOutWindows.draw(
                            sampler, np.random.default_rng(seed), count, 24, model.architecture
                        )
                        losses.append(windows.log_loss(windows.forecasts(model)))
                    differences[kind, part].append((losses[0] - losses[1], count))
    ratios = {
        key: np.exp(np.average([d for d, _ in pairs], weights=[n for _, n in pairs]))
        for key, pairs in differences.items()
    }
    return pd.Series(ratios).unstack()
