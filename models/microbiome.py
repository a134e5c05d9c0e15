"""The paper's gut microbiome study: four sets of genera, fitted on the first 303 of their 336 samples.

Run it with ``python -m models.microbiome``. A run that is stopped resumes from ``runs/microbiome``.
"""

from __future__ import annotations

import json
import logging
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_oussm as bo
from bayes_oussm.results.findings import MAX_RHAT
from models import outputs


class Printed(NamedTuple):
    """What the paper prints for one set."""

    criteria: dict[int, tuple[float, float]]  # AIC and BIC, by m
    eigenvalues: list[complex]  # of the model that it chooses, fastest first


PAPER = {
    "eubacterium_clostridium": Printed(
        {1: (761.4, 787.4), 2: (545.7, 586.5), 3: (547.3, 606.8)}, [1.0495, 0.0517]
    ),
    "desulfovibrio_coprococcus": Printed(
        {1: (109.5, 135.4), 2: (86.3, 127.1), 3: (85.7, 145.1), 4: (98.4, 180.1)},
        list(np.linalg.eigvals([[0.9883, 0.1981], [-0.1981, 0.6960]])),
    ),
    "proteobacteria": Printed(
        {2: (1818.5, 1889.1), 3: (1567.1, 1663.6), 4: (1516.4, 1642.6), 5: (1544.3, 1704.0)},
        [1.2406 + 0.166j, 1.2406 - 0.166j, 0.55, 0.0738],
    ),
    "bacteroidetes": Printed(
        {2: (1701.8, 1787.2), 3: (1347.0, 1462.1), 4: (1173.7, 1322.2), 5: (1181.9, 1367.5)},
        [2.1197 + 0.279j, 2.1197 - 0.279j, 0.0541 + 0.058j, 0.0541 - 0.058j],
    ),
}
PAIRS = tuple(PAPER)[:2]
HOLDOUT, DRAWS = 0.1, 1500


class Fits(NamedTuple):
    """One set at every m of the paper's table, and at the m that the paper chooses."""

    maxima: bo.Comparison
    posteriors: bo.Comparison
    maximum: bo.Fit
    posterior: bo.Posterior
    later: bo.Observations


def fit(name: str, directory: Path, *, draws: int = DRAWS, cores: int | None = None) -> Fits:
    """Each m has four chains of `draws`, or twice that if they disagree, and refits for leave-one-out."""
    early, later = bo.datasets.gut(name).split(HOLDOUT)
    factors, chosen = list(PAPER[name].criteria), len(PAPER[name].eigenvalues)
    where: dict[str, Any] = {"directory": directory, "cores": cores}
    maxima = bo.compare(early, factors, method="mle", **where)
    tune = min(draws, 500)
    fits = bo.compare(early, factors, draws=draws, tune=tune, **where).fits
    for m, each in fits.items():
        if isinstance(each, bo.Posterior) and each.diagnostics["max_rhat"] > MAX_RHAT:
            longer = partial(each.model.sample, draws=2 * draws, tune=tune, start=each, seed=0, cores=cores)
            fits[m] = outputs.kept(directory / f"{name}_{m}_{2 * draws}.nc", longer)
    posteriors = bo.compare({f"m{m}": each for m, each in fits.items()}, reloo=True, **where)
    posterior = fits[chosen]
    assert isinstance(posterior, bo.Posterior)
    return Fits(maxima, posteriors, maxima.fits[chosen], posterior, later)


def authors_criteria(reference: Path) -> pd.DataFrame:
    """AIC and BIC from the authors' R package on our data, from a JSON list with an entry for each fit."""
    rows = {
        (entry["set"], entry["factors"]): [entry["authors_fit"][f"{name}_paper"] for name in ("aic", "bic")]
        for entry in json.loads(reference.read_text())
    }
    return pd.DataFrame(rows, index=["authors_aic", "authors_bic"]).T.rename_axis(["set", "factors"])


def criteria(name: str, fits: Fits) -> pd.DataFrame:
    """The printed AIC and BIC, ours in the same convention, and elpd with what it takes to judge it."""
    printed = pd.DataFrame(PAPER[name].criteria, index=["printed_aic", "printed_bic"]).T
    ours = fits.maxima.table[["aic_paper", "bic_paper", "reliable"]]
    elpd = fits.posteriors.table.droplevel("model")[
        ["elpd", "elpd_diff", "elpd_diff_se", "elpd_refits", "max_pareto_k", "reliable"]
    ]
    chains = pd.DataFrame(
        {m: getattr(each, "diagnostics", {}) for (_, m), each in fits.posteriors.fits.items()}
    ).T
    return printed.rename_axis("factors").join(
        [
            ours.set_axis(["our_aic", "our_bic", "maximum_reliable"], axis=1),
            elpd.rename(columns={"reliable": "elpd_reliable"}),
            chains,
        ]
    )


def rates(name: str, fits: Fits) -> pd.DataFrame:
    """The chosen model's eigenvalues: as printed, at our maximum, and in the posterior."""
    printed, maximum = np.array(PAPER[name].eigenvalues, dtype=complex), fits.maximum.rates()
    points = pd.DataFrame(
        {
            "printed_rate": printed.real,
            "printed_frequency": np.abs(printed.imag),
            "mle_rate": maximum["rate"],
            "mle_frequency": maximum["frequency"],
        }
    )
    posterior = fits.posterior.rates().filter(regex="^(rate|half_life|frequency|p_oscillates)")
    prior = bo.prior_predictive(fits.posterior.model, draws=1000, seed=0)["frequency"]
    posterior["prior_p_oscillates"] = (prior > 0).mean("draw").to_numpy()
    return points.join(posterior).assign(**fits.posterior.diagnostics)


