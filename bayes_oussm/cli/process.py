"""How the program starts and ends: exit statuses, Ctrl-C and closed pipes."""

from __future__ import annotations

import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from bayes_oussm.errors import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def run(arguments: Sequence[str]) -> int:
    """Run one command in this process, and return its exit status."""
    from bayes_oussm.cli.app import app
    from bayes_oussm.cli.printing import say

    # A fit logs its warnings for those who print nothing. Here they are printed with the results.
    log = logging.getLogger("bayes_oussm")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        app(list(arguments), prog_name="bayes-oussm")
    except SystemExit as end:
        return int(end.code or 0)
    except InputError as error:
        say(f"Error: {error}")
        return BAD_INPUT
    except MemoryError:
        say("Error: Out of memory. Use fewer series, times, factors or draws.")
        return FAILED
    except OSError as error:  # A full disk behind standard output, say.
        say(f"Error: {error}")
        return FAILED
    finally:
        log.setLevel(level)
    return 0


def main() -> NoReturn:
    """The ``bayes-oussm`` program."""
    interrupts: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        interrupts.append(number)
        if len(interrupts) > 1:
            _stop()
        raise KeyboardInterrupt

    # The compiler's callbacks swallow an interrupt, and extension modules turn it into other errors.
    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = lambda lost: _stop() if interrupts else sys.__unraisablehook__(lost)
    os.environ["MPLBACKEND"] = "Agg"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports make many objects and little garbage, so that frequent collections only slow the start.
    gc.set_threshold(200_000)
    try:
        status = run(sys.argv[1:])
    finally:
        if interrupts:
            _stop()
    try:
        sys.stdout.flush()
    except OSError:  # Nobody reads it any more, and Python would complain of that as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()
    sys.exit(status)


def _stop() -> NoReturn:
    """End now, without waiting for threads that are inside compiled code."""
    with suppress(OSError):
        show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""
        os.write(2, show_cursor + b"Interrupted.\n")
    os._exit(INTERRUPTED)
