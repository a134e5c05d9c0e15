"""The paper's simulation study: how well Θ is recovered, and which m the criteria choose, in 90 scenarios.

Run it with ``python -m models.simulation_study``. A run that is stopped resumes from ``runs/simulation``, and
one with more replicates adds to those there.

The paper prints neither H nor μ. Here μ = 0, which costs nothing since the estimate shifts with it, and
H = 0.1 I in every scenario, so that only Θ and Z vary and the noise is about as large as a typical loading.
"""

from __future__ import annotations

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from loky import get_reusable_executor
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.linalg import expm

import bayes_oussm as bo
from models import outputs

SCENARIO = ["theta", "series", "columns"]
N_TIMES, NOISE_VAR = 5000, 0.1
STARTS = (1, 8, 0)  # for m = 1, 2 and 3, besides the three that grow from the fit below
# Appendix C, in its order. Each Θ is [[first, coupling], [-coupling, second]].
THETAS = {
    number: [[first, coupling], [-coupling, second]]
    for number, (first, coupling, second) in enumerate(
        [
            *[(0.16, 0.02, 0.1), (0.8, 0.3, 0.1), (2.4, 0.1, 2.0), (2.4, 0.5, 1.0)],
            *[(0.16, 0.04, 0.1), (0.8, 0.4, 0.1), (2.4, 0.25, 2.0), (2.4, 0.75, 1.0)],
            *[(0.16, 1.0, 0.1), (0.8, 1.8, 0.1), (2.4, 2.0, 2.0), (2.4, 2.0, 1.0)],
            *[(6.0, 2.0, 1.8), (6.0, 1.5, 1.8), (6.0, 0.5, 1.8)],
        ],
        start=1,
    )
}
LOADINGS = {
    (2, "small angle"): [[0.7, 0.8], [0.1, -0.1]],
    (3, "small angle"): [[0.1, 0.2], [0.8, -0.1], [4.0, 1.5]],
    (4, "small angle"): [[0.1, 0.2], [0.8, -0.1], [4.0, 1.5], [-0.5, -0.2]],
    (2, "orthogonal"): [[0.2, 0.5], [0.5, -0.2]],
    (3, "orthogonal"): [[0.1, 0.2], [0.8, -0.1], [-0.2, -0.3]],
    (4, "orthogonal"): [[0.1, 0.2], [0.8, -0.1], [-0.2, -0.9], [0.6, -0.2]],
}


def replicate(
    theta: list[list[float]], loadings: list[list[float]], starts: tuple[int, ...], seed: int
) -> dict[str, Any]:
    """One data set, fitted with m = 1, 2, 3. Each search has its `starts` and the fit below it."""
    truth = bo.Parameters(theta=theta, loadings=loadings, noise_var=NOISE_VAR, mean=0.0)
    data = bo.simulate(truth, np.arange(N_TIMES), seed=seed)
    fits: list[bo.PointFit] = []
    for factors, count in enumerate(starts, start=1):
        below = fits[-1] if fits else None
        fits.append(bo.OUSSM(data, factors).fit_mle(starts=count, start=below, cores=1))
    return {
        "estimate": fits[1].params.theta,
        "at_truth": bo.log_likelihood(truth, data),
        "log_likelihood": [fit.log_likelihood for fit in fits],
        "aic": [fit.aic for fit in fits],
        "bic": [fit.bic for fit in fits],
    }


def run(
    replicates: int = 100,
    *,
    starts: tuple[int, ...] = STARTS,
    directory: Path | None = Path("runs/simulation"),
    executor: Executor | None = None,
) -> pd.DataFrame:
    """One row for each replicate of each scenario. The first replicates of all scenarios come first."""
    tasks = {
        (k, number, *key): {"theta": theta, "loadings": loadings, "starts": starts}
        for k in range(replicates)
        for number, theta in THETAS.items()
        for key, loadings in LOADINGS.items()
    }
    runs = bo.run_many(replicate, tasks, directory=directory, executor=executor)
    return runs.rename_axis(["replicate", *SCENARIO])


def relative_error(estimate: ArrayLike, theta: ArrayLike) -> float:
    """The paper's ‖exp(-Θ̂) - exp(-Θ)‖ / ‖exp(-Θ)‖, for 2 × 2 matrices in the constrained form.

    By its Theorem 2, Θ̂ is transposed first if it turns the other way than Θ: that is only a change of sign.
    """
    estimate, theta = np.asarray(estimate), np.asarray(theta)
    if estimate[0, 1] * theta[0, 1] < 0:
        estimate = estimate.T
    return float(np.linalg.norm(expm(-estimate) - expm(-theta)) / np.linalg.norm(expm(-theta)))


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """One row for each scenario.

    `log_error` is the mean natural logarithm of `relative_error`, with its standard error. `aic_1` to `bic_3`
    are the shares of replicates in which a criterion chooses that m. `below_truth` counts the searches at
    m = 2 that ended below the likelihood of the truth, and so missed the maximum; they stay in.
    """
    done = runs[runs["error"].isna()]
    thetas = [THETAS[number] for number in done.index.get_level_values("theta")]
    each = pd.DataFrame(
        {
            "log_error": np.log(list(map(relative_error, done["estimate"], thetas))),
            **{
                f"{name}_{m}": np.argmin(done[name].tolist(), axis=1) + 1 == m
                for name in ("aic", "bic")
                for m in (1, 2, 3)
            },
        },
        index=done.index,
    ).groupby(SCENARIO)
    missed = done["log_likelihood"].str[1] < done["at_truth"]
    table = pd.DataFrame(
        {
            "replicates": runs["error"].isna().groupby(SCENARIO).sum(),
            "failed": runs["error"].notna().groupby(SCENARIO).sum(),
            "below_truth": missed.groupby(SCENARIO).sum(),
        }
    )
    eigenvalues = np.linalg.eigvals([THETAS[number] for number in table.index.get_level_values("theta")])
    table["modulus"] = np.abs(eigenvalues).max(axis=1)
    table["slowest_rate"] = eigenvalues.real.min(axis=1)
    table["squared_difference"] = ((eigenvalues[:, 0] - eigenvalues[:, 1]) ** 2).real
    table = table.join(each.mean())
    table.insert(7, "log_error_se", each["log_error"].sem())
    return table


