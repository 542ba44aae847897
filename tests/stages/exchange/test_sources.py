"""SQL sources, against SQLite and a PostgreSQL that asks for a password."""

from urllib.parse import quote

import pandas as pd
import pytest

from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage
from loadkin.run import Run
from loadkin.schemas.bills import BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.exchange import SOURCES
from loadkin.schemas.source import FILES, METER_READINGS, METERS, WEATHER_READINGS
from loadkin.settings import Settings, parse_settings
from loadkin.stages.exchange import queries
from loadkin.stages.exchange.secrets import without_secrets
from loadkin.stages.exchange.sources import failed_sources, fetch_sources
from loadkin.stages.ingest.merged import StoredReadings
from loadkin.stages.ingest.stage import ingest_inbox
from tests.postgres import PASSWORD
from tests.stages.exchange.killing import killed_at

pytestmark = pytest.mark.slow

QUERY = "select meter_id, timestamp, kwh, loaded_at from readings where meter_id not like 'x:%' -- Real ones."
READINGS = {"name": "readings", "url_env": "DB_URL", "query": QUERY, "cursor": "loaded_at"}


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path / "lake", create=True)


def load(database, values, loaded_hour, first="2024-05-01", minutes=60, meter="a"):
    database.execute(
        "create table if not exists readings (meter_id text, timestamp timestamp, kwh numeric, loaded_at timestamptz)"
    )
    times = pd.date_range(first, periods=len(values), freq=f"{minutes}min")
    loaded_at = f"2024-06-01 {loaded_hour:02d}:00:00"
    rows = [{"m": meter, "t": str(time), "k": kwh, "l": loaded_at} for time, kwh in zip(times, values, strict=True)]
    database.execute("insert into readings values (:m, :t, :k, :l)", *rows)


def fetch(lake, *sources, **settings):
    """Fetches and ingests, and gives the number of rows that each source stored."""
    run = Run(lake, Settings.model_validate({"timezone": "UTC", "sources": sources or [READINGS], **settings}))
    fetch_sources(run)
    ingest_inbox(run)
    return lake.read(SOURCES).rows.tolist()


def kwh(lake):
    return StoredReadings.of(lake).merged("2024-05").to_pandas().kwh.tolist()


@pytest.mark.parametrize("compared", [100, 2], ids=["compared", "counted"])
def test_only_new_rows_are_fetched_and_none_that_share_the_last_cursor_is_lost(database, lake, monkeypatch, compared):
    monkeypatch.setattr(queries, "CHUNK_ROWS", 2)
    monkeypatch.setattr(queries, "MAX_COMPARED_ROWS", compared)
    load(database, [1.5, 2, 3], loaded_hour=1)
    assert (fetch(lake), fetch(lake)) == ([3], [0])
    assert len(lake.storage.files("inbox")) == 2
    load(database, [4], loaded_hour=1, first="2024-05-01 03:00")
    fetch(lake)
    assert kwh(lake) == [1.5, 2, 3, 4]
    load(database, [5], loaded_hour=2, first="2024-05-01 04:00")
    assert (fetch(lake), fetch(lake), kwh(lake)) == ([1], [0], [1.5, 2, 3, 4, 5])
    assert failed_sources(lake) == {}


def test_a_late_correction_replaces_just_its_own_quarter_hour_even_when_it_is_undone(database, lake):
    load(database, [1] * 8, loaded_hour=1, minutes=15)
    fetch(lake)
    for hour, value in enumerate([9, 7, 9], 2):
        load(database, [value, value], loaded_hour=hour, minutes=60)
        fetch(lake)
        assert kwh(lake) == [value, 1, 1, 1, value, 1, 1, 1]
    database.execute("update readings set kwh = 3 where kwh = 9")  # In place, under the same value of the cursor.
    load(database, [2], loaded_hour=4, first="2024-05-01 02:00")
    fetch(lake)
    assert kwh(lake) == [3, 1, 1, 1, 3, 1, 1, 1, 2]
    assert set(lake.read(METER_READINGS).interval_minutes) == {15}


def test_a_value_or_a_query_that_is_changed_back_brings_back_its_readings(sqlite, lake):
    load(sqlite, [1, 2], loaded_hour=1)
    for value in (1, 5, 1, 5):
        sqlite.execute(f"update readings set kwh = {value} where kwh <> 2")
        fetch(lake)
        assert kwh(lake) == [value, 2]
    fetch(lake, READINGS | {"query": QUERY.replace("kwh", "kwh * 10 as kwh")})
    assert kwh(lake) == [50, 20]
    fetch(lake)
    assert kwh(lake) == [5, 2]


