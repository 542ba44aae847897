"""A numeric column is load only if something says so."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files import csv, lines, load, pasted, read_with_notes, readings, refusal, starts

LOAD, OTHER, THIRD = load(), load(level=4, seed=1), load(level=7, seed=2)
SUN = (THIRD * np.sin((np.arange(48) - 6) * np.pi / 12).clip(0)).round(3)
VOLTS = (231 + np.sin(np.arange(48))).round(1)


def by_meter(rows):
    return {meter: list(meter_rows.kwh) for meter, meter_rows in rows.groupby("meter_id")}


@pytest.mark.parametrize(
    ("heading", "neighbours"),
    [
        ("Power (kW)", ["Voltage (V)", "Current (A)", "Frequency (Hz)"]),
        ("P (kW)", ["U1 (V)", "I1 (A)", "cos phi"]),
        ("Load (kW)", ["Solar (kW)", "Battery SOC", "Contracted capacity (kW)"]),
        ("Load (kW)", ["w1", "w2", "w3", "w4", "w5"]),
        ("Demand (kW)", ["Wind (kW)", "Coal (kW)", "Gas (kW)", "Hydro (kW)", "Imports (kW)"]),
        ("Demand (kW)", ["Demand forecast (kW)", "Link flow (kW)", "Residual load (kW)"]),
        ("Energy (kWh)", ["SE3 (öre/kWh)", "Mix (g/kWh)", "Load lag 24 (kWh)"]),
        ("Chiller (kW)", ["Setpoint (kW)"]),
        ("Verbrauch/kWh", ["Tarif ct/kWh"]),
        ("Total (kWh)", ["Diffuse flow", "Cloud cover", "Lux"]),
        ("Consumo (kWh)", ["Tensão (V)", "Previsão (kWh)", "Custo"]),
        ("Förbrukning (kWh)", ["Spänning", "Elpris", "Prognos (kWh)"]),
        ("Kulutus (kWh)", ["Hinta", "Loisteho", "Ennuste (kWh)"]),
        ("Zużycie [kWh]", ["Napięcie", "Energia bierna", "Prognoza [kWh]"]),
        ("Потребление, кВт·ч", ["Напряжение", "Прогноз, кВт·ч", "Цена"]),
        ("当日実績(kW)", ["予測値(kW)", "使用率(%)", "供給力(kW)"]),
        ("有功功率(kW)", ["无功功率", "电压", "光伏出力(kW)"]),
        ("전력사용량(kWh)", ["역률", "공급능력(kW)", "예측수요(kW)"]),
    ],
)
def test_other_quantities_become_neither_meters_nor_load(heading, neighbours):
    others = {title: load(seed=seed) for seed, title in enumerate(neighbours, 1)}
    rows = readings(csv({**others, heading: LOAD}))
    assert by_meter(rows) == {"download": list(LOAD)}
    assert set(rows.direction) == {"import"}


def test_the_demand_of_a_grid_is_not_dropped_as_the_total_of_its_plants():
    content = csv({"Demand (MW)": OTHER + THIRD, "Nuclear (MW)": OTHER, "Wind (MW)": THIRD})
    assert list(readings(content).kwh) == pytest.approx((OTHER + THIRD) * 1000)


def test_columns_of_a_grid_that_are_all_but_equal_are_asked_about_in_any_language():
    content = csv({"Terhelés (MW)": LOAD, "Becslés (MW)": (LOAD * 1.03).round(3)})
    assert list(readings(content, **pasted(refusal(content))).kwh) == pytest.approx(LOAD * 1000)
    assert set(readings(csv({"North (MW)": LOAD, "South (MW)": THIRD})).meter_id) == {"North", "South"}


def test_beside_ds_the_load_is_y():
    rows = readings(csv({"feature": OTHER, "y": LOAD, "x1": THIRD}, title="ds"), unit="kWh")
    assert by_meter(rows) == {"download": list(LOAD)}


def test_the_generation_of_a_grid_is_not_its_export():
    rows = readings(csv({"Demand (MW)": LOAD, "Net generation (MW)": OTHER}))
    assert list(rows.kwh) == pytest.approx(LOAD * 1000)


def test_a_column_that_counts_rows_or_seconds_is_no_meter():
    content = csv({"n": range(48), "secs": np.arange(48) % 24 * 3600, "Library": LOAD, "Gym": OTHER})
    assert by_meter(readings(content, unit="kWh")) == {"Gym": list(OTHER), "Library": list(LOAD)}


@pytest.mark.parametrize(
    "columns",
    [
        {"Total (kW)": LOAD * 3, "Fridge (kW)": OTHER, "Oven (kW)": THIRD},
        {"Consumption (kW)": LOAD * 3, "Heat store (kW)": OTHER, "Oven (kW)": THIRD},
        {"Market demand": LOAD * 3, "Province demand": OTHER},
        {"Main_active_power": LOAD * 3, "Voltage": VOLTS, "Sub_1": OTHER, "Sub_2": THIRD},
        {"NX": LOAD * 3, "TX": OTHER, "WIND_CAPACITY": [600] * 48, "LINK_FLOW": THIRD - 7},
        {"P": LOAD * 3, "Urms": VOLTS},
        {"Tüketim": LOAD * 3, "Üretim": SUN},
        {"Home": LOAD * 3, "Store": THIRD - 7},
        {"Terhelés": LOAD * 3, "Becslés": (LOAD * 3.1).round(3)},
        {"Krajowe zapotrzebowanie": LOAD * 3, "Sumaryczna generacja": THIRD},
        {"Plant": LOAD * 3, "Open": [0, 1, 1] * 16},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_columns_that_are_not_plainly_meters_are_asked_about_and_the_answer_works(columns):
    message = refusal(csv(columns), unit="kW")
    assert message.startswith("several columns could be the load")
    assert list(readings(csv(columns), unit="kW", **pasted(message)).kwh) == pytest.approx(LOAD * 3)


@pytest.mark.parametrize(
    "titles",
    [
        ["Library", "Gym", "Hall"],
        ["MT_001", "MT_002", "MT_003"],
        ["Wind Street", "Library", "Snow Hall"],
        ["Corn Exchange", "Rolling Mill", "Library"],
        ["HVAC", "Lighting", "Plug load"],
        ["Press", "Reserve", "Depot"],
        ["Power House", "Market Hall", "Library"],
        ["Library load", "Gym load", "Wind Street load"],
        ["Block (A)", "Block (B)", "Block (C)"],
        ["図書館", "体育館", "本館"],
    ],
    ids=lambda titles: titles[0],
)
def test_a_column_a_meter_is_read_without_a_question(titles):
    columns = dict(zip(titles, (LOAD, OTHER, THIRD), strict=True))
    content = csv(columns | {"Cost": OTHER, "hour": np.arange(48) % 24})
    assert by_meter(readings(content, unit="kWh")) == {title: list(values) for title, values in columns.items()}


def test_unknown_headings_that_share_a_unit_are_asked_about():
    content = csv({"Fogyasztás (MW)": LOAD, "Termelés (MW)": OTHER})
    message = refusal(content)
    assert 'or ["Fogyasztás (MW)"]' in message
    assert list(readings(content, value_columns=["Fogyasztás (MW)"]).kwh) == pytest.approx(LOAD * 1000)
    assert set(readings(content, **pasted(message)).meter_id) == {"Fogyasztás", "Termelés"}


def test_a_total_that_the_settings_name_is_kept_unless_it_is_the_sum():
    named = {"value_columns": ["Total (kWh)", "Oven (kWh)"]}
    rows = readings(csv({"Total (kWh)": LOAD, "Oven (kWh)": OTHER}), **named)
    assert by_meter(rows) == {"download": list(LOAD), "Oven": list(OTHER)}


def test_a_meter_column_that_also_names_other_quantities_gives_only_meters():
    sensors = {"Library": 5, "Voltage": 230, "Temperature": 12, "Gym": 3}
    rows = [f"{time},{name},{value}" for time in starts("2024-05-13", 4) for name, value in sensors.items()]
    assert by_meter(readings(lines("time,sensor,value", *rows), unit="kWh")) == {"Gym": [3] * 4, "Library": [5] * 4}


@pytest.mark.parametrize("heading", ["Heating oil (kWh)", "Heat flow (kW)", "Residual load (kW)"])
def test_a_lone_column_in_a_unit_of_energy_is_load(heading):
    rows = readings(csv({heading: LOAD}))
    assert (list(rows.kwh), set(rows.direction)) == (list(LOAD), {"import"})


def test_a_generator_of_ones_own_is_a_meter_that_exports():
    contents, notes = read_with_notes(csv({"Solar (kWh)": LOAD}))
    assert (set(contents.readings.direction), list(contents.readings.kwh)) == ({"export"}, list(LOAD))
    assert "taken as export" in notes


@pytest.mark.parametrize("consumption", ["Energy Consumed (kWh)", "Consumption Meter E (kWh)"])
def test_the_answer_offered_for_an_inverter_sets_export_against_import_and_not_consumption(consumption):
    content = csv({consumption: LOAD + THIRD, "Export (kWh)": SUN, "Import (kWh)": LOAD})
    totals = readings(content, **pasted(refusal(content))).groupby("direction").kwh.sum().to_dict()
    assert totals == pytest.approx({"import": sum(LOAD), "export": sum(SUN)})


@pytest.mark.parametrize("meter", [{}, {"Meter": "a"}], ids=["wide", "long"])
@pytest.mark.parametrize(
    ("bare", "other"), [("power", "transformer_kW"), ("Load", "Chiller (kW)"), ("Demand", "Chiller load (kW)")]
)
def test_a_unit_does_not_make_a_named_column_the_load_in_place_of_a_bare_one(bare, other, meter):
    content = csv(meter | {other: OTHER, bare: LOAD})
    assert list(readings(content, **pasted(refusal(content))).kwh) == list(LOAD)


def test_a_rating_is_no_meter():
    rows = readings(csv({"Library (kW)": LOAD, "Gym (kW)": OTHER, "Rating (kW)": 50}))
    assert by_meter(rows) == {"Gym": list(OTHER), "Library": list(LOAD)}


def test_a_column_that_never_changes_is_not_offered_first():
    content = csv({"Consumption (kW)": 0, "Consumption Xy (kW)": LOAD})
    assert list(readings(content, **pasted(refusal(content))).kwh) == list(LOAD)


def test_more_load_than_the_world_has_is_asked_about_but_a_spike_is_not():
    content = csv({"Load (MWh)": LOAD * 1e9})
    assert list(readings(content, **pasted(refusal(content))).kwh) == pytest.approx(LOAD * 1e6)
    assert list(readings(csv({"kWh": [1, 1e15, 2]})).kwh) == [1, 1e15, 2]


USE = LOAD / 3
SITE = {
    "Produced (kWh)": SUN,
    "Consumed (kWh)": USE,
    "Exported (kWh)": (SUN - USE).clip(0),
    "Imported (kWh)": (USE - SUN).clip(0),
}


def net_kwh(rows):
    return (rows.kwh * np.where(rows.direction == "export", -1, 1)).sum()


def test_every_answer_offered_for_a_site_with_solar_gives_its_net_load():
    offers = refusal(csv(SITE)).partition("value_columns = ")[2].replace("  # or", ",")
    answers = json.loads(f"[{offers}]")
    assert len(answers) == 2
    for answer in [*answers, ["Consumed (kWh)", "Produced (kWh)", "Exported (kWh)"]]:
        assert net_kwh(readings(csv(SITE), value_columns=answer)) == pytest.approx(sum(USE - SUN))


def test_consumption_beside_generation_and_export_is_asked_about():
    content = csv({title: values for title, values in SITE.items() if title != "Imported (kWh)"})
    assert net_kwh(readings(content, **pasted(refusal(content)))) == pytest.approx(sum(USE - SUN))


def test_a_running_total_that_is_not_chosen_still_shows_that_stamps_are_ends():
    content = csv({"Energy (kWh)": LOAD, "Counter (Wh)": (np.cumsum(LOAD) * 1000).round()})
    assert list(readings(content, value_columns=["Energy (kWh)"]).interval_start) == starts("2024-05-12 23:00", 48)
    content = csv({"Energy (kWh)": LOAD, "change": np.diff(LOAD, prepend=0)})
    assert list(readings(content).interval_start) == starts("2024-05-13", 48)


@pytest.mark.parametrize("days_first", [False, True])
def test_daily_totals_beside_the_hours_are_left_out(days_first):
    hours = [f"{time:%Y-%m-%dT%H:%MZ},{value}" for time, value in zip(starts("2024-05-13", 48), LOAD, strict=True)]
    days = ["2024-05-13T00:00Z,240.5", "2024-05-14T00:00Z,239.5", *[","] * 46]
    rows = map(",".join, zip(*((days, hours) if days_first else (hours, days)), strict=True))
    assert list(readings(lines("kWh,,kWh,", "FROM,VALUE,FROM,VALUE", *rows)).kwh) == list(LOAD)


def test_stacked_tables_are_export_import_and_their_sum_or_are_chosen_among():
    content = "".join(csv({"Usage (kWh)": values}) for values in (-SUN, LOAD, (LOAD - SUN).round(3)))
    totals = readings(content).groupby("direction").kwh.sum().to_dict()
    assert totals == pytest.approx({"import": sum(LOAD), "export": sum(SUN)})
    content = "".join(csv({"Usage (kWh)": values}) for values in (LOAD, OTHER))
    assert list(readings(content, **pasted(refusal(content))).kwh) == list(LOAD)


def test_the_index_of_a_filtered_frame_in_parquet_is_no_load():
    frame = pd.DataFrame({"meter_id": "a", "timestamp": starts("2024-05-13", 48), "kwh": LOAD})
    assert list(readings(frame[frame.kwh > 9].to_parquet()).kwh) == list(LOAD[LOAD > 9])
