"""Run array work on as many threads as NumPy's BLAS is allowed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 8  # beyond this they only wait for the interpreter's lock
# BLAS has one setting for the whole process, so only one caller at a time may change it.
_CHANGING_BLAS = Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def in_threads(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Yield the values in order, with few in memory at once.

    Each is computed with one BLAS thread, so none depends on the number of threads.
    """
    threads = min([_MOST_THREADS, *(pool.num_threads for pool in _blas().lib_controllers)])
    if threads == 1 or not _blas().lib_controllers or not _CHANGING_BLAS.acquire(blocking=False):
        yield from map(function, items)
        return
    try:
        with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[Value]] = deque()
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        _CHANGING_BLAS.release()
