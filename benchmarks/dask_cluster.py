"""A Dask scheduler and its workers on this machine's loopback address, and the processor time that they use."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

_ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_SECONDS = 60


@dataclass(frozen=True)
class DaskCluster:
    address: str
    scheduler: psutil.Process
    workers: list[psutil.Process]

    def seconds(self) -> tuple[float, float]:
        """Returns the processor time so far: the scheduler's, and all the workers'."""
        scheduler, *workers = (sum(process.cpu_times()[:2]) for process in (self.scheduler, *self.workers))
        return scheduler, sum(workers)


@contextmanager
def dask_cluster(workers: int) -> Iterator[DaskCluster]:
    from distributed import Client

    with tempfile.TemporaryDirectory() as folder:
        file, started = Path(folder, "scheduler.json"), []

        def start(*words: str) -> psutil.Process:
            command = [sys.executable, "-m", "dask", *words, *_ON_LOOPBACK, "--scheduler-file", str(file)]
            quiet, one_thread = subprocess.DEVNULL, os.environ | {"OMP_NUM_THREADS": "1"}
            started.append(subprocess.Popen(command, stdout=quiet, stderr=quiet, env=one_thread))
            return psutil.Process(started[-1].pid)

        try:
            scheduler, give_up = start("scheduler", "--port", "0"), time.monotonic() + _START_SECONDS
            worker_processes = [
                start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder) for _ in range(workers)
            ]
            while not file.exists() or not file.read_text().endswith("}"):
                if time.monotonic() > give_up:
                    raise SystemExit("The Dask scheduler did not start. Install Loadkin with its cluster extra.")
                time.sleep(0.2)
            with Client(address := json.loads(file.read_text())["address"], set_as_default=False) as client:
                client.wait_for_workers(workers, _START_SECONDS)
            yield DaskCluster(address, scheduler, worker_processes)
        finally:
            for process in started:
                process.kill()
                process.wait()
