"""Against a server on loopback that answers as Open-Meteo's documentation says."""

import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd
import pytest

from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.schemas.source import FILES, METERS, WEATHER_READINGS
from loadkin.settings import parse_settings
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.dataset import read_dataset
from loadkin.stages.ingest.inbox import waiting_files
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.weather import service
from loadkin.stages.weather.open_meteo import fetch_weather
from loadkin.times import DAY, HOUR

pytestmark = pytest.mark.slow

NOW = pd.Timestamp("2025-03-20 10:20", tz="UTC")
FIRST = pd.Timestamp("2025-03-01", tz="UTC")
LONDON = "open-meteo 51.5 -0.1"
REGISTER = "meter_id,latitude,longitude\na,51.51,-0.12\nb,51.53,-0.09\n"


class OpenMeteo(BaseHTTPRequestHandler):
    """The temperature is the day of the month, and the radiation the hour of its stamp."""

    def do_GET(self):
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        self.server.asked.append((address.path, query))
        planned = self.server.faults.get(address.path)
        fault = planned.pop(0) if planned else None
        if fault == "silence":
            self.server.released.wait(10)
            return
        times = pd.date_range(query["start_date"], query["end_date"] + " 23:00", freq="h", tz="UTC")
        hourly = dict.fromkeys(query["hourly"].split(","), [5.0] * len(times)) | {
            "time": [int(time.timestamp()) for time in times],
            "temperature_2m": [time.day if time < self.server.known_until else None for time in times],
            "shortwave_radiation": times.hour.tolist(),
        }
        refusal = {"error": True, "reason": f"Refused {query.get('apikey', '')}"}
        body = "<html>" if fault == "page" else json.dumps(refusal if fault else {"hourly": hourly})
        self.send_response(fault if isinstance(fault, int) else 200)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(service, "_RETRY", service._RETRY.new(backoff_factor=0))
    monkeypatch.delenv(service.KEY_VARIABLE, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), OpenMeteo) as server:
        server.asked, server.faults, server.released = [], {}, threading.Event()
        server.known_until = NOW + 16 * DAY
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def make_run(tmp_path, server):
    def make(register=REGISTER, more="fetch = true"):
        lake = Lake.open(tmp_path, create=True)
        times = pd.date_range(FIRST, NOW - HOUR, freq="h")
        readings = pd.concat(pd.DataFrame({"meter_id": name, "timestamp": times, "kwh": times.hour}) for name in "ab")
        readings.to_csv(tmp_path / "inbox/readings.csv", index=False)
        if register:
            (tmp_path / "inbox/meters.csv").write_text(register)
        address = f"http://127.0.0.1:{server.server_port}"
        toml = f'[weather]\nforecast_url = "{address}/forecast"\nhistory_url = "{address}/archive"\n{more}'
        return Run(lake, parse_settings(toml.encode()), now=NOW)

    return make


def ingest(run, later=0 * HOUR):
    """Ingests and fetches as the asset does, and returns the weather that the lake then holds."""
    run = replace(run, now=run.now + later)
    ingest_inbox(run)
    if fetch_weather(run):
        ingest_inbox(run)
    return run.lake.read(WEATHER_READINGS)


def observed_hours(weather):
    return sorted(weather.timestamp[weather.issued_at.isna()])


def every_hour(start, end):
    return list(pd.date_range(start, end.floor("h"), freq="h", inclusive="left"))


def test_nothing_is_asked_unless_the_user_opts_in(make_run, server):
    assert ingest(make_run(more="")).empty
    assert server.asked == []


def test_neighbours_share_two_requests_and_the_same_run_forecasts_with_them(make_run, server):
    run = make_run()
    weather = ingest(run)
    assert [(path, q["latitude"], q["longitude"], q["start_date"], q["end_date"]) for path, q in server.asked] == [
        ("/forecast", "51.5", "-0.1", "2025-03-14", "2025-03-23"),
        ("/archive", "51.5", "-0.1", "2025-03-01", "2025-03-14"),
    ]
    assert observed_hours(weather) == every_hour(FIRST, NOW)
    assert (weather.ghi_w_m2 == (weather.timestamp + HOUR).dt.hour).all()
    assert set(run.lake.read(FILES).status) == {"read"}
    assert waiting_files(run.lake, run.settings) == []  # So the sensor has nothing to start a run for.
    clean_load(run)
    clean_weather(run)
    portfolio = read_dataset(run).history(30).at(run.issue_time, 48)
    assert portfolio.series.site_id.tolist() == [LONDON, LONDON]
    assert portfolio.weather_sources[0] == "forecast"
    assert portfolio.weather["air_temperature_c"][0].tolist() == portfolio.times.day.tolist()


def test_what_the_lake_has_is_not_fetched_again_and_every_forecast_is_kept(make_run, server):
    run = make_run()
    ingest(run)
    ingest(run, later=5 * HOUR)
    assert len(server.asked) == 2
    weather = ingest(run, later=DAY)
    assert [(path, query["start_date"]) for path, query in server.asked[2:]] == [("/forecast", "2025-03-20")]
    assert observed_hours(weather) == every_hour(FIRST, NOW + DAY)
    assert sorted(set(weather.issued_at.dropna())) == [NOW.floor("h"), NOW.floor("h") + DAY]


