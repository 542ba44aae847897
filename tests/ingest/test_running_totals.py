import numpy as np
import pytest

from tests.ingest.files import csv, lines, load, read_with_notes, readings, starts

USED = load(96, level=0.5)
TOTALS = np.append(0, np.cumsum(USED))
HOURS = starts("2024-05-13", 97)


def sensor(states, name="sensor.house_energy"):
    rows = zip(np.round(states, 3), HOURS, strict=True)
    return lines("entity_id,state,last_changed", *(f"{name},{state},{time}" for state, time in rows))


def column(states):
    return csv({"Meter reading (kWh)": np.round(states, 3)})


@pytest.mark.parametrize("form", [sensor, column])
@pytest.mark.parametrize("hours", [1, 13, 50])
def test_a_total_that_reads_zero_and_comes_back_has_used_only_the_difference(form, hours):
    states = TOTALS + 800
    states[20 : 20 + hours] = 0
    rows = readings(form(states))
    assert rows.kwh.sum() == pytest.approx(USED.sum())
    assert rows.kwh.max() <= USED.max() + 1e-9
    assert set(rows.known_at.dropna()) == {HOURS[20 + hours]}


def test_zeros_before_a_total_starts_and_after_it_stops_are_no_readings():
    states = TOTALS + 800
    states[:20] = states[80:] = 0
    rows = readings(sensor(states))
    assert list(rows.interval_start) == HOURS[20:79]
    assert list(rows.kwh) == pytest.approx(USED[20:79])


def test_a_new_meter_counts_from_zero():
    assert list(readings(sensor(np.append([0] * 5, TOTALS[:-5]))).kwh) == pytest.approx([0] * 5 + list(USED[:-5]))


@pytest.mark.parametrize("in_wh", [slice(40, None), slice(0, 40), slice(40, 70)], ids=str)
def test_a_total_that_changes_between_kwh_and_wh_is_mended_and_the_time_is_named(in_wh):
    states = (TOTALS + 400).round(3)
    states[in_wh] *= 1000
    contents, notes = read_with_notes(sensor(states))
    assert list(contents.readings.kwh) == pytest.approx(USED)
    assert "2024-05-14 16:00 UTC" in notes


def test_a_swap_to_a_meter_that_stands_a_thousand_times_lower_is_no_change_of_unit():
    states = TOTALS + 50_000
    states[40:] = states[39] / 1000 + TOTALS[40:] - TOTALS[39]
    assert list(readings(sensor(states)).kwh) == pytest.approx(np.delete(USED, 39), abs=2e-3)


@pytest.mark.parametrize("form", [sensor, column])
@pytest.mark.parametrize("level", [5000, -5000])
def test_a_net_total_falls_on_export(form, level):
    net = USED - np.where(np.isin(np.arange(96) % 24, range(10, 16)), 4, 0)
    assert list(readings(form(np.append(0, np.cumsum(net)) + level)).kwh) == pytest.approx(net)


def test_a_temperature_that_drifts_is_no_net_total():
    warmth = sensor(21 + np.sin(np.arange(97) / 8) / 2, "sensor.hall").partition("\n")[2]
    assert set(readings(sensor(TOTALS + 800) + warmth).meter_id) == {"sensor.house_energy"}


def test_the_interval_in_which_a_counter_restarts_is_unknown():
    rows = readings(sensor(TOTALS - TOTALS[np.arange(97) // 24 * 24]))
    known = np.arange(96) % 24 != 23
    assert list(rows.interval_start) == list(np.array(HOURS[:96])[known])
    assert list(rows.kwh) == pytest.approx(USED[known])


def test_a_counter_that_is_read_at_midnight_before_it_restarts_loses_nothing():
    states = TOTALS - TOTALS[(np.arange(97) - 1).clip(0) // 24 * 24]
    assert list(readings(sensor(states)).kwh) == pytest.approx(USED)


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(("counted", "first"), [(1, "2024-05-12 23:00"), (0, "2024-05-13")], ids=["ends", "starts"])
def test_a_running_total_beside_the_values_shows_which_end_the_stamps_mark(counted, first, order):
    values = load()
    totals = (8000 + values.cumsum() - values * (1 - counted)).round(3)
    header, *written = csv({"Meter reading (kWh)": totals, "Consumption (kWh)": values}).splitlines()
    rows = readings(lines(header, *written[::order]))
    assert (list(rows.interval_start), list(rows.kwh)) == (starts(first, 48), pytest.approx(values))
