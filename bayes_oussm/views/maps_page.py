"""The result of `fit_each` in words and tables, and as a report."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.describe import count
from bayes_oussm.views import display
from bayes_oussm.views.maps import check_maps, maps
from bayes_oussm.views.pictures import picture, template
from bayes_oussm.views.words import between, number, percent

MOST_ERRORS = 10


def flat(result: xr.Dataset) -> pd.DataFrame:
    """A row for each cell that has values, with the names of its flags in one column."""
    plain = result.drop_dims(["flag", "of", "term"], errors="ignore")
    table = plain.to_dataframe(result["half_life"].dims).reset_index()
    table = table[[*(name for name in table if name not in plain.data_vars), *plain.data_vars]]
    for name in [name for name, values in result.data_vars.items() if "of" in values.dims]:
        for of, term in _changes(result):
            table[f"{name}[{of}, {term}]"] = result[name].sel(of=of, term=term).to_numpy().ravel()
    raised, names = result["flags"].to_numpy().reshape(len(table), -1), result["flag"].to_numpy()
    kinds, which = np.unique(raised, axis=0, return_inverse=True)
    table["flags"] = np.array([" ".join(names[kind]) for kind in kinds], object)[which.ravel()]
    return table[table["flags"] != "empty"]


def _changes(result: xr.Dataset) -> list[tuple[str, str]]:
    if "ratio" not in result:
        return []
    return result["ratio"].count(result["half_life"].dims).to_series().loc[lambda n: n > 0].index.tolist()


def findings(result: xr.Dataset) -> list[str]:
    half_lives, unit = result["half_life"], result.time_unit
    low, middle, high = np.nanquantile(half_lives, [0.1, 0.5, 0.9])
    width = float((result["half_life_upper"] / result["half_life_lower"]).median())
    cells = count(int(half_lives.count()), "cell" if result.by == "series" else "subject")
    mode = " of the slowest mode" * (result.factors > 1)
    said = [
        f"Over {cells}, each fitted alone, the median half-life{mode} is {number(middle)} {unit}s. The "
        f"middle 80% of the estimates run from {between(low, high)}.",
        f"In the median cell, the upper end of the {percent(result.level)} interval is {number(width)} times "
        "the lower. Part of the spread between cells is this uncertainty.",
    ]
    if "discovery" in result:
        said.append(f"A speed's ratio below 1 is a slowing. {result['discovery'].note}")
    return said


def tables(result: xr.Dataset) -> display.Titled:
    shown, rows = [], []
    for of, term in _changes(result):
        own = result.sel(of=of, term=term)
        passed = [int((own["discovery"] & side).sum()) for side in (own["ratio"] < 1, own["ratio"] > 1)]
        rows.append((of, term, float(own["ratio"].median()), int(own["p_value"].count()), *passed))
    if rows:
        table = pd.DataFrame(rows, columns=["of", "term", "median ratio", "tested", "falls", "rises"])
        title = f"Changes, and the cells that pass at a false discovery rate of {percent(result.fdr)}"
        shown.append((title, display.rounded(table)))
    return shown


def flagged(result: xr.Dataset) -> list[str]:
    counts = result["flags"].sum(result["half_life"].dims).to_numpy().tolist()
    named = zip(result["flag"].to_numpy(), result["meaning"].to_numpy(), counts, strict=True)
    return [f"{name}, in {count(cells, 'cell')}: {meaning}" for name, meaning, cells in named if cells]


def errors(result: xr.Dataset) -> list[str]:
    """The commonest."""
    counts = pd.Series(result["error"].to_numpy().ravel()).loc[lambda x: x != ""].value_counts()
    return [f"In {count(cells, 'cell')}: {text}" for text, cells in counts.head(MOST_ERRORS).items()]


def render(result: xr.Dataset) -> str:
    """The text of the report."""
    check_maps(result)
    caption = (
        "Each cell's posterior median, and how uncertain it is. Any colours span the middle 98% of the cells."
    )
    return template("maps.html").render(
        about=result.attrs,
        level=percent(result.level),
        findings=findings(result),
        tables=tables(result),
        flagged=flagged(result),
        errors=errors(result),
        pictures={"maps": picture(partial(maps, result), caption)},
        most_rows=300,
    )
