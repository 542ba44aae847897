"""The same hours and values, as they are written around the world."""

import re
import tomllib
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files import csv, lines, load, readings, starts, temperatures, weather

HOURS = starts("2024-05-13", 48)
LOAD, WARMTH = load(), temperatures()


def written(header, row, values=LOAD):
    """`row` is formatted with the time as `t`, its hour from 1 to 24 as `h`, and the value as `v`."""
    return lines(header, *(row.format(t=t, h=t.hour + 1, v=v) for t, v in zip(HOURS, values, strict=True)))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Fra dato;kWh", "{t:%Y-%m-%d %H.%M};{v}"),
        ("Aika;kWh", "{t.day}.{t.month}.{t.year} {t.hour}.00.00;{v}"),
        ("Aika;kWh", "{t:%d.%m.%Y klo %H.%M};{v}"),
        ("time;kWh", "{t:%Y-%m-%dT%H.%M.%S}+00:00;{v}"),
        ("Dato;Tid;kWh", "{t:%d.%m.%y;%H.%M};{v}"),
        ("Dato;Tid;kWh", "{t:%d.%m.%Y;%H.%M}-{h:02d}.00;{v}"),
        ("Date,Hours,kWh", "{t:%Y-%m-%d,%H} - {h:02d},{v}"),
        ("time,kWh", "{t:%Y%m%d:%H%M},{v}"),
        ("time,kWh", "{t:%Y-%m-%d %H},{v}"),
        ("time,kWh", "{t:%d%b%Y:%H:%M:%S},{v}"),
        ("Data;Hora UTC;kWh", "{t:%Y/%m/%d;%H%M} UTC;{v}"),
        ("Data;Godz.;Zużycie [kWh]", "{t:%Y%m%d};{h};{v}"),
        ("Data;kWh", "{t.day} maja {t:%Y %H:%M};{v}"),
        ("Дата;Время;кВт*ч", "{t.day} мая {t:%Y} г.;{t:%H:%M};{v}"),
        ("YEAR,MO,DY,HR,kWh", "{t:%Y},{t.month},{t.day},{t.hour},{v}"),
        ("YEAR,MO,DY,HR,kWh", "{t:%Y}.0,{t.month}.0,{t.day}.0,{t.hour}.0,{v}"),
        ("Vuosi,Kk,Pv,Klo,kWh", "{t:%Y},{t.month},{t.day},{t:%H:%M},{v}"),
        ("év,hó,nap,h,kWh", "{t:%Y},{t.month},{t.day},{h},{v}"),
        ("年,月,日,時,電力量(kWh)", "{t:%Y},{t.month},{t.day},{h},{v}"),
        ("日時,kWh", "{t.year}年{t.month}月{t.day}日(月) {t.hour}時00分,{v}"),
        ("日付,時間帯,kWh", "{t:%Y/%m/%d},{t:%H:%M}～{h:02d}:00,{v}"),
        ("날짜,시간,사용량(kWh)", "{t.year}년 {t.month}월 {t.day}일,{h}시,{v}"),
    ],
)
def test_stamps_in_any_notation_give_the_same_hours(header, row):
    rows = readings(written(header, row), timezone="UTC")
    assert (list(rows.interval_start), list(rows.kwh)) == (HOURS, list(LOAD))


def test_morning_and_afternoon_may_stand_before_the_time():
    rows = [f"{t:%Y. %m. %d.} {'오전' if t.hour < 12 else '오후'} {t:%I:%M:%S},1" for t in HOURS]
    assert list(readings(lines("일시,kWh", *rows), timezone="UTC").interval_start) == HOURS


def test_a_row_a_day_may_have_its_date_in_three_columns():
    days = [f"7,2024,5,{13 + day}," + ",".join(map(str, LOAD[24 * day : 24 * day + 24])) for day in range(2)]
    rows = readings(lines("zone_id,year,month,day," + ",".join(f"h{n}" for n in range(1, 25)), *days), timezone="UTC")
    assert (list(rows.interval_start), list(rows.kwh), set(rows.meter_id)) == (HOURS, list(LOAD), {"7"})


@pytest.mark.parametrize(
    ("above", "heading", "kwh"),
    [
        ("", "実績(万kW)", 10_000),
        ("", "需要(千kWh)", 1000),
        ("", "负荷（万千瓦）", 10_000),
        ("", "用电量(度)", 1),
        ("", "수요(천kW)", 1000),
        ("", "Потребление тыс. кВт·ч", 1000),
        ("", "Мощность (МВт)", 1000),
        ("", "Load (x1000 kW)", 1000),
        ("", "Energy (10³ kWh)", 1000),
        ("", "Energy [0.1 kWh]", 0.1),
        ("", "Energy (thousand kWh)", 1000),
        ("", "Charger (100 kW)", 1),
        ("", "Room 1000 kWh", 1),
        ("単位：万kW\n", "実績", 10_000),
        ("単位[MW平均],供給力\n", "エリア需要", 1000),
        ("Enhet,MWh\n", "Forbruk", 1000),
        ("# NX: national demand in MW\n", "NX", 1000),
    ],
)
def test_a_unit_may_have_a_multiplier_or_stand_above_the_table(above, heading, kwh):
    assert list(readings(above + csv({heading: LOAD})).kwh) == pytest.approx(LOAD * kwh)


