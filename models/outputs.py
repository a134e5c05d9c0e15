"""Where the paper's studies keep their fits, tables and figures."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import cast

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import bayes_oussm as bo

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"  # Okabe and Ito's, as in `bo.plot`


def parser(description: str | None, runs: str) -> argparse.ArgumentParser:
    """The options that every study has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--directory", type=Path, default=Path("runs") / runs, help="where fits are kept")
    options.add_argument("--out", type=Path, default=RESULTS, help="the folder for the tables")
    options.add_argument("--figures", type=Path, default=FIGURES, help="the folder for the figures")
    options.add_argument("--cores", type=int, help="all by default; the results do not depend on it")
    return options


def kept[F: bo.Fit](path: Path, fit: Callable[[], F]) -> F:
    """The fit saved at `path`, made first if there is none. Delete the file to have it made again."""
    if path.exists():
        return cast(F, bo.load(path))
    made = fit()
    path.parent.mkdir(parents=True, exist_ok=True)
    made.save(path)
    return made


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.round(4).to_csv(folder / f"{name}.csv")


def write_figures(figures: Mapping[str, Figure], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
        plt.close(figure)
