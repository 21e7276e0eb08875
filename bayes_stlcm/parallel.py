"""Running work in threads or on a cluster. Results never depend on the number of either."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_CORES = 8
IN_CACHE = 65_536  # values
_worker = threading.local()
_chosen_cores: ContextVar[int | None] = ContextVar("cores", default=None)


def cores() -> int:
    """The cores to work on: those of ``on_cores``, or all that this process may use, up to 8."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _chosen_cores.get() or min(usable, MOST_CORES)


@contextmanager
def on_cores(count: int | None) -> Iterator[None]:
    """Within this, the calling thread spreads its work over ``count`` cores; None leaves their number as it is."""
    token = _chosen_cores.set(count or _chosen_cores.get())
    try:
        yield
    finally:
        _chosen_cores.reset(token)


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: on many small matrices its own threads cost more than they give."""
    # Once a block this large has been freed, glibc reuses smaller ones, where it would map them anew
    # in every gradient. That halves the time of some.
    np.empty(4_000_000)
    return threadpool_limits(1, "blas")


def runs_in_cache(n: int) -> list[slice]:
    """Runs of n values, short enough that a formula's steps stay in one core's cache, and threads do not compete."""
    return [slice(start, start + IN_CACHE) for start in range(0, max(n, 1), IN_CACHE)]


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map`` on all ``cores``, in order, with few results waiting. Nested calls stay in one thread."""
    width = cores()
    rest = iter(items)
    first = list(islice(rest, 2))
    items = chain(first, rest)
    if len(first) < 2 or width < 2 or hasattr(_worker, "abandoned"):
        yield from map(function, items)
        return
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(width, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
    running: deque[Future[Result]] = deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except Exception:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        # After Ctrl-C nobody waits for the jobs that are running. Long ones end at their next ``give_way``.
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def give_way() -> None:
    """In a long job of ``in_threads``: end it if nobody waits for it any more, as after Ctrl-C."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def on_cluster(
    function: Callable[[Any, Item], Result], shared: Any, items: Sequence[Item], client: Any
) -> Iterator[Result]:
    """``function(shared, item)`` for each item, in order: on a ``dask.distributed`` client, or here if None.

    Tasks are pure and ``shared`` is itself a task, so the scheduler can redo whatever a lost worker held.
    """
    if client is None:
        yield from (function(shared, item) for item in items)
        return
    held, running = client.submit(_first, _Opaque(shared), pure=False), deque[Any]()
    ahead = 2 * max(sum(client.nthreads().values()), 1)
    for item in items:
        running.append(client.submit(_call, function, held, _Opaque(item), pure=False))
        if len(running) > ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


class _Opaque:
    """Keeps Dask from searching a value for tasks, and from rebuilding its dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _first(box: _Opaque) -> _Opaque:
    return box


def _call(function: Callable[[Any, Any], Result], shared: _Opaque, item: _Opaque) -> Result:
    return function(shared.value, item.value)
