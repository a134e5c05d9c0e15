"""The blocks of a map on any executor, each kept as it finishes."""

from __future__ import annotations

import io
import secrets
import zipfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path

import numpy as np

from bayes_oussm.batch.runner import streamed, unless_unwritable
from bayes_oussm.data.output import write_whole
from bayes_oussm.fitting.progress import Meter, metered
from bayes_oussm.maps.cells import Cells
from bayes_oussm.maps.fitter import Results, fit_block
from bayes_oussm.maps.plan import Plan
from bayes_oussm.results.fingerprint import fingerprint

BLOCK, BLOCK_VALUES = 128, 2**17  # at most, where the cells share a model
BLOCKS_HERE = 4  # So few are done sooner than a process starts.
KEPT = "cells-*.npz"


class Gathered:
    """The numbers of the whole map, flattened, and the errors by place."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.numbers: dict[str, np.ndarray] = {}
        self.errors: dict[int, str] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        """NaN in the cells that have not given it."""
        if name not in self.numbers:
            self.numbers[name] = np.full(self.size, np.nan)
        return self.numbers[name]

    def add(self, places: np.ndarray, results: Results) -> None:
        for name, values in zip(results.names.tolist(), results.numbers, strict=True):
            self[name][places] = values
        self.errors |= {
            k: text for k, text in zip(places.tolist(), results.errors.tolist(), strict=True) if text
        }


def run(plan: Plan, cells: Cells, executor: Executor | None, workers: int, folder: Path | None) -> Gathered:
    """On the `executor`, which has about so many `workers`, or else in that many processes."""
    size = int(np.clip(BLOCK_VALUES // len(cells.first.index), 1, BLOCK)) if plan.shared else 1
    gathered, meter, token = Gathered(cells.layout.size), Meter("Cells", cells.count), secrets.token_hex()
    code, begun = folder and fingerprint(plan), {}

    def gather(places: np.ndarray, results: Results) -> None:
        gathered.add(places, results)
        meter.done += len(places)
        meter.description = f"Cells ({len(gathered.errors):,} failed)" if gathered.errors else "Cells"

    def waiting() -> Iterator[tuple[int, dict[str, object]]]:
        for number, (places, data) in enumerate(cells.blocks(size)):
            path = folder and folder / KEPT.replace("*", fingerprint(code, data))
            if path and (kept := _read(path, len(places))) is not None:
                gather(places, kept)
            else:
                begun[number] = places, path
                yield number, {"plan": plan, "data": data, "run": token}

    if executor is None and cells.count <= BLOCKS_HERE * size:
        workers = 1
    with metered(meter, bar=True), closing(streamed(fit_block, waiting(), executor, workers)) as finished:
        for number, (results, error) in finished:
            places, path = begun.pop(number)
            if error is not None:  # The worker was lost, so a later run tries these again.
                results = Results(
                    np.array(["failed"]), np.ones((1, len(places))), np.full(len(places), error)
                )
            elif path:
                np.savez(content := io.BytesIO(), **results._asdict())
                with unless_unwritable():
                    write_whole(path, content.getbuffer())
            gather(places, results)
    return gathered


def _read(path: Path, count: int) -> Results | None:
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            results = Results(**file)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return None
    return results if results.numbers.shape == (len(results.names), count) else None
