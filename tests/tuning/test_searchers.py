import math
from itertools import islice

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution, IntDistribution

from loadkin.tuning import SEARCHERS
from loadkin.tuning.searchers import search
from loadkin.tuning.swarm import SwarmSampler

pytestmark = pytest.mark.slow

PLANE = {"x": FloatDistribution(-5, 5), "y": FloatDistribution(-5, 5)}


def bowl(x, y):
    return (x - 1) ** 2 + (y + 2) ** 2


def rastrigin(x, y):
    return 20 + sum(value**2 - 10 * math.cos(2 * math.pi * value) for value in (x, y))


def trials_on(function, searcher, space=PLANE, generations=20, seed=0):
    return search(space, lambda batch: [function(**v) for v in batch], searcher, generations=generations, seed=seed)


def best_on(*arguments, **options):
    return min(trials_on(*arguments, **options), key=lambda trial: trial[1])


@pytest.mark.parametrize(("searcher", "within"), [("dms-pso", 0.1), ("pso", 0.1), ("genetic", 0.1), ("random", 0.7)])
def test_each_searcher_finds_the_bottom_of_a_bowl(searcher, within):
    values, _ = best_on(bowl, searcher)
    assert math.dist((values["x"], values["y"]), (1, -2)) < within


def test_dms_pso_finds_the_global_minimum_among_a_hundred_local_ones():
    _, loss = best_on(rastrigin, "dms-pso", generations=80)
    assert loss < 0.1  # The next best minimum is 0.995.


def test_dms_pso_finds_a_minimum_over_whole_numbers_and_orders_of_magnitude():
    space = {"size": IntDistribution(1, 50), "rate": FloatDistribution(1e-5, 1e-1, log=True)}
    values, _ = best_on(lambda size, rate: abs(size - 31) / 10 + abs(math.log10(rate) + 3), "dms-pso", space)
    assert values["size"] == 31
    assert values["rate"] == pytest.approx(1e-3, rel=0.2)


def test_small_swarms_are_drawn_anew_every_ten_generations():
    sampler = SwarmSampler(PLANE, swarm_size=4, generations=23, seed=0)
    study, swarms = optuna.create_study(sampler=sampler), []
    for _ in range(23):
        for trial in [study.ask(PLANE) for _ in range(20)]:
            study.tell(trial, bowl(**trial.params))
        swarms.append(sampler.swarm.tolist())
    assert [number for number in range(2, 23) if swarms[number] != swarms[number - 1]] == [11, 21]
    assert np.bincount(swarms[-1]).tolist() == [4] * 5


@pytest.mark.parametrize("searcher", SEARCHERS)
def test_a_seed_repeats_a_search_and_failed_trials_do_not_stop_it(searcher):
    def half_fails(x, y):
        return math.inf if x < 0 else bowl(x, y)

    first, again, other = (list(islice(trials_on(half_fails, searcher, seed=seed), 50)) for seed in (1, 1, 2))
    assert first == again != other
    assert any(math.isinf(loss) for _, loss in first)
