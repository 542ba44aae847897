"""Servers for the tests of working beyond one machine. All listen on loopback, and nothing reaches another host."""

import logging
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from distributed import Client, LocalCluster


@dataclass
class Dask:
    cluster: LocalCluster
    workers: dict[str, subprocess.Popen]
    folder: Path

    @property
    def address(self):
        return self.cluster.scheduler_address

    def fill(self):
        """Brings the cluster back to two workers, with as many threads as this process, since sums depend on that."""
        self.workers = {name: worker for name, worker in self.workers.items() if worker.poll() is None}
        command = [sys.executable, Path(__file__).with_name("loopback_worker.py"), self.address, self.folder]
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        started = [subprocess.Popen(command, env=environment) for _ in range(2 - len(self.workers))]
        self.workers |= {str(worker.pid): worker for worker in started}
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)


def loopback_scheduler():
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp://", silence_logs=logging.CRITICAL, **quiet)


@pytest.fixture
def idle_scheduler():
    with loopback_scheduler() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def running_dask(tmp_path_factory):
    with loopback_scheduler() as cluster:
        dask = Dask(cluster, {}, tmp_path_factory.mktemp("dask"))
        yield dask
        for worker in dask.workers.values():
            worker.kill()
            worker.wait()


@pytest.fixture
def dask(running_dask):
    running_dask.fill()
    return running_dask