@pytest.mark.parametrize("path", ["inbox/", "manifests/sources"], ids=["before storing", "before recording"])
def test_a_kill_loses_no_row(database, lake, path):
    load(database, [1, 2], loaded_hour=1)
    fetch(lake)
    load(database, [3, 4], loaded_hour=2, first="2024-05-01 02:00")
    killed_at(Storage, "write", lambda: fetch(lake), when=lambda _, written, __: written.startswith(path))
    assert (fetch(lake), kwh(lake), lake.manifest(METER_READINGS).rows) == ([2], [1, 2, 3, 4], 4)


@pytest.mark.parametrize("cursor", ["timestamp", "ROW_ID"])
def test_the_cursor_may_be_the_time_itself_or_a_row_number(sqlite, lake, cursor):
    source = READINGS | {"query": "select meter_id, timestamp, kwh from readings", "cursor": cursor}
    source["query"] = source["query"].replace("kwh", "kwh, rowid as row_id") if cursor == "ROW_ID" else source["query"]
    load(sqlite, [1, 2], loaded_hour=1)
    fetch(lake, source)
    load(sqlite, [3], loaded_hour=1, first="2024-05-01 02:00")
    assert (fetch(lake, source), kwh(lake)) == ([1], [1, 2, 3])


def test_rows_with_a_cursor_in_the_future_are_stored_once_and_hide_no_later_row(database, lake):
    load(database, [1, 2, 3], loaded_hour=1, minutes=15)
    database.execute("update readings set loaded_at = '2099-01-01 00:00:00' where kwh = 2")
    database.execute("update readings set loaded_at = '9999-01-01 00:00:00' where kwh = 3")
    assert (fetch(lake), fetch(lake), kwh(lake)) == ([3], [0], [1, 2, 3])
    load(database, [4, 5], loaded_hour=2, first="2024-05-01 00:45", minutes=15)
    assert (fetch(lake), kwh(lake)) == ([2], [1, 2, 3, 4, 5])
    database.execute("update readings set kwh = 6 where kwh = 3")
    assert (fetch(lake), kwh(lake)) == ([2], [1, 2, 6, 4, 5])
    assert lake.read(SOURCES).cursor[0].startswith("2024-06-01")


def test_a_cursor_that_an_earlier_release_left_in_the_future_is_dropped_and_the_hidden_rows_come(sqlite, lake):
    load(sqlite, [1, 2], loaded_hour=1)
    fetch(lake)
    metadata = lake.manifest(SOURCES).metadata
    metadata["sources"]["readings"]["position"] = {"value": "2099-01-01", "kind": "str", "rows": 1, "checksum": 1}
    lake.write(SOURCES, lake.read(SOURCES), metadata=metadata)
    load(sqlite, [3], loaded_hour=2, first="2024-05-01 02:00")
    assert (fetch(lake), fetch(lake), kwh(lake)) == ([3], [0], [1, 2, 3])


def test_a_row_number_far_above_the_rest_hides_no_later_row(database, lake):
    query = "select meter_id, timestamp, kwh, case when kwh = 2 then 999999999 else kwh end as row_id from readings"
    source = READINGS | {"query": query, "cursor": "row_id"}
    load(database, [1, 2, 3], loaded_hour=1)
    assert (fetch(lake, source), fetch(lake, source)) == ([3], [0])
    for hour in (3, 4):
        load(database, [hour + 1], loaded_hour=1, first=f"2024-05-01 {hour}:00")
        fetch(lake, source)
    assert (fetch(lake, source), kwh(lake)) == ([0], [1, 2, 3, 4, 5])


def test_running_totals_are_refused_in_increments_and_not_taken_for_load(sqlite, lake):
    source = READINGS | {"query": "select meter_id, timestamp, kwh as energy_kwh, loaded_at from readings"}
    load(sqlite, [50_000 + hour * 2 + hour % 2 for hour in range(48)], loaded_hour=1)
    fetch(lake, source)
    load(sqlite, [50_100], loaded_hour=2, first="2024-05-03")
    fetch(lake, source)
    assert max(kwh(lake)) == 3
    assert "running totals" in lake.read(FILES).reason.iloc[-1]


def test_every_kind_of_table_goes_the_way_of_a_file(database, lake):
    load(database, [1, 2], loaded_hour=1)
    database.execute("create table events (start date, finish date, event text)")
    database.execute("insert into events values ('2024-12-24', '2024-12-26', 'closed')")
    asked = {
        "weather": (
            "select 'roof' as site_id, timestamp, 12.5 as air_temperature_c, loaded_at from readings",
            "loaded_at",
        ),
        "register": ("select distinct meter_id, 'roof' as site_id, 'GB' as country from readings", None),
        "calendar": ('select start, finish as "end", event from events', None),
    }
    sources = [READINGS, *(READINGS | {"name": name, "query": q, "cursor": c} for name, (q, c) in asked.items())]
    assert (fetch(lake, *sources), fetch(lake, *sources)) == ([2, 2, 1, 1], [0] * 4)
    assert lake.read(WEATHER_READINGS).air_temperature_c.tolist() == [12.5, 12.5]
    assert lake.read(METERS)[["site_id", "country"]].to_numpy().tolist() == [["roof", "GB"]]
    database.execute("update events set event = 'open day'")
    fetch(lake, *sources)
    assert lake.read(CALENDAR).event.tolist() == ["open day"]


