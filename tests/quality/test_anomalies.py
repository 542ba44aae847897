"""Readings are compared with what was expected, and a forecast is not fooled by those that depart from it."""

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.events.schedule import Schedule
from loadkin.forecasting.hedging import Hedge
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import ANOMALIES, METER_PROFILES
from loadkin.settings.quality import QualitySettings
from tests.portfolios import simulated_history
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings, validated

pytestmark = pytest.mark.slow

DAYS = 45  # The issue time is a Thursday's midnight.
NOW, TIME = DAYS * 24, START + DAYS * DAY
TRUE = office(DAYS + 2)
OPTIONS = {"timezone": "UTC", "as_of": TIME}


class LatestDay(loadkin.Method):
    """Repeats the newest reading of each hour of the day, and so follows every change at once."""

    name = "latest-day"

    def forecast(self, task, shared, adapted, rows):
        days = task.portfolio.load[rows, -7 * 24 :].reshape(len(rows), 7, 24)
        latest = np.array([pd.DataFrame(series).ffill().iloc[-1] for series in days])
        return latest[:, np.arange(task.horizon) % 24, None] * np.linspace(0.9, 1.1, len(loadkin.LEVELS))


def changed(hours, change, seed=0):
    kwh = office(DAYS + 2, seed)[:NOW]
    kwh[-hours:] = change(kwh[-hours:])
    return kwh


MISHAPS = {
    "fourfold": (24, lambda kwh: 4 * kwh, "higher load", True),
    "a quarter": (72, lambda kwh: kwh / 4, "lower load", True),
    "waste": (240, lambda kwh: 1.4 * kwh, "excess use", True),
    "backwards": (30, lambda kwh: -kwh, "changed sign", True),
    "clock": (48, lambda kwh: np.roll(kwh, 12), "shifted clock", True),
    "doubled and more": (30, lambda kwh: 3 * kwh, "higher load", True),
    "stuck": (140, lambda kwh: kwh * 0 + 12, "stuck", True),
    "zeros": (20, np.zeros_like, "zeros", False),
    "minus one": (20, lambda kwh: kwh * 0 - 1, "missing-value marker", False),
}
ROWS = pd.concat(
    [readings("sound", TRUE[:NOW]), *(readings(name, changed(*mishap[:2])) for name, mishap in MISHAPS.items())]
)


@pytest.fixture(scope="module")
def anomalies():
    return loadkin.anomalies(ROWS, **OPTIONS).set_index("meter_id")


@pytest.fixture(scope="module")
def forecasts():
    return loadkin.forecast(ROWS, method=LatestDay(), **OPTIONS).groupby("meter_id").mean(numeric_only=True)


@pytest.mark.parametrize("name", MISHAPS)
def test_a_mishap_is_listed_with_its_kind_its_start_and_its_energy(anomalies, name):
    (hours, change, kind, used), row = MISHAPS[name], anomalies.loc[name]
    assert (row.kind, row.used, row.end) == (kind, used, TIME)
    assert abs(row.start - (TIME - hours * HOUR)) <= (6 if name == "clock" else 0) * HOUR
    assert row.expected_kwh == pytest.approx(TRUE[NOW - hours : NOW].sum(), rel=0.06)
    assert row.actual_kwh == pytest.approx(change(TRUE[NOW - hours : NOW]).sum(), rel=0.06)


def test_only_the_series_with_a_mishap_are_warned_of_and_told_until_when():
    profiles = loadkin.check(ROWS, **OPTIONS).set_index("meter_id")
    assert profiles.verdict.to_dict() == {"sound": "fine", **dict.fromkeys(MISHAPS, "warning")}
    assert "40% above" in profiles.reasons["waste"][0] and "ends on 26 Feb 2024" in profiles.reasons["waste"][0]


