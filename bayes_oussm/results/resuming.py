"""Which earlier run a call of the sampler goes on with, if any."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from typing import NamedTuple

import numpy as np

from bayes_oussm.data.output import open_directory
from bayes_oussm.fitting.checkpoint import Checkpoint
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.fingerprint import fingerprint

PACKAGES = ("numpy", "numba", "pymc", "pytensor", "nutpie", "arviz")  # on which a fit's numbers depend


class Run(NamedTuple):
    asked: str  # a digest of the call's settings
    seed: int
    checkpoint: Checkpoint


def find_run(
    model: Specification,
    settings: Mapping[str, object],
    start: Point | None,
    seed: int | None,
    directory: str | PathLike[str] | None,
    stopped: Run | None,
) -> Run:
    """The run in `directory` with the same data, model and settings; else the `stopped` one; else a new one.

    Without a `seed`, a run in the directory goes on with the one that it drew.
    """
    plain = {name: np.asarray(value).tolist() for name, value in settings.items()}
    asked = fingerprint(plain, start and sorted(start.items()))
    if (folder := open_directory(directory)) is None:
        if stopped is not None and stopped.asked == asked and seed in (None, stopped.seed):
            return stopped
        return Run(asked, secrets.randbits(31) if seed is None else seed, Checkpoint())
    key = fingerprint(model, asked, [*map(version, PACKAGES)])
    if seed is None:
        drawn = Checkpoint(folder / key)
        if (kept := drawn.get("seed")) is None:
            drawn.put("seed", kept := {"seed": np.array(secrets.randbits(31))})
        seed = int(kept["seed"])
    return Run(asked, seed, Checkpoint(folder / fingerprint(key, seed)))


def offer_draws(run: Run, interrupt: KeyboardInterrupt) -> None:
    """Say beneath the traceback of a stopped run what can be had from it."""
    if set(run.checkpoint.names) - {"search"}:
        interrupt.add_note("For the draws so far, call this model's sample() again with partial=True added.")
    if run.checkpoint.names and run.checkpoint.stem:
        interrupt.add_note(f"The same call goes on from what is kept in {run.checkpoint.stem.parent}.")


def about_partial(found: tuple[int, ...], chains: int, draws: int) -> list[str]:
    """The warning for a posterior of `found` chains and draws, if more were asked for."""
    if found == (chains, draws):
        return []
    return [
        f"These draws are partial: the run was stopped, and they are {found[0]} of its {chains} chains, with "
        f"{found[1]:,} of {draws:,} draws each. The slowest chains are missing or cut short, so finish the "
        "run before you rely on them."
    ]
