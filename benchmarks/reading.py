"""CPU time to read a wide table, as a multiple of what pandas takes to parse it."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo

SAMPLES, FEATURES, ROUNDS = 48, 30_000, 3


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def layouts(folder: Path) -> dict[str, tuple[pd.DataFrame, Callable[[Path], object]]]:
    """The same counts as several programs write them, each with the call that reads it."""
    names = [f"S{i}" for i in range(SAMPLES)]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(0.4, (SAMPLES, FEATURES))).add_prefix("Otu")
    pd.DataFrame({"sample": names, "day": range(SAMPLES)}).to_csv(folder / "samples.csv", index=False)
    features = partial(bo.read, metadata=folder / "samples.csv", top=3)

    def after(**labels: object) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(labels), counts], axis=1)

    return {
        "mothur": (after(label=0.03, Group=names, numOtus=FEATURES), features),
        "samples as rows": (after(sample=names), features),
        "three columns of a dated table": (
            after(day=range(SAMPLES)),
            partial(bo.read, columns=counts.columns[:3]),
        ),
    }


def main() -> None:
    print(f"{SAMPLES} samples of {FEATURES:,} OTUs; the least CPU time of {ROUNDS} rounds, over pandas'")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.tsv"
        for name, (table, read) in layouts(Path(folder)).items():
            table.to_csv(path, sep="\t", index=False)
            works = (partial(read, path), partial(pd.read_csv, path, sep="\t"))
            ours, theirs = np.min([list(map(seconds, works)) for _ in range(ROUNDS)], axis=0)
            print(f"{name:32} {ours / theirs:4.1f}")


if __name__ == "__main__":
    main()
