"""Real servers, on the oldest Dagster that is admitted, with the history of runs in a real PostgreSQL."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import psutil
import pytest

from tests.operations.lakes import FIRST_RUN_DAY, LOADKIN, UNSCHEDULED, at, latest, wait_for
from tests.postgres import free_port, postgres_server, require

pytestmark = pytest.mark.service

ROOT = Path(__file__).parents[2]
OLDEST = Path(sys.prefix, "oldest-dagster")
STORAGE = "storage: {postgres: {postgres_url: {env: LOADKIN_POSTGRES_URL}}}\n"
LOCATIONS = """{ version workspaceOrError { ... on Workspace { locationEntries { name locationOrLoadError {
    ... on PythonError { message } ... on RepositoryLocation { repositories { jobs { name } } } } } } } }"""


@pytest.fixture
def environment(tmp_path):
    require(OLDEST.is_dir(), "`make test` installs the oldest Dagster.")
    # Dagster takes the first folder off the path while it loads definitions.
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, OLDEST, ROOT)))}


@pytest.fixture
def postgres():
    """Its address, and a function that answers a query."""
    with postgres_server() as (port, call):
        yield (
            f"postgresql+psycopg2://dagster@127.0.0.1:{port}/postgres",
            lambda query: call("psql", f"postgresql://dagster@127.0.0.1:{port}/postgres", "-XAtc", query).split(),
        )


@contextlib.contextmanager
def serving(command, environment):
    """Gives a function that asks its GraphQL, once it has loaded Loadkin on the oldest Dagster."""
    port = free_port()

    def ask(query):
        assert process.poll() is None
        body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/graphql", body, headers)
        with contextlib.suppress(OSError), urllib.request.urlopen(request, timeout=300) as response:
            return json.load(response)["data"]

    with subprocess.Popen([*command, "--port", str(port)], cwd=ROOT, env=environment) as process:
        try:
            locations = wait_for(lambda: ask(LOCATIONS))
            needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
            assert any(need.startswith(f"dagster>={locations['version']},") for need in needs)
            (location,) = locations["workspaceOrError"]["locationEntries"]
            assert location["name"] == "loadkin" and "message" not in location["locationOrLoadError"]
            (repository,) = location["locationOrLoadError"]["repositories"]
            assert {job["name"] for job in repository["jobs"]} >= {"forecast", "backfill", "tune"}
            yield ask
        finally:
            if process.poll() is None:
                for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.send_signal(signal.SIGKILL)


def test_dg_dev_loads_the_lake_from_a_checkout(folder, environment, tmp_path):
    (folder / "loadkin.toml").write_text(UNSCHEDULED + "watch_inbox = false")
    shutil.copy(ROOT / "dagster.yaml", tmp_path)
    environment |= {"LOADKIN_LAKE": str(folder), "DAGSTER_HOME": str(tmp_path)}
    with serving([sys.executable, OLDEST / "bin/dg", "dev"], environment) as ask:
        days = ask(
            '{ assetNodeOrError(assetKey: {path: ["forecasts_by_day"]}) { ... on AssetNode { partitionKeys } } }'
        )
    assert days["assetNodeOrError"]["partitionKeys"][0] == str(at(FIRST_RUN_DAY).date())


def test_loadkin_ui_runs_by_itself_and_keeps_its_history_in_postgresql(folder, environment, postgres):
    address, query = postgres
    shutil.rmtree(folder / ".local/dagster")
    (folder / "loadkin.toml").write_text(UNSCHEDULED)
    (folder / "dagster.yaml").write_text(STORAGE)
    (folder / "forecasts/latest.parquet").unlink()
    with serving([*LOADKIN, "ui", "--lake", folder], environment | {"LOADKIN_POSTGRES_URL": address}):
        ended = wait_for(lambda: query("select status from runs where status in ('SUCCESS', 'FAILURE')"))
    assert ended == ["SUCCESS"]
    assert set(latest(folder).issued_at) == {at(FIRST_RUN_DAY)}
    days = "select partition from event_logs where asset_key like '%_by_day%'"
    assert query(days) == [str(at(FIRST_RUN_DAY).date())]
    assert not list(folder.glob(".local/**/*.db"))
