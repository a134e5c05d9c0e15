"""Running compiled work on every core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from bayes_oussm.errors import whole_number


def core_count(cores: int | None) -> int:
    """`cores`, or else all that this process may use."""
    if cores is not None:
        return whole_number("cores", cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads gain nothing on matrices this small, and take cores from the starts and the chains."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T], cores: int | None = None) -> list[R]:
    """`function` of each item, in order. An error or an interrupt drops the items that have not begun."""
    if core_count(cores) == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(core_count(cores))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
