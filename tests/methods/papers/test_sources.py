"""Each paper's way of choosing its source and its features."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.methods.papers import tcn_bigru
from loadkin.methods.papers.sources import merged_by_mmd, nearest_in_shape_cluster, ranked_donors
from tests.portfolios import begin_on, simulated_history, task_on


def ranking(task, meters):
    ranks = range(1, len(meters) + 1)
    return replace(
        task, donors=pd.DataFrame({"meter_id": "m0", "carrier": "electricity", "donor_id": meters, "rank": ranks})
    )


def test_a_donor_that_is_missing_or_has_only_days_of_readings_is_passed_over():
    history = simulated_history(4, 30)
    begin_on(history, 2, 27)
    assert ranked_donors(ranking(task_on(history, 30), ["gone", "m2", "m3", "m1"]), 0) == [3, 1]


def test_k_shape_takes_the_most_alike_whatever_its_size_and_rank():
    history = simulated_history(6, 30)
    history.load[4] = 1000 * history.load[0] + 7
    begin_on(history, 0, 20)
    assert nearest_in_shape_cluster(ranking(task_on(history, 30), ["m1", "m2", "m3", "m4", "m5"]), 0) == [4]


def test_mmd_merges_sources_that_each_have_half_of_the_targets_days_and_leaves_out_the_rest():
    history = simulated_history(4, 28)
    hour, day = np.arange(28 * 24) % 24, np.arange(28 * 24) // 24
    mornings, evenings, nights = (1 + 3 * (hour // 4 == part) for part in (2, 4, 0))
    history.load[:] = [np.where(day % 2, mornings, evenings), nights, mornings, evenings]
    assert sorted(merged_by_mmd(ranking(task_on(history, 28), ["m1", "m2", "m3"]), 0)) == [2, 3]


def test_pearson_keeps_the_temperature_only_where_the_load_follows_it():
    history = simulated_history(2, 30)
    history.load[0] = 30 - history.weather.air_temperature_c
    history.load[1] = np.random.default_rng(0).normal(5, 1, 30 * 24)
    portfolio = task_on(history, 30).portfolio
    assert ["air_temperature_c" in tcn_bigru.METHOD.columns(portfolio, row) for row in (0, 1)] == [True, False]
