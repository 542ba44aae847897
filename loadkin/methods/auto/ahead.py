"""Gives work to a second thread, such as cutting the next batch while the network learns from this one."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

S = TypeVar("S")
T = TypeVar("T")
Ahead = Callable[[Callable[[], T]], Callable[[], T]]
"""Takes work, and gives the function to call when its result is needed."""


@contextmanager
def working_ahead(device: str) -> Iterator[Ahead[Any]]:
    """Each side gets half of PyTorch's threads: the tensors are too small to gain much from being split among them.

    With one thread, or on a GPU, the work is done when its result is asked for.
    """
    threads = torch.get_num_threads()
    if device != "cpu" or threads < 2:
        yield lambda work: work
        return
    torch.set_num_threads(threads // 2)
    try:
        with ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(threads // 2,)) as helper:
            yield lambda work: helper.submit(work).result
    finally:
        torch.set_num_threads(threads)


def side_by_side(device: str, work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`work` on each item, the later half of them on the second thread. It must not draw random numbers."""
    half = len(items) // 2
    with working_ahead(device) as ahead:
        later = ahead(lambda: [work(item) for item in items[half:]])
        return [work(item) for item in items[:half]] + later()
