"""One writer for a lake in an object store, whichever machine it is on.

The lease is an object that names its holder, and it changes only by conditional writes. The holder renews it in the
background, and anyone may take it once that has stopped for its length.

A holder that was only paused then wakes with a write half made. So each write notes the object's version, checks the
lease, and is made on condition of that version: it cannot land over what a later holder wrote. A commit must not land
even where the later holder wrote nothing, so the lease names it first, and the later holder changes that version.
"""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import gethostname

from pydantic import BaseModel, ValidationError

from loadkin.errors import LakeError
from loadkin.lake.bucket import Bucket, Version

FOLDER = ".lease"
PATH = f"{FOLDER}/writer.json"
SECONDS = 60.0  # Long enough to outlast a short loss of the network, and short enough to wait for.
POLL_SECONDS = 2.0
_RENEWALS = 6  # In the length of a lease, so that several in a row may fail.
_ATTEMPTS = 5  # Of one conditional write. It fails if a late write has just landed, or an answer was lost.

logger = logging.getLogger(__name__)


class Record(BaseModel):
    holder: str = ""
    """Empty once it is given up."""
    machine: str = ""
    seconds: float = 0
    committing: str = ""
    """A manifest to which a write may still be on its way."""
    nonce: str = ""
    """An ETag is a hash of the content, so no two writes may have the same."""


class Lease:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket, self._turn = bucket, threading.Lock()
        self.record = Record(holder=uuid.uuid4().hex, machine=gethostname(), seconds=SECONDS)

    def take(self, dead_holder: str) -> None:
        """Waits for as long as another renews it. The lease of a holder that is known to be dead is taken at once."""
        told = False
        while True:
            version, held = self._bucket.version(PATH), self._read()
            if held.holder == self.record.holder:  # The write was made, and its answer was lost.
                return
            if version is None or held.holder in ("", dead_holder) or version.age_seconds > held.seconds:
                self.record.committing = held.committing
                if self._bucket.write_if(PATH, _content(self.record), version):
                    return
            elif not told:
                logger.info(
                    "Another run, on %s, is working on %s. Waiting for it to finish, or for %g s if it has died.",
                    *(held.machine, self._bucket.location, held.seconds),
                )
                told = True
            time.sleep(POLL_SECONDS)

    def renew(self) -> None:
        with self._turn:
            self.write(PATH, _content(self.record))

    def give_up(self) -> None:
        with self._turn:
            self.write(PATH, _content(Record(committing=self.record.committing)))

    def check(self) -> None:
        held = self._read()
        if held.holder != self.record.holder:
            raise LeaseLostError(
                f"{self._bucket.location}: this run lost the lake's lease{held.machine and f' to {held.machine}'}, "
                f"as happens when it is paused or cut off from the store for {self.record.seconds:g} s.\n"
                "It has stopped writing. What was stored before is unharmed, and the next run finishes its work."
            )

    def write(self, path: str, content: bytes) -> None:
        for _ in range(_ATTEMPTS):
            version = self._bucket.version(path)  # Before the check, so that it is none of a later holder's.
            self.check()
            if self._bucket.write_if(path, content, version):
                return
        raise LakeError(
            f"{self._bucket.location}/{path}: something else keeps changing this object.\n"
            "Stop it, then run again. What was stored before is unharmed."
        )

    @contextmanager
    def committing(self, manifest_path: str) -> Iterator[None]:
        """After a failure the name stays in the lease, since a write that timed out may yet arrive."""
        self.record.committing = manifest_path
        try:
            self.renew()
        except OSError as error:
            raise _unwritable(self._bucket, error) from error
        yield
        self.record.committing = ""

    def keep_renewing(self, until: threading.Event) -> None:
        while not until.wait(self.record.seconds / _RENEWALS):
            try:
                self.renew()
            except LeaseLostError:
                return  # The run learns of it at its next write.
            except (LakeError, OSError) as error:
                logger.debug("The lease was not renewed: %s", error)

    def _read(self) -> Record:
        try:
            return Record.model_validate_json(self._bucket.read(PATH))
        except (FileNotFoundError, ValidationError):
            return Record()


class LeaseLostError(LakeError):
    """Another run has taken the lease."""


_held: dict[str, Lease] = {}  # By the lake's location, since a run opens its lake more than once.


def held_lease(bucket: Bucket | None) -> Lease | None:
    """The lease that this process has taken, which it may since have lost."""
    return _held.get(bucket.location) if bucket else None


@contextmanager
def leased(bucket: Bucket, last_holder: Path) -> Iterator[Lease | None]:
    """Call it under this machine's lock, which proves dead the holder named in the local file `last_holder`.

    None, with a warning, for a store that cannot keep a lease.
    """
    lease = Lease(bucket)
    try:
        if supported := _has_conditional_writes(bucket):
            dead_holder = last_holder.read_text() if last_holder.exists() else ""
            last_holder.write_text(lease.record.holder)
            lease.take(dead_holder)
    except OSError as error:
        raise _unwritable(bucket, error) from error
    if not supported:
        logger.warning(
            "%s: this store has no conditional writes, so nothing keeps two machines from writing at once. "
            "Start all runs of this lake on one machine.",
            bucket.location,
        )
        yield None
        return
    ended = threading.Event()
    threading.Thread(target=lease.keep_renewing, args=(ended,), name="lease", daemon=True).start()
    _held[bucket.location] = lease
    try:
        yield lease
    finally:
        del _held[bucket.location]
        ended.set()
        try:
            lease.give_up()
        except (LakeError, OSError) as error:  # It is lost already, or will lapse.
            logger.debug("The lease was not given up: %s", error)


def _content(record: Record) -> bytes:
    return record.model_copy(update={"nonce": uuid.uuid4().hex}).model_dump_json().encode()


def _has_conditional_writes(bucket: Bucket) -> bool:
    """Some stores refuse the conditions, and some take them and write regardless."""
    path, content = f"{FOLDER}/probe-{uuid.uuid4().hex}", b"probe"
    bucket.write(path, content)
    try:
        return (
            not bucket.write_if(path, content, None)
            and not bucket.write_if(path, content, Version(f'"{"0" * 32}"', 0))
            and bucket.write_if(path, content, bucket.version(path))
        )
    except NotImplementedError:
        return False
    finally:
        bucket.delete(path)


def _unwritable(bucket: Bucket, error: OSError) -> LakeError:
    return LakeError(
        f"{error.filename or f'{bucket.location}/{PATH}'}: the lake's lease cannot be kept ({error.strerror or error})."
        "\nA run must be allowed to list, read, write and delete everything below the lake. Mend that, then run again."
    )
