"""Running compiled work on every core that the job was given."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

from bayes_oussm.data.allowance import allowed_cores
from bayes_oussm.errors import whole_number

GLANCE = 0.2  # seconds for which to wait at a time. On Windows, Ctrl-C does not end a wait for a lock.

_DEFAULT_CORES: ContextVar[int | None] = ContextVar("cores", default=None)
_LIMITING = threading.Lock()


def core_count(cores: int | None) -> int:
    """`cores`, or else the default of this block, or else all that this job may use."""
    if cores is not None:
        return whole_number("cores", cores)
    return _DEFAULT_CORES.get() or allowed_cores()


@contextmanager
def default_cores(cores: int | None) -> Iterator[None]:
    """Within this block and thread, work that is given no number of cores takes these."""
    token = _DEFAULT_CORES.set(core_count(cores))
    try:
        yield
    finally:
        _DEFAULT_CORES.reset(token)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads gain nothing on matrices this small, and take cores from the starts and the chains.

    The limit may be the whole process's. A fit that finds it set by another must not restore it later.
    """
    with ExitStack() as limit:
        with _LIMITING:
            if any(library["num_threads"] != 1 for library in _libraries().info()):
                limit.enter_context(_libraries().limit(limits=1))
        yield


def _awaited[R](future: Future[R]) -> R:
    while not future.done():
        wait([future], GLANCE)
    return future.result()


def interruptible[R](function: Callable[[], R]) -> R:
    """Call a function that may be long inside compiled code, where Ctrl-C is not seen, in another thread.

    After Ctrl-C it runs on unheeded, so it must change nothing that is used later.
    """
    future: Future[R] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    (thread := threading.Thread(target=work, daemon=True)).start()
    result = _awaited(future)
    thread.join()
    return result


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T], cores: int | None = None) -> list[R]:
    """`function` of each item, in order. An error or an interrupt drops the items that have not begun."""
    if (cores := core_count(cores)) == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(cores)
    try:
        return list(map(_awaited, [pool.submit(function, item) for item in items]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
