import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.api.frames import Frames
from loadkin.api.sources import Sources
from loadkin.settings import Settings
from tests.ingest.files import csv, lines, starts, zipped
from tests.operations.lakes import latest, succeed

pytestmark = pytest.mark.slow

DOWNLOAD = lines("Date,Usage (kW)", "03/04/2025 00:00,2", "03/04/2025 00:30,4", "03/04/2025 00:30,6")


@pytest.fixture
def written(tmp_path):
    def write(content, name="usage.csv"):
        path = tmp_path / "inbox" / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def test_a_download_becomes_the_plain_columns_with_a_row_an_interval(written):
    readings = loadkin.read(written(DOWNLOAD), timezone="Europe/London", date_order="dmy")
    assert readings.to_dict("list") == {
        "meter_id": ["usage"] * 2,
        "carrier": ["electricity"] * 2,
        "timestamp": starts("2025-04-02 23:00", 2, 30),
        "interval_minutes": [30, 30],
        "kwh": [1, 3],
    }
    assert any('called "usage"' in sentence for sentence in readings.attrs["assumptions"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "UTC"}, "usage.csv: .*\nSettle it by passing date_order='.my?' "),
        ({"date_order": "dmy"}, "Settle it by passing timezone="),
        ({"dateorder": "dmy"}, 'Did you mean "date_order"'),
        ({"date_order": "dym"}, "^date_order: "),
        ({"timezone": "UTC", "date_order": "dmy", "kind": "weather"}, "^kind: .*Use 'meter'"),
    ],
)
def test_what_is_left_open_is_asked_as_a_keyword(written, options, message):
    with pytest.raises(loadkin.LoadkinError, match=message) as caught:
        loadkin.read(written(DOWNLOAD), **options)
    assert "loadkin.toml" not in str(caught.value)


def test_a_missing_file_is_a_plain_error(tmp_path):
    with pytest.raises(loadkin.LoadkinError, match=r"nothing\.csv: it cannot be opened"):
        loadkin.read(tmp_path / "nothing.csv")


def test_load_is_import_less_export_and_unknown_where_import_is(written):
    rows = zip(starts("2025-06-01", 4), ("3,1", "0,2", ",2", "1,"), strict=True)
    readings = loadkin.read(written(lines("time,Import kWh,Export kWh", *(f"{time},{both}" for time, both in rows))))
    assert dict(zip(readings.timestamp.dt.hour, readings.kwh, strict=True)) == {0: 2, 1: -2, 3: 1}


def test_export_in_other_intervals_than_import_is_netted_by_the_hour(written):
    imports = lines("meter_id,time,Import kWh", *(f"a,{time},5" for time in starts("2025-06-01", 3)))
    exports = lines("meter_id,time,Export kWh", *(f"a,{time},1" for time in starts("2025-06-01", 6, 15)))
    readings = loadkin.read(written(zipped({"in.csv": imports, "out.csv": exports}), "both.zip"))
    assert readings[["interval_minutes", "kwh"]].to_numpy().tolist() == [[60, 1], [60, 3], [60, 5]]


def test_of_a_file_with_both_it_gives_the_load_and_says_how_to_get_the_weather(written, caplog):
    times = starts("2025-06-01", 3)
    load = lines("meter_id,timestamp,kwh", *(f"a,{time},5" for time in times))
    weather = lines("site_id,timestamp,air_temperature_c,latitude,longitude", *(f"s,{time},9,51,0" for time in times))
    path = written(zipped({"load.csv": load, "weather.csv": weather}), "both.zip")
    assert list(loadkin.read(path).kwh) == [5] * 3 and 'kind="weather"' in caplog.text
    assert loadkin.read(path, kind="weather").iloc[0].to_dict() == {
        "site_id": "s",
        "timestamp": times[0],
        "air_temperature_c": 9,
        "latitude": 51,
        "longitude": 0,
    }


def test_a_register_keeps_its_labels(written):
    register = loadkin.read(written("meter_id,timezone,floor\n007,Europe/London,2\n", "meters.csv"))
    assert register.to_dict("records") == [{"meter_id": "007", "timezone": "Europe/London", "floor": "2"}]


def test_a_running_total_is_forecast_as_in_a_lake_with_no_sight_of_the_reading_that_ends_a_gap(written, tmp_path):
    times = pd.date_range("2025-01-01", periods=10 * 24, freq="h")
    totals = pd.Series(5000 + np.cumsum(1 + times.hour / 10 + 50 * (times == "2025-01-09 10:00")), times)
    path = written(totals.drop(times[8 * 24 - 12 : 8 * 24 + 12]).to_csv(index_label="time", header=["Register kWh"]))
    (tmp_path / "loadkin.toml").write_text('[[files]]\ntimezone = "Asia/Tokyo"\n')
    succeed("run", "--lake", tmp_path, "--as-of", "2025-01-09T00:00+09:00", "--method", "profile")
    readings = loadkin.read(path, timezone="Asia/Tokyo")
    forecast = loadkin.forecast(readings, as_of="2025-01-09", method="profile")
    pd.testing.assert_frame_equal(forecast, latest(tmp_path), check_exact=True)
    assert not loadkin.forecast(readings.drop(columns="known_at"), as_of="2025-01-09", method="profile").equals(
        forecast
    )


def test_the_settings_for_an_unknown_table_are_keywords_too(written):
    rows = [
        f"{time:%d-%m-%Y_%H%M},{kind},2,{warmth}"
        for time, warmth in zip(starts("2024-05-13", 3), (50, 60, 70), strict=True)
        for kind in "ab"
    ]
    path = written(lines("when,kind,px,tx", *rows))
    options = {
        "timezone": "UTC",
        "time_format": "%d-%m-%Y_%H%M",
        "keep_rows": {"kind": "a"},
        "value_columns": ["px"],
        "unit": "kWh",
        "scale": 40,
        "weather_columns": {"air_temperature_c": "tx"},
        "weather_units": {"air_temperature_c": "0.1 C"},
    }
    assert list(loadkin.read(path, **options).kwh) == [80] * 3
    assert list(loadkin.read(path, kind="weather", **options).air_temperature_c) == [5, 6, 7]


def test_a_question_with_two_cases_gives_the_keywords_of_both(written):
    path = written(csv({"xyz": [3, 1, 2]}))
    with pytest.raises(
        loadkin.LoadkinError, match=r"unit='kWh'(.|\n)*pass weather_columns=\{'air_temperature_c': 'xyz'\}"
    ):
        loadkin.read(path)


def test_each_meter_is_forecast_with_the_weather_that_stood_beside_its_load(written):
    rows = [f"{meter},{time},1,{warmth}" for time in starts("2024-05-13", 3) for meter, warmth in (("a", 5), ("b", 9))]
    path = written(lines("meter_id,timestamp,kwh,air_temperature_c", *rows))
    frames = loadkin.read(path), loadkin.read(path, kind="weather")
    sources = Sources.of(Frames(*frames), Settings(timezone="UTC"), pd.Timestamp("2024-06-01", tz="UTC"))
    warmth = sources.weather_of("2024-05").groupby("site_id").air_temperature_c.mean()
    assert sources.meters.set_index("meter_id").site_id.map(warmth).to_dict() == {"a": 5, "b": 9}
