from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadkin.compute.workers import InProcess
from loadkin.events import fitting
from loadkin.events.known import KnownEvents
from loadkin.quantiles import MEDIAN
from tests.events.sites import NIGHT, NOON, OPEN, Sites, calendar_of, event, school

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HALF_TERMS = [event("February half term", 28, 5), event("May half-term 2024", 70, 5)]


def near(value, within=2.0):
    return pytest.approx(value, abs=within)


def noon(forecast, meter=0, day=0):
    return forecast[0][meter, 24 * day + NOON, MEDIAN]


def width(quantiles):
    return quantiles[..., -1] - quantiles[..., 0]


def test_the_size_of_a_closure_is_learnt_and_said():
    (row,) = Sites({"a": school((28, 5), closed=16)}, HALF_TERMS).effects(60).itertuples()
    assert row.change_pct == near(100 * 9 * (16 - OPEN) / (9 * OPEN + 15 * NIGHT), 1)  # -42%
    assert (row.kind, row.basis, row.own_days) == ("half term", "own", 5)
    assert "42% lower on working days" in row.sentence
    assert "5 days of it at this meter" in row.sentence


def test_a_horizon_holds_both_the_closure_and_the_days_around_it():
    sites = Sites({"a": school((28, 5), (70, 5), closed=22)}, HALF_TERMS)
    before, inside = sites.forecast(67, 96), sites.forecast(74, 96)
    assert [noon(before, day=day) for day in range(4)] == near([OPEN, NIGHT, NIGHT, 22])
    assert [noon(inside, day=day) for day in range(4)] == near([22, NIGHT, NIGHT, OPEN])
    assert before[1][0, 72 + NOON] == near(22)
    assert (np.diff(inside[0]) >= 0).all()


def test_the_past_without_events_is_the_open_school():
    events = Sites({"a": school((28, 5), (70, 5))}, HALF_TERMS).events_at(77)
    assert events.without[0] == near(school()[42:77].ravel(), 4)
    assert list(np.flatnonzero(events.hours[0])) == list(range(28 * 24, 33 * 24))


def test_series_and_hours_without_events_are_as_without_a_calendar():
    events = [event("Closed", 63, 5, meter_id=["a"]), event("Closed", 71, 1, meter_id=["b"])]
    sites = Sites({"a": school((63, 5)), "b": school(), "c": school()}, events)

    def leaning_on_the_others(portfolio, rows):
        return tuple(array + portfolio.load.mean() for array in sites.predict(portfolio, rows))

    events = sites.events_at(70, 48)
    plain = leaning_on_the_others(events.portfolio, [0, 1, 2])
    allowed_for = events.forecast([0, 1, 2], leaning_on_the_others, events.portfolio)
    for actual, expected in zip(allowed_for, plain, strict=True):
        assert np.array_equal(actual[2], expected[2])
        assert np.array_equal(actual[1, :24], expected[1, :24])
        assert not np.array_equal(actual[1, 24:], expected[1, 24:])


def test_a_meter_that_ignores_the_holidays_keeps_its_forecast_though_its_donor_closes():
    sites = Sites({"a": school(), "b": school((28, 5), (70, 5))}, HALF_TERMS, (("a", "b"),))
    forecast = sites.forecast(70)
    plain, _ = sites.predict(sites.events_at(70).portfolio, [0])
    assert forecast[0][0, :, MEDIAN] == near(plain[0, :, MEDIAN], 0.4)
    assert width(forecast[0][0]).mean() < 1.5 * width(plain).mean()
    assert noon(forecast, 1) == near(NIGHT)


def test_a_new_kind_of_closure_leans_on_the_meters_others():
    sites = Sites({"a": school((28, 5), closed=28)}, [HALF_TERMS[0], event("Easter holidays", 70, 12)])
    assert noon(sites.forecast(70)) == near(28)
    assert sites.effects(70).basis[0] == "own_closures"


@pytest.mark.parametrize(("days_open", "day"), [(5, 70), (7, 70), (7, 75)])
def test_a_closure_never_seen_is_assumed_to_go_most_of_the_way_to_idle(days_open, day):
    quantiles, _ = Sites({"a": school(days_open=days_open)}, [event("Closed", day, 1)]).forecast(day)
    assert quantiles[0, NOON, MEDIAN] == near(OPEN - 0.8 * (OPEN - NIGHT))
    assert 0 <= quantiles[0, NOON, 0] < NIGHT


def test_another_event_never_seen_only_widens_the_intervals():
    sites = Sites({"a": school()}, [event("Graduation", 70, 1)])
    quantiles, _ = sites.forecast(70)
    plain, _ = sites.predict(sites.events_at(70).portfolio, [0])
    assert quantiles[..., MEDIAN] == pytest.approx(plain[..., MEDIAN])
    assert (width(quantiles) > 2 * width(plain)).all()
    assert "no change is assumed" in sites.effects(70).sentence[0]


