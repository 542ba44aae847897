"""How a stage spreads independent pieces of work, without knowing whether there is a cluster."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of the items. All must pickle, and `work` must be safe to run twice."""


@dataclass(frozen=True)
class InProcess:
    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map(work, items)


def on_a_worker(workers: Workers, work: Callable[[], Result]) -> Result:
    """For one piece of work that cannot be shared out."""
    (result,) = workers.map(operator.call, [work])
    return result
