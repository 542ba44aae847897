"""Rows that are no readings, and stamps that are ends wherever the file was cut."""

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files import csv, lines, load, read_with_notes, readings, starts

HOURS, LOAD = starts("2024-05-13", 72), load(72)
HOUR = pd.Timedelta(hours=1)
UTC = {"timezone": "UTC"}


@pytest.mark.parametrize(
    ("header", "row", "totals"),
    [
        (
            "From,To,kWh",
            "{t:%F %R},{e:%F %R},{v}",
            ["2024-01-01 00:00,2024-04-01 00:00,9", "2024-05-13 00:00,2024-05-14 00:00,9"],
        ),
        ("Date,Start,End,kWh", "{t:%F,%R},{e:%R},{v}", ["2024-05-13,00:00,00:00,9", "2024-05-14,00:00,24:00,9"]),
        ("Period,kWh", "{t:%F %R} - {e:%F %R},{v}", ["2024-05-13 00:00 - 2024-08-13 00:00,9"]),
        ("time,Type,kWh", "{t:%F %R},Hour,{v}", ["2024-04-01 00:00,Quarter,9000", "2024-05-14 00:00,Quarter,9000"]),
        ("time,kWh", "{t:%F %R},{v}", ["2024-05-13,240", "2024-05-14,240", "2024-05-15,240"]),
        ("time,kWh", "{t:%F %R},{v}", ["合計,720", "Razem,720"]),
    ],
)
def test_totals_of_a_longer_time_are_no_readings(header, row, totals):
    hours = [row.format(t=t, e=t + HOUR, v=v) for t, v in zip(HOURS, LOAD, strict=True)]
    rows = readings(lines(header, *hours, *totals), **UTC)
    assert (list(rows.interval_start), list(rows.kwh)) == (HOURS, list(LOAD))


def test_a_true_peak_at_midnight_is_a_reading():
    values = np.where(np.arange(72) == 24, 500, LOAD)
    assert list(readings(csv({"kWh": values})).kwh) == list(values)


@pytest.mark.parametrize("filler", ["", "-", 0])
def test_the_empty_rest_of_a_month_is_no_readings(filler):
    rows = readings(csv({"kWh": [*LOAD, *[filler] * 16 * 24]}))
    assert (list(rows.interval_start), list(rows.kwh)) == (HOURS, list(LOAD))


@pytest.mark.parametrize(
    "values", [[*LOAD, *[0] * 48], [*np.where(LOAD > 10, LOAD, 0), *[0] * 16 * 24]], ids=["mid-month", "often zero"]
)
def test_other_zeros_at_the_end_are_readings(values):
    assert list(readings(csv({"kWh": values})).kwh) == list(values)


def test_a_zero_that_is_marked_as_missing_is_no_reading():
    content = csv({"kWh": [1, 0, 0, 2], "Quality": ["Measured", "Missing", "Measured", "Measured"]})
    assert list(readings(content).interval_start.dt.hour) == [0, 2, 3]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("cut", [slice(0, 72), slice(0, 30), slice(11, 60), slice(23, 48)], ids=str)
@pytest.mark.parametrize(("header", "separator"), [("time", " "), ("date,time", ",")])
def test_a_midnight_that_follows_its_own_date_ends_that_date(header, separator, cut, order):
    written = [f"{t:%F}{separator}{t + HOUR:%R},{v}" for t, v in zip(HOURS, LOAD, strict=True)]
    rows = readings(lines(f"{header},kWh", *written[cut][::order]), **UTC)
    assert (list(rows.interval_start), list(rows.kwh)) == (HOURS[cut], list(LOAD[cut]))


def test_one_day_of_several_meters_is_not_taken_for_a_midnight_that_ends_its_date():
    content = lines("Meter,time,kWh", *(f"{meter},{t:%F %R},1" for meter in "abc" for t in HOURS[:24]))
    contents, notes = read_with_notes(content, **UTC)
    assert list(contents.readings.interval_start) == HOURS[:24] * 3
    assert "the start is taken" in notes


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(("days", "padded", "last"), [(4, True, 7), (4, False, 0), (1, False, 0)])
def test_a_25th_hour_is_a_reading_only_on_the_day_that_has_one(days, padded, last, order):
    values = [[*load(24, seed=day), last] if day == 27 else [*load(24, seed=day)] for day in range(27, 27 + days)]
    written = [
        f"2024-10-{day},{hour},{value}"
        for day, day_values in enumerate(values, 27)
        for hour, value in enumerate([*day_values, 0][: 25 if padded else -1], 1)
    ]
    rows = readings(lines("Date,Hour,kWh", *written[::order]), timezone="Europe/Berlin")
    assert list(rows.interval_start) == starts("2024-10-26 22:00", 24 * days + 1)
    assert list(rows.kwh) == [value for day_values in values for value in day_values]
