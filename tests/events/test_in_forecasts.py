import numpy as np
import pandas as pd
import pytest

import loadkin

pytestmark = pytest.mark.slow

ISSUE_TIME = pd.Timestamp("2024-04-15T00:00Z")  # A Monday.
PAST, AHEAD = ("2024-02-12", "2024-02-16"), ("2024-04-15", "2024-04-15")


@pytest.fixture(scope="module")
def schools():
    """10 kWh an hour, and 40 in school hours, but 16 in those of one week. `new` is too young to have seen it."""
    times = pd.date_range("2024-01-01T00:00Z", ISSUE_TIME, freq="h", inclusive="left")
    working = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 16)
    shape = 10 + working * np.where((times >= PAST[0]) & (times < "2024-02-17"), 6, 30)
    load = shape[:, None] * np.random.default_rng(0).normal(1, 0.03, (len(times), 4))
    readings = pd.DataFrame(load, times, ["a", "b", "c", "new"])
    readings.loc[:"2024-03-25", "new"] = np.nan
    return readings


def at_noon(readings, *spans, event="half term", **whom):
    """Returns, by meter, the medians of the Monday and of the Tuesday, and the Monday's interval."""
    calendar = pd.DataFrame(spans, columns=["start", "end"]).assign(event=event, **whom)
    rows = loadkin.forecast(readings, calendar=calendar, method="profile")
    monday, tuesday = (
        hour_rows.set_index("meter_id")
        for _, hour_rows in rows[rows.interval_start.dt.hour == 12].groupby("interval_start")
    )
    return pd.DataFrame({"monday": monday.q50, "tuesday": tuesday.q50, "width": monday.q95 - monday.q05})


def test_an_effect_is_learnt_from_a_meters_own_past_or_its_donors(schools):
    noon_rows = at_noon(schools, PAST, AHEAD)
    assert list(noon_rows.monday) == pytest.approx([16] * 4, abs=3)
    assert list(noon_rows.tuesday) == pytest.approx([40] * 4, abs=2)


def test_a_kind_never_seen_is_assumed_aloud_and_only_for_those_it_concerns(schools, caplog):
    noon_rows = at_noon(schools, AHEAD, event="site closed", meter_id="b")
    assert noon_rows.monday["b"] < 25 and noon_rows.width["b"] > 2 * noon_rows.width["a"]
    assert list(noon_rows.monday.drop("b")) == pytest.approx([40] * 3, abs=2)
    assert '"site closed" has no past to learn from' in caplog.text


def test_an_event_that_matches_no_meter_is_named_and_changes_nothing(schools, caplog):
    assert at_noon(schools, AHEAD, meter_id="neww").equals(at_noon(schools))
    assert "matches no meter" in caplog.text


@pytest.mark.parametrize("years_listed", [1, 2])
@pytest.mark.parametrize(("day", "at_midday"), [("2024-04-15", 22), ("2024-04-22", 40)])
def test_a_break_that_also_fell_a_year_before_counts_once(day, at_midday, years_listed):
    times = pd.date_range("2023-01-02", day, freq="h", inclusive="left", tz="UTC")
    starts = pd.to_datetime(["2023-02-13", "2023-04-17", "2024-02-12", "2024-04-15"], utc=True)
    in_a_break = np.any([(times >= start) & (times < start + pd.Timedelta(days=5)) for start in starts], axis=0)
    working = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 16)
    load = (10 + working * np.where(in_a_break, 12, 30)) * np.random.default_rng(0).normal(1, 0.03, len(times))
    calendar = pd.DataFrame({"start": starts.date, "end": (starts + pd.Timedelta(days=4)).date, "event": "half term"})
    rows = loadkin.forecast(
        pd.DataFrame({"school": load}, times),
        calendar=calendar.tail(2 * years_listed),
        horizon_hours=24,
        settings={"methods": {"auto": {"steps": 0}}},
    )
    assert rows.q50.iloc[12] == pytest.approx(at_midday, rel=0.05)