def test_nothing_after_the_issue_time_is_seen(anomalies):
    later = pd.concat([ROWS, *(readings(name, TRUE[NOW:] * 3, TIME) for name in MISHAPS)])
    pd.testing.assert_frame_equal(loadkin.anomalies(later, **OPTIONS).set_index("meter_id"), anomalies)


def test_a_forecast_ignores_false_readings_and_covers_both_outcomes_of_a_change(forecasts):
    usual = TRUE[NOW:].mean()
    assert forecasts.q50[["zeros", "minus one", "fourfold"]].tolist() == pytest.approx([usual] * 3, rel=0.05)
    assert forecasts.q95["fourfold"] > 4 * usual
    assert forecasts.q05["a quarter"] < usual / 4 and forecasts.q95["a quarter"] > usual
    assert forecasts.q05["zeros"] == 0 and forecasts.q05["minus one"] > 0.8 * usual


def test_a_change_that_has_outlasted_a_day_is_followed(forecasts):
    usual = TRUE[NOW:].mean()
    assert forecasts.q50[["doubled and more", "waste"]].tolist() == pytest.approx([3 * usual, 1.4 * usual], rel=0.05)
    assert forecasts.q05["doubled and more"] < usual


def test_zeros_that_have_not_come_yet_widen_no_interval():
    rows = readings("a", np.append(TRUE[:NOW], np.zeros(24)))
    options = {"start": "2024-02-15", "days": 1, "horizon_hours": 24, "timezone": "UTC"}
    assert loadkin.backtest(rows, method=LatestDay(), **options).forecasts.q05.min() > 5


def test_a_fault_that_is_long_over_or_usual_is_listed_but_not_warned_of():
    hours = np.arange(NOW)
    spoilt = {
        "was stuck": np.where((hours > NOW - 150) & (hours < NOW - 60), 12, TRUE[:NOW]),
        "was dead": np.where((hours > NOW - 150) & (hours < NOW - 60), 0, TRUE[:NOW]),
        "flat each week": np.where((NOW - 1 - hours) % 168 < 30, 10, TRUE[:NOW]),
        "flat for longer": np.where(((NOW - 1 - hours) % 168 < 26) | (hours >= NOW - 80), 10, TRUE[:NOW]),
    }
    profiles = loadkin.check(pd.concat(map(readings, spoilt, spoilt.values())), **OPTIONS).set_index("meter_id")
    assert profiles.verdict[list(spoilt)].tolist() == ["fine", "fine", "fine", "warning"]
    assert (profiles.stuck_hours["was stuck"], profiles.zero_hours["was dead"]) == (89, 89)
    assert "stuck or nearly flat since 11 Feb 2024 16:00" in profiles.reasons["flat for longer"][0]


