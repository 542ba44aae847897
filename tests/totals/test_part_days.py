"""Days that began before a forecast, or that end after it."""

import numpy as np
import pandas as pd
import pytest

from tests.totals.simulated import frame, noisy, totals

pytestmark = pytest.mark.slow

ISSUE_TIME = "2024-06-04T06:00Z"


def with_evening_peak(meters=1, minutes=60, end=ISSUE_TIME):
    """About 10 kW, and 78 from 17:00 to 19:00 UTC."""
    readings = frame(noisy(21, meters, steps_a_day=1440 // minutes) / 10, end, minutes)
    readings.loc[readings.index.hour.isin([17, 18])] += 68
    return readings * minutes / 60


def limited(*limits):
    return pd.DataFrame({"meter_id": [f"m{number}" for number in range(len(limits))], "limit_kw": limits})


def rows_of(result, quantity, whose="meter_id == 'm0'"):
    return result.daily.query(f"quantity == '{quantity}' and {whose}").reset_index()


@pytest.mark.parametrize("minutes", [60, 30])
def test_a_limit_that_is_passed_this_evening_is_told_with_its_time(minutes):
    result = totals(with_evening_peak(minutes=minutes), meters=limited(50), horizon_hours=24, step_minutes=minutes)
    peaks = rows_of(result, "peak_kw")
    assert list(peaks.date.astype(str)) == ["2024-06-04", "2024-06-05"] and peaks.part_day.all()
    assert (list(peaks.measured_hours), list(peaks.missing_hours)) == ([6, 0], [0, 18])
    assert list(peaks.chance_over_limit) == pytest.approx([1, 0], abs=0.01)
    assert list(peaks.q50) == pytest.approx([78, 11], rel=0.1)
    assert peaks.over_limit_at[0] == pd.Timestamp("2024-06-04T17:00Z") and pd.isna(peaks.over_limit_at[1])


@pytest.mark.parametrize(
    ("zone", "minutes", "end", "hours_so_far"),
    [
        ("UTC", 60, ISSUE_TIME, 6),
        ("Europe/London", 30, "2024-10-27T23:00Z", 24),  # Of a day of 25.
        ("Europe/London", 60, "2024-03-31T06:00Z", 6),
        ("America/Chicago", 15, ISSUE_TIME, 1),
        ("Asia/Kolkata", 30, ISSUE_TIME, 11.5),
    ],
)
def test_the_days_add_up_to_todays_readings_and_every_forecast_step(zone, minutes, end, hours_so_far):
    readings = with_evening_peak(2, minutes, end)
    result = totals(readings, timezone=zone, step_minutes=minutes)
    today = readings[readings.index >= pd.Timestamp(end).tz_convert(zone).normalize()]
    for whose, meters in (("meter_id == 'm0'", ["m0"]), ("group == 'all'", ["m0", "m1"])):
        days, forecast = rows_of(result, "energy_kwh", whose), result.forecasts.query("meter_id in @meters")
        assert days["mean"].sum() == pytest.approx(today[meters].sum().sum() + forecast["mean"].sum(), rel=1e-5)
        assert list(days.part_day) == [True, False, True] and list(days.measured_hours) == [hours_so_far, 0, 0]
        assert days.q05[0] < days["mean"][0] < days.q95[0] and days.missing_hours[0] == 0


def test_a_peak_that_was_measured_this_morning_is_certain_and_later_readings_are_not_seen():
    readings = with_evening_peak(end="2024-06-05T00:00Z")
    readings.loc["2024-06-04T03:00Z"] = 95
    readings.loc["2024-06-04T06:00Z"] = 110
    today = rows_of(totals(readings, meters=limited(90), as_of=ISSUE_TIME), "peak_kw").iloc[0]
    assert (today.q05, today.q50, today.chance_over_limit) == (95, 95, 1)
    assert today.over_limit_at == pd.Timestamp("2024-06-04T03:00Z")


@pytest.mark.parametrize(("exports", "peak_kw"), [(False, 60), (True, 20)])
def test_a_group_counts_the_members_that_have_readings_unless_the_others_may_export(exports, peak_kw):
    readings = frame(noisy(21, 2) / 10, ISSUE_TIME)
    readings.loc["2024-06-04T03:00Z", "m0"] = 60
    readings.loc["2024-06-04T00:00Z":, "m1"] = np.nan
    readings.loc["2024-06-01T12:00Z", "m1"] = -5.3 if exports else 5.3
    today = rows_of(totals(readings, as_of=ISSUE_TIME), "peak_kw", "group == 'all'").iloc[0]
    assert (today.measured_hours, today.missing_hours) == (3, 3)
    assert today.q50 == pytest.approx(peak_kw, rel=0.2)


def test_a_limit_that_cannot_be_watched_is_named(caplog):
    load = noisy(40, 2)
    load[-20 * 24 :, 1] = np.nan
    totals(frame(load, ISSUE_TIME), meters=limited(500, 500))
    assert "not watched, as they have no forecast: m1." in caplog.text
