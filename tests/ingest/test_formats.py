import gzip
import json

import pandas as pd
import pytest

from tests.ingest.files import (
    green_button,
    lines,
    nem12,
    nem12_day,
    read_with_notes,
    readings,
    refusal,
    starts,
    weather,
    zipped,
)

AUTUMN = 1_730_606_400  # Midnight in New York on the day that the clock went back in 2024.


def sums(rows, *keys):
    return rows.groupby(list(keys)).kwh.sum().round(4).to_dict()


def test_nem12_from_a_portal_may_lack_its_header_and_optional_fields():
    content = lines(
        "200,6001234567,E1E2B1Q1,,E1,,,WH,30",
        nem12_day("20240301", 500, quality="A"),
        *(
            f"200,6001234567,E1E2B1Q1,,{channel}\n" + nem12_day("20240301", 1)
            for channel in ("E2,,,kWh,30", "B1,,,kWh,30", "Q1,,,kVArh,30")
        ),
    )
    rows = readings(content)
    assert sums(rows, "direction") == {"import": 72, "export": 48}
    assert rows.interval_start.min() == pd.Timestamp("2024-02-29 14:00Z")
    assert "lacks the 100 record" in read_with_notes(content)[1]


def test_nem12_with_more_values_than_its_interval_allows_is_refused():
    assert "288 values" in refusal(nem12(nem12_day("20240301", 1, 288), minutes=15))


def test_nem12_of_two_meters_is_not_merged_under_one_meter_id():
    day = nem12_day("20240301", 1)
    assert sums(readings(nem12(day), meter_id="shop"), "meter_id") == {"shop": 48}
    assert "holds 2 meters" in refusal(nem12(day, "200,6007654321,E1,1,E1,N1,M2,kWh,30,", day), meter_id="shop")


def test_nem12_leaves_out_null_data_and_knows_the_western_clock():
    days = (
        nem12_day("20240301", 1, quality="V,,,,"),
        "400,1,8,N,,",
        "400,9,48,A,,",
        nem12_day("20240302", 0, quality="N,,,,"),
    )
    assert list(readings(nem12(*days, nmi="8001234567")).interval_start) == starts("2024-02-29 20:00", 40, 30)


def test_green_button_keeps_epochs_in_utc_and_each_series_with_its_own_type():
    hours = [(AUTUMN + hour * 3600, 3600, 2000) for hour in range(25)]
    content = green_button(
        ("1112223", 0, {"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": 0}, hours),
        ("1112223", 0, {"uom": 72, "flowDirection": 19, "powerOfTenMultiplier": -1}, hours),
        ("1112223", 0, {"uom": 72, "flowDirection": 1}, [(AUTUMN, 90_000, 50_000)]),
        ("4445556", 1, {"uom": 169, "powerOfTenMultiplier": -3}, hours[:1]),
    )
    rows = readings(content, timezone="America/New_York")
    assert sums(rows, "meter_id", "carrier", "direction") == {
        ("1112223", "electricity", "import"): 50,
        ("1112223", "electricity", "export"): 5,
        ("4445556", "gas", "import"): 58.6142,
    }
    assert list(rows.interval_start[:25]) == starts("2024-11-03 04:00", 25)
    assert "gas, not electricity" in read_with_notes(content)[1]


def test_opower_keeps_negative_usage_and_inclusive_ends():
    content = lines(
        "Name,A Customer",
        "Account Number,4400",
        "",
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        "Electric usage,3/5/24,23:30,23:44,-0.5,kWh,-$0.10,",
        "Electric usage,3/5/24,23:45,23:59,0.25,kWh,$0.05,",
    )
    rows = readings(content, timezone="America/Los_Angeles")
    assert list(rows.interval_start) == starts("2024-03-06 07:30", 2, 15)
    assert (list(rows.kwh), set(rows.interval_minutes), set(rows.meter_id)) == ([-0.5, 0.25], {15}, {"4400"})


def test_blocks_of_delivered_and_received_energy_do_not_overwrite_each_other():
    def block(way, value):
        ranges = (f"2024-05-01 0{n}:00:00\xa0to 2024-05-01 0{n + 1}:00:00,{value}," for n in range(6))
        header = f"Energy {way} time period,Usage {way}(Real energy in kilowatt-hours),Reading quality"
        return lines("Data for period starting: 2024-05-01 00:00:00  for 24 hours", header, *ranges, "")

    assert sums(readings(block("Delivered", 2) + block("Received", 1), timezone="UTC"), "direction") == {
        "import": 12,
        "export": 6,
    }


