import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from loadkin.fingerprint import digest
from loadkin.lake.lake import FORMAT_VERSION, Lake
from loadkin.lake.lock import locked
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECASTS, MODEL_WEIGHTS
from loadkin.schemas.source import METER_READINGS
from pipeline.instance import open_instance
from tests.operations.lakes import FIRST_RUN_DAY, LOADKIN, METER_IDS, at, drop, latest, loadkin, readings, succeed

# The first thing that each stage commits, and the files that readers see.
TABLES = "meter_readings clean_load faults centres day_types donors models adaptations forecasts scored_hours"
KILL_POINTS = [
    *(f"manifests/{table}.json" for table in TABLES.split()),
    *("reports/quality.html", "forecasts/latest.parquet", "reports/index.html"),
]


def add_a_day(folder):
    drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
    return folder


@pytest.fixture(scope="module")
def unbroken_forecast(first_run, tmp_path_factory):
    folder = add_a_day(shutil.copytree(first_run[0], tmp_path_factory.mktemp("unbroken") / "lake"))
    succeed("run", "--lake", folder)
    return latest(folder)


def test_after_a_kill_at_every_stage_the_forecast_is_that_of_an_unbroken_run(trained, tmp_path):
    unbroken, broken = (shutil.copytree(trained, tmp_path / name) for name in ("unbroken", "broken"))
    for folder in (unbroken, broken):  # Over a week later, so that every stage has work.
        drop(folder, "later.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 8, [*METER_IDS, "joiner"]))
    command = [sys.executable, "-m", "tests.pipeline.killing", unbroken, broken, "|".join(KILL_POINTS)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr

    runs = [json.loads(line) for line in done.stdout.splitlines()]
    old, new = (digest((folder / "forecasts/latest.csv").read_bytes()) for folder in (trained, unbroken))
    assert sorted(run["died_at"] for run in runs[:-1]) == sorted(KILL_POINTS)
    assert all(run["whole"] for run in runs)
    assert {run["forecast"] for run in runs} == {old, new}
    pd.testing.assert_frame_equal(latest(broken), latest(unbroken), check_exact=True)
    assert len(list(broken.glob("tables/*/*"))) == len(list(unbroken.glob("tables/*/*")))
    with open_instance(Lake.open(broken)) as instance:
        assert [run.status.value for run in instance.get_runs()] == [
            "SUCCESS",
            *["FAILURE"] * len(KILL_POINTS),
            "SUCCESS",
        ]


def test_ctrl_c_ends_a_run_without_a_traceback(folder, monkeypatch):
    monkeypatch.setattr("assets.ingest.ingest_inbox", lambda *_: signal.raise_signal(signal.SIGINT))
    outcome = loadkin("run", "--lake", folder)
    assert outcome.code == 130
    assert outcome.err.splitlines()[-1].startswith("Stopped.")


def test_a_full_disk_gets_a_plain_message_and_the_next_run_finishes(folder, unbroken_forecast, monkeypatch):
    before, room = latest(add_a_day(folder)), iter(range(16))  # Enough to get into the middle of a run.

    def fill_up(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fill_up)
        outcome = loadkin("run", "--lake", folder)
    assert outcome.code == 1
    assert "No space left on device" in outcome.err
    assert "Traceback" not in outcome.err
    pd.testing.assert_frame_equal(latest(folder), before)
    assert not list(folder.rglob("*.unfinished"))
    succeed("run", "--lake", folder)
    pd.testing.assert_frame_equal(latest(folder), unbroken_forecast)


def test_a_disk_too_full_for_dagsters_own_records_gets_a_plain_message(folder):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    done = subprocess.run(
        [*LOADKIN, "run", "--lake", folder], capture_output=True, text=True, preexec_fn=limit_file_size
    )
    assert done.returncode == 1
    assert "free some space" in done.stderr
    assert "Traceback" not in done.stderr
    succeed("run", "--lake", folder)


def test_a_second_run_says_that_it_waits_and_then_finds_the_work_done(folder, unbroken_forecast):
    with locked(Lake.open(add_a_day(folder))):
        second = subprocess.Popen([*LOADKIN, "run", "--lake", folder], stderr=subprocess.PIPE, text=True)
        assert "Waiting for it to finish" in second.stderr.readline()
        succeed("run", "--lake", folder)
        written = (folder / "forecasts/latest.parquet").stat().st_mtime_ns
        assert second.poll() is None
    said = second.communicate()[1]
    assert second.returncode == 0, said
    assert (folder / "forecasts/latest.parquet").stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(latest(folder), unbroken_forecast)


def damage(folder, *tables):
    for table in tables:
        for part in Lake.open(folder).manifest(table).parts.values():
            path = folder / part.file
            path.write_bytes(path.read_bytes()[:-20])


def test_damaged_parquet_is_rebuilt_by_the_same_command(folder, unbroken_forecast):
    damage(add_a_day(folder), METER_READINGS, CLEAN_LOAD)
    assert "damaged" in succeed("run", "--lake", folder).err
    pd.testing.assert_frame_equal(latest(folder), unbroken_forecast)


def test_a_reader_leaves_damage_as_it_is_and_names_the_command_that_mends_it(folder):
    damage(folder, FORECASTS)
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    outcome = loadkin("export", "--lake", folder)
    assert outcome.code == 1 and "loadkin run --verify" in outcome.err
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before
    assert "forecasts (2024-01-31T00" in succeed("run", "--lake", folder, "--verify").err
    assert len(Lake.open(folder).read(FORECASTS)) == len(latest(folder))


def test_a_backtest_gets_past_damaged_readings(folder):
    succeed("run", "--lake", folder)  # The copy has given the inbox's files new times.
    damage(folder, METER_READINGS)
    assert "damaged" in succeed("backtest", "--lake", folder, "--start", at(25).date(), "--days", 1).err


def test_a_damaged_model_is_trained_again(trained, tmp_path):
    folder = add_a_day(shutil.copytree(trained, tmp_path / "lake"))
    damage(folder, MODEL_WEIGHTS)
    succeed("run", "--lake", folder)
    assert set(zip(latest(folder).method, latest(folder).issued_at, strict=True)) == {("auto", at(FIRST_RUN_DAY + 1))}


def test_a_damaged_history_of_runs_is_named_and_can_be_deleted(folder):
    (folder / ".local/dagster/history/runs.db").write_text("rubbish" * 1000)
    outcome = loadkin("run", "--lake", folder)
    assert outcome.code == 1
    assert str(folder / ".local/dagster") in outcome.err
    shutil.rmtree(folder / ".local/dagster")
    succeed("run", "--lake", folder)


@pytest.mark.parametrize("command", ["init", "demo", "run", "ui", "status", "models"])
def test_a_lake_of_a_newer_format_is_refused_and_left_as_it_is(folder, command):
    (folder / "format.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    outcome = loadkin(command, "--lake", folder)
    assert outcome.code == 1
    assert "Upgrade Loadkin" in outcome.err
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before
