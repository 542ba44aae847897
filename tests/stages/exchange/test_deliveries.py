"""Deliveries from a small lake to files, to SQLite and PostgreSQL, and to a webhook on loopback."""

import json
import shutil
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
import sqlalchemy as sa

import loadkin
from loadkin.errors import SettingsError
from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.schemas.exchange import DELIVERIES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.totals import GROUP_FORECASTS
from loadkin.settings import Settings
from loadkin.stages.exchange import deliveries
from loadkin.stages.exchange.deliveries import deliver_forecasts, failed_deliveries
from loadkin.stages.trial_runs import unpublished
from pipeline.execution import execute_job
from pipeline.jobs import STEPS, job_of
from tests.format_v2.make_lake import LAKE, LAST_DAY
from tests.operations import lakes
from tests.operations.lakes import at, latest
from tests.postgres import PASSWORD
from tests.stages.exchange.killing import killed_at

pytestmark = pytest.mark.slow

TABLE = {"export": {"day": "tomorrow", "unit": "MWh"}, "url_env": "DB_URL", "table": "nominations"}
TOMORROW = at(LAST_DAY + 1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(deliveries, "RETRY_WAITS_SECONDS", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return shutil.copytree(LAKE, tmp_path / "lake")


@pytest.fixture
def hook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.messages.append(message | {"key": self.headers["Idempotency-Key"]})
            if (status := server.statuses.pop(0) if server.statuses else 204) == "hang":
                server.released.wait(60)
                return
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.messages, server.statuses, server.released = [], [], threading.Event()
        server.address = f"http://me:sesame@127.0.0.1:{server.server_port}/sesame"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def deliver(folder, *wanted, lake=None, **request):
    lake = lake or Lake.open(folder)
    deliver_forecasts(Run(lake, Settings.model_validate({"deliveries": wanted}), Request(**request)))
    return lake.read(DELIVERIES)


def double_the_forecast(folder):
    lake = Lake.open(folder)
    manifest, key = lake.manifest(FORECASTS), lake.manifest(FORECASTS).metadata["latest"]
    rows = lake.read(FORECASTS, [key])
    part = lake.stage(FORECASTS, rows.assign(mean=2 * rows["mean"]))
    lake.commit(FORECASTS, manifest.parts | {key: part}, metadata=manifest.metadata)


def tomorrow_mwh(folder):
    rows = latest(folder)
    return rows["mean"][rows.interval_start >= TOMORROW].sum() / 1000


def stored(database):
    return database.execute("select count(*), sum(mean) from nominations")[0]


def test_a_file_is_the_export_and_is_written_once(folder, tmp_path):
    wanted = {"export": {"day": "tomorrow", "group_by": "all", "unit": "MWh"}, "path": "out/nomination-{date}.csv"}
    deliver(folder, wanted, {"path": f"{tmp_path}/{{issued_at}}.parquet"})
    options = ["--day", "tomorrow", "--group-by", "all", "--unit", "MWh"]
    lakes.succeed("export", "--lake", folder, *options, "--out", tmp_path / "by hand.csv")
    path = folder / f"out/nomination-{TOMORROW.date()}.csv"
    assert path.read_bytes() == (tmp_path / "by hand.csv").read_bytes()
    assert len(pd.read_parquet(tmp_path / f"{at(LAST_DAY):%Y-%m-%d}T0000Z.parquet")) == len(latest(folder))
    path.unlink()  # As a system does that collects the file.
    record = deliver(folder, wanted)
    assert not path.exists()
    assert record.iloc[0][["destination", "status", "rows"]].tolist() == [str(path), "delivered", 24]


def test_a_new_forecast_replaces_its_day_in_a_table_and_no_other(database, folder):
    deliver(folder, TABLE)
    assert stored(database) == (6 * 24, pytest.approx(tomorrow_mwh(folder)))
    database.execute("insert into nominations (meter_id, interval_start, mean) values ('m1', '2020-01-01 00:00:00', 5)")
    assert len(deliver(folder, TABLE)) == 1
    double_the_forecast(folder)
    assert len(deliver(folder, TABLE)) == 2
    assert stored(database) == (6 * 24 + 1, pytest.approx(2 * tomorrow_mwh(folder) + 5))


def test_a_users_table_gets_its_columns_in_utc_and_keeps_its_rows_if_the_new_are_refused(database, folder):
    deliver(folder, TABLE | {"table": "probe"})
    ((largest,),) = database.execute("select max(mean) from probe")
    columns = f"meter_id text, interval_start timestamp, mean float check (mean < {1.5 * largest})"
    database.execute(f"create table nominations ({columns})")
    deliver(folder, TABLE)
    assert pd.Timestamp(database.execute("select min(interval_start) from nominations")[0][0], tz="UTC") == TOMORROW
    double_the_forecast(folder)
    assert deliver(folder, TABLE).iloc[-1][["status", "attempts"]].tolist() == ["failed", 3]
    assert stored(database) == (6 * 24, pytest.approx(tomorrow_mwh(folder)))


def test_totals_leave_other_groups_in_a_table_that_does_not_say_what_they_are_grouped_by(sqlite, folder):
    sqlite.execute('create table nominations ("group" text, interval_start timestamp, mean float)')
    sqlite.execute(f"insert into nominations values ('night tariff', '{TOMORROW:%Y-%m-%d} 05:00:00', 5)")
    deliver(folder, TABLE | {"export": {"day": "tomorrow", "group_by": "all"}})
    assert stored(sqlite)[0] == 24 + 1


def test_a_table_must_tell_the_carriers_of_a_meter_apart(sqlite, folder):
    lake = Lake.open(folder)
    manifest, rows = lake.manifest(FORECASTS), read_latest(lake)
    part = lake.stage(FORECASTS, pd.concat([rows, rows.assign(carrier="gas")]))
    lake.commit(FORECASTS, {manifest.metadata["latest"]: part}, metadata=manifest.metadata)
    sqlite.execute("create table nominations (meter_id text, interval_start timestamp, mean float)")
    assert "no column carrier" in deliver(folder, TABLE).error.iloc[0]


def test_an_export_that_fails_for_a_while_does_not_have_the_same_rows_sent_again(folder, hook):
    lake, wanted = Lake.open(folder), {"export": {"group_by": "all"}, "webhook": hook.address}
    totals = lake.manifest(GROUP_FORECASTS).parts
    for parts in (totals, {}, totals):
        lake.commit(GROUP_FORECASTS, parts)
        record = deliver(folder, wanted)
    assert (record.status.tolist(), len(hook.messages), failed_deliveries(lake)) == (["delivered", "failed"], 1, {})


@pytest.mark.parametrize(("owner", "call"), [(sa.Connection, "commit"), (Lake, "commit")], ids=["written", "committed"])
def test_a_kill_before_the_record_leaves_each_row_once(database, folder, owner, call):
    deliver(folder, TABLE)
    double_the_forecast(folder)
    killed_at(owner, call, lambda: deliver(folder, TABLE))
    assert stored(database) == (6 * 24, pytest.approx((1 + (owner is Lake)) * tomorrow_mwh(folder)))
    assert deliver(folder, TABLE).status.tolist() == ["delivered"] * 2
    assert stored(database) == (6 * 24, pytest.approx(2 * tomorrow_mwh(folder)))


@pytest.mark.parametrize(("fault", "said"), [(503, "503"), (302, "302"), ("hang", "within 0.2 s")])
def test_a_webhook_that_refuses_or_hangs_is_tried_again_and_stops_no_other(folder, hook, caplog, fault, said):
    hook.statuses = [fault] * 3
    wanted = {"name": "trading", "export": {"day": "tomorrow"}, "webhook": hook.address}
    record = deliver(folder, wanted | {"timeout_seconds": 0.2 if fault == "hang" else 60}, {"path": "all.csv"})
    assert record.status.tolist() == ["failed", "delivered"]
    assert said in failed_deliveries(Lake.open(folder))["trading"]
    assert "sesame" not in caplog.text + record.to_csv()
    hook.statuses = [500]
    assert deliver(folder, wanted).iloc[-1][["status", "attempts"]].tolist() == ["delivered", 2]
    assert failed_deliveries(Lake.open(folder)) == {}
    assert len({message["key"] for message in hook.messages}) == 1
    assert sum(row["mean"] for row in hook.messages[-1]["rows"]) == pytest.approx(1000 * tomorrow_mwh(folder))


def test_past_and_trial_runs_deliver_nothing(folder):
    deliver(folder, {"path": "out.csv"}, as_of=at(LAST_DAY))
    deliver(folder, {"path": "out.csv"}, lake=unpublished(Lake.open(folder)))
    assert not (folder / "out.csv").exists()


@pytest.mark.parametrize(
    "wanted", [{}, {"path": "a.csv", "webhook": "http://a"}, {"table": "t"}, {"path": "{day}.csv"}]
)
def test_a_delivery_needs_one_valid_destination(wanted):
    with pytest.raises((SettingsError, ValueError), match=r"one destination|go together|only \{date\}"):
        Settings.model_validate({"deliveries": [wanted]})


def test_a_run_goes_from_database_to_database_and_alerts_without_the_password(postgres, tmp_path, hook, monkeypatch):
    monkeypatch.setattr(deliveries, "RETRY_WAITS_SECONDS", ())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("WRONG_URL", postgres.address.replace("s3cr", "s3crs3cr"))
    lakes.readings(0, 14, ["m1", "m2"]).to_sql("readings", postgres.engine, index=False)
    (tmp_path / "inbox").mkdir()
    source = 'query = "select * from readings"\ncursor = "timestamp"'
    (tmp_path / "loadkin.toml").write_text(
        f'{lakes.PROFILE}[alerts]\nwebhook = "http://127.0.0.1:{hook.server_port}/"\n'
        + "".join(
            f'[[sources]]\nname = "{name}"\nurl_env = "{variable}"\n{source}\n'
            f'[[deliveries]]\nname = "{name}"\nurl_env = "{variable}"\ntable = "public.nominations"\n'
            for name, variable in (("good", "DB_URL"), ("bad", "WRONG_URL"))
        )
    )
    outcome = lakes.loadkin("run", "--lake", tmp_path, "--strict")
    assert (outcome.code, stored(postgres)) == (1, (2 * 48, pytest.approx(latest(tmp_path)["mean"].sum())))
    assert hook.messages[0]["checks"].items() >= {"sources_answer": ["bad"], "deliveries_arrive": ["bad"]}.items()
    lake = loadkin.open_lake(tmp_path)
    shown = [outcome.out, outcome.err, json.dumps(hook.messages), *(lake.table(name).to_csv() for name in lake.tables)]
    shown += [path.read_bytes().decode("latin-1") for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(PASSWORD[:4] + mark in text for text in shown for mark in ("@", "%40"))


@pytest.mark.parametrize("assets", [["deliveries"], ["day_ahead_deliveries", "deliveries"]])
def test_a_job_of_ones_own_tries_a_delivery_three_times_with_or_without_the_early_asset(folder, hook, assets):
    hook.statuses += [500] * 6
    (folder / "loadkin.toml").write_text(f'[[deliveries]]\nwebhook = "{hook.address}"\n')
    steps = [step for step in STEPS if step.name in assets]
    execute_job(Lake.open(folder), partial(job_of, steps, "mine", ""), {})
    assert len(hook.messages) == 3 and len(failed_deliveries(Lake.open(folder))) == 1
