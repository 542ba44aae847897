"""Changes of unit, and zeros that are no load, in simulated offices."""

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import CLEAN_LOAD, FAULTS, METER_PROFILES
from loadkin.settings import Settings
from loadkin.stages.dataset import read_dataset
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings, validated

pytestmark = pytest.mark.slow

DAYS = 100
NOW = DAYS * 24 - 6
ISSUE_TIME = START + NOW * HOUR
TRUE = office(DAYS)


def scaled(factor, *spans, of=TRUE):
    kwh = of.copy()
    for first, last in spans:
        kwh[first:last] *= factor
    return kwh


IN_WH = {
    "long ago": ([(20 * 24 + 5, None)], "rose on 21 Jan 2024 by"),
    "lately": ([(95 * 24, None)], "rose on 5 Apr 2024 by"),
    "hours ago": ([(NOW - 9, None)], "rose on 9 Apr 2024 by"),
    "at first": ([(0, 40 * 24 + 3)], "fell on 10 Feb 2024 by"),
    "one day": ([(60 * 24 - 1, 61 * 24 - 1)], "rose on 1 Mar 2024 and fell on 2 Mar 2024"),
    "back hours ago": ([(80 * 24, NOW - 5)], "rose on 21 Mar 2024 by"),
}
REAL = {
    "twentyfold": scaled(20, (90 * 24, None)),
    "a twentieth": scaled(1 / 20, (90 * 24, None)),
    "wired backwards": scaled(-1, (NOW - 30, None)),
    "outage": scaled(1 / 1000, (50 * 24, 53 * 24)),
    "switched on": np.where(np.arange(len(TRUE)) < 50 * 24, 0.015, TRUE),
    "fitted, and in use days later": scaled(1 / 1000, (0, 48), of=scaled(0, (48, 6 * 24))),
    "back at a crawl after a long stop": scaled(1 / 1000, (70 * 24, None), of=scaled(0, (20 * 24, 70 * 24))),
}
WEEKENDS = [(day * 24, day * 24 + 55) for day in range(5, DAYS, 7)]
ZEROS = {
    "dead": scaled(0, (NOW - 50, None)),
    "long dead": scaled(0, (40 * 24, None)),
    "shut at weekends": scaled(0, *WEEKENDS),
    "dead though shut at weekends": scaled(0, *WEEKENDS, (85 * 24, None)),
    "padded": scaled(0, (0, NOW - 48)),
    "connected later": scaled(0, (0, NOW)),
}
METERS = {name: scaled(1000, *spans) for name, (spans, _) in IN_WH.items()} | REAL | ZEROS
SPRING = TRUE * np.clip(1 - np.arange(len(TRUE)) / (80 * 24), 0, 1)
HEAT = {"spring": SPRING, "dead heat": ZEROS["dead"], "autumn": ZEROS["padded"]}
ROWS = pd.concat(
    readings(name, kwh).assign(carrier="heating" if name in HEAT else "electricity")
    for name, kwh in (METERS | HEAT).items()
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    lake = Lake.open(tmp_path_factory.mktemp("lake"), create=True)
    drop(lake, "load", ROWS)
    return validated(lake, ISSUE_TIME)


@pytest.fixture(scope="module")
def profiles(run):
    return run.lake.read(METER_PROFILES).set_index("meter_id")


@pytest.fixture(scope="module")
def seen(run):
    return read_dataset(run).history(DAYS).at(ISSUE_TIME)


@pytest.mark.parametrize("name", IN_WH)
def test_a_change_of_unit_is_named_and_converted_and_neither_trains_nor_donates(profiles, seen, name):
    spans, words = IN_WH[name]
    assert profiles.verdict[name] == "not_fit_to_donate" and words in profiles.doubts[name][0]
    row = seen.rows[name, "electricity"]
    known = np.isfinite(seen.load[row])
    assert (~known).sum() <= 3 and seen.load[row, known] == pytest.approx(TRUE[:NOW][known], rel=1e-5)
    assert list(seen.measured[row]) == list((scaled(1000, *spans) == TRUE)[:NOW])


@pytest.mark.parametrize("name", REAL)
def test_other_steps_stay_as_they_are(profiles, seen, name):
    load = seen.load[seen.rows[name, "electricity"]]
    assert pd.isna(profiles.unit_step_at[name]) and np.isnan(load[REAL[name][:NOW] != 0]).sum() <= 1
    assert load[np.isfinite(load)] == pytest.approx(REAL[name][:NOW][np.isfinite(load)], rel=1e-5)


def test_load_that_leaves_its_range_and_stays_out_is_warned_of(profiles):
    assert profiles.doubts["twentyfold"][0].startswith("Its load has been 20 times the expected since 31 Mar 2024")
    assert profiles.doubts["a twentieth"][0].startswith("Its load has been 95% below the expected since 31 Mar 2024")
    assert profiles.doubts["wired backwards"][0].startswith("Its load has been of the opposite sign since 8 Apr 2024")


def test_zeros_are_warned_of_unless_usual(run, profiles):
    hours = {"dead": 50, "dead heat": 50, "long dead": 27 * 24 + 18, "dead though shut at weekends": NOW - 85 * 24}
    assert profiles.zero_hours[profiles.zero_hours > 0].to_dict() == hours
    assert "exactly zero for 50 hours up to 9 Apr 2024" in profiles.doubts["dead"][0]
    assert set(profiles.verdict[["shut at weekends", "padded", "autumn"]]) == {"fine"}
    assert list(profiles.reasons["connected later"]) == ["It has only ever read zero."]
    faults = run.lake.read(FAULTS)
    assert set(faults.meter_id[faults.kind == "zero"]) == set(hours)


def test_leading_zeros_are_no_history_but_those_of_heating_are(profiles, seen):
    assert profiles.history_days[["padded", "autumn", "connected later"]].tolist() == [2, NOW / 24, NOW / 24]
    assert seen.history_days[seen.rows["padded", "electricity"]] == 2
    assert not {"first_load_at", "resumed_at"} & set(seen.series), "a method would learn of later readings"


def test_the_api_forecasts_in_kwh_and_says_why_and_sees_nothing_of_the_future(caplog):
    options = {"timezone": "UTC", "method": "profile", "as_of": ISSUE_TIME}
    forecast = loadkin.forecast(ROWS, **options)
    median = forecast.groupby("meter_id").q50.mean()
    assert median[[*IN_WH, "padded"]].tolist() == pytest.approx([TRUE[-48:].mean()] * 7, rel=0.05)
    assert median["connected later"] == 0
    assert "lately: Its readings rose on 5 Apr 2024" in caplog.text
    assert "dead, dead heat: It read exactly" in caplog.text
    pd.testing.assert_frame_equal(loadkin.forecast(ROWS[ROWS.timestamp < ISSUE_TIME], **options), forecast)


@pytest.mark.parametrize("remedy", ["unit", "correction", "real"])
def test_each_remedy_for_a_change_of_unit_works(tmp_path, remedy):
    lake, settings, expected = Lake.open(tmp_path, create=True), {}, TRUE
    drop(lake, "early", readings("a", TRUE[:1200]))
    drop(lake, "late", readings("a", 1000 * TRUE[1200:], START + 50 * DAY))
    cleaned(lake)
    assert (lake.read(CLEAN_LOAD).flag == "unit").sum() == 1200
    if remedy == "unit":
        settings = {"files": [{"pattern": "late.parquet", "unit": "Wh"}]}
    elif remedy == "correction":
        drop(lake, "mended", readings("a", TRUE[1200:], START + 50 * DAY))
    else:
        settings, expected = {"quality": {"real_steps": ["a"]}}, scaled(1000, (1200, None))
    cleaned(lake, settings=Settings.model_validate(settings))
    hours = lake.read(CLEAN_LOAD)
    assert "unit" not in set(hours.flag) and hours.measured_kwh.to_numpy() == pytest.approx(expected)


def test_the_hours_after_a_leap_are_the_same_whenever_they_are_cleaned(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("a", scaled(1000, (30 * 24 + 15, None), of=office(35))))
    for hours in (4, 9, 20, 33, 60):
        cleaned(lake, START + (30 * 24 + 15 + hours) * HOUR)
        assert lake.read(CLEAN_LOAD).kwh.iloc[-1] == pytest.approx(office(35)[30 * 24 + 14 + hours])


@pytest.mark.parametrize(
    ("true", "in_wh"),
    [
        (scaled(1 / 1000, (70 * 24, 72 * 24)), (0, 40 * 24)),
        (scaled(1 / 50, (40 * 24, 70 * 24)), (20 * 24, None)),
    ],
    ids=["an outage after the return to kWh", "a month's shutdown in Wh"],
)
def test_a_real_dip_in_a_meter_that_changed_its_unit_is_no_second_change(tmp_path, true, in_wh):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("a", scaled(1000, in_wh, of=true)))
    cleaned(lake)
    assert lake.read(CLEAN_LOAD).kwh.to_numpy()[-72:] == pytest.approx(true[-72:])
