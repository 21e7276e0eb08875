"""Threads for work that releases the GIL. Results never depend on their number."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Item, Result = TypeVar("Item"), TypeVar("Result")
_worker = threading.local()


def cores() -> int:
    """The cores that this process may use, at most 8."""
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: on many small matrices its own threads cost more than they give."""
    return threadpool_limits(1, "blas")


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map`` on all cores, in order, with few results waiting. Nested calls run in their own thread."""
    if len(items) < 2 or cores() < 2 or getattr(_worker, "busy", False):
        yield from map(function, items)
        return
    with ThreadPoolExecutor(cores(), initializer=setattr, initargs=(_worker, "busy", True)) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > cores():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
