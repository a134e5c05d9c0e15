"""Work for a second core that threads cannot take: Matplotlib holds the GIL."""

from __future__ import annotations

import gc
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bayes_oussm.fitting.threads import core_count
from bayes_oussm.warning_filters import filtered


@contextmanager
def meanwhile[T](job: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Start `job`, which changes nothing, in a copy of this process. Yields what waits for its result, once.

    Without a copy, or if that fails in any way, the job runs here when it is waited for, and raises here.
    No other thread may be at work, since the copy would inherit its locks.
    """
    if sys.platform != "linux" or core_count(None) == 1 or multiprocessing.current_process().daemon:
        yield job  # The system libraries of macOS do not survive a fork, and Windows has none.
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        gc.freeze()  # A collection would touch, and so copy, all that the two share.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        receiver.close()  # Sending then fails, and does not wait, if the first process has gone.
        with suppress(Exception):
            sender.send(job())

    def result() -> T:
        with suppress(EOFError, OSError):
            done: T = receiver.recv()
            return done
        return job()

    copy = context.Process(target=work)
    with receiver:
        try:
            with sender, suppress(OSError), filtered("ignore"):  # of idle threads
                copy.start()
            yield result
        finally:
            if copy.pid is not None:
                copy.kill()
                copy.join()
