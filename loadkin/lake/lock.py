"""One writer a lake. On one machine the operating system holds the lock, so it is free again however its holder dies.

For a lake in an object store, the holder of that lock also takes the lease, which keeps other machines out.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from filelock import BaseFileLock, FileLock, Timeout

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.lake.lease import leased

WRITER = "writer"

logger = logging.getLogger(__name__)
_leases: dict[str, ExitStack] = {}  # By lock file, what gives up the lease that was taken with it.


@contextmanager
def locked(lake: Lake) -> Iterator[None]:
    """Waits for as long as another holds the lock. A thread that holds it may take it again."""
    lock = _take(lake, WRITER, wait=False)
    if lock is None:
        logger.info("Another run is working on %s. Waiting for it to finish.", lake.storage.location())
        lock = _take(lake, WRITER, wait=True)
    assert lock is not None
    try:
        with ExitStack() as lease:
            if lock.lock_counter == 1:  # Else this thread has the lease already.
                _leases[lock.lock_file] = lease
                _take_lease(lake, lease)
            lake.mark_format()
            yield
    finally:
        lock.release()


@contextmanager
def released(lake: Lake) -> Iterator[None]:
    """Lets go of the lock for a while, however often this thread has taken it, and then waits to have it back."""
    lock = _take(lake, WRITER, wait=True)
    assert lock is not None
    depth, lease = lock.lock_counter - 1, _leases[lock.lock_file]
    lease.close()
    lock.release(force=True)
    try:
        yield
    finally:
        for _ in range(depth):
            lock.acquire()
        _leases[lock.lock_file] = lease
        _take_lease(lake, lease)


def _take_lease(lake: Lake, held: ExitStack) -> None:
    if bucket := lake.storage.bucket:
        lease = held.enter_context(leased(bucket, lake.local_folder / "last_lease_holder"))
        if lease and lease.record.committing:
            lake.fence(lease.record.committing)


@contextmanager
def locked_if_free(lake: Lake, name: str = WRITER) -> Iterator[bool]:
    """Never waits, and says whether the lock is held. That is for this machine only, and gives no right to write."""
    lock = _take(lake, name, wait=False)
    try:
        yield lock is not None
    finally:
        if lock is not None:
            lock.release()


def _take(lake: Lake, name: str, *, wait: bool) -> BaseFileLock | None:
    path = lake.local_folder / f"{name}.lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.resolve(), is_singleton=True)
        lock.acquire(blocking=wait)
    except Timeout:
        return None
    except OSError as error:
        raise LakeError(
            f"{path}: the lake's lock cannot be taken ({error.strerror or error}).\n"
            "Free some space or mend the permissions, then run again."
        ) from error
    return lock
