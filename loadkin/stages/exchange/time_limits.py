"""Puts a time limit on calls to another system, whatever its client does about time."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from loadkin.errors import ExchangeError

Result = TypeVar("Result")


class TimeLimit:
    """Makes calls in one thread of its own, as database connections need, and waits only so long for them in all.

    A call that overruns is abandoned. Its thread does not keep the process alive.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = self._remaining = seconds
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future] | None] = queue.SimpleQueue()
        self.expired = threading.Event()
        threading.Thread(target=self._serve, name="time limit", daemon=True).start()

    def call(self, work: Callable[[], Result]) -> Result:
        future: Future[Result] = Future()
        started = time.monotonic()
        self._calls.put((work, future))
        try:
            future.exception(max(self._remaining, 0))
        except TimeoutError:
            self.expired.set()
            raise ExchangeError(
                f"it did not finish within {self._seconds:g} s.\nIf it is only slow, raise timeout_seconds."
            ) from None
        except BaseException:  # After an interruption, too, nobody is to wait for the call.
            self.expired.set()
            raise
        self._remaining -= time.monotonic() - started
        return future.result()

    def close(self, cleanup: Callable[[], object] = lambda: None) -> None:
        """`cleanup` is the last call. It is waited for only if no earlier one was abandoned."""
        if self.expired.is_set():
            self._calls.put((cleanup, Future()))
        else:
            with contextlib.suppress(Exception):  # The work is done, or has failed with an error of its own.
                self.call(cleanup)
        self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            work, future = call
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)
            del call, work, future  # A chunk of rows is not held while the next is awaited.
