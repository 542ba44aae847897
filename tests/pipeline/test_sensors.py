import os
import time
import uuid
from types import SimpleNamespace

import dagster as dg
import pytest

from loadkin.lake.lake import Lake
from pipeline import sensors
from pipeline.definitions import lake_definitions
from pipeline.recovery import command_tags
from resources.request import RequestResource
from resources.session import GAVE_WAY_TAG
from resources.tags import LakeTags
from tests.operations.lakes import succeed

SUCCESS, FAILURE, STARTED = dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.STARTED


@dg.op
def refuse():
    raise dg.Failure("There are no readings.")


@dg.job
def refusing():
    refuse()


class Daemon:
    """Ticks the sensors on a clock of its own, and records runs without running them."""

    def __init__(self, folder, instance):
        self.folder, self.instance, self.now, self.cursor = folder, instance, 1000.0, None
        self.of_every_run, definitions = LakeTags.of(str(folder)).of_every_run, lake_definitions(folder)
        self.inbox_sensor, self.follow_up_sensor = definitions.sensors

    def write(self, name, text="x"):
        with (self.folder / name).open("a") as file:
            file.write(text)

    def tick(self, after=0):
        self.now += after
        context = dg.build_sensor_context(self.instance, self.cursor)
        result = self.inbox_sensor(context)
        self.cursor = context.cursor
        return result if isinstance(result, dg.RunRequest) else None

    def settle(self):
        return self.tick() or self.tick(after=60)

    def record(self, status, tags, run_config=None):
        run = dg.DagsterRun(
            "forecast", str(uuid.uuid4()), run_config=run_config, status=status, tags=self.of_every_run | tags
        )
        return self.instance.add_run(run)


@pytest.fixture
def daemon(tmp_path, monkeypatch):
    Lake.open(tmp_path, create=True)
    with dg.DagsterInstance.ephemeral() as instance:
        daemon = Daemon(tmp_path, instance)
        monkeypatch.setattr(sensors, "time", SimpleNamespace(time=lambda: daemon.now))
        yield daemon


def test_a_growing_file_and_a_burst_make_one_run_once_all_is_still(daemon):
    for name in ("a.csv", "a.csv", "b.csv", "c.csv"):
        daemon.write(f"inbox/{name}")
        assert not daemon.tick(after=10)
    assert not daemon.tick(after=10)
    daemon.record(SUCCESS, daemon.tick(after=10).tags)
    assert not daemon.settle()


def test_lock_and_temporary_files_start_nothing(daemon):
    for name in ("~$book.xlsx", ".~lock.a.csv#", "a.csv.crdownload", "a.tmp"):
        daemon.write(f"inbox/{name}")
    assert not daemon.settle()


def test_a_file_that_never_stops_growing_does_not_hold_back_the_rest_for_good(daemon):
    requests = []
    for _ in range(20):
        daemon.write("inbox/logger.csv")
        requests.append(daemon.tick(after=60))
    assert sum(request is not None for request in requests) == 1


def test_a_failure_is_not_repeated_until_the_settings_change(daemon):
    daemon.write("inbox/a.csv")
    refusing.execute_in_process(
        instance=daemon.instance, tags=daemon.of_every_run | daemon.settle().tags, raise_on_error=False
    )
    assert not daemon.settle()
    daemon.write("loadkin.toml", "not toml")  # A run that fails is how the user learns of this.
    assert daemon.settle()


@pytest.mark.parametrize(
    ("status", "tags"),
    [(FAILURE, {}), (dg.DagsterRunStatus.CANCELED, {GAVE_WAY_TAG: "true"})],
    ids=["killed", "gave way"],
)
def test_a_run_cut_short_is_repeated_as_it_was_asked_for_but_not_for_ever(daemon, status, tags):
    daemon.write("inbox/a.csv")
    asked = {"resources": {"request": {"config": {"retrain": True}}}}
    requests = [daemon.settle()]
    while requests[-1] and len(requests) < 10:
        daemon.record(status, requests[-1].tags | tags, asked)
        requests.append(daemon.settle())
    assert [request and request.run_config for request in requests] == [{}, asked, asked, None]


def test_a_killed_command_holds_the_sensor_back_only_until_it_is_followed_up(daemon):
    run = daemon.record(STARTED, command_tags(Lake.open(daemon.folder)))
    daemon.write("inbox/a.csv")
    assert not daemon.settle()
    daemon.follow_up_sensor(dg.build_sensor_context(daemon.instance))
    assert daemon.instance.get_run_by_id(run.run_id).is_failure
    assert daemon.settle()


def test_other_peoples_runs_neither_hold_the_sensor_back_nor_hide_its_own(daemon, tmp_path):
    def others(status, count):
        for tags in [{}, LakeTags.of(str(tmp_path / "other")).of_every_run] * count:
            daemon.instance.add_run(dg.DagsterRun("forecast", str(uuid.uuid4()), status=status, tags=tags))

    daemon.write("inbox/a.csv")
    others(STARTED, 1)
    daemon.record(SUCCESS, daemon.settle().tags)
    others(SUCCESS, sensors.RUNS_LOOKED_AT)
    assert not daemon.settle()


def test_a_lake_has_the_same_tags_however_its_place_is_spelt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert LakeTags.of("lake/") == LakeTags.of(f"file://{tmp_path}/lake") != LakeTags.of("lake2")
    assert LakeTags.of("s3://bucket/lake/") == LakeTags.of("s3://bucket/lake")


def test_watching_can_be_turned_off(daemon):
    daemon.write("inbox/a.csv")
    daemon.write("loadkin.toml", "[schedule]\nwatch_inbox = false")
    assert not daemon.settle()


def test_a_new_lake_starts_no_run_until_it_has_more_than_its_register(daemon):
    def scheduled():
        schedule, _ = lake_definitions(daemon.folder).schedules
        return schedule.evaluate_tick(dg.build_schedule_context(daemon.instance)).run_requests

    succeed("init", "--lake", daemon.folder)
    assert not daemon.settle() and not scheduled()
    daemon.write("inbox/meters.csv", "office-1,london,Europe/London,GB,ENG,51.51,-0.13\n")
    assert not daemon.settle()
    daemon.write("inbox/a.csv")
    assert daemon.settle() and scheduled()


def test_a_run_that_failed_on_a_mistyped_meter_leaves_the_waiting_file_to_an_ordinary_run(daemon):
    daemon.write("inbox/a.csv")
    tags = daemon.of_every_run | daemon.settle().tags
    mistyped = {"resources": {"request": {"config": {"meters": ["m11"]}}}}
    job = dg.GraphDefinition("asked", node_defs=[refuse]).to_job(resource_defs={"request": RequestResource()})
    job.execute_in_process(mistyped, daemon.instance, tags=tags, raise_on_error=False)
    assert daemon.settle().run_config == {}


def test_a_preview_says_what_the_sensor_would_do(daemon):
    def preview(seconds_later):
        daemon.now = time.time() + seconds_later
        return daemon.inbox_sensor(dg.build_sensor_context(daemon.instance))

    assert "no meter file yet" in preview(0).skip_message
    daemon.write("inbox/a.csv")
    os.utime(daemon.folder / "inbox/a.csv", (0, 0))  # As a copy may keep it.
    assert "once it has been still for 15 s" in preview(-5).skip_message
    assert isinstance(preview(60), dg.RunRequest)
