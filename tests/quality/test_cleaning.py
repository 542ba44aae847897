import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from loadkin.quality.cleaning import clean_hours
from loadkin.quality.hourly import HourlySums
from loadkin.quality.readings import Readings
from loadkin.settings.quality import QualitySettings
from tests.quality.lakes import HOUR, START, office, readings

SERIES = pd.DataFrame({"meter_id": ["m"], "carrier": "electricity", "first_reading_at": START})
SERIES["last_reading_end"] = START + 10_000 * HOUR


def channel(kwh, direction="import", start=START, minutes=60):
    rows = readings("m", np.array(kwh, float), start, minutes).rename(columns={"timestamp": "interval_start"})
    rows["known_at"] = pd.Series(pd.NaT, rows.index, rows.interval_start.dtype)
    return rows.assign(carrier="electricity", direction=direction, interval_minutes=float(minutes))


def clean(*channels, hours=None):
    """The rows of `clean_load`, by hour since the start."""
    rows = pd.concat(channels)
    hours = hours or (rows.interval_start.max() - START) // HOUR + 2
    series, offsets = pa.table(SERIES), np.zeros(1, int)
    sums = HourlySums.of(Readings.of(pa.table(rows), series), offsets, START, hours)
    table = clean_hours(sums, QualitySettings()).table(series, offsets, START, START + hours * HOUR).to_pandas()
    return table.set_index((table.interval_start - START) // HOUR)


def flagged(table, flag):
    return list(table.index[table.flag == flag])


@pytest.mark.parametrize("minutes", [1, 5, 15, 30, 45, 60])
def test_readings_at_any_interval_keep_their_energy(minutes):
    kwh = np.random.default_rng(0).uniform(1, 2, 360 // minutes)
    table = clean(channel(kwh, minutes=minutes))
    assert table.kwh.tolist() == pytest.approx(np.repeat(kwh / minutes, minutes).reshape(6, 60).sum(axis=1))
    assert set(table.flag) == {"measured"}


def test_a_reading_that_straddles_two_hours_is_shared_and_known_only_at_its_end():
    table = clean(channel([2, 4, 8], start=START + HOUR / 2))
    assert table.kwh.to_dict() == {0: 2, 1: 3, 2: 6, 3: 8}
    assert list(table.flag) == ["partial", "measured", "measured", "partial"]
    assert table.known_at[1] == START + 2.5 * HOUR


def test_load_is_import_less_export_and_may_be_negative():
    table = clean(channel([1, 1, 0, 2]), channel([np.nan, 3, 5, 0], "export"))
    assert table.kwh.tolist() == [1, -2, -5, 2]


def test_export_alone_is_a_gap_in_a_meter_that_imports_and_the_load_of_one_that_does_not():
    export = channel([3, 4, 5, 6, 7, 8], "export")
    assert clean(channel([9]), export).kwh.to_dict() == {0: 6}
    assert clean(export).kwh.tolist() == [-3, -4, -5, -6, -7, -8]


def test_most_of_an_hour_is_scaled_up_and_a_little_of_one_is_not():
    table = clean(channel([1, 1, 1, np.nan, 5, np.nan, np.nan, np.nan], minutes=15))
    assert (table.kwh.to_dict(), list(table.flag)) == ({0: 4}, ["partial"])
    assert table.measured_kwh.isna().all()


def test_a_short_gap_is_filled_and_a_long_or_open_one_is_not():
    table = clean(channel([1, *[np.nan] * 3, 9, *[np.nan] * 4, 2]), hours=13)
    assert table.kwh.to_dict() == {0: 1, 1: 3, 2: 5, 3: 7, 4: 9, 9: 2}
    assert flagged(table, "filled") == [1, 2, 3]


def test_energy_spread_over_a_gap_in_a_register_is_a_fill_and_not_stuck():
    rows = channel([1, *[2] * 40, 3])
    rows.loc[1:40, "known_at"] = START + 41 * HOUR
    table = clean(rows)
    assert (flagged(table, "filled"), flagged(table, "stuck")) == (list(range(1, 39)), [])
    assert table.kwh.sum() == 84 and table.measured_kwh.loc[1:38].isna().all()
    assert set(table.known_at.loc[1:39]) == {START + 41 * HOUR}


def test_spikes_are_left_out_but_kept_as_measured_and_do_not_hide_each_other():
    kwh = office(10)
    kwh[[100, 150, 151]] = 5000, 4000, -4000
    table = clean(channel(kwh))
    assert flagged(table, "spike") == [100, 150, 151]
    assert np.isnan(table.kwh[100]) and table.measured_kwh[100] == 5000


def test_an_impossible_reading_is_left_out_even_as_the_first():
    assert flagged(clean(channel([1e30, 2, 3])), "spike") == [0]


def test_a_level_shift_is_not_a_run_of_spikes():
    kwh = office(12)
    kwh[156:] *= 50
    assert flagged(clean(channel(kwh)), "spike") == [156]


@pytest.mark.parametrize("mark", [9999, 999, -999])
@pytest.mark.parametrize("hours", [range(200, 210), range(190, 230, 5)], ids=["in a row", "scattered"])
def test_each_mark_for_a_missing_value_is_a_spike_and_no_change_of_unit(mark, hours):
    kwh = office(10)
    kwh[hours] = mark
    table = clean(channel(kwh))
    assert (flagged(table, "spike"), flagged(table, "unit")) == (list(hours), [])


def test_the_oven_of_a_quiet_home_is_no_spike():
    kwh = office(20) / 500
    kwh[[200, 400]] = 3.5
    assert set(clean(channel(kwh)).flag) == {"measured"}


def test_weeks_of_zero_are_legitimate_and_so_is_their_end():
    kwh = office(50)
    kwh[5 * 24 : 45 * 24] = 0
    table = clean(channel(kwh))
    assert set(table.flag) == {"measured"} and table.kwh.tolist() == list(kwh)


def test_a_failed_sensor_giving_noise_around_zero_is_stuck():
    kwh = office(10)
    kwh[120:180] = np.random.default_rng(0).normal(0, 0.01, 60)
    assert flagged(clean(channel(kwh)), "stuck") == list(range(143, 180))


def test_a_stretch_that_only_jitters_is_stuck_and_the_standby_load_of_an_empty_home_is_not():
    jitter = np.random.default_rng(0).uniform(-1, 1, 48)
    assert flagged(clean(channel(17 + 0.02 * jitter)), "stuck") == list(range(23, 48))
    assert flagged(clean(channel([*office(3) / 10, *(0.03 + 0.002 * jitter)])), "stuck") == []


@pytest.mark.parametrize(("first", "last"), [(0, 40), (80, 120), (0, 120)])
def test_a_flat_stretch_is_found_at_either_edge_and_kept(first, last):
    kwh = office(5)
    kwh[first:last] = 17
    table = clean(channel(kwh), hours=120)
    assert flagged(table, "stuck") == list(range(first + 23, last))
    assert table.kwh.tolist() == list(kwh)
