"""What a stay abroad and an infection did to David et al.'s two people, and whether their guts came back.

Run it with ``python -m models.travel``. A run that is stopped resumes from ``runs/travel``.
"""

from __future__ import annotations

import logging
from functools import partial

import pandas as pd

import bayes_oussm as bo
from models import outputs

EVENTS = {"A": ("travel", 71, 123), "B": ("infection", 151, 160)}
GENERA = {
    "A": ["Bacteroides", "Bifidobacterium", "Coprococcus"],
    "B": ["Alistipes", "Coprococcus", "Ruminococcus"],
}


def model(person: str) -> bo.OUSSM:
    """Three common genera that the event moved, as counts with bad samples allowed."""
    both = bo.datasets.travel_and_infection()
    event = pd.DataFrame([EVENTS[person]], columns=["name", "start", "end"]).assign(lasting=True)
    counts = both.take(both.subject == person).select(GENERA[person])
    return bo.OUSSM(counts, 3, family="poisson", outliers=True, events=event)


def main() -> None:
    options = outputs.parser(__doc__, "travel").parse_args()
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    tables = {}
    for person, (name, *_) in EVENTS.items():
        sample = partial(
            model(person).sample, draws=1500, chains=2, seed=0, cores=options.cores, leave_one_out=False
        )
        post = outputs.kept(options.directory / f"{person}.nc", sample)
        tables[name] = post.recovery(name).assign(**post.diagnostics)
    table = pd.concat(tables, names=["event"])
    outputs.write_tables({"travel_recovery": table}, options.out)
    print(table.round(3).T.to_string())


if __name__ == "__main__":
    main()