def claims(summary: pd.DataFrame) -> pd.DataFrame:
    """The scenarios in three kinds, which part a large modulus that is decay from one that is oscillation."""
    kinds = np.select(
        [summary["modulus"] < 1, summary["slowest_rate"] < 1],
        ["modulus below 1", "modulus above 1, slow decay"],
        "modulus above 1, fast decay",
    )
    groups = pd.concat([summary.assign(kind=kinds), summary.assign(kind="all")]).groupby("kind", sort=False)
    errors = np.exp(groups["log_error"].agg(error="mean", least_error="min", most_error="max"))
    counts = groups[["replicates", "failed", "below_truth"]].sum()
    shares = groups[list(summary.filter(regex="^[ab]ic_"))].mean()
    return groups.size().to_frame("scenarios").join([counts, errors, shares])


def plot_errors(summary: pd.DataFrame) -> Figure:
    """The error against the modulus, as in the paper, and against the slowest rate of decay."""
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), sharey=True, layout="constrained")
    labels = {
        "modulus": "modulus of the larger eigenvalue",
        "slowest_rate": "smaller real part of the eigenvalues",
        "squared_difference": "(λ₁ − λ₂)², negative if they are complex",
    }
    colours = {2: outputs.BLUE, 3: outputs.ORANGE, 4: outputs.GREEN}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        for (series, columns), rows in summary.groupby(["series", "columns"]):
            ax.plot(
                rows[column],
                rows["log_error"],
                "os^"[series - 2],
                color=colours[series],
                fillstyle="full" if columns == "orthogonal" else "none",
                markersize=5,
                label=f"p = {series}, {columns}",
            )
        ax.axhline(0, color="0.6", linewidth=0.6)
        ax.set_xlabel(label)
    for ax in axes[:2]:
        ax.axvline(1, color="0.6", linewidth=0.6)
        ax.set_xscale("log")
        ax.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
        ax.xaxis.set_minor_formatter("")
    axes[2].set_xscale("symlog", linthresh=0.01)
    axes[2].set_xlim(-50, 50)
    axes[2].set_xticks([-10, -0.1, 0, 0.1, 10], ["−10", "−0.1", "0", "0.1", "10"])
    axes[0].set_ylabel("mean log relative error of exp(−Θ)")
    _finish(figure, summary)
    return figure


def plot_choices(summary: pd.DataFrame) -> Figure:
    """How often each criterion chooses each m, against the scenario's error. The truth is m = 2."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.7), sharey=True, layout="constrained")
    for ax, name in zip(axes, ("aic", "bic"), strict=True):
        for m, colour in enumerate((outputs.ORANGE, outputs.BLUE, outputs.GREEN), start=1):
            look: dict[str, Any] = {"color": colour, "markersize": 5, "alpha": 0.7, "label": f"m = {m}"}
            ax.plot(summary["log_error"], summary[f"{name}_{m}"], "so^"[m - 1], **look)
        ax.axvline(0, color="0.6", linewidth=0.6)
        ax.set(title=name.upper(), xlabel="mean log relative error of exp(−Θ)")
    axes[0].set_ylabel("share of replicates that choose m")
    _finish(figure, summary)
    return figure


def _finish(figure: Figure, summary: pd.DataFrame) -> None:
    below: Any = "outside lower center"
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc=below, ncols=6, frameon=False, fontsize=9)
    figure.suptitle(f"{len(summary)} scenarios, {summary['replicates'].min()} replicates each", fontsize=10)


def main() -> None:
    parser = outputs.parser(__doc__, "simulation")
    parser.add_argument("--replicates", type=int, default=100, help="of each scenario")
    options = parser.parse_args()
    executor = get_reusable_executor(options.cores) if options.cores else None
    summary = summarise(run(options.replicates, directory=options.directory, executor=executor))
    outputs.write_tables({"simulation": summary, "simulation_claims": claims(summary)}, options.out)
    figures = {"simulation_errors": plot_errors(summary), "simulation_choices": plot_choices(summary)}
    outputs.write_figures(figures, options.figures)
    print(claims(summary).round(3).to_string())


if __name__ == "__main__":
    main()
