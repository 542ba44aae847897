"""The long-term model, on simulated shops whose true load is a formula."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.longterm.bills import Bills
from loadkin.schemas.bills import BILLS

pytestmark = pytest.mark.slow

NOW = pd.Timestamp("2024-01-01", tz="UTC")
TIMES = pd.date_range("2022-12-01", "2025-01-01", freq="h", tz="UTC", inclusive="left", name="timestamp")
PLACE = {"timezone": "UTC", "country": "DE"}
_WARM_SPELLS = np.random.default_rng(0).normal(0, 3, len(TIMES) // 72 + 2)
TEMPERATURE = pd.Series(
    9
    - 9 * np.cos(TIMES.day_of_year / 58)
    + np.interp(np.arange(len(TIMES)) / 72, range(len(_WARM_SPELLS)), _WARM_SPELLS),
    TIMES,
    name="air_temperature_c",
)
GOOD_FRIDAYS = pd.to_datetime(["2023-04-07", "2024-03-29"], utc=True)


def load(size, *, at_night=False):
    """Open on weekdays but Good Friday, and heated. A bakery works at night."""
    hours = (TIMES.hour < 6) if at_night else (TIMES.hour >= 8) & (TIMES.hour < 18)
    is_open = hours & (TIMES.day_of_week < 5) & ~TIMES.normalize().isin(GOOD_FRIDAYS)
    noise = np.random.default_rng(size).normal(0, 0.05, len(TIMES))
    return size * (1 + 2 * is_open + 0.08 * (15 - TEMPERATURE).clip(lower=0) + noise)


def bills_of(meter_id, kwh):
    months = kwh.loc["2023"].resample("MS").sum()
    ends = months.index + pd.offsets.MonthEnd()
    return pd.DataFrame({"meter_id": meter_id, "start": months.index.date, "end": ends.date, "kwh": months.to_numpy()})


TRUTH = {"a": load(10), "b": load(12), "c": load(14), "oven": load(11, at_night=True), "new": load(20)}
TRUTH |= {"billed": load(30), "bakery": load(31, at_night=True), "annual": load(40)}
READINGS = pd.DataFrame({name: TRUTH[name] for name in ("a", "b", "c", "oven", "new")})[: NOW - pd.Timedelta(hours=1)]
READINGS.loc[:"2023-12-17", "new"] = np.nan
BILLED = pd.concat([bills_of(name, TRUTH[name]) for name in ("billed", "bakery")], ignore_index=True)
REGISTER = pd.DataFrame({"meter_id": list(TRUTH)}).assign(
    kind=lambda rows: np.where(rows.meter_id.isin(["oven", "bakery"]), "bakery", "shop"),
    annual_kwh=lambda rows: np.where(rows.meter_id == "annual", round(TRUTH["annual"].loc["2023"].sum()), np.nan),
)
INPUTS = {"bills": BILLED, "meters": REGISTER, "settings": {"donors": {"match_on": ["kind"]}}} | PLACE


@pytest.fixture(scope="module")
def year():
    calendar = pd.DataFrame({"start": ["2024-08-05"], "end": ["2024-08-09"], "event": "closed", "meter_id": "billed"})
    return loadkin.forecast_long_term(
        READINGS, weather=TEMPERATURE[:"2023"], calendar=calendar, group_by="kind", start="2024-01-01", **INPUTS
    )


def hours_of(rows, meter_id):
    return rows[rows.meter_id == meter_id].set_index("interval_start")


def energy(result, period="whole"):
    return result.periods.query("quantity == 'energy_kwh' and period == @period")


def error(rows, meter_id):
    mean = hours_of(rows, meter_id)["mean"]
    return (mean - TRUTH[meter_id][mean.index]).abs().mean() / TRUTH[meter_id].mean()


@pytest.mark.parametrize("meter_id", ["a", "new", "billed", "bakery", "annual"])
def test_a_year_follows_the_week_and_the_seasons_whatever_is_known_of_the_meter(year, meter_id):
    whole = energy(year).set_index("meter_id").loc[meter_id]
    assert len(hours_of(year.hours, meter_id)) == 366 * 24
    assert error(year.hours, meter_id) < 0.16
    assert whole.q05 < TRUTH[meter_id].loc["2024"].sum() < whole.q95


def test_each_meter_is_labelled_and_less_knowledge_gives_a_wider_interval(year):
    whole = energy(year).dropna(subset="meter_id").set_index("meter_id")
    assert whole.basis[["a", "new", "billed", "annual"]].tolist() == ["readings", "readings", "bills", "annual_kwh"]
    assert set(whole.weather_years) == {1}
    width = (whole.q95 - whole.q05) / whole["mean"]
    assert width["a"] < width["new"] < width["annual"]


def test_hours_add_up_to_months_and_meters_to_groups(year):
    months = energy(year, "month")
    billed = months[months.meter_id == "billed"]
    assert billed["mean"].tolist() == pytest.approx(
        hours_of(year.hours, "billed")["mean"].resample("MS").sum(), rel=1e-4
    )
    assert billed.last_year.tolist() == pytest.approx(BILLED.kwh[:12], rel=1e-4)
    whole = energy(year)
    portfolio, meters = whole[whole.group == "all"].iloc[0], whole.dropna(subset="meter_id")
    assert (portfolio.meters, portfolio.unmetered) == (8, 3)
    assert portfolio["mean"] == pytest.approx(meters["mean"].sum())
    assert portfolio.q95 - portfolio.q05 < (meters.q95 - meters.q05).sum()
    assert year.groups.query("group == 'all'")["mean"].sum() == pytest.approx(portfolio["mean"], rel=1e-4)


def test_a_peak_lies_above_the_highest_mean_and_near_the_true_one(year):
    peak = year.periods.query("meter_id == 'a' and period == 'whole' and quantity == 'peak_kw'").iloc[0]
    assert hours_of(year.hours, "a")["mean"].max() < peak["mean"]
    assert peak.q05 < TRUTH["a"].loc["2024"].max() < peak.q95


def test_holidays_fall_on_next_years_dates_and_the_calendar_applies(year):
    def noon(meter_id, day):
        return hours_of(year.hours, meter_id)["mean"][f"{day} 12:00"]

    assert noon("a", "2024-03-29") < 0.6 * noon("a", "2024-04-05")
    assert noon("billed", "2024-08-07") < 0.6 * noon("billed", "2024-08-14")
    assert noon("a", "2024-08-07") > 0.9 * noon("a", "2024-08-14")


def test_observed_weather_gives_a_baseline_that_sees_no_later_reading(year):
    everything = pd.DataFrame({"a": TRUTH["a"].where(TIMES < NOW, 99)})
    baseline = loadkin.forecast_long_term(everything, weather=TEMPERATURE, start="2024-01-01", **PLACE)
    assert error(baseline.hours, "a") < 0.7 * error(year.hours, "a")


def test_a_covariate_that_is_known_ahead_moves_the_months():
    shifts = pd.Series(np.random.default_rng(1).integers(0, 3, len(TIMES) // 24).repeat(24), TIMES, name="shifts")
    readings = pd.DataFrame({"plant": TRUTH["a"] + 10 * shifts})["2023-09":"2023-12"]
    plan = shifts.where(TIMES < NOW, 2 * (TIMES.month == 2)).to_frame()
    result = loadkin.forecast_long_term(readings, covariates=plan, start="2024-01-01", months=2, **PLACE)
    january, february = hours_of(result.hours, "plant")["mean"].resample("MS").mean()
    assert february - january == pytest.approx(20, abs=4)


def test_bills_alone_fall_back_on_generic_profiles_and_say_so(caplog):
    office = REGISTER[REGISTER.meter_id == "billed"].assign(kind="Office")
    result = loadkin.forecast_long_term(bills=BILLED[:12], meters=office, start="2024-01-01", **PLACE)
    assert set(result.periods.profile.dropna()) == {"generic"} and "generic profiles" in caplog.text
    assert energy(result)["mean"].iloc[0] == pytest.approx(BILLED.kwh[:12].sum(), rel=0.05)
    tomorrow = loadkin.forecast(None, bills=BILLED[:12], meters=office, as_of=NOW, day="2024-01-09", **PLACE)
    assert set(tomorrow.method) == {"bills-generic"}
    assert tomorrow["mean"][12] > 1.3 * tomorrow["mean"][2]


def test_one_bill_for_a_year_leaves_more_doubt_about_a_month_than_twelve_do():
    yearly = pd.DataFrame({"meter_id": ["yearly"], "start": BILLED.start[0], "end": BILLED.end[11]})
    bills = pd.concat([BILLED[:12], yearly.assign(kwh=BILLED.kwh[:12].sum())])
    result = loadkin.forecast_long_term(READINGS[["a"]], bills=bills, months=1, **PLACE)
    january = energy(result).set_index("meter_id")
    width = (january.q95 - january.q05) / january["mean"]
    assert width["yearly"] > 1.3 * width["billed"]


def test_daily_gas_readings_teach_the_weather_sensitivity():
    days = (50 * (17 - TEMPERATURE).clip(lower=1)).resample("D").sum()
    gas = pd.DataFrame(
        {"meter_id": "g", "carrier": "gas", "start": days.index, "end": days.index, "kwh": days.to_numpy()}
    )
    result = loadkin.forecast_long_term(bills=gas, weather=TEMPERATURE, start="2024-01-01", months=3, **PLACE)
    daily = hours_of(result.hours, "g")["mean"].resample("D").sum()
    assert (daily / days[daily.index] - 1).abs().mean() < 0.1


def test_billed_meters_get_tomorrow_and_count_in_totals_and_a_saved_model_serves_them(tmp_path):
    recent, asked = READINGS["2023-11":], INPUTS | {"as_of": NOW, "method": "profile"}
    totals = loadkin.forecast_totals(recent, **asked)
    methods = totals.forecasts.groupby("meter_id").method.first()
    assert methods[["a", "billed", "annual"]].tolist() == ["profile", "bills", "annual_kwh"]
    assert set(totals.groups.meters) == {8}
    assert totals.groups["mean"].sum() == pytest.approx(totals.forecasts["mean"].sum())
    loadkin.fit(recent, **asked).save(tmp_path / "model")
    alone = loadkin.load(tmp_path / "model").predict(None, bills=BILLED, as_of=NOW)
    assert set(alone.meter_id) == {"annual", "bakery", "billed"}
    assert hours_of(alone, "bakery")["mean"].to_numpy() == pytest.approx(
        hours_of(totals.forecasts, "bakery")["mean"], rel=0.05
    )


def test_a_backtest_passes_from_bills_to_readings_and_sees_no_bill_early():
    readings = pd.DataFrame({name: TRUTH[name] for name in ("a", "b", "billed")})["2023-11":"2023-12"]
    readings.loc[:"2023-12-11", "billed"] = np.nan
    asked = {"start": "2023-12-12", "days": 3, "method": "profile", "meter_ids": ["billed"]} | PLACE
    result = loadkin.backtest(readings, bills=BILLED[:12].assign(kwh=[*BILLED.kwh[:11], 1e9]), **asked)
    assert result.forecasts.groupby("issued_at").method.first().tolist() == ["bills", "profile", "profile"]
    assert error(result.forecasts, "billed") < 0.3
    assert result.scores.hours.sum() == len(result.forecasts)


def test_a_backtest_of_a_meter_that_has_only_bills_gives_forecasts_and_no_scores():
    asked = {"bills": BILLED, "meter_ids": ["billed"], "start": "2023-12-12", "days": 2, "horizon_hours": 24} | PLACE
    result = loadkin.backtest(READINGS[["a"]]["2023-12":], **asked)
    assert result.forecasts.method.tolist() == ["bills"] * 48 and result.scores.empty


@pytest.mark.parametrize("meter_ids", [["a", "billed"], ["a"]])
def test_a_backtest_warns_of_a_total_that_it_cannot_score_and_of_no_other(meter_ids, caplog):
    asked = {"bills": BILLED, "meter_ids": meter_ids, "start": "2023-12-12", "days": 1, "method": "profile"} | PLACE
    scores = loadkin.backtest(READINGS[["a"]]["2023-12":], **asked).total_scores
    is_scored = "billed" not in meter_ids
    assert scores.group.notna().any() == is_scored
    assert ("no reading to be scored against: billed." in caplog.text) != is_scored


def test_bills_keep_a_say_on_working_days_until_one_has_been_read():
    readings = pd.DataFrame({name: TRUTH[name] for name in ("a", "b", "billed")})["2023-11":"2023-12-11"]
    readings.loc[:"2023-12-08", "billed"] = np.nan  # It begins on a Saturday.
    model = loadkin.fit(readings, as_of="2023-12-11", method="profile", **PLACE)
    monday, tuesday = (
        [model.predict(readings, bills=bills, as_of=day, horizon_hours=24) for bills in (None, BILLED[:12])]
        for day in ("2023-12-11", "2023-12-12")
    )
    assert error(monday[1], "billed") < 0.8 * error(monday[0], "billed")
    pd.testing.assert_frame_equal(*(rows[rows.meter_id != "billed"] for rows in monday))
    pd.testing.assert_frame_equal(*tuesday)
    explained = model.explain(readings, bills=BILLED[:12], as_of="2023-12-11", horizon_hours=24)
    assert explained["mean"].tolist() == monday[1]["mean"].tolist()


def test_a_generator_is_never_forecast_to_consume_in_any_quantile():
    sun = (np.sin((TIMES.hour - 6) / 12 * np.pi).to_numpy().clip(min=0)) * (TEMPERATURE + 15)
    readings = READINGS[["a"]].assign(solar=-sun)["2023-11":]
    result = loadkin.forecast_long_term(readings, meter_ids="solar", months=1, quantiles=[0.01, 0.99], **PLACE)
    for rows in (result.hours, result.groups, result.periods):
        assert (rows.q99 <= 0).all() and (rows.q01 <= rows.q05).all() and (rows.q01 < rows.q05).any()


def test_bills_that_are_not_used_or_that_displace_another_are_named(caplog):
    bills = pd.concat([BILLED[:12], BILLED[:1].assign(kwh=1)])
    loadkin.forecast_long_term(READINGS[["a"]]["2023-11-01":"2023-11-10"], bills=bills, months=1, **PLACE)
    assert "those of billed that end after the issue time, 2023-11-11, are not used" in caplog.text
    assert "For 1 period of billed, a later row is taken to correct an earlier one" in caplog.text


def test_clusters_shape_a_meter_with_only_an_annual_figure_and_leave_the_others(monkeypatch):
    """The one donor of the customer's size has a quirk at 9:00 that the rest of its cluster lacks."""
    loads = {f"shop-{size}": load(size) for size in range(10, 22)}
    loads |= {f"bakery-{size}": load(size, at_night=True) for size in range(30, 38)}
    loads["shop-1"] = load(1) * np.where(TIMES.hour == 9, 2, 1)
    readings = pd.DataFrame(loads, TIMES)["2023-12-04":"2023-12-17"]
    register = pd.DataFrame({"meter_id": ["quote"], "annual_kwh": [round(load(1).loc["2023"].sum())]})
    asked = {"meters": register, "bills": BILLED[:11], "meter_ids": ["quote", "billed"], "months": 1} | PLACE
    clustered = loadkin.forecast_long_term(readings, **asked).hours
    monkeypatch.setattr("loadkin.longterm.model.LEAST_DONORS", 100)
    plain = loadkin.forecast_long_term(readings, **asked).hours

    def quirk(rows):
        mean = hours_of(rows, "quote")["mean"]
        return mean["2024-01-17 09:00"] / mean["2024-01-17 10:00"] - 1

    assert 0 < quirk(clustered) < 0.9 * quirk(plain)
    pd.testing.assert_frame_equal(hours_of(clustered, "billed"), hours_of(plain, "billed"))