def test_hourly_and_quarter_hourly_values_side_by_side_count_once():
    rows = [
        f"{time:%m/%d/%Y %H:%M},77,{'4,kwh,60min' if not time.minute else '-,-,-'},1,kwh,15min"
        for time in starts("2024-05-13", 24, 15)
    ]
    read = readings(
        lines("Start Interval Date/Time,Meter Id,Usage,Units,Interval,Usage,Units,Interval", *rows), timezone="UTC"
    )
    assert list(read.kwh) == [1] * 24


@pytest.mark.parametrize(("unit", "kwh"), [("kW", 1), ("kWh", 2)])
def test_esb_gives_the_unit_and_direction_in_each_row(unit, kwh):
    rows = [
        f"10001,9,2,Active {way} Interval ({unit}),01-07-2024 {time}"
        for time in ("01:00", "00:30")
        for way in ("Import", "Export")
    ]
    read = readings(
        lines("MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time", *rows), timezone="Europe/Dublin"
    )
    assert list(read.kwh) == [kwh] * 4
    assert list(read.interval_start) == starts("2024-06-30 23:00", 2, 30) * 2


def test_enedis_watts_are_averaged_not_summed():
    def export(kind):
        head = "Identifiant PRM;Type de donnees;Grandeur metier;Unite;Pas en minutes", f"123456;{kind};Production;W;"
        return lines(*head, "Horodate;Valeur", "2024-01-01T00:30:00+01:00;1000", "2024-01-01T01:00:00+01:00;3000")

    rows = readings(export("Courbe de charge"))
    assert sums(rows, "meter_id", "direction") == {("123456", "export"): 2}
    assert list(rows.interval_start) == starts("2023-12-31 23:00", 2, 30)
    assert "multiplied by the length" in read_with_notes(export("Courbe de charge"))[1]
    assert "Courbe de charge" in refusal(export("Index"))


def test_fluvius_merges_day_and_night_and_asks_about_gas():
    content = lines(
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;"
        "Metertype;Register;Volume;Eenheid;Validatiestatus",
        '01-02-2024;06:45:00;01-02-2024;07:00:00;="5414";1S;Digitale meter;Afname Nacht;0,125;kWh;Uitgelezen',
        '01-02-2024;07:00:00;01-02-2024;07:15:00;="5414";1S;Digitale meter;Afname Dag;0,250;kWh;Uitgelezen',
        '01-02-2024;07:00:00;01-02-2024;07:15:00;="5414";1S;Digitale meter;Injectie Dag;0,500;kWh;Uitgelezen',
    )
    rows = readings(content, timezone="Europe/Brussels")
    assert sums(rows, "meter_id", "direction") == {("5414", "import"): 0.375, ("5414", "export"): 0.5}
    with_volume = content + '01-02-2024;07:00:00;01-02-2024;07:15:00;="5414";1S;Digitale meter;Afname;0,010;m³;\n'
    assert 'carrier = "gas"' in refusal(with_volume, timezone="Europe/Brussels")


def test_spanish_export_is_read_and_self_consumption_is_not():
    rows = [f"ES01;01/07/2024;{hour};0,5;0,25;9;R" for hour in range(1, 25)]
    read = readings(
        lines("CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO", *rows), timezone="Atlantic/Canary"
    )
    assert sums(read, "direction") == {"import": 12, "export": 6}
    assert read.interval_start.min() == pd.Timestamp("2024-06-30 23:00Z")


def test_low_carbon_london_is_on_gmt_with_null_and_repeated_rows():
    times = ["00:00:00.0000000, 0.5 ", "00:00:00.0000000, 0.5 ", "00:13:27.0000000,Null", "00:30:00.0000000, 1 "]
    content = lines(
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ", *(f"MAC1,Std,2013-07-01 {each}" for each in times)
    )
    rows = readings(content, timezone="Europe/London").drop_duplicates()
    assert list(rows.interval_start) == starts("2013-07-01", 2, 30)
    assert set(rows.interval_minutes) == {30}


def test_home_assistant_registers_are_differenced_and_other_sensors_left_out():
    states = {"sensor.grid": [10, "unavailable", 12, 12.5], "sensor.power": [300, 20, 900, 10]}
    rows = [f"{name},{state},2024-01-01T0{n}:00:00.000Z" for name in states for n, state in enumerate(states[name])]
    read = readings(lines("entity_id,state,last_changed", *rows))
    assert (set(read.meter_id), list(read.kwh)) == ({"sensor.grid"}, [1, 1, 0.5])


