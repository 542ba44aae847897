"""Readings that cleaning keeps but leaves out: false ones, and those that the calendar excludes."""

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import CLEAN_LOAD
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings

pytestmark = pytest.mark.slow

TRUE = office(25)
SOLAR = 30 - TRUE * 1.2
FIRST = 21 * 24 + 4
UTC = {"timezone": "UTC", "method": "profile"}


def changed(*changes, true=TRUE):
    kwh = true.copy()
    for first, values in changes:
        kwh[first : first + len(values)] = values
    return kwh


LOADS = {
    "zeros": (changed((FIRST, [0] * 20)), {"zero": range(FIRST, FIRST + 20)}),
    "shut down": (changed((FIRST, [0] * 70)), {"zero": range(FIRST, FIRST + 48)}),
    "minus one": (changed((FIRST, [-1] * 20)), {"marker": range(FIRST, FIRST + 20)}),
    "nines": (changed((FIRST, [99] * 80)), {"marker": range(FIRST, FIRST + 80)}),
    "nines within the load of a large site": (
        changed((FIRST, [9999] * 30), true=4000 * TRUE),
        {"marker": range(FIRST, FIRST + 30)},
    ),
    "nines that begin near the load": (
        changed((FIRST, [9999] * 30), true=9500 + TRUE),
        {"marker": range(FIRST + 2, FIRST + 30)},
    ),
    "minus 99 with solar": (changed((FIRST, [-99] * 30), true=SOLAR), {"marker": range(FIRST, FIRST + 30)}),
    "minus one with solar": (changed((FIRST, [-1] * 30), true=SOLAR), {"marker": range(FIRST + 2, FIRST + 30)}),
    "one reading of 9999 in passing": (changed((FIRST, [9999]), true=9980 + TRUE), {}),
    "whole kWh around 99": (np.rint(89 + TRUE), {}),
    "lump": (changed((FIRST, [np.nan] * 23 + [TRUE[FIRST : FIRST + 24].sum()])), {"lump": [FIRST + 23]}),
    "copied": (changed((FIRST, np.tile(TRUE[FIRST - 24 : FIRST], 3))), {"copy": range(FIRST + 5, FIRST + 72)}),
    "zero every Saturday": (np.where(np.arange(len(TRUE)) // 24 % 7 == 5, 0, TRUE), {}),
    "on a timer": (np.tile(TRUE[:24], 25), {}),
    "the same every week": (np.resize(TRUE[:168], len(TRUE)), {}),
    "solar in whole kWh": (np.rint(SOLAR), {}),
}


@pytest.fixture(scope="module")
def hours(tmp_path_factory):
    lake = Lake.open(tmp_path_factory.mktemp("false"), create=True)
    drop(lake, "load", *(readings(name, kwh) for name, (kwh, _) in LOADS.items()))
    rows = cleaned(lake).lake.read(CLEAN_LOAD)
    return rows.assign(hour=(rows.interval_start - START) // HOUR)


@pytest.mark.parametrize("name", LOADS)
def test_false_readings_are_kept_but_left_out(hours, name):
    kwh, expected = LOADS[name]
    left_out = hours[(hours.meter_id == name) & hours.kwh.isna()]
    assert left_out.groupby("flag").hour.agg(list).to_dict() == {flag: list(at) for flag, at in expected.items()}
    assert left_out.measured_kwh.to_numpy() == pytest.approx(kwh[left_out.hour])


def test_a_lake_follows_the_excluded_periods_of_its_calendar(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("a", TRUE), readings("b", changed((FIRST, [0] * 10))))

    def flagged(calendar):
        lake.storage.write("inbox/calendar.csv", f"start,end,event,meter_id,exclude\n{calendar}".encode())
        rows = cleaned(lake).lake.read(CLEAN_LOAD)
        return rows[rows.kwh.isna()].groupby(["meter_id", "flag"]).size().to_dict()

    assert flagged("2024-01-10,2024-01-11,Storm,a,true\n") == {("a", "excluded"): 48, ("b", "zero"): 10}
    assert flagged("2024-01-10,2024-01-11,Storm,a,no\n2024-01-22,2024-01-22,Closed,b,\n") == {}


def test_excluded_readings_are_neither_forecast_from_nor_scored():
    calendar = pd.DataFrame({"start": ["2024-01-22"], "end": ["2024-01-23"], "exclude": [True]})
    valid, spoilt = readings("a", TRUE), readings("a", changed((21 * 24, TRUE[:48] * 0.6)))
    options = {**UTC, "as_of": START + 23 * DAY}
    forecast = loadkin.forecast(spoilt, calendar=calendar, **options)
    pd.testing.assert_frame_equal(forecast, loadkin.forecast(valid, calendar=calendar, **options))
    model = loadkin.fit(spoilt, calendar=calendar, **options)
    pd.testing.assert_frame_equal(forecast, model.predict(spoilt, as_of=options["as_of"]))
    scores = loadkin.backtest(spoilt, calendar=calendar, start="2024-01-21", days=4, horizon_hours=24, **UTC).scores
    assert scores.hours.tolist() == [48]