def test_covariates_come_from_a_source_as_from_a_file(sqlite, lake):
    load(sqlite, [40.5, 41.5], loaded_hour=1)
    prices = READINGS | {"name": "prices", "query": "select timestamp, kwh as price, loaded_at from readings"}
    fetch(lake, prices, forecast={"covariates": ["price"]})
    load(sqlite, [42.5], loaded_hour=2, first="2024-05-01 02:00")
    fetch(lake, prices, forecast={"covariates": ["price"]})
    assert lake.read(COVARIATES).value.tolist() == [40.5, 41.5, 42.5]


def test_bills_come_from_a_source_as_from_a_file(sqlite, lake):
    sqlite.execute('create table bills (meter_id text, start date, "end" date, kwh numeric, loaded_at timestamp)')
    for month, last_day in ((3, 31), (4, 30)):
        first, last = f"2024-0{month}-01", f"2024-0{month}-{last_day}"
        sqlite.execute(f"insert into bills values ('shop', '{first}', '{last}', {month}00, '{last} 23:00:00')")
        fetch(lake, READINGS | {"name": "bills", "query": "select * from bills"})
    assert lake.read(BILLS).kwh.tolist() == [300, 400]


def test_a_slow_or_faulty_source_fails_alone_and_recovers(postgres, lake):
    load(postgres, [1, 2], loaded_hour=1)
    slow = READINGS | {"name": "slow", "query": "select pg_sleep(600)", "cursor": None, "timeout_seconds": 0.5}
    mistyped = READINGS | {"name": "mistyped", "cursor": "loaded"}
    assert fetch(lake, slow, mistyped, READINGS) == [0, 0, 2]
    assert "within 0.5 s" in failed_sources(lake)["slow"]
    assert 'Did you mean "loaded_at"' in failed_sources(lake)["mistyped"]
    fetch(lake, mistyped | {"cursor": "loaded_at"})
    assert failed_sources(lake) == {}


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("postgresql+psycopg://dagster:wrong{quoted}@127.0.0.1:{port}/postgres", "authentication failed"),
        ("postgresql+psycopg://dagster:{quoted}@127.0.0.1:{port}/{quoted}", "SQLAlchemy address"),
        ("postgresql+psycopg://dagster@127.0.0.1:{port}/postgres?password={quoted}&sslmode={quoted}", "***"),
        ("postgresql+psycopg://dagster:{quoted}@127.0.0.1:{silent}/postgres", "did not finish"),
        ("postgresql+psycopg://dagster:{plain}@127.0.0.1:{port}/postgres", "%40"),
        ("nonesuch://dagster:{quoted}@127.0.0.1:{port}/postgres", "driver"),
        ("password={plain}", "SQLAlchemy address"),
        ("sqlite:///{folder}/absent.db", "no SQLite file"),
        ("", "is not set"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(
    lake, postgres_port, silent_port, tmp_path, monkeypatch, caplog, address, said
):
    values = {"quoted": quote(PASSWORD, safe=""), "plain": PASSWORD, "port": postgres_port, "silent": silent_port}
    monkeypatch.setenv("DB_URL", address.format(folder=tmp_path, **values))
    fetch(lake, READINGS | {"timeout_seconds": 0.3 if "silent" in address else 60})
    shown = caplog.text + lake.read(SOURCES).error.iloc[0] + (tmp_path / "lake/manifests/sources.json").read_text()
    assert said in shown
    assert "s3cr" not in shown and "Pa ss" not in shown


def test_a_database_in_the_inbox_is_told_to_become_a_source(sqlite, lake, tmp_path):
    load(sqlite, [1, 2], loaded_hour=1)
    lake.storage.write("inbox/meters.db", (tmp_path / "warehouse.db").read_bytes())
    ingest_inbox(Run(lake, Settings()))
    assert "[[sources]]" in lake.read(FILES).reason.iloc[0]


def test_an_odbc_password_is_hidden():
    address = "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3D%7Bse%3Bcret%7D%3B"
    assert without_secrets("bad se;cret for me", address) == "bad *** for me"


def test_an_address_in_place_of_a_variable_is_refused_and_not_repeated():
    with pytest.raises(SettingsError, match="environment variable") as refusal:
        parse_settings(b'[[sources]]\nname = "a"\nquery = "q"\nurl_env = "postgresql://me:sesame@db/x"')
    assert "sesame" not in str(refusal.value)