@pytest.mark.parametrize(
    ("encoding", "time", "heading", "kwh"),
    [
        ("cp932", "TIME", "実績(万kW)", 10_000),
        ("euc_jp", "日時", "使用量(千kWh)", 1000),
        ("gb18030", "时间", "负荷(万千瓦)", 10_000),
        ("big5", "時間", "用電量(度)", 1),
        ("cp949", "일시", "사용량(천kWh)", 1000),
        ("cp1251", "Дата", "Мощность (МВт)", 1000),
        ("koi8_r", "Дата", "Мощность (МВт)", 1000),
        ("cp866", "Дата", "Мощность (МВт)", 1000),
        ("cp1250", "Czas", "Zużycie (tys. kWh)", 1000),
    ],
)
def test_a_code_page_is_told_by_the_words_of_the_header(encoding, time, heading, kwh):
    content = csv({heading: LOAD}, title=time).encode(encoding)
    assert list(readings(content).kwh) == pytest.approx(LOAD * kwh)


@pytest.mark.parametrize(
    ("above", "heading", "values"),
    [
        ("", "気温(℃)", WARMTH),
        ("", "기온(°C)", WARMTH),
        ("", "Температура", WARMTH),
        ("", "Ilman lämpötila (degC)", WARMTH),
        ("", "TEMPERATURA DO AR - BULBO SECO (°C)", WARMTH),
        ("", "Temperature (℉)", WARMTH * 1.8 + 32),
        ("", "temp", WARMTH + 273.15),
        ("", "Temperature (0.1 °C)", (WARMTH * 10).round()),
        ("Unit: °F\n", "Temperature", WARMTH * 1.8 + 32),
        ("T2M     Temperature at 2 Meters (C)\n", "t2m", WARMTH),
        ("# X1 : Temperatuur (in 0.1 graden Celsius) op 1.50 m\n", "X1", (WARMTH * 10).round()),
    ],
)
def test_temperatures_in_any_notation_come_out_in_celsius(above, heading, values):
    assert list(weather(above + csv({heading: values})).air_temperature_c) == pytest.approx(list(WARMTH))


def test_tenths_are_taken_where_no_other_unit_fits_and_the_dew_point_follows():
    rows = weather(csv({"STN": 7, "T": np.arange(48) * 3 + 90, "TD": 85}))
    assert list(rows.air_temperature_c) == pytest.approx(np.arange(48) * 0.3 + 9)
    assert (set(rows.dew_point_c), set(rows.site_id)) == ({8.5}, {"7"})


def test_weather_under_numbered_hours_is_that_of_the_full_hour():
    rows = weather(written("YYYYMMDD,HH,Temperature (°C)", "{t:%Y%m%d},{h},{v}", WARMTH), timezone="UTC")
    assert list(rows.timestamp) == [hour + pd.Timedelta(hours=1) for hour in HOURS]


def test_other_variables_are_converted_from_the_unit_in_the_heading_or_the_settings():
    columns = {"Temp (°C)": WARMTH, "Pressure (mmHg)": 750, "Global radiation (J/cm2)": 36, "Wind speed": 50}
    first = weather(csv(columns), weather_units={"wind_speed_m_s": "0.1 m/s"}).iloc[0]
    assert [first.pressure_hpa, first.ghi_w_m2, first.wind_speed_m_s] == pytest.approx([999.9, 100, 5], abs=0.05)


def test_each_language_has_only_the_keys_that_english_explains_and_patterns_that_compile():
    languages = {
        file.name: tomllib.loads(file.read_text(encoding="utf-8"))
        for file in files("loadkin.ingest.vocabulary").iterdir()
        if file.name.endswith(".toml")
    }
    for name, sections in languages.items():
        for section in sections.keys() - {"units", "multipliers"}:
            assert sections[section].keys() <= languages["en.toml"][section].keys(), name
            for pattern in " ".join(sections[section].values()).split():
                assert pattern == pattern.lower() and not re.fullmatch(pattern, ""), (name, pattern)


@pytest.mark.parametrize(("header", "hour"), [("Year,DOY,Hour", "%H"), ("Year,Day,Time", "%H%M")])
@pytest.mark.parametrize("first", ["2024-02-29", "2023-12-31"])
def test_a_year_and_a_day_of_the_year_make_a_date(header, hour, first):
    hours = starts(first, 48)
    content = lines(f"{header},kWh", *(f"{time:%Y,%j,{hour}},1" for time in hours))
    assert list(readings(content, timezone="UTC").interval_start) == hours
