"""The lines that a refusal offers are pasted as they stand, and the right values come out."""

import numpy as np
import pytest
from pydantic import ValidationError

from loadkin.settings.ingest import FileSettings
from tests.ingest.files import (
    csv,
    lines,
    load,
    pasted,
    read_with_notes,
    readings,
    refusal,
    starts,
    temperatures,
    weather,
    workbook,
)

LOAD, OTHER, WARMTH = load(), load(level=4, seed=1), temperatures()
HOURS = starts("2024-05-13", 48)
CLIMB = np.arange(5.0, 20)
NET = np.append(0, np.cumsum(LOAD - 10))


def long_table(header, kinds):
    return lines(header, *(f"{time},{kind},{kinds[kind][row]}" for row, time in enumerate(HOURS) for kind in kinds))


def sensor(states, name="sensor.house"):
    rows = zip(states, starts("2024-05-13", len(states)), strict=True)
    return lines("entity_id,state,last_changed", *(f"{name},{state},{time}" for state, time in rows))


# The file, the settings that it has already, and the kWh of its hours from midnight on.
LOADS = {
    "zone": (csv({"kWh": LOAD}, "%Y-%m-%d %H:%M", first="2024-05-13 01:00"), {"stamp": "start"}, LOAD),
    "unit": (csv({"value": LOAD}), {}, LOAD),
    "unknown heading": (csv({"xyz": LOAD}), {}, LOAD),
    "decimal": (csv({"kWh": ["1,234", "987", "2,500"]}, sep="\t"), {}, [1.234, 987, 2.5]),
    "thousands": (csv({"Load (kW)": ["1,234", "2,500"], "Wind (kW)": [987, 40]}, sep=";"), {}, [1234, 2500]),
    "calorific value": (csv({"Gas (m3)": LOAD}), {}, LOAD * 11.2),
    "carrier": (csv({"Energy (MJ)": LOAD * 3.6}), {}, LOAD),
    "running total": (csv({"kWh": CLIMB}), {}, np.diff(CLIMB)),
    "net total": (csv({"kWh": (NET + 900_000).round(3)}), {}, LOAD - 10),
    "power sensor": (sensor(LOAD * 1000), {}, LOAD),
    "gas sensor": (sensor(CLIMB, "sensor.gas"), {}, np.diff(CLIMB)),
    "which column": (
        csv({"Total": LOAD * 3, "Oven": OTHER, "Hob": OTHER, "Voltage": OTHER}),
        {"unit": "kWh"},
        LOAD * 3,
    ),
    "two columns of import": (csv({"Import (kWh)": LOAD, "Consumption (kWh)": OTHER}), {}, LOAD),
    "no column says load": (csv({"Max (kW)": LOAD, "Price": OTHER}), {}, LOAD),
    "load beside weather": (csv({"Library": LOAD, "Temperature (°C)": WARMTH}), {}, LOAD),
    "load beside much weather": (csv({"Appliances": LOAD, "T_out (°C)": WARMTH, "RH_1": OTHER, "x": OTHER}), {}, LOAD),
    "which rows": (long_table("time,Type,kWh", {"Planned": OTHER, "Energy": LOAD}), {}, LOAD),
    "rows of quantities": (long_table("time,what,kWh", {"Voltage": OTHER, "Load": LOAD}), {}, LOAD),
    "unknown unit": (long_table("time,Unit,Value", {"units": LOAD}), {}, LOAD),
    "misspelt value column": (csv({"a": OTHER, "Main (kWh)": LOAD}), {"value_columns": ["Mian (kWh)"]}, LOAD),
    "misspelt time column": (csv({"kWh": LOAD}), {"time_column": "tiem"}, LOAD),
    "misspelt meter column": (long_table("time,who,kWh", {"a": LOAD}), {"meter_column": "whom"}, LOAD),
    "misspelt row column": (long_table("time,who,kWh", {"a": LOAD, "b": OTHER}), {"keep_rows": {"whom": "a"}}, LOAD),
    "no such rows": (long_table("time,who,kWh", {"a": LOAD, "b": OTHER}), {"keep_rows": {"who": "c"}}, LOAD),
    "sheet": (
        workbook({"Data": [["time", "kWh"], *([str(t), v] for t, v in zip(HOURS, LOAD, strict=True))]}),
        {"sheet": "Daten"},
        LOAD,
    ),
    "which column is the hour": (
        csv({"saat": np.arange(48) % 24 + 1, "kWh": LOAD}, "%Y-%m-%d"),
        {"timezone": "UTC"},
        LOAD,
    ),
}


