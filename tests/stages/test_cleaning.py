from datetime import date

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import DamagedFileError
from loadkin.forecasting.backtest import Backtest
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER
from loadkin.stages.dataset import read_dataset
from loadkin.stages.ingest.merged import StoredReadings
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings

pytestmark = pytest.mark.slow

FEBRUARY = 31 * 24


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path, create=True)


@pytest.fixture
def months_read(monkeypatch):
    months, merged = [], StoredReadings.merged
    monkeypatch.setattr(
        StoredReadings, "merged", lambda self, month, shard: months.append(month) or merged(self, month, shard)
    )
    return months


def load_of(lake, meter_id):
    rows = lake.read(CLEAN_LOAD)
    rows = rows[rows.meter_id == meter_id]
    return rows.set_index((rows.interval_start - START) // HOUR)


def faulty_meters():
    """Faults of every kind around the end of January."""
    rng = np.random.default_rng(1)
    gappy, spiky, stuck, quarters = office(35), office(35, 1), office(35, 2), np.repeat(office(35, 3), 4)
    gappy[rng.random(len(gappy)) < 0.3] = np.nan
    gappy[FEBRUARY - 2 : FEBRUARY + 2] = [12, np.nan, np.nan, 15]
    spiky[[FEBRUARY - 1, FEBRUARY + 1, FEBRUARY + 30]] = [9000, np.nan, -9000]
    stuck[FEBRUARY - 20 : FEBRUARY + 10] = 4
    quarters[rng.random(len(quarters)) < 0.3] = np.nan
    indian = office(35, 4)
    indian[FEBRUARY + 2 : FEBRUARY + 4] = np.nan
    hourly = [readings(name, kwh) for name, kwh in {"gappy": gappy, "spiky": spiky, "stuck": stuck}.items()]
    return {
        "hourly": pd.concat(hourly),
        "quarters": readings("quarters", quarters, minutes=15),
        "indian": readings("indian", indian, START + HOUR / 2),
    }


def test_cleaning_then_cutting_equals_cutting_then_cleaning(lake, tmp_path):
    for name, rows in faulty_meters().items():
        drop(lake, name, rows)
    whole = read_dataset(cleaned(lake, START + 35 * DAY)).history(35)
    assert set(lake.read(CLEAN_LOAD).flag) == {"measured", "filled", "partial", "stuck", "spike"}
    for hour in (-1, 0, 1, 2, 4, 5, 6, 31):
        time = START + (FEBRUARY + hour) * HOUR
        cut = Lake.open(tmp_path / f"cut{hour}", create=True)
        for name, rows in faulty_meters().items():
            drop(cut, name, rows[rows.timestamp < time].assign(kwh=lambda rows, time=time: scrambled(rows, time)))
        expected, actual = read_dataset(cleaned(cut, time)).history(35).at(time), whole.at(time)
        np.testing.assert_array_equal(actual.load, expected.load)
        np.testing.assert_array_equal(actual.measured, expected.measured)


def scrambled(rows, time):
    """A reading that is still running at that time must not count either."""
    return rows.kwh.mask((rows.meter_id == "indian") & (rows.timestamp + HOUR > time), 77.0)


def test_a_gap_and_a_reading_that_straddle_a_month_are_handled_like_any_other(lake):
    for name, rows in faulty_meters().items():
        drop(lake, name, rows)
    cleaned(lake)
    assert load_of(lake, "gappy").kwh[[FEBRUARY - 1, FEBRUARY]].tolist() == [13, 14]
    assert load_of(lake, "indian").kwh[FEBRUARY] == pytest.approx(office(35, 4)[FEBRUARY - 1 : FEBRUARY + 1].mean())
    assert load_of(lake, "stuck").flag[FEBRUARY + 3] == "stuck"


def test_cleaning_stops_at_the_issue_time_also_when_that_goes_back(lake):
    drop(lake, "a", readings("a", office(70)))
    for days in (65, 20):
        cleaned(lake, START + days * DAY)
        assert list(load_of(lake, "a").index) == list(range(days * 24))


def test_a_backtest_hides_older_readings_of_its_meters_only(lake):
    drop(lake, "a", readings("a", office(20)), readings("b", office(20)))
    scoped = lake.scoped("backtests/one")
    cleaned(scoped, backtest=Backtest(date(2024, 1, 15), 1, ("a",), history_days=3))
    assert (load_of(scoped, "a").index[0], load_of(scoped, "b").index[0]) == (11 * 24, 0)


def test_a_new_day_and_a_new_meter_read_only_the_last_months(lake, months_read):
    drop(lake, "old", readings("a", office(200)))
    cleaned(lake)
    months_read.clear()
    cleaned(lake)
    assert months_read == []
    drop(lake, "new", readings("a", office(1), START + 200 * DAY), readings("b", office(1), START + 200 * DAY))
    cleaned(lake)
    assert months_read == ["2024-06", "2024-07"]
    assert (len(load_of(lake, "a")), len(load_of(lake, "b"))) == (201 * 24, 24)


def test_a_late_and_a_corrected_reading_flow_through(lake):
    kwh = office(70)
    kwh[[100, 200]] = np.nan, 9000
    drop(lake, "first", readings("a", kwh))
    cleaned(lake)
    assert list(load_of(lake, "a").flag[[100, 200]]) == ["filled", "spike"]
    drop(lake, "second", readings("a", [11.0, 12.0], START + 100 * HOUR), readings("a", [13.0], START + 200 * HOUR))
    cleaned(lake)
    assert load_of(lake, "a").kwh[[100, 200]].tolist() == [11, 13]


def test_a_damaged_month_is_made_again(lake):
    drop(lake, "a", readings("a", office(40)))
    cleaned(lake)
    before = lake.read(CLEAN_LOAD)
    lake.storage.write(lake.manifest(CLEAN_LOAD).parts["2024-01"].file, b"rubbish")
    with pytest.raises(DamagedFileError):
        lake.read(CLEAN_LOAD)
    lake.quarantine_damage(CLEAN_LOAD)
    cleaned(lake)
    pd.testing.assert_frame_equal(lake.read(CLEAN_LOAD), before)


def test_the_autumn_clock_change_leaves_a_regular_utc_grid(lake):
    start = pd.Timestamp("2024-10-26", tz="Europe/Berlin")
    drop(lake, "a", readings("a", office(3), start))
    cleaned(lake)
    assert list(lake.read(CLEAN_LOAD).interval_start) == list(pd.date_range(start, periods=72, freq="h"))


def test_weather_is_carried_into_the_next_month_and_kept_past_the_issue_time(lake):
    drop(lake, "a", readings("a", office(32)))
    hours = np.array([-3, -2, -1, 2, 30]) + FEBRUARY
    times = START + pd.to_timedelta(hours, unit="h")
    drop(lake, "weather", pd.DataFrame({"site_id": "s", "timestamp": times, "air_temperature_c": [1.0, 2, 3, 4, 5]}))
    cleaned(lake, START + (FEBRUARY + 3) * HOUR)
    assert lake.read(CLEAN_WEATHER).air_temperature_c.tolist() == [1, 2, 3, 3, 3, 4, 5]