def test_a_second_closure_is_no_news_but_a_change_within_its_range_is():
    shut = np.isin(np.arange(NOW) // 24, [8, 9, 10, 22, 23, 24, 36, 43, 44])
    closures = np.where(shut, 10 + (TRUE[:NOW] - 10) * 0.3, TRUE[:NOW])
    lower = np.where(np.arange(NOW) >= NOW - 48, 0.6 * TRUE[:NOW], closures)
    profiles = loadkin.check(pd.concat([readings("closed", closures), readings("lower", lower)]), **OPTIONS)
    assert profiles.verdict.tolist() == ["fine", "warning"]


def test_a_weather_forecast_in_fahrenheit_is_not_used(caplog):
    class ByTemperature(loadkin.Method):
        name = "by-temperature"

        def forecast(self, task, shared, adapted, rows):
            portfolio = task.portfolio
            celsius = portfolio.weather["air_temperature_c"][portfolio.site_rows[rows], portfolio.now :]
            return (100 - np.nan_to_num(celsius))[..., None] * np.ones(len(loadkin.LEVELS))

    def median(ahead):
        weather = pd.Series([6.0] * NOW + [ahead] * 48, pd.date_range(START, periods=NOW + 48, freq="h"))
        return loadkin.forecast(
            readings("a", TRUE[:NOW]), weather=weather, method=ByTemperature(), **OPTIONS
        ).q50.mean()

    assert median(16) == 84 and "°F" not in caplog.text
    assert median(6 * 1.8 + 32) == 100 and "it is taken for °F" in caplog.text
    assert median(-16) == 116


def test_zeros_that_last_are_followed_as_a_shutdown_while_the_interval_covers_the_old_load():
    erratic = np.random.default_rng(0).lognormal(0, 1.2, NOW + 48)
    rows = readings("a", np.where(np.arange(NOW) < NOW - 50, erratic[:NOW], 0))
    forecast = loadkin.forecast(rows, method=LatestDay(), **OPTIONS)
    assert forecast.q50.max() == 0 and (forecast.q95 > erratic[NOW:]).mean() > 0.8


def test_a_confirmed_change_is_followed_and_not_warned_of(caplog):
    rows, settings = ROWS[ROWS.meter_id == "fourfold"], {"quality": {"real_steps": ["fourfold"]}}
    forecast = loadkin.forecast(rows, method=LatestDay(), settings=settings, **OPTIONS)
    assert forecast.q50.mean() > 3.5 * TRUE[NOW:].mean() and "expected" not in caplog.text


def test_a_backtest_judges_each_issue_time_by_what_was_known_then():
    rows = readings("a", np.append(changed(24, lambda kwh: 4 * kwh), TRUE[NOW:]))
    result = loadkin.backtest(rows, start="2024-02-14", days=2, horizon_hours=24, method=LatestDay(), timezone="UTC")
    days = result.forecasts.groupby("issued_at")[["q50", "q95"]].mean() / TRUE[NOW:].mean()
    assert days.q50.tolist() == pytest.approx([1, 1], rel=0.05)
    assert days.q95.iloc[0] < 1.5 and days.q95.iloc[1] > 4


def test_a_holiday_an_event_a_frost_and_a_shared_change_are_no_anomalies():
    def kinds(rows, **options):
        return loadkin.anomalies(rows, **OPTIONS | options).kind.tolist()

    shut = readings("a", changed(24, lambda kwh: kwh * 0.6))
    assert kinds(shut) == ["lower load"]
    assert kinds(shut, calendar=pd.DataFrame({"start": ["2024-02-14"], "event": ["Closed"]})) == []
    assert kinds(shut, country="BR") == []  # Ash Wednesday.

    celsius = np.repeat(np.append(np.random.default_rng(0).normal(8, 2, DAYS - 2), [-6] * 4), 24)
    heated = readings("a", (TRUE + 1.5 * (15 - celsius))[:NOW])
    weather = pd.Series(celsius, pd.date_range(START, periods=len(celsius), freq="h"))
    assert kinds(heated) and kinds(heated, weather=weather) == []

    assert kinds(pd.concat(readings(f"m{seed}", changed(24, lambda kwh: kwh * 0.6, seed)) for seed in range(6))) == []


def test_a_rise_that_is_over_is_listed_but_brings_no_warning_and_no_wider_interval():
    rows = readings("a", changed(24, lambda kwh: kwh * np.where(np.arange(24) < 14, 2, 1)))
    assert loadkin.anomalies(rows, **OPTIONS).kind.tolist() == ["higher load"]
    assert loadkin.check(rows, **OPTIONS).verdict.tolist() == ["fine"]
    forecast = loadkin.forecast(rows, method=LatestDay(), **OPTIONS)
    assert (forecast.q95 / forecast.q50).tolist() == pytest.approx([1.1] * len(forecast), rel=1e-3)


def test_days_that_are_each_only_slightly_odd_add_up():
    def listed(days):
        rows = [
            readings(f"m{seed}", changed(24 * days, lambda kwh: 1.4 * kwh, seed) * np.repeat(swings, 24))
            for seed, swings in enumerate(np.random.default_rng(0).normal(1, 0.07, (20, DAYS)))
        ]
        return [loadkin.anomalies(series, **OPTIONS).ongoing.any() for series in rows]

    assert sum(listed(10)) >= 17 and sum(listed(1)) < sum(listed(10))


def test_a_fall_in_a_load_that_is_mostly_idle_is_dated_from_its_start():
    hours = np.arange(NOW)
    kitchen = np.where(hours % 24 // 2 == 5, 2 * TRUE[:NOW], TRUE[:NOW] / 1000)
    rows = readings("a", np.where(hours < NOW - 12 * 24, kitchen, kitchen / 20))
    (anomaly,) = loadkin.anomalies(rows, **OPTIONS).itertuples()
    assert (anomaly.kind, anomaly.start, anomaly.end) == ("lower load", TIME - 12 * DAY + 10 * HOUR, TIME)


def test_a_holiday_explains_no_shifted_clock():
    rows = readings("a", changed(24, lambda kwh: np.roll(kwh, 12)))
    assert loadkin.anomalies(rows, country="BR", **OPTIONS).kind.tolist() == ["shifted clock"]  # Ash Wednesday.


def test_a_shifted_clock_is_still_warned_of_at_a_weekend_that_cannot_show_it():
    hours, sunday_night = np.arange(42 * 24), {"as_of": START + 42 * DAY, "timezone": "UTC"}
    shut_at_weekends = np.where(hours // 24 % 7 < 5, TRUE[: len(hours)], 10 + TRUE[: len(hours)] % 0.5)
    late = np.where(hours < 38 * 24, shut_at_weekends, np.roll(shut_at_weekends, 5))
    assert "5 hours late since" in loadkin.check(readings("a", late), **sunday_night).reasons[0][0]


def test_an_extreme_change_in_a_donor_is_hidden_though_the_donor_is_not_forecast():
    history = simulated_history(meters=3, days=DAYS)
    history.load[1, -12:] *= 10
    portfolio = history.at(history.start + DAYS * DAY, 24)
    seen = Hedge.of(portfolio, np.array([0]), Schedule(), QualitySettings()).portfolio
    assert np.isnan(seen.load[:, -24:]).sum(axis=1).tolist() == [0, 12, 0]


def test_a_day_of_minus_one_at_a_large_site_is_no_change_of_unit():
    rows = readings("a", np.where(np.arange(NOW) < NOW - 20, 80 * TRUE[:NOW], -1))
    forecast = loadkin.forecast(rows, method=LatestDay(), **OPTIONS)
    assert forecast.q50.mean() == pytest.approx(80 * TRUE[NOW:].mean(), rel=0.05)


def test_gas_that_turns_to_cubic_metres_at_a_whole_site_is_news():
    heated = np.where(np.arange(NOW) // 24 % 7 < 5, 1, 0.02)
    rows = [readings(f"m{seed}", heated * changed(48, lambda kwh: kwh / 11.2, seed)) for seed in range(6)]
    profiles = loadkin.check(pd.concat(rows).assign(carrier="gas"), **OPTIONS)
    assert ["between m³ and kWh" in " ".join(reasons) for reasons in profiles.reasons] == [True] * 6


def test_heating_that_comes_on_is_followed_at_once_and_is_no_news_if_its_site_shares_it():
    def gas(name, seed, last_hours):
        hot_water = office(DAYS, seed, peak_hour=19) ** 3 / 2000
        return readings(name, np.append(hot_water[:-20], last_hours(hot_water[-20:]))).assign(carrier="gas")

    heated = [gas(f"m{seed}", seed, lambda kwh, seed=seed: kwh + 10 * (seed + 2)) for seed in range(6)]
    rows = pd.concat([*heated, gas("in kWh", 6, lambda kwh: 11.2 * kwh)])
    assert loadkin.anomalies(rows, **OPTIONS).meter_id.tolist() == ["in kWh"]
    medians = loadkin.forecast(rows, method=LatestDay(), **OPTIONS).groupby("meter_id").q50.mean()
    assert medians["m0"] > 20 * 20 / 24 and medians["in kWh"] < 4


def test_a_first_frost_explains_a_rise_but_not_a_fall():
    celsius = np.repeat([16.0] * (DAYS - 2) + [5.0] * 4, 24)
    weather = pd.Series(celsius, pd.date_range(START, periods=len(celsius), freq="h"))
    rows = pd.concat(
        [readings("heated", changed(48, lambda kwh: 1.5 * kwh)), readings("shed", changed(48, lambda kwh: kwh / 2))]
    )
    assert loadkin.anomalies(rows, weather=weather, **OPTIONS).meter_id.tolist() == ["shed"]


def test_a_modest_fall_that_a_region_shares_is_news_only_in_severe_weather():
    names = [f"m{seed}" for seed in range(6)]
    rows = pd.concat(readings(name, changed(48, lambda kwh: 0.7 * kwh, seed)) for seed, name in enumerate(names))

    def listed(last_days_c):
        celsius = np.repeat([10.0] * (DAYS - 2) + [last_days_c] * 4, 24)
        hours = pd.DataFrame({"timestamp": pd.date_range(START, periods=len(celsius), freq="h")})
        weather = pd.concat(hours.assign(site_id=name, air_temperature_c=celsius) for name in names)
        meters = pd.DataFrame({"meter_id": names, "site_id": names})
        return len(loadkin.anomalies(rows, meters=meters, weather=weather, **OPTIONS))

    assert (listed(10), listed(-5)) == (0, 6)


@pytest.mark.parametrize(("factor", "sharing", "listed"), [(1.4, 6, 0), (1.4, 1, 1), (0.5, 6, 6)])
def test_meters_of_different_sites_explain_a_modest_change_that_they_share(factor, sharing, listed):
    names = [f"m{seed}" for seed in range(6)]
    rows = pd.concat(
        readings(name, changed(48, lambda kwh: kwh * factor, seed) if seed < sharing else office(DAYS, seed))
        for seed, name in enumerate(names)
    )
    assert len(loadkin.anomalies(rows, meters=pd.DataFrame({"meter_id": names, "site_id": names}), **OPTIONS)) == listed


def test_corrected_readings_make_a_meter_fine_again_and_one_with_only_zeros_is_not(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "1", readings("a", changed(20, np.zeros_like)), readings("dead", np.zeros(NOW)))
    validated(lake, TIME)
    assert lake.read(METER_PROFILES).verdict.tolist() == ["warning", "warning"]
    assert lake.read(ANOMALIES).kind.tolist() == ["zeros"]
    drop(lake, "2", readings("a", TRUE[NOW - 24 : NOW], TIME - DAY))
    validated(lake, TIME)
    assert lake.read(METER_PROFILES).verdict.tolist() == ["fine", "warning"] and lake.read(ANOMALIES).empty


@pytest.mark.parametrize("wide", [False, True])
def test_a_meter_whose_values_are_all_missing_is_named_and_counted(tmp_path, wide):
    rows = pd.concat(
        [readings("m1", TRUE[:NOW]), readings("m2", TRUE[:NOW]), readings("m3", TRUE[:NOW]).assign(kwh=np.nan)]
    )
    frame = rows.pivot(index="timestamp", columns="meter_id", values="kwh") if wide else rows
    groups = loadkin.forecast_totals(frame, method="last-week", timezone="UTC").groups
    assert set(zip(groups.meters, groups.missing_meters, strict=True)) == {(2, 1)} and "m3" in groups.note[0]
    lake = Lake.open(tmp_path, create=True)
    lake.storage.write("inbox/load.csv", (frame.add_suffix(" (kWh)") if wide else frame).to_csv(index=wide).encode())
    meters = cleaned(lake).meters.set_index("meter_id")
    assert list(meters.index) == ["m1", "m2", "m3"] and "All its values are missing." in meters.warnings["m3"][-1]