def estimates(params: bo.Parameters) -> pd.DataFrame:
    """Every matrix in the constrained and in the block-diagonal form: a row for each of its rows."""
    matrices = {
        (form, name): pd.DataFrame(getattr(each, name)).rename(index=lambda i: i + 1, columns=lambda j: j + 1)
        for form, each in (("canonical", params.canonical()), ("modal", params.modal()))
        for name in ("theta", "diffusion", "loadings", "noise_var", "mean")
    }
    return pd.concat(matrices, names=["form", "parameter", "row"])


def predictions(fits: Fits) -> pd.DataFrame:
    """How the one-step 95% intervals do on the last tenth of the samples, which no fit has seen."""
    rows = {}
    for each in (fits.maximum, fits.posterior):
        predicted = each.one_step(fits.later)
        rows[each.method] = {
            "values": int(predicted["observed"].count()),
            "coverage": float(predicted["coverage"]),
            "log_score": float(predicted["log_score"]),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def plot_dynamics(fit: bo.Fit, *, days: float = 60, seed: int = 0) -> Figure:
    """A pair's simulated signal without measurement error: over time, and one genus against the other."""
    times = np.arange(0, days, 0.1)
    signal = bo.simulate(fit.params, times, seed=seed, series=fit.data.series, noise=False)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(2.4, 1), layout="constrained")
    for name, colour in zip(signal, (outputs.BLUE, outputs.ORANGE), strict=True):
        left.plot(signal[name], color=colour, linewidth=1, label=name)
    left.set(xlabel="day", ylabel="simulated log ratio")
    left.legend(ncols=2, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    right.plot(*signal.to_numpy().T, color="0.3", linewidth=0.5)
    right.set(xlabel=signal.columns[0], ylabel=signal.columns[1])
    return figure


def plot_overview(posterior: bo.Fit) -> Figure:
    """A pair's smoothed series beside its half-lives."""
    figure, axes = plt.subplot_mosaic(
        [["first", "half"], ["second", "half"]],
        figsize=(10, 3.9),
        width_ratios=(2.6, 1),
        layout="constrained",
    )
    bo.plot.series(posterior, ax=[axes["first"], axes["second"]])
    bo.plot.half_lives(posterior, ax=axes["half"])
    axes["first"].set(xlabel="", ylabel="log ratio")
    axes["second"].set_ylabel("log ratio")
    axes["half"].set_xticks([1, 3, 10, 30, 100])
    for each in axes.values():
        each.spines[["top", "right"]].set_visible(False)
        if legend := each.get_legend():
            legend.remove()
    below: Any = "outside lower center"
    entries = {
        label: handle
        for name in ("first", "half")
        for handle, label in zip(*axes[name].get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc=below, ncols=4, frameon=False)
    return figure


def summarise(fits: dict[str, Fits], authors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The study's tables by file name. `authors` is as from `authors_criteria`, and may lack rows."""
    parts = {
        "criteria": {name: criteria(name, each) for name, each in fits.items()},
        "rates": {name: rates(name, each) for name, each in fits.items()},
        "estimates": {name: estimates(each.maximum.params) for name, each in fits.items()},
        "predictions": {name: predictions(each) for name, each in fits.items()},
    }
    tables = {f"microbiome_{name}": pd.concat(part, names=["set"]) for name, part in parts.items()}
    for position, column in enumerate(("authors_aic", "authors_bic"), start=2):
        tables["microbiome_criteria"].insert(position, column, authors[column])
    return tables


def main() -> None:
    parser = outputs.parser(__doc__, "microbiome")
    parser.add_argument("--draws", type=int, default=DRAWS, help="in each of four chains")
    parser.add_argument(
        "--reference",
        type=Path,
        help="JSON with the authors' fits; by default, their columns stay as they are",
    )
    options = parser.parse_args()
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)  # The findings below say what matters.
    authors = (
        authors_criteria(options.reference)
        if options.reference
        else pd.read_csv(outputs.RESULTS / "microbiome_criteria.csv", index_col=["set", "factors"])
    )
    fits = {name: fit(name, options.directory, draws=options.draws, cores=options.cores) for name in PAPER}
    tables = summarise(fits, authors)
    outputs.write_tables(tables, options.out)
    figures = {"readme": plot_overview(fits[PAIRS[0]].posterior)}
    for name in PAIRS:
        figures[f"{name}_dynamics"] = plot_dynamics(fits[name].maximum)
        figures[f"{name}_predictions"] = bo.plot.one_step(fits[name].posterior, fits[name].later)
    outputs.write_figures(figures, options.figures)
    for name in ("criteria", "rates", "predictions"):
        print(tables[f"microbiome_{name}"].round(2).to_string(), end="\n\n")
    for name, each in fits.items():
        print(name, *(f"- {finding}" for finding in each.posteriors.findings), sep="\n")


if __name__ == "__main__":
    main()
