"""Simulated files in the layouts of NOAA's GHCNh."""

import gzip

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files import read_with_notes, refusal, weather

STATION = "USW00000001"
VARIABLES = {
    "temperature": 31.0,  # With the dew point, as likely a frost in °F as a hot day in °C.
    "dew_point_temperature": 20.0,
    "station_level_pressure": 845.5,
    "sea_level_pressure": 1013.2,
    "wind_direction": 270,
    "wind_speed": 4.1,
    "wind_gust": 9.9,
    "precipitation": 0.0,
    "relative_humidity": 52,
    "wet_bulb_temperature": 23.5,
} | dict.fromkeys(["pres_wx_MW1", "snow_depth", "visibility", "altimeter", "pressure_3hr_change", "sky_cover_1"], "")
TIME_PARTS = ("Year", "Month", "Day", "Hour", "Minute")
TIMES = pd.date_range("2025-03-09T05:54Z", periods=4, freq="h")  # The clocks of the US go forward among these.


def reports(layout="by year", times=TIMES, **changes):
    parts = {name: times.strftime(f"%{code}") for name, code in zip(TIME_PARTS, "YmdHM", strict=True)}
    date, place = {"DATE": times.strftime("%Y-%m-%dT%H:%M:%S")}, {"LATITUDE": 39.75, "LONGITUDE": -104.87}
    columns = {
        "by year": {"STATION": STATION, "Station_name": "TOWN, AP", **date, **place},
        "by station": {"Station_ID": STATION, "Station_name": "TOWN", **parts} | {k.title(): place[k] for k in place},
        "both": {"STATION": STATION, "Station_name": "TOWN", **date, **parts, **place},
    }[layout] | {"Elevation": 1611.2}
    codes = {"Measurement_Code": "", "Quality_Code": "5", "Report_Type": "FM15", "Source_Code": "343"}
    for name, value in VARIABLES.items():
        columns |= {name: value} | {f"{name}_{kind}": code for kind, code in codes.items()}
        columns[f"{name}_Source_Station_ID"] = "ICAO-KAAA"
    return pd.DataFrame(columns | {"REM": "MET069 METAR KAAA 31/20 A2992;EQDQ01 00123"} | changes)


def psv(frame):
    return frame.to_csv(sep="|", index=False)


PACKINGS = {
    "psv": psv,
    "gzip": lambda frame: gzip.compress(psv(frame).encode()),
    "parquet": lambda frame: frame.to_parquet(),
    "parquet of text": lambda frame: frame.astype(str).to_parquet(),
}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("layout", ["by year", "by station", "both"])
def test_every_layout_is_read_in_utc_and_metric_units_whatever_the_settings_zone(layout, packing):
    contents, _ = read_with_notes(PACKINGS[packing](reports(layout)), timezone="America/Denver")
    rows = contents.weather
    assert (contents.format, contents.kinds, contents.places) == ("ghcnh", ["weather"], {STATION: (39.75, -104.87)})
    assert list(rows.timestamp) == list(TIMES) and set(rows.site_id) == {STATION}
    read = rows[["air_temperature_c", "dew_point_c", "relative_humidity_pct", "pressure_hpa", "wind_speed_m_s"]]
    assert read.to_numpy().tolist() == [[31, 20, 52, 1013.2, 4.1]] * 4


@pytest.mark.parametrize(
    ("origin", "kept", "flagged"),
    [("343", ["", *"01459AP"], "2367sSoC"), ("223", "014", "235A"), ("413", [""], "sfc"), ("345", "01", "3")],
)
def test_a_quality_code_is_read_as_its_source_means_it(origin, kept, flagged):
    codes = [*kept, *flagged]
    times = pd.date_range("2025-01-01T00:00Z", periods=len(codes), freq="h")
    content = psv(reports(times=times, temperature_Quality_Code=codes, temperature_Source_Code=origin))
    contents, notes = read_with_notes(content)
    assert list(contents.weather.air_temperature_c.notna()) == [code in list(kept) for code in codes]
    assert contents.weather.dew_point_c.notna().all()
    assert f"Left out {len(flagged)} value(s) of temperature" in notes


def test_the_climate_reference_network_marks_doubtful_wind_with_1():
    rows = weather(psv(reports(wind_speed_Quality_Code=list("0130"), wind_speed_Source_Code="345")))
    assert list(rows.wind_speed_m_s.notna()) == [True, False, False, True]


def test_the_two_pressures_are_never_mixed():
    rows = weather(psv(reports(sea_level_pressure=[1013, None, None, 1014])))
    np.testing.assert_equal(rows.pressure_hpa.to_numpy(), [1013, np.nan, np.nan, 1014])
    assert set(weather(psv(reports(sea_level_pressure=None))).pressure_hpa) == {845.5}


def test_joined_files_give_each_station_its_own_rows():
    names = [f"USW0000000{number}" for number in range(5)]
    rows = weather("".join(psv(reports(STATION=name, temperature=-1.5 * n)) for n, name in enumerate(names)))
    assert rows.groupby("site_id").air_temperature_c.sum().to_dict() == {name: -6.0 * n for n, name in enumerate(names)}


def test_load_that_was_joined_to_the_reports_is_not_lost():
    frame = reports(times=TIMES.floor("h"), kwh=[1.5, 2.5, 2.0, 1.0])
    contents, _ = read_with_notes(psv(frame), timezone="UTC", temperature_unit="C", value_columns=["kwh"])
    assert contents.readings.kwh.sum() == 7


def test_the_settings_may_name_the_site():
    assert set(weather(psv(reports()), site_id="north").site_id) == {"north"}


@pytest.mark.parametrize("changes", [{"temperature": None}, {"temperature_Quality_Code": "3"}])
def test_a_station_with_no_valid_temperature_is_refused(changes):
    assert "Download another station" in refusal(psv(reports(**changes)))
