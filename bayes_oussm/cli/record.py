"""The command that repeats a fit."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

# These change where the results go, and not what they are.
_INCIDENTAL = ("out", "overwrite", "partial", "as_json", "cores", "robustness")
_FILES = ("file", "metadata", "taxonomy", "events", "links")


def recorded(fit: Fit, context: typer.Context, paths: Iterable[Path], seed: int) -> str:
    """Give the `fit` its command and the checksums of its files, and return that command as it was typed.

    What a fit keeps names the files without their folders, since it may be published.
    """
    from bayes_oussm.readers.record import checksums

    def command(*, folders: bool) -> str:
        return shlex.join(["bayes-oussm", str(context.info_name), *_words(context, seed, folders)])

    known = dict(fit.data.source.checksums)
    fit.facts["files"] = checksums(path for path in paths if path.name not in known)
    fit.facts["command"] = command(folders=False)
    return command(folders=True)


def _words(context: typer.Context, seed: int, folders: bool) -> Iterator[str]:
    values = context.params | {"seed": seed}
    for own in sorted(context.command.params, key=lambda own: own.param_type_name != "argument"):
        value, flag = values[str(own.name)], own.opts[0]
        if own.name in _INCIDENTAL or value is None or value == own.default:
            continue
        if isinstance(value, bool):
            yield flag if value else own.secondary_opts[0]
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            text = Path(str(item)).name if own.name in _FILES and not folders else str(item)
            if own.param_type_name == "argument":
                yield f"./{text}" if text.startswith("-") and text != "-" else text
            else:
                yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]
