"""Many tasks on any executor, each written down as it finishes."""

from __future__ import annotations

import hashlib
import itertools
import json
import logging
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.allowance import ONE_THREAD, available_memory
from bayes_oussm.data.output import open_directory, write_whole
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.progress import Meter, metered, showing_progress
from bayes_oussm.fitting.threads import GLANCE, core_count, default_cores
from bayes_oussm.results.fingerprint import fingerprint
from bayes_oussm.warning_filters import filters_kept

WORKER_MEMORY = 2**29  # bytes: about what a process holds once it has sampled a small model

log = logging.getLogger("bayes_oussm")

type Tasks = Mapping[Any, Mapping[str, Any]]
type Named = tuple[Any, Mapping[str, Any]]  # a task's name and its arguments


class Outcome(NamedTuple):
    """What a task returned, or why it did not."""

    value: Any
    error: str | None = None


type Outcomes = Generator[tuple[Any, Outcome]]


def run_many(
    function: Callable[..., Mapping[str, Any]],
    tasks: Tasks,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a function once for each task, in parallel, and resume where an earlier run stopped.

    Parameters
    ----------
    function : callable
        Called as ``function(**arguments, seed=int)``. Returns a dict of JSON values; NumPy's numbers and
        arrays serve too. On an executor of your own, give the fits within it ``cores=1``.
    tasks : mapping
        Each task's keyword arguments by its name: a string, a number, or a tuple of these.
    seed : int
        A task's seed depends on this and on its name alone.
    executor : concurrent.futures.Executor, optional
        Such as Dask's ``client.get_executor()``. By default, one local process for each core that this
        job was given, as far as its memory allows.
    directory : path, optional
        Where each result is written as it finishes. A task is run again if it failed, or if its arguments,
        its seed, the function or the package's release have changed.
    progress : bool
        Show a bar on standard error, or a line now and then if that is no terminal.

    Returns
    -------
    pandas.DataFrame
        One row for each task, in their order: the function's values, the `seed`, and the `error`, which is
        missing unless the task failed.

    Examples
    --------
    >>> def square(x, seed):
    ...     return {"square": x * x}
    >>> run_many(square, {"a": {"x": 2}, "b": {"x": 3}})["square"].tolist()
    [4, 9]
    """
    seed = whole_number("seed", seed, least=0)
    if not callable(function):
        raise InputError(f"function must be callable, not {type(function).__name__}.")
    if not isinstance(tasks, Mapping) or not all(isinstance(task, Mapping) for task in tasks.values()):
        raise InputError('tasks must map each name to keyword arguments, such as {"first": {"x": 1}}.')
    if any("seed" in task for task in tasks.values()):
        raise InputError("A task cannot set its own seed: that comes from seed= and the task's name.")
    check_executor(executor)
    seeded = {name: {**task, "seed": _seed_of(seed, name)} for name, task in tasks.items()}
    return collect(function, seeded, executor or "processes", open_directory(directory), progress=progress)


def collect(
    function: Callable[..., Any], tasks: Tasks, where: Executor | str, folder: Path | None, *, progress: bool
) -> pd.DataFrame:
    """`run_many` for tasks that hold their seeds. `where` is as for `outcomes`."""
    paths: dict[Any, Path] = {}
    if folder is not None:
        code = fingerprint(function)
        paths = {
            name: folder / f"{fingerprint(code, name, sorted(task.items()))}.json"
            for name, task in tasks.items()
        }
    rows = {name: row for name, path in paths.items() if (row := _read(path)) is not None}
    waiting = {
        name: {"function": function, "arguments": task} for name, task in tasks.items() if name not in rows
    }
    errors: dict[Any, str] = {}

    meter = Meter("Tasks", len(tasks), len(rows))
    with (
        showing_progress(progress),
        metered(meter, bar=True),
        closing(outcomes(_as_json, waiting, where)) as finished,
    ):
        for name, (text, error) in finished:
            if error is not None:
                errors[name] = error
                meter.description = f"Tasks ({len(errors)} failed)"
            else:
                rows[name] = json.loads(text)
                if paths:
                    with unless_unwritable():
                        write_whole(paths[name], f'{{"task": {_text(name)}, "result": {text}}}\n'.encode())
            meter.done += 1

    if errors:
        first = next(name for name in tasks if name in errors)
        log.warning(f"{len(errors)} of {len(tasks)} tasks failed. The first is {first!r}: {errors[first]}")
    index = pd.Index(list(tasks))
    table = pd.DataFrame(
        [rows.get(name, {}) for name in tasks], index=index if index.nlevels > 1 else index.rename("task")
    )
    return table.assign(
        seed=[task["seed"] for task in tasks.values()],
        error=pd.array([errors.get(name) for name in tasks], dtype="str"),
    )


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def outcomes(function: Callable[..., Any], tasks: Tasks, where: Executor | str) -> Outcomes:
    """Each task's name and outcome as it finishes: on an executor, in new "processes", or "here"."""
    if isinstance(where, Executor):
        yield from _on_executor(function, tasks.items(), where)
    elif where == "processes":
        yield from _in_processes(function, tasks)
    else:
        yield from ((name, _attempt(function, task)) for name, task in tasks.items())


def streamed(
    function: Callable[..., Any], tasks: Iterator[Named], executor: Executor | None, workers: int
) -> Outcomes:
    """`outcomes` for more tasks than memory holds: on an executor, or in so many processes, or here."""
    if executor is not None:
        yield from _on_executor(function, tasks, executor, window=4 * workers)
    elif (workers := int(np.clip(available_memory() / WORKER_MEMORY, 1, workers))) == 1:
        yield from ((name, _attempt(function, task)) for name, task in tasks)
    else:
        for first in tasks:  # Each turn takes the rest, unless its pool breaks.
            lost: dict[Any, Mapping[str, Any]] = {}
            with _pool(workers) as pool:
                yield from _on_executor(function, itertools.chain([first], tasks), pool, lost, 4 * workers)
            with default_cores(workers):
                again = list(_in_processes(function, lost))
            yield from again


@contextmanager
def quietly() -> Iterator[None]:
    """Keep this thread's fits from logging their warnings, which they hold anyway."""
    thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(from_elsewhere)
    try:
        yield
    finally:
        log.removeFilter(from_elsewhere)


@contextmanager
def unless_unwritable() -> Iterator[None]:
    """A result that cannot be kept on disk is still returned."""
    try:
        yield
    except InputError as error:
        log.error(f"{error} The work goes on, but a later run would have to repeat this part.")


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _attempt(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Outcome:
    try:
        with quietly(), filters_kept():
            return Outcome(function(**arguments))
    except (Exception, SystemExit) as error:
        return Outcome(None, describe(error))


def _on_executor(
    function: Callable[..., Any],
    tasks: Iterable[Named],
    executor: Executor,
    lost: dict[Any, Mapping[str, Any]] | None = None,
    window: float = math.inf,
) -> Outcomes:
    """With at most `window` tasks handed over at a time.

    Those that a broken executor takes with it count as failed, or go into `lost`, and no more are then taken.
    """
    pending: dict[Future, Named] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def awaited(left: float) -> Outcomes:
        while len(pending) > left:
            name, task = pending.pop(future := _next(finished))
            try:
                outcome = future.result()
            except Exception as error:
                if lost is not None and isinstance(error, BrokenExecutor):
                    lost[name] = task
                    continue
                outcome = Outcome(None, describe(error))
            yield name, outcome

    try:
        for name, task in tasks:
            try:
                future = executor.submit(_attempt, function, task)
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            pending[future] = name, task
            future.add_done_callback(finished.put)
            yield from awaited(window - 1)
            if lost:
                break
        yield from awaited(0)
    finally:
        if lost is None:
            for future in pending:
                future.cancel()


def _next(finished: queue.SimpleQueue[Future]) -> Future:
    while True:
        with suppress(queue.Empty):
            return finished.get(timeout=GLANCE)


def _on_cores(cores: int, function: Callable[..., Any], /, **arguments: Any) -> Any:
    with default_cores(cores):
        return function(**arguments)


def _in_processes(function: Callable[..., Any], tasks: Tasks) -> Outcomes:
    """A task that kills its process breaks the pool. Those that were running are then tried singly."""
    while tasks:
        lost: dict[Any, Mapping[str, Any]] = {}
        cores = core_count(None)
        workers = int(np.clip(available_memory() / WORKER_MEMORY, 1, min(cores, len(tasks))))
        sharing = partial(_on_cores, cores // workers, function)
        with _pool(workers) as pool:
            yield from _on_executor(sharing, tasks.items(), pool, lost)
        left = [name for name in tasks if name in lost]
        for name in left[:workers]:
            with _pool(1) as pool:
                yield from _on_executor(sharing, [(name, tasks[name])], pool)
        tasks = {name: tasks[name] for name in left[workers:]}


@contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    """Loky's processes never import the caller's script, so it needs no guard, and may be a notebook."""
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, initializer=_end_with, initargs=(os.getpid(),), env=ONE_THREAD)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _end_with(parent: int) -> None:
    """Make this worker exit once its parent has been killed. On Windows, `os.getppid` would not show that."""
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            caller = psutil.Process(parent)
            while caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _as_json(function: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """The result as text, so that a fresh one and a stored one cannot differ."""
    result = function(**arguments)
    if not isinstance(result, Mapping) or not all(isinstance(key, str) for key in result):
        raise InputError(f"The function must return a dict with text keys, not {result!r:.60}.")
    if "seed" in result or "error" in result:
        raise InputError('The function cannot return "seed" or "error", which are columns of their own.')
    return _text(dict(result))


def _text(value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        raise InputError(f"The names and results of tasks must be JSON values, not {type(item).__name__}.")

    return json.dumps(value, default=plain)


def _seed_of(seed: int, name: Any) -> int:
    # 53 bits: no two of a million tasks collide, and a row that turns into floats keeps its seed.
    return int.from_bytes(hashlib.sha256(_text([seed, name]).encode()).digest()[:8]) >> 11


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(path.read_bytes())["result"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