def test_register_codes_are_scaled_by_their_factor_whose_sign_marks_export():
    codes = (("ellm", 0.001), ("elhm", 0.001), ("eltm", -0.001))
    rows = [
        f"home;8717;{code};{AUTUMN + n * 900};{90_000 + 100 * n};{factor};0" for code, factor in codes for n in range(6)
    ]
    read = readings(lines("name;ean;code;moment;value;factor;type", *rows))
    assert sums(read, "meter_id", "direction") == {("8717", "import"): 1, ("8717", "export"): 0.5}


def test_dsmr_reader_is_already_differenced_and_its_gas_is_a_volume():
    tariffs = ("1{} (Dutch Users: Low Tariff)", "2{} (Dutch Users: Normal Tariff)")
    header = ",".join(
        ["Hour Start", *("Electricity " + each.format(way) for way in ("", " Returned") for each in tariffs), "Gas"]
    )
    content = lines(header, *(f"2024-01-01T0{n}:00:00+01:00,1,2,0.5,0,0.1" for n in range(3)))
    assert sums(readings(content), "carrier", "direction") == {
        ("electricity", "import"): 9,
        ("electricity", "export"): 1.5,
    }
    assert readings(content, kwh_per_m3=10).query("carrier == 'gas'").kwh.sum() == pytest.approx(3)


def test_energyplus_reads_the_facility_in_standard_time_without_design_days():
    days = ("12/21", "07/21", "07/01", "07/02")
    rows = [f" {day}  {hour:02d}:00:00,7200000,3600000" for day in days for hour in range(1, 25)]
    content = lines("Date/Time,Electricity:Facility [J](Hourly),Fans:Electricity [J](Hourly)", *rows)
    read = readings(content, timezone="America/New_York", year=2023)
    assert list(read.interval_start) == starts("2023-07-01 05:00", 48)
    assert list(read.kwh) == pytest.approx([2] * 48)
    assert "year = " in refusal(content, timezone="UTC")


def test_pjm_reads_the_utc_column_and_leaves_out_the_total():
    areas = (("AE,AECO", 1), ("BC,BC", 2), ("RTO,RTO", 3))
    rows = [
        f"1/2/2024 {n + 5}:00:00 AM,1/2/2024 {n or 12}:00:00 AM,RFC,{area},{mw},True"
        for n in range(3)
        for area, mw in areas
    ]
    read = readings(
        lines("datetime_beginning_utc,datetime_beginning_ept,nerc_region,zone,load_area,mw,is_verified", *rows)
    )
    assert sums(read, "meter_id") == {"AECO": 3000, "BC": 6000}
    assert read.interval_start.min() == pd.Timestamp("2024-01-02 05:00Z")


def test_nyiso_snapshots_take_their_zone_column_and_skip_extra_rows():
    times = [*(f"00:{minute:02d}:00" for minute in range(0, 60, 5)), "00:07:13"]
    rows = [f"07/01/2024 {time},EDT,{name},6175,120" for time in sorted(times) for name in ("CAPITL", "N.Y.C.")]
    read = readings(lines("Time Stamp,Time Zone,Name,PTID,Load", *rows))
    assert sums(read, "meter_id") == {"CAPITL": 120_000, "N.Y.C.": 120_000}
    assert read.interval_start.min() == pd.Timestamp("2024-07-01 04:00Z")


def test_entsoe_takes_the_actual_load_on_the_clock_of_its_heading():
    content = lines(
        "Time (CET/CEST),Day-ahead Total Load Forecast [MW] - BZN|AT,Actual Total Load [MW] - BZN|AT",
        "31.03.2024 01:00 - 31.03.2024 02:00,9,1",
        "31.03.2024 02:00 - 31.03.2024 03:00,,",
        "31.03.2024 03:00 - 31.03.2024 04:00,9,2",
        "31.03.2024 04:00 - 31.03.2024 05:00,9,N/A",
    )
    rows = readings(content)
    assert (list(rows.interval_start), list(rows.kwh), rows.meter_id[0]) == (
        starts("2024-03-31", 2),
        [1000, 2000],
        "AT",
    )


def test_building_data_genome_columns_are_meters_whatever_they_are_called():
    content = lines("timestamp,Fox_office_Max,Hog_lodging_Gas", "2016-01-01 00:00:00,1,2", "2016-01-01 01:00:00,3,")
    rows = readings(content, "chilledwater.csv", timezone="UTC")
    assert sums(rows, "meter_id", "carrier") == {("Fox_office_Max", "cooling"): 4, ("Hog_lodging_Gas", "cooling"): 2}


