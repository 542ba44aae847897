"""How a stage spreads independent pieces of work, without knowing whether there is a cluster."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice
from typing import Protocol, TypeVar

import pyarrow as pa

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = 2  # Each holds a shard, and more would mostly wait for the interpreter's lock.


class Workers(Protocol):
    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of the items. All must pickle, and `work` must be safe to run twice."""


@dataclass(frozen=True)
class InProcess:
    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map(work, items)


@dataclass(frozen=True)
class Threads:
    count: int

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        items = iter(items)
        if len(first := list(islice(items, 2))) < 2:
            yield from map(work, first)
            return
        pool, pending = ThreadPoolExecutor(self.count), deque[Future[Result]]()
        try:
            for item in chain(first, items):
                pending.append(pool.submit(work, item))
                if len(pending) > self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def threaded(workers: Workers) -> Workers:
    """Returns workers for work that is mostly NumPy's or Arrow's and calls no method.

    Without a cluster, such work runs on two threads.
    """
    return Threads(_THREADS) if isinstance(workers, InProcess) and pa.cpu_count() >= _THREADS else workers


def on_a_worker(workers: Workers, work: Callable[[], Result]) -> Result:
    """Runs one piece of work that cannot be split, on a worker if there is a cluster."""
    (result,) = workers.map(operator.call, [work])
    return result
