"""Compares the searchers at tuning a small model. papers/tcn-bigru.md has the outcome.

    python -m benchmarks.searchers DATA/homes

The model is a network with one hidden layer that forecasts a meter's next hour from its last ten, as Liu's does.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from optuna.distributions import FloatDistribution, IntDistribution
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_limits

from benchmarks.data import read_set
from benchmarks.scale import print_table
from loadkin.tuning import SEARCHERS
from loadkin.tuning.searchers import Values, search
from loadkin.tuning.swarm import PARTICLES, Range

SPACE: dict[str, Range] = {
    "units": IntDistribution(1, 50),
    "learning_rate_init": FloatDistribution(1e-4, 1e-1, log=True),
    "alpha": FloatDistribution(1e-5, 10, log=True),
    "batch_size": IntDistribution(32, 256, log=True),
    "max_iter": IntDistribution(2, 12),
}
UNTUNED = {"units": 25, "learning_rate_init": 1e-3, "alpha": 1e-4, "batch_size": 64, "max_iter": 12}
HOURS_IN = 10
WEEKS = {"train": 4, "validation": 2, "test": 2}

Sample = tuple[np.ndarray, np.ndarray]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--meters", type=int, default=5, help="one search a meter and searcher (default: 5)")
    parser.add_argument("--generations", type=int, default=12, help=f"of {PARTICLES} trials each (default: 12)")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    loads = read_set(args.data).loads.pivot_table(index="timestamp", columns="meter_id", values="kwh")
    loads = loads.tail(168 * sum(WEEKS.values()) + HOURS_IN).dropna(axis=1)
    trials, results = args.generations * PARTICLES, []
    with threadpool_limits(1):
        for seed, (_, load) in enumerate(loads.sample(args.meters, axis=1, random_state=0).items()):
            samples = split(load)
            results += [compare(samples, searcher, args.generations, seed) for searcher in SEARCHERS]
    by_searcher = pd.DataFrame(results).groupby("searcher", sort=False)
    means, errors = by_searcher.mean(), by_searcher.sem()
    print_table(
        ["Searcher", f"Validation, {trials // 5} trials", f"Validation, {trials} trials", "Test"],
        *(
            [f"`{name}`", *(f"{means.at[name, at]:.3f} ± {errors.at[name, at]:.3f}" for at in means)]
            for name in means.index
        ),
    )


def compare(samples: dict[str, Sample], searcher: str, generations: int, seed: int) -> dict[str, object]:
    """Mean squared errors, which are Liu's fitness, over those of the untuned network."""
    error_on = partial(squared_error, samples)
    trials = list(
        search(SPACE, partial(map, partial(error_on, "validation")), searcher, generations=generations, seed=seed)
    )
    losses = np.array([loss for _, loss in trials]) / error_on("validation", UNTUNED)
    test = error_on("test", trials[losses.argmin()][0]) / error_on("test", UNTUNED)
    return {"searcher": searcher, "early": losses[: len(losses) // 5].min(), "late": losses.min(), "test": test}


def squared_error(samples: dict[str, Sample], part: str, values: Values) -> float:
    options = {name: value for name, value in values.items() if name != "units"}
    network = MLPRegressor(hidden_layer_sizes=[values["units"]], random_state=0, **options).fit(*samples["train"])
    inputs, actual = samples[part]
    return float(np.mean((network.predict(inputs) - actual) ** 2))


def split(load: pd.Series) -> dict[str, Sample]:
    seen = load.head(168 * WEEKS["train"])
    windows = np.lib.stride_tricks.sliding_window_view(((load - seen.mean()) / seen.std()).to_numpy(), HOURS_IN + 1)
    angle = 2 * np.pi * pd.DatetimeIndex(load.index).hour.to_numpy()[HOURS_IN:] / 24
    inputs = np.column_stack([windows[:, :-1], np.sin(angle), np.cos(angle)])
    ends = 168 * np.cumsum(list(WEEKS.values()))[:-1]
    return dict(zip(WEEKS, zip(np.split(inputs, ends), np.split(windows[:, -1], ends), strict=True), strict=True))


if __name__ == "__main__":
    main()
