"""Running chains with nutpie."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import nutpie
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from bayes_oussm.fitting.nutpie_model import nutpie_model, read_trace
from bayes_oussm.graph.machine import Function

# Above this many parameters, a window of tuning draws is too short to estimate correlations from.
LARGE = 100
# In whitened coordinates, 127 steps cross the posterior. Among many parameters a few have long tails, and
# waiting for those to turn makes a path several times as long.
LARGE_DEPTH = 7
# Where Θ and Z alone are that many, all are whitened together, and 31 steps do.
WHITENED_DEPTH = 5


def run_chains(
    chains: Sequence[tuple[Function, np.ndarray]],
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    cores: int,
    progress: bool,
    shared: int = 0,
) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """For each density and start, the draws and their statistics. An error or Ctrl-C stops all the chains.

    `shared` counts the entries of Θ and Z.
    """
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    console, seeds = Console(stderr=True, force_jupyter=False), rng.integers(2**31, size=len(chains))
    depth = WHITENED_DEPTH if shared > LARGE else LARGE_DEPTH
    waiting, done = list(range(len(chains))), [0] * len(chains)
    running: dict[int, Any] = {}
    traces: dict[int, Any] = {}
    errors: list[BaseException] = []

    def note(number: int, states: list[Any]) -> None:
        done[number] = states[0].finished_draws
        bar.update(task, completed=sum(done))

    with Progress(*columns, console=console, disable=not progress, redirect_stdout=False) as bar:
        task = bar.add_task(f"Sampling {len(chains)} chains", total=len(chains) * (tune + draws))
        try:
            while (waiting or running) and not errors:
                while waiting and len(running) < cores:
                    number = waiting.pop(0)
                    large = len(chains[number][1]) > LARGE
                    running[number] = nutpie.sample(
                        nutpie_model(*chains[number], errors),
                        draws=draws,
                        tune=tune,
                        chains=1,
                        cores=1,
                        seed=int(seeds[number]),
                        target_accept=target_accept,
                        maxdepth=depth if large else 10,
                        adaptation="diag" if large else "low_rank",
                        save_warmup=False,
                        progress_bar=False,
                        progress_callback=partial(note, number),
                        blocking=False,
                        return_raw_trace=True,
                    )
                for number, sampler in list(running.items()):
                    with suppress(TimeoutError):
                        traces[number], done[number] = sampler.wait(timeout=0.02), tune + draws
                        del running[number]
                bar.update(task, completed=sum(done))
        finally:
            for sampler in running.values():
                with suppress(RuntimeError):  # It has failed already.
                    sampler.cancel()
            if errors:
                raise errors[0] from None
    return [read_trace(traces[number], draws) for number in range(len(chains))]
