"""Limits the threads of PyTorch, OpenMP and BLAS while a method works, and gives the host program its own back.

These libraries start a thread for each core of the host, and their threads spin while they wait for one another. So
when a container's quota or a busy neighbour holds one thread up, all the work takes many times as long.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

_CGROUP = Path("/sys/fs/cgroup")
_LOAD_THREAD_POOLS = ("torch", "lightgbm", "scipy.linalg", "sklearn")


class _ProcessLimits:
    """The limits that all threads of the process share. The first thread in saves them, and the last restores them."""

    def __init__(self) -> None:
        self.lock, self.users, self.restore = threading.Lock(), 0, contextlib.ExitStack()
        self.torch_threads: int | None = None


_process = _ProcessLimits()


@contextlib.contextmanager
def limited_threads(wanted: int) -> Iterator[None]:
    """Runs the block on this many threads, or on fewer if the process may not use that many cores."""
    threads, torch = min(wanted, usable_cores()), sys.modules.get("torch")
    blas, openmp = _thread_pools(tuple(name in sys.modules for name in _LOAD_THREAD_POOLS))
    with contextlib.ExitStack() as stack:
        with _process.lock:
            if not _process.users:
                _process.restore.enter_context(blas.limit(limits=threads))
            _process.users += 1
            stack.callback(_leave)
            if torch:
                # A new thread inherits the count that was last set, which may be another call's limit.
                inherited = torch.get_num_threads()
                _process.torch_threads = _process.torch_threads or inherited
                stack.callback(torch.set_num_threads, _process.torch_threads)
                torch.set_num_threads(threads)
        stack.enter_context(openmp.limit(limits=threads))
        yield


def usable_cores() -> int:
    """The cores that the affinity mask and the container's quota leave to this process."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, quota_cores(_CGROUP) or allowed)


@cache
def quota_cores(cgroup: Path) -> int | None:
    """The whole cores of the quota of a cgroup of version 2 or 1, at least one. None if there is no quota."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
            return max(quota // period, 1) if quota > 0 else None
    return None


def _leave() -> None:
    with _process.lock:
        _process.users -= 1
        if not _process.users:
            _process.restore.close()
            _process.torch_threads = None


@lru_cache(maxsize=1)
def _thread_pools(imported: tuple[bool, ...]) -> tuple[ThreadpoolController, ThreadpoolController]:
    """The search of the loaded libraries is slow, so it is repeated only when another of them has been imported."""
    pools = ThreadpoolController()
    return pools.select(user_api="blas"), pools.select(user_api="openmp")
