"""One real `loadkin ui`, with its daemon, serves these tests in turn. The last of them stops it."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import dagster as dg
import psutil
import pytest

from loadkin.lake.lake import Lake
from pipeline.instance import open_instance
from pipeline.ui.supervisor import stop_on_signals
from tests.browser import chromium, watch
from tests.operations.lakes import (
    FIRST_RUN_DAY,
    LOADKIN,
    METER_IDS,
    UNSCHEDULED,
    at,
    drop,
    latest,
    loadkin,
    readings,
    succeed,
    wait_for,
)

pytestmark = pytest.mark.service


@dataclass
class Ui:
    folder: Path
    port: int
    process: subprocess.Popen
    instance: dg.DagsterInstance

    def request(self, path, body=None, **headers):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=300)) as connection:
            connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json", **headers})
            response = connection.getresponse()
            return response.status, response.read()

    def ask(self, query):
        return json.loads(self.request("/graphql", json.dumps({"query": query}))[1])["data"]

    def ended_run(self, after):
        """Waits for the next run that is not among those."""
        return wait_for(
            lambda: next((run for run in self.instance.get_runs() if run.is_finished and run.run_id not in after), None)
        )

    def run_ids(self):
        return set(self.instance.get_run_ids())


def alive(processes):
    def running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if running(process)]


@pytest.fixture(scope="module")
def ui(first_run, webhook_server, tmp_path_factory):
    folder = shutil.copytree(first_run[0], tmp_path_factory.mktemp("ui") / "lake")
    (folder / "loadkin.toml").write_text(UNSCHEDULED + webhook_server.settings)
    succeed("run", "--lake", folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [*LOADKIN, "ui", "--lake", folder, "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert str(port) in process.stdout.readline()
            with open_instance(Lake.open(folder)) as instance:
                yield Ui(folder, port, process, instance)
        finally:
            process.kill()


def test_it_listens_on_loopback_only_and_shows_the_runs_of_the_command_line(ui):
    family = [psutil.Process(ui.process.pid), *psutil.Process(ui.process.pid).children(recursive=True)]
    listening = [
        connection.laddr
        for process in family
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    ]
    assert listening == [("127.0.0.1", ui.port)]
    assert not ui.instance.telemetry_enabled
    runs = ui.ask("{ runsOrError { ... on Runs { results { jobName status } } } }")["runsOrError"]["results"]
    assert runs == [{"jobName": "forecast", "status": "SUCCESS"}] * 2


def test_it_serves_the_reports_and_nothing_else_of_the_lake(ui):
    page = ui.folder / "backtests/one/reports/index.html"
    page.parent.mkdir(parents=True)
    page.write_text("a backtest")
    assert ui.request("/reports/") == (200, (ui.folder / "reports/index.html").read_bytes())
    assert ui.request("/backtests/one/reports/index.html") == (200, b"a backtest")
    for path in ("/reports/../loadkin.toml", "/reports/%2e%2e/loadkin.toml", "/backtests/../reports/", "/reports/no"):
        assert ui.request(path)[0] == 404
    assert b"webhook" not in ui.request("/loadkin.toml")[1]
    assert ui.request("/reports/", Host="other.example")[0] == 400


def test_a_busy_port_and_a_second_ui_get_plain_messages(ui):
    assert "Choose another with --port" in loadkin("ui", "--lake", ui.folder, "--port", ui.port).err
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert "already running" in loadkin("ui", "--lake", ui.folder, "--port", port).err


def test_materialize_all_in_a_browser(ui):
    before = ui.run_ids()
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(300_000)
        problems = watch(page)
        page.goto(f"http://127.0.0.1:{ui.port}/locations/loadkin/jobs/forecast")
        page.get_by_role("button", name="Materialize all").click()
        wait_for(lambda: page.wait_for_timeout(100) or ui.run_ids() - before)
    run = ui.ended_run(before)
    assert run.is_success
    assert ui.instance.get_latest_materialization_event(dg.AssetKey("forecast_report")).run_id == run.run_id
    assert problems == []


def test_the_daemon_turns_dropped_files_into_a_forecast_and_an_alert(ui, webhook, tmp_path):
    before = ui.run_ids()
    drop(tmp_path, "next.csv", readings(FIRST_RUN_DAY - 1, FIRST_RUN_DAY + 1, [*METER_IDS, "joiner"]))
    (tmp_path / "inbox/notes.csv").write_text("nothing to see\n")
    (tmp_path / "inbox").rename(ui.folder / "inbox/delivery")
    run = ui.ended_run(before)
    assert run.is_success
    assert run.tags["dagster/sensor_name"] == "inbox_sensor"
    assert set(latest(ui.folder).issued_at) == {at(FIRST_RUN_DAY + 1)}
    assert "joiner" in set(latest(ui.folder).meter_id)
    assert wait_for(lambda: webhook.messages)[0]["checks"]["files_are_read"] == ["inbox/delivery/notes.csv"]
    assert ui.run_ids() == before | {run.run_id}


def test_stopping_it_during_a_run_leaves_no_process_and_no_run_behind(ui):
    before = ui.run_ids()
    drop(ui.folder, "more.csv", readings(FIRST_RUN_DAY + 1, FIRST_RUN_DAY + 2))
    wait_for(lambda: ui.instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])))
    children = psutil.Process(ui.process.pid).children(recursive=True)
    ui.process.terminate()
    assert ui.process.wait() == 0
    assert len(children) >= 3
    assert alive(children) == []
    assert ui.ended_run(before).is_failure


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_each_signal_asks_it_to_stop(number):
    before = signal.signal(number, signal.SIG_DFL)  # The tests may be running under nohup.
    try:
        with stop_on_signals() as stop:
            os.kill(os.getpid(), number)
            assert stop.wait(60)
    finally:
        signal.signal(number, before)


def test_children_and_theirs_end_even_when_the_parent_is_killed_outright(tmp_path):
    script = """
import os, pathlib, sys, time
from pipeline.ui.children import child
with child("sleeper", ["timeit", "-n1", "import os; os.system('sleep 600')"], os.environ, pathlib.Path(sys.argv[1])):
    time.sleep(600)
"""
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as parent:
        family = psutil.Process(parent.pid)
        try:
            wait_for(lambda: any(process.name() == "sleep" for process in family.children(recursive=True)))
            children = family.children(recursive=True)
        finally:
            parent.kill()
    assert wait_for(lambda: not alive(children), seconds=60)
