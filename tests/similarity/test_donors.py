from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadkin.settings import Settings
from loadkin.similarity import donors
from loadkin.similarity.donors import donor_table
from tests.portfolios import START, begin_on, simulated_history

ISSUE_TIME = START + pd.Timedelta(days=60)  # A Friday.


def donors_of(history, row=0, **settings):
    return donor_table(history.at(ISSUE_TIME), [row], Settings(donors=settings))


@pytest.mark.parametrize("days", [1, 3, 40])
def test_a_new_office_gets_the_offices_first(days):
    history = simulated_history(8)
    begin_on(history, 0, 60 - days)
    table = donors_of(history)
    assert set(table.donor_id[:3]) == {"m2", "m4", "m6"}
    assert list(table["rank"]) == [1, 2, 3, 4, 5, 6, 7]
    assert table.weight.sum() == pytest.approx(1) and table.weight.is_monotonic_decreasing
    assert table.weight[:3].sum() > 0.9


def test_the_same_shape_on_another_base_load_is_told_apart_by_mmd():
    history = simulated_history(4)
    history.load[1], history.load[2] = history.load[0] + 200, history.load[0] * 30
    table = donors_of(history).set_index("donor_id")
    assert table["rank"]["m2"] == 1
    assert table.sbd["m1"] == pytest.approx(0, abs=1e-6) and table.mmd["m1"] > 0.5


def test_meters_are_compared_by_their_local_clocks():
    history, tokyo = simulated_history(4), simulated_history(4, zone="Asia/Tokyo")
    history.load[2:] = tokyo.load[2:]
    history.series.loc[2:, "timezone"] = "Asia/Tokyo"
    nearest = donors_of(history).iloc[0]
    assert nearest.donor_id == "m2" and nearest.sbd < 0.05


def test_of_two_that_are_as_alike_the_one_with_the_same_weather_comes_first():
    history = simulated_history(6)
    history.load[2] = history.load[4]
    history.series.loc[2, "site_id"] = "elsewhere"
    assert list(donors_of(history).donor_id[:2]) == ["m4", "m2"]


def test_the_same_days_count_and_not_the_usual_week():
    history = simulated_history(6)
    history.load[[0, 4], 58 * 24 : 59 * 24] = history.load[[0, 4], 55 * 24 : 56 * 24]  # Both shut on Wednesday.
    begin_on(history, 0, 57)
    table = donors_of(history).set_index("donor_id")
    assert table["rank"]["m4"] == 1 and table.sbd["m2"] > 0.2


def test_a_donor_that_lacks_those_days_is_judged_by_its_usual_week():
    history = simulated_history(3)
    begin_on(history, 0, 57)
    history.load[2, 55 * 24 :] = np.nan
    nearest = donors_of(history).iloc[0]
    assert nearest.donor_id == "m2" and nearest.sbd < 0.05


def test_donors_are_fit_established_current_and_of_the_same_carrier():
    history = simulated_history(5, carriers=("electricity", "gas"))
    history.series.loc[2, "may_donate"] = False
    begin_on(history, 4, 50)
    history.load[6, 40 * 24 :] = np.nan
    assert list(donors_of(history, 0).donor_id) == ["m4"]
    assert set(donors_of(history, 1).donor_id) == {"m1", "m2", "m3", "m4"}


def test_young_meters_donate_where_no_other_is_established():
    history = simulated_history(3)
    begin_on(history, 1, 55)
    begin_on(history, 2, 57)
    assert list(donors_of(history, 0).donor_id) == ["m2", "m1"]
    assert list(donors_of(history, 2).donor_id) == ["m0"]


def test_a_lone_meter_has_no_donors():
    assert donors_of(simulated_history(1)).empty


def test_a_meter_that_reads_zero_gets_the_one_that_does_too():
    history = simulated_history(4)
    history.load[[0, 3]] = 0
    table = donors_of(history)
    assert table.donor_id[0] == "m3" and np.isfinite(table[["sbd", "mmd", "weight"]]).all(axis=None)


def test_only_a_shortlist_meets_the_costly_measure_and_it_holds_the_best(monkeypatch):
    history = simulated_history(120)
    history.load[:] += np.random.default_rng(0).uniform(0, 3, (120, 1)) * history.load.mean(axis=1, keepdims=True)
    compared, mmd = [], donors.mmd
    monkeypatch.setattr(donors, "mmd", lambda target, others: compared.append(len(others)) or mmd(target, others))
    screened, exhaustive = donors_of(history, count=4), donors_of(history, count=119)
    assert compared == [32, 119]
    assert set(exhaustive.donor_id[:3]) <= set(screened.donor_id)


def test_the_ranking_depends_neither_on_the_order_of_meters_nor_on_who_else_is_ranked():
    history = simulated_history(8)
    history.load[4] = history.load[6] = history.load[2]
    backwards = replace(history, series=history.series[::-1].reset_index(drop=True), load=history.load[::-1])
    everyone = donor_table(backwards.at(ISSUE_TIME), range(8), Settings())
    pd.testing.assert_frame_equal(donors_of(history), everyone[everyone.meter_id == "m0"])