def test_an_event_that_was_not_known_at_the_fit_is_learnt_as_it_goes_on():
    load = school()
    load[70:80] += 25
    assert noon(Sites({"a": load}, [event("Festival", 70, 10)]).forecast(73, fitted_on=60)) == near(OPEN + 25, 5)


def test_some_hours_of_higher_load_are_learnt_and_carried_to_another_time():
    load = school()
    for day in (12, 26, 40):
        load[day, 15:18] += 50
    events = [event("Match", day, 0, hours=(15, 18)) for day in (12, 26, 40, 54)]
    sites = Sites({"a": load}, [*events, event("Match", 58, 0, hours=(19, 22))])
    assert sites.forecast(54)[0][0, 14:19, MEDIAN] == near([NIGHT, 60, 60, 60, NIGHT], 3)
    low, high = sites.forecast(58, fitted_on=50)[0][0, 20, [MEDIAN, -1]]
    assert 35 < low <= 60 < high


def test_an_event_during_a_closure_adds_to_it():
    load = school((28, 5), (70, 5))
    load[[15, 30], 10:14] += 12
    events = [event("Concert", day, 0, hours=(10, 14)) for day in (15, 30, 70)]
    quantiles, _ = Sites({"a": load}, [*HALF_TERMS, *events]).forecast(70)
    assert quantiles[0, [9, NOON, 15], MEDIAN] == near([NIGHT, NIGHT + 12, NIGHT])


def test_a_site_that_exports_exports_more_when_closed():
    sun = 25 * (np.abs(np.arange(24) - NOON) < 3)
    assert noon(Sites({"a": school((28, 5), (70, 5)) - sun}, HALF_TERMS).forecast(70)) == near(NIGHT - 25)


def test_a_site_that_falls_to_zero_stays_at_or_above_it():
    sites = Sites({"a": school((28, 5), (70, 5)) - NIGHT, "dead": 0 * school()}, HALF_TERMS)
    quantiles, mean = sites.forecast(70)
    assert quantiles.min() == mean.min() == 0
    assert quantiles[..., MEDIAN].max() < 1


@pytest.mark.parametrize("fitted_on", [60, 112])
def test_a_school_reopens_after_a_holiday_longer_than_the_context(fitted_on):
    sites = Sites({"a": school((28, 5), (63, 49))}, [HALF_TERMS[0], event("Summer holidays", 63, 49)])
    assert noon(sites.forecast(112, fitted_on=fitted_on)) == near(OPEN, 3)


def test_a_meter_of_three_days_borrows_the_closure_from_its_donor():
    new = 3 * school()
    new[:63] = np.nan
    events = [event("Closed", 28, 5), event("Closed", 66, 1)]
    sites = Sites({"new": new, "old": school((28, 5), closed=25)}, events, (("new", "old"),))
    assert noon(sites.forecast(66)) == near(3 * 25, 5)
    assert sites.effects(66).basis[0] == "other_meters"


def test_a_meter_seen_only_while_closed_reopens_like_its_donor_or_else_in_doubt():
    new = 3 * school((63, 3))
    new[:63] = np.nan
    events = [event("Closed", 63, 3)]
    assert noon(Sites({"new": new, "old": school((63, 3))}, events, (("new", "old"),)).forecast(66)) == near(120, 12)
    alone = Sites({"new": new}, events)
    assert alone.forecast(66)[0][0, NOON, -1] > 2 * 3 * NIGHT
    assert "no ordinary day yet" in alone.effects(66).sentence[0]


def test_one_faulty_day_does_not_set_the_effect():
    load = school((28, 5))
    load[30], load[25] = 200, 0
    assert noon(Sites({"a": load}, HALF_TERMS).forecast(70)) == near(NIGHT, 3)


def test_terms_count_as_ordinary_days():
    events = [*HALF_TERMS, event("Spring term", 0, 28), event("Summer term", 33, 37)]
    assert noon(Sites({"a": school((28, 5), closed=28)}, events).forecast(70)) == near(28)


def test_the_fit_is_blind_to_the_future_and_to_the_size_of_its_pieces(monkeypatch):
    loads = {"a": school((28, 5)), "b": school((28, 5), closed=20), "c": school()}
    expected = Sites(loads, HALF_TERMS, (("a", "b"),)).effects(31)
    loads["b"][31:] = 999
    monkeypatch.setattr(fitting, "_SERIES_AT_ONCE", 2)
    pd.testing.assert_frame_equal(Sites(loads, HALF_TERMS, (("a", "b"),)).effects(31), expected, atol=1e-5)


def test_an_empty_calendar_reads_nothing():
    sites = Sites({"a": school()}, [])
    unreadable = replace(sites.dataset(30), load=None)
    assert KnownEvents.learnt(unreadable, calendar_of(), sites.donor_table, 730, InProcess()).effects.empty
    events = sites.events_at(30)
    assert not len(events.rows)
