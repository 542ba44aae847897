"""A unit is understood whole or asked about, and gas is not taken for electricity."""

import pytest

from tests.ingest.files import csv, lines, load, pasted, readings, refusal, starts

LOAD, OTHER = load(), load(level=4, seed=1)


def by_carrier(content, **options):
    return readings(content, **options).groupby("carrier").kwh.sum().to_dict()


@pytest.mark.parametrize(
    ("heading", "kwh"),
    [
        ("Mains (kWatts)", 2),
        ("Mains (kWattHours)", 8),
        ("Mains (kilo watts)", 2),
        ("Mains (MegaWatts)", 2000),
        ("Mains (kJoules)", 8 / 3600),
        ("Block K (W)", 0.002),
        ("Block M (Wh)", 0.008),
        ("Load (Wh/h)", 0.002),
        ("Load (kWh per hour)", 2),
        ("Load (kWh/15 min)", 8),
        ("Heat (MJ/h)", 2 / 3.6),
        ("Gas (therms/hr)", 2 * 29.3071),
    ],
)
def test_a_unit_is_read_with_its_prefix_and_its_divisor(heading, kwh):
    assert list(readings(csv({heading: [8] * 4}, minutes=15)).kwh) == pytest.approx([kwh] * 4, rel=1e-5)


@pytest.mark.parametrize("unit", ["mW", "mWh", "µW", "daWh", "kWh/day", "kW/h", "Watt seconds", "k therms"])
def test_a_unit_that_is_understood_only_in_part_is_asked_about(unit):
    content = csv({f"Load ({unit})": LOAD})
    assert "unit" in pasted(refusal(content))
    assert list(readings(content, unit="Wh", scale=2).kwh) == pytest.approx(LOAD / 500)


@pytest.mark.parametrize(
    ("content", "path"),
    [
        (csv({"Energy (kWh)": LOAD}), "gas_2024.csv"),
        ("Natural gas usage\n" + csv({"Energy (kWh)": LOAD}), "a.csv"),
        (csv({"Volume (m3)": LOAD / 11, "Energy (kWh)": LOAD}), "a.csv"),
        (csv({"Energie (kWh)": LOAD, "Brennwert": 11.2}), "a.csv"),
        (csv({"Energy (kWh)": LOAD, "Description": "Gas supply"}), "a.csv"),
    ],
    ids=["name", "title", "volume", "calorific value", "cells"],
)
def test_a_file_that_shows_gas_is_asked_about(content, path):
    answer = pasted(refusal(content, path))
    assert by_carrier(content, path=path, **answer) == pytest.approx({"gas": sum(LOAD)})
    assert by_carrier(content, path=path, carrier="electricity") == pytest.approx({"electricity": sum(LOAD)})


@pytest.mark.parametrize(
    "content",
    [
        "Northern Gas and Electric\n" + csv({"Energy (kWh)": LOAD}),
        csv({"Energy (kWh)": LOAD, "Water (m3)": OTHER}),
        csv({"Energy (kWh)": LOAD, "Gas (m3)": OTHER}),
        lines(
            "meter,time,value,unit",
            *(
                f"a,{time},{value},kWh\nb,{time},1,m3"
                for time, value in zip(starts("2024-05-13", 48), LOAD, strict=True)
            ),
        ),
    ],
    ids=["supplier", "water", "named gas", "another meter"],
)
def test_gas_that_is_not_this_meters_asks_nothing(content):
    assert by_carrier(content) == pytest.approx({"electricity": sum(LOAD)})


def test_a_unit_in_the_settings_does_not_turn_gas_into_electricity():
    assert by_carrier(csv({"Usage (therms)": LOAD}), unit="kWh") == pytest.approx({"gas": sum(LOAD)})
    content = csv({"Library gas": LOAD, "Museum gas": OTHER})
    assert by_carrier(content, unit="kWh") == pytest.approx({"gas": sum(LOAD) + sum(OTHER)})


def test_one_unit_is_not_put_on_electricity_and_gas():
    content = csv({"Electricity": LOAD, "Gas": OTHER})
    expected = pytest.approx({"electricity": sum(LOAD), "gas": sum(OTHER) * 11.2})
    assert by_carrier(content, **pasted(refusal(content))) == expected
    assert by_carrier(content, unit="kWh", **pasted(refusal(content, unit="kWh"))) == expected
    assert by_carrier(content, unit="kWh", kwh_per_m3=11.2) == expected
    one_lacking = {"Electricity (kWh)": LOAD, "Gas": OTHER}
    assert by_carrier(csv(one_lacking), value_columns=list(one_lacking), unit="m3", kwh_per_m3=11.2) == expected
    both_in_kwh = by_carrier(content, carrier_units={"electricity": "kWh", "gas": "kWh"})
    assert both_in_kwh == pytest.approx({"electricity": sum(LOAD), "gas": sum(OTHER)})
