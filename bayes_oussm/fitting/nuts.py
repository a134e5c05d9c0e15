"""NUTS with nutpie: where the chains start, in which coordinates they move, and running them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from bayes_oussm.fitting.callback import Target
from bayes_oussm.fitting.nutpie_import import import_arviz, nutpie
from bayes_oussm.fitting.space import Space
from bayes_oussm.model.filtering import Point

# Above this many parameters, a window of tuning draws is too short to estimate correlations from.
LARGE = 100
# In whitened coordinates, 127 steps cross the posterior. Among many parameters a few have long tails, and
# waiting for those to turn makes a path several times as long.
LARGE_DEPTH = 7
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class Chain(NamedTuple):
    """One chain, ready to run."""

    model: Any  # for nutpie, with its starting point
    # From nutpie's draws and their log densities to points in the user's units and their log-posteriors.
    read: Callable[[Any, np.ndarray], tuple[Point, np.ndarray]]
    max_depth: int = 10  # doublings of a path


class Slice:
    """Coordinates around one mode of the default posterior, in which it is nearly a standard normal.

    Rotating the factors changes nothing, so a basis must be fixed. The paper's, a diagonal symmetric part of
    Θ, spins wherever two diagonal entries come near each other, and bends the posterior into thin arcs. Here
    Wᵀ Z is kept lower triangular, for the fixed W that best sees the loadings at the mode. Every process has
    such a basis, and the Jacobian is the product of the triangle's pivots to the powers m - 1, m - 2, and so
    on.
    """

    def __init__(self, space: Space, x: np.ndarray) -> None:
        self.space, point = space, space.decode(x)
        p, m = point.loadings.shape
        loadings, weights = x[m * m : m * (m + p)].reshape(p, m), 1 / np.sqrt(point.noise_var + 0.1)
        left, _, right = np.linalg.svd(weights[:, None] * loadings)
        block = x[: m * m].reshape(m, m)
        symmetric, twist = np.tril(block) + np.tril(block, -1).T, np.triu(block, 1) - np.triu(block, 1).T
        block = np.tril(right @ symmetric @ right.T) + np.triu(right @ twist @ right.T, 1)
        self.origin = np.concatenate([block.ravel(), (loadings @ right.T).ravel(), x[m * (m + p) :]])

        def entry(j: int, k: int) -> np.ndarray:
            """(Wᵀ Z)[j, k] as a linear function of the vector."""
            out = np.zeros(space.size)
            out[m * m + k : m * (m + p) : m] = weights * left[:, j]
            return out

        rows = range(min(p, m - 1))
        self.pivots = np.array([entry(j, j) for j in rows]).reshape(-1, space.size)
        zeros = np.array([entry(j, k) for j in rows for k in range(j + 1, m)]).reshape(-1, space.size)
        axes = np.linalg.qr(zeros.T, mode="complete")[0][:, len(zeros) :].T
        powers, sizes = m - 1 - np.arange(len(rows)), np.abs(self.pivots @ self.origin)
        # A mode can have a pivot at zero, where the Jacobian vanishes. Its bulk lies about this far out.
        curvature = space.curvature(self.origin, axes)
        values, vectors = np.linalg.eigh(curvature)
        self.axes = np.ascontiguousarray((vectors / np.sqrt(np.maximum(values, 1.0))).T @ axes)
        sizes = np.hypot(sizes, np.sqrt(powers) * np.linalg.norm(self.axes @ self.pivots.T, axis=0))
        self.log_mass = (
            space.density(self.origin)[0] + powers @ np.log(sizes) - np.log(np.maximum(values, 1.0)).sum() / 2
        )
        self.log_mass += _log_volume(weights, left, m)

    def chain(self, rng: np.random.Generator) -> Chain:
        """A chain that starts about one posterior standard deviation from the mode in every direction."""
        space, size = self.space, len(self.axes)
        target = Target(space.problem, self.origin, self.axes, self.pivots)
        start = rng.standard_normal(size)
        # The normal approximation can be far out in some direction: come closer until the height is
        # plausible.
        top = target.density(0.01 * start)[0]
        for _ in range(20):
            if target.density(start)[0] > top - 2 * size:
                break
            start *= 0.7

        def read(posterior: Any, heights: np.ndarray) -> tuple[Point, np.ndarray]:
            x = self.origin + posterior["position"].to_numpy()[0] @ self.axes
            jacobian = np.log(np.abs(x @ self.pivots.T)) @ (
                space.model.factors - 1 - np.arange(len(self.pivots))
            )
            points = space.decode(x)
            return space.to_user(points), heights - jacobian - space.log_stretch(points)

        chain = Chain(target.for_nutpie(start), read)
        return chain if size <= LARGE else chain._replace(max_depth=LARGE_DEPTH)


def _log_volume(weights: np.ndarray, left: np.ndarray, m: int) -> float:
    """The constant part of a slice's Jacobian, which differs between modes because W does."""
    lengths = np.abs(np.diag(np.linalg.qr(weights[:, None] * left[:, : m - 1], mode="r")))
    return float(-(m - 1 - np.arange(len(lengths))) @ np.log(lengths))


class Run(NamedTuple):
    points: Point
    log_posterior: np.ndarray
    statistics: dict[str, np.ndarray]


def run_chains(
    chains: list[Chain],
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    cores: int,
    progress: bool,
) -> list[Run]:
    """Run the chains, `cores` at a time. An interrupt stops them all."""
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    console, seeds = Console(stderr=True, force_jupyter=False), rng.integers(2**31, size=len(chains))
    waiting, done = list(range(len(chains))), [0] * len(chains)
    running: dict[int, Any] = {}
    traces: dict[int, Any] = {}

    def note(number: int, states: list[Any]) -> None:
        done[number] = states[0].finished_draws
        bar.update(task, completed=sum(done))

    with Progress(*columns, console=console, disable=not progress, redirect_stdout=False) as bar:
        task = bar.add_task(f"Sampling {len(chains)} chains", total=len(chains) * (tune + draws))
        try:
            while waiting or running:
                while waiting and len(running) < cores:
                    number = waiting.pop(0)
                    running[number] = nutpie.sample(
                        chains[number].model,
                        draws=draws,
                        tune=tune,
                        chains=1,
                        cores=1,
                        seed=int(seeds[number]),
                        target_accept=target_accept,
                        maxdepth=chains[number].max_depth,
                        save_warmup=False,
                        progress_bar=False,
                        progress_callback=partial(note, number),
                        blocking=False,
                        adaptation="low_rank" if chains[number].model.n_dim <= LARGE else "diag",
                    )
                import_arviz()  # While the first chains run.
                for number, sampler in list(running.items()):
                    with suppress(TimeoutError):
                        traces[number], done[number] = sampler.wait(timeout=0.02), tune + draws
                        del running[number]
                bar.update(task, completed=sum(done))
        finally:
            for sampler in running.values():
                sampler.cancel()

    runs = []
    for number, chain in enumerate(chains):
        statistics = {
            new: traces[number]["sample_stats"][old].to_numpy()[0] for old, new in STATISTICS.items()
        }
        runs.append(Run(*chain.read(traces[number]["posterior"], statistics["lp"]), statistics))
    return runs