def test_a_correction_displaces_its_bill_and_estimates_join_the_bill_that_makes_up_for_them():
    days = [(1, 10, 999, False), (11, 20, 500, True), (21, 30, 100, False), (1, 10, 300, False)]
    rows = [("m", "gas", date(1970, 1, first), date(1970, 1, last), *rest) for first, last, *rest in days]
    rows = pd.DataFrame(rows, columns=BILLS.schema.names)
    assert Bills(rows).periods(rows[:1])[0].tolist() == [[0, 10, 300], [10, 30, 600]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"months": 25}, "months: 25 is not a whole number from 1 to 24"),
        ({"bills": BILLED.drop(columns="end")}, "bills: it has no column end"),
        ({"bills": BILLED.assign(start="03/04/2023")}, "column start does not hold dates"),
        ({"start": "2024-01-01", "as_of": "2024-02-01"}, "start: it lies before as_of"),
        ({"start": "2020-01-01"}, "Nothing can be forecast"),
        ({"bills": None}, "readings"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(loadkin.LoadkinError, match=message):
        loadkin.forecast_long_term(**{"bills": BILLED} | PLACE | arguments)


def test_a_day_a_month_ahead_points_to_the_long_term():
    with pytest.raises(loadkin.LoadkinError, match="forecast_long_term"):
        loadkin.forecast(READINGS["2023-12":], day="2024-02-01", method="profile", **PLACE)
