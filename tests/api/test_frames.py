"""The shapes of frame that the API takes, and what it says of those that it does not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import loadkin

pytestmark = pytest.mark.slow

ZONE = "Europe/Berlin"


def forecast(readings, **options):
    return loadkin.forecast(readings, **{"timezone": ZONE, "method": "last-week"} | options)


def naive(rows):
    return rows.assign(timestamp=rows.timestamp.dt.tz_convert(ZONE).dt.tz_localize(None))


def wide(rows):
    return rows.pivot(index="timestamp", columns="meter_id", values="kwh")


def in_quarters(rows):
    quarters = (rows.assign(timestamp=rows.timestamp + pd.Timedelta(minutes=15 * n)) for n in range(4))
    return pd.concat(quarters).assign(kwh=lambda rows: rows.kwh / 4)


SHAPES = {
    "text": lambda rows: rows.assign(timestamp=rows.timestamp.dt.strftime("%Y-%m-%dT%H:%MZ")),
    "text with both offsets": lambda rows: rows.assign(timestamp=rows.timestamp.dt.tz_convert(ZONE).astype(str)),
    "naive": naive,
    "naive text": lambda rows: naive(rows).astype(str),
    "a time index": lambda rows: rows.set_index("timestamp").rename_axis(None),
    "a MultiIndex": lambda rows: rows.set_index(["meter_id", "timestamp"]).kwh,
    "a column a meter": wide,
    "that with a time column": lambda rows: wide(naive(rows)).rename_axis("when").reset_index(),
    "periods": lambda rows: wide(naive(rows)).to_period("h"),
    "nixtla": lambda rows: naive(rows).set_axis(["ds", "unique_id", "y"], axis=1).assign(price=0.3),
    "shuffled, with categories": lambda rows: rows.astype({"meter_id": "category"}).sample(frac=1, random_state=0),
    "quarter hours": in_quarters,
    "a lake's readings": lambda rows: pd.concat(
        [rows.assign(direction="import", kwh=rows.kwh + 2), rows.assign(direction="export", kwh=2.0)]
    ).rename(columns={"timestamp": "interval_start"}),
}


@pytest.fixture(scope="module")
def expected(portfolio):
    return forecast(portfolio[0])


def test_last_week_repeats_the_local_hours_of_a_week_ago(readings, expected):
    load = wide(readings)
    assert set(expected.issued_at) == {load.index[-1] + pd.Timedelta(hours=1)}
    assert np.allclose(expected.q50[expected.meter_id == "m0"], load.m0.iloc[-168:-120])


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_forecast_and_is_left_unchanged(readings, expected, shape, caplog):
    frame = SHAPES[shape](readings)
    given = frame.copy()
    pd.testing.assert_frame_equal(forecast(frame), expected)
    assert frame.equals(given)
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    ignored = ['readings: the column "price" is ignored. If it is known ahead, pass it in covariates=.'] * (
        shape == "nixtla"
    )
    spike = "m2: Hours left out as spikes: 1. If there is no more of this, the warning ends by 27 Apr 2024."
    assert warnings == [*ignored, spike]


@pytest.mark.parametrize(
    ("convert", "kind"),
    [(pl.from_pandas, pl.DataFrame), (lambda rows: pl.from_pandas(rows).lazy(), pl.DataFrame), (pa.table, pa.Table)],
)
def test_polars_and_arrow_frames_give_the_same_forecast_in_their_own_kind(portfolio, expected, convert, kind):
    readings, weather, register = map(convert, (*portfolio, pd.DataFrame({"meter_id": ["m0"], "timezone": ZONE})))
    result = forecast(readings, weather=weather, meters=register)
    assert isinstance(result, kind)
    pd.testing.assert_frame_equal(result.to_pandas(), expected)


def test_a_mark_for_a_missing_reading_is_dropped_though_another_meter_exports(readings):
    readings.loc[readings.meter_id == "m1", "kwh"] -= 15
    readings.loc[readings.index[readings.meter_id == "m0"][-168:-160], "kwh"] = -999
    medians = forecast(readings).groupby("meter_id").q50.min()
    assert medians["m0"] > 3 and medians["m1"] < 0


def test_a_subdivision_brings_its_own_holidays():
    """6 January is a holiday in Bavaria, and a working Monday in the rest of Germany."""
    times = pd.date_range("2024-11-18", "2025-01-06", freq="h", tz=ZONE, inclusive="left")
    load = pd.Series(np.where(times.day_of_week < 5, 30.0, 10.0) + times.hour, times)
    options = {"method": "profile", "country": "DE", "horizon_hours": 1}
    assert [forecast(load, **options, subdivision=code).q50.item() for code in (None, "BY")] == [30, 10]


def test_one_series_is_named_after_itself_and_keeps_the_clock_of_its_index(readings, expected):
    result = forecast(wide(readings).m0.tz_convert(ZONE), timezone=None)
    pd.testing.assert_frame_equal(result, expected[expected.meter_id == "m0"])


def test_numbers_for_ids_become_text_in_the_readings_and_in_the_register(readings):
    readings["meter_id"] = readings.meter_id.str[1].astype(int)
    register = pd.DataFrame({"timezone": ["Asia/Tokyo"]}, pd.Index([0], name="meter_id"))
    verdicts = loadkin.check(readings, meters=register).set_index("meter_id")
    assert [any("no time zone" in text for text in verdicts.warnings[name]) for name in "01"] == [False, True]


def test_an_issue_time_with_no_offset_is_on_the_meters_clock(readings):
    assert set(forecast(readings, as_of="2024-04-02 06:30").issued_at) == {pd.Timestamp("2024-04-02 04:00Z")}


def test_a_series_of_temperatures_reaches_the_method(portfolio):
    readings, weather = portfolio
    options = {"method": "lightgbm", "as_of": "2024-04-03", "settings": {"methods": {"lightgbm": {"trees": 20}}}}
    temperature = weather.set_index("timestamp").air_temperature_c.rename("outside")
    with_frame, with_series, without = (
        forecast(readings, weather=given_weather, **options) for given_weather in (weather, temperature, None)
    )
    assert with_series.equals(with_frame) and not with_series.equals(without)


def test_a_meter_that_cannot_be_forecast_is_named_and_stops_no_other(readings, caplog):
    stale = (readings.meter_id == "m1") & (readings.timestamp > "2024-03-10")
    assert set(forecast(readings[~stale]).meter_id) == {"m0", "m2", "m3", "m4"}
    assert "No forecast for m1: It is stale" in caplog.text


def test_a_backtest_of_two_methods_names_a_meter_without_forecasts_once(readings, caplog):
    stale = (readings.meter_id == "m1") & (readings.timestamp > "2024-03-10")
    loadkin.backtest(readings[~stale], start="2024-03-30", days=1, method=["profile", "last-week"], timezone=ZONE)
    assert caplog.text.count("No forecast for m1") == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: "usage.csv", {}, "readings: this is a str.*\n.*loadkin.read"),
        (lambda rows: rows[:0], {}, "readings: it is empty"),
        (lambda rows: rows.rename(columns={"kwh": "kw"}), {}, "readings: it has no column kwh, only kw"),
        (lambda rows: rows.rename(columns={"meter_id": "building"}), {}, "stamps repeat"),
        (lambda rows: rows.set_axis(["timestamp", "id", "load"], axis=1).assign(id=1), {}, "no column kwh"),
        (lambda rows: rows.drop(columns="timestamp"), {}, "no column timestamp"),
        (lambda rows: rows.assign(timestamp=range(len(rows))), {}, "stamps are numbers"),
        (lambda rows: wide(rows).resample("D").sum(), {}, "readings: .*an hour apart or less"),
        (naive, {"timezone": None}, "readings: .*\nPass timezone="),
        (lambda rows: rows, {"timezone": "Berlin"}, '^timezone: "Berlin" is not a time zone'),
        (lambda rows: rows, {"method": "profil"}, '^method: .*Did you mean "profile"'),
        (lambda rows: rows, {"horizon_hours": 500}, "^horizon_hours: .*336.*forecast_long_term"),
        (lambda rows: rows, {"as_of": "03/04/2024"}, "^as_of: "),
        (lambda rows: rows, {"settings": {"quality": {"fill_hour": 1}}}, '^settings: quality: .*"fill_hours"'),
        (lambda rows: rows, {"weather": pd.DataFrame({"ds": ["2024-03-01"], "t": 1})}, "^weather: .*air_temperature_c"),
        (lambda rows: rows, {"meters": pd.DataFrame({"name": ["m0"]})}, "^meters: it has no column meter_id"),
    ],
)
def test_a_fault_is_told_in_the_words_of_its_argument(readings, change, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        forecast(change(readings), **options)
    assert isinstance(caught.value, loadkin.LoadkinError) and "loadkin.toml" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2024-03-30 06:00"}, "^start: .*Give a date"),
        ({"days": 0}, "^days: 0 is not"),
        ({"meter_ids": "m11"}, '^meter_ids: .*Did you mean "m1"'),
        ({"method": ["profile", "autoo"]}, '^method: .*Did you mean "auto"'),
        ({"start": "2023-01-01"}, "readings begin only at 2024-02-28.*\nGive a later start"),
    ],
)
def test_so_is_a_fault_in_a_backtest(readings, options, message):
    with pytest.raises(loadkin.LoadkinError, match=message):
        loadkin.backtest(readings, **{"start": "2024-03-30", "days": 1, "method": "profile"} | options)


def test_a_time_at_which_every_meter_is_stale_names_the_argument(readings):
    with pytest.raises(loadkin.LoadkinError, match=r"every meter is stale.*\n.*an earlier as_of"):
        forecast(readings, as_of="2024-06-01")
