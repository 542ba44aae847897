"""A second thread, which cuts the next batch while the network learns from this one."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Submit = Callable[[Callable[[], T]], Callable[[], T]]
"""Takes work, and gives the function to call when its result is needed."""


@contextmanager
def second_thread(device: str) -> Iterator[Submit[Any]]:
    """Each side gets half of PyTorch's threads: the tensors are too small to gain much from being split among them.

    With one thread, or on a GPU, the work is done when its result is asked for.
    """
    threads = torch.get_num_threads()
    if device != "cpu" or threads < 2:
        yield lambda work: work
        return
    torch.set_num_threads(threads // 2)
    try:
        with ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(threads // 2,)) as pool:
            yield lambda work: pool.submit(work).result
    finally:
        torch.set_num_threads(threads)
