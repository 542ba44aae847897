"""The clock, the radiation and the issue time of weather files. All values are simulated."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from loadkin.ingest.arrival import with_issue_times
from loadkin.ingest.source import Source
from loadkin.ingest.zones import Zones
from loadkin.settings.ingest import FileSettings
from tests.ingest.files import csv, lines, pasted, refusal, starts, temperatures, weather, zipped

CHICAGO = Zones("America/Chicago")
WARMTH = temperatures(4)
LOCAL = csv({"Temperature (°C)": WARMTH}, "%Y-%m-%d %H:%M")


def nasa_power(clock):
    return lines(
        "-BEGIN HEADER-",
        "NASA/POWER Source Native Resolution Hourly Data",
        f"Dates (month/day/year): 05/13/2024 through 05/13/2024 in {clock}",
        "Location: Latitude  41.9   Longitude -87.6",
        "T2M                   Temperature at 2 Meters (C)",
        "ALLSKY_SFC_SW_DWN     All Sky Surface Shortwave Downward Irradiance (MJ/hr)",
        "-END HEADER-",
        "YEAR,MO,DY,HR,T2M,ALLSKY_SFC_SW_DWN",
        *(f"2024,5,13,{hour},12.5,1.8" for hour in range(24)),
    )


@pytest.mark.parametrize(("clock", "first"), [("UTC", "2024-05-13 00:00"), ("LST", "2024-05-13 06:00")])
def test_nasa_power_keeps_the_clock_that_it_states(clock, first):
    rows = weather(nasa_power(clock), zones=CHICAGO)
    assert list(rows.timestamp) == starts(first, 24)
    assert list(rows.ghi_w_m2) == pytest.approx([500] * 24)


def test_knmi_is_in_universal_time_and_its_radiation_is_that_of_the_hour_before():
    content = lines(
        "# HH        : tijd (HH=uur; UT)",
        "# T         : Temperatuur (in 0.1 graden Celsius)",
        "# Q         : Globale straling (in J/cm2) per uurvak",
        "# STN,YYYYMMDD,HH,    T,    Q",
        *(
            f"  {station},20240513,{hour:5},{100 + hour:5},{9 * hour:5}"
            for station in (901, 902)
            for hour in range(1, 25)
        ),
    )
    rows = weather(content, zones=Zones("Europe/Amsterdam")).query("site_id == '901'").set_index("timestamp")
    assert rows.loc["2024-05-13 12:00Z", ["air_temperature_c", "ghi_w_m2"]].tolist() == pytest.approx([11.2, 13 * 25])
    assert np.isnan(rows.ghi_w_m2.iloc[-1])


@pytest.mark.parametrize(
    ("line", "first"),
    [
        ("time : hour of the observation (UT)", "00:00"),
        ("Observations from 13 May 2024; dates in GMT", "00:00"),
        ("All times are UTC-3", "03:00"),
        ("Time zone: -4", "04:00"),
        ("Time zone: PST", "08:00"),
        ("Created: 2024-06-01 10:00 UTC", "05:00"),
        ("Times are local and not UTC", "05:00"),
        ("La date est celle de la mesure", "05:00"),
    ],
)
def test_a_zone_above_a_weather_table_beats_that_of_the_lake(line, first):
    assert weather(f"{line}\n{LOCAL}", zones=CHICAGO).timestamp.min() == pd.Timestamp(f"2024-05-13 {first}Z")


@pytest.mark.parametrize("zone", ["AMERICA/LOS_ANGELES", "America/Los Angeles", "Etc/GMT+7"])
def test_a_zone_in_a_heading_is_found_however_it_is_written(zone):
    rows = weather(LOCAL.replace("time", f"time ({zone})"), zones=CHICAGO)
    assert rows.timestamp.min() == pd.Timestamp("2024-05-13 07:00Z")


def test_a_stated_zone_that_is_not_understood_is_asked_about():
    assert "timezone" in pasted(refusal(f"Time zone: Mountain\n{LOCAL}", zones=CHICAGO))


@pytest.mark.parametrize(
    ("unit", "value"), [("kWh/m²", 0.125), ("Wh/m^2", 125), ("J m-2", 450_000), ("MJ/m2/h", 1.8), ("Wm-2", 500)]
)
def test_irradiance_is_converted_from_its_whole_unit(unit, value):
    rows = weather(csv({"Temperature (°C)": WARMTH, f"GHI ({unit})": value}, minutes=15))
    assert list(rows.ghi_w_m2) == pytest.approx([500] * 4)


@pytest.mark.parametrize("unit", ["cal/cm2", "MJ/m2/day", "mW/cm2"])
def test_irradiance_in_another_unit_is_asked_about(unit):
    content = csv({"Temperature (°C)": WARMTH, f"GHI ({unit})": 40})
    rows = weather(content, **pasted(refusal(content), otherwise=True))
    assert (list(rows.air_temperature_c), rows.ghi_w_m2.count()) == (list(WARMTH), 0)


def test_previous_runs_of_open_meteo_are_forecasts_made_days_earlier():
    columns = {
        f"temperature_2m{run} (°C)": WARMTH + days for days, run in enumerate(["", "_previous_day1", "_previous_day2"])
    }
    rows = weather(csv(columns))
    days_ahead = (rows.timestamp - rows.issued_at).dt.days.fillna(0)
    assert rows.groupby(days_ahead).air_temperature_c.first().to_dict() == {0: 8, 1: 9, 2: 10}
    assert rows.issued_at.isna().sum() == len(WARMTH)
    alone = weather(csv({"temperature_2m_previous_day1 (°C)": WARMTH}))
    assert list(alone.issued_at) == starts("2024-05-12", 4)


@pytest.mark.parametrize(
    ("name", "options", "issued"),
    [
        ("town.csv", {"issued_at": "2024-05-12T08:00+02:00"}, "06:00"),
        ("town.csv", {"issued_at": "2024-05-12 08:00", "timezone": "Europe/Berlin"}, "06:00"),
        ("town_2024-05-12T06.csv", {"issued_at": "name"}, "06:00"),
        ("town_202405120630Z.csv", {"issued_at": "name", "timezone": "Europe/Berlin"}, "06:30"),
        ("town_20240512.csv", {"issued_at": "name"}, "23:59"),
    ],
)
def test_the_issue_time_comes_from_the_setting_or_the_name(name, options, issued):
    rows = weather(csv({"Temperature (°C)": WARMTH}), name, **options)
    assert (set(rows.site_id), set(rows.issued_at)) == ({"town"}, {pd.Timestamp(f"2024-05-12 {issued}Z")})


def test_each_forecast_in_an_archive_has_the_time_in_its_own_name():
    members = {f"run_20240512{hour:02}.csv": csv({"Temperature (°C)": WARMTH + hour}) for hour in (0, 6)}
    rows = weather(zipped(members), "town.zip", issued_at="name")
    assert rows.groupby(["site_id", rows.issued_at.dt.hour]).air_temperature_c.first().to_dict() == {
        ("town", 0): 8,
        ("town", 6): 14,
    }


def test_a_forecast_is_not_issued_after_it_has_arrived():
    rows = weather(csv({"Temperature (°C)": WARMTH}), "town_20240512.csv", issued_at="name")
    arrived = with_issue_times(rows, pd.Timestamp("2024-05-12 09:20Z"), Source("", FileSettings(issued_at="name")))
    assert set(arrived.issued_at) == {pd.Timestamp("2024-05-12 09:00Z")}


def test_an_issue_time_that_cannot_be_told_is_refused():
    assert "holds no time of issue" in refusal(csv({"Temperature (°C)": WARMTH}), issued_at="name")
    with pytest.raises(ValidationError, match="no date and time"):
        FileSettings(issued_at="2024-05-12")
