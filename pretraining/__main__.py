"""Trains the starter model from one seed. docs/starter.md has the data that it needs."""

import argparse
import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from loadkin.evaluation.calibration import conformal_factors
from loadkin.methods.auto.checkpoints import STARTER_FILE, weights_of
from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.holdout import HeldOutWindows
from loadkin.methods.auto.network import Architecture, Network
from loadkin.methods.auto.sampling import Augmentation, Sampler
from loadkin.methods.auto.trainer import Batch, fit_network
from loadkin.times import MAX_HORIZON_HOURS
from loadkin.transfer.loop import Budget, seeded
from pretraining.corpus import Corpus

ARCHITECTURE = Architecture(
    width=64, token=48, summary=256, shapes=4, day_blocks=1, hour_blocks=2, min_donors_at_the_site=0, clip=24.0
)
STEPS, BATCH_SIZE = 34_000, 256
LEARNING_RATE, WEIGHT_DECAY = 0.004, 0.06
AUGMENTATION = Augmentation(lagging=0.08, no_donors=0.3, no_weather=0.08, posed_holiday=0.03)
_CALIBRATION_WINDOWS = 8192
_STEPS_A_DRAW = 800  # About half a pass over the portfolios of one draw.


def batches(corpus: Corpus, rng: np.random.Generator) -> Iterator[Callable[[], Batch]]:
    while True:
        sampler = Sampler.of(*corpus.draw(rng))
        for _ in range(_STEPS_A_DRAW):
            queries = sampler.draw(rng, BATCH_SIZE, MAX_HORIZON_HOURS, AUGMENTATION)
            yield partial(Batch.of, sampler, queries, ARCHITECTURE)


def pretrain(corpus: Corpus, steps: int, seed: int) -> Network:
    source = batches(corpus, np.random.default_rng(seed))
    with seeded(seed):
        network = Network(ARCHITECTURE)
        fit_network(
            network,
            lambda _: next(source),
            Budget(steps, BATCH_SIZE),
            learning_rate=LEARNING_RATE,
            weight_decay=WEIGHT_DECAY,
            label="Training the starter",
        )
    return network


def calibrated(network: Network, corpus: Corpus, seed: int) -> Ensemble:
    """On a draw that it was not trained on."""
    rng = np.random.default_rng([seed, 1])
    windows = HeldOutWindows.draw(
        Sampler.of(*corpus.draw(rng)), rng, _CALIBRATION_WINDOWS, MAX_HORIZON_HOURS, ARCHITECTURE
    )
    return Ensemble([network], conformal_factors(*windows.conformity(windows.forecasts(network))))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pretraining", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=STARTER_FILE, help="by default, in place of the package's own")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    corpus = Corpus.read(args.data)
    ensemble = calibrated(pretrain(corpus, args.steps, args.seed), corpus, args.seed)
    args.out.write_bytes(weights_of(ensemble, steps=args.steps, seed=args.seed).to_bytes())


if __name__ == "__main__":
    main()
