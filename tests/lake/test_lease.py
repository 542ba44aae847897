"""Several machines on one lake, in SeaweedFS, with credentials that reach only the prefix `north/`.

A machine is a process with its own folder for local state, so the operating system's lock keeps none of them apart.
"""

import os
import shutil
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
import s3fs

import loadkin
from loadkin.cluster import _probe
from loadkin.errors import LakeError
from loadkin.lake import lease
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked, released
from loadkin.run import Run
from loadkin.settings import Settings
from loadkin.stages.exchange.deliveries import deliver_forecasts
from pipeline.cli import main
from tests.format_v2.make_lake import LAKE as FORMAT_2
from tests.lake.object_store import NOTES, note, use_store
from tests.lake.seaweedfs import seaweedfs

pytestmark = pytest.mark.service

SHORT, ENDLESS = 0.6, 10**6  # Lengths of a lease, in seconds.


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with seaweedfs() as endpoint, pytest.MonkeyPatch.context() as patch:
        use_store(patch, tmp_path_factory.mktemp("aws"), endpoint, "north")
        s3fs.S3FileSystem(key="admin", secret="admin").call_s3("create_bucket", Bucket="meters")
        yield
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def lake(store, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "here"))
    monkeypatch.setattr(lease, "POLL_SECONDS", 0.05)
    return Lake.open(f"s3://meters/north/{uuid.uuid4().hex}", create=True)


@pytest.fixture
def start(lake, tmp_path):
    started = []

    def start(machine, seconds, *task):
        command = [sys.executable, "-m", "tests.lake.other_machine", lake.storage.location(), str(seconds), *task]
        environment = os.environ | {"XDG_STATE_HOME": str(tmp_path / machine)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment, cwd=Path(__file__).parents[2], **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def notes(lake):
    return list(lake.read(NOTES).text)


def await_pause(process):
    assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])


def resumed(process):
    process.send_signal(signal.SIGCONT)
    return process.communicate(timeout=120)[0].splitlines()


def test_credentials_for_a_prefix_make_a_lake_there_and_nowhere_else(lake):
    assert main(["init", "--lake", "s3://meters/north"]) == 0
    assert Lake.open("s3://meters/north").storage.exists("inbox/meters.csv")
    version, _, sees_lake = _probe()("s3://meters/north/format.json")  # As a Dask worker looks for it.
    assert (version, sees_lake) == (loadkin.__version__, True)
    with pytest.raises(LakeError, match="refused"):
        Lake.open("s3://meters/south", create=True)


def test_a_holder_that_pauses_gives_up_the_lease_and_takes_it_again(lake):
    with locked(lake), locked(lake):
        with released(lake):
            assert lake.storage.lease is None and '"holder":""' in lake.storage.read(lease.PATH).decode()
        lake.storage.lease.check()


def test_a_forecast_is_delivered_to_an_object_store(lake, tmp_path):
    local = Lake.open(shutil.copytree(FORMAT_2, tmp_path / "lake"))
    deliver_forecasts(Run(local, Settings(deliveries=[{"path": lake.storage.location("out/latest.csv")}])))
    assert lake.storage.read("out/latest.csv").count(b"\n") == 1 + 6 * 48


def test_two_machines_that_write_at_once_lose_nothing(lake, start):
    writers = [start(name, ENDLESS, "add_notes", name) for name in "ab"]
    assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * 2
    for writer in writers:
        print(file=writer.stdin, flush=True)
    assert [writer.wait(120) for writer in writers] == [0, 0]
    assert sorted(notes(lake)) == [f"{name}{number}" for name in "ab" for number in range(5)]


def test_a_living_holder_renews_its_lease_and_the_other_waits(lake, start, monkeypatch, caplog):
    holder, read, versions = start("there", 3, "hold"), lease.Lease._read, set()
    assert holder.stdout.readline() == "held\n"

    def let_it_finish_after_two_renewals(self):
        record = read(self)
        if len(versions) < 3:
            versions.add(record.nonce)
            if len(versions) == 3:
                print(file=holder.stdin, flush=True)
        return record

    monkeypatch.setattr(lease.Lease, "_read", let_it_finish_after_two_renewals)
    with caplog.at_level("INFO", "loadkin"), locked(lake):
        note(lake, "waited")
    assert notes(lake) == ["held", "waited"]
    assert "Waiting for it to finish" in caplog.text


@pytest.mark.parametrize(("machine", "seconds"), [("there", SHORT), ("here", ENDLESS)])
def test_a_killed_holders_lease_lapses_and_its_own_machine_need_not_wait_for_that(lake, start, machine, seconds):
    note(lake, "before")
    assert start(machine, seconds, "die").wait(120) == -signal.SIGKILL
    with locked(lake), locked(Lake.open(lake.storage.location())):
        note(lake, "after")
        lake.sweep()
    assert notes(lake) == ["before", "after"]
    assert len(lake.storage.files("tables")) == 1


@pytest.mark.parametrize("before", [[], ["before"]])
def test_a_holder_that_wakes_in_its_commit_cannot_finish_it(lake, start, before):
    """The next holder has deleted the part that the commit names, and has committed nothing new to that table."""
    with locked(lake):
        for text in before:
            note(lake, text)
    await_pause(late := start("there", SHORT, "pause", "manifests/notes.json"))
    with locked(lake):
        lake.sweep()
        if before:
            lake.commit(NOTES, lake.manifest(NOTES).parts)  # The very manifest that the late one means to replace.
    assert resumed(late)[:2] == ["done", "refused"]
    assert notes(lake) == before


def test_a_holder_that_wakes_neither_publishes_over_the_next_nor_deletes_what_that_has_staged(lake, start):
    with locked(lake):
        note(lake, "before")  # A sweep deletes nothing from a table that has no manifest.
    await_pause(late := start("there", SHORT, "pause", "latest.csv"))
    with locked(lake):
        lake.publish("latest.csv", b"current")
        staged = lake.stage_bytes(NOTES, b"not yet committed", "bin")
        assert resumed(late) == ["refused"] * 3
        lake.commit(NOTES, {"all": staged})  # Nor did it give up a lease that was no longer its own.
    assert lake.read_bytes(NOTES, "all") == b"not yet committed"
    assert lake.storage.read("latest.csv") == b"current"
