"""The paper's sea temperature study, on daily anomalies in 25 cells of the Tasman Sea.

Run it with ``python -m models.sst``, and add ``--nuts`` for intervals at the paper's m = 11. Each fit is kept
in ``runs/sst``, and one that is there is not made again.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import bayes_oussm as bo
from models import outputs

CHOSEN = 11  # by the paper, on its own data
FACTORS = (10, 11, 12, 16, 20, 24)
PRINTED_CRITERIA = {10: (-107494.1, -105537.9), 11: (-108689.5, -106534.9), 12: (-107219.3, -104860.8)}
PRINTED_EIGENVALUES = np.array(
    [
        *[0.3684, 0.289, 0.2335, 0.1873 + 0.0411j, 0.1873 - 0.0411j, 0.1581 + 0.0143j, 0.1581 - 0.0143j],
        *[0.0867, 0.0848 + 0.0311j, 0.0848 - 0.0311j, 0.0365],
    ]
)


def anomalies() -> bo.Observations:
    """Each cell less its mean on that day of the year, counted from 1 January."""
    return bo.transforms.anomalies(bo.datasets.sea_temperatures(), leap_days="ordinal")


def ladder(
    data: bo.Observations, factors: Iterable[int], directory: Path, *, starts: int, cores: int | None = None
) -> dict[int, bo.PointFit]:
    """The maxima by m: the default search at the paper's m, and elsewhere `starts` and the fit below."""
    fits: dict[int, bo.PointFit] = {}
    for m in sorted(factors):
        search = partial(bo.OUSSM(data, m).fit_mle, cores=cores)
        if m != CHOSEN:
            search = partial(search, starts=starts, start=fits[max(fits)] if fits else None)
        fits[m] = outputs.kept(directory / f"mle_{m}.nc", search)
    return fits


def criteria(fits: dict[int, bo.PointFit]) -> pd.DataFrame:
    """Our criteria by m with what the search met, beside those that the paper prints for its own ocean."""
    rows = {
        m: {
            "k": fit.model.n_parameters,
            **{name: getattr(fit, name) for name in ("log_likelihood", "aic_paper", "bic_paper")},
            "zero_noise": int((fit.params.noise_var == 0).sum()),
            "starts": fit.maxima["starts"].sum(),
            "reached_best": fit.maxima["starts"].iloc[0],
            "converged": fit.converged,
        }
        for m, fit in fits.items()
    }
    printed = pd.DataFrame(PRINTED_CRITERIA, index=["printed_aic", "printed_bic"]).T
    return pd.DataFrame.from_dict(rows, orient="index").join(printed).rename_axis("factors")


def modes(fit: bo.Fit) -> pd.DataFrame:
    """Half-lives and periods in days at m = 11, beside the paper's."""
    with np.errstate(divide="ignore"):
        period = 2 * np.pi / np.abs(PRINTED_EIGENVALUES.imag)
    return fit.params.rates().assign(
        printed_half_life=np.log(2) / PRINTED_EIGENVALUES.real, printed_period=period
    )


def intervals(posterior: bo.Posterior, maximum: bo.Fit) -> pd.DataFrame:
    """Each rate's interval and diagnostics, and its median in each chain, where several modes would show."""
    table = posterior.rates().assign(mle_rate=maximum.rates()["rate"])
    judged = posterior.summary().loc[[f"rate[{mode}]" for mode in table.index], ["r_hat", "ess_bulk"]]
    chains = posterior.idata["posterior"]["rate"].median("draw").to_numpy()
    medians = pd.DataFrame(chains.T, index=table.index).rename(columns=lambda k: f"rate_chain_{k + 1}")
    return table.join([judged.set_axis(table.index), medians])


def plot_criteria(table: pd.DataFrame) -> Figure:
    """AIC and BIC against m."""
    figure, ax = plt.subplots(figsize=(6.5, 3.3), layout="constrained")
    for name, colour, marker in (("aic", outputs.BLUE, "o"), ("bic", outputs.ORANGE, "s")):
        ax.plot(table[f"{name}_paper"], color=colour, marker=marker, label=name.upper())
    ax.set(xticks=table.index, xlabel="factors", ylabel="criterion, without the 2π term")
    ax.legend(frameon=False)
    return figure


def plot_diffusion(fit: bo.Fit) -> Figure:
    """Σ in the block-diagonal basis: how the shocks to the modes go together."""
    sigma = fit.params.modal().diffusion
    numbers, reach = np.arange(1, len(sigma) + 1), np.abs(sigma).max()
    figure, ax = plt.subplots(figsize=(5, 4.1), layout="constrained")
    figure.colorbar(ax.pcolormesh(numbers, numbers, sigma, cmap="RdBu_r", vmin=-reach, vmax=reach), label="Σ")
    ax.set(xticks=numbers, yticks=numbers, xlabel="mode, fastest first", ylabel="mode", aspect="equal")
    ax.invert_yaxis()
    return figure


def plot_intervals(table: pd.DataFrame) -> Figure:
    """The half-lives of `intervals`, with each chain's median under the interval and the maximum above."""
    figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    ax.hlines(
        table.index, table["half_life_lower"], table["half_life_upper"], color=outputs.BLUE, linewidth=2
    )
    ax.plot(table["half_life"], table.index, "o", color=outputs.BLUE, label="median, 95% interval")
    chains = np.log(2) / table.filter(like="rate_chain_").stack()
    rows = chains.index.get_level_values(0) + 0.3
    ax.plot(chains, rows, "|", color=outputs.ORANGE, label="each chain's median")
    maximum = np.log(2) / table["mle_rate"]
    ax.plot(maximum, table.index - 0.3, "v", color=outputs.GREEN, markersize=4, label="maximum likelihood")
    ax.set(xscale="log", xlabel="half-life in days", ylabel="mode", yticks=table.index)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.invert_yaxis()
    ax.legend(frameon=False)
    return figure


def main() -> None:
    parser = outputs.parser(__doc__, "sst")
    parser.add_argument("--factors", type=int, nargs="+", default=FACTORS, help=f"{CHOSEN} is always fitted")
    parser.add_argument("--starts", type=int, default=8, help=f"at every m but {CHOSEN}")
    parser.add_argument("--nuts", action="store_true", help=f"also sample at m = {CHOSEN}, which is slow")
    options = parser.parse_args()
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)  # The table says how each search ended.
    factors, directory = {*options.factors, CHOSEN}, options.directory
    fits = ladder(anomalies(), factors, directory, starts=options.starts, cores=options.cores)
    chosen = fits[CHOSEN]
    tables = {"sst_criteria": criteria(fits), "sst_modes": modes(chosen)}
    tables["sst_maxima"] = chosen.maxima.head().rename_axis("rank").rename(index=lambda k: k + 1)
    figures = {
        "sst_criteria": plot_criteria(tables["sst_criteria"]),
        "sst_loadings": bo.plot.loadings(chosen, form="modal"),
        "sst_diffusion": plot_diffusion(chosen),
    }
    if options.nuts:
        model = bo.OUSSM(anomalies(), CHOSEN)  # A kept fit's own model has the priors of its day.
        sample = partial(
            model.sample,
            seed=0,
            starts=options.starts,
            start=chosen,
            cores=options.cores,
            leave_one_out=False,
        )
        tables["sst_rates"] = intervals(outputs.kept(directory / f"nuts_{CHOSEN}.nc", sample), chosen)
        figures["sst_rates"] = plot_intervals(tables["sst_rates"])
    outputs.write_tables(tables, options.out)
    outputs.write_figures(figures, options.figures)
    for table in tables.values():
        print(table.round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
