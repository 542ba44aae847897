"""Covariates, from files and frames to the forecast."""

import json

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.api.frames import Frames
from loadkin.api.sources import Sources
from loadkin.errors import RefusedFileError
from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Source
from loadkin.ingest.zones import Zones
from loadkin.lake.lake import Lake
from loadkin.schemas.serving import FORECASTS
from loadkin.settings import Settings
from loadkin.settings.ingest import FileSettings
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.donors import rank_donors
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.notices import lake_notices
from loadkin.stages.training import train_shared
from tests.foundation import CHRONOS_2, require_model
from tests.quality.lakes import DAY, HOUR, START, drop, office, readings, validated

pytestmark = pytest.mark.slow

DAYS = 35
NOW = START + DAYS * DAY
TIMES = pd.date_range(START, periods=24 * (DAYS + 2), freq="h")
PLAN = np.repeat(np.random.default_rng(1).integers(0, 2, len(TIMES) // 4), 4).astype(float)
PLANS = pd.DataFrame({"timestamp": TIMES, "plan": PLAN})
LOAD = office(DAYS + 2) + 15 * PLAN
READINGS = pd.concat([readings("a", LOAD[:-48]), readings("b", office(DAYS, seed=1))])
QUICK = {"methods": {"lightgbm": {"trees": 20}, "auto": {"steps": 0}}}
OPTIONS = {"timezone": "UTC", "as_of": NOW, "settings": QUICK}


def seen(covariates, time=NOW, meters=None, zone="UTC"):
    """What a method is given of the covariate `x`, with a column for each of the two meters."""
    sources = Sources.of(Frames.of(READINGS, meters=meters, covariates=covariates), Settings(timezone=zone), NOW)
    portfolio = sources.cleaned(time, time).history(30).at(time, 48)
    given = portfolio.covariates["x"]
    return pd.DataFrame(given.values[given.rows].T, portfolio.times, portfolio.series.meter_id)


def read(text, **options):
    source = Source("file.csv", FileSettings(**options), Zones("Europe/Berlin"), covariates=("price",))
    return read_file(text.encode(), source), " ".join(source.findings.assumptions)


def error_of(forecast):
    return np.abs(forecast.q50[forecast.meter_id == "a"] - LOAD[-48:]).mean()


def test_half_hours_are_averaged_and_a_missing_row_stays_unknown():
    rows = pd.DataFrame({"timestamp": pd.date_range(NOW, periods=12, freq="30min"), "x": np.arange(12.0)})
    np.testing.assert_equal(seen(rows.drop([4, 5])).a[NOW:][:7].to_numpy(), [0.5, 2.5, np.nan, 6.5, 8.5, 10.5, np.nan])


def test_a_daily_value_holds_for_its_local_day():
    days = pd.DataFrame({"timestamp": pd.date_range("2024-02-01", "2024-02-05").strftime("%Y-%m-%d"), "x": range(5)})
    values = seen(days, zone="America/New_York").a.dropna().tz_convert("America/New_York")
    assert len(values) == 5 * 24 and list(values) == list(values.index.day - 1)


def test_uneven_rows_each_hold_until_the_next():
    rows = pd.DataFrame({"timestamp": [NOW + hours * HOUR for hours in (0, 7, 16, 19, 24)], "x": [1, 2, 3, 2, 1]})
    assert list(seen(rows).a[NOW:][:24]) == [1] * 7 + [2] * 9 + [3] * 3 + [2] * 5


def test_the_newest_issue_by_the_issue_time_counts_and_an_outcome_never_stands_in_for_a_later_plan():
    hours = pd.date_range(NOW, periods=3, freq="h")
    versions = [(hours[:2], NOW - DAY, 1), (hours[:1], NOW, 2), (hours, NOW + HOUR / 60, 3), (hours, pd.NaT, 4)]
    rows = pd.concat(pd.DataFrame({"timestamp": times, "issued_at": at, "x": x}) for times, at, x in versions)
    rows["issued_at"] = pd.to_datetime(rows.issued_at, utc=True)
    np.testing.assert_equal(seen(rows).a[hours].to_numpy(), [2, 1, np.nan])


def test_the_outcome_of_a_day_that_has_begun_does_not_replace_its_plan():
    days = pd.date_range(NOW - 2 * DAY, periods=4)
    plans = pd.DataFrame({"timestamp": days, "issued_at": days - DAY, "x": 1})
    values = seen(pd.concat([plans, pd.DataFrame({"timestamp": days, "x": 2})]), NOW - 14 * HOUR).a
    assert values[NOW - 30 * HOUR] == 2 and values[NOW - 10 * HOUR] == 1


def test_rows_concern_whom_they_name_and_the_narrowest_wins():
    register = pd.DataFrame({"meter_id": ["a", "b"], "feeder": [1, 2]})
    rows = [(NOW, None, None, 1), (NOW, 2, None, 2), (NOW + HOUR, 2, None, 3), (NOW + HOUR, None, "b", 4)]
    values = seen(pd.DataFrame(rows, columns=["timestamp", "feeder", "meter_id", "x"]), meters=register)
    np.testing.assert_equal(values[NOW:][:2].to_numpy(), [[1, 2], [np.nan, 4]])


def test_prices_of_zones_that_the_register_lacks_are_not_mixed_up(caplog):
    zones = pd.concat([PLANS.assign(zone="north"), PLANS.assign(zone="south", plan=-PLAN)])
    assert seen(zones.rename(columns={"plan": "x"})).isna().all().all()
    loadkin.check(READINGS, covariates=zones, **OPTIONS)
    assert 'with a column "zone" are not used' in caplog.text
    assert seen(PLANS.assign(note="draft").rename(columns={"plan": "x"})).notna().all().all()


@pytest.mark.parametrize(
    "method", ["auto", "lightgbm", *(pytest.param(name, marks=pytest.mark.service) for name in ("chronos", "ensemble"))]
)
def test_a_plan_explains_the_load_that_follows_it(method):
    if method in ("chronos", "ensemble"):
        require_model(CHRONOS_2)
    without = loadkin.forecast(READINGS, method=method, **OPTIONS)
    assert error_of(loadkin.forecast(READINGS, covariates=PLANS, method=method, **OPTIONS)) < error_of(without) / 3


def test_a_saved_model_names_its_covariates_and_says_when_one_is_missing(tmp_path, caplog):
    loadkin.fit(READINGS, covariates=PLANS, method="lightgbm", **OPTIONS).save(tmp_path / "model")
    model = loadkin.load(tmp_path / "model")
    assert model.covariates == ("plan",)
    whole = model.predict(READINGS, covariates=PLANS.assign(other=1.0), as_of=NOW)
    pd.testing.assert_frame_equal(whole, loadkin.forecast(READINGS, covariates=PLANS, method="lightgbm", **OPTIONS))
    assert '"other" is ignored' in caplog.text and '"plan"' not in caplog.text
    short = model.predict(READINGS, covariates=PLANS[:-24], as_of=NOW)
    assert '"plan" is known for only 24 of the 48 hours ahead' in caplog.text
    assert (short.q95 - short.q05)[24:48].mean() > 2 * (whole.q95 - whole.q05)[24:48].mean()
    assert set(model.predict(READINGS, as_of=NOW).method) == {"lightgbm"}
    assert '"plan" is missing' in caplog.text


def test_a_backtest_sees_no_value_that_was_issued_later(caplog):
    day_ahead = PLANS.assign(issued_at=TIMES.floor("D") - 10 * HOUR)
    revised = PLANS.assign(plan=1 - PLAN, issued_at=TIMES.floor("D") + HOUR)[TIMES >= NOW - DAY]
    options = {"start": (NOW - DAY).date(), "days": 1, "method": "lightgbm", "timezone": "UTC", "settings": QUICK}
    first = loadkin.backtest(READINGS, covariates=day_ahead, **options)
    second = loadkin.backtest(READINGS, covariates=pd.concat([day_ahead, revised]), **options)
    pd.testing.assert_frame_equal(first.forecasts, second.forecasts)
    assert first.scores.mae_kwh[0] < 2
    assert '"plan" was missing for some hours ahead at 1 of 1 issue times' in caplog.text


def test_a_named_column_beside_readings_concerns_the_meter_of_its_row():
    beside = pd.concat([readings("a", LOAD).assign(plan=PLAN), readings("b", LOAD).assign(plan=2 * PLAN)])
    beside["kwh"] = beside.kwh.where(beside.timestamp < NOW)
    sources = Sources.of(Frames.of(beside), Settings(timezone="UTC", forecast={"covariates": ["plan"]}), NOW)
    given = sources.cleaned(NOW, NOW).history(30).at(NOW, 48).covariates["plan"]
    np.testing.assert_equal(given.values[given.rows, -48:], [PLAN[-48:], 2 * PLAN[-48:]])


@pytest.mark.parametrize(
    ("header", "row", "kind", "scope"),
    [
        ("timestamp,price", "{time},{price}", "covariates", {}),
        ("Tariff,Time,Price", "agile,{time},{price}", "covariates", {"Tariff": ["agile"]}),
        ("meter_id,timestamp,price", "007,{time},{price}", "covariates", {"meter_id": ["007"]}),
        ("meter_id,timestamp,kwh,price", "a,{time},1.5,{price}", "meter", {"meter_id": ["a"]}),
        ("Time,Consumption (kWh),price", "{time},1.5,{price}", "meter", {"meter_id": ["file"]}),
        ("site_id,timestamp,air_temperature_c,price", "s,{time},4,{price}", "weather", {"site_id": ["s"]}),
    ],
)
def test_a_file_gives_its_covariates_alone_or_beside_load_or_weather(header, row, kind, scope):
    lines = [row.format(time=f"2024-01-02 0{hour}:00", price=hour / 10) for hour in range(4)]
    contents, _ = read("\n".join([header, *lines]))
    rows = contents.covariates
    assert contents.kind == kind and list(rows.value) == [0, 0.1, 0.2, 0.3]
    assert list(rows.interval_start) == list(pd.date_range("2024-01-01T23:00Z", periods=4, freq="h"))
    assert json.loads(rows.applies_to[0]) == scope


def test_a_covariate_is_placed_as_the_load_beside_it_when_stamps_mark_ends():
    lines = [f"2024-01-02 0{hour}:00,1.5,{hour}" for hour in range(1, 5)]
    contents, _ = read("\n".join(["Time,Consumption (kWh),price", *lines]), stamp="end")
    assert list(contents.covariates.interval_start) == list(contents.readings.interval_start)


def test_a_daily_file_keeps_its_issue_times_and_names_the_column_that_is_not_used():
    lines = [f"m{day},2024-01-0{day},2024-01-01 12:00,{day},0.{day}" for day in (2, 3)]
    contents, notes = read("\n".join(["meter_id,date,issued_at,price,occupancy", *lines]))
    assert set(contents.covariates.issued_at) == {pd.Timestamp("2024-01-01T11:00Z")}
    assert 'Not used: "occupancy"' in notes and "[forecast] covariates" in notes


def test_a_file_with_several_values_for_each_time_is_refused():
    lines = [f"2024-01-02T0{hour}:00Z,{price}" for hour in range(4) for price in (1, 2)]
    with pytest.raises(RefusedFileError, match="several values for the same times"):
        read("\n".join(["timestamp,price", *lines]))


def test_a_lake_forecasts_anew_when_a_covariate_changes_and_names_one_that_ends_early(tmp_path):
    lake, forecast = Lake.open(tmp_path, create=True), {"method": "lightgbm", "covariates": ["plan"]}
    settings = Settings.model_validate(
        {"timezone": "UTC", "forecast": forecast, "compute": {"shard_meters": 1}} | QUICK
    )

    def run_with(plans):
        drop(lake, "plans", plans.assign(meter_id="a"))
        run = validated(lake, NOW, settings)
        for stage in (rank_donors, train_shared, issue_forecasts):
            stage(run)
        notices = [notice.text for notice in lake_notices(lake, settings, run.now) if notice.about == "covariates"]
        return run, lake.read(FORECASTS, [lake.manifest(FORECASTS).metadata["latest"]]), notices

    drop(lake, "readings", READINGS)
    _, early, notices = run_with(PLANS[:-40])
    assert len(notices) == 1 and "known for only 8 of the 48 hours ahead. For a," in notices[0]
    run, whole, notices = run_with(PLANS)
    assert not notices and error_of(whole) < error_of(early) / 3
    assert len(dataset_for_methods(run).shards) == 2
    in_memory = loadkin.forecast(READINGS, covariates=PLANS.assign(meter_id="a"), method="lightgbm", **OPTIONS)
    assert list(whole.q50) == list(in_memory.q50)


@pytest.mark.parametrize(("subdivision", "told"), [(None, True), ("ENG", False)])
def test_a_country_whose_holidays_need_a_subdivision_is_named(caplog, subdivision, told):
    loadkin.check(READINGS, country="GB", subdivision=subdivision, **OPTIONS)
    assert ("Easter Monday" in caplog.text) == told
