import os
import time
from collections import Counter
from functools import partial

import pandas as pd
import pytest
from distributed import SchedulerPlugin

import loadkin
from loadkin import cluster
from loadkin.cluster import Cluster
from loadkin.errors import ComputeError, RefusedFileError
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.lake.storage import Storage
from loadkin.schemas.serving import MODELS
from loadkin.shards import EVERY_METER
from pipeline.cli import main
from tests.compute.small_lake import lay_meters, run_to_forecast
from tests.operations.lakes import drop
from tests.shards.portfolio import FIRST_DAY, lay, readings, run_day

pytestmark = pytest.mark.slow

SETTINGS = """
training.target_under_days = 20
meters.m1.method = "kshape-datn"
methods.auto = { steps = 3, width = 16 }
methods.kshape_datn = { steps = 3, hidden_size = 8 }
"""


@pytest.fixture(scope="module")
def forecast_in_process(tmp_path_factory):
    forecast = run_to_forecast(lay_meters(tmp_path_factory.mktemp("lake"), SETTINGS))
    assert set(forecast.method) == {"auto", "kshape-datn"}
    return forecast


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path, create=True)


class Watcher(SchedulerPlugin):
    """Counts the pieces that each worker finished, and may kill the worker that is handed one."""

    def __init__(self, dask, kill_when=lambda: False):
        self.dask, self.kill_when, self.finished, self.killed = dask, kill_when, Counter(), []

    def __enter__(self):
        self.dask.cluster.scheduler.add_plugin(self, name="watcher")
        return self

    def __exit__(self, *error):
        self.dask.cluster.scheduler.remove_plugin("watcher")

    def transition(self, key, start, finish, *args, **details):
        if not isinstance(key, tuple):
            return
        if finish == "memory":
            self.finished[details["worker"]] += 1
        if finish == "processing" and not self.killed and self.kill_when():
            self.killed.append(self.dask.workers[self.dask.cluster.scheduler.tasks[key].processing_on.name])
            self.killed[0].kill()
            self.killed[0].wait()


def test_pieces_are_shared_out_and_come_back_in_order(dask, lake):
    def work(offset, item):
        time.sleep(0.05)
        return item[1] + offset, os.getpid()

    results = list(Cluster(dask.address, lake).map(partial(work, 100), ((len, number) for number in range(20))))
    assert [value for value, _ in results] == list(range(100, 120))
    assert {str(pid) for _, pid in results} == set(dask.workers)


def test_an_error_on_a_worker_arrives_as_itself(dask, lake):
    def refuse(item):
        raise RefusedFileError(f"{item}: no")

    with pytest.raises(RefusedFileError, match=r"a\.csv: no"):
        list(Cluster(dask.address, lake).map(refuse, ["a.csv"]))


def test_a_piece_that_spreads_work_of_its_own_does_it_in_process(dask, lake):
    workers = Cluster(dask.address, lake)
    assert list(workers.map(lambda items: list(workers.map(abs, items)), [[-1], [-2], [-3]])) == [[1], [2], [3]]


def test_a_worker_that_cannot_see_the_lake_or_has_another_version_is_named(dask, lake, tmp_path, monkeypatch):
    with pytest.raises(ComputeError, match=r"tcp://127.*cannot read the lake"):
        list(Cluster(dask.address, Lake(Storage.at(tmp_path / "not mounted"))).map(abs, [1]))
    monkeypatch.setattr("loadkin.cluster.library_version", lambda: "another build")
    with pytest.raises(ComputeError, match="other code or weights"):
        list(Cluster(dask.address, lake).map(abs, [1]))
    monkeypatch.setattr(loadkin, "__version__", "99.0")
    with pytest.raises(ComputeError, match=r"Install Loadkin 99\.0 on every worker"):
        list(Cluster(dask.address, lake).map(abs, [1]))


def test_a_cluster_gives_the_forecasts_of_one_process(dask, tmp_path, forecast_in_process):
    with Watcher(dask) as watcher:
        forecast = run_to_forecast(lay_meters(tmp_path, f'{SETTINGS}compute.scheduler = "{dask.address}"'))
    pd.testing.assert_frame_equal(forecast, forecast_in_process, check_exact=True)
    assert len(watcher.finished) == 2
    assert watcher.finished.total() >= 6 + 1 + 2 + 2  # Files, cleaning, profiling, and a batch for each method.


def test_with_a_cluster_the_run_itself_reads_no_shard_and_every_table_is_the_same(dask, tmp_path, monkeypatch):
    alone = lay(tmp_path / "alone", "compute.shard_meters = 6\n")
    spread = lay(tmp_path / "spread", f'compute = {{ shard_meters = 6, scheduler = "{dask.address}" }}\n')
    for day in (FIRST_DAY, FIRST_DAY + 1):
        for folder in (alone, spread):
            drop(folder, "next.csv", readings(FIRST_DAY, FIRST_DAY + 1))
        run_day(alone, day)
        with monkeypatch.context() as patch:
            patch.setattr(Snapshot, "by_file", but_for_shards(Snapshot.by_file))
            run_day(spread, day)
    for name in ("meter_profiles", "donors", "forecasts", "scored_hours", "daily_forecasts", "total_metrics"):
        tables = [loadkin.open_lake(folder).table(name) for folder in (alone, spread)]
        assert len(tables[0])
        pd.testing.assert_frame_equal(*tables, check_exact=True)


def but_for_shards(by_file):
    def checked(self, *keys, **options):
        assert self.table.name not in ("meter_readings", "readings_by_meter", "scored_hours", "scored_totals")
        assert self.shard == EVERY_METER or self.table.name == "clean_load"  # For samples that lie in one shard.
        return by_file(self, *keys, **options)

    return checked


def test_a_worker_that_is_killed_while_adapting_changes_no_forecast(dask, lake, forecast_in_process):
    with Watcher(dask, kill_when=lambda: lake.manifest(MODELS).rows) as watcher:
        forecast = run_to_forecast(lay_meters(lake.location(), f'{SETTINGS}compute.scheduler = "{dask.address}"'))
    assert len(watcher.killed) == 1
    pd.testing.assert_frame_equal(forecast, forecast_in_process, check_exact=True)


def test_an_unreachable_scheduler_is_a_plain_error(lake, closed_port, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    lake.storage.write("loadkin.toml", f'compute.scheduler = "tcp://127.0.0.1:{closed_port}"'.encode())
    lake.storage.write("inbox/a.csv", b"meter_id,timestamp,kwh\na,2024-01-01T00:00Z,1\n")
    assert main(["run", "--lake", lake.location()]) == 1
    said = capsys.readouterr().err
    assert f"127.0.0.1:{closed_port}: the Dask scheduler cannot be reached" in said
    assert "Traceback" not in said


def test_a_scheduler_with_no_workers_is_not_waited_on_for_ever(idle_scheduler, lake):
    with pytest.raises(ComputeError, match="has had no worker"):
        list(Cluster(idle_scheduler.scheduler_address, lake, patience_seconds=0).map(abs, [1]))


def test_losing_the_scheduler_midway_is_a_plain_error(dask, lake):
    """Last, since it ends the shared cluster."""
    results = Cluster(dask.address, lake).map(time.sleep, [0] + [1] * 20)
    next(results)
    dask.cluster.close()
    with pytest.raises(ComputeError, match="went away"):
        list(results)
