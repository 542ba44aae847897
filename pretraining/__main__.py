"""Trains the starter model. pretraining/README.md has the data that it needs, and the runs that made the package's."""

import argparse
import logging
from pathlib import Path

import numpy as np

from loadkin.evaluation.calibration import conformal_factors
from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.checkpoints import STARTER_FILE, ensemble_of, weights_of
from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.holdout import HeldOutWindows
from loadkin.methods.auto.network import Network
from loadkin.methods.auto.sampling import Sampler
from loadkin.methods.auto.trainer import fit_network
from loadkin.methods.protocol import Weights
from loadkin.transfer.loop import Budget, seeded
from pretraining.batches import BATCH_SIZE, HORIZON_HOURS, batches
from pretraining.corpus import Corpus
from pretraining.memorising import loss_ratios
from pretraining.public import read_public_sets

ARCHITECTURE = Architecture(
    width=64,
    token=48,
    summary=256,
    shapes=4,
    day_blocks=1,
    hour_blocks=2,
    min_donors_at_the_site=0,
    clip=24.0,
    magnifies_steady_loads=True,
)
STEPS = 34_000
LEARNING_RATE, WEIGHT_DECAY = 0.004, 0.06
_CALIBRATION_WINDOWS = 12_288
_NEW_WEIGHTS_SHARE = 0.3  # Of their random values, so that they do not undo what is learnt.


def pretrain(corpus: Corpus, start: Network | None, budget: Budget, learning_rate: float, seed: int) -> Network:
    source = batches(corpus, ARCHITECTURE, np.random.default_rng(seed))
    with seeded(seed):
        network = Network(ARCHITECTURE).randomised()
        if start:  # What is newer than that network is all zeros in it, and might not learn from there.
            for values, stored in zip(network.state_dict().values(), start.state_dict().values(), strict=True):
                values.copy_(stored.where(stored != 0, _NEW_WEIGHTS_SHARE * values))
        fit_network(
            network,
            lambda _: next(source),
            budget,
            learning_rate=learning_rate,
            weight_decay=WEIGHT_DECAY,
            label="Training the starter",
        )
    return network


def calibrated(network: Network, corpus: Corpus, seed: int) -> Ensemble:
    """On a draw that it was not trained on."""
    rng = np.random.default_rng([seed, 1])
    windows = HeldOutWindows.draw(Sampler.of(*corpus.draw(rng)), rng, _CALIBRATION_WINDOWS, HORIZON_HOURS, ARCHITECTURE)
    return Ensemble([network], conformal_factors(*windows.conformity(windows.forecasts(network))))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pretraining", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--start", type=Path, help="a starter to go on from; by default, random weights")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--learning-rate", type=float, default=LEARNING_RATE)
    parser.add_argument("--bfloat16", action="store_true", help="faster on a processor that has these instructions")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=STARTER_FILE, help="by default, in place of the package's own")
    parser.add_argument("--against", type=Path, help="a starter to compare with, on what is and is not held out")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    start, reference = (
        file and ensemble_of(Weights.from_bytes(file.read_bytes()), "cpu").members[0]
        for file in (args.start, args.against)
    )
    corpus = Corpus(read_public_sets(args.data))
    network = pretrain(
        corpus, start, Budget(args.steps, BATCH_SIZE, bfloat16=args.bfloat16), args.learning_rate, args.seed
    )
    args.out.write_bytes(
        weights_of(calibrated(network, corpus, args.seed), steps=args.steps, seed=args.seed).to_bytes()
    )
    if reference:
        print(loss_ratios(network, reference, corpus, np.random.default_rng(0)).round(3).to_string())


if __name__ == "__main__":
    main()
