"""Who drives whom in Ives et al.'s plankton, and what the stable form gains on the paper's gut sets.

Run it with ``python -m models.plankton``. A run that is stopped resumes from ``runs/plankton``.
"""

from __future__ import annotations

import logging
from functools import partial
from pathlib import Path

import pandas as pd

import bayes_oussm as bo
from models import outputs
from models.microbiome import HOLDOUT, PAPER

# The entries of B by source and target, from table 14.1 of MARSS's user guide.
MARSS = {
    ("Small Phyto", "Large Phyto"): -0.46,
    ("Daphnia", "Small Phyto"): -0.02,
    ("Non-daphnia", "Small Phyto"): -0.05,
    ("Small Phyto", "Non-daphnia"): 0.04,
    ("Large Phyto", "Large Phyto"): 0.61,
    ("Small Phyto", "Small Phyto"): 0.33,
    ("Daphnia", "Daphnia"): 0.90,
    ("Non-daphnia", "Non-daphnia"): 0.67,
}


def model(dynamics: str = "stable") -> bo.OUSSM:
    """A factor for each of the four groups, on the log scale. Phosphorus is an input."""
    return bo.OUSSM(bo.transforms.log(bo.datasets.plankton()), 4, dynamics=dynamics)


def food_web() -> bo.OUSSM:
    """The links and the noise of MARSS's model 5. Its zeros are over a week, and these are instantaneous."""
    data = bo.transforms.log(bo.datasets.plankton())
    noise_sd = dict(zip(data.series, (0.2, 0.2, 0.4, 0.4), strict=True))
    links = [pair for pair in MARSS if pair[0] != pair[1]]
    return bo.OUSSM(data, dynamics="network", links=links, fixed={"noise_sd": noise_sd})


def beside_marss(*fits: bo.Fit) -> pd.DataFrame:
    """The effects over one week, which is what MARSS's matrix B holds."""
    table = pd.DataFrame({"marss": MARSS}).rename_axis(["source", "target"])
    for fit in fits:
        own = fit.interactions(lag=1).filter(like="effect")
        table = table.join(own.rename(columns={name: name.replace("effect", fit.method) for name in own}))
    return table


def gains(name: str, directory: Path, cores: int | None) -> pd.DataFrame:
    """Both forms' maxima on one gut set, at each m of the paper's table."""
    data, forms = bo.datasets.gut(name).split(HOLDOUT)[0], ["paper", "stable"]
    found = bo.compare(
        data, PAPER[name].criteria, dynamics=forms, method="mle", directory=directory, cores=cores
    )
    heights = found.table["log_likelihood"].unstack("model")
    return heights.assign(gain=heights["stable"] - heights["paper"])


def main() -> None:
    options = outputs.parser(__doc__, "plankton").parse_args()
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    models = {"plankton": model(), "food_web": food_web()} | {
        name: bo.OUSSM(bo.datasets.gut(name).split(HOLDOUT)[0], 2, dynamics="stable") for name in PAPER
    }
    posts = {
        name: outputs.kept(
            options.directory / f"{name}.nc",
            partial(each.sample, seed=0, cores=options.cores, leave_one_out=False),
        )
        for name, each in models.items()
    }
    tables = {
        "plankton_interactions": posts["plankton"].interactions(lag=1),
        "plankton_food_web": beside_marss(food_web().fit_mle(cores=options.cores), posts["food_web"]),
        "plankton_stability": posts["plankton"].stability(),
        "stable_chains": pd.DataFrame(
            {name: post.diagnostics for name, post in posts.items() if name != "food_web"}
        ).T,
        "stable_gains": pd.concat(
            {name: gains(name, options.directory, options.cores) for name in PAPER}, names=["set"]
        ),
    }
    outputs.write_tables(tables, options.out)
    for table in tables.values():
        print(table.round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
