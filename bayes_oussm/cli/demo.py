"""The demo: simulate, fit, and compare with the truth."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import Cores, Overwrite, check_cores, check_overwrite, option
from bayes_oussm.errors import whole_number

FOLDER, DATA = "bayes-oussm-demo", "simulated.csv"
SAMPLES, MEAN_GAP = 400, 1.0
THETA = [[0.7, 0.1], [-0.1, 0.08]]
LOADINGS = [[1.0, 0.5], [0.7, -0.4], [0.1, 0.5]]


def demo(
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the data and of the sampler.")] = 0,
    out: Annotated[
        Path | None, option("--out", "DIR", f"Where the results go. By default a new folder, {FOLDER}.")
    ] = None,
    overwrite: Overwrite = False,
    cores: Cores = None,
) -> None:
    """Simulate irregular, noisy series, fit them with NUTS, and set the true rates beside their intervals."""
    whole_number("--seed", seed, least=0)
    check_overwrite(out, overwrite)
    check_cores(cores)

    import numpy as np

    import bayes_oussm as bo
    from bayes_oussm.cli.fitting import results_kept
    from bayes_oussm.views import display, tables, words
    from bayes_oussm.views.answers import Answers
    from bayes_oussm.views.folder import Folder, checked_target

    folder = Folder.prepared(out or _new_folder(), overwrite=overwrite)
    checked_target(folder.path / DATA, overwrite=overwrite, inputs=())
    truth = bo.Parameters(theta=THETA, loadings=LOADINGS, noise_var=0.15, mean=[2.0, -1.0, 0.5])
    rng = np.random.default_rng(seed)
    days = rng.exponential(MEAN_GAP, SAMPLES).cumsum().round(2)
    frame = bo.simulate(truth, days, rng, series=["a", "b", "c"]).round(3)
    frame = frame.mask(rng.random(frame.shape) < 0.05)
    text = tables.to_csv(frame.reset_index(names="day"))

    with tempfile.TemporaryDirectory() as scratch:  # The folder gets these data only with their results.
        Path(scratch, DATA).write_bytes(text.encode())
        data = bo.read(Path(scratch, DATA))
    printing.say_what_was_read(data)
    printing.say_fitting("2 factors by NUTS")
    fit = bo.OUSSM(data, factors=2).sample(seed=seed, cores=cores)
    with results_kept(folder, Answers(fit, 0.95, refitting=False), cores, {DATA: text}):
        ((title, table),) = display.estimates(fit, 0.95)
        table.insert(1, "true rate", list(map(words.number, truth.rates()["rate"])))
        printing.show(words.headline(fit))
        printing.show_table(title, table)
        printing.show("\n".join(["", *words.quality(fit)]))
        printing.say_warnings(fit.warnings, but=data.warnings)
    printing.say("For a file of your own: bayes-oussm fit FILE --factors 2 --out DIR")


def _new_folder() -> Path:
    """The first unused name in the working folder; a temporary folder if that cannot be written."""
    names = itertools.chain([FOLDER], (f"{FOLDER}-{number}" for number in itertools.count(2)))
    while True:
        path = Path(next(names))
        try:
            path.mkdir()
        except FileExistsError:
            continue
        except OSError:
            return Path(tempfile.mkdtemp(prefix=f"{FOLDER}-"))
        return path
