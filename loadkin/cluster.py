"""Spreads work over a `dask.distributed` cluster."""

import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import loadkin
from loadkin.code_version import library_version
from loadkin.compute.workers import InProcess, Item, Result, Workers
from loadkin.errors import ComputeError
from loadkin.ingest.names import INBOX
from loadkin.lake.lake import FORMAT_FILE, Lake

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 5  # Dask's own 30 s look like a hang.
_PIECES_A_WORKER = 3  # Enough in flight that none idles, and few enough that results do not pile up in memory.
_POLL_SECONDS = 1
_STAY_IN_PROCESS = "or remove `scheduler` under [compute] in loadkin.toml to work in process"

# PyTorch's seed and the device's memory belong to the process, so a worker with many threads still takes turns.
_turn = threading.Lock()


@dataclass(frozen=True)
class Cluster:
    """Connects for the length of one `map`, so a run with nothing to do never waits on the scheduler."""

    address: str
    lake: Lake
    patience_seconds: float = 30
    """How long the cluster may be without a worker, as it is while one restarts."""

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        items = iter(items)
        first = list(islice(items, 1))
        if not first:
            return
        with self.connect() as client:
            job = uuid.uuid4().hex
            # Unlike scattered data, a task's result is made again when the worker that held it dies.
            shared = client.submit(pickle.loads, _pickled(work), key=f"load-{job}")
            pending: deque[Future] = deque()
            window = _PIECES_A_WORKER * max(1, len(client.nthreads()))
            for number, item in enumerate(chain(first, items)):
                pending.append(client.submit(_do, shared, _pickled(item), key=(f"piece-{job}", number)))
                if len(pending) >= window:
                    yield self._result(client, pending.popleft())
            while pending:
                yield self._result(client, pending.popleft())

    @contextmanager
    def connect(self) -> Iterator["Client"]:
        """A client whose workers are known to run this Loadkin and to see this lake."""
        try:
            import dask
            from distributed import Client
        except ImportError as error:
            raise ComputeError(
                f"{self.address}: Dask is not installed.\nInstall Loadkin with its cluster extra, {_STAY_IN_PROCESS}."
            ) from error
        # A portfolio is sent to the workers once, inside the graph, by design.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            try:
                client = Client(self.address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, TypeError) as error:  # Dask raises TypeError for tls:// with no certificates.
                raise ComputeError(
                    f"{self.address}: the Dask scheduler cannot be reached ({error}).\n"
                    f"Start it or mend its address, {_STAY_IN_PROCESS}."
                ) from error
            try:
                self._await_worker(client)
                self._check_workers(client)
                yield client
            finally:
                client.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, work stays in process: a piece that waited for other pieces could block the cluster."""
        return InProcess, ()

    def _result(self, client: "Client", future: "Future") -> Any:
        from distributed import KilledWorker

        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(_POLL_SECONDS):
            self._await_worker(client)
        try:
            return future.result()
        except KilledWorker as error:
            raise ComputeError(
                f"{self.address}: one piece of work ended every worker that took it, most likely for lack of memory.\n"
                "Give the workers more (--memory-limit), then run again. What was finished is kept."
            ) from error
        except CancelledError as error:
            raise self._lost() from error

    def _await_worker(self, client: "Client") -> None:
        give_up = time.monotonic() + self.patience_seconds
        try:
            while not client.nthreads():
                if time.monotonic() > give_up:
                    raise ComputeError(
                        f"{self.address}: the Dask scheduler has had no worker for {self.patience_seconds:g} s.\n"
                        f"Start one with `dask worker {self.address} --nthreads 1`, {_STAY_IN_PROCESS}."
                    )
                time.sleep(_POLL_SECONDS)
        except (OSError, AttributeError) as error:  # A client that has lost its scheduler sets it to None.
            raise self._lost() from error

    def _check_workers(self, client: "Client") -> None:
        storage = self.lake.storage
        marker = FORMAT_FILE if storage.exists(FORMAT_FILE) else INBOX  # Only the inbox is there before a first run.
        for worker, report in client.run(_probe(), storage.location(marker), on_error="return").items():
            if isinstance(report, Exception):
                continue  # It is going away, and the scheduler will do without it.
            version, code, sees_lake = report
            if version != loadkin.__version__:
                raise ComputeError(
                    f"{worker}: this Dask worker has {f'Loadkin {version}' if version else 'no Loadkin'}.\n"
                    f"Install Loadkin {loadkin.__version__} on every worker, and restart them."
                )
            if code != library_version():
                raise ComputeError(
                    f"{worker}: this Dask worker has Loadkin {version}, but with other code or weights than this run.\n"
                    "Install the same build on every worker, and restart them."
                )
            if not sees_lake:
                raise ComputeError(
                    f"{worker}: this Dask worker cannot read the lake at {storage.location()}.\n"
                    "Mount it at the same path on every worker, or use an s3:// lake and give them its credentials."
                )

    def _lost(self) -> ComputeError:
        return ComputeError(
            f"{self.address}: the Dask scheduler went away during the run.\n"
            "Start it and run again. What was finished is kept."
        )


def workers_for(scheduler: str | None, lake: Lake) -> Workers:
    return Cluster(scheduler, lake) if scheduler else InProcess()


def _probe() -> Callable[[str], tuple[str | None, str, bool]]:
    def probe(marker: str) -> tuple[str | None, str, bool]:
        """Nested, so that it travels by value and runs on a worker that has no Loadkin."""
        try:
            from loadkin import __version__, code_version
            from loadkin.errors import LakeError
            from loadkin.lake.storage import Storage
        except ImportError:
            return None, "", False
        code = getattr(code_version, "library_version", str)()  # Releases before 0.3.0 lack it.
        try:
            return __version__, code, Storage.at(marker).exists("")
        except (LakeError, OSError):
            return __version__, code, False

    return probe


def _pickled(value: object) -> bytes:
    """Dask would search a bare tuple, list or string for tasks and keys of its own."""
    import cloudpickle

    return bytes(cloudpickle.dumps(value))


def _do(work: Callable[[Any], Result], item: bytes) -> Result:
    with _turn:
        return work(pickle.loads(item))
