"""Simulated tables that stand side by side, or have their stamps in the header."""

import io

import pandas as pd
import pytest

from tests.ingest.files import csv, lines, load, pasted, read_with_notes, readings, refusal, starts, temperatures

LOAD, OTHER, HOURS = load(), load(level=4, seed=1), starts("2024-05-13", 48)
LATER = "2024-05-14 06:00"


def beside(*tables):
    rows = [table.splitlines() for table in tables]
    height = max(map(len, rows))
    padded = [row + ["," * row[0].count(",")] * (height - len(row)) for row in rows]
    return lines(*map(",".join, zip(*padded, strict=True)))


def series(rows):
    return {
        meter: (list(meter_rows.interval_start), list(meter_rows.kwh)) for meter, meter_rows in rows.groupby("meter_id")
    }


@pytest.mark.parametrize("titles", [("Time", "Time"), ("Time", "Time.1"), ("Library time", "Gym time")])
def test_no_meter_is_put_on_the_stamps_of_the_table_beside_it(titles):
    content = beside(
        csv({"Library (kWh)": LOAD}, title=titles[0]), csv({"Gym (kWh)": OTHER}, title=titles[1], first=LATER)
    )
    message = refusal(content)
    assert "tables side by side" in message
    assert series(readings(content, **pasted(message))) == {"download": (HOURS, list(LOAD))}
    assert series(readings(content, value_columns=["Gym (kWh)"])) == {"download": (starts(LATER, 48), list(OTHER))}


@pytest.mark.parametrize("order", [1, -1], ids=["stamps first", "values first"])
def test_a_title_that_is_repeated_is_named_with_its_place(order):
    tables = (csv({"kWh": LOAD}), csv({"kWh": OTHER}, first=LATER))
    content = beside(*(lines(*(",".join(row.split(",")[::order]) for row in each.split())) for each in tables))
    message, second = refusal(content), f"kWh (column {4 if order == 1 else 3})"
    assert f'or ["{second}"]' in message
    assert series(readings(content, **pasted(message))) == {"download": (HOURS, list(LOAD))}
    assert series(readings(content, value_columns=[second])) == {"download": (starts(LATER, 48), list(OTHER))}


@pytest.mark.parametrize(("stamps", "count"), [("%FT%R:00Z", 48), ("%FT%R:02Z", 48), ("%FT%R:00Z", 30)])
def test_tables_side_by_side_with_the_same_stamps_are_one(stamps, count):
    content = beside(csv({"Gym (kWh)": OTHER[:count]}, stamps), csv({"Library (kWh)": LOAD}, "%FT%TZ"))
    assert series(readings(content)) == {"Gym": (HOURS[:count], list(OTHER[:count])), "Library": (HOURS, list(LOAD))}


def test_weather_with_stamps_of_its_own_is_not_put_on_those_of_the_load():
    weather = {"Temperature (°C)": temperatures()}
    contents, notes = read_with_notes(beside(csv(weather, first=LATER), csv({"kWh": LOAD})))
    assert (list(contents.readings.interval_start), contents.weather) == (HOURS, None)
    assert "has stamps of its own" in notes
    contents, _ = read_with_notes(beside(csv(weather), csv({"kWh": LOAD})))
    assert list(contents.weather.air_temperature_c) == pytest.approx(temperatures())


def by_stamp(stamps, **labels):
    values = pd.DataFrame([LOAD, OTHER], columns=stamps)
    return pd.concat([pd.DataFrame(labels), values], axis=1)


@pytest.mark.parametrize("container", ["csv", "parquet"])
def test_a_column_a_stamp_is_read(container):
    frame = by_stamp([f"{time:%FT%TZ}" for time in HOURS], Building=["Library", "Gym"], Unit="kWh")
    frame["Total"], sink = [LOAD.sum(), OTHER.sum()], io.BytesIO()
    getattr(frame, f"to_{container}")(sink, index=False)
    assert series(readings(sink.getvalue())) == {"Library": (HOURS, list(LOAD)), "Gym": (HOURS, list(OTHER))}


def test_a_column_a_stamp_may_have_a_title_above_it_and_the_repeated_hour():
    hours = starts("2024-10-26", 48)
    stamps = [f"{time.tz_convert('Europe/Berlin'):%d.%m.%Y %R}" for time in hours]
    table = by_stamp(stamps, Meter="a", Type=["Import", "Export"]).to_csv(index=False, sep=";", decimal=",")
    rows = readings("Created;01.11.2024\nUnit: kWh\n" + table, timezone="Europe/Berlin")
    assert list(rows.direction) == ["export"] * 48 + ["import"] * 48
    assert series(rows) == {"a": (hours * 2, [*OTHER, *LOAD])}


def test_a_column_a_day_is_read_as_daily_readings():
    days = [f"{time:%F}" for time in starts("2024-01-01", 48, 1440)]
    bills = read_with_notes(by_stamp(days, Building=["Library", "Gym"]).to_csv(index=False), unit="kWh")[0].bills
    assert bills[bills.start == bills.end].meter_id.value_counts().to_dict() == {"Library": 48, "Gym": 48}