def test_a_past_issue_time_asks_only_the_archive_and_again_for_hours_that_it_lacked(make_run, server):
    run = replace(make_run(), request=Request(as_of=FIRST + 5 * DAY))
    server.known_until = FIRST + 4 * DAY
    ingest(run)
    server.known_until = NOW
    assert observed_hours(ingest(run)) == every_hour(FIRST, FIRST + 7 * DAY)
    assert [(path, query["start_date"]) for path, query in server.asked] == [
        ("/archive", "2025-03-01"),
        ("/archive", "2025-03-05"),
    ]


def test_coordinates_in_the_settings_serve_a_lake_with_no_register(make_run):
    run = make_run(register=None, more="fetch = true\nlatitude = -33.87\nlongitude = 151.21")
    ingest(run)
    assert set(run.lake.read(METERS).site_id) == {"open-meteo -33.9 151.2"}


def test_a_site_with_the_users_own_weather_gets_only_forecasts_and_a_far_meter_its_own_place(make_run, tmp_path):
    run = make_run("meter_id,site_id,latitude,longitude\na,roof,51.51,-0.12\nb,,55.95,-3.19\n")
    users_weather = pd.DataFrame({"site_id": "roof", "timestamp": every_hour(FIRST, NOW), "air_temperature_c": -1.5})
    users_weather.to_csv(tmp_path / "inbox/roof.csv", index=False)
    roof = ingest(run).query("site_id == 'roof'")
    assert run.lake.read(METERS).site_id.tolist() == ["roof", "open-meteo 56.0 -3.2"]
    assert set(roof.air_temperature_c[roof.issued_at.isna()]) == {-1.5}
    assert roof.issued_at.notna().sum() == 72


def test_a_server_that_stumbles_is_tried_again(make_run, server):
    server.faults["/forecast"] = [503, 500]
    assert ingest(make_run()).issued_at.notna().any()


@pytest.mark.parametrize(
    ("faults", "said"),
    [([503] * 3, "503"), (["silence"] * 3, "in time"), ([429], "429: Refused ***"), (["page"], "not Open-Meteo's")],
)
def test_a_failure_is_a_warning_without_the_key_and_the_next_run_fills_the_hole(
    make_run, server, caplog, monkeypatch, faults, said
):
    monkeypatch.setenv(service.KEY_VARIABLE, "sesame")
    run = make_run(more="fetch = true" + "\ntimeout_seconds = 0.1" * ("silence" in faults))
    server.faults["/archive"] = list(faults)
    ingest(run)
    assert [query["apikey"] for path, query in server.asked if path == "/archive"] == ["sesame"] * len(faults)
    assert said in caplog.text
    assert "sesame" not in caplog.text
    assert observed_hours(ingest(make_run())) == every_hour(FIRST, NOW)


def test_a_run_stops_at_its_allowance_of_calls_and_the_next_goes_on(make_run, server):
    run = make_run(more="fetch = true\ncalls_per_run = 1")
    ingest(run)
    assert [path for path, _ in server.asked] == ["/forecast"]
    assert observed_hours(ingest(run)) == every_hour(FIRST, NOW)


def test_a_small_budget_is_shared_out_in_turn_and_one_sites_error_skips_no_other(make_run, server):
    run = make_run("meter_id,latitude,longitude\na,51.5,0\nb,53.5,0\n", "fetch = true\ncalls_per_run = 1")
    for day in range(4):
        ingest(run, later=day * DAY)
    turns = [(path, latitude) for path in ("/forecast", "/archive") for latitude in ("51.5", "53.5")]
    assert [(path, query["latitude"]) for path, query in server.asked] == turns
    server.faults["/forecast"] = [400]
    weather = ingest(replace(run, settings=make_run(None).settings), later=4 * DAY)
    assert set(weather.site_id[weather.issued_at == NOW.floor("h") + 4 * DAY]) == {"open-meteo 53.5 0.0"}


def test_long_spans_count_as_many_calls_and_are_paced(make_run, monkeypatch):
    waits, settings = [], make_run().settings.weather
    monkeypatch.setattr(service.time, "sleep", waits.append)
    monkeypatch.setattr(service, "_CALLS_A_MINUTE", 5)
    client = service.Service(settings)
    for _ in range(3):
        client.hours(str(settings.history_url), 0, 0, FIRST, FIRST + 55 * DAY)
    assert (client.calls, waits) == (6, [60])


@pytest.mark.parametrize(("days", "calls"), [(1, 1), (14, 1), (28, 1), (42, 1.5)])
def test_five_variables_count_as_half_a_call_for_each_two_weeks_and_a_request_as_at_least_one(make_run, days, calls):
    settings = make_run().settings.weather
    client = service.Service(settings)
    client.hours(str(settings.history_url), 0, 0, FIRST, FIRST + (days - 1) * DAY)
    assert client.calls == calls


def test_a_latitude_without_a_longitude_is_refused():
    with pytest.raises(SettingsError, match="go together"):
        parse_settings(b"[weather]\nlatitude = 51.5")
