"""Running chains with nutpie."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import nutpie

from bayes_oussm.fitting.nutpie_model import halt, nutpie_model, read_trace
from bayes_oussm.fitting.progress import Meter, metered
from bayes_oussm.graph.machine import Function

# Above this many parameters, a window of tuning draws is too short to estimate correlations from.
LARGE = 100
# In whitened coordinates, 127 steps cross the posterior. Among many parameters a few have long tails, and
# waiting for those to turn makes a path several times as long.
LARGE_DEPTH = 7
# Where Θ and Z alone are that many, all are whitened together, and 31 steps do.
WHITENED_DEPTH = 5

type Trace = tuple[np.ndarray, dict[str, np.ndarray]]  # a chain's positions, and their statistics


def run_chains(
    chains: Sequence[tuple[Function, np.ndarray]],
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    cores: int,
    shared: int = 0,
    skip: Collection[int] = (),
    keep: Callable[[int, Trace], None] = lambda *_: None,
) -> list[Trace]:
    """The trace for each density and start, but for those to `skip`. An error or Ctrl-C stops all the chains.

    `shared` counts the entries of Θ and Z. `keep` gets each chain's number and trace as it finishes, and
    after Ctrl-C those that were cut short.
    """
    seeds = rng.integers(2**31, size=len(chains))
    depth = WHITENED_DEPTH if shared > LARGE else LARGE_DEPTH
    waiting = [number for number in range(len(chains)) if number not in skip]
    done = dict.fromkeys(skip, tune + draws) | dict.fromkeys(waiting, 0)
    running: dict[int, tuple[Any, Any]] = {}
    traces: dict[int, Trace] = {}
    errors: list[BaseException] = []

    def note(number: int, states: list[Any]) -> None:
        done[number] = states[0].finished_draws

    def begin(number: int) -> None:
        model, large = nutpie_model(*chains[number], errors), len(chains[number][1]) > LARGE
        sampler = nutpie.sample(
            model,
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
        running[number] = model, sampler

    meter = Meter(f"Sampling {len(chains)} chains", len(chains) * (tune + draws), sum(done.values()))
    with metered(meter, bar=True):
        try:
            while (waiting or running) and not errors:
                while waiting and len(running) < cores:
                    begin(waiting.pop(0))
                for number, (_, sampler) in list(running.items()):
                    try:
                        raw = sampler.wait(timeout=0.02)
                    except TimeoutError:
                        continue
                    del running[number]
                    if not errors:
                        traces[number], done[number] = read_trace(raw), tune + draws
                        keep(number, traces[number])
                meter.done = sum(done.values())
        except KeyboardInterrupt:
            for number, (_, sampler) in running.items():
                with suppress(RuntimeError, ValueError):  # It has failed, or has not begun.
                    if len((trace := read_trace(sampler.inspect()))[0]) and not errors:
                        keep(number, trace)
            raise
        finally:
            for model, _ in running.values():
                halt(model)
            for _, sampler in running.values():
                with suppress(RuntimeError):  # It has failed already.
                    sampler.cancel()
            if errors:
                raise errors[0] from None
    return [traces[number] for number in sorted(traces)]
