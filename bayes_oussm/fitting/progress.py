"""How far long work has come: a bar on a terminal, and in a log a line now and then."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta

INTERVAL = 30.0  # seconds between lines

_WANTED: ContextVar[bool] = ContextVar("progress", default=False)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Whether the meters that are opened within this block and thread show anything."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


@dataclass
class Meter:
    """The work changes these fields, and another thread shows them."""

    description: str
    total: int | None = None
    done: int = 0

    def __str__(self) -> str:
        return self.description + ("" if self.total is None else f": {self.done:,} of {self.total:,}")


@contextmanager
def metered(meter: Meter, *, bar: bool = False) -> Iterator[Meter]:
    """Show `meter` during the block. A terminal gets a bar if one is asked for, and otherwise nothing."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not _WANTED.get() or sys.stderr is None or (terminal and not bar):
        yield meter
        return
    ended = threading.Event()
    display = threading.Thread(target=_bar if terminal else _lines, args=(meter, ended), daemon=True)
    display.start()
    try:
        yield meter
    finally:
        ended.set()
        display.join()


def _lines(meter: Meter, ended: threading.Event) -> None:
    start = time.monotonic()
    with suppress(OSError, ValueError):  # A full or closed log is no reason to stop the work.
        while not ended.wait(INTERVAL):
            elapsed = timedelta(seconds=round(time.monotonic() - start))
            print(f"{meter}, after {elapsed}", file=sys.stderr, flush=True)


def _bar(meter: Meter, ended: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    bar = Progress(
        *("{task.description}", BarColumn(), MofNCompleteColumn()),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True, force_jupyter=False),
        auto_refresh=False,
        # Two bars that each swapped these streams could leave them swapped.
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, last = bar.add_task(meter.description, total=meter.total, completed=meter.done), False
    with suppress(OSError, ValueError), bar:
        while not last:
            last = ended.wait(0.1)
            bar.update(task, description=meter.description, completed=meter.done, refresh=True)
