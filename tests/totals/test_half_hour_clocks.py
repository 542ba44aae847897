"""Hourly readings that begin on the half or quarter hour of UTC."""

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.reports.grid import Grid
from loadkin.schemas.quality import CLEAN_LOAD
from tests.quality.lakes import cleaned, drop

pytestmark = pytest.mark.slow

INDIA, TOMORROW = "Asia/Kolkata", "2025-06-11"


def hourly(zone, end="2025-06-10", meter_id="m"):
    """About 20 kWh in the hour from 08:00 by the local clock, and about 2 in any other."""
    times = pd.date_range("2025-05-13", end, freq="h", tz=zone, inclusive="left")
    kwh = np.where(times.hour == 8, 20.0, 2.0) + np.random.default_rng(0).normal(0, 0.02, len(times))
    return pd.DataFrame({"meter_id": meter_id, "timestamp": times, "kwh": kwh})


@pytest.mark.parametrize(
    ("zone", "minutes"), [(INDIA, 60), (INDIA, 30), ("Asia/Kathmandu", 30), ("Australia/Adelaide", 60)]
)
def test_a_peak_stays_in_its_own_hour(zone, minutes):
    totals = loadkin.forecast_totals(hourly(zone), method="profile", step_minutes=minutes, day=TOMORROW)
    local = totals.forecasts.interval_start.dt.tz_convert(zone)
    assert list(local) == list(pd.date_range(TOMORROW, periods=1440 // minutes, freq=f"{minutes}min", tz=zone))
    assert list(totals.forecasts.q50 * 60 / minutes) == pytest.approx(np.where(local.dt.hour == 8, 20, 2), abs=0.1)
    day = totals.daily.query("meter_id == 'm'").set_index("quantity").q50
    assert [day["peak_kw"], day["energy_kwh"]] == pytest.approx([20, 66], rel=0.02)


def test_a_backtest_scores_whole_local_days_and_sees_no_reading_that_ends_after_the_issue_time():
    readings, options = hourly(INDIA), {"start": "2025-06-05", "days": 1, "horizon_hours": 24, "method": "last-week"}
    result = loadkin.backtest(readings, **options)
    expected = readings[readings.timestamp.dt.strftime("%Y-%m-%d") == "2025-06-05"]
    assert list(result.forecasts.interval_start) == list(expected.timestamp)
    assert list(result.forecasts.actual_kwh) == pytest.approx(list(expected.kwh), abs=1e-5)
    assert set(result.total_scores.quantity) == {"step_kwh", "energy_kwh", "peak_kw"}
    unknown = readings.timestamp + pd.Timedelta(hours=1) > result.forecasts.issued_at[0]
    changed = loadkin.backtest(readings.assign(kwh=readings.kwh + unknown), **options)
    assert list(changed.forecasts.q95) == list(result.forecasts.q95)


def test_a_total_shares_the_hours_of_a_member_on_another_clock():
    meters = {"a": "UTC", "b": "UTC", "c": INDIA}
    frames = [hourly(zone, meter_id=name) for name, zone in meters.items()]
    readings = pd.concat(frame.assign(timestamp=frame.timestamp.dt.tz_convert("UTC")) for frame in frames)
    register = pd.DataFrame(meters.items(), columns=["meter_id", "timezone"])
    result = loadkin.backtest(readings, meters=register, start="2025-06-05", days=1, horizon_hours=24, method="profile")
    expected = np.full(24, 6.0)
    expected[[2, 3, 8]] += [9, 9, 36]  # 08:00 in India is 02:30 UTC.
    assert list(result.groups["mean"]) == pytest.approx(expected, abs=0.15)
    assert set(result.groups.meters) == {3}
    steps = result.total_scores.query("quantity == 'step_kwh'").iloc[0]
    assert steps.scored == 23 and steps.mae < 0.1


def test_a_forecast_for_utc_hours_is_still_scored():
    hours = pd.date_range("2025-06-05T01:00Z", periods=4, freq="h")
    scores = loadkin.score(pd.DataFrame({"interval_start": hours, "q50": [2, 11, 11, 2]}), hourly(INDIA))
    assert scores.hours[0] == 4 and scores.mae_kwh[0] < 0.05


def test_a_closure_begins_and_ends_at_local_midnight():
    closed = pd.DataFrame({"start": [TOMORROW], "end": [TOMORROW], "event": ["closed"]})
    readings = hourly(INDIA).assign(kwh=lambda rows: rows.kwh + 10 * (rows.timestamp.dt.day_of_week < 5))
    usual, shut = (
        loadkin.forecast(readings, calendar=calendar, horizon_hours=60, method="profile") for calendar in (None, closed)
    )
    changed = shut.interval_start[(shut.q50 - usual.q50).abs() > 1]
    assert list(changed) == list(pd.date_range(TOMORROW, periods=24, freq="h", tz=INDIA))


def test_a_lake_keeps_the_meters_hours_across_a_month_and_a_change_to_quarter_hours(tmp_path):
    lake, hours = Lake.open(tmp_path, create=True), hourly(INDIA, end="2025-05-31")
    quarters = pd.date_range("2025-05-31", periods=8 * 24, freq="15min", tz=INDIA)
    drop(lake, "hours", hours)
    drop(lake, "meters", pd.DataFrame({"meter_id": ["m"], "timezone": [INDIA]}))
    drop(lake, "quarters", pd.DataFrame({"meter_id": "m", "timestamp": quarters, "kwh": 1.0 + quarters.hour}))
    run = cleaned(lake, pd.Timestamp("2025-06-03", tz="UTC"))
    load = lake.read(CLEAN_LOAD)
    assert list(load.interval_start) == [*hours.timestamp, *quarters[::4]]
    assert list(load.measured_kwh) == pytest.approx([*hours.kwh, *(4.0 + 4 * quarters[::4].hour)])
    grid = Grid(run.meters, pd.Timestamp("2025-05-14", tz="UTC"), pd.Timestamp("2025-05-15", tz="UTC"), 30)
    drawn = grid.read_steps(lake.snapshot(CLEAN_LOAD))[0]
    assert list(grid.offsets[0] + 30 * np.flatnonzero(drawn > 10)) == [150, 180]
