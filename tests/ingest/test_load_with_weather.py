import numpy as np
import pytest

from loadkin.ingest.source import Zones
from tests.ingest.files import csv, lines, load, pasted, read_with_notes, refusal, starts, temperatures

LOAD, WARMTH, HOURS = load(), temperatures(), starts("2024-05-13", 48)


def long_table(header, rows_of_an_hour):
    return lines(header, *(f"{time},{row}" for n, time in enumerate(HOURS) for row in rows_of_an_hour(n)))


@pytest.mark.parametrize("heading", ["Load (kW)", "nat_demand", "Zone 1 Power Consumption", "kWh"])
def test_both_are_read_and_the_meter_has_that_weather(heading):
    contents, _ = read_with_notes(csv({"temperature": WARMTH, "humidity": 80, heading: LOAD, "holiday": 0}), unit="kW")
    assert (list(contents.readings.kwh), list(contents.readings.interval_start)) == (list(LOAD), HOURS)
    assert (list(contents.weather.air_temperature_c), list(contents.weather.timestamp)) == (list(WARMTH), HOURS)
    assert set(contents.weather.relative_humidity_pct) == {80}
    assert contents.meter_sites == {"download": contents.weather.site_id.iloc[0]}


def test_the_humidity_is_that_which_goes_with_the_temperature():
    contents, _ = read_with_notes(csv({"kWh": LOAD, "RH_1": 40, "T_out": WARMTH, "RH_out": 90}))
    assert set(contents.weather.relative_humidity_pct) == {90}


def test_rows_with_weather_and_no_load_are_weather_alone():
    contents, _ = read_with_notes(csv({"Load (kW)": [*LOAD[:24], *[np.nan] * 24], "Temp (°C)": WARMTH}))
    assert (len(contents.readings), len(contents.weather)) == (24, 48)


def test_meters_with_the_same_weather_share_a_site():
    content = long_table("timestamp,meter_id,kwh,air_temperature_c", lambda n: [f"{m},1,{WARMTH[n]}" for m in "ab"])
    contents, _ = read_with_notes(content, "campus.csv")
    assert contents.meter_sites == {"a": "campus", "b": "campus"}
    assert list(contents.weather.air_temperature_c) == list(WARMTH)


@pytest.mark.parametrize(("column", "sites"), [("note", {"a": "a", "b": "b"}), ("station", {"a": "x", "b": "y"})])
def test_meters_with_different_weather_each_keep_their_own(column, sites):
    content = long_table(f"time,Meter,{column},kWh,Temp (°C)", lambda n: [f"a,x,1,{WARMTH[n]}", "b,y,1,-3"])
    contents, _ = read_with_notes(content)
    assert contents.meter_sites == sites
    means = contents.weather.groupby("site_id").air_temperature_c.mean()
    assert means.to_dict() == pytest.approx({sites["a"]: 8, sites["b"]: -3})


def test_the_weather_is_on_the_clock_of_its_meter():
    content = csv({"kWh": LOAD, "Temp (°C)": WARMTH}, "%F %R")
    contents, _ = read_with_notes(content, zones=Zones("UTC", {"download": "Asia/Tokyo"}))
    assert list(contents.weather.timestamp) == list(contents.readings.interval_start) == starts("2024-05-12 15:00", 48)


@pytest.mark.parametrize(
    ("zone", "values", "celsius"),
    [
        ("Europe/Paris", WARMTH, WARMTH),
        ("America/Chicago", WARMTH * 1.8 + 50, WARMTH + 10),
        ("UTC", WARMTH * 1.8 + 50, WARMTH + 10),
    ],
)
def test_a_temperature_without_a_unit_goes_by_its_values_and_the_zone(zone, values, celsius):
    contents, _ = read_with_notes(csv({"kWh": LOAD, "temperature": values}), timezone=zone)
    assert list(contents.weather.air_temperature_c) == pytest.approx(list(celsius))


def test_a_doubt_about_the_weather_does_not_hold_up_the_load():
    content = csv({"kWh": LOAD, "temperature": WARMTH})
    contents, notes = read_with_notes(content, timezone="America/Chicago")
    assert (list(contents.readings.kwh), contents.weather) == (list(LOAD), None)
    assert 'set temperature_unit = "C"' in notes
    answered, _ = read_with_notes(content, timezone="America/Chicago", temperature_unit="C")
    assert list(answered.weather.air_temperature_c) == list(WARMTH)


@pytest.mark.parametrize(
    ("heading", "options"),
    [("Indoor temperature (°C)", {}), ("Oil temp (°C)", {}), ("Temperature (°C)", {"weather_columns": {}})],
)
def test_a_temperature_that_is_not_the_weather_is_left_out(heading, options):
    contents, _ = read_with_notes(csv({"kWh": LOAD, heading: WARMTH}), **options)
    assert (list(contents.readings.kwh), contents.weather) == (list(LOAD), None)


def test_several_unknown_columns_among_weather_are_asked_about_and_either_answer_works():
    content = csv({"temp (°C)": WARMTH, "RH": 70, "xy": LOAD, "yz": load(seed=1)})
    message = refusal(content)
    assert read_with_notes(content, **pasted(message))[0].kinds == ["weather"]
    both = read_with_notes(content, **pasted(message, otherwise=True))[0]
    assert (list(both.readings.kwh[:48]), set(both.readings.meter_id)) == (list(LOAD), {"xy", "yz"})


def test_unknown_columns_with_units_of_their_own_among_weather_are_only_named():
    contents, notes = read_with_notes(csv({"temp (°C)": WARMTH, "RH": 70, "xy (ug)": LOAD, "yz (okta)": LOAD}))
    assert (contents.readings, len(contents.weather)) == (None, 48)
    assert 'Not read: "xy (ug)", "yz (okta)"' in notes


def test_a_weather_file_that_speaks_of_energy_holds_no_load():
    columns = {"temp (°C)": WARMTH, "solarenergy": LOAD, "Heat index": LOAD, "Soil moisture (m³/m³)": LOAD}
    contents, _ = read_with_notes(csv(columns), unit="kWh")
    assert (contents.readings, len(contents.weather)) == (None, 48)


@pytest.mark.parametrize("titles", [["PJME"], ["z1", "z2"]])
def test_what_may_be_the_load_among_several_weather_columns_is_asked_about(titles):
    content = csv({"temp (°C)": WARMTH, "RH": 70, "pressure": 1000} | {t: load(seed=n) for n, t in enumerate(titles)})
    message = refusal(content)
    contents, _ = read_with_notes(content, **pasted(message))
    assert (list(contents.readings.kwh[:48]), len(contents.readings)) == (list(LOAD), 48 * len(titles))
    assert list(contents.weather.air_temperature_c) == list(WARMTH)
    assert read_with_notes(content, **pasted(message, otherwise=True))[0].readings is None