OPEN_METEO = {
    "latitude": 52.4,
    "longitude": 4.9,
    "utc_offset_seconds": 3600,
    "timezone": "Europe/Amsterdam",
    "hourly_units": {"time": "iso8601", "soil_temperature_0cm": "°F", "temperature_2m": "°F"},
    "hourly": {
        "time": ["2024-08-01T01:00", "2024-08-01T02:00"],
        "soil_temperature_0cm": [1, 1],
        "temperature_2m": [50, 68],
    },
}
EPW_TAIL = ",5,80,101300,0,0,300,9999,0,0,0,0,0,0,180,3"
WEATHER_FILES = {
    "open-meteo json": (json.dumps(OPEN_METEO), {"timezone": "Europe/Amsterdam"}),
    "open-meteo csv": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone\n52.4,4.9,3,3600,Europe/Amsterdam\n\n"
        "time,temperature_2m_icon (°C)\n2024-08-01T01:00,10\n2024-08-01T02:00,20\n2024-08-01T03:00,NaN\n\n"
        "time,temperature_2m_max (°C)\n2024-08-01,30\n2024-08-02,30\n",
        {},
    ),
    "lcd": (
        "STATION,DATE,REPORT_TYPE,HourlyDryBulbTemperature,HourlyStationPressure\n7,2024-07-31T19:00:00,FM-15,50s,29.9\n"
        "7,2024-07-31T19:20:00,FM-16,99,29.9\n7,2024-07-31T20:00:00,FM-15,68,29.9\n7,2024-07-31T23:59:00,SOD,,\n",
        {"timezone": "America/New_York"},
    ),
    "newer lcd": (
        "STATION,DATE,LATITUDE,LONGITUDE,NAME,REPORT_TYPE,HourlyDryBulbTemperature\n"
        "7,2024-08-01T00:00:00,33.6,-84.4,X,FM-15,10\n7,2024-08-01T01:00:00,33.6,-84.4,X,FM-15,20\n",
        {"timezone": "UTC"},
    ),
    "isd-lite": (
        gzip.compress(
            b"".join(
                b"2024 08 01 0%d  %d -42 10243 210 26 -9999 0 0\n" % (n, t) for n, t in enumerate((100, 200, -9999))
            )
        ),
        {},
    ),
    "dwd": (
        zipped(
            {
                "Metadaten_Geographie_1.txt": "Stations_id;von_datum\n1;18930101\n",
                "produkt_tu.txt": "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n"
                " 1;2024080100;3; 10.0;-999;eor\n 1;2024080101;3; 20.0;80;eor\n",
            }
        ),
        {"timezone": "Europe/Berlin"},
    ),
    "meteostat": ("time,temp,dwpt,rhum,wspd\n2024-08-01 00:00:00,10,5,80,18\n2024-08-01 01:00:00,20,5,80,18\n", {}),
    "meteostat bulk": ("2024-08-01,00,10,5,80,,,200,18,,1010,,\n2024-08-01,01,20,5,80,,,200,18,,1010,,\n", {}),
    "epw": (
        lines(
            "LOCATION,Town,,NLD,IWEC,062400,52.3,4.8,1.0,-2",
            *(f"1995,8,1,{n},60,?,{t}{EPW_TAIL}" for n, t in ((2, 10), (3, 20))),
        ),
        {"year": 2024},
    ),
    "tmy3": (
        "7231,TOWN,NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C)\n"
        "07/31/1990,20:00,10\n07/31/1990,21:00,20\n",
        {"year": 2024},
    ),
}


@pytest.mark.parametrize("name", WEATHER_FILES)
def test_weather_comes_out_in_celsius_and_utc(name):
    content, options = WEATHER_FILES[name]
    rows = weather(content, **options).dropna(subset="air_temperature_c")
    assert list(rows.timestamp) == starts("2024-08-01", 2)
    assert list(rows.air_temperature_c) == pytest.approx([10, 20])


@pytest.mark.parametrize(("nmi", "first"), [("8000123456", "14:00"), ("8001000000", "16:00"), ("8021000000", "16:00")])
def test_nem12_keeps_tasmania_on_market_time(nmi, first):
    rows = readings(nem12(nem12_day("20240301", 1), nmi=nmi))
    assert rows.interval_start.min() == pd.Timestamp(f"2024-02-29 {first}Z")


@pytest.mark.parametrize("offset", [3600.0, "3.6E+03", "3600,00"])
def test_open_meteos_offset_holds_however_the_number_is_written(offset):
    rows = weather(json.dumps(OPEN_METEO | {"utc_offset_seconds": offset}), timezone="Asia/Tokyo")
    assert list(rows.timestamp) == starts("2024-08-01", 2)


def test_an_offset_that_cannot_be_read_is_asked_about():
    assert '"3.600" seconds, cannot be read' in refusal(json.dumps(OPEN_METEO | {"utc_offset_seconds": "3.600"}))
