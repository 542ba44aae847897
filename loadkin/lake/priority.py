"""Lets the run for the gate closure go first, since it needs the lock that a long job may hold for hours.

That run leaves a request in the lake. All other work watches for one, and is interrupted as if by Ctrl-C, which loses
nothing that was committed.
"""

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TypeVar

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked, locked_if_free, released
from loadkin.lake.upkeep import begin_writing

log = logging.getLogger(__name__)

POLL_SECONDS = 2.0
_SIGNAL_SECONDS = 0.05
_PAUSED = "paused"
_REQUEST = ".urgent"
_REQUEST_SECONDS = 30 * 60  # So that a run which was killed while it waited holds nobody up for long.
# An exception from nowhere would leave a module half imported, a commit half made or a log's lock held. An
# abandoned delivery could arrive after that of the urgent run, and replace it.
_NEVER_INTERRUPTED = (
    *("importlib", "_frozen_importlib", "logging", "dagster", "filelock"),
    *("loadkin.lake", "loadkin.stages.exchange.deliveries"),
)

Result = TypeVar("Result")


class GaveWay(BaseException):
    """Like `KeyboardInterrupt` it is no `Exception`, lest it be taken for the failure of one meter or one trial."""


@contextmanager
def locked_urgently(lake: Lake) -> Iterator[None]:
    with ExitStack() as held:
        lake.storage.write(_REQUEST, str(time.time() + _REQUEST_SECONDS).encode())
        try:
            held.enter_context(locked(lake))
        finally:
            lake.storage.remove(_REQUEST)
        yield


def unless_urgent(lake: Lake, work: Callable[[], Result]) -> Result:
    """Does the work, or raises `GaveWay` as soon as an urgent run asks for the lake."""
    if _is_requested(lake):
        raise GaveWay
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "SIGUSR1"):
        return work()
    ended, worker = threading.Event(), threading.get_ident()

    def watch() -> None:
        while not ended.wait(POLL_SECONDS):
            if _is_requested(lake):
                break
        while not ended.wait(_SIGNAL_SECONDS):
            signal.pthread_kill(worker, signal.SIGUSR1)

    watcher = threading.Thread(target=watch, name="urgent runs", daemon=True)
    earlier_handler = signal.signal(signal.SIGUSR1, _interrupt)
    watcher.start()
    try:
        return work()
    finally:
        ended.set()
        watcher.join()
        signal.signal(signal.SIGUSR1, earlier_handler)


def giving_way(lake: Lake, work: Callable[[], Result]) -> Result:
    """Does the work, and starts it again each time that an urgent run has had the lake. The caller holds the lock."""
    while True:
        with contextlib.suppress(GaveWay):
            return unless_urgent(lake, work)
        pause_for_urgent_run(lake)
        begin_writing(Lake(lake.storage))


def pause_for_urgent_run(lake: Lake) -> None:
    """Lets an urgent run that is waiting have the lock, which the caller holds, and takes it back afterwards."""
    if _is_requested(lake):
        log.info("Pausing for the run for the gate closure")
        with locked_if_free(lake, _PAUSED), released(lake):
            while _is_requested(lake):
                time.sleep(POLL_SECONDS)


def is_anyone_paused(lake: Lake) -> bool:
    """Whether a process on this machine is at work on the lake although it does not hold the lock."""
    with locked_if_free(lake, _PAUSED) as is_free:
        return not is_free


def _is_requested(lake: Lake) -> bool:
    try:
        return time.time() < float(lake.storage.read(_REQUEST))
    except (OSError, LakeError, ValueError):
        return False


def _interrupt(_: int, frame: FrameType | None) -> None:
    """Raises only within the work, and where that is safe. Otherwise the next signal tries again."""
    if isinstance(sys.exception(), GaveWay):  # The work is cleaning up after an earlier one.
        return
    called = None
    while frame is not None:
        if frame.f_code is unless_urgent.__code__:
            if called is not None and called.f_globals.get("__name__") not in ("threading", "signal"):
                raise GaveWay
            return
        if str(frame.f_globals.get("__name__")).startswith(_NEVER_INTERRUPTED):
            return
        called, frame = frame, frame.f_back
