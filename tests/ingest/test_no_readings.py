"""Codes, statuses and signs are judged for each meter alone."""

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files import csv, lines, load, readings, starts, temperatures, weather

LOAD, OTHER = load(), load(level=4, seed=1)


def long_table(heading, meters, first="2024-05-13"):
    rows = (
        f"{meter},{time},{value}"
        for meter, values in meters.items()
        for time, value in zip(starts(first, len(values)), values, strict=True)
    )
    return lines(f"meter,time,{heading}", *rows)


def by_meter(content, **options):
    return readings(content, **options).groupby("meter_id").kwh.agg(list).to_dict()


def test_a_code_for_no_value_does_not_depend_on_the_negative_readings_of_another_meter():
    meters = {"shop": [102, -999, 98], "solar": [3, -2.5, -999], "farm": [-1200, -999, -800]}
    assert by_meter(long_table("kWh", meters)) == {"shop": [102, 98], "solar": [3, -2.5], "farm": [-1200, -999, -800]}


def test_the_sign_of_export_is_settled_for_each_meter():
    assert by_meter(long_table("Export (kWh)", {"a": -LOAD, "b": OTHER})) == {"a": list(LOAD), "b": list(OTHER)}


def test_a_running_total_with_a_minus_sign_is_found_beside_one_without():
    totals = (5000 + np.cumsum(LOAD)).round(3)
    rows = by_meter(long_table("kWh", {"a": totals, "b": -totals}))
    assert rows["a"] == rows["b"] == pytest.approx(LOAD[1:])


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_zeros_that_fill_the_month_of_one_meter_are_left_out_while_another_reads_on(layout):
    meters = {"Library": [*LOAD, *[0] * 48], "Gym": [*OTHER, *OTHER]}
    content = long_table("kWh", meters, "2024-05-28") if layout == "long" else csv(meters, first="2024-05-28")
    assert by_meter(content, unit="kWh") == {"Library": list(LOAD), "Gym": [*OTHER, *OTHER]}


def test_a_meter_that_logs_at_other_minutes_than_the_rest_is_kept():
    rows = [f"m{n},{time},4" for n in range(6) for time in starts("2024-05-13", 8, 15)]
    rows += [f"late,{time},8" for time in starts("2024-05-13 00:05", 8, 15)]
    assert by_meter(lines("meter,time,kW", *rows))["late"] == [2] * 8


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("electricity_status", "valid", "invalid"),
        ("Quality", "Good", "Bad"),
        ("Status", "Wahrer Wert", "Gestörter Wert"),
        ("is_valid", "true", "false"),
        ("Error", 0, 1),
        ("Gültig", "ja", "nein"),
    ],
)
def test_values_that_a_status_marks_as_invalid_are_no_readings(heading, good, bad):
    rows = readings(csv({"electricity (kWh)": [1.5, 0, 77, 2.5], heading: [good, bad, bad, good]}))
    assert list(rows.kwh) == [1.5, 2.5]


@pytest.mark.parametrize("statuses", [("Library status", "Gym status"), ("Status", "Status")])
def test_a_status_holds_for_its_own_column_only(statuses):
    frame = pd.DataFrame([[1, "ok", 5, "invalid"], [2, "invalid", 6, "ok"], [3, "ok", 7, "estimated"]])
    frame.columns = ["Library (kWh)", statuses[0], "Gym (kWh)", statuses[1]]
    assert by_meter(csv(frame)) == {"Library": [1, 3], "Gym": [6, 7]}


def test_a_status_marks_weather_too_and_leaves_the_load_beside_it():
    columns = {"Temperature (°C)": temperatures(3), "Temperature status": ["ok", "error", "ok"]}
    assert list(weather(csv(columns)).air_temperature_c) == list(temperatures(3)[::2])
    assert list(readings(csv({"kWh": [1, 2, 3], **columns})).kwh) == [1, 2, 3]
