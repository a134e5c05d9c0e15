"""The command that fits each series alone: fit-each."""

from __future__ import annotations

import io
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.modelling import Modelling
from bayes_oussm.cli.options import Cores, Json, Level, Overwrite, check_cores, checked_level, grouped, option
from bayes_oussm.cli.reading import Loader, reads_data
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FILES = ("maps.nc", "cells.csv", "maps.png", "report.html")
UNFINISHED = "unfinished"


@reads_data
@grouped
def fit_each(
    load: Loader,
    modelling: Modelling,
    out: Annotated[Path, option("--out", "DIR", f"Write {', '.join(FILES)} into this folder.")],
    factors: Annotated[int, typer.Option(metavar="M", help="The number of factors in each cell.")] = 1,
    by: Annotated[
        Literal["series", "subject"],
        typer.Option(help="Fit each series, or each subject with all its series."),
    ] = "series",
    level: Level = None,
    fdr: Annotated[float, typer.Option(metavar="P", help="The false discovery rate for changes.")] = 0.05,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the draws.")] = 0,
    cores: Cores = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit each series alone, such as each cell of a grid, and map the half-lives.

    FILE may also be a Zarr store, or a table with a row for each site and the times in its header. A run that
    was stopped goes on when the same command is repeated.
    """
    probability = checked_level(level)
    check_cores(cores)
    modelling.check(side_by_side=False)
    options = load.arguments | _for_model(modelling)

    from bayes_oussm.data.output import open_directory
    from bayes_oussm.maps import each
    from bayes_oussm.maps.running import KEPT
    from bayes_oussm.views import maps_page
    from bayes_oussm.views.folder import checked_target

    new, folder = not out.expanduser().exists(), open_directory(out)
    assert folder is not None
    try:
        inputs = [*load.paths, *filter(None, [modelling.events])]
        targets = [checked_target(folder / name, overwrite=overwrite, inputs=inputs) for name in FILES]
        printing.say(f"Fitting each {by} alone. A first run compiles, which can take a minute.")
        settings: dict[str, Any] = {"level": probability, "fdr": fdr, "seed": seed, "cores": cores}
        result = each.fit_each(
            load.path, factors, by=by, directory=folder / UNFINISHED, **settings, **options
        )
        _write(result, targets)
        for path in (folder / UNFINISHED).glob(KEPT):
            path.unlink()
    finally:
        for empty in [folder / UNFINISHED, *[folder] * new]:
            with suppress(OSError):
                empty.rmdir()

    for note in result.notes.splitlines():
        printing.say(note)
    if as_json:
        printing.show_json(_summary(result))
    else:
        printing.show("\n".join(maps_page.findings(result)))
        for title, table in maps_page.tables(result):
            printing.show_table(title, table)
        for title, sentences in ("Flags", maps_page.flagged(result)), ("Errors", maps_page.errors(result)):
            if sentences:
                printing.show_list(title, sentences)
    printing.say_warnings(result.warnings.splitlines())
    printing.say(f"Wrote {', '.join(FILES)} in {out}.")


def _for_model(modelling: Modelling) -> dict[str, Any]:
    if any("=" in text for text in modelling.family or []) or any(
        ":" in text for text in modelling.fixed or []
    ):
        raise InputError("fit-each takes one --family, and one value of each --fixed, for all the series.")
    return modelling.for_model([]) | {"events": modelling.events}


def _summary(result: xr.Dataset) -> dict[str, object]:
    from bayes_oussm.views.maps_page import errors

    dims = result["half_life"].dims
    found: dict[str, object] = {name: result.attrs[name] for name in ("by", "time_unit", "level", "fdr")}
    found |= {
        "cells": result["half_life"].count(),
        "median_half_life": result["half_life"].median(),
        "flags": result["flags"].sum(dims).to_series().to_dict(),
        "errors": errors(result),
        "warnings": result.warnings.splitlines(),
    }
    if "discovery" in result:
        found["discoveries"] = (
            result["discovery"].sum(dims).to_series().rename("cells").reset_index().to_dict("records")
        )
    return found


def _write(result: xr.Dataset, targets: list[Path]) -> None:
    """In the order of `FILES`, which has the numbers first."""
    import matplotlib.pyplot as plt

    from bayes_oussm.data.output import write_whole
    from bayes_oussm.views import maps_page, tables
    from bayes_oussm.views.maps import maps

    numbers, table, image, page = targets
    write_whole(numbers, result.drop_encoding().to_netcdf(engine="h5netcdf"))
    write_whole(table, tables.to_csv(maps_page.flat(result)).encode())
    (figure := maps(result)).savefig(content := io.BytesIO(), format="png", dpi=150)
    plt.close(figure)
    write_whole(image, content.getbuffer())
    write_whole(page, maps_page.render(result).encode())
