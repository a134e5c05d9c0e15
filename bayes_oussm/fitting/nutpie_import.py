"""nutpie, imported without waiting for ArviZ.

nutpie needs ArviZ only to hand over its draws, and that import takes longer than all else before the first
draw. It can go on while the chains run.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from bayes_oussm.fitting.threads import in_threads


@contextmanager
def put_off(name: str) -> Iterator[None]:
    """Code that imports the module `name` in this block gets a stand-in, which loads it when first used."""

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    class StandIn(ModuleType):
        def __getattr__(self, attribute: str) -> Any:
            withdraw()
            return getattr(importlib.import_module(name), attribute)

    stand_in = StandIn(name)
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        withdraw()


def import_arviz() -> None:
    """In a thread, which Ctrl-C cannot reach: some extension modules abort if interrupted as they load."""
    if "arviz" not in sys.modules:
        in_threads(importlib.import_module, ["arviz"], cores=2)


with put_off("arviz"):
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel

__all__ = ["CompiledPyMCModel", "import_arviz", "nutpie"]
