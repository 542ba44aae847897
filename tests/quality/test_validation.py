import numpy as np
import pandas as pd
import pytest

from loadkin.lake.lake import Lake
from loadkin.quality.expectations import EXPECTED
from loadkin.schemas.quality import EXPECTATIONS, FAULTS, METER_PROFILES
from loadkin.stages.dataset import read_dataset
from loadkin.stages.validation import validate
from loadkin.text import day_text
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings, validated

pytestmark = pytest.mark.slow

DAYS = 70
NOW = DAYS * 24
ISSUE_TIME = START + DAYS * DAY


def altered(hours, value):
    kwh = office(DAYS + 2)
    kwh[hours] = value
    return kwh


METERS = {
    "sound": (altered([], 0), "fine"),
    "zero": (altered(slice(None), 0), "warning"),
    "exporting": (office(DAYS + 2) - 20, "fine"),
    "one day old": (altered(slice(NOW - 23), np.nan), "fine"),
    "old fault": (altered(slice(100, 900), 5), "fine"),
    "two days late": (altered(slice(NOW - 48, NOW), np.nan), "fine"),
    "short gap": (altered(slice(NOW - 50, NOW - 48), np.nan), "fine"),
    "long gap": (altered(slice(NOW - 100, NOW - 60), np.nan), "warning"),
    "old gap": (altered(slice(NOW - 300, NOW - 200), np.nan), "fine"),
    "patchy": (altered(slice(NOW - 600, NOW - 5, 10), np.nan), "warning"),
    "spike": (altered(NOW - 30, 9000), "warning"),
    "huge": (altered(NOW - 30, 1e12), "warning"),
    "stuck": (altered(slice(NOW - 30, NOW), 5), "warning"),
    "twice": (altered([], 0), "warning"),
    "nearly stale": (altered(slice(NOW - 14 * 24, NOW), np.nan), "warning"),
    "long stuck": (altered(slice(NOW - 400, NOW - 100), 5), "not_fit_to_donate"),
    "stale": (altered(slice(NOW - 14 * 24 - 1, NOW), np.nan), "not_forecastable"),
    "long gone": (altered(slice(10 * 24, None), np.nan), "not_forecastable"),
    "hours old": (altered(slice(NOW - 22), np.nan), "not_forecastable"),
}


def filled_lake(folder, change=lambda rows: rows):
    lake = Lake.open(folder, create=True)
    drop(lake, "load", change(pd.concat(readings(name, kwh) for name, (kwh, _) in METERS.items())))
    drop(
        lake,
        "again",
        readings("twice", [7.0, 8.0], ISSUE_TIME - 5 * HOUR),
        readings("twice", [7.5], ISSUE_TIME - 5 * HOUR),
    )
    weather = pd.DataFrame({"site_id": "town", "timestamp": pd.date_range(ISSUE_TIME - 7 * DAY, periods=168, freq="h")})
    drop(lake, "weather", weather.assign(air_temperature_c=np.where(weather.index == 9, 75.0, 5.0)))
    return lake


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return validated(filled_lake(tmp_path_factory.mktemp("lake")), ISSUE_TIME)


@pytest.fixture(scope="module")
def profiles(run):
    return run.lake.read(METER_PROFILES).set_index("meter_id")


def test_each_series_gets_its_verdict_and_a_reason_unless_fine(profiles):
    assert profiles.verdict.to_dict() == {name: verdict for name, (_, verdict) in METERS.items()}
    assert ((profiles.reasons.map(len) == 0) == (profiles.verdict == "fine")).all()
    assert profiles.reasons["long gap"][-1] == (
        "It has a gap of 40 hours. If there is no more of this, the warning ends by "
        + day_text((ISSUE_TIME - 60 * HOUR + 7 * DAY).ceil("D"))
        + "."
    )
    assert list(profiles.reasons["long gone"]) == ["It is stale: it has no usable readings in the last 60 days."]


def test_the_profile_counts_what_was_planted(profiles):
    assert profiles.completeness_pct["long gap"] == pytest.approx(100 * (1 - 40 / (28 * 24)))
    assert profiles.completeness_pct["one day old"] == 100
    assert (profiles.stuck_hours["stuck"], profiles.spikes["spike"], profiles.duplicates["twice"]) == (30, 1, 3)
    assert (profiles.lag_hours["two days late"], profiles.history_days["two days late"]) == (48, DAYS - 2)
    assert set(profiles.index[profiles.stale]) == {"stale", "long gone"}


def test_not_forecastable_is_what_the_portfolio_says(run, profiles):
    portfolio = read_dataset(run).history(730).at(ISSUE_TIME)
    assert list(portfolio.forecastable) == list(profiles.verdict[portfolio.series.meter_id] != "not_forecastable")


def test_faults_give_the_whole_stretch(run):
    faults = run.lake.read(FAULTS).query("meter_id != 'patchy'")
    hours = [(faults[edge] - ISSUE_TIME) // HOUR for edge in ("start", "end")]
    assert set(zip(faults.meter_id, faults.kind, *hours, strict=True)) == {
        ("short gap", "filled", -50, -48),
        ("long gap", "gap", -100, -60),
        ("old gap", "gap", -300, -200),
        ("spike", "spike", -30, -29),
        ("huge", "spike", -30, -29),
        ("stuck", "stuck", -30, 0),
        ("long stuck", "stuck", -400, -100),
    }


def test_every_expectation_has_a_result_that_names_who_failed(run):
    results = run.lake.read(EXPECTATIONS).set_index("name")
    assert list(results.index) == [expected.name for expected in EXPECTED]
    failed = results.failed_ids.map(list)
    assert (failed["readings_in_range"], failed["no_spikes"]) == (["huge"], ["huge", "spike"])
    assert (failed["complete"], failed["no_long_gap"]) == (["long gap", "patchy"], ["long gap"])
    assert (failed["weather_in_range"], results.failed_rows["weather_in_range"]) == (["town"], 1)
    assert failed["weather_complete"] == ["town"]
    assert list(results.index[results.passed]) == [
        "export_not_negative",
        "weather_forecast_plausible",
        "one_unit",
        "no_unusual_zeros",
        "no_false_readings",
        "no_level_shift",
        "usual_pattern",
    ]


def test_nothing_from_the_issue_time_on_affects_a_verdict(run, tmp_path):
    def ruin_the_future(rows):
        later = rows[rows.timestamp >= ISSUE_TIME].assign(kwh=1e12)
        return pd.concat([rows[rows.timestamp < ISSUE_TIME], later, later])

    other = validated(filled_lake(tmp_path, ruin_the_future), ISSUE_TIME)
    for table in (METER_PROFILES, FAULTS, EXPECTATIONS):
        assert other.lake.read_arrow(table).equals(run.lake.read_arrow(table))


def test_great_expectations_is_not_called_when_only_an_hour_has_passed(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("a", office(40)).drop([800, 801]))
    validated(lake, START + 40 * DAY + 2 * HOUR)
    for hours in (2, 3):
        validate(cleaned(lake, START + 40 * DAY + hours * HOUR), lambda: pytest.fail("a context was asked for"))
        assert lake.read(METER_PROFILES).lag_hours.item() == hours


def test_an_issue_time_before_every_reading_leaves_nothing_to_forecast(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("a", office(3)))
    validated(lake, START - 40 * DAY)
    profile = lake.read(METER_PROFILES).iloc[0]
    assert (profile.verdict, profile.stale) == ("not_forecastable", False)