@pytest.mark.parametrize("ambiguity", LOADS)
def test_a_pasted_remedy_gives_the_right_load(ambiguity):
    content, options, expected = LOADS[ambiguity]
    rows = readings(content, **options | pasted(refusal(content, **options)))
    assert list(rows.kwh) == pytest.approx(list(expected), abs=1e-6)
    assert list(rows.interval_start) == HOURS[: len(expected)]


@pytest.mark.parametrize(
    ("content", "first", "minutes"),
    [
        (csv({"kWh": [1, 2, 3]}, "%d/%m/%Y %H:%MZ", first="2024-04-03"), "2024-04-03", 60),
        (csv({"kWh": [1, 2, 3]}, "%m/%d %H:%MZ", first="2024-04-23"), "2017-04-23", 60),
        (csv({"kWh": [1]}, first="2024-04-03 00:15"), "2024-04-03 00:15", 15),
        (lines("Date UTC,Period,kWh", *(f"2024-04-03,{n},1" for n in (1, 2, 3))), "2024-04-03", 30),
    ],
    ids=["date order", "year", "interval", "periods"],
)
def test_a_pasted_remedy_gives_the_right_times(content, first, minutes):
    rows = readings(content, **pasted(refusal(content)))
    assert list(rows.interval_start) == starts(first, content.count("\n") - 1, minutes)
    assert set(rows.interval_minutes) == {minutes}


# The file, its settings, and whether the remedy is that of the refusal's other case.
WEATHER = {
    "unit": (csv({"temperature": WARMTH}), {}, False),
    "wrong unit": (csv({"Temperature (°C)": WARMTH + 273.15}), {}, False),
    "tenths": (csv({"Temperature (°C)": (WARMTH * 10).round()}), {"temperature_unit": "K"}, False),
    "wrong unit of the variable": (csv({"temp": WARMTH}), {"weather_units": {"air_temperature_c": "K"}}, False),
    "only a soil temperature": (csv({"Soil temperature (°C)": WARMTH}), {}, False),
    "unknown heading": (csv({"Hőmérséklet (°C)": WARMTH}), {}, False),
    "misspelt column": (csv({"Tx (°C)": WARMTH}), {"weather_columns": {"air_temperature_c": "Ty (°C)"}}, False),
    "a row a variable": (
        long_table("time,parameter,value", {"humidity": LOAD, "temp_dry": WARMTH}),
        {"temperature_unit": "C"},
        False,
    ),
    "weather alone": (csv({"Temperature (°C)": WARMTH, "xyz": LOAD}), {}, True),
}


@pytest.mark.parametrize("ambiguity", WEATHER)
def test_a_pasted_remedy_gives_the_right_temperatures(ambiguity):
    content, options, otherwise = WEATHER[ambiguity]
    rows = weather(content, **options | pasted(refusal(content, **options), otherwise))
    assert list(rows.air_temperature_c) == pytest.approx(list(WARMTH))
    assert list(rows.timestamp) == HOURS


def test_rows_that_share_stamps_may_be_meters_or_be_chosen_among():
    content = long_table("time,who,kWh", {"a": LOAD, "b": OTHER})
    message = refusal(content)
    assert readings(content, **pasted(message)).groupby("meter_id").kwh.agg(list).to_dict() == {
        "a": list(LOAD),
        "b": list(OTHER),
    }
    assert list(readings(content, **pasted(message, otherwise=True)).kwh) == list(LOAD)


def test_weather_of_several_places_under_an_unknown_heading_is_asked_about():
    content = long_table("time,town,Temperature (°C)", {"a": WARMTH, "b": WARMTH + 5})
    means = weather(content, **pasted(refusal(content))).groupby("site_id").air_temperature_c.mean()
    assert means.to_dict() == pytest.approx({"a": 8, "b": 13})


def test_columns_without_a_unit_are_listed_and_may_all_be_meters():
    content = csv({"north": LOAD, "south": OTHER})
    rows = readings(content, **pasted(refusal(content)))
    assert rows.groupby("meter_id").kwh.agg(list).to_dict() == {"north": list(LOAD), "south": list(OTHER)}


