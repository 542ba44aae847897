from datetime import date

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.errors import LoadkinError
from tests.totals.simulated import frame, noisy, totals

pytestmark = pytest.mark.slow

LONDON = "Europe/London"


def on_a_timer(end, zone, minutes, days=21):
    """1 kWh a step, and 5 in the step from 07:30 by the local clock."""
    readings = frame(noisy(days, 1, steps_a_day=1440 // minutes) / 100, end, minutes)
    readings.loc[readings.index.tz_convert(zone).strftime("%H:%M") == "07:30"] += 4
    return readings


@pytest.mark.parametrize(
    ("zone", "minutes", "end", "periods", "timer_period"),
    [
        (LONDON, 30, "2024-03-30T10:00Z", 46, 14),
        (LONDON, 30, "2024-10-26T09:00Z", 50, 18),
        (LONDON, 15, "2024-06-04T09:00Z", 96, 31),
        ("Asia/Kolkata", 30, "2024-06-04T04:00Z", 48, 16),
        ("Asia/Kathmandu", 15, "2024-06-04T04:00Z", 96, 31),
        ("Asia/Kathmandu", 30, "2024-06-04T04:15Z", 48, 16),
    ],
)
def test_tomorrow_has_its_local_periods_and_a_timer_stays_in_its_own(zone, minutes, end, periods, timer_period):
    result = totals(on_a_timer(end, zone, minutes), timezone=zone, step_minutes=minutes, day="tomorrow")
    steps, tomorrow = result.forecasts, (pd.Timestamp(end) + pd.Timedelta(days=1)).date()
    assert list(steps.period) == list(result.groups.period) == list(range(1, periods + 1))
    assert steps.interval_start[0] == pd.Timestamp(tomorrow, tz=zone) and set(steps.date) == {tomorrow}
    assert set(steps.interval_minutes) == {minutes}
    expected = np.where(steps.period == timer_period, 5, 1)
    assert list(steps["mean"]) == pytest.approx(expected, rel=0.12)
    assert list(steps.q50) == pytest.approx(expected, rel=0.12)
    day = result.daily.query("meter_id == 'm0'").set_index("quantity")
    assert day["mean"]["energy_kwh"] == pytest.approx(steps["mean"].sum())
    assert day.q50["peak_kw"] == pytest.approx(5 * 60 / minutes, rel=0.1)


def test_a_meter_with_only_hours_is_split_evenly_and_named(caplog):
    readings = frame(noisy(21, 1), "2024-06-04T09:00Z")
    hours, halves = (loadkin.forecast(readings, method="profile", step_minutes=minutes) for minutes in (60, 30))
    assert list(halves["mean"]) == pytest.approx(list(np.repeat(hours["mean"], 2) / 2), abs=1e-5)
    assert "The readings of m0 are coarser than the forecast interval" in caplog.text


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"day": "2024-06-04"}, "Give a later day, or an earlier as_of"),
        ({"day": "tomorrow", "horizon_hours": 24}, "set horizon_hours = 39"),
        ({"day": "tomorrow", "timezone": "Asia/Kolkata"}, "Set step_minutes = 30"),
    ],
)
def test_a_day_that_cannot_be_given_whole_is_refused(options, remedy):
    with pytest.raises(LoadkinError, match=remedy):
        loadkin.forecast(frame(noisy(7, 1), "2024-06-04T09:00Z"), method="profile", **options)


def test_a_backtest_at_the_gate_gives_whole_days_and_sees_nothing_inside_the_lag():
    readings = frame(noisy(40, 3, steps_a_day=48), "2024-10-30T00:00Z", 30)

    def backtest(changed_from=None):
        changed = readings.mul(np.where(readings.index >= (changed_from or "2030"), 1.5, 1), axis=0)
        options = {"issue_at": "10:00", "lag_hours": 34, "step_minutes": 30, "timezone": LONDON}
        return loadkin.backtest(changed, start="2024-10-24", days=5, method="profile", **options)

    unchanged = backtest()
    local = unchanged.groups.assign(issued_at=unchanged.groups.issued_at.dt.tz_convert(LONDON))
    assert list(local.groupby("issued_at").size()) == [48, 48, 48, 50, 48]
    assert set(local.issued_at.dt.strftime("%H:%M")) == {"10:00"}
    assert sorted(set(unchanged.daily.date)) == [date(2024, 10, day) for day in range(24, 29)]
    newest_known = local.issued_at.max() - pd.Timedelta(hours=34)
    hidden, seen = backtest(newest_known), backtest(newest_known - pd.Timedelta(hours=6))
    for name in ("forecasts", "groups", "daily"):
        as_issued, with_hidden, with_seen = (
            getattr(result, name).drop(columns="actual_kwh", errors="ignore") for result in (unchanged, hidden, seen)
        )
        pd.testing.assert_frame_equal(with_hidden, as_issued)
        assert not with_seen.equals(as_issued)
