"""How the program starts and ends: exit statuses, Ctrl-C and closed pipes."""

from __future__ import annotations

import atexit
import gc
import io
import logging
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from bayes_oussm.data.allowance import ONE_THREAD
from bayes_oussm.errors import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
GRACE = 1.5  # seconds after Ctrl-C in which the program may keep its work, and end by itself


def run(arguments: Sequence[str]) -> int:
    """Run one command in this process, and return its exit status."""
    from bayes_oussm.cli.app import app
    from bayes_oussm.cli.printing import say
    from bayes_oussm.fitting.progress import showing_progress

    # A fit logs its warnings for those who print nothing. Here they are printed with the results.
    log = logging.getLogger("bayes_oussm")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with showing_progress(True):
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
    _watch_for_interrupts()
    _find_room_for_pytensor()
    os.environ["MPLBACKEND"] = "Agg"
    for name, one in ONE_THREAD.items():  # BLAS would start a thread for each core of the whole machine.
        os.environ.setdefault(name, one)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Windows would redirect in a code page that lacks δ.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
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


def _find_room_for_pytensor() -> None:
    """It cannot be imported without a folder to write in, and a container's home may be read-only."""
    home, flags = Path(os.environ.get("HOME", "")), os.environ.get("PYTENSOR_FLAGS", "")
    chosen = "compiledir" in flags or "PYTENSORRC" in os.environ or os.access(home / ".pytensorrc", os.F_OK)
    usual = home / ".pytensor" if os.access(home / ".pytensor", os.F_OK) else home
    if sys.platform == "win32" or chosen or os.access(usual, os.W_OK):
        return
    with suppress(OSError):
        folder = tempfile.mkdtemp(prefix="bayes-oussm-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}"


def _watch_for_interrupts() -> None:
    """Python handles a signal only between steps of its main thread, which may be deep in compiled code."""
    heard, told = socket.socketpair()
    told.setblocking(False)

    def watch() -> None:
        with told, heard:
            while heard.recv(1) != bytes([signal.SIGINT]):
                pass
            time.sleep(GRACE)
            _stop()

    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()


def _stop() -> NoReturn:
    """End now, without waiting for threads that are inside compiled code."""
    with suppress(OSError):
        show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""
        os.write(2, show_cursor + b"Interrupted.\n")
    os._exit(INTERRUPTED)