def test_a_net_sensor_that_starts_near_zero_is_offered_the_setting():
    content = sensor(NET.round(3))
    rows = readings(content, **pasted(refusal(content), otherwise=True))
    assert list(rows.kwh) == pytest.approx(LOAD - 10)


def test_stamps_in_a_notation_of_their_own_are_read_by_the_format_that_the_refusal_shows():
    content = csv({"kWh": LOAD}, "%d-%m-%Y_%H%M")
    assert 'time_format = "%d-%m-%Y_%H%M"' in refusal(content)
    rows = readings(content, time_format="%d-%m-%Y_%H%M", timezone="UTC")
    assert (list(rows.interval_start), list(rows.kwh)) == (HOURS, list(LOAD))


def test_a_scale_multiplies_the_load_and_leaves_the_weather():
    contents, _ = read_with_notes(csv({"kWh": -LOAD, "Temperature (°C)": WARMTH}), scale=-40)
    assert list(contents.readings.kwh) == pytest.approx(LOAD * 40)
    assert list(contents.weather.air_temperature_c) == list(WARMTH)


def test_cells_in_different_units_are_each_converted():
    assert list(readings(csv({"Energy": ["950 Wh", "1.2 kWh", "0.002 MWh"]})).kwh) == pytest.approx([0.95, 1.2, 2])
    assert list(readings(csv({"Energy": ["950 Wh", "1.2 kWh"]}), unit="kWh").kwh) == pytest.approx([0.95, 1.2])
    assert "cannot be turned into" in refusal(csv({"Energy": ["950 Wh", "1.2 kW", "900 Wh"]}))


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ({"scale": 0}, "withdrawn"),
        ({"weather_units": {"wind_speed_m_s": "kmh"}}, 'Did you mean "km/h"'),
        ({"weather_columns": {"dew_point_c": "TD"}}, "air_temperature_c"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_with_advice(setting, advice):
    with pytest.raises(ValidationError, match=advice):
        FileSettings(**setting)


def day_rows(heading, values):
    header = f"{heading},date," + ",".join(f"h{hour}" for hour in range(1, 25))
    return lines(header, *(f"{number},2024-05-13," + ",".join(map(str, values)) for number in (1, 2)))


def test_a_row_a_day_from_stations_is_not_taken_for_load():
    content = day_rows("station_id", temperatures(24))
    message = refusal(content, timezone="UTC")
    rows = weather(content, timezone="UTC", **pasted(message))
    assert rows.groupby("site_id").air_temperature_c.mean().to_dict() == pytest.approx({"1": 8, "2": 8})
    assert set(readings(content, timezone="UTC", **pasted(message, otherwise=True)).meter_id) == {"1", "2"}


def test_a_row_a_day_of_the_size_of_a_grid_is_not_taken_for_kwh():
    content = day_rows("zone_id", [60_000] * 24)
    assert "unit" in pasted(refusal(content, timezone="UTC"))
    assert set(readings(content, timezone="UTC", unit="MW").kwh) == {6e7}


def test_all_that_a_file_leaves_open_is_asked_at_once():
    content = csv({"value": LOAD}, "%d/%m/%Y %H:%M", first="2024-04-03 02:00")
    answers = pasted(refusal(content))
    assert answers.keys() == {"date_order", "unit", "timezone"}
    rows = readings(content, **answers)
    assert (list(rows.interval_start), list(rows.kwh)) == (starts("2024-04-03 01:00", 48), list(LOAD))


def test_the_other_case_of_a_question_has_its_own_further_answers():
    content = csv({"xyz": WARMTH}, "%Y-%m-%d %H:%M")
    answers = pasted(refusal(content), otherwise=True)
    assert answers.keys() == {"weather_columns", "timezone", "temperature_unit"}
    assert list(weather(content, **answers).air_temperature_c) == list(WARMTH)


@pytest.mark.parametrize(
    "columns",
    [{"TT": WARMTH}, {"station": "a", "XQ": WARMTH}, {"XQ": WARMTH, "Humidity": LOAD}, {"Soil temperature": WARMTH}],
    ids=["letters", "station", "humidity", "soil"],
)
def test_the_temperature_of_a_weather_file_is_not_offered_as_load_first(columns):
    assert list(weather(csv(columns), **pasted(refusal(csv(columns)))).air_temperature_c) == list(WARMTH)
